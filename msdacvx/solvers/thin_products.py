"""A few vectors times a matrix, for kernels.

BLAS copies the matrix before it multiplies, which takes longer than a product with K-1 vectors.
These loops read it once, four rows at a time.
"""

import numpy as np

from msdacvx._utils.jit import jitable, kernel
from msdacvx._utils.types import Floats


@jitable
def times(vectors: Floats, matrix: Floats) -> Floats:
    """vectors @ matrix"""
    height, width = matrix.shape
    result = np.zeros((len(vectors), width), matrix.dtype)
    for i in range(0, height - 3, 4):
        for k in range(len(vectors)):
            a, b, c, d = vectors[k, i], vectors[k, i + 1], vectors[k, i + 2], vectors[k, i + 3]
            for j in range(width):
                upper = a * matrix[i, j] + b * matrix[i + 1, j]
                result[k, j] += upper + c * matrix[i + 2, j] + d * matrix[i + 3, j]
    for i in range(height - height % 4, height):
        for k in range(len(vectors)):
            a = vectors[k, i]
            for j in range(width):
                result[k, j] += a * matrix[i, j]
    return result


times_from_python = kernel(times)


@jitable
def times_transpose(vectors: Floats, matrix: Floats) -> Floats:
    """vectors @ matrix.T"""
    height, width = matrix.shape
    result = np.empty((len(vectors), height), matrix.dtype)
    for i0 in range(0, height, 4):
        # The last group of four may repeat the last row.
        i1, i2, i3 = min(i0 + 1, height - 1), min(i0 + 2, height - 1), min(i0 + 3, height - 1)
        for k in range(len(vectors)):
            a = b = c = d = matrix.dtype.type(0)
            for j in range(width):
                a += vectors[k, j] * matrix[i0, j]
                b += vectors[k, j] * matrix[i1, j]
                c += vectors[k, j] * matrix[i2, j]
                d += vectors[k, j] * matrix[i3, j]
            result[k, i0], result[k, i1], result[k, i2], result[k, i3] = a, b, c, d
    return result
