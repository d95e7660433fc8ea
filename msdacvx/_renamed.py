"""Where classes that users have pickled now live."""

import sys
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

# Old module: {old name: new "module.name"}, all under msdacvx.
_OLD_NAMES = {
    "certificates.certificate": {"Figures": "certificates.certificate.Residuals"},
    "penalties.norms": {
        "GroupLinf": "penalties.linf.GroupLinf",
        "SparseGroupLasso": "penalties.sparse_group.SparseGroupLasso",
    },
    "penalties.reweighted": {
        "AdaptiveGroupLasso": "penalties.adaptive.AdaptiveGroupLasso",
        "GroupMCP": "penalties.concave.GroupMCP",
        "GroupSCAD": "penalties.concave.GroupSCAD",
    },
    "problem": {"Design": "problem.problem.ClassEncoding"},
    "problem.problem": {"Design": "problem.problem.ClassEncoding"},
    "solvers.trace": {"Trace": "solvers.path.PathResult"},
}
_REMOVED = ("penalties.norms", "penalties.reweighted", "solvers.trace")


def old_names(module: str) -> Callable[[str], Any]:
    """A module's ``__getattr__``, which finds its old names."""

    def find(name: str) -> Any:
        if (new := _OLD_NAMES[module.removeprefix("msdacvx.")].get(name)) is None:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, _, attribute = new.rpartition(".")
        return getattr(import_module(f"msdacvx.{home}"), attribute)

    return find


def stand_in_for_removed_modules() -> None:
    for name in _REMOVED:
        module = sys.modules[f"msdacvx.{name}"] = ModuleType(f"msdacvx.{name}")
        vars(module)["__getattr__"] = old_names(module.__name__)
