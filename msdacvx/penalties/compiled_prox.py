"""Compile a penalty's ``prox`` method, and call it from kernels by its address.

Kernels see only an address, so they are compiled once, whatever the penalty. The method sees its
instance as a numpy record of the attributes that it uses, so new values need no compilation. The
group lasso's prox is compiled into the kernels instead, as a call costs more than it does.
"""

import inspect
from functools import lru_cache, partial
from numbers import Real
from types import CodeType, FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.errors import NumbaError, UnsupportedBytecodeError
from numba.extending import intrinsic, overload

from msdacvx._jit import OPTIONS, helper, kernel, with_cache
from msdacvx._types import Floats, Indices
from msdacvx.errors import ProxError
from msdacvx.penalties.group_lasso import GroupLasso
from msdacvx.penalties.prox_scope import fresh, is_self_contained, names

_ROW = types.float64[::1]

# The function's address, the record's, and whether it takes an index.
Handle = tuple[int, int, int]
_BUILT_IN = 0


def takes_index(method: Any) -> bool:
    """A fourth parameter is the row's position, unless it has a default and another meaning."""
    if method.__code__.co_argcount < 4:
        return False
    fourth = list(inspect.signature(method).parameters.values())[3]
    optional = fourth.default is not fourth.empty and fourth.default is not None
    return not optional or fourth.name in ("i", "j", "index", "feature")


class CompiledProx:
    """``handle`` is what kernels take; it is valid for as long as this object lives."""

    def __init__(self, penalty: Any) -> None:
        name = type(penalty).__name__
        method = type(penalty).prox
        if method is GroupLasso.prox:
            self.handle = (_BUILT_IN, 0, 0)
            return
        if not isinstance(method, FunctionType) or method.__code__.co_argcount < 3:
            raise ProxError(f"{name}.prox must be a plain method, prox(self, row, step).")
        used = {field: getattr(penalty, field, None) for field in names(method.__code__)}
        fields = {
            field: np.asarray(value)
            for field, value in used.items()
            if isinstance(value, Real | np.bool_ | np.ndarray | list | tuple)
        }
        fields = {field: value for field, value in fields.items() if value.dtype.kind in "fiub"}
        fields["_padding"] = np.zeros(())  # A record cannot be empty.
        layout = [(field, value.dtype, value.shape) for field, value in fields.items()]
        self._record = np.array([tuple(fields.values())], dtype=np.dtype(layout, align=True))
        indexed = takes_index(method)
        try:
            self._function = _compile(method, self._record.dtype, indexed)
        except (NumbaError, UnsupportedBytecodeError, TypeError) as error:
            raise ProxError(
                f"{name}.prox could not be compiled. It may use numpy, plain functions and the "
                f"penalty's numeric attributes, and must return a row of floats. {error}"
            ) from None
        self.handle = (self._function.address, self._record.ctypes.data, int(indexed))

    def __call__(self, rows: Floats, steps: Floats, features: Indices) -> Floats:
        result = np.array(rows, order="C")
        _prox_rows(self.handle, result, steps, features)
        return result


def _signature(record: np.dtype, indexed: bool) -> Any:
    return types.float64[:](numba.from_dtype(record), _ROW, types.float64, *[types.intp] * indexed)


def _compile(method: Any, record: np.dtype, indexed: bool) -> Any:
    if is_self_contained(method):
        return _compile_once(method, method.__code__, record, indexed)
    prox, compile_anew = fresh(method), numba.cfunc(_signature(record, indexed), **OPTIONS)
    # Called from here, the method's other parameters take their defaults.
    if indexed:
        return compile_anew(lambda self, row, step, j: prox(self, row, step, j))
    return compile_anew(lambda self, row, step: prox(self, row, step))


@lru_cache(maxsize=64)
def _compile_once(method: Any, code: CodeType, record: np.dtype, indexed: bool) -> Any:
    """``code`` is part of the key, since a notebook's autoreload replaces it in place."""
    signature = _signature(record, indexed)
    return with_cache(lambda cache: numba.cfunc(signature, cache=cache, **OPTIONS)(method))


def _call_by_address(indexed: bool) -> Any:
    @intrinsic
    def call(typing_context: Any, address: Any, record: Any, row: Any, step: Any, j: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            instance = builder.inttoptr(values[1], ir.IntType(8).as_pointer())
            # Without an owner the row is not reference-counted, which takes atomic operations.
            lent = context.make_array(_ROW)(context, builder, values[2])
            lent.meminfo = ir.Constant(lent.meminfo.type, None)
            # numba has no public way to read a struct proxy's value.
            arguments = [instance, lent._getvalue(), *values[3 : 4 + indexed]]  # noqa: SLF001
            returned = context.get_value_type(signature.return_type)
            function = ir.FunctionType(returned, [argument.type for argument in arguments])
            return builder.call(builder.inttoptr(values[0], function.as_pointer()), arguments)

        return types.float64[:](types.intp, types.intp, _ROW, types.float64, types.intp), generate

    return call


_call_plain, _call_indexed = _call_by_address(False), _call_by_address(True)


_group_prox = helper(GroupLasso.prox, inline=True)


@partial(helper, inline=True)
def apply_prox(handle: Handle, row: Floats, step: float, feature: int) -> None:
    """Overwrite ``row`` with its prox, or with NaN if the method failed."""
    if handle[0] == _BUILT_IN:
        _group_prox(None, row, step)
    else:
        _call(handle, row, step, feature)


@partial(helper, allocates=True)
def _call(handle: Handle, row: Floats, step: float, feature: int) -> None:
    address, record, indexed = handle
    if indexed:
        result = _call_indexed(address, record, row, step, feature)
    else:
        result = _call_plain(address, record, row, step, feature)
    for k in range(len(row)):
        row[k] = result[k] if len(result) == len(row) else np.nan


@kernel
def _prox_rows(handle: Handle, rows: Floats, steps: Floats, features: Indices) -> None:
    for j in range(len(rows)):
        apply_prox(handle, rows[j], steps[j], features[j])


@overload(np.array)
def _array_of_attribute(value):  # type: ignore[no-untyped-def]  # numba compares signatures.
    """A tuple attribute reaches the prox as an array, which numba's own np.array refuses."""
    if isinstance(value, types.NestedArray):
        return lambda value: value.copy()
    return None
