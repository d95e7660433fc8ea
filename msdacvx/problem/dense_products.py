"""A few scores times a dense Z. BLAS would spend most of its time repacking Z."""

import numpy as np

from msdacvx._jit import kernel
from msdacvx._jit.lanes import EIGHT, add_multiple, aligned, load, load_at, store
from msdacvx._types import Floats

_HEIGHT = 12  # Rows read side by side. The processor cannot prefetch many more.


def thin_product(scores: Floats, matrix: Floats) -> Floats:
    """scores @ matrix, for a contiguous matrix of doubles with at least eight columns."""
    count, (n, p) = len(scores), matrix.shape
    padded, source = np.zeros((count + -count % 4, n)), matrix.view()
    padded[:count], source.flags.writeable = scores, False  # One array type, so one compilation.
    products = aligned((len(padded), p + -p % 8), float)
    _accumulate(padded, source, products)
    products[:, p - 8 : p] = products[:, -8:]
    return products[:count, :p]


@kernel
def _accumulate(scores: Floats, matrix: Floats, products: Floats) -> None:
    """Four scores by eight columns at a time. The last vector holds the last eight columns."""
    (n, p), width = matrix.shape, products.shape[1] // 8
    for top in range(0, n, _HEIGHT):
        bottom = top + _HEIGHT if top + _HEIGHT < n else n
        for j in range(width):
            column = 8 * j if j + 1 < width else p - 8
            for k in range(0, len(scores), 4):
                at = k * width + j
                a, b = load(products, at, EIGHT), load(products, at + width, EIGHT)
                c = load(products, at + 2 * width, EIGHT)
                d = load(products, at + 3 * width, EIGHT)
                for i in range(top, bottom):
                    entries = load_at(matrix, i * p + column, EIGHT)
                    a = add_multiple(a, scores[k, i], entries)
                    b = add_multiple(b, scores[k + 1, i], entries)
                    c = add_multiple(c, scores[k + 2, i], entries)
                    d = add_multiple(d, scores[k + 3, i], entries)
                store(products, at, a)
                store(products, at + width, b)
                store(products, at + 2 * width, c)
                store(products, at + 3 * width, d)
