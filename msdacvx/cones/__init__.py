"""A cvxpy penalty as a cone program, whose primal and dual points can be checked directly."""
