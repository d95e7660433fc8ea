"""numpy arrays of balls."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from flint import arb, arb_mat, ctx

Balls = np.ndarray
PRECISION = 256  # Bits. It affects how much can be proved, never whether a proof is valid.

exact = np.frompyfunc(arb, 1, 1)  # Doubles and integers convert without rounding.
midpoints = np.frompyfunc(arb.mid, 1, 1)
_LOCK = threading.RLock()


@contextmanager
def precision() -> Iterator[None]:
    """FLINT has one precision for the whole process, so threads take turns."""
    with _LOCK, ctx.workprec(PRECISION):
        yield


def matrix(balls: Balls) -> Any:
    return arb_mat(*balls.shape, balls.ravel().tolist())


def array(balls: Any) -> Balls:
    return np.fromiter(balls.entries(), object).reshape(balls.nrows(), balls.ncols())


def product(left: Balls, right: Balls) -> Balls:
    return array(matrix(left) * matrix(right))


def total(balls: Balls) -> arb:
    return sum(balls.flat, arb(0))


def length(balls: Balls) -> arb:
    """The Euclidean norm of all the entries."""
    return total(balls * balls).nonnegative_part().sqrt()


def lengths(rows: Balls) -> Balls:
    return np.fromiter(map(length, rows), object)


def interval(ball: arb) -> tuple[float, float]:
    """Doubles that enclose a ball."""
    if not ball.is_finite():
        return -math.inf, math.inf
    low, high = float(ball.lower()), float(ball.upper())
    # Converting to a double errs by less than one unit in the last place.
    return (
        low if arb(low) <= ball else math.nextafter(low, -math.inf),
        high if arb(high) >= ball else math.nextafter(high, math.inf),
    )
