"""The one calling convention shared by kernels, statistics and costs.

A routine is the address of a function, followed by a typed record of whatever that function needs.
Data never enter compiled code, so new data compile nothing, and a whole model runs without a return to Python.
"""

import ctypes
import math
import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from bayesfit.native.records import Context, Floats, address_of, array_at


def _prototype(arguments: int) -> Any:
    return ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_int64] * arguments)


_PROTOTYPE = _prototype(3)


class _Pending(threading.local):
    error: BaseException | None = None


_pending = _Pending()


class Routine(Context):
    """A compiled function bound to its data, which it keeps alive. Valid in one process only."""

    def __init__(self, function: int, record: Any = None, *, keep: object = None) -> None:
        super().__init__(function, record)
        self._alive.append(keep)
        self._entry, self._function = function, _PROTOTYPE(function)

    @classmethod
    def from_python(cls, function: Callable[[Floats, Floats], float], n_in: int, n_out: int) -> "Routine":
        """Let compiled code call `function(inputs, outputs)`. See `raise_pending` for its errors."""

        def callback(_context: int, inputs: int, outputs: int) -> float:
            result = _view(outputs, n_out)
            if _pending.error is None:
                try:
                    return function(_view(inputs, n_in), result)
                except BaseException as error:
                    _pending.error = error
            result[:] = math.nan
            return math.nan

        pointer = _PROTOTYPE(callback)
        return cls(ctypes.cast(pointer, ctypes.c_void_p).value or 0, keep=pointer)

    def __call__(self, inputs: Floats, outputs: Floats, *more: int) -> float:
        """Run on contiguous float64 arrays, whose sizes are the caller's responsibility."""
        function = _prototype(3 + len(more))(self._entry) if more else self._function
        value = function(self.address, address_of(inputs), address_of(outputs), *more)
        raise_pending()
        return value


def raise_pending() -> None:
    """Raise what a Python callback raised, since an exception cannot cross compiled code."""
    if (error := _pending.error) is not None:
        _pending.error = None
        raise error


def _view(address: int, size: int) -> Floats:
    memory: Any = (ctypes.c_double * size).from_address(address)
    return np.frombuffer(memory) if size else np.empty(0)


def _viewer(element: Any) -> Any:
    def typed(_typing: Any, address: Any, shape: Any) -> Any:
        shape = types.UniTuple(types.int64, len(shape)) if isinstance(shape, types.BaseTuple) else types.int64
        kind = types.Array(element, getattr(shape, "count", 1), "C")

        def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            sizes = [values[1]] if shape is types.int64 else cgutils.unpack_tuple(builder, values[1])
            return array_at(context, builder, kind, values[0], sizes)

        return kind(types.int64, shape), generate

    return intrinsic(typed)


floats_at: Any = _viewer(types.float64)
"""In compiled code, `floats_at(address, shape)` is the float64 array at an address."""

ints_at: Any = _viewer(types.int64)
"""The same for int64."""


def _caller(with_context: bool) -> Any:
    def typed(_typing: Any, target: Any, *arguments: Any) -> Any:
        if any(getattr(kind, "layout", "C") != "C" for kind in arguments):
            return None

        def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            word, address = ir.IntType(64), values[0]
            words = [
                builder.ptrtoint(context.make_array(kind)(context, builder, value).data, word)
                if isinstance(kind, types.Array)
                else context.cast(builder, value, kind, types.int64)
                for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[1]), strict=True)
            ]
            if with_context:
                words, address = [address, *words], builder.load(builder.inttoptr(address, word.as_pointer()))
            kind = ir.FunctionType(ir.DoubleType() if with_context else ir.VoidType(), [word] * len(words))
            result = builder.call(builder.inttoptr(address, kind.as_pointer()), words)
            return result if with_context else context.get_dummy_value()

        returned = types.float64 if with_context else types.none
        return returned(types.int64, types.StarArgTuple.from_types(arguments)), generate

    return intrinsic(typed)


call: Any = _caller(True)
"""In compiled code, `call(routine, inputs, outputs, ...)` runs a routine on contiguous arrays and integers."""

call_library: Any = _caller(False)
"""The same for the bare address of a function that takes pointers and returns nothing, as LAPACK's do."""


class Rebuilt:
    """A base for classes whose cached properties hold routines: they are rebuilt, not pickled or copied."""

    def __getstate__(self) -> dict[str, Any]:
        kind = type(self)
        return {
            key: value
            for key, value in vars(self).items()
            if not isinstance(getattr(kind, key, None), cached_property)
        }
