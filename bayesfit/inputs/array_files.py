"""Files of plain arrays: NumPy's .npy and .npz, and HDF5."""

import math
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from bayesfit.errors import InputError, listed, suggest
from bayesfit.inputs.convert import converted
from bayesfit.inputs.memory import common_length
from bayesfit.inputs.names import Request
from bayesfit.inputs.table import Chunk, Table, reading

_PIECE_BYTES = 1 << 25


class _Stored(NamedTuple):
    """Where a column is: an array, and a field of its records or an index along its rows."""

    array: str
    length: int | None
    part: str | int | None = None


class _NpyStream:
    """Reads a .npy array from front to back, which also works inside a compressed archive."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        form = np.lib.format
        version = form.read_magic(file)
        read_header = form.read_array_header_1_0 if version == (1, 0) else form.read_array_header_2_0
        self.shape, self._by_column, self.dtype = read_header(file, max_header_size=1 << 20)
        if version >= (3, 0) and self.dtype.names:
            # Version 3 differs from 2 only in that the header is UTF-8 and not Latin-1.
            self.dtype.names = tuple(name.encode("latin-1").decode() for name in self.dtype.names)
        self.row_bytes = self.dtype.itemsize * math.prod(self.shape[1:])
        self._whole: np.ndarray | None = None

    def read(self, start: int, stop: int) -> np.ndarray:
        if not self._by_column:
            return self._next(stop - start).reshape(stop - start, *self.shape[1:])
        if self._whole is None:
            self._whole = self._next(self.shape[0]).reshape(self.shape, order="F")
        return self._whole[start:stop]

    def _next(self, rows: int) -> np.ndarray:
        data = self._file.read(rows * self.row_bytes)
        if len(data) < rows * self.row_bytes:
            raise EOFError("it ends before its last row")
        return np.frombuffer(data, self.dtype)


class NumpyTable(Table):
    def __init__(self, path: Path, name: str) -> None:
        self.name, self.files = name, (path,)
        self._stored: list[_Stored] = []
        columns: list[str] = []
        with reading(name, "a NumPy file"), ExitStack() as stack:
            for member, stream in self._streams(stack, None).items():
                length = stream.shape[0] if stream.shape else None
                if stream.dtype.names:
                    columns += stream.dtype.names
                    self._stored += [_Stored(member, length, field) for field in stream.dtype.names]
                elif member:
                    columns.append(member.removesuffix(".npy"))
                    self._stored.append(_Stored(member, length))
                else:
                    self._refuse_pickles(stream)
                    raise InputError(
                        f"{name} holds an array without names for its columns. Save a structured array, or "
                        "use numpy.savez(file, x=..., y=...)."
                    )
        self.columns = tuple(column.strip() for column in columns)

    def _streams(self, stack: ExitStack, members: set[str] | None) -> dict[str, _NpyStream]:
        file = stack.enter_context(self.files[0].open("rb"))
        is_archive = file.read(2) == b"PK"
        file.seek(0)
        if not is_archive:
            return {"": _NpyStream(file)}
        archive = stack.enter_context(zipfile.ZipFile(file))
        names = [n for n in archive.namelist() if members is None or n in members]
        return {name: _NpyStream(stack.enter_context(archive.open(name))) for name in names}

    def _refuse_pickles(self, stream: _NpyStream) -> None:
        if stream.dtype.hasobject:
            raise InputError(
                f"{self.name} stores Python objects as a pickle, which could run code when read. "
                "Save arrays of numbers."
            )

    def _pieces(self, requests: Sequence[Request], rows: int) -> Iterator[Chunk]:
        used, size = _in_use(self, self._stored, requests)
        with reading(self.name, "a NumPy file"), ExitStack() as stack:
            streams = self._streams(stack, {stored.array for stored in used.values()})
            for stream in streams.values():
                if used:
                    self._refuse_pickles(stream)
                rows = min(rows, _PIECE_BYTES // max(stream.row_bytes, 1) + 1)
            for start in range(0, size, rows):
                stop = min(start + rows, size)
                arrays = {a: streams[a].read(start, stop) for a in {s.array for s in used.values()}}
                columns = {
                    name: arrays[s.array] if s.part is None else arrays[s.array][s.part]
                    for name, s in used.items()
                }
                yield converted(columns, requests, range(start, stop), self.name)


class Hdf5Table(Table):
    """A dataset of records, a group with a dataset for each column, or a frame in pandas' fixed format."""

    def __init__(self, path: Path, name: str, inside: str | None) -> None:
        import h5py

        self.files = (path,)
        with reading(name, "HDF5"), h5py.File(path, "r") as file:
            if inside is None:
                tables = _hdf5_tables(file)
                if len(tables) != 1:
                    raise InputError(
                        f"{name} holds {f'the tables {listed(tables)}' if tables else 'no table'}. "
                        f"Name a group or a dataset of records, as in '{name}:{(tables or ['events'])[0]}'."
                    )
                inside = tables[0]
            if inside not in file:
                raise InputError(f"There is no {inside!r} in {name}. {suggest(inside, _hdf5_tables(file))}")
            node = file[inside]
            self.inside = node.name
            self.name = name if node.name == "/" else f"{name}:{node.name.lstrip('/')}"
            stored = _hdf5_columns(node, self.name)
        self.columns = tuple(column.strip() for column, _ in stored)
        self._stored = [place for _, place in stored]

    def _pieces(self, requests: Sequence[Request], rows: int) -> Iterator[Chunk]:
        import h5py

        used, size = _in_use(self, self._stored, requests)
        with reading(self.name, "HDF5"), h5py.File(self.files[0], "r") as file:
            datasets = {stored.array: file[stored.array] for stored in used.values()}
            for name, stored in used.items():
                if _is_encoded(datasets[stored.array].attrs, stored.part):
                    raise InputError(
                        f"Column {name!r} of {self.name} holds packed numbers, categories, dates or objects. "
                        "Store it as plain numbers."
                    )
            for start in range(0, size, rows):
                stop = min(start + rows, size)
                columns = {}
                for array, dataset in datasets.items():
                    parts = {name: stored.part for name, stored in used.items() if stored.array == array}
                    columns.update(_hdf5_rows(dataset, parts, slice(start, stop)))
                yield converted(columns, requests, range(start, stop), self.name)


