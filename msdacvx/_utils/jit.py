"""How numba compiles our loops, and the small routines that several of them share.

numba renews a cached function only when that function's own file changes. Ours also contain code
from other files, so their cached files are named after all the code that we compile.
"""

import hashlib
import math
import sys
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

import msdacvx
from msdacvx._utils.types import Floats

# Reordering sums lets loops vectorise; NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}

# Decorates a function that kernels may call. Called from Python, it is not compiled.
jitable = register_jitable(**OPTIONS)
# The same for a function that is so short that calling it would take longer than it does.
inlined = register_jitable(forceinline=True, **OPTIONS)


def aligned_zeros(shape: tuple[int, ...], kind: Any = float) -> Any:
    """Zeros that start at a line of the processor's cache, so that vectors straddle fewer lines."""
    memory = np.zeros(math.prod(shape) + 16, kind)
    start = -memory.ctypes.data % 64 // memory.itemsize
    return memory[start : start + math.prod(shape)].reshape(shape)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Decorates a function that Python calls, and compiles it on the first call.

    The compiled function releases the GIL, so folds can run in threads.
    """
    if numba.config.DISABLE_JIT:
        return function
    function.__qualname__ += f"_{_code_version()}"  # numba names the cached files by this.
    uncached = numba.njit(nogil=True, **OPTIONS)(function)
    try:
        compiled = numba.njit(cache=True, nogil=True, **OPTIONS)(function)
    except RuntimeError:  # No folder is writable.
        compiled = uncached

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if not compiled.overloads:
            folder = compiled.stats.cache_path
            if folder is None or not any(Path(folder).glob(f"*.{function.__qualname__}-*")):
                _announce_compilation(will_be_kept=folder is not None)
        try:
            return compiled(*arguments)
        except OSError:  # There is no room to write the cache.
            compiled = uncached
            return compiled(*arguments)

    return call


@cache
def _code_version() -> str:
    """A digest of the release, of this file, and of every file that imports from it."""
    files = sorted(file for folder in msdacvx.__path__ for file in Path(folder).rglob("*.py"))
    sources = [text for text in map(Path.read_bytes, files) if b"msdacvx._utils.jit" in text]
    return hashlib.sha256(b"".join([msdacvx.__version__.encode(), *sources])).hexdigest()[:12]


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
