"""Features that are constant up to rounding, as a constant one is after removing a batch effect.

Standardising or ranking such a feature would turn its rounding errors into a signal.
"""

import numpy as np

from msdacvx._utils.thresholds import SMALLEST
from msdacvx._utils.types import Floats

ROUNDING = 1e-13  # Values that differ by no more than this share of their size are the same.
LARGEST_REMAINDER = 1e-9  # What subtracting equal numbers of up to about a million can leave.


def is_constant(X: Floats, largest: float | None = None) -> np.ndarray:
    """Whether each column is constant up to rounding.

    ``largest`` is the size of the whole table's values, if X holds only some of its columns.
    """
    lowest, highest = X.min(axis=0), X.max(axis=0)
    sizes = np.maximum(-lowest, highest)
    constant = highest - ROUNDING * sizes <= lowest
    # Whole numbers, such as time stamps, are exact however large they are.
    close = np.flatnonzero(constant & (lowest < highest))
    constant[close] = (X[:, close] % 1).any(axis=0)
    # A constant that was centred has lost its size. What remains is tiny beside the other columns,
    # and, unlike a feature in tiny units, it moves in a few steps of one power of two.
    largest = sizes.max(initial=0) if largest is None else largest
    limit = min(LARGEST_REMAINDER, 10 * ROUNDING * largest)
    tiny = np.flatnonzero(~constant & (sizes > SMALLEST) & (sizes <= limit))
    multiples = np.ldexp(X[:, tiny] - X[0, tiny], 12 - np.frexp(sizes[tiny])[1])
    constant[tiny] = (np.abs(multiples - np.rint(multiples)) < 1e-9).all(axis=0)
    return np.asarray(constant)
