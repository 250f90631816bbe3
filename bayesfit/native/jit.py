"""Numba decorators whose disk cache may be shared, stale, damaged or read-only without harm."""

import logging
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, ccallback, serialize, types
from numba.extending import register_jitable

from bayesfit.native import store

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_FUNCTION_OPTIONS = _OPTIONS | {"no_cfunc_wrapper": True}


class _Cache(caching.FunctionCache):
    """One sealed file for each signature, and no index that could point to another's code.

    Numba's own cache looks only at the time and size of the function's source file.
    """

    def _entry(self, signature: Any, codegen: Any) -> tuple[Path, str]:
        locator = self._impl.locator
        origin = repr((self._impl.filename_base, str(signature), codegen.magic_tuple()))
        name = f"{self._py_func.__name__}-{store.file_name(origin)}.nbc"
        # The package's stamp does not cover a function that is defined outside it.
        outside = "" if self._py_func.__module__.startswith("bayesfit.") else locator.get_source_stamp()
        return Path(self.cache_path, name), repr((origin, outside))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        code = store.load(*self._entry(sig, target_context.codegen()))
        if code is None:
            logging.getLogger("bayesfit.native").info("Compiling %s.", self._py_func.__qualname__)
            return None
        return self._impl.rebuild(target_context, pickle.loads(code))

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


def inner(function: Callable[..., Any]) -> Any:
    """For a function that only compiled code calls. It compiles sooner, and is stored only as part of its callers."""
    return register_jitable(**_FUNCTION_OPTIONS)(function)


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
