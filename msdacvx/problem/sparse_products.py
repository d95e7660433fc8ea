"""Products with some columns of a CSC matrix, which is given as its values, samples and starts.

Each stored entry adds a multiple of one short row to another. numba vectorises only long loops, so
that step is written with an explicit vector, which makes these products three times as fast.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from msdacvx._utils.jit import aligned_zeros, kernel
from msdacvx._utils.types import Floats, Indices

Columns = tuple[Floats, Indices, Indices]
Width = tuple[int, ...]  # Only its length matters: unlike a number, that is known when compiling.
_STRIP = 16  # Vectors multiplied in one pass. The scores of so few stay in the cache.


def combine(columns: Columns, features: Indices, directions: Floats, n: int) -> Floats:
    """directions @ matrix[:, features].T"""
    return _in_strips(_scatter, columns, features, directions, n)


def overlaps(columns: Columns, features: Indices, scores: Floats) -> Floats:
    """scores @ matrix[:, features]"""
    return _in_strips(_gather, columns, features, scores, len(features))


def _in_strips(
    product: Any, columns: Columns, features: Indices, vectors: Floats, size: int
) -> Floats:
    result, features = np.empty((len(vectors), size)), np.array(features, np.intp)
    for start in range(0, len(vectors), _STRIP):
        strip = vectors[start : start + _STRIP]
        width = len(strip) + -len(strip) % 4
        source, target = aligned_zeros((strip.shape[1], width)), aligned_zeros((size, width))
        source[:, : len(strip)] = strip.T
        product(columns, features, source, target, (0,) * width)
        result[start : start + _STRIP] = target[:, : len(strip)].T
    return result


@kernel
def _scatter(
    columns: Columns, features: Indices, rows: Floats, scores: Floats, width: Width
) -> None:
    values, samples, starts = columns
    for a, j in enumerate(features):
        for entry in range(starts[j], starts[j + 1]):
            _add_row(scores, samples[entry], values[entry], rows, a, width)


@kernel
def _gather(
    columns: Columns, features: Indices, scores: Floats, rows: Floats, width: Width
) -> None:
    values, samples, starts = columns
    sums = np.zeros((4, len(width)))  # Used in turn, so that no addition waits for the last one.
    for a, j in enumerate(features):
        for entry in range(starts[j], starts[j + 1]):
            _add_row(sums, entry % 4, values[entry], scores, samples[entry], width)
        for i in range(4):
            _add_row(rows, a, 1.0, sums, i, width)
        sums[:] = 0


def _add_row(target: Floats, i: int, factor: float, source: Floats, j: int, width: Width) -> None:
    target[i] += factor * source[j]


@overload(_add_row)
def _compile_add_row(target, i, factor, source, j, width):  # type: ignore[no-untyped-def]
    return lambda target, i, factor, source, j, width: _add_vector(
        target, i, factor, source, j, width
    )


@intrinsic
def _add_vector(_: Any, target: Any, i: Any, factor: Any, source: Any, j: Any, width: Any) -> Any:
    """`_add_row` in LLVM, for contiguous arrays of doubles."""
    vector = ir.VectorType(ir.DoubleType(), len(width))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def row(array: Any, index: Any) -> Any:
            data = context.make_array(target)(context, builder, array).data
            start = builder.gep(data, [builder.mul(index, index.type(len(width)))])
            return builder.bitcast(start, vector.as_pointer())

        factors, into = vector(None), row(*values[:2])
        for k in range(len(width)):
            factors = builder.insert_element(factors, values[2], ir.IntType(32)(k))
        product = builder.fmul(factors, builder.load(row(*values[3:5]), align=8))
        builder.store(builder.fadd(builder.load(into, align=8), product), into, align=8)

    return types.none(target, types.intp, types.float64, source, types.intp, width), generate
