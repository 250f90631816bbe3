"""Text tables, read block by block: by Arrow where the lines are regular, and one by one where not."""

import re
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

from bayesfit.display import counted
from bayesfit.errors import InputError
from bayesfit.inputs.convert import refuse_lists
from bayesfit.inputs.descriptions import TextTable
from bayesfit.inputs.names import Request
from bayesfit.inputs.numbers import MISSING, NumberReader, arrow_floats, marks_of
from bayesfit.inputs.paths import read_bytes
from bayesfit.inputs.table import Chunk, Places, Table
from bayesfit.inputs.text.decoding import Decoder
from bayesfit.inputs.text.ending import footer_lines, looks_cut_off
from bayesfit.inputs.text.layout import find_layout
from bayesfit.inputs.text.lines import (
    ALIGNED,
    ONE_COLUMN,
    ROOT_TYPE,
    comment_text,
    fitted,
    is_blank,
    is_text,
    refuse_markup,
    split,
)

_HEAD_BYTES = 1 << 16
_HEAD_ROWS = 400
_LONGEST_HEAD = 1 << 23
_BLOCK_BYTES = 1 << 22
_LAST_LINES = 30
_LINES_IN_A_CELL = 200


class TextFile(Table):
    def __init__(self, path: Path, name: str, compression: str, options: TextTable) -> None:
        self.name, self.files = name, (path,)
        self._compression, self._options = compression, options
        decoder = Decoder(name, options.encoding)
        lines, whole = self._head(decoder)
        refuse_markup(lines, name)
        self._layout = find_layout(lines, name, options)
        self._checksum = _checksum(lines[: self._layout.skip])
        self.columns, self.notes = self._layout.names, self._layout.notes
        if decoder.guessed and not all(column.isascii() for column in self.columns):
            self.notes += (
                f"{name} is not UTF-8, so its header is read as Windows-1252. If the names look wrong, "
                "use TextTable(file, encoding=...).",
            )
        if whole:
            start = max(self._layout.skip, len(lines) - _LAST_LINES)
            self._without_footer(lines[start:], start + 1)

    def find(self, name: str) -> str | None:
        """Also `x` for the column `x/D`, as ROOT declares a branch with its type."""
        typed = [column for column in self.columns if re.fullmatch(re.escape(name) + ROOT_TYPE, column)]
        return super().find(name) or (typed[0] if len(typed) == 1 else None)

    def _blocks(self, decoder: Decoder, size: int) -> Iterator[bytes]:
        return decoder.blocks(read_bytes(self.files[0], self.name, self._compression, size))

    def _head(self, decoder: Decoder) -> tuple[list[str], bool]:
        """The first lines, and whether they are all there are."""
        lines: list[str] = []
        size = rows = 0
        for block in self._blocks(decoder, _HEAD_BYTES):
            if rows >= _HEAD_ROWS or size >= _LONGEST_HEAD:
                return lines, False
            new = _lines(block)
            lines += new
            size += len(block)
            rows += sum(bool(line) and comment_text(line) is None for line in new)
        return lines, True

    def _body(self) -> Iterator[tuple[bytes, int, bool]]:
        """The blocks below the header, with the number of their first line. The last is short, and marked."""
        skip, above = self._layout.skip, list[str]()
        held, line = b"", skip + 1
        for block in self._blocks(Decoder(self.name, self._options.encoding), _BLOCK_BYTES):
            if len(above) < skip:
                *top, block = block.split(b"\n", skip - len(above))
                above += [text.decode() for text in top]
                if len(above) < skip:
                    above, block = above + _lines(block), b""
                if len(above) == skip and _checksum(above) != self._checksum:
                    raise InputError(f"The header of {self.name} has changed since the file was opened.")
            block = held + block
            end = len(block)
            for _ in range(_LAST_LINES + 1):
                end = max(block.rfind(b"\n", 0, end), 0)
            held = block[end + 1 :] if end else block
            if end:
                yield block[: end + 1], line, False
                line += block.count(b"\n", 0, end + 1)
        yield held, line, True

    def _without_footer(self, lines: list[str], first: int) -> list[str]:
        footer = footer_lines(lines, self._layout)
        if not footer:
            return lines
        note = (
            f"From line {first + footer[0]} on ({lines[footer[0]].strip()!r:.60}), {self.name} is taken "
            "for a footer and left out."
        )
        if note not in self.notes:
            self.notes += (note,)
        return lines[: footer[0]]

    def _pieces(self, requests: Sequence[Request], rows: int) -> Iterator[Chunk]:
        for request in requests:
            if request.wants_lists:
                raise refuse_lists(request, self.name)
        layout = self._layout
        indices = {request.key: self.columns.index(request.column) for request in requests}
        readers = {
            index: NumberReader(
                self.columns[index],
                decimal=self._options.decimal,
                usual=layout.mark,
                separator=layout.separator,
            )
            for index in indices.values()
        }
        unfinished: list[str] = []
        for block, line, is_last in self._body():
            result = None if is_last or unfinished else self._read_regular(block, line, readers)
            if result is None:
                lines, line = unfinished + _lines(block), line - len(unfinished)
                if is_last:
                    lines = self._finished(lines, line, block.endswith(b"\n"))
                kept, numbers, unfinished = self._rows(lines, line)
                result = self._read_rows(kept, Places("line", np.array(numbers), self.name), readers)
                if is_last and unfinished:
                    raise self._open_quote(line + len(lines) - len(unfinished))
            columns, places = result
            yield Chunk({key: columns[index] for key, index in indices.items()}, places)

    def _finished(self, lines: list[str], first: int, has_line_end: bool) -> list[str]:
        if not has_line_end and looks_cut_off(lines, self._layout):
            raise InputError(
                f"{self.name} looks cut off: line {first + len(lines) - 1} ({lines[-1][-60:]!r}) has no line "
                "end, and its last cell is shorter than those above. If it is complete, add a line end."
            )
        return self._without_footer(lines, first)

    def _read_regular(
        self, block: bytes, line: int, readers: dict[int, NumberReader]
    ) -> tuple[dict[int, np.ndarray], Places] | None:
        """Reads a block with Arrow, unless some line needs a closer look."""
        layout = self._layout
        separator = layout.separator
        if separator == ALIGNED and any(gap in b"\n" + block for gap in (b"\t", b"  ", b" \n", b"\n ")):
            block = b"\n".join([b" ".join(text.split()) for text in block.split(b"\n")])
        numbers: range | np.ndarray = range(line, line + block.count(b"\n"))
        padding = re.escape(separator.encode()) + rb' \t\f\xc2\xa0"'
        if re.search(rb"\n[%b]*+(?:[\n#%%]|//)" % padding, b"\n" + block):
            if b'"' in block:
                return None
            texts = _lines(block)
            kept = [i for i, text in enumerate(texts) if not self._is_skipped(text, line + i)]
            block, numbers = "".join([texts[i] + "\n" for i in kept]).encode(), np.array(kept) + line
        if not block:
            return None
        last = split(block[block.rfind(b"\n", 0, -1) + 1 : -1].decode(), separator)
        if last is None or fitted(last, len(self.columns)) is None:
            return None
        # Arrow takes a quote after a space for an ordinary character.
        if b'"' in block and re.search(rb'[\n%b] +"' % re.escape(separator.encode()), b"\n" + block):
            return None
        places = Places("line", numbers, self.name)
        whole_numbers = b"." not in block and b"," not in block
        mark = layout.mark or ("." if separator == "," or whole_numbers else None)
        marks = {reader.mark or mark for reader in readers.values()}
        mark = marks.pop() if len(marks) == 1 else None
        if mark is not None and mark != separator:
            cells = self._parse(block, len(last), len(numbers), list(readers), mark)
            if cells is not None:
                columns = {index: arrow_floats(column) for index, column in cells.items()}
                for index, values in columns.items():
                    readers[index].saw(values, mark)
                return columns, places
        cells = self._parse(block, len(last), len(numbers), list(readers), None)
        if cells is None:
            return None
        return {index: readers[index].read(column, places.where) for index, column in cells.items()}, places

    def _parse(
        self, block: bytes, width: int, size: int, indices: list[int], mark: str | None
    ) -> dict[int, Any] | None:
        """Columns of numbers with this mark, or else of text; None unless that gives `size` rows."""
        separator = self._layout.separator
        surplus = [str(index) for index in range(len(self.columns), width)]
        types = dict.fromkeys(map(str, indices), pa.float64() if mark else pa.string())
        # Reading the cells after the last column as nulls fails unless they are empty.
        types = (types or {"0": pa.string()}) | dict.fromkeys(surplus, pa.null())
        try:
            table = csv.read_csv(
                pa.BufferReader(block),
                csv.ReadOptions(
                    column_names=[str(index) for index in range(width)],
                    # Threads split a block at line ends, which may lie within quotes.
                    block_size=len(block) + 1 if b'"' in block else 1 << 20,
                ),
                csv.ParseOptions(delimiter="\x1f" if separator == ONE_COLUMN else separator),
                csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    null_values=MISSING,
                    decimal_point=mark or ".",
                ),
            )
        except pa.ArrowInvalid:
            return None
        if table.num_rows != size:
            return None
        return {index: pa.concat_arrays(table.column(str(index)).chunks) for index in indices}

    def _is_skipped(self, text: str, line: int) -> bool:
        layout = self._layout
        comment = comment_text(text)
        if comment is None:
            return is_blank(text, layout.separator)
        if not layout.numeric[0] and not comment.startswith(" "):
            cells = fitted(split(text, layout.separator) or [], len(self.columns))
            if cells and any(map(marks_of, cells[1:])):
                raise InputError(
                    f"Line {line} of {self.name} ({text!r:.60}) may be a comment or a row. Put its first "
                    "cell in quotes if it is a row, or a space after the mark if it is a comment."
                )
        return True

    def _rows(self, lines: list[str], first: int) -> tuple[list[list[str]], list[int], list[str]]:
        """The cells and line number of each row, and the lines of a last row whose quotes are still open."""
        separator, width = self._layout.separator, len(self.columns)
        rows, numbers, unfinished = [], [], list[str]()
        for line, text in enumerate(lines, first):
            if unfinished:
                if len(unfinished) > _LINES_IN_A_CELL or self._resembles_row(text, unfinished[0]):
                    raise self._open_quote(line - len(unfinished))
                line, text = line - len(unfinished), "\n".join([*unfinished, text])
            elif self._is_skipped(text, line):
                continue
            cells = split(text, separator)
            unfinished = text.split("\n") if cells is None else []
            if cells is None:
                continue
            row = fitted(cells, width)
            if row is None:
                raise self._wrong_width(text, line, len(cells))
            rows.append(row)
            numbers.append(line)
        return rows, numbers, unfinished

    def _resembles_row(self, text: str, opening: str) -> bool:
        """Whether a line within quotes is a row that a stray quote would swallow."""
        width, numeric = len(self.columns), self._layout.numeric
        cells, above = (
            split(line.replace('"', "'"), self._layout.separator) or [] for line in (text, opening)
        )
        if len(cells) != width or len(above) != width:
            return False
        return any(numeric) and not any(is_text(cell) for cell, n in zip(cells, numeric, strict=True) if n)

    def _read_rows(
        self, rows: list[list[str]], places: Places, readers: dict[int, NumberReader]
    ) -> tuple[dict[int, np.ndarray], Places]:
        columns = {}
        for index, reader in readers.items():
            cells = [row[index] for row in rows]
            columns[index] = reader.read_cells(cells, places.where)
        return columns, places

    def _wrong_width(self, text: str, line: int, found: int) -> InputError:
        width = len(self.columns)
        if found < width:
            remedy = (
                "The file may be cut off. Complete the row, with NA for missing cells, or put # before it."
            )
        else:
            remedy = "Put quotes around a cell that holds the separator, or # before a line that is no row."
        return InputError(
            f"Line {line} of {self.name} ({text.strip()!r:.60}) has {counted(found, 'cell')}, but "
            f"the table has {counted(width, 'column')}. {remedy}"
        )

    def _open_quote(self, line: int) -> InputError:
        return InputError(
            f"A quote in line {line} of {self.name} is not closed: it is stray, or the file is cut off."
        )


def _lines(block: bytes) -> list[str]:
    return block.decode().removesuffix("\n").split("\n") if block else []


def _checksum(lines: list[str]) -> int:
    # Only ASCII counts, because the guess at a code page depends on how much was read.
    return zlib.crc32("\n".join(lines).encode("ascii", errors="ignore"))
