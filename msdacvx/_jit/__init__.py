"""Compilation settings for every numba kernel."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from numba import types
from numba.core import cgutils, compiler
from numba.core.registry import cpu_target
from numba.core.targetconfig import ConfigStack
from numba.extending import intrinsic

from msdacvx._garbage import without_collection
from msdacvx._jit.pipeline import KernelCompiler

# Reordering sums lets loops vectorise; NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


def with_cache(compile_with: Callable[..., Any]) -> Any:
    """Compile with numba's disk cache, or without one where no folder is writable."""
    try:
        return compile_with(cache=True)
    except (RuntimeError, OSError):
        return compile_with(cache=False)


def kernel(function: Callable[..., Any]) -> Any:
    """Decorate a kernel that Python calls. It releases the GIL, so folds can use threads.

    It may not allocate: counting references to arrays would double the code to compile. Nor may it
    use a negative index; see `lowering`.
    """
    options = OPTIONS | {
        "nogil": True,
        "no_cfunc_wrapper": True,
        "_nrt": False,
        "pipeline_class": KernelCompiler,
    }
    dispatcher = with_cache(lambda cache: numba.njit(cache=cache, **options)(function))
    if hasattr(dispatcher, "compile"):  # It has none under NUMBA_DISABLE_JIT.
        dispatcher.compile = without_collection()(dispatcher.compile)
    return dispatcher


def helper(function: Callable[..., Any], *, allocates: bool = False, inline: bool = False) -> Any:
    """Decorate a function that only kernels call.

    numba would optimise it and make machine code of it, and do both again for each caller. Here it
    is only translated, and the kernel that it ends up in is optimised once.
    """
    if numba.config.DISABLE_JIT:
        return function
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.nrt, flags.forceinline, flags.error_model = allocates, inline, OPTIONS["error_model"]
    flags.fastmath = OPTIONS["fastmath"]

    @cache
    def translate(*kinds: Any) -> Any:
        typing, target = cpu_target.typing_context, cpu_target.target_context
        with ConfigStack().enter(flags.copy()):
            return compiler.compile_extra(
                typing, target, function, kinds, None, flags, {}, pipeline_class=KernelCompiler
            )

    @intrinsic
    def call(typing_context: Any, *kinds: Any) -> Any:
        result = translate(*map(types.unliteral, kinds))

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            context.add_linking_libs([result.library])
            arguments = cgutils.unpack_tuple(builder, values[0])
            return context.call_internal(builder, result.fndesc, result.signature, arguments)

        given = types.StarArgTuple.from_types(result.signature.args)
        return result.signature.return_type(given), generate

    return call
