"""Compile a penalty's ``prox`` method, and call it from kernels by its address.

Kernels see only an address, so they are compiled once, whatever the penalty. The method sees its
instance as a numpy record of the attributes that it uses, so new values need no compilation.
"""

from functools import lru_cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from msdacvx._jit import OPTIONS, helper, kernel, with_cache
from msdacvx._types import Floats, Indices
from msdacvx.penalties import Penalty

_ROW = types.float64[::1]


class CompiledProx:
    """``handle`` is what kernels take; it is valid for as long as this object lives."""

    def __init__(self, penalty: Penalty) -> None:
        method = getattr(type(penalty), "prox")  # noqa: B009
        fields = {
            name: np.asarray(getattr(penalty, name))
            for name in method.__code__.co_names
            if hasattr(penalty, name)
        }
        fields = {name: value for name, value in fields.items() if value.dtype.kind in "fiub"}
        fields["_padding"] = np.zeros(())
        layout = [(name, value.dtype, value.shape) for name, value in fields.items()]
        self._record = np.array([tuple(fields.values())], dtype=np.dtype(layout, align=True))
        indexed = method.__code__.co_argcount == 4
        self._function = _compile(method, self._record.dtype, indexed)
        self.handle = (self._function.address, self._record.ctypes.data, int(indexed))

    def __call__(self, rows: Floats, steps: Floats, features: Indices) -> Floats:
        result = np.array(rows, order="C")
        _prox_rows(self.handle, result, steps, features)
        return result


@lru_cache(maxsize=64)
def _compile(method: Any, record: np.dtype, indexed: bool) -> Any:
    arguments = [numba.from_dtype(record), _ROW, types.float64, *[types.intp] * indexed]
    signature = types.float64[:](*arguments)
    return with_cache(lambda cache: numba.cfunc(signature, cache=cache, **OPTIONS)(method))


def _call_by_address(indexed: bool) -> Any:
    @intrinsic
    def call(typing_context: Any, address: Any, record: Any, row: Any, step: Any, j: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            instance = builder.inttoptr(values[1], ir.IntType(8).as_pointer())
            arguments = [instance, *values[2 : 4 + indexed]]
            returned = context.get_value_type(signature.return_type)
            function = ir.FunctionType(returned, [argument.type for argument in arguments])
            return builder.call(builder.inttoptr(values[0], function.as_pointer()), arguments)

        return types.float64[:](types.intp, types.intp, _ROW, types.float64, types.intp), generate

    return call


_call_plain, _call_indexed = _call_by_address(False), _call_by_address(True)


@helper
def apply_prox(handle: tuple[int, int, int], row: Floats, step: float, feature: int) -> None:
    """Overwrite ``row`` with its prox, or with NaN if the method failed."""
    address, record, indexed = handle
    if indexed:
        result = _call_indexed(address, record, row, step, feature)
    else:
        result = _call_plain(address, record, row, step, feature)
    for k in range(len(row)):
        row[k] = result[k] if len(result) == len(row) else np.nan


@kernel
def _prox_rows(
    handle: tuple[int, int, int], rows: Floats, steps: Floats, features: Indices
) -> None:
    for j in range(len(rows)):
        apply_prox(handle, rows[j], steps[j], features[j])
