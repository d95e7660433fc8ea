"""A correctness suite for other people's solvers of the MSDA problem."""

from msdacvx.testing.case import Case
from msdacvx.testing.grading import check_case, check_path_solver, check_solver
from msdacvx.testing.selection import cases
from msdacvx.testing.summary import Result, SolverReport

__all__ = [
    "Case",
    "Result",
    "SolverReport",
    "cases",
    "check_case",
    "check_path_solver",
    "check_solver",
]
