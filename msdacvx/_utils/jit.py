"""How numba compiles our loops, and when its disk cache can be trusted.

A kernel is an ordinary ``njit(cache=True)`` function. numba notices a change only in the kernel's
own file, and assumes that its cached files are intact. So each cached file gets a checksum that
also covers the code which the kernel calls. A file that fails its checksum is compiled again.
"""

import hashlib
import inspect
import math
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, update_wrapper
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from msdacvx._utils.types import Floats

# Reordering sums lets loops vectorise; NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}

# Decorates a function that kernels may call. Called from Python, it is not compiled.
jitable = register_jitable(**OPTIONS)


def aligned_zeros(shape: tuple[int, ...], kind: Any = float) -> Any:
    """Zeros that start at a line of the processor's cache, so that vectors straddle fewer lines."""
    memory = np.zeros(math.prod(shape) + 16, kind)
    start = -memory.ctypes.data % 64 // memory.itemsize
    return memory[start : start + math.prod(shape)].reshape(shape)


class DiskCache:
    """The files in which numba keeps one function's machine code."""

    def __init__(self, function: Any) -> None:
        self.is_usable = False
        if numba.config.DISABLE_JIT:
            return
        with suppress(RuntimeError, OSError):  # numba raises the first if no folder is writable.
            self._folder = Path(numba.njit(cache=True)(function).stats.cache_path)
            name = function.__qualname__.replace("<", "").replace(">", "")
            self._pattern = f"{Path(inspect.getfile(function)).stem}.{name}-*.nb[ic]"
            self._source = b"".join(_sources(function))
            for file, record, checksum in self._files():
                if not record.exists() or record.read_bytes() != checksum:
                    file.unlink(missing_ok=True)
            self.is_usable = True

    def record_checksums(self) -> None:
        with suppress(OSError):
            for _, record, checksum in self._files() if self.is_usable else ():
                if not record.exists() or record.read_bytes() != checksum:
                    record.write_bytes(checksum)

    def _files(self) -> Iterator[tuple[Path, Path, bytes]]:
        for file in self._folder.glob(self._pattern):
            checksum = hashlib.sha256(self._source + file.read_bytes()).digest()
            yield file, file.with_name(f"{file.name}.sha256"), checksum

    def is_empty(self) -> bool:
        return not self.is_usable or not any(self._folder.glob(self._pattern))


def _sources(function: Any) -> Iterator[bytes]:
    """The file of a function, the constants that it reads, and the same for our functions in it."""
    yield Path(inspect.getfile(function)).read_bytes()
    for name in function.__code__.co_names:
        value = function.__globals__.get(name)
        if inspect.isfunction(value) and value.__module__.startswith("msdacvx."):
            yield from _sources(value)
        elif isinstance(value, int | float):
            yield repr(value).encode()


class kernel:  # noqa: N801
    """Decorates a function that Python calls, and compiles it on the first call.

    The compiled function releases the GIL, so folds can run in threads.
    """

    _first_call = threading.Lock()

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self._function, self._n_signatures = function, 0
        self._compiled: Any = None

    def __call__(self, *arguments: Any) -> Any:
        if numba.config.DISABLE_JIT:
            return self._function(*arguments)
        if self._compiled is None:
            self._open_cache()
        try:
            result = self._compiled(*arguments)
        except OSError:  # There is no room to write the cache.
            self._compiled = numba.njit(nogil=True, **OPTIONS)(self._function)
            return self._compiled(*arguments)
        if len(self._compiled.overloads) != self._n_signatures:
            self._n_signatures = len(self._compiled.overloads)
            self._cache.record_checksums()
        return result

    def _open_cache(self) -> None:
        with self._first_call:
            if self._compiled is None:
                self._cache = DiskCache(self._function)
                if self._cache.is_empty():
                    _announce_compilation(self._cache.is_usable)
                compile_lazily = numba.njit(cache=self._cache.is_usable, nogil=True, **OPTIONS)
                self._compiled = compile_lazily(self._function)


@cache
def _announce_compilation(will_be_kept: bool) -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        later = "Later runs reuse it" if will_be_kept else "Set NUMBA_CACHE_DIR to keep the result"
        print(f"Compiling the solver, which takes several seconds. {later}.", file=sys.stderr)


# BLAS copies a matrix before it multiplies, which takes longer than a product with K-1 vectors.
# These two loops read it once, four rows at a time.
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
