"""Solvers, and the driver in `path` that runs them. All that they find goes to a checker."""
