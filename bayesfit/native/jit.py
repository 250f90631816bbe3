"""Numba decorators whose disk cache may be shared, stale, damaged or read-only without harm."""

import logging
import pickle
import typing
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numba
from numba.core import caching, ccallback, codegen, compiler, serialize, types
from numba.extending import register_jitable

from bayesfit.native import ahead, store
from bayesfit.native.records import kind_of

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_FUNCTION_OPTIONS = _OPTIONS | {"no_cfunc_wrapper": True}


class _Cache(caching.FunctionCache):
    """One sealed file for each signature, and no index that could point to another's code.

    Numba's own cache looks only at the time and size of the function's source file.
    """

    def _entry(self, signature: Any, generator: Any) -> tuple[Path, str]:
        locator = self._impl.locator
        origin = repr((self._impl.filename_base, str(signature), generator.magic_tuple()))
        name = f"{self._py_func.__name__}-{store.file_name(origin)}.nbc"
        # The package's stamp does not cover a function that is defined outside it.
        outside = "" if self._py_func.__module__.startswith("bayesfit.") else locator.get_source_stamp()
        return Path(self.cache_path, name), repr((origin, outside))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        entry, function = self._entry(sig, target_context.codegen()), self._py_func
        code = store.load(*entry)
        if code is None:
            logging.getLogger("bayesfit.native").info("Compiling %s.", function.__qualname__)
            ahead.wait_for(f"{function.__module__}:{function.__qualname__}")
            code = store.load(*entry)
        return None if code is None else self._impl.rebuild(target_context, pickle.loads(code))

    def save_overload(self, sig: Any, data: Any) -> None:
        if self._impl.check_cachable(data):
            path, origin = self._entry(sig, data.codegen)
            store.save(path, serialize.dumps(self._impl.reduce(data)), origin)


def _cached(target: Any, function: Callable[..., Any]) -> Any:
    with suppress(RuntimeError):  # Numba found no folder to write to
        target._cache = _Cache(function)
    return target


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function on first use. It releases the GIL."""
    return _cached(numba.njit(nogil=True, **_FUNCTION_OPTIONS)(function), function)


class _LinkedOnly(codegen.JITCodeLibrary):
    """Code that is optimised and turned into machine code only as part of its callers.

    Numba would do both again at every level of nesting.
    """

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _InnerCompiler(compiler.Compiler):
    def compile_extra(self, func: Callable[..., Any]) -> Any:
        self.state.library = _LinkedOnly(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)


def inner(function: Callable[..., Any]) -> Any:
    """For a function that only compiled code calls. It compiles sooner, and is stored only as part of its callers."""
    return register_jitable(pipeline_class=_InnerCompiler, **_FUNCTION_OPTIONS)(function)


class EntryPoint:
    """A function of addresses, such as `(context, inputs, outputs) -> float`, compiled on first use."""

    def __init__(self, function: Callable[..., float], returns: type = float) -> None:
        self._function, self._result = function, types.int64 if returns is int else types.float64

    @cached_property
    def _machine_code(self) -> Any:
        signature = ((types.int64,) * self._function.__code__.co_argcount, self._result)
        code = ccallback.CFunc(self._function, signature, locals={}, options=dict(_OPTIONS))
        _cached(code, self._function).compile()
        return code

    @property
    def address(self) -> int:
        return self._machine_code.address


def prepare(function: Any) -> None:
    """Bring an entry point into the cache, or a compiled function with the types that it declares."""
    if isinstance(function, EntryPoint):
        function.address  # noqa: B018
        return
    hints = typing.get_type_hints(function.py_func, include_extras=True)
    function.compile(tuple(kind_of(hint) for name, hint in hints.items() if name != "return"))
