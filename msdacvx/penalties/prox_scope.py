"""What a prox reads from outside itself.

numba freezes those values when it compiles, in the prox and in each function that it calls. So a
compiled copy may be kept only if the prox reads nothing but libraries.
"""

import dis
from functools import lru_cache
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted

from msdacvx._utils.jit import OPTIONS

_LIBRARIES = frozenset(["cmath", "math", "numba", "numpy", "operator", "random", "scipy"])


@lru_cache(maxsize=64)
def names(code: CodeType) -> list[str]:
    """The globals and attributes that some code mentions."""
    nested = (
        name for inner in code.co_consts if isinstance(inner, CodeType) for name in names(inner)
    )
    return sorted({*code.co_names, *nested})


@lru_cache(maxsize=64)
def _global_names(code: CodeType) -> frozenset[str]:
    nested = (_global_names(inner) for inner in code.co_consts if isinstance(inner, CodeType))
    own = (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    return frozenset(own).union(*nested)


def _globals(function: Any) -> dict[str, Any]:
    found = _global_names(function.__code__) & function.__globals__.keys()
    return {name: function.__globals__[name] for name in found}


def _is_library(value: Any) -> bool:
    home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    return str(home).partition(".")[0] in _LIBRARIES


def _is_vectorized(value: Any) -> bool:
    """Whether `numba.vectorize` made it. What `numba.guvectorize` makes has a signature."""
    return isinstance(getattr(value, "ufunc", None), np.ufunc) and value.ufunc.signature is None


def is_self_contained(function: Any) -> bool:
    """Whether it reads only its arguments and libraries, so that its compiled code can be kept."""
    if function.__closure__ or function.__defaults__ or function.__kwdefaults__:
        return False
    return all(
        isinstance(value, ModuleType) and _is_library(value)
        for value in _globals(function).values()
    )


def fresh(function: Any, copies: dict[int, Any] | None = None) -> Any:
    """A copy for numba, in which every function that it reaches is yet to be compiled."""
    copies = {} if copies is None else copies
    scope = dict(function.__globals__)
    cells = tuple(CellType() for _ in function.__closure__ or ())
    copy = FunctionType(function.__code__, scope, function.__name__, None, cells)
    copy.__defaults__, copy.__kwdefaults__ = function.__defaults__, function.__kwdefaults__
    compiled = copies[id(function)] = numba.njit(**OPTIONS)(copy)
    modules: dict[int, ModuleType] = {}

    def renewed(value: Any) -> Any:
        if _is_vectorized(value):
            return numba.vectorize(renewed(value.__wrapped__).py_func)
        source = value.py_func if is_jitted(value) else value
        if not isinstance(source, FunctionType | ModuleType) or _is_library(source):
            return value
        if isinstance(source, FunctionType):
            return copies[id(source)] if id(source) in copies else fresh(source, copies)
        if id(source) not in modules:
            module = modules[id(source)] = ModuleType(source.__name__)
            vars(module).update(vars(source))
            for name in vars(source).keys() & names(function.__code__):
                setattr(module, name, renewed(getattr(source, name)))
        return modules[id(source)]

    scope.update({name: renewed(value) for name, value in _globals(function).items()})
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        cell.cell_contents = renewed(original.cell_contents)
    return compiled
