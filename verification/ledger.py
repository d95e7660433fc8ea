"""Find the claims and run them.

A claim is one file in ``claims/``. Its docstring gives the statement and assumptions, and it has:

``CLAIM``
    A `Claim`.
``check(form)``
    Returns the figure to report, or raises `Refuted`.
``right`` and ``wrong``
    Two forms of the statement. The check must accept the first and refuse the second, which for a
    corrected claim is the printed formula.
``refute()``
    Where the claim has an erratum: the counterexample. It raises `Refuted` if that does not work.
"""

import pkgutil
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType

from verification import claims

HOLDS = "holds"
CORRECTED = "holds as corrected"
HYPOTHESIS = "holds with a further hypothesis"
SIMULATED = "supported by simulation"


class Refuted(Exception):
    pass


def require(condition: object, failure: str) -> None:
    if not condition:
        raise Refuted(failure)


@dataclass(frozen=True)
class Erratum:
    printed: str
    correct: str
    counterexample: str


@dataclass(frozen=True)
class Claim:
    section: str  # Where it stands in the manuscript, which orders the table. "+" is beyond it.
    title: str
    verdict: str
    evidence: str
    erratum: Erratum | None = None


def discover() -> dict[str, ModuleType]:
    names = [module.name for module in pkgutil.iter_modules(claims.__path__)]
    modules = {name: import_module(f"{claims.__name__}.{name}") for name in names}
    order = {name: module.CLAIM.section.replace("+", "~") for name, module in modules.items()}
    return {name: modules[name] for name in sorted(names, key=order.get)}


def run(name: str, module: ModuleType) -> dict:
    claim = module.CLAIM
    try:
        if claim.erratum is not None:
            module.refute()
        figure, passed = module.check(module.right), True
        require(refuses(module, module.wrong), "the check accepts a wrong form")
    except Refuted as failure:
        figure, passed = str(failure), False
    except Exception as error:  # One broken claim must not hide the others.
        figure, passed = f"{type(error).__name__}: {error}", False
    return {
        "claim": name,
        "title": claim.title,
        "verdict": claim.verdict,
        "evidence": claim.evidence,
        "figure": figure,
        "passed": passed,
    }


def refuses(module: ModuleType, form: object) -> bool:
    try:
        module.check(form)
    except Refuted:
        return True
    return False
