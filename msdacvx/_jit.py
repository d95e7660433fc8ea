"""Compilation settings for every numba kernel."""

from collections.abc import Callable
from typing import Any

import numba

# Reordering sums lets loops vectorise; NaN and infinity keep their meaning.
OPTIONS = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


def with_cache(compile_with: Callable[..., Any]) -> Any:
    """Compile with numba's disk cache, or without one where no folder is writable."""
    try:
        return compile_with(cache=True)
    except (RuntimeError, OSError):
        return compile_with(cache=False)


def kernel(function: Callable[..., Any]) -> Any:
    """Decorate a kernel that Python calls. It releases the GIL, so folds can use threads."""
    return with_cache(lambda cache: numba.njit(cache=cache, nogil=True, **OPTIONS)(function))


def helper(function: Callable[..., Any], **options: Any) -> Any:
    """Decorate a function that only kernels call. Without wrappers it compiles sooner."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS, **options)(
        function
    )


def inlined(function: Callable[..., Any]) -> Any:
    """Decorate a helper that is too short to be worth a call."""
    return helper(function, forceinline=True)