def _in_use(
    table: Table, stored: list[_Stored], requests: Sequence[Request]
) -> tuple[dict[str, _Stored], int]:
    """The columns asked for and their length. Such files often hold other arrays too, such as bin edges."""
    used = {request.column: stored[table.columns.index(request.column)] for request in requests}
    for name, place in used.items():
        if place.length is None:
            raise InputError(f"{name!r} in {table.name} is a single value, not a column.")
    measured = used or dict(zip(table.columns, stored, strict=True))
    return used, common_length({name: place.length for name, place in measured.items()}, table.name)


def _is_encoded(attributes: Any, part: str | int | None) -> bool:
    """Whether netCDF or pandas has marked the stored numbers as standing for something else."""
    if any(name in attributes for name in ("scale_factor", "add_offset", "value_type")):
        return True
    marks = f"{attributes.get(f'{part}_dtype')} {attributes.get(f'{part}_meta')}"
    return any(word in marks for word in ("datetime", "timedelta", "category"))


def _hdf5_rows(dataset: Any, parts: dict[str, Any], rows: slice) -> dict[str, np.ndarray]:
    if dataset.dtype.names and None not in parts.values():
        # All fields in one read, since each read decompresses whole records.
        records = dataset.fields(list(parts.values()))[rows]
        return {name: records[field] for name, field in parts.items()}
    columns = {name: dataset[rows] if part is None else dataset[rows, part] for name, part in parts.items()}
    if "_FillValue" in dataset.attrs:
        fill = np.ravel(dataset.attrs["_FillValue"])[0]
        return {name: np.ma.masked_where(column == fill, column) for name, column in columns.items()}
    return columns


def _hdf5_tables(file: Any) -> list[str]:
    import h5py

    tables: dict[str, None] = {}

    def visit(name: str, node: Any) -> None:
        # PyTables and pandas keep indices and categories in tables of their own.
        if (
            isinstance(node, h5py.Dataset)
            and node.shape
            and not re.search(r"/_i_|/meta/.+/meta/", f"/{name}")
        ):
            tables[name if node.dtype.names else name.rpartition("/")[0] or "/"] = None

    file.visititems(visit)
    return list(tables)


def _hdf5_columns(node: Any, name: str) -> list[tuple[str, _Stored]]:
    import h5py

    if isinstance(node, h5py.Dataset):
        if not node.dtype.names or node.ndim != 1:
            raise InputError(
                f"{name} is an array without names for its columns. Name the group that holds the columns."
            )
        if any(field.startswith("values_block_") for field in node.dtype.names):
            raise InputError(
                f"{name} is in pandas' table format, which keeps the names of its columns in a pickle. "
                "Write it with data_columns=True or format='fixed', or as Parquet."
            )
        return [(field, _Stored(node.name, len(node), field)) for field in node.dtype.names]
    if "pandas_type" in node.attrs and "table" in node:
        return _hdf5_columns(node["table"], name)
    columns = []
    if "pandas_type" in node.attrs and "block0_items" in node:
        for block in range(int(node.attrs["nblocks"])):
            values = node[f"block{block}_values"]
            for index, item in enumerate(node[f"block{block}_items"][:]):
                label = item.decode() if isinstance(item, bytes) else str(item)
                columns.append((label, _Stored(values.name, len(node["axis1"]), index)))
        return columns
    for label, child in node.items():
        if isinstance(child, h5py.Dataset):
            columns.append((label, _Stored(child.name, len(child) if child.shape else None)))
    if not columns:
        raise InputError(f"{name} holds no columns. {suggest(node.name, _hdf5_tables(node.file))}")
    return columns
