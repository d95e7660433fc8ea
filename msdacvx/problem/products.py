"""A product that BLAS is slow at."""

import numpy as np

from msdacvx._jit import helper, kernel
from msdacvx._types import Floats

_STRIP = 4096  # So many columns of the product stay in cache.


def few_rows_times(left: Floats, right: Floats) -> Floats:
    """left @ right. For so few rows, BLAS spends most of its time repacking ``right``."""
    padded = np.zeros((len(left) + -len(left) % 3, len(right) + -len(right) % 4))
    padded[: len(left), : len(right)] = left
    out = np.zeros((len(padded), right.shape[1]))
    _add_product(padded, right, out)
    return out[: len(left)]


@kernel
def _add_product(left: Floats, right: Floats, out: Floats) -> None:
    """Work on 3 × 4 tiles of ``left``, which fit in the registers."""
    last = len(right) - 1  # Rows past it meet only the zeros that pad ``left``.
    for start in range(0, right.shape[1], _STRIP):
        strip = slice(start, start + _STRIP)
        for i in range(0, len(right), 4):
            a, b = right[i, strip], right[min(i + 1, last), strip]
            c, d = right[min(i + 2, last), strip], right[min(i + 3, last), strip]
            for k in range(0, len(left), 3):
                x, y, z = out[k, strip], out[k + 1, strip], out[k + 2, strip]
                xa, xb, xc, xd = _four(left[k], i)
                ya, yb, yc, yd = _four(left[k + 1], i)
                za, zb, zc, zd = _four(left[k + 2], i)
                for j in range(len(a)):
                    aj, bj, cj, dj = a[j], b[j], c[j], d[j]
                    x[j] += xa * aj + xb * bj + xc * cj + xd * dj
                    y[j] += ya * aj + yb * bj + yc * cj + yd * dj
                    z[j] += za * aj + zb * bj + zc * cj + zd * dj


@helper
def _four(row: Floats, i: int) -> tuple[float, float, float, float]:
    return row[i], row[i + 1], row[i + 2], row[i + 3]
