"""A few vectors times a large symmetric matrix. BLAS would copy all of it; this reads half."""

import numpy as np

from msdacvx._jit import kernel
from msdacvx._types import Floats


def symmetric_product(matrix: Floats, vectors: Floats) -> Floats:
    """vectors @ matrix, from the upper triangle of its leading block."""
    vectors = np.ascontiguousarray(vectors, matrix.dtype)
    whole = vectors.shape[1] // 4 * 4
    products = np.zeros_like(vectors)
    _add_products(matrix, vectors, whole, products, matrix.dtype.type(0))
    return products


@kernel
def _add_products(matrix: Floats, vectors: Floats, whole: int, out: Floats, zero: float) -> None:
    size = vectors.shape[1]
    for i in range(0, whole, 4):
        for k in range(len(vectors)):
            a, b, c, d = vectors[k, i], vectors[k, i + 1], vectors[k, i + 2], vectors[k, i + 3]
            first = second = third = fourth = zero
            for j in range(i + 4, size):
                w, x, y, z = matrix[i, j], matrix[i + 1, j], matrix[i + 2, j], matrix[i + 3, j]
                first += w * vectors[k, j]
                second += x * vectors[k, j]
                third += y * vectors[k, j]
                fourth += z * vectors[k, j]
                out[k, j] = out[k, j] + a * w + b * x + c * y + d * z
            out[k, i] += first
            out[k, i + 1] += second
            out[k, i + 2] += third
            out[k, i + 3] += fourth
    for i in range(size):  # The blocks on the diagonal.
        for j in range(i, i // 4 * 4 + 4 if i < whole else size):
            for k in range(len(vectors)):
                out[k, i] += matrix[i, j] * vectors[k, j]
                if j > i:
                    out[k, j] += matrix[i, j] * vectors[k, i]
