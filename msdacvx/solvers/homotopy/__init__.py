"""The exact path of the group lasso: the λs at which its support changes."""
