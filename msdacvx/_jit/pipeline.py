"""numba's compiler, less the steps that plain loops over arrays do not need.

The first fit waits for it. Users' proxes go through numba's own.
"""

import operator
from functools import cache, partial
from typing import Any

import llvmlite.binding as llvm
from numba import types
from numba.core import compiler, typed_passes, untyped_passes
from numba.core.compiler_machinery import PassManager

from msdacvx._jit.lowering import short_form

_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    typed_passes.NopythonTypeInference,
    typed_passes.IRLegalization,
    typed_passes.AnnotateTypes,
    typed_passes.NativeLowering,
    typed_passes.NoPythonBackend,
)


class KernelCompiler(compiler.CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[PassManager]:
        state, passes = self.state, PassManager("kernel")
        general, target = state.targetctx, state.targetctx.subtarget()
        target.get_function = lambda *call: short_form(target, *call) or general.get_function(*call)
        state.targetctx, state.typingctx = target, _CachedTyping(state.typingctx)
        state.library = _library(target.codegen(), state.func_id, state.flags.no_compile)
        for step in _PASSES:
            # That step marks where variables die, which matters only to counts of references.
            if state.flags.nrt or step is not typed_passes.IRLegalization:
                passes.add_pass(step)
        passes.finalize()
        return [passes]


class _CachedTyping:
    """Type inference asks about each call several times, and most calls are alike."""

    def __init__(self, context: Any) -> None:
        self._context, self.resolve_setitem = context, partial(_resolve_setitem, context)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        if function is operator.getitem:  # numba would compile a function for each constant index.
            arguments = map(types.unliteral, arguments)
        return _resolve(self._context, function, *arguments, **dict(keywords))


@cache
def _resolve(context: Any, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
    return context.resolve_function_type(function, arguments, keywords)


@cache
def _resolve_setitem(context: Any, *arguments: Any) -> Any:
    return context.resolve_setitem(*arguments)


def _library(codegen: Any, function: Any, only_translate: bool) -> Any:
    """numba would optimise each function three times, and again within each caller.

    Should it rename the steps that are replaced here, it will only take them again.
    """
    library = codegen.create_library(function.func_qualname)
    library.enable_object_caching()
    steps: dict[str, Any] = {"_optimize_functions": lambda module: None}
    if only_translate:
        steps["_optimize_final_module"] = lambda: None
        steps["_finalize_final_module"] = lambda: setattr(library, "_finalized", True)
    elif hasattr(codegen, "_pass_builder"):  # From numba 0.62.
        steps["_optimize_final_module"] = partial(_optimise, library)
    vars(library).update(steps)
    return library


def _optimise(library: Any) -> None:
    """Unrolling would triple the machine code, and our short loops gain nothing by it."""
    module, machine = library._final_module, library.codegen._tm  # noqa: SLF001
    for function in module.functions:
        if function.linkage == llvm.Linkage.linkonce_odr:
            function.linkage = llvm.Linkage.internal  # So that it is dropped once it is inlined.
            # A helper that is inlined is optimised a second time.
            if "msdacvx" in function.name and b"alwaysinline" not in b" ".join(function.attributes):
                function.add_function_attribute("noinline")
    tuning = llvm.create_pipeline_tuning_options(2)
    tuning.loop_vectorization = True
    tuning.loop_unrolling = tuning.loop_interleaving = tuning.slp_vectorization = False
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
