"""Compile a penalty's ``prox`` method, and call it from kernels by its address.

Kernels see only an address, so they are compiled once, whatever the penalty. The method sees its
instance as a numpy record of the attributes that it uses, so new values need no compilation. The
group lasso's prox is compiled into the kernels instead, as a call costs more than it does.
"""

import inspect
from contextlib import suppress
from functools import lru_cache
from numbers import Real
from types import CodeType, FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload, register_jitable

from msdacvx._utils.errors import ProxError
from msdacvx._utils.jit import OPTIONS, DiskCache, kernel
from msdacvx._utils.types import Floats, Indices
from msdacvx.penalties.prox_scope import fresh, is_self_contained, names
from msdacvx.penalties.row_norms import GroupLasso

_ROW = types.float64[::1]
_OVERWRITE = types.intp(types.intp, types.intp, types.intp, _ROW, types.float64, types.intp)

# The addresses of `_overwrite`, of the method and of the record, and whether the method takes an
# index. All are 0 for the group lasso.
Handle = tuple[int, int, int, int]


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
        self.handle: Any = (0, 0, 0, 0)
        self.takes_index = False
        if method is GroupLasso.prox:
            return
        if not isinstance(method, FunctionType) or method.__code__.co_argcount < 3:
            raise ProxError(f"{name}.prox must be a plain method, prox(self, row, step).")
        indexed = self.takes_index = takes_index(method)
        if numba.config.DISABLE_JIT:  # Kernels then run in Python, with objects for addresses.
            self.handle = (_overwrite, method, penalty, indexed)
            return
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
        try:
            self._function = _compile(method, self._record.dtype, indexed)
        except Exception as error:  # numba's refusals have no base class in common.
            raise ProxError(
                f"{name}.prox could not be compiled. It may use numpy, plain functions and the "
                f"penalty's numeric attributes, and must return a row of floats. {error}"
            ) from None
        overwrite = _compile_once(_overwrite, _overwrite.__code__, _OVERWRITE).address
        self.handle = (overwrite, self._function.address, self._record.ctypes.data, int(indexed))

    def __call__(self, rows: Floats, steps: Floats, features: Indices) -> Floats:
        result = np.array(rows, order="C")
        _prox_rows(self.handle, result, steps, features)
        return result


def _compile(method: Any, record: np.dtype, indexed: bool) -> Any:
    index = [types.intp] if indexed else []
    signature = types.float64[:](numba.from_dtype(record), _ROW, types.float64, *index)
    if is_self_contained(method):
        return _compile_once(method, method.__code__, signature)
    prox, compile_anew = fresh(method), numba.cfunc(signature, **OPTIONS)
    # Called from here, the method's other parameters take their defaults.
    if indexed:
        return compile_anew(lambda self, row, step, j: prox(self, row, step, j))
    return compile_anew(lambda self, row, step: prox(self, row, step))


@lru_cache(maxsize=64)
def _compile_once(method: Any, code: CodeType, signature: Any) -> Any:
    """``code`` is part of the key, since a notebook's autoreload replaces it in place."""
    cache = DiskCache(method)
    with suppress(OSError):  # There may be no room to write the cache.
        compiled = numba.cfunc(signature, cache=cache.is_usable, **OPTIONS)(method)
        cache.record_checksums()
        return compiled
    return numba.cfunc(signature, **OPTIONS)(method)


def _caller(returned: Any) -> Any:
    """A function for kernels, which calls the compiled function at an address."""
    if numba.config.DISABLE_JIT:
        return lambda function, arguments: function(*arguments)

    @intrinsic
    def call(typing_context: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            given = [builder.extract_value(values[1], i) for i in range(len(arguments))]
            kind = ir.FunctionType(context.get_value_type(returned), [each.type for each in given])
            return builder.call(builder.inttoptr(values[0], kind.as_pointer()), given)

        return returned(address, arguments), generate

    return call


_call_method, _call_overwrite = _caller(types.float64[:]), _caller(types.intp)


def _overwrite(method: int, record: int, indexed: int, row: Floats, step: float, j: int) -> int:
    """Compiled apart from the kernels, as handling the method's result would slow their loops."""
    if indexed:
        result = _call_method(method, (record, row, step, j))
    else:
        result = _call_method(method, (record, row, step))
    for k in range(len(row)):
        row[k] = result[k] if len(result) == len(row) else np.nan
    return 0


@register_jitable(forceinline=True, **OPTIONS)  # A call costs more than the group lasso's prox.
def apply_prox(handle: Handle, row: Floats, step: float, feature: int) -> None:
    """Overwrite ``row`` with its prox, or with NaN if the method failed."""
    overwrite, method, record, indexed = handle
    shrinkage = 1.0
    if overwrite:
        _call_overwrite(overwrite, (method, record, indexed, row, step, feature))
    else:
        square = 0.0
        for k in range(len(row)):
            square += row[k] ** 2
        shrinkage = 1 - step / np.sqrt(square) if square > step**2 else 0.0
    # With this loop after both branches, numba sees that it need not count references to the row.
    for k in range(len(row)):
        row[k] *= shrinkage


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
