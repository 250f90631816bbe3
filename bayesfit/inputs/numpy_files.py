"""NumPy's .npy and .npz files."""

import math
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

from bayesfit.errors import InputError
from bayesfit.inputs.convert import converted
from bayesfit.inputs.names import Request
from bayesfit.inputs.stored import Stored, in_use
from bayesfit.inputs.table import Chunk, Table, reading

_PIECE_BYTES = 1 << 25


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
        self._stored: list[Stored] = []
        columns: list[str] = []
        with reading(name, "a NumPy file"), ExitStack() as stack:
            for member, stream in self._streams(stack, None).items():
                length = stream.shape[0] if stream.shape else None
                if stream.dtype.names:
                    columns += stream.dtype.names
                    self._stored += [Stored(member, length, field) for field in stream.dtype.names]
                elif member:
                    columns.append(member.removesuffix(".npy"))
                    self._stored.append(Stored(member, length))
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
        used, size = in_use(self, self._stored, requests)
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
