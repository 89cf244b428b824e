"""Compiling a kernel and all that it calls as one program.

Left alone, Numba optimises each function, wraps it for Python and for C, and makes its machine
code; then it does all that again inside each caller, at every level. Here a function that another
calls is only translated, and the rest is done once, for the kernel that Python calls.
"""

import gc
from collections.abc import Callable
from types import FunctionType, SimpleNamespace
from typing import Any

from llvmlite import binding as llvm
from numba import config, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, Flags
from numba.core.registry import CPUDispatcher

_WRAPPER = "_ZN7cpython"  # begins the name of the code that unpacks Python's arguments


class _Program(JITCodeLibrary):
    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.name.startswith(_WRAPPER):  # it is long, and runs once a call
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        # Numba would set up its passes for each declaration too, which takes as long as the rest.
        module.data_layout = self._codegen._data_layout
        bodies = [f for f in module.functions if not f.is_declaration]
        super()._optimize_functions(_Subset(module, bodies))


class _Subset:
    """A module that shows only some of its functions."""

    def __init__(self, module: Any, functions: list) -> None:
        self._module, self.functions = module, functions

    def __getattr__(self, name: str) -> Any:
        return getattr(self._module, name)


class _ShortLoops(_Program):
    def _optimize_final_module(self) -> None:
        tuning = llvm.create_pipeline_tuning_options(speed_level=int(config.OPT))  # type: ignore[attr-defined]
        tuning.loop_unrolling = tuning.loop_interleaving = tuning.slp_vectorization = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _Translation(_Program):
    codegen: Any = SimpleNamespace(set_env=lambda *_: None)  # there is no machine code to give it

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class WholeProgram(Compiler):
    """The compiler of what is called from Python, or by its address."""

    _library: type = _Program

    def compile_extra(self, function: Callable) -> Any:
        """Compile a function. Meanwhile the garbage collector, which would find little, rests."""
        library = self._library(self.state.targetctx.codegen(), function.__qualname__)
        library.enable_object_caching()
        self.state.library = library
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            result = super().compile_extra(function)
            library._ensure_finalized()
        finally:
            if was_collecting:
                gc.enable()
        for callee in result._find_referenced_environments():  # for those that print or raise
            library.codegen.set_env(callee.env_name, callee)
        return result


class WithShortLoops(WholeProgram):
    """The same without unrolling, which costs much and gains nothing on a few compartments."""

    _library = _ShortLoops


class _Translator(WholeProgram):
    _library = _Translation


class _Callee(CPUDispatcher):
    def get_call_template(self, args: Any, kws: Any) -> Any:
        # Numba would compile the function again for each constant that it is called with.
        constants = types.IntegerLiteral, types.BooleanLiteral, types.BaseTuple
        general = [types.unliteral(x) if isinstance(x, constants) else x for x in args]
        return super().get_call_template(general, kws)


class Kernel(CPUDispatcher):
    """A compiled function, which other compiled code sees as its translation."""

    def __init__(self, *arguments: Any) -> None:
        self._callees: dict[str, _Callee] = {}
        super().__init__(*arguments)

    @property
    def _numba_type_(self) -> Any:
        # Options such as fastmath pass from caller to callee. With one translation for all callers,
        # the last bits of a result would depend on which of them was compiled first.
        options = self.targetoptions | {"no_cpython_wrapper": True}
        flags = self.targetdescr.options.parse_as_flags(Flags(), options).get_mangle_string()
        if flags not in self._callees:
            f = self.py_func  # copied, or Numba would refuse a kernel that calls itself
            copy = FunctionType(f.__code__, f.__globals__, None, f.__defaults__, f.__closure__)
            self._callees[flags] = _Callee(copy, {}, options, _Translator)
        return types.Dispatcher(self._callees[flags])
