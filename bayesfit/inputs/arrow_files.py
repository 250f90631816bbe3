"""Parquet and Arrow (Feather) files."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from bayesfit.errors import InputError
from bayesfit.inputs.convert import converted
from bayesfit.inputs.names import Request
from bayesfit.inputs.table import Chunk, Table, reading


class ParquetTable(Table):
    def __init__(self, path: Path, name: str) -> None:
        self.name, self.files = name, (path,)
        with reading(name, "Parquet"), self._open() as file:
            self._stored = file.schema_arrow.names
        self.columns = tuple(column.strip() for column in self._stored)

    def _open(self) -> Any:
        import pyarrow.parquet as pq

        # With a buffer and no reading ahead, a huge row group is read page by page.
        return pq.ParquetFile(
            self.files[0], buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True
        )

    def _pieces(self, requests: Sequence[Request], rows: int) -> Iterator[Chunk]:
        stored = {r.column: self._stored[self.columns.index(r.column)] for r in requests}
        with reading(self.name, "Parquet"), self._open() as file:
            size = file.metadata.num_rows
            if not requests:
                yield converted({}, (), range(size), self.name)
                return
            start = 0
            for batch in file.iter_batches(rows, columns=list(stored.values())):
                columns = {column: batch.column(spelling) for column, spelling in stored.items()}
                yield converted(columns, requests, range(start, start + len(batch)), self.name)
                start += len(batch)
            if start != size:
                raise InputError(f"{self.name} is damaged: it announces {size} rows but holds {start}.")


class ArrowTable(Table):
    def __init__(self, path: Path, name: str) -> None:
        import pyarrow as pa

        self.name, self.files = name, (path,)
        with reading(name, "Arrow"), pa.memory_map(str(path)) as file:
            self.columns = tuple(column.strip() for column in _reader(file, []).schema.names)

    def _pieces(self, requests: Sequence[Request], rows: int) -> Iterator[Chunk]:
        import pyarrow as pa

        fields = sorted({self.columns.index(request.column) for request in requests}) or [0]
        # A memory map, because a plain read would load the whole of a batch, however large.
        with reading(self.name, "Arrow"), pa.memory_map(str(self.files[0])) as file:
            reader = _reader(file, fields)
            if isinstance(reader, pa.ipc.RecordBatchFileReader):
                reader = map(reader.get_batch, range(reader.num_record_batches))
            start = 0
            for batch in reader:
                batch.validate(full=True)
                for offset in range(0, len(batch), rows):
                    part = batch.slice(offset, rows)
                    columns = {n.strip(): c for n, c in zip(part.schema.names, part.columns, strict=True)}
                    chunk = converted(columns, requests, range(start, start + len(part)), self.name)
                    # Copies, so that the arrays outlive a later change to the mapped file.
                    chunk.columns = {key: column.copy() for key, column in chunk.columns.items()}
                    yield chunk
                    start += len(part)


def _reader(file: Any, fields: list[int]) -> Any:
    import pyarrow as pa

    options = pa.ipc.IpcReadOptions(included_fields=fields)
    if file.read_at(6, 0) == b"ARROW1":
        file.seek(0)
        return pa.ipc.open_file(file, options=options)
    # The stream format has no footer, so only its end marker tells a whole file from a cut one.
    if file.read_at(4, max(file.size() - 4, 0)) != bytes(4):
        raise EOFError("the end of the stream is missing")
    file.seek(0)
    return pa.ipc.open_stream(file, options=options)
