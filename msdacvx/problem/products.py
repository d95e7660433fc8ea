"""A product that BLAS is slow at."""

from msdacvx._jit import kernel
from msdacvx._types import Floats


@kernel
def few_rows_times(left: Floats, right: Floats, out: Floats) -> None:
    """out += left @ right. For so few rows, BLAS spends most of its time repacking ``right``."""
    n, p = right.shape
    width = 1024  # A strip of ``out`` stays in the fastest cache.
    for start in range(0, p, width):
        strip = slice(start, start + width)
        for i in range(0, n - 3, 4):
            a, b, c, d = (
                right[i, strip],
                right[i + 1, strip],
                right[i + 2, strip],
                right[i + 3, strip],
            )
            for k in range(len(left)):
                target = out[k, strip]
                s, t, u, v = left[k, i], left[k, i + 1], left[k, i + 2], left[k, i + 3]
                for j in range(len(target)):
                    target[j] += s * a[j] + t * b[j] + u * c[j] + v * d[j]
        for i in range(n - n % 4, n):
            for k in range(len(left)):
                a, target = right[i, strip], out[k, strip]
                for j in range(len(target)):
                    target[j] += left[k, i] * a[j]
