"""Compile a penalty's ``prox`` method, and call it from kernels by its address.

Kernels see only an address, so they are compiled once, whatever the penalty. The method sees its
instance as a numpy record of the attributes that it uses, so new values need no compilation. The
group lasso's prox is compiled into the kernels instead, as a call costs more than it does.
"""

import dis
import inspect
from dataclasses import dataclass, field
from functools import lru_cache
from numbers import Number, Real
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, is_jitted, overload, register_jitable

from msdacvx._utils.errors import ProxError
from msdacvx._utils.jit import OPTIONS, kernel
from msdacvx._utils.types import Floats, Indices
from msdacvx.penalties.row_norms import GroupLasso

_LIBRARIES = frozenset(["cmath", "math", "numba", "numpy", "operator", "random", "scipy"])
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
        used = {each: getattr(penalty, each, None) for each in sorted(_names(method.__code__))}
        fields = {
            each: np.asarray(value)
            for each, value in used.items()
            if isinstance(value, Real | np.bool_ | np.ndarray | list | tuple)
        }
        fields = {each: value for each, value in fields.items() if value.dtype.kind in "fiub"}
        fields["_padding"] = np.zeros(())  # A record cannot be empty.
        layout = [(each, value.dtype, value.shape) for each, value in fields.items()]
        self._record = np.array([tuple(fields.values())], dtype=np.dtype(layout, align=True))
        try:
            self._function = _compile(method, self._record.dtype, indexed)
        except Exception as error:  # numba's refusals have no base class in common.
            raise ProxError(
                f"{name}.prox could not be compiled. It may use numpy, plain functions and the "
                f"penalty's numeric attributes, and must return a row of floats. {error}"
            ) from None
        overwrite = _compile_ours(_overwrite, _OVERWRITE).address
        self.handle = (overwrite, self._function.address, self._record.ctypes.data, int(indexed))

    def __call__(self, rows: Floats, steps: Floats, features: Indices) -> Floats:
        result = np.array(rows, order="C")
        _prox_rows(self.handle, result, steps, features)
        return result


def _compile(method: Any, record: np.dtype, indexed: bool) -> Any:
    index = [types.intp] if indexed else []
    signature = types.float64[:](numba.from_dtype(record), _ROW, types.float64, *index)
    if method.__globals__.get("__package__") == __package__:
        return _compile_ours(method, signature)
    return _compile_users(_snapshot(method), signature)


@lru_cache(maxsize=64)
def _compile_ours(function: Any, signature: Any) -> Any:
    """Our own proxes read nothing from outside their file, so numba's disk cache is safe."""
    try:
        return numba.cfunc(signature, cache=True, **OPTIONS)(function)
    except (RuntimeError, OSError):  # No folder is writable, or there is no room in it.
        return numba.cfunc(signature, **OPTIONS)(function)


@lru_cache(maxsize=64)
def _compile_users(snapshot: "_Snapshot", signature: Any) -> Any:
    prox, compile_now = snapshot.prox, numba.cfunc(signature, **OPTIONS)
    # Called from here, the method's other parameters take their defaults.
    if len(signature.args) == 4:
        return compile_now(lambda self, row, step, j: prox(self, row, step, j))
    return compile_now(lambda self, row, step: prox(self, row, step))


@dataclass(frozen=True)
class _Snapshot:
    """A user's prox as it is now. numba freezes what it reads, so any change is compiled anew."""

    read: tuple[Any, ...]  # The code of every function that it reaches, and every constant.
    prox: Any = field(compare=False)  # A copy, in which those functions are yet to be compiled.


def _snapshot(method: Any) -> _Snapshot:
    read: list[Any] = []
    copies: dict[int, Any] = {}
    mentioned: set[str] = set()  # Of a user's module, only attributes with these names matter.

    def copy_of(value: Any) -> Any:
        if isinstance(getattr(value, "ufunc", None), np.ufunc) and value.ufunc.signature is None:
            return numba.vectorize(copy_of(value.__wrapped__).py_func)  # That is what made it.
        source = value.py_func if is_jitted(value) else value
        if not isinstance(source, FunctionType | ModuleType) or _is_library(source):
            read.append(_contents(value))
            return value
        if id(source) in copies:
            read.append(("copy", list(copies).index(id(source))))
        elif isinstance(source, ModuleType):
            module = copies[id(source)] = ModuleType(source.__name__)
            vars(module).update(vars(source))
            fill(vars(module), mentioned)
        else:
            code, scope = source.__code__, dict(source.__globals__)
            cells = tuple(CellType() for _ in source.__closure__ or ())
            function = FunctionType(code, scope, source.__name__, source.__defaults__, cells)
            function.__kwdefaults__ = keywords = source.__kwdefaults__
            copies[id(source)] = numba.njit(**OPTIONS)(function)
            read.append((code, _contents((source.__defaults__, *(keywords or {}).values()))))
            mentioned.update(_names(code))
            fill(scope, _names(code, only_globals=True))
            for cell, original in zip(cells, source.__closure__ or (), strict=True):
                cell.cell_contents = copy_of(original.cell_contents)
        return copies[id(source)]

    def fill(scope: dict[str, Any], names: Any) -> None:
        for name in sorted(scope.keys() & names):
            read.append(name)
            scope[name] = copy_of(scope[name])

    while True:  # A helper that is found late may mention more of a module that was found early.
        count, prox = len(mentioned), copy_of(method)
        if len(mentioned) == count:
            return _Snapshot(tuple(read), prox)
        read.clear()
        copies.clear()


def _contents(value: Any) -> Any:
    """What tells one constant from another. An array may have been changed in place."""
    if isinstance(value, tuple):
        return type(value), *map(_contents, value)
    if isinstance(value, Number | np.generic | np.ndarray):
        array = np.asarray(value)
        return type(value), array.dtype, array.shape, array.tobytes()
    return id(value)  # The snapshot's copy keeps it alive.


@lru_cache(maxsize=256)
def _names(code: CodeType, *, only_globals: bool = False) -> frozenset[str]:
    """The globals and attributes that some code mentions."""
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    loads = (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    own = frozenset(loads if only_globals else code.co_names)
    return own.union(*(_names(each, only_globals=only_globals) for each in inner))


def _is_library(value: Any) -> bool:
    home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    return str(home).partition(".")[0] in _LIBRARIES


def _caller(returned: Any) -> Any:
    """A function for kernels, which calls the compiled function at an address.

    numba's own `FunctionType` is typed afresh in Python at each call of a kernel. With it a small
    solve took 1.5 to 1.8 times as long, even for the group lasso, and a wide l1/l∞ path 1.5 times.
    """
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
