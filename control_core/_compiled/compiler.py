"""Numba's compiler, set up to compile a kernel and all its routines as one LLVM module.

`numba.njit` would optimise each routine and make machine code of it, and then do both again inside every caller. It
also runs passes for features that kernels do not use. This takes under a third of the time. It builds on classes that
Numba does not promise to keep, so `pyproject.toml` admits no newer version than has been tried.
"""

import gc
from collections.abc import Callable
from dataclasses import dataclass
from inspect import isfunction
from typing import Any

from llvmlite import binding as llvm
from numba.core import compiler, typed_passes, types, typing, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.registry import cpu_target

from control_core._compiled.lowering import EXTREMES, KernelLower

Function = Callable[..., Any]


@dataclass(frozen=True)
class Options:
    """How a function is compiled."""

    reorder: bool = False  # Whether sums may be reordered, and a product fused with a sum.
    inline: bool = True


ROUTINES: dict[Function, Options] = {}


def compile_kernel(kernel: Function, arguments: tuple[Any, ...]) -> Any:
    """Return Numba's `CompileResult` for these types of argument. The caller holds Numba's compiler lock."""
    collecting = gc.isenabled()
    gc.disable()  # The compiler makes millions of objects, and searching them for cycles frees next to none.
    try:
        library = _Library(kernel)
        result = library.add(kernel, arguments)
        for added in library.functions.values():  # So that no copy stays behind of what has been inlined.
            library.get_function(added.fndesc.llvm_func_name).linkage = "internal"
        entry_point = cpu_target.target_context.get_executable(library, result.fndesc, result.environment)
        return result._replace(entry_point=entry_point)
    finally:
        if not gc.get_freeze_count():  # This counts them all as old, or the next collection would search them.
            gc.freeze()
            gc.unfreeze()
        if collecting:
            gc.enable()


class _Library(JITCodeLibrary):
    """The module of one kernel. It is optimised once, when it is whole."""

    def __init__(self, kernel: Function) -> None:
        super().__init__(cpu_target.target_context.codegen(), kernel.__name__)
        self.enable_object_caching()
        self.kernel, self.typing = kernel, _Typing(self)
        self.functions: dict[tuple[Function, tuple[Any, ...]], Any] = {}

    def add(self, function: Function, arguments: tuple[Any, ...]) -> Any:
        """Translate a function for these types of argument, unless that has been done."""
        if (function, arguments) not in self.functions:
            options, flags = ROUTINES.get(function, Options()), compiler.Flags()
            flags.nrt = False  # Without its runtime Numba has no allocator: code that makes an array fails to compile.
            flags.no_compile = flags.no_cfunc_wrapper = True
            flags.no_cpython_wrapper = function is not self.kernel
            flags.error_model, flags.forceinline = "numpy", options.inline
            flags.fastmath = {"reassoc", "contract"} if options.reorder else False
            self.functions[function, arguments] = compiler.compile_extra(
                self.typing, cpu_target.target_context, function, arguments, None, flags, {}, self, _Pipeline
            )
        return self.functions[function, arguments]

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = str(self.codegen.target_data)

    def _optimize_final_module(self) -> None:
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = True
        # Unrolling slows the compile and short loops, and the long loops wait for memory in any case.
        tuning.loop_unrolling = tuning.loop_interleaving = False
        passes = llvm.create_pass_builder(self.codegen._tm, tuning)
        passes.getModulePassManager().run(self._final_module, passes)


class _Typing(typing.Context):
    """Gives a routine a type, adds it to the library when it is called, and remembers what each call returns."""

    def __init__(self, library: _Library) -> None:
        super().__init__()
        self.routines: dict[Any, Function] = {}
        self._library = library
        self._signatures: dict[tuple[Any, ...], Any] = {}

    def resolve_value_type(self, value: Any) -> Any:
        if not (isfunction(value) and value in ROUTINES):
            return super().resolve_value_type(value)
        routine = types.Opaque(f"{value.__module__}.{value.__name__}")
        self.routines[routine] = value
        return routine

    def resolve_function_type(self, callee: Any, arguments: Any, keywords: Any) -> Any:
        if callee in self.routines:
            return self._library.add(self.routines[callee], tuple(map(types.unliteral, arguments))).signature
        if keywords or not isinstance(callee, types.Function):
            return super().resolve_function_type(callee, arguments, keywords)
        if callee.typing_key in EXTREMES:
            common = self.unify_types(*map(types.unliteral, arguments))
            return common(*[common] * len(arguments))
        call = (callee, *arguments)
        if call not in self._signatures:
            self._signatures[call] = super().resolve_function_type(callee, arguments, keywords)
        return self._signatures[call]


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "kernel_lowering"
    lowering_class = KernelLower


class _Pipeline(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        manager = PassManager("kernel")
        for stage in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            untyped_passes.IRProcessing,
            untyped_passes.ReconstructSSA,
            typed_passes.NopythonTypeInference,
            typed_passes.PreLowerStripPhis,
            typed_passes.AnnotateTypes,
            _Lowering,
            typed_passes.NoPythonBackend,
        ):
            manager.add_pass(stage)
        manager.finalize()
        return [manager]
