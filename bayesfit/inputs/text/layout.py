"""Works out, from its first lines, how a text table is laid out."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain

from bayesfit.display import counted
from bayesfit.errors import InputError
from bayesfit.inputs.descriptions import TextTable
from bayesfit.inputs.numbers import is_missing, marks_of, reads_two_ways
from bayesfit.inputs.text.lines import (
    ALIGNED,
    DECLARATION,
    ONE_COLUMN,
    ROOT_TYPE,
    comment_text,
    fitted,
    is_blank,
    is_rule,
    is_text,
    split,
)

_SEPARATORS = ("\t", ";", "|", ",", ALIGNED, ONE_COLUMN)
_ROWS_EXAMINED = 300
_CELLS_EXAMINED = 5000
_BRACKETED = re.compile(r"\[.*\]|\(.*\)")
_UNIT = re.compile(r"[mkMGTP]?eV(?:/c\^?[2²]?)?|[nuµmck]?m|[pnuµm]?s|m?rad|deg|sr|[fpn]b|counts|%|-|1")
_ALIGNED_NAME = re.compile(r'"[^"]*"|[^\s\[(]*(?:\s*(?:\[[^\]]*\]|\([^)]*\))[^\s\[(]*)+|\S+')
_ROOT_BRANCH = re.compile(rf"([A-Za-z_][\w.]*)(?:\[(\d{{1,4}})\])?(?:{ROOT_TYPE})?")
_COMMA_NUMBER = re.compile(r"[+-]?\d+(?:,\d+(?:[eE][+-]?\d+)?)?")


@dataclass(frozen=True)
class Layout:
    """`skip` lines come before the rows. `numeric` tells which columns hold numbers in the first rows."""

    separator: str
    names: tuple[str, ...]
    skip: int
    numeric: tuple[bool, ...]
    mark: str | None = None
    notes: tuple[str, ...] = ()


def find_layout(lines: list[str], name: str, options: TextTable) -> Layout:
    """The layout of a file that starts with these lines."""
    separator = options.separator
    if lines and (declared := DECLARATION.fullmatch(lines[0])):
        separator, lines = separator or declared[1], ["", *lines[1:]]
    if separator is not None:
        separators: tuple[str, ...] = (separator,)
    else:
        separators = tuple(s for s in _SEPARATORS if s in (ALIGNED, ONE_COLUMN) or any(s in x for x in lines))
    readings = [_Reading(lines, candidate, name, options) for candidate in separators]
    plausible = [
        r for r in readings if r.first is not None and (r.width > 1 or r.separator == separators[-1])
    ]
    if not plausible:
        return _without_numbers(readings, name, options)
    headed = [(r, layout) for r in plausible if (layout := r.layout()) is not None]
    # Tabs are also white space, but only splitting at each one keeps empty cells in their columns.
    if any(r.separator == "\t" and all(layout.names[1:]) and r.merit()[0] for r, layout in headed):
        headed = [pair for pair in headed if pair[0].separator != ALIGNED]
    # A header that names several columns shows that "1,5" below it is not one number.
    if len(headed) > 1 and any(r.covers(layout, headed[-1][1].skip) for r, layout in headed[:-1]):
        headed = [pair for pair in headed if pair[0].separator != ONE_COLUMN]
    if not headed:
        raise max(plausible, key=_Reading.merit).refusal()
    reading, layout = max(headed, key=lambda pair: pair[0].merit())
    if separator is None and options.decimal != "." and options.names is None:
        reading.refuse_split_decimals(layout)
    return reading.with_mark(layout)


class _Reading:
    """The first lines, split at one candidate for the separator."""

    def __init__(self, lines: list[str], separator: str, name: str, options: TextTable) -> None:
        self.lines, self.separator, self._name, self._options = lines, separator, name, options
        self._marks = cache(marks_of)
        self.rows: dict[int, list[str]] = {}
        examined: list[list[str]] = []
        budget = _CELLS_EXAMINED
        following = 0
        for number, line in enumerate(lines):
            if number < following or is_blank(line, separator) or comment_text(line) is not None:
                continue
            cells, following = self._cells(number)
            if separator == ALIGNED and "#" in cells[1:] and self._is_number(cells[0]):
                cells = cells[: cells.index("#")]
            self.rows[number] = cells
            if any(map(self._is_number, cells)):
                examined.append(cells)
                budget -= len(cells)
            if len(examined) >= _ROWS_EXAMINED or (budget < 0 and len(examined) >= 50):
                break
        # Among widths that are equally common, that of the last row wins: titles come first.
        widths = Counter(len(cells) for cells in reversed(examined))
        self.width = max(widths, key=lambda w: widths[w]) if widths else 0
        self._body = [row for cells in examined if (row := fitted(cells, self.width))]
        self.numeric = tuple(self._holds_numbers(column) for column in zip(*self._body, strict=True))
        self.first = next((number for number, cells in self.rows.items() if self._is_row(cells)), None)
        later = [cells for number, cells in self.rows.items() if number >= (self.first or 0)]
        self.regularity = sum(fitted(cells, self.width) is not None for cells in later) / max(len(later), 1)

    def merit(self) -> tuple[bool, float]:
        """A true separator gives rows of one length, and leaves the most cells as numbers."""
        cells = [cell for row in self._body for cell in row]
        return self.regularity > 0.7, round(sum(map(self._is_number, cells)) / len(cells), 1)

    def covers(self, layout: Layout, stop: int) -> bool:
        """Whether the lines between a layout's header and `stop` all have the width of a row."""
        between = (cells for number, cells in self.rows.items() if layout.skip <= number < stop)
        return layout.skip <= stop and all(fitted(cells, self.width) for cells in between)

    def _cells(self, number: int) -> tuple[list[str], int]:
        """The cells of a row and the line that follows it, for a quoted cell may run over several."""
        for stop in range(number + 1, number + 6):
            if (cells := split("\n".join(self.lines[number:stop]), self.separator)) is not None:
                return cells, stop
        return [self.lines[number]], number + 1

    def _is_number(self, cell: str) -> bool:
        return bool(self._marks(cell)) and not is_missing(cell)

    def _holds_numbers(self, column: tuple[str, ...]) -> bool:
        filled = [cell for cell in column if not is_missing(cell)]
        return bool(filled) and 2 * sum(map(self._is_number, filled)) >= len(filled)

    def _in_numeric(self, cells: list[str]) -> list[str]:
        return [cell for cell, numeric in zip(cells, self.numeric, strict=False) if numeric]

    def _is_row(self, cells: list[str]) -> bool:
        used = self._in_numeric(fitted(cells, self.width) or [])
        return any(map(self._is_number, used)) and not any(map(is_text, used))

    def layout(self) -> Layout | None:
        """The layout under this separator, if it gives every column a name."""
        assert self.first is not None
        given = self._options.names
        above = [number for number in self.rows if number < self.first and not is_rule(self.lines[number])]
        words = [number for number in above if not any(map(self._is_number, self.rows[number]))]
        comments = [
            n for n in range(max(words, default=0), self.first) if comment_text(self.lines[n]) is not None
        ]
        header = self._header(above)
        if header is None and given is None:
            header = self._header(comments) or self._header(above[-1:], numbered=True)
        if given is not None:
            return self._named_layout(tuple(given), header, above)
        if header is None:
            return None
        top, skip, names = header
        while skip < self.first and is_rule(self.lines[skip]):
            skip += 1
        while len(names) > 1 and not names[-1] and not any(row[len(names) - 1] for row in self._body):
            names = names[:-1]
        return Layout(
            self.separator, tuple(names), skip, self.numeric[: len(names)], notes=self._skipped(top)
        )

    def _named_layout(
        self, names: tuple[str, ...], header: tuple[int, int, list[str]] | None, above: list[int]
    ) -> Layout | None:
        if fitted(max(self._body, key=lambda row: sum(map(bool, row))), len(names)) is None:
            return None
        # What may be a damaged row is left among the rows, to be refused there with its line.
        start = 0 if header is None else header[1]
        doubtful = [n for n in above if n >= start and self._may_be_row(self.rows[n])]
        rest = [n for n in self.rows if n >= start and not is_rule(self.lines[n])]
        skip = min(n for n in rest if n not in above or n in doubtful or header is not None)
        notes = tuple(f"Above the rows, {self._quoted(n)} is left out." for n in above[-1:] if n < skip)
        if header is not None:
            notes = self._skipped(header[0])
            if [n.casefold() for n in header[2][: len(names)]] != [n.casefold() for n in names]:
                notes += (f"The names given replace the header {self._quoted(header[0])}.",)
        return Layout(self.separator, names, skip, self.numeric[: len(names)], notes=notes)

    def _may_be_row(self, cells: list[str]) -> bool:
        numbers = sum(map(self._is_number, cells))
        if not any(map(is_text, self._in_numeric(cells))):
            return bool(numbers) or len(cells) == self.width
        return self._is_number(cells[0]) or (len(cells) == self.width and numbers > 0)

    def _header(self, candidates: list[int], numbered: bool = False) -> tuple[int, int, list[str]] | None:
        """The nearest header above the rows: its first line, the line after its last, and the names."""
        for position in reversed(range(len(candidates))):
            number = candidates[position]
            cells = self._names_in(number)
            if cells is None:
                continue
            upper = self._names_in(candidates[position - 1]) if position else None
            if upper and self._is_header(upper, False) and self._are_units(cells):
                names = [_with_unit(name, unit) for name, unit in zip(upper, cells, strict=True)]
                return candidates[position - 1], number + 1, names
            if self._is_header(cells, numbered):
                return (
                    number,
                    self._cells(number)[1] if number in self.rows else number + 1,
                    [cell.replace("\n", " ") for cell in cells],
                )
        return None

    def _names_in(self, number: int) -> list[str] | None:
        comment = comment_text(self.lines[number])
        line = self.lines[number] if comment is None else comment
        cells = self.rows[number] if comment is None else split(comment, self.separator) or []
        spaced = [name.strip('"') for name in _ALIGNED_NAME.findall(line)] if len(line) < 20_000 else cells
        ways = [cells]
        if self.separator == ALIGNED:
            ways = [[name.strip('"') for name in re.split(r"\s{2,}|\t", line.strip())], spaced]
            ways += [cells] if all(map(_BRACKETED.fullmatch, cells)) else []
        if comment is not None and (self.separator != "," or "." in self.lines[self.first or 0]):
            # numpy.savetxt writes the header as it was typed, whatever the delimiter.
            ways += [[name.strip() for name in line.split(",")], spaced] if self.width > 1 else []
        ways.append(_root_branches(line))
        filled = max(i + 1 for row in self._body for i, cell in enumerate(row) if cell)
        for names in ways:
            if filled <= len(names) <= self.width:
                return names + [""] * (self.width - len(names))
            if len(names) > self.width and not any(names[self.width :]):
                return names[: self.width]
        # R writes a quoted label before each row, and no name for that column.
        quoted = line.startswith('"') and self.lines[self.first or 0].startswith('"')
        return ["", *cells] if quoted and len(cells) == self.width - 1 else None

    def _is_header(self, cells: list[str], numbered: bool) -> bool:
        used = self._in_numeric(cells)
        numbers = sum(self._is_number(cell) and not cell.isalpha() for cell in used)
        if not any(map(is_text, used)) or (numbers and not (numbered and is_text(cells[0]))):
            return False
        # A spreadsheet pads a title with empty cells; an index or a stray column may have no name.
        return 2 * sum(map(bool, used)) > len(used) or all(used[1:])

    @staticmethod
    def _are_units(cells: list[str]) -> bool:
        units = [cell for cell in cells if cell]
        if not any(map(is_text, units)):
            return len(units) > 1 and set(units) == {"-"}
        return all(_BRACKETED.fullmatch(unit) or _UNIT.fullmatch(unit) for unit in units)

    def _skipped(self, top: int) -> tuple[str, ...]:
        """Titles pass silently, but not numbers above the header, which may be rows."""
        rows = [
            number
            for number, cells in self.rows.items()
            if number < top and any(map(self._is_number, cells)) and not any(map(is_text, cells))
        ]
        if len(rows) > 1:
            raise InputError(
                f"There are rows of numbers, from {self._quoted(rows[0])}, above what looks like a header in "
                f"line {top + 1}. Keep one table in the file, or put # before the other lines."
            )
        return tuple(f"Above the header, {self._quoted(number)} is left out." for number in rows)

    def _quoted(self, number: int) -> str:
        return f"line {number + 1} of {self._name} ({self.lines[number].strip()!r:.60})"

    def refusal(self) -> InputError:
        """Why no names were found."""
        assert self.first is not None
        row = f"{self._quoted(self.first)}, which has {counted(self.width, 'cell')}"
        if self._options.names is not None:
            return InputError(
                f"There are {len(self._options.names)} names for {row}. Give one for each column, or set "
                "TextTable's separator."
            )
        above = [number for number in self.rows if number < self.first]
        if above:
            return InputError(
                f"The header, {self._quoted(above[-1])}, does not name each cell of {row}. Correct it, or "
                "settle the layout with TextTable(file, names=[...], separator=..., decimal=...)."
            )
        return InputError(f"There is no header above {row}. Add one, or use TextTable(file, names=[...]).")

    def refuse_split_decimals(self, layout: Layout) -> None:
        """Under the header "E, GeV", the row "1,5" may be one number or two."""
        if self.separator != "," or len(layout.names) != 2:
            return
        header = self.lines[max(layout.skip - 1, 0)]
        rows = [self.lines[number].strip() for number in self.rows if number >= layout.skip]
        in_brackets = re.search(r"[\[(][^\])]*,", header) and '"' not in header
        if (", " in header or in_brackets) and all(map(_COMMA_NUMBER.fullmatch, rows)):
            raise InputError(
                f"It is unclear whether {self._quoted(self.first or 0)} is two numbers, or one with a "
                "decimal comma. Use TextTable(file, separator=',') for two, or separator=';' for one."
            )

    def with_mark(self, layout: Layout) -> Layout:
        """Adds the decimal mark that the columns of numbers agree on."""
        if self._options.decimal is not None:
            return replace(layout, mark=self._options.decimal)
        columns = [c for c in zip(*self._body, strict=True) if not any(map(is_text, c[1:]))]
        shown = [set(map(self._marks, column)) & {".", ","} for column in columns]
        marks = set().union(*shown)
        if not marks and (doubtful := next((c for c in chain(*columns) if reads_two_ways(c)), None)):
            note = (
                f"Nothing in the first rows of {self._name} shows whether the mark in {doubtful!r} is "
                "decimal or groups thousands. A point is read as decimal, unless TextTable says otherwise."
            )
            return replace(layout, notes=(*layout.notes, note))
        if len(marks) != 1:
            return layout
        mark, notes = marks.pop(), layout.notes
        unsettled = (cell for column, own in zip(columns, shown, strict=True) if not own for cell in column)
        if grouped := next((cell for cell in unsettled if reads_two_ways(cell) and mark not in cell), None):
            notes += (
                f"In {self._name}, {grouped!r} is read as {re.sub('[.,]', '', grouped)}, because its other "
                f"columns have the decimal mark {mark!r}.",
            )
        elif mark == "," and self.separator == ONE_COLUMN:
            notes += (f"{self._name} is read as one column with decimal commas, since it has one name.",)
        return replace(layout, mark=mark, notes=notes)


