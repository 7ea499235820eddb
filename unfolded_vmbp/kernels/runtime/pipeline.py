"""A cheaper way through Numba for the functions that only kernels call, and cheaper calls of them.

Numba optimises each function together with all that it calls, and emits machine code for the lot.
So a helper three calls deep would pass through LLVM four times, and only the last would ever run.
Here it stays LLVM IR until a kernel links it in.
"""

import dis
import inspect
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

_PRIVATE_MEMBERS = "_optimize_final_module", "_finalize_final_module", "_final_module", "_finalized"
_CLOSURE_PASSES = {"inline_closure_likes", "make_function_op_code_to_jit_function"}
_IDLE_PASSES = {"nopython_rewrites", "with_lifting", "inline_inlinables"}
_IDLE_PASSES |= {"find_literally", "literal_unroll", "LiteralPropagation"}
"""They serve arithmetic on whole arrays, ``with``, Numba's own inlining and its literal values."""


class _LinkOnlyLibrary(JITCodeLibrary):
    """A function's IR, which is linked into its callers and never runs on its own."""

    has_loops = False

    @staticmethod
    def is_supported(plain: Any) -> bool:
        """Whether Numba's own library, ``plain``, has the private members that this relies on."""
        known = all(hasattr(plain, name) for name in _PRIVATE_MEMBERS)
        return known and hasattr(plain.codegen, "_add_module")

    def _optimize_final_module(self) -> None:
        # Kernels are optimised for size. A loop that is not must be vectorised before it joins one.
        own = next(each for each in self._final_module.functions if not each.is_declaration)
        if self.has_loops and not any(b"optsize" in each for each in own.attributes):
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        # Numba next stores a pointer to the function's environment, so that alone is emitted.
        module = self.create_ir_module(self.name)
        for each in self._final_module.global_variables:
            if each.linkage == binding.Linkage.common:
                pointer = ir.GlobalVariable(module, cgutils.voidptr_t, each.name)
                pointer.linkage, pointer.initializer = "common", cgutils.voidptr_t(None)
        self.codegen._add_module(binding.parse_assembly(str(module)))
        self._finalized = True


class _KernelLibrary(JITCodeLibrary):
    """A kernel with all that it calls."""

    def _optimize_final_module(self) -> None:
        # A routine gets every field of its tuples, often a hundred numbers. Once LLVM knows that it
        # has no other callers, it passes only those that are read. Not `internal`: that keeps the
        # symbol, and the JIT would give the altered function to other code that asks for the name.
        for each in self._final_module.functions:
            if each.linkage == binding.Linkage.linkonce_odr:
                each.linkage = binding.Linkage.private
        super()._optimize_final_module()


class KernelCompiler(Compiler):
    """Numba's ``pipeline_class`` for a function that Python calls."""

    def define_pipelines(self) -> list[Any]:
        name, codegen = self.state.func_id.func_qualname, self.state.targetctx.codegen()
        if _LinkOnlyLibrary.is_supported(codegen.create_library(name)):
            self.state.library = _KernelLibrary(codegen, name)
            self.state.library.enable_object_caching()
        return list(super().define_pipelines())

    def compile_extra(self, func: Any) -> Any:
        return super().compile_extra(func)

    # CPython keeps frames in blocks of 16 KB, which Numba's recursion maps and unmaps 50,000 times
    # for the beam. A frame this large gets a block with room for all that it calls.
    compile_extra.__code__ = compile_extra.__code__.replace(co_stacksize=2**16)


class HelperCompiler(Compiler):
    """Numba's ``pipeline_class`` for a function that only compiled code calls.

    It also leaves out the passes that have nothing to do.
    """

    def define_pipelines(self) -> list[Any]:
        code, name = self.state.func_id.code, self.state.func_id.func_qualname
        codegen = self.state.targetctx.codegen()
        if _LinkOnlyLibrary.is_supported(codegen.create_library(name)):
            library = self.state.library = _LinkOnlyLibrary(codegen, name)
            library.has_loops = any("BACKWARD" in op.opname for op in dis.get_instructions(code))

        has_closures = any(map(inspect.iscode, code.co_consts))
        idle = _IDLE_PASSES if has_closures else _IDLE_PASSES | _CLOSURE_PASSES
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes = [each for each in pipeline.passes if each[0].name() not in idle]
        return pipelines


class HelperDispatcher(CPUDispatcher):
    """Compiles a function once for all constant arguments, and not once for each value."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)
