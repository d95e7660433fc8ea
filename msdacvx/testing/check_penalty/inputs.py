"""The small inputs and the default problem that a penalty is tried on."""

from collections.abc import Iterable, Iterator, Mapping
from numbers import Integral
from typing import Any

import cvxpy as cp
import numpy as np

from msdacvx._utils.types import Floats
from msdacvx.optimize.solve import lambda_floor, lambda_max
from msdacvx.penalties import Penalty
from msdacvx.penalties.base import MatrixNorm
from msdacvx.penalties.binding import bind
from msdacvx.problem import Problem

_FEATURES, _CLASSES = 12, 4
_MOST_FEATURES, _MOST_CLASSES = 50_000, 12  # Beyond these, a number is taken not to be a size.


def default_problem(penalty: Penalty) -> Problem:
    """A random problem that the penalty accepts. Its attributes suggest the shapes to try."""
    attributes = list(vars(penalty).values())
    leaves = list(_leaves(attributes))
    members = _leaves(getattr(penalty, "sets", ()))
    names = list(dict.fromkeys(leaf for leaf in members if isinstance(leaf, str)))
    largest = max((int(leaf) for leaf in leaves if isinstance(leaf, Integral)), default=0)
    sizes = [n for item in attributes for n in _dimensions(item)]
    weights = None if isinstance(penalty, MatrixNorm) else getattr(penalty, "weights", None)
    counts = [*_dimensions(weights)[:1], max(_FEATURES, len(names))]
    counts += [*sizes, largest, largest + 1, 30, 60]
    shapes = [(p, _CLASSES) for p in counts] + [(counts[0], n + 1) for n in sizes]
    shapes += [(_FEATURES, n + 1) for n in sizes]
    for p, classes in dict.fromkeys(shapes):
        if 0 < p <= _MOST_FEATURES and 1 < classes <= _MOST_CLASSES:
            try:
                bound = bind(penalty, problem := _problem(p, classes, names))
                if bound.is_convex:
                    bound.omega(cp.Variable(problem.delta.shape))
            except Exception:  # The first test reports it, if no shape will do.
                continue
            return problem
    return _problem(counts[0] or _FEATURES, _CLASSES, names)


def trial_lambdas(penalty: Penalty, problem: Problem) -> Floats:
    """Four decreasing λs between λ_max and the floor."""
    top = lambda_max(problem, penalty)
    top = top if 0 < top < np.inf else problem.delta_size
    floor = lambda_floor(problem, penalty, 0.05).lower
    return floor + (top - floor) * np.array([0.9, 0.5, 0.2, 0.05])


def _problem(p: int, classes: int, names: list[str]) -> Problem:
    X, y = np.random.default_rng(0).standard_normal((60, p)), np.arange(60) % classes
    X[:, :classes] += (y[:, None] == np.arange(classes))[:, :p]
    X += X[:, :1] / 2
    if not names:
        return Problem.from_data(X, y)
    import pandas as pd

    columns = [*names, *(f"unnamed {j}" for j in range(p))][:p]
    return Problem.from_data(pd.DataFrame(X, columns=columns), y)


def _dimensions(item: Any) -> tuple[int, ...]:
    return (len(item),) if isinstance(item, list | tuple) else tuple(getattr(item, "shape", ()))


def _leaves(item: Any) -> Iterator[Any]:
    """The items of nested containers."""
    if isinstance(item, np.ndarray):
        item = item.ravel().tolist() if item.dtype.kind != "f" else []
    if isinstance(item, Mapping | list | tuple | set | range):
        parts: Iterable[Any] = item.values() if isinstance(item, Mapping) else item
        for part in parts:
            yield from _leaves(part)
    else:
        yield item


def inputs(p: int, n_contrasts: int) -> Iterator[tuple[Floats, float]]:
    """Small round inputs in one row first, so that a failure is easy to read."""
    generator = np.random.default_rng(0)
    rows = [np.eye(n_contrasts)[0], np.arange(1, n_contrasts + 1)]
    rows += list(generator.integers(-4, 5, (4, n_contrasts)))
    for row in rows:
        for step in (0.5, 2.0):
            yield np.vstack([row, np.zeros((p - 1, n_contrasts))]), step
    for count in range(2, min(p, 3) + 1):  # These show a penalty that couples rows.
        point = np.zeros((p, n_contrasts))
        point[:count] = rows[count - 2 : 2 * count - 2]
        yield point, 0.5
    for size in (0.1, 1.0, 10.0):
        for share in (0.1, 1.0, 3.0):
            yield size * generator.standard_normal((p, n_contrasts)).round(2), size * share


def show(row: Floats) -> str:
    return f"[{', '.join(f'{value + 0:g}' for value in row.round(4))}]"


def show_rows(theta: Floats, rows: Iterable[int]) -> str:
    """Some rows of θ, by their positions."""
    return "{" + ", ".join(f"{j}: {show(theta[j])}" for j in rows) + "}"
