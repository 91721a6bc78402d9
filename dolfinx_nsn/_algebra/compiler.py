"""Numba's compiler without the work that the kernels do not need, which is a third of its time.

This overrides private methods. If Numba renames them, compiling is only as slow as before.
"""

import gc
from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler

# Kernels have no closures, no `with` and no array expressions.
_UNNEEDED_PASSES = "WithLifting", "InlineClosureLikes", "NopythonRewrites"


class _Library(codegen.JITCodeLibrary):
    """Optimises once, after linking. Numba's two earlier rounds serve its reference counts."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = str(self.codegen.target_data)
        # The wrapper for Python only unpacks arguments, and would take a copy of the whole kernel.
        for function in module.functions:
            if function.name.startswith("_ZN7cpython") and not function.is_declaration:
                function.add_function_attribute("noinline")
                function.add_function_attribute("optnone")

    def _optimize_final_module(self) -> None:
        passes, builder = self.codegen._module_pass_manager()  # noqa: SLF001
        passes.run(self._final_module, builder)


class _HelperLibrary(_Library):
    """Keeps its code for its callers to copy, and makes no machine code of its own."""

    def _optimize_final_module(self) -> None:
        module, builder = self._final_module, self.codegen._pass_builder()  # noqa: SLF001
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.run(module, builder)
        self._shared_module = module.clone()
        for own, shared in zip(module.functions, self._shared_module.functions, strict=True):
            if not own.is_declaration:
                own.linkage, shared.linkage = "internal", "linkonce_odr"
        passes = binding.create_new_module_pass_manager()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(module, builder)


class LeanCompiler(compiler.Compiler):
    """The `pipeline_class` of all kernels."""

    def define_pipelines(self) -> Any:
        """Numba's own passes, less those."""
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [p for p in pipeline.passes if p[0].__name__ not in _UNNEEDED_PASSES]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, func: Any) -> Any:
        """Compile a Python function, with the garbage collector paused."""
        state, was_enabled = self.state, gc.isenabled()
        kind = _HelperLibrary if state.flags.forceinline else _Library
        state.library = kind(state.targetctx.codegen(), func.__qualname__)
        state.library.enable_object_caching()
        gc.disable()
        try:
            return super().compile_extra(func)
        finally:
            if was_enabled:
                gc.enable()
