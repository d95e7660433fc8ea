from .case import Case as Case
from .grading import SolverReport as SolverReport
from .grading import cases as cases
from .grading import check_case as check_case
from .grading import check_path_solver as check_path_solver
from .grading import check_solver as check_solver
from .judging import Result as Result