def _root_branches(line: str) -> list[str]:
    """The columns of a header such as "run/I:p[2]/D:w", which ROOT's TTree::ReadFile takes; or none."""
    branches = [_ROOT_BRANCH.fullmatch(part.strip()) for part in line.split(":")]
    names: list[str] = []
    for branch in filter(None, branches) if all(branches) else ():
        names += [f"{branch[1]}[{i}]" for i in range(int(branch[2]))] if branch[2] else [branch[1]]
    return names


def _with_unit(name: str, unit: str) -> str:
    if unit in ("", "-", "1"):
        return name
    return f"{name} {unit if _BRACKETED.fullmatch(unit) else f'[{unit}]'}"


def _without_numbers(readings: list[_Reading], name: str, options: TextTable) -> Layout:
    """A header alone, or rows whose cells are all text or missing. Reading them says what is wrong."""

    def head(reading: _Reading) -> tuple[int, list[str]]:
        if reading.rows:
            return next(iter(reading.rows.items()))
        for number, line in reversed(list(enumerate(reading.lines))):
            if text := comment_text(line):
                return number, split(text, reading.separator) or [text]
        raise InputError(f"{name} holds no table.")

    reading = next((r for r in readings if len(head(r)[1]) > 1), readings[-1])
    number, names = head(reading)
    if options.names is not None:
        number, names = number - 1, list(options.names)
    return Layout(reading.separator, tuple(names), number + 1, (False,) * len(names))
