"""Tables that are already in memory."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bayesfit.errors import InputError
from bayesfit.inputs.convert import converted, library_of
from bayesfit.inputs.names import Request
from bayesfit.inputs.table import Chunk, Table


class MemoryTable(Table):
    """Columns of any library, kept as they are and converted only when read."""

    name = "the table in memory"

    def __init__(self, columns: Iterable[tuple[Any, Any]]) -> None:
        named = [(str(name).strip(), column) for name, column in columns]
        if not named:
            raise InputError("The table in memory has no columns.")
        self.columns = tuple(name for name, _ in named)
        self._data = dict(named)
        self._size = common_length({name: _length(column) for name, column in named}, self.name)

    def _pieces(self, requests: Sequence[Request], rows: int) -> Iterator[Chunk]:
        used = {request.column: self._data[request.column] for request in requests}
        for name, column in used.items():
            if _length(column) is None:
                raise InputError(f"Column {name!r} of {self.name} must be an array, not {column!r:.60}.")
        for start in range(0, self._size, rows):
            stop = min(start + rows, self._size)
            part = used if self._size <= rows else {n: _slice(c, start, stop) for n, c in used.items()}
            yield converted(part, requests, range(start, stop), self.name)


def common_length(lengths: Mapping[str, int | None], source: str) -> int:
    """The one length of some columns, leaving out the single values, whose length is None."""
    by_length = {length: name for name, length in lengths.items() if length is not None}
    if len(by_length) > 1:
        (one, first), (other, second), *_ = by_length.items()
        raise InputError(
            f"The columns of {source} differ in length: {first!r} has {one} rows and {second!r} has {other}."
        )
    if not by_length:
        raise InputError(f"There are only single values in {source}. A column is an array.")
    return next(iter(by_length))


def open_memory(source: Any) -> Table:
    """The table for a mapping of arrays, a structured array or a data frame."""
    if isinstance(source, Mapping):
        return MemoryTable(_mapped_columns(source))
    if isinstance(source, np.ndarray) and source.dtype.names and source.ndim <= 1:
        return MemoryTable((name, np.atleast_1d(source)[name]) for name in source.dtype.names)
    library = library_of(source)
    if library == "pandas" and source.ndim == 2:
        levels = [name for name in source.index.names if name is not None and name not in source.columns]
        index = [(name, source.index.get_level_values(name).to_series()) for name in levels]
        return MemoryTable([*source.items(), *index])
    if library == "polars" and hasattr(source, "collect"):
        raise InputError("A lazy Polars frame is not a table yet. Call its collect(), or give the file.")
    if library == "polars" and hasattr(source, "get_columns"):
        return MemoryTable((column.name, column) for column in source.get_columns())
    if library == "pyarrow" and hasattr(source, "column_names"):
        return MemoryTable(zip(source.column_names, source.columns, strict=True))
    if library == "awkward" and source.fields:
        return MemoryTable((name, source[name]) for name in source.fields)
    if hasattr(source, "__arrow_c_stream__") and library not in ("pandas", "polars"):
        import pyarrow as pa

        if not isinstance(source, pa.ChunkedArray):
            return open_memory(pa.table(source))
    raise InputError(
        f"This {type(source).__name__} is not a table, because it has no named columns. Give a path, a data "
        "frame, or a dict such as {'x': array}."
    )


def _mapped_columns(source: Mapping[Any, Any]) -> list[tuple[Any, Any]]:
    columns, labels = [], None
    for name, column in source.items():
        if not isinstance(column, np.ndarray | list | tuple):
            library = library_of(column)
            if library == "pandas" and hasattr(column, "iloc"):
                # pandas would pair such rows by label; pairing them by position would mix up events.
                if labels is not None and len(labels) == len(column) and not labels.equals(column.index):
                    raise InputError(
                        f"The pandas Series {name!r} has another index than the Series before it. "
                        "Put them in one DataFrame, or give their arrays."
                    )
                labels = column.index
            elif library in ("", "pandas") and hasattr(column, "__array__"):
                column = np.asarray(column)
        columns.append((name, column))
    return columns


def _length(column: Any) -> int | None:
    if isinstance(column, np.ndarray):
        return len(column) if column.ndim else None
    if isinstance(column, str | bytes | Mapping | set | frozenset) or not hasattr(column, "__len__"):
        return None
    return len(column)


def _slice(column: Any, start: int, stop: int) -> Any:
    return column.iloc[start:stop] if library_of(column) == "pandas" else column[start:stop]
