"""Find a parameter that a penalty stores and never uses."""

import copy
import inspect
import warnings
from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np

from msdacvx.optimize.solve import solve
from msdacvx.penalties import Penalty
from msdacvx.problem import Problem
from msdacvx.testing.check_penalty.inputs import trial_lambdas

_BOOKKEEPING = ("__init__", "__repr__", "check_parameters", "get_params", "set_params")


def unused_parameter(penalty: Penalty, problem: Problem) -> str:
    """Describe a numeric parameter that no method names and that does not change the solution.

    Neither sign is enough alone. A helper function may read what no method names, and a bound
    that is not reached changes nothing.
    """
    named = set(_names_in_methods(type(penalty)))
    for name in dict.fromkeys([*inspect.signature(type(penalty)).parameters, "ridge"]):
        value: Any = getattr(penalty, name, None)
        is_array = isinstance(value, np.ndarray) and value.dtype.kind in "iuf"
        if name in named or not (is_array or isinstance(value, Real)):
            continue
        other = not value if isinstance(value, bool) else 2 * value + 1
        if _same_solution(penalty, problem, name, other):
            advice = " To add a ridge to any penalty, call its with_ridge."
            return (
                f"{name} has no effect: no method reads it, and changing it leaves the solution "
                f"as it was. Use it, or remove it.{advice if name == 'ridge' else ''}"
            )
    return ""


def _names_in_methods(kind: type) -> Iterator[str]:
    for ancestor in kind.__mro__:
        for name, method in vars(ancestor).items():
            if name not in _BOOKKEEPING and inspect.isfunction(method):
                yield from _names_in(method.__code__)


def _names_in(code: Any) -> Iterator[str]:
    yield from code.co_names
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _names_in(inner)


def _same_solution(penalty: Penalty, problem: Problem, name: str, value: Any) -> bool:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The test of solutions has reported on certificates.
        try:
            changed, lam = _with_parameter(penalty, name, value), trial_lambdas(penalty, problem)[2]
            first, second = (solve(problem, lam, one, "cvxpy").theta for one in (penalty, changed))
        except Exception:  # The user's code may refuse the new value, which shows nothing.
            return False
    return bool(first.any()) and np.array_equal(first, second)


def _with_parameter(penalty: Penalty, name: str, value: Any) -> Penalty:
    if name in inspect.signature(type(penalty)).parameters:
        # __init__ may compute other attributes from the parameter.
        return type(penalty)(**penalty.get_params() | {name: value})
    changed = copy.copy(penalty)
    setattr(changed, name, value)
    return changed
