"""Numba decorators whose disk cache may be shared, damaged or read-only without harm."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, ccallback, types

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_DIGEST_SIZE = hashlib.sha256().digest_size


def seal(payload: bytes) -> bytes:
    """The payload behind its checksum."""
    return hashlib.sha256(payload).digest() + payload


def unseal(sealed: bytes) -> bytes | None:
    """What `seal` was given, or None if any byte has changed."""
    payload = sealed[_DIGEST_SIZE:]
    return payload if seal(payload) == sealed else None


class _CheckedFiles(caching.IndexDataCacheFile):
    """Numba raises on a cut-off cache file and would run a corrupted one; these count as absent."""

    def _load_index(self) -> dict[Any, str]:
        try:
            return super()._load_index()
        except Exception:
            return {}

    def _save_data(self, name: str, data: Any) -> None:
        with self._open_for_write(self._data_path(name)) as file:
            file.write(seal(self._dump(data)))

    def _load_data(self, name: str) -> Any:
        payload = unseal(Path(self._data_path(name)).read_bytes())
        return None if payload is None else pickle.loads(payload)


class _Cache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _CheckedFiles

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


def _cached(target: Any, function: Callable[..., Any]) -> Any:
    with suppress(RuntimeError):  # Numba found no folder to write to
        target._cache = _Cache(function)
    return target


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function on first use. It releases the GIL."""
    return _cached(numba.njit(nogil=True, **_OPTIONS)(function), function)


class EntryPoint:
    """A function `(context, inputs, outputs) -> float` of three addresses, compiled on first use."""

    def __init__(self, function: Callable[[int, int, int], float]) -> None:
        self._function = function

    @cached_property
    def _machine_code(self) -> Any:
        signature = ((types.int64,) * 3, types.float64)
        code = ccallback.CFunc(self._function, signature, locals={}, options=dict(_OPTIONS))
        _cached(code, self._function).compile()
        return code

    @property
    def address(self) -> int:
        return self._machine_code.address
