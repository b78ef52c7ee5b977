"""A shorter way through Numba's compiler.

Numba optimises every function and makes machine code of it, and then does both again inside each
caller. Here that happens once, in the kernel that Python calls.
"""

import contextlib
import gc
import sys
import time
from collections.abc import Iterator
from types import CodeType
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typed_passes import NopythonRewrites
from numba.core.untyped_passes import InlineClosureLikes

_QUIET_SECONDS = 1.5  # a shorter wait needs no explanation
_CLEAR_LINE = "\r\x1b[K"  # a progress report may be on it
_NOTICE = "graphfuse: compiling kernels for this kind of data; they are cached for the next time"


class _KernelLibrary(JITCodeLibrary):
    """Optimises a kernel once, together with all that it links."""

    def _optimize_functions(self, module: Any) -> None:
        """Leave it to the passes over the whole module, which repeat all of these."""
        module.data_layout = self._codegen._data_layout


class _NoEngine:
    """A code generator that has no machine code in which to store a function's environment."""

    def set_env(self, name: str, environment: Any) -> None:
        pass


class _HelperLibrary(_KernelLibrary):
    """Stays LLVM IR, for kernels to link."""

    @property
    def codegen(self) -> Any:
        return _NoEngine()  # Numba asks a library for it only to store an environment

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _Clock:
    """Adds up the time spent compiling, and tells a terminal once that it is getting long."""

    def __init__(self) -> None:
        self._spent = 0.0
        self._depth = 0  # a kernel's helpers are compiled in the middle of its own compilation
        self._began = 0.0
        self._has_told = False

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """Wrap one compilation. Numba's lock keeps other threads out."""
        if not self._depth:
            self._began = time.monotonic()
        waited = self._spent + time.monotonic() - self._began
        if not self._has_told and waited > _QUIET_SECONDS:
            self._has_told = True
            if sys.stderr is not None and sys.stderr.isatty():
                print(_CLEAR_LINE + _NOTICE, file=sys.stderr, flush=True)
        # The compiler makes millions of objects, and collections would take a fifth of its time.
        was_collecting = gc.isenabled()
        try:
            self._depth += 1
            gc.disable()
            yield
        finally:
            self._depth -= 1
            if not self._depth:
                self._spent += time.monotonic() - self._began
            if was_collecting:
                gc.enable()


_CLOCK = _Clock()


class KernelCompiler(Compiler):
    """Compiles a function that Python calls."""

    library_class = _KernelLibrary

    def define_pipelines(self) -> list[Any]:
        """Leave out the passes that search for what kernels do not have."""
        (pipeline,) = super().define_pipelines()
        state = self.state
        constants = state.func_id.code.co_consts
        has_closure = any(isinstance(constant, CodeType) for constant in constants)
        skipped = set()
        if not has_closure:
            skipped.add(InlineClosureLikes)
        if not state.flags.auto_parallel.enabled:
            skipped.add(NopythonRewrites)  # it fuses expressions of whole arrays
        pipeline.passes = [(step, text) for step, text in pipeline.passes if step not in skipped]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        """Compile into a library of `library_class`."""
        codegen = self.state.targetctx.codegen()
        self.state.library = self.library_class(codegen, function.__qualname__)
        self.state.library.enable_object_caching()
        with _CLOCK.compiling():
            return super().compile_extra(function)


class HelperCompiler(KernelCompiler):
    """Compiles a function that only kernels call."""

    library_class = _HelperLibrary
