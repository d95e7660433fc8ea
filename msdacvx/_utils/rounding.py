"""Find numbers that converting to double precision would change.

Large integers, decimals and long doubles can hold more digits than a double. Converting them
silently would have a certificate describe other data than the user's.
"""

from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from itertools import pairwise
from numbers import Integral
from statistics import median_low
from typing import Any

import numpy as np

from msdacvx._utils.types import Floats

LIMIT = 2**53  # Up to here, every integer is a double.
_MATERIAL = 1e-7  # A rounding error matters above this share of the gap between two values.


def may_round(values: Any) -> bool:
    """False if the type and range of a numpy array show that all its entries are doubles."""
    kind, size = values.dtype.kind, values.dtype.itemsize
    if kind in "iu":
        return size > 4 and is_large(values)
    return kind != "b" and (kind != "f" or size > 8)


def is_large(values: Any) -> bool:
    return values.size > 0 and not -LIMIT < values.min() <= values.max() < LIMIT


def as_given(source: Any, array: Any) -> Any:
    """Return ``array``, which is np.asarray(source), or the unrounded entries as objects.

    numpy converts a mixture of integers and floats to doubles, which rounds integers beyond 2⁵³.
    """
    if isinstance(source, np.ndarray) or array.dtype != float or not is_large(array):
        return array
    if hasattr(source, "iloc"):
        return source.astype(object).to_numpy()
    if hasattr(source, "columns"):
        return np.array([list(source[name]) for name in source.columns], dtype=object).T
    return np.asarray(source, dtype=object)


def changed(values: Any, doubles: Floats, *, exact: bool = False) -> Any:
    """One of a column's ``values`` that cannot be replaced by its double, or None.

    An integer must keep its value, and so must everything if ``exact``. Other numbers may be
    rounded unless that disturbs the differences between them, as it does after a large offset.
    """
    if not may_round(values):
        return None
    if not exact and len(doubles) > 1 and not is_large(doubles):
        error = np.spacing(np.abs(doubles).max())
        if error < _MATERIAL * np.median(np.diff(np.sort(doubles))):
            return None
    errors = {}
    for value in (values.astype(np.int64) if values.dtype.kind in "mM" else values).tolist():
        with suppress(ArithmeticError, AttributeError, ValueError):  # Missing, or infinite.
            number = _rational(value)
            errors[number] = error = abs(number - Fraction(float(number)))
            whole = isinstance(value, Integral) or (number.denominator == 1 and abs(number) < 2**64)
            if error and (exact or whole):
                return value
    # Compare each error with the gap to the next value, or with the median gap if that is wider.
    steps = [(b - a, max(errors[a], errors[b]), b) for a, b in pairwise(sorted(errors))]
    usual: Fraction = median_low([gap for gap, _, _ in steps] or [Fraction(0)])
    disturbed = (number for gap, error, number in steps if error / max(gap, usual) > _MATERIAL)
    return next((Decimal(number.numerator) / number.denominator for number in disturbed), None)


def _rational(value: Any) -> Fraction:
    if isinstance(value, Integral | np.bool_):
        return Fraction(int(value))
    if isinstance(value, str | bytes):
        value = Decimal(value if isinstance(value, str) else value.decode())
    if isinstance(value, Decimal) and value and abs(value.adjusted()) > 1000:
        value = Decimal(1).scaleb(1000 if value.adjusted() > 0 else -1000)  # Too long to expand.
    return Fraction(*value.as_integer_ratio())
