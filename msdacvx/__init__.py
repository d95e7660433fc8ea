"""Multiclass sparse discriminant analysis with certified solutions."""

from importlib import import_module
from typing import Any

# Where each public name lives. Modules load on first use, as several dependencies are slow to.
_HOMES = {
    "AdaptiveGroupLasso": "penalties",
    "Certificate": "certificates.certificate",
    "DSDA": "competitors.two_class",
    "Dataset": "files.reading",
    "Floor": "solvers.floor",
    "FloorWarning": "errors",
    "GroupElasticNet": "penalties",
    "GroupLasso": "penalties",
    "GroupLinf": "penalties",
    "GroupMCP": "penalties",
    "GroupSCAD": "penalties",
    "InfeasibleError": "errors",
    "LPD": "competitors.two_class",
    "MSDA": "estimators.msda",
    "MSDACV": "estimators.msda_cv",
    "Path": "results",
    "PenalizedFisher": "competitors.penalized_fisher",
    "Penalty": "penalties",
    "Problem": "problem",
    "Proof": "proving",
    "ROAD": "competitors.two_class",
    "Solution": "results",
    "SolverError": "errors",
    "SparseGroupLasso": "penalties",
    "SparseOptimalScoring": "competitors.optimal_scoring",
    "UnboundedError": "errors",
    "certify": "solving",
    "check_model": "files.rechecking",
    "check_penalty": "penalty_check",
    "dsda": "two_class",
    "lambda_floor": "solving",
    "lambda_max": "solving",
    "load_model": "files.model_file",
    "lpd": "two_class",
    "prove": "proving",
    "prove_unbounded": "proving",
    "read_table": "files.reading",
    "road": "two_class",
    "save_model": "files.model_file",
    "solve": "solving",
    "solve_path": "solving",
    "write_results": "report",
}
_SUBMODULES = ("formulations", "plots", "theory")

__all__ = [*_HOMES, *_SUBMODULES]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
