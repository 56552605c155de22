"""The decorators that compile numerical kernels with numba.

`fastmath` is never used: with it, rounding differs between processors, and between a freshly
compiled kernel and its cached copy.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeVar

import llvmlite.binding
import numba
from numba.core import compiler, compiler_lock, event, registry, types

from ._kernel_cache import KernelCache
from ._shortcuts import shortcuts

_Function = TypeVar("_Function", bound=Callable[..., Any])

_OPTIONS = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_INNER_OPTIONS = _OPTIONS | {"_nrt": False, "no_cpython_wrapper": True}


def kernel(function: _Function) -> _Function:
    """Compile on first use, cache on disk and release the GIL. Division by 0 gives inf or NaN."""
    compiled: Any = _Kernel(function, targetoptions=_OPTIONS, pipeline_class=_Compiler)
    compiled._cache = KernelCache(function)
    return compiled


def inner_kernel(function: _Function) -> _Function:
    """Compile a function for use inside other kernels. It cannot allocate arrays.

    It has no reference counting or Python wrapper, so it compiles and runs faster than a `kernel`.
    """
    compiled: Any = _InnerKernel(function, targetoptions=_INNER_OPTIONS, pipeline_class=_Compiler)
    return compiled


@contextmanager
def on_compiling(callback: Callable[[], None]) -> Iterator[None]:
    """Call `callback` whenever numba starts to compile, on the thread that compiles."""

    class Listener(event.Listener):
        def on_start(self, _: object) -> None:
            callback()

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


def compiler_identity() -> tuple[str, str, str]:
    """The Python version, numba version and processor for which cached kernels are valid."""
    return sys.version, numba.__version__, llvmlite.binding.get_host_cpu_name()


class _Kernel(registry.CPUDispatcher):
    def compile(self, signature: Any) -> Any:
        """Compile despite NUMBA_DISABLE_JIT, as the SIMD operations have no form in Python."""
        with compiler_lock.global_compiler_lock:
            disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
            try:
                return super().compile(signature)
            finally:
                numba.config.DISABLE_JIT = disabled

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """Drop literal types, or numba would compile once for each constant argument."""
        return super().get_call_template(tuple(map(types.unliteral, arguments)), keywords)


class _InnerKernel(_Kernel):
    """A kernel with no Python wrapper. A call from Python compiles a standalone copy."""

    def __call__(self, *arguments: Any) -> Any:
        return self._standalone(*arguments)

    @cached_property
    def _standalone(self) -> Any:
        return kernel(self.py_func)


class _Compiler(compiler.Compiler):
    """numba's compiler pipeline, with shortcuts."""

    def compile_extra(self, function: Any) -> Any:
        with shortcuts():
            return super().compile_extra(function)
