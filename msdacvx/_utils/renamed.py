"""Old pickles name classes by the modules of their release. These names must go on working."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each module that is gone, and the one that now has its contents. All are under msdacvx.
_MOVED_MODULES = {
    "_rows": "_utils.rows",
    "certifying": "api.certify",
    "comparing": "estimators.comparison",
    "comparing.calls": "estimators.comparison.compare",
    "comparing.comparison": "estimators.comparison.result",
    "competitors": "estimators.competitors",
    "competitors.optimal_scoring": "estimators.competitors.optimal_scoring",
    "competitors.penalized_fisher": "estimators.competitors.penalized_fisher",
    "competitors.two_class": "estimators.competitors.binary",
    "conic": "penalties.cone_program",
    "conic.size": "penalties.cone_program.size",
    "errors": "_utils.errors",
    "homotopy": "solvers.homotopy",
    "homotopy.calls": "api.knots",
    "homotopy.following": "solvers.homotopy.following",
    "homotopy.point": "solvers.homotopy.point",
    "penalties.norms": "penalties",
    "penalties.reweighted": "penalties",
    "penalty_check": "api.check_penalty",
    "proving": "api.prove",
    "proving.calls": "api.prove",
    "report": "files.report",
    "results": "api.solution",
    "rule": "problem.rule",
    "solvers.path": "solvers.driver",
    "solvers.trace": "solvers.driver",
    "solving": "api.solve",
    "testing.report": "testing.summary",
    "two_class": "api.related_methods",
    "two_class.methods": "api.related_methods",
}
_RENAMED_CLASSES = {
    "Constants": ("theory.theorem_constants", "Constants"),
    "Design": ("problem.problem", "ClassEncoding"),
    "Figures": ("certificates.certificate", "Residuals"),
    "Regularity": ("theory.theorem_constants", "Regularity"),
    "Trace": ("solvers.driver", "PathResult"),
}


def old_names(module: str) -> Callable[[str], Any]:
    """A ``__getattr__`` for a module, which finds what that module used to hold."""

    def find(name: str) -> Any:
        moved_to = _MOVED_MODULES.get(module.removeprefix("msdacvx."))
        home, new_name = _RENAMED_CLASSES.get(name, (moved_to, name))
        if home is None or name.startswith("__"):
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(import_module(f"msdacvx.{home}"), new_name)

    return find


class _OldModules:
    """An import finder and loader, which makes a stand-in for each module that is gone."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_old = name.startswith("msdacvx.") and name.removeprefix("msdacvx.") in _MOVED_MODULES
        return ModuleSpec(name, self, is_package=True) if is_old else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = old_names(module.__name__)


def keep_old_modules_importable() -> None:
    # It goes first: an upgrade can leave an old folder, which Python would import as empty.
    sys.meta_path.insert(0, _OldModules())
