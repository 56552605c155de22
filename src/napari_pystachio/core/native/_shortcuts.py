"""Shortcuts through numba's compiler, which save a third of its time and change no result.

They are in force only while one of this package's kernels compiles. numba compiles one function
at a time in a process, so other packages' functions are compiled as usual.
"""

import gc
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import llvmlite.binding
from numba.core import codegen, compiler_lock, errors, registry, targetconfig, types

_ENVIRONMENT = "_ZN08NumbaEnv"  # begins the name of the variable that numba sets for each function

_resolve_call = types.Function.get_call_type
_resolved_calls: dict[Any, tuple[Any, Any]] = {}


@contextmanager
def shortcuts() -> Iterator[None]:
    """Hold numba's compiler lock, with the shortcuts in force and garbage collection paused."""
    target = registry.cpu_target.target_context
    with compiler_lock.global_compiler_lock, ExitStack() as restore:
        if gc.isenabled():
            gc.disable()
            restore.callback(gc.enable)
        target.refresh()  # with numba's own library, as it compiles the runtime the first time
        for owner, name, value in (
            (target.codegen(), "_library_class", _Library),
            (types.Function, "get_call_type", _resolve_call_once),
            (type(target), "load_additional_registries", _refresh_registries),
            (type(target.typing_context), "load_additional_registries", _refresh_registries),
            (errors, "termcolor", _PlainText),
        ):
            restore.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, value)
        yield


def _resolve_call_once(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
    """The signature of a call, which numba would search for again at each use of an operator."""
    flags = targetconfig.ConfigStack.top_or_none()
    if keywords or flags is None:
        return _resolve_call(function, context, arguments, keywords)
    key = function, tuple(arguments), flags.nrt, flags.error_model
    if key not in _resolved_calls:
        signature = _resolve_call(function, context, arguments, keywords)
        _resolved_calls[key] = signature, function.get_impl_key(signature)
    signature, function._impl_keys[signature.args] = _resolved_calls[key]
    return signature


def _refresh_registries(context: Any) -> None:
    """Take in new definitions, without running numba's list of imports again."""
    for each in list(context._registries):
        context.install_registry(each)


class _PlainText:
    """A colour scheme for errors. numba raises and catches thousands, and colouring is slow."""

    def __getattr__(self, _: str) -> Any:
        return str


class _Library(codegen.JITCodeLibrary):
    """A function's LLVM code, optimised and assembled only as part of what Python calls.

    By default numba does both for each function, and again at each level of its callers.
    """

    _final_module: Any
    _shared_module: Any
    _is_called_from_python = False
    _code: Any = None  # of any other function, once it is finalised; it lacks the callees

    def add_ir_module(self, module: Any) -> None:
        if module.name.endswith("wrapper"):
            self._is_called_from_python = True
            for function in module.functions:
                if not function.is_declaration:  # it only unpacks the arguments
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        """Optimise early only to remove reference counts, which would hinder the later passes."""
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if function.name == "NRT_incref" and not self._is_called_from_python:
                return super()._optimize_functions(module)

    def finalize(self) -> None:
        if self._is_called_from_python:
            return super().finalize()
        self._code = self._final_module
        variables = [each for each in self._code.global_variables if _ENVIRONMENT in each.name]
        self._final_module = llvmlite.binding.parse_assembly(
            "\n".join(map(str, [self._codegen._create_empty_module(self.name), *variables]))
        )
        self._finalize_final_module()

    def _get_module_for_linking(self) -> Any:
        self._ensure_finalized()
        if self._code is None or self._shared_module is not None:
            return super()._get_module_for_linking()
        libraries = [self]
        for each in libraries:
            if _is_unlinked(each):
                libraries += [
                    n for n in dict.fromkeys(each._linking_libraries) if n not in libraries
                ]
        module = self._code.clone()
        # A complete library comes last, because LLVM takes from it only what is called so far.
        for each in sorted(libraries[1:], key=_is_unlinked, reverse=True):
            code = each._code if _is_unlinked(each) else each._get_module_for_linking()
            module.link_in(code, preserve=True)
        for function in module.functions:
            if not function.is_declaration and function.linkage.name == "external":
                function.linkage = "linkonce_odr"
        self._shared_module = module
        return module


def _is_unlinked(library: Any) -> bool:
    return isinstance(library, _Library) and library._code is not None
