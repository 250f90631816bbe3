"""Several files read as one table."""

from collections.abc import Iterator, Sequence

from bayesfit.errors import InputError, suggest
from bayesfit.inputs.names import Request, stem_and_unit
from bayesfit.inputs.table import Chunk, Table


class SeveralTables(Table):
    """The rows of each part in turn. Columns are spelled as in the first."""

    def __init__(self, parts: Sequence[Table]) -> None:
        self._parts = tuple(parts)
        others = len(parts) - 1
        self.name = f"{parts[0].name} and {parts[1].name if others == 1 else f'{others} more files'}"
        self.columns = parts[0].columns
        self.files = tuple(file for part in parts for file in part.files)

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(note for part in self._parts for note in part.notes)

    def parts(self) -> list[Table]:
        return list(self._parts)

    def find(self, name: str) -> str | None:
        found = [(part, part.find(name)) for part in self._parts]
        holder, spelling = next((pair for pair in found if pair[1] is not None), found[0])
        if spelling is None:
            return None
        stem, unit = stem_and_unit(spelling)
        for part, column in found:
            rival = column or next((c for c in part.columns if stem_and_unit(c)[0] == stem), None)
            if rival is not None and stem_and_unit(rival)[1] != unit:
                raise InputError(
                    f"The units differ: {holder.name} has the column {spelling!r} and {part.name} has "
                    f"{rival!r}. Give the files the same unit."
                )
            if column is None:
                raise InputError(
                    f"There is no column {name!r} in {part.name}, though there is in {holder.name}. "
                    + suggest(name, part.columns)
                )
            # Where a file has both "e" and "E", they are two quantities and not two spellings.
            if column != spelling and (column in holder.columns or part.find(spelling) != column):
                raise InputError(
                    f"{name!r} would mean the column {spelling!r} in {holder.name} but {column!r} in "
                    f"{part.name}, and one of the files has both. Give the columns the same names."
                )
        return spelling

    def _pieces(self, requests: Sequence[Request], rows: int) -> Iterator[Chunk]:
        keys = [request.key for request in requests]
        for part in self._parts:
            yield from part._pieces(part._requests(keys), rows)
