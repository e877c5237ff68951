"""The decorators for the functions that kernels are made of. Python cannot call them."""

from copy import copy
from typing import Any

from numba import njit
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


class _Fragment(JITCodeLibrary):
    """Code that is only ever linked into a kernel.

    Numba would optimise it and generate machine code for it by itself, and again as part of each caller up
    to the kernel, which takes most of the compile time.
    """

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration:
                # Most loops run a few times, by a count that is data, and unrolling them only costs time.
                # Inlined into the kernel itself, a routine would lose that setting.
                function.attributes.add("optsize")
                if "alwaysinline" not in function.attributes:
                    function.attributes.add("noinline")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    @property
    def codegen(self) -> Any:
        # Numba would store a pointer in a variable of the machine code, which a fragment does not have.
        codegen = copy(self._codegen)
        codegen.set_env = lambda name, environment: None
        return codegen


class _FragmentCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Fragment(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


routine = njit(no_cpython_wrapper=True, pipeline_class=_FragmentCompiler, **OPTIONS)
inline = njit(no_cpython_wrapper=True, pipeline_class=_FragmentCompiler, forceinline=True, **OPTIONS)
