"""Short vectors for kernels, each held in a register or two.

numba vectorises long loops only. A sparse column adds to a few classes' scores at a time, which
is one instruction on such a vector. Its width is the length of a tuple, so it is part of a type.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model


def lanes_for(count: int) -> tuple[int, ...]:
    """A width for so many numbers, or for a share of them if they are many."""
    return (0,) * min(count + -count % 4 or 4, 16)


def aligned_zeros(shape: tuple[int, ...], kind: Any) -> Any:
    """Placed at the start of a line of the cache, so that vectors straddle few."""
    memory = np.zeros(math.prod(shape) + 16, kind)
    return memory[-memory.ctypes.data % 64 // memory.itemsize :][: len(memory) - 16].reshape(shape)


class _Lanes(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes({dtype}, {width})")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.width))


def _address(context: Any, builder: Any, signature: Any, values: Any, width: int) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    start = builder.gep(data, [builder.mul(index, index.type(width))])
    element = context.get_value_type(signature.args[0].dtype)
    return builder.bitcast(start, ir.VectorType(element, width).as_pointer())


@intrinsic
def load(typing_context: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Vector number ``index`` of a contiguous array, whatever its shape."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, len(lanes)), align=4)

    return _Lanes(array.dtype, len(lanes))(array, index, lanes), generate


@intrinsic
def store(typing_context: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values, vector.width), 4)

    return types.none(array, index, vector), generate


@intrinsic
def add_multiple(typing_context: Any, total: Any, factor: Any, vector: Any) -> Any:
    """total + factor·vector"""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, first = values[2].type, ir.IntType(32)(0)
        single = builder.insert_element(kind(None), values[1], first)
        spread = builder.shuffle_vector(single, single, ir.VectorType(first.type, kind.count)(None))
        product = builder.fmul(spread, values[2], flags=["contract"])
        return builder.fadd(values[0], product, flags=["contract"])

    return vector(total, vector.dtype, vector), generate
