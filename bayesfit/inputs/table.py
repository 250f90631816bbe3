"""What every table offers, whatever its format: named columns, read in chunks."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesfit.errors import InputError, listed, suggest
from bayesfit.inputs.names import Request, list_request, loose_matches

DEFAULT_ROWS = 1_000_000


class Places(NamedTuple):
    """Where some rows came from: their numbers, as lines or as rows, in a source."""

    word: str
    numbers: range | np.ndarray
    source: str

    def where(self, row: int) -> str:
        return f"{self.word} {self.numbers[row]} of {self.source}"


class Chunk:
    """Consecutive rows of a table: `size` of them, with a float64 array for each key in `columns`.

    The arrays may share memory with the source, and may be read-only.
    """

    __slots__ = ("_places", "columns", "size")

    def __init__(self, columns: dict[str, np.ndarray], *places: Places) -> None:
        self.columns = columns
        self.size = sum(len(part.numbers) for part in places)
        self._places = places

    def where(self, row: int) -> str:
        """The place of a row in its source. Lines of text count from 1, rows from 0."""
        rest = int(row)
        for part in self._places:
            if 0 <= rest < len(part.numbers):
                return part.where(rest)
            rest -= len(part.numbers)
        raise IndexError(f"A chunk of {self.size} rows has no row {row}.")

    def _slice(self, start: int, stop: int) -> "Chunk":
        places, offset = [], 0
        for part in self._places:
            numbers = part.numbers[max(start - offset, 0) : max(stop - offset, 0)]
            if len(numbers):
                places.append(part._replace(numbers=numbers))
            offset += len(part.numbers)
        return Chunk({key: column[start:stop] for key, column in self.columns.items()}, *places)


class Table(ABC):
    """Named columns in memory or in files. It holds no open file, so it pickles."""

    name: str
    columns: tuple[str, ...]
    files: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"<Table: {self.name}, with {listed(self.columns)}>"

    def find(self, name: str) -> str | None:
        """The column that `name` means: itself, or the only one that differs in case, spacing or unit."""
        if name in self.columns:
            return name
        matches = loose_matches(name, self.columns)
        if len(matches) > 1:
            raise InputError(
                f"{name!r} could mean any of the columns {listed(matches)} of {self.name}. "
                f"Write the one you mean exactly, between backticks: `{matches[0]}`."
            )
        return matches[0] if matches else None

    def parts(self) -> list["Table"]:
        """One table for each file. Each takes the same keys as the whole."""
        return [self]

    def chunks(self, keys: Iterable[str], rows: int = DEFAULT_ROWS) -> Iterator[Chunk]:
        """The rows in order, `rows` at a time until the last chunk. Missing values are NaN.

        A key is a column's name, "name[i]" for one item of a column of lists, or "len(name)".
        """
        if rows < 1:
            raise ValueError(f"A chunk needs at least one row, not {rows}.")
        return _regrouped(self._pieces(self._requests(keys), rows), rows)

    def read(self, keys: Iterable[str]) -> Chunk:
        """All the rows as one chunk."""
        requests = self._requests(keys)
        pieces = list(self._pieces(requests, DEFAULT_ROWS))
        return _joined(pieces) if pieces else Chunk({request.key: np.empty(0) for request in requests})

    @abstractmethod
    def _pieces(self, requests: Sequence[Request], rows: int) -> Iterator[Chunk]:
        """The rows in pieces that suit the format, none much larger than `rows` or a few megabytes."""

    def _requests(self, keys: Iterable[str]) -> list[Request]:
        requests = []
        for key in dict.fromkeys(keys):
            request = Request(key, key) if key in self.columns else list_request(key) or Request(key, key)
            column = self.find(request.column)
            if column is None and request.wants_lists and self.find(key) is not None:
                request, column = Request(key, key), self.find(key)
            if column is None:
                hint = suggest(request.column, self.columns)
                raise InputError(f"There is no column {request.column!r} in {self.name}. {hint}")
            if self.columns.count(column) > 1:
                raise InputError(f"There are several columns called {column!r} in {self.name}. Rename them.")
            requests.append(Request(key, column, request.item, request.length))
        return requests


@contextmanager
def reading(name: str, kind: str) -> Iterator[None]:
    """Reports a library's failure to read a file as bad input.

    Readers meet damaged bytes with every sort of exception, from KeyError to zlib.error.
    """
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"{name} cannot be opened: {error.strerror or error}.") from error
    except Exception as error:
        cause = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
        raise InputError(
            f"{name} cannot be read as {kind}: it is cut off or damaged ({cause}). Copy or write it again."
        ) from error


def _joined(pieces: Sequence[Chunk]) -> Chunk:
    if len(pieces) == 1:
        return pieces[0]
    columns = {key: np.concatenate([piece.columns[key] for piece in pieces]) for key in pieces[0].columns}
    return Chunk(columns, *(part for piece in pieces for part in piece._places))


def _regrouped(pieces: Iterable[Chunk], rows: int) -> Iterator[Chunk]:
    """Chunks of the same size from every format, so that sums over them round in the same way."""
    held: list[Chunk] = []
    room = rows
    for piece in pieces:
        start = 0
        while start < piece.size:
            taken = min(room, piece.size - start)
            held.append(piece if taken == piece.size else piece._slice(start, start + taken))
            start += taken
            room -= taken
            if not room:
                chunk, held, room = _joined(held), [], rows
                yield chunk
    if held:
        yield _joined(held)
