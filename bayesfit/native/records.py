"""Typed records: the one declaration of a routine's context, which Python writes and compiled code reads.

A record is a `NamedTuple`. Its fields may be `int`, `float`, `bool`, one of the array types below, something
with an `address` (a routine), or a `Sequence` of those or of records, which arrives as an array of addresses.
"""

import ctypes
import functools
import typing
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Shorts = NDArray[np.uint16]
Matrix = Annotated[Floats, 2]
Cube = Annotated[Floats, 3]
IntMatrix = Annotated[Ints, 2]

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}
_ELEMENTS = {Floats: types.float64, Ints: types.int64, Shorts: types.uint16}


class _Field(NamedTuple):
    name: str
    word: int
    """Where it begins. An array takes one word for its address and one for each dimension."""
    kind: Any
    """Its type in compiled code."""
    by_address: bool
    dtype: np.dtype | None
    """Of an array."""


def _unwrapped(hint: Any) -> tuple[Any, ...]:
    """The type, and the dimensions that it has if it is an array."""
    return typing.get_args(hint) if typing.get_origin(hint) is Annotated else (hint, 1)


def kind_of(hint: Any) -> Any:
    """What an annotation stands for in compiled code."""
    base, dimensions = _unwrapped(hint)
    if base in _ELEMENTS or typing.get_origin(base) is Sequence:
        return types.Array(_ELEMENTS.get(base, types.int64), dimensions, "C")
    return _SCALARS.get(base, types.int64)


@functools.cache
def _fields(record: type) -> tuple[_Field, ...]:
    fields, word = [], 1  # word 0 holds the address of the function
    for name, hint in typing.get_type_hints(record, include_extras=True).items():
        base, kind = _unwrapped(hint)[0], kind_of(hint)
        dtype = np.dtype(kind.dtype.name) if isinstance(kind, types.Array) else None
        fields.append(_Field(name, word, kind, base not in _ELEMENTS and base not in _SCALARS, dtype))
        word += 1 + getattr(kind, "ndim", 0)
    return tuple(fields)


def word_of(record: type, name: str) -> int:
    """Where a field lies in a context, for generated code. An array's dimensions follow its address."""
    return next(field.word for field in _fields(record) if field.name == name)


def address_of(array: Any) -> int:
    """Of an array's first element."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # three times as fast as the other way
    except (TypeError, ValueError):  # it is read-only or empty
        return array.ctypes.data


class Context:
    """A record in memory, behind the address of a function. It keeps alive all that it points to."""

    def __init__(self, function: int, record: Any) -> None:
        self._alive, words = [record], [function]
        kind: Any = type(record)
        for field, value in zip(_fields(kind), record, strict=True) if record else ():
            if field.dtype is None:
                words.append(self._address(value) if field.by_address else _scalar(field, value))
                continue
            if field.by_address:
                value = np.array([self._address(item) for item in value], dtype=np.int64)
                self._alive.append(value)
            elif not _is_array_of(field, value):
                raise TypeError(f"{type(record).__name__}.{field.name} must be a contiguous {field.kind}.")
            words += [address_of(value), *value.shape]
        self._words = np.array(words, dtype=np.int64)
        self.address: int = address_of(self._words)

    def _address(self, item: Any) -> int:
        if item is None:
            return 0
        self._alive.append(item if isinstance(item, Context) else Context(0, item))
        return self._alive[-1].address


def _scalar(field: _Field, value: Any) -> int:
    return int(np.float64(value).view(np.int64)) if field.kind is types.float64 else int(value)


def _is_array_of(field: _Field, value: Any) -> bool:
    return (
        isinstance(value, np.ndarray)
        and value.dtype == field.dtype
        and value.ndim == field.kind.ndim
        and value.flags.c_contiguous
    )


def array_at(context: Any, builder: Any, kind: Any, address: Any, shape: Sequence[Any]) -> Any:
    """The instructions that make a contiguous array of memory that somebody else owns."""
    itemsize = kind.dtype.bitwidth // 8
    strides = [ir.IntType(64)(itemsize)]
    for size in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], size))
    array = context.make_array(kind)(context, builder)
    data = builder.inttoptr(address, array.data.type)
    populate_array(array, data=data, shape=list(shape), strides=strides, itemsize=itemsize, meminfo=None)
    return array._getvalue()


def _read(_typing: Any, record: Any, address: Any) -> Any:
    """In compiled code, `read(Record, context)` is the record that a context was made from."""
    fields = _fields(record.instance_class)
    result = types.BaseTuple.from_types([field.kind for field in fields], record.instance_class)

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        start = builder.inttoptr(arguments[1], ir.IntType(64).as_pointer())

        def word(index: int) -> Any:
            return builder.load(cgutils.gep(builder, start, index))

        def value(field: _Field) -> Any:
            if field.kind is types.float64:
                return builder.bitcast(word(field.word), ir.DoubleType())
            if not isinstance(field.kind, types.Array):
                return context.cast(builder, word(field.word), types.int64, field.kind)
            shape = [word(field.word + 1 + axis) for axis in range(field.kind.ndim)]
            return array_at(context, builder, field.kind, word(field.word), shape)

        return context.make_tuple(builder, result, [value(field) for field in fields])

    return result(record, types.int64), generate


read: Any = intrinsic(_read)
