"""Text files of bare numbers, without names: a matrix, or the contents of a histogram."""

import re
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesfit.display import counted
from bayesfit.errors import InputError
from bayesfit.inputs.descriptions import TextTable
from bayesfit.inputs.numbers import NumberReader, is_missing, marks_of
from bayesfit.inputs.paths import read_bytes
from bayesfit.inputs.text.decoding import Decoder
from bayesfit.inputs.text.ending import stops_short
from bayesfit.inputs.text.lines import (
    ALIGNED,
    DECLARATION,
    ONE_COLUMN,
    comment_text,
    is_rule,
    is_text,
    refuse_markup,
    split,
)

_BLOCK_BYTES = 1 << 16
_LINES_EXAMINED = 50
_ANY_SEPARATOR = re.compile(r'[\s,;|"]+')
_TRAILING_COMMENT = re.compile(r"\s#(?:\s.*)?$")
_QUOTED = re.compile(r'"[^"]*"')
_COMMA_BETWEEN_CELLS = re.compile(r",\s|\s,|,,|,$")


class _Line(NamedTuple):
    number: int
    text: str


class BareText:
    """Rows of numbers, perhaps under comments or titles. With `head_only`, just the first few are read."""

    def __init__(
        self, path: Path, name: str, compression: str, options: TextTable, *, head_only: bool = False
    ) -> None:
        if options.names is not None:
            raise InputError(f"{name} is read as bare numbers here, which have no names. Leave `names` out.")
        self._name, self._options = name, options
        blocks = Decoder(name, options.encoding).blocks(read_bytes(path, name, compression, _BLOCK_BYTES))
        lines = b"".join(islice(blocks, 2 if head_only else None)).decode().split("\n")
        refuse_markup(lines, name)
        self._separator = options.separator
        if declared := DECLARATION.fullmatch(lines[0]):
            self._separator, lines[0] = self._separator or declared[1], ""
        kept = [
            _Line(number, _TRAILING_COMMENT.sub("", text) if "#" in text else text)
            for number, text in enumerate(lines, 1)
            if not _is_empty(text) and comment_text(text) is None and not is_rule(text)
        ]
        first = next((i for i, line in enumerate(kept) if not _is_title(line.text)), len(kept))
        self._titles, self._lines = kept[:first], kept[first:]
        self._lacks_line_end = bool(self._lines) and self._lines[-1].number == len(lines)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(f"Above the numbers, {self._quoted(line)} is left out." for line in self._titles)

    def is_vector(self) -> bool:
        """Whether the file has one row or one column, of nothing but numbers."""
        rows = self._rows(self._lines[:_LINES_EXAMINED], self._guess_separator())
        if not rows or any(is_text(cell) for cell in rows[0]):
            return False
        return len(rows) == 1 or all(len(row) == 1 for row in rows)

    def vector(self) -> np.ndarray:
        """The numbers of a file of one row or one column."""
        separator = self._guess_separator()
        if separator == "," and self._separator is None and len(self._lines) > 1:
            pairs = [
                line
                for line in self._lines
                if marks_of(line.text.strip()) and not line.text.rstrip().endswith(",")
            ]
            if len(pairs) == len(self._lines) and any("," in line.text for line in pairs):
                raise InputError(
                    f"It is unclear whether {self._quoted(pairs[0])} is two numbers, or one with a decimal "
                    "comma. Keep one column, and for decimal commas use TextTable(file, decimal=',')."
                )
        grid = self._grid(separator)
        if 1 not in grid.shape:
            raise InputError(
                f"{self._name} has {len(grid)} rows of {grid.shape[1]} numbers, but bare counts stand in one "
                "row or one column. For a table with a row per bin, use BinnedTable."
            )
        return grid.ravel()

    def matrix(self) -> np.ndarray:
        """The numbers in two dimensions. They are finite, and the rows have one length."""
        return self._grid(self._guess_separator())

    def _guess_separator(self) -> str:
        if self._separator is not None:
            return self._separator
        texts = [_QUOTED.sub("0", line.text).strip(" ") for line in self._lines[:_LINES_EXAMINED]]
        for separator in ";|":
            if any(separator in text for text in texts):
                return separator
        if any("\t" in text for text in texts):
            aligned = any("\t\t" in text or re.search(r"\S +\S", text) for text in texts)
            return ALIGNED if aligned and not self._groups_with_spaces(texts) else "\t"
        with_commas = sum("," in text for text in texts)
        if not with_commas or self._options.decimal == ",":
            return ALIGNED
        if any(map(_COMMA_BETWEEN_CELLS.search, texts)):
            return ","
        if all(" " in text for text in texts):
            return ALIGNED
        return ONE_COLUMN if with_commas < len(texts) and all(map(marks_of, texts)) else ","

    @staticmethod
    def _groups_with_spaces(texts: list[str]) -> bool:
        cells = [cell.strip() for text in texts for cell in text.strip().split("\t")]
        return all(map(marks_of, cells)) and any(" " in cell and "," in cell for cell in cells)

    def _rows(self, lines: list[_Line], separator: str) -> list[list[str]]:
        rows = []
        for line in lines:
            cells = split(line.text, separator)
            if cells is None:
                raise InputError(f"A quote in {self._quoted(line)} is not closed.")
            while len(cells) > 1 and not cells[-1]:
                cells.pop()
            rows.append(cells)
        # A margin of empty cells, as a spreadsheet or a drawn table leaves it.
        while rows and all(len(row) > 1 and not row[0] for row in rows):
            if len(rows) == 1 and separator != "|":
                break
            rows = [row[1:] for row in rows]
        return rows

    def _grid(self, separator: str) -> np.ndarray:
        lines = self._lines
        rows = self._rows(lines, separator)
        if not rows:
            raise InputError(f"{self._name} holds no row of bare numbers. Leave out any names and labels.")
        width = len(rows[0])
        for line, row in zip(lines, rows, strict=True):
            if len(row) != width:
                if word := next(filter(is_text, (*rows[0], *row)), None):
                    place = self._quoted(lines[0] if word in rows[0] else line)
                    raise InputError(f"There is {word!r:.60} in {place}, which is not a number. Correct it.")
                raise InputError(
                    f"The rows differ in length: {self._quoted(line)} has {counted(len(row), 'cell')}, and line "
                    f"{lines[0].number} has {width}. Write every row in full, each on one line."
                )
        cells = [cell for row in rows for cell in row]
        if self._lacks_line_end and stops_short(cells[-_LINES_EXAMINED:]):
            raise InputError(
                f"{self._name} looks cut off: its last number, {cells[-1]!r}, has no line end and is shorter "
                "than those before it. If it is complete, add a line end."
            )

        def where(index: int) -> str:
            return f"cell {index % width + 1} of line {lines[index // width].number} of {self._name}"

        reader = NumberReader(None, decimal=self._options.decimal, separator=separator)
        values = reader.read_cells(cells, where)
        if (bad := ~np.isfinite(values)).any():
            first = int(bad.argmax())
            hint = " Leave out the labels of rows and columns." if first == 0 and not cells[0] else ""
            raise InputError(
                f"Every cell must be a finite number, but {where(first)} is {cells[first]!r}.{hint}"
            )
        return values.reshape(len(rows), width)

    def _quoted(self, line: _Line) -> str:
        return f"line {line.number} of {self._name} ({line.text.strip()!r:.60})"


def _is_empty(text: str) -> bool:
    """In a single column, `""` is how a missing value is written."""
    return not text.strip(' \t\f\u00a0,;|"') and text.strip() != '""'


def _is_title(text: str) -> bool:
    """Whether a line is mostly words. A row with a label or a damaged cell is not, and is refused later."""
    cells = [cell for cell in _ANY_SEPARATOR.split(text) if not is_missing(cell)]
    if not cells or not is_text(cells[0]) or re.match(r"[-+.#\d]", cells[0]):
        return False
    return 2 * sum(map(is_text, cells)) > len(cells)
