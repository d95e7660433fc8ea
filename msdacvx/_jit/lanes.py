"""Short vectors for kernels, each held in a register or two.

numba vectorises long loops only. A sparse column adds to a few classes' scores at a time, which
is one instruction on such a vector. Its width is the length of a tuple, so it is part of a type.
"""

import ctypes
import math
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.extending import intrinsic, models, register_model

_POSITION = ir.IntType(32)
EIGHT = (0,) * 8


def lanes_for(count: int) -> tuple[int, ...]:
    """A width for so many numbers, or for a share of them if they are many."""
    return (0,) * min(count + -count % 4 or 4, 16)


def aligned(shape: tuple[int, ...], kind: Any, make: Any = np.zeros) -> Any:
    """Placed at the start of a line of the cache, so that vectors straddle few."""
    memory = make(math.prod(shape) + 16, kind)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(memory)) % 64 // memory.itemsize
    return memory[start : start + len(memory) - 16].reshape(shape)


class _Lanes(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes({dtype}, {width})")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    """Pieces whose width is a power of two. LLVM would take any other apart in each loop."""

    def __init__(self, manager: Any, kind: _Lanes) -> None:
        width = kind.width & -kind.width
        piece = ir.VectorType(manager.lookup(kind.dtype).get_value_type(), width)
        super().__init__(manager, kind, ir.ArrayType(piece, kind.width // width))


def _address(
    context: Any, builder: Any, signature: Any, values: Any, vector: _Lanes, by_entry: bool = False
) -> Any:
    data = context.data_model_manager[signature.args[0]].get(builder, values[0], "data")
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    pointer = context.get_value_type(vector).as_pointer()
    if by_entry:
        return builder.bitcast(builder.gep(data, [index]), pointer)
    return builder.gep(builder.bitcast(data, pointer), [index])


@intrinsic
def load(typing_context: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Vector number ``index`` of a contiguous array, whatever its shape."""
    vector = _Lanes(array.dtype, len(lanes))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, vector), align=4)

    return vector(array, index, lanes), generate


@intrinsic
def load_at(typing_context: Any, array: Any, offset: Any, lanes: Any) -> Any:
    """The vector that starts at entry number ``offset``."""
    vector = _Lanes(array.dtype, len(lanes))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, vector, True), align=4)

    return vector(array, offset, lanes), generate


@intrinsic
def store_at(typing_context: Any, array: Any, offset: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values, vector, True), 4)

    return types.none(array, offset, vector), generate


@intrinsic
def store(typing_context: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values, vector), 4)

    return types.none(array, index, vector), generate


@intrinsic
def add_multiple(typing_context: Any, sums: Any, factor: Any, vector: Any) -> Any:
    """sums + factor·vector, for a factor that is a number or a vector."""
    is_vector = isinstance(factor, _Lanes)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result, kind = values[0], values[2].type.element
        for i in range(result.type.count):
            if is_vector:
                factors = builder.extract_value(values[1], i)
            else:
                single = builder.insert_element(kind(None), values[1], _POSITION(0))
                factors = _shuffle(builder, single, single, [0] * kind.count)
            product = builder.fmul(factors, builder.extract_value(values[2], i), flags=["contract"])
            piece = builder.fadd(builder.extract_value(result, i), product, flags=["contract"])
            result = builder.insert_value(result, piece, i)
        return result

    return vector(sums, factor if is_vector else vector.dtype, vector), generate


@intrinsic
def zeros(typing_context: Any, array: Any, lanes: Any) -> Any:
    """A vector of an array's type."""
    vector = _Lanes(array.dtype, len(lanes))
    return vector(array, lanes), lambda context, *_: context.get_value_type(vector)(None)


@intrinsic
def total(typing_context: Any, vector: Any) -> Any:
    """The sum of a vector whose width is a power of two."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        part = builder.extract_value(values[0], 0)
        while (size := part.type.count) > 1:
            halves = range(size // 2), range(size // 2, size)
            part = builder.fadd(*(_shuffle(builder, part, part, half) for half in halves))
        return builder.extract_element(part, _POSITION(0))

    return vector.dtype(vector), generate


@intrinsic
def totals(typing_context: Any, vectors: Any) -> Any:
    """The sum of each of some vectors, as a vector. Their number and width are powers of two."""
    result = _Lanes(vectors.dtype.dtype, len(vectors))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [builder.extract_value(values[0], [i, 0]) for i in range(len(vectors))]
        # Adding neighbours halves each vector, and two halves then share a register.
        for _ in range(vectors.dtype.width.bit_length() - 1):
            size = parts[0].type.count * min(len(parts), 2)
            pairs = zip(parts[::2], parts[1::2] or parts, strict=True)
            parts = [
                builder.fadd(*(_shuffle(builder, *pair, range(i, size, 2)) for i in (0, 1)))
                for pair in pairs
            ]
        while len(parts) > 1:
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [_shuffle(builder, *pair, range(2 * pair[0].type.count)) for pair in pairs]
        return builder.insert_value(context.get_value_type(result)(None), parts[0], 0)

    return result(vectors), generate


def _shuffle(builder: Any, left: Any, right: Any, positions: Any) -> Any:
    mask = ir.VectorType(_POSITION, len(positions))(list(positions))
    return builder.shuffle_vector(left, right, mask)


if config.DISABLE_JIT:  # Kernels then run in Python, as for a debugger.

    def load(array: Any, index: int, lanes: tuple[int, ...]) -> Any:  # noqa: F811
        return array.reshape(-1)[index * len(lanes) :][: len(lanes)].copy()

    def load_at(array: Any, offset: int, lanes: tuple[int, ...]) -> Any:  # noqa: F811
        return array.reshape(-1)[offset:][: len(lanes)].copy()

    def store_at(array: Any, offset: int, vector: Any) -> None:  # noqa: F811
        array.reshape(-1)[offset:][: len(vector)] = vector

    def store(array: Any, index: int, vector: Any) -> None:  # noqa: F811
        array.reshape(-1)[index * len(vector) :][: len(vector)] = vector

    def add_multiple(sums: Any, factor: Any, vector: Any) -> Any:  # noqa: F811
        return sums + factor * vector

    def zeros(array: Any, lanes: tuple[int, ...]) -> Any:  # noqa: F811
        return np.zeros(len(lanes), array.dtype)

    total, totals = np.sum, partial(np.sum, axis=1)  # noqa: F811
