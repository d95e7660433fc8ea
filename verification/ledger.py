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
``MUTATIONS``
    Where the claim is a bound: a piece of the source of ``right`` for each of its terms, with what
    to put in its place. The check must refuse every such mutant.

A check that searches calls `searched` with the number of trials that met the hypothesis.
"""

import inspect
import pkgutil
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType

from verification import claims

HOLDS = "holds"
CORRECTED = "holds as corrected"
HYPOTHESIS = "holds with a further hypothesis"
SUPPORTED = "supported, not proved"

# Kinds of evidence. An exact one is in rationals or in ball arithmetic.
SYMBOLIC, EXACT, PROOF, SEARCH = "symbolic", "exact", "written proof", "search"
# Grades of a finding, mildest first. A remark is no fault.
GRADES = REMARK, TYPO, GAP, RESTRICTION, MISSING, FALSE = (
    "remark",
    "typo",
    "gap in a proof",
    "unstated restriction",
    "missing hypothesis",
    "false statement",
)

_trials: ContextVar[list[int]] = ContextVar("trials")


class Refuted(Exception):
    pass


def require(condition: object, failure: str) -> None:
    if not condition:
        raise Refuted(failure)


def searched(count: int) -> None:
    require(count > 0, "no trial met the hypothesis")
    _trials.get([]).append(count)


@dataclass(frozen=True)
class Erratum:
    grade: str
    printed: str
    correct: str
    counterexample: str
    survives: str
    cause: str | None = None  # The claim whose fault this one inherits. Only causes are counted.


@dataclass(frozen=True)
class Claim:
    section: str  # Where it stands in the manuscript, which orders the table. "+" is beyond it.
    title: str
    verdict: str
    kinds: tuple[str, ...]  # Of the evidence for the verdict, and not for the erratum.
    evidence: str
    erratum: Erratum | None = None

    @property
    def kind(self) -> str:
        return "search alone" if self.kinds == (SEARCH,) else ", ".join(self.kinds)

    @property
    def standing(self) -> str:
        """The verdict, worded so that a repaired claim cannot be taken for the printed one."""
        if self.section == "+":
            return f"our own claim: {self.verdict}"
        return {
            HOLDS: "holds as printed",
            CORRECTED: "holds only as corrected",
            HYPOTHESIS: "holds only with a further hypothesis",
            SUPPORTED: SUPPORTED,
        }[self.verdict]


def discover() -> dict[str, ModuleType]:
    names = [module.name for module in pkgutil.iter_modules(claims.__path__)]
    modules = {name: import_module(f"{claims.__name__}.{name}") for name in names}
    order = {name: module.CLAIM.section.replace("+", "~") for name, module in modules.items()}
    return {name: modules[name] for name in sorted(names, key=order.get)}


def run(name: str, module: ModuleType) -> dict:
    claim, trials = module.CLAIM, []
    try:
        if claim.erratum is not None:
            module.refute()
        token = _trials.set(trials)
        try:
            figure, passed = module.check(module.right), True
        finally:
            _trials.reset(token)
        require(trials or SEARCH not in claim.kinds, "the search does not count its trials")
        require(refuses(module, module.wrong), "the check accepts a wrong form")
    except Refuted as failure:
        figure, passed = str(failure), False
    except Exception as error:  # One broken claim must not hide the others.
        figure, passed = f"{type(error).__name__}: {error}", False
    return {
        "claim": name,
        "title": claim.title,
        "verdict": claim.verdict,
        "standing": claim.standing,
        "grade": claim.erratum and claim.erratum.grade,
        "kind": claim.kind,
        "evidence": claim.evidence,
        "trials": sum(trials) or None,
        "figure": figure,
        "passed": passed,
    }


def mutant(function: Callable, old: str, new: str) -> Callable:
    """The function with the last ``old`` in its source replaced."""
    before, found, after = inspect.getsource(function).rpartition(old)
    if not found:
        raise ValueError(f"{function.__name__} has no {old!r} to mutate")
    scope = dict(function.__globals__)
    exec(before + new + after, scope)
    return scope[function.__name__]


def mutate(name: str, module: ModuleType) -> list[dict]:
    return [
        {"claim": name, "term": old, "becomes": new}
        | {"refused": refuses(module, mutant(module.right, old, new))}
        for old, new in getattr(module, "MUTATIONS", ())
    ]


def refuses(module: ModuleType, form: object) -> bool:
    try:
        module.check(form)
    except Refuted:
        return True
    return False
