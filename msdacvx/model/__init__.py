"""From a user's columns to a problem, and the fitted model that results."""
