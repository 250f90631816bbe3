"""Numbers as people and programs spell them."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from bayesfit.errors import InputError

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NULL", "null", "None", "none")
_MISSING = frozenset(word.lower() for word in MISSING) | {"-", "--", "?", ".", "missing", "\\n", "—"}

# These patterns serve both Python's re and Arrow's RE2.
_SPACES = " '’\u00a0\u202f\u2009"
_MINUS = "[−–‐‑－]"
_EXPONENT = "(?:e[+-]?[0-9]+)?"
_SPECIAL = "[+-]?(?:inf|infinity|nan)"
_TRUTH = {"true": "1", "false": "0"}
_RESPELLINGS = (
    (r"\s+#.*$", ""),
    (_MINUS, "-"),
    ("∞", "inf"),
    (r"^([+-]?[0-9.,]+)[dq]([+-]?[0-9]+)$", r"\1e\2"),
    # Fortran drops the letter to make room for an exponent of three digits.
    (r"^([+-]?[0-9]?\.[0-9]{3,})([+-][1-3][0-9]{2})$", r"\1e\2"),
)


def _spelling(mark: str) -> str:
    """The pattern of a number with this decimal mark, whose thousands may be grouped."""
    other = "," if mark == "." else "."
    grouped = f"[1-9][0-9]{{0,2}}(?:(?:[{other}][0-9]{{3}})+|(?:[{_SPACES}][0-9]{{3}})+)(?:[{mark}][0-9]*)?"
    return f"^(?:[+-]?(?:(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}|{grouped})|{_SPECIAL})$"


_SPELLINGS = {mark: _spelling(mark) for mark in ".,"}
_POINT, _COMMA = (re.compile(_SPELLINGS[mark]) for mark in ".,")
_PLAIN = {
    mark: re.compile("[+-]?[0-9]+" + (f"(?:[{mark}][0-9]*)?" if mark else "") + "(?:[eE][+-]?[0-9]+)?")
    for mark in (".", ",", None)
}
_TWO_WAYS = "^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"
_COMPILED = [(re.compile(pattern), replacement) for pattern, replacement in _RESPELLINGS]


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def marks_of(cell: str) -> str:
    """The decimal marks under which a cell is a number: "" for text, ".," for "12" and for "1,234"."""
    cell = cell.lower()
    if not (_POINT.match(cell) or _COMMA.match(cell)):
        for pattern, replacement in _COMPILED:
            cell = pattern.sub(replacement, cell)
        cell = _TRUTH.get(cell, cell)
    return ("." if _POINT.match(cell) else "") + ("," if _COMMA.match(cell) else "")


def reads_two_ways(cell: str) -> bool:
    """Whether a cell's one mark could be decimal or stand between thousands, as in "1,234"."""
    return re.match(_TWO_WAYS, cell) is not None


def arrow_floats(array: Any) -> np.ndarray:
    """An Arrow array of float64, with NaN for nulls. Its `to_numpy` would spend time importing pandas."""
    if not len(array):
        return np.empty(0)
    validity, data = array.buffers()
    values = np.frombuffer(data, np.float64, len(array), 8 * array.offset)
    if not array.null_count:
        return values
    valid = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")
    return np.where(valid[array.offset : array.offset + len(array)], values, np.nan)


class NumberReader:
    """Reads the cells of one column, block after block, and holds them all to one decimal mark.

    `decimal` is the mark that the user gave, `usual` the one that the file's other columns show. Bare
    numbers have no `column`.
    """

    def __init__(
        self,
        column: str | None,
        *,
        decimal: str | None = None,
        usual: str | None = None,
        separator: str | None = None,
        in_file: bool = True,
    ) -> None:
        self.mark = decimal
        self._column, self._usual, self._separator, self._in_file = column, usual, separator, in_file
        self._given = decimal is not None
        self._has_fractions = False
        self._has_groups = False

    def saw(self, values: np.ndarray, mark: str) -> None:
        """Takes account of cells that were read elsewhere, as plain numbers with this mark."""
        if not self._has_fractions and (np.floor(values) < values).any():
            self.mark, self._has_fractions = mark, True

    def read_cells(self, cells: list[str], where: Callable[[int], str]) -> np.ndarray:
        """The numbers in a list of trimmed cells. Plain ones need no Arrow kernels, slow to load."""
        mark = self.mark or self._usual or ("." if self._separator == "," else None)
        if all(map(_PLAIN[mark].fullmatch, cells)):
            values = np.array([float(cell.replace(",", ".")) for cell in cells])
            self.saw(values, mark or ".")
            return values
        import pyarrow as pa

        return self.read(pa.array(cells, pa.string()), where)

    def read(self, cells: Any, where: Callable[[int], str]) -> np.ndarray:
        """The numbers in an Arrow array of text, with NaN for the missing ones."""
        import pyarrow as pa
        import pyarrow.compute as pc

        def matching(pattern: str) -> np.ndarray:
            return np.asarray(pc.match_substring_regex(text, pattern).fill_null(False))

        def refuse(rows: np.ndarray, reason: str) -> InputError:
            row = int(rows.argmax())
            holds = "There is" if self._column is None else f"Column {self._column!r} holds"
            return InputError(f"{holds} {cells[row].as_py().strip()!r:.60} in {where(row)}, {reason}")

        text = pc.utf8_lower(pc.utf8_trim_whitespace(cells))
        text = pc.if_else(pc.is_in(text, pa.array(sorted(_MISSING), text.type)), None, text)
        present = np.asarray(text.is_valid())
        valid = {mark: matching(pattern) for mark, pattern in _SPELLINGS.items()}
        if (present & ~valid["."] & ~valid[","]).any():
            for pattern, replacement in (*_RESPELLINGS, *((f"^{w}$", n) for w, n in _TRUTH.items())):
                text = pc.replace_substring_regex(text, pattern, replacement)
            valid = {mark: matching(pattern) for mark, pattern in _SPELLINGS.items()}
        if (words := present & ~valid["."] & ~valid[","]).any():
            if_missing = "" if self._column is None else ", or leave it empty if it is missing"
            raise refuse(words, f"which is not a number. Correct it{if_missing}.")

        telling = valid["."] != valid[","]
        two_ways = matching(_TWO_WAYS)
        if self.mark is None and telling.any():
            self.mark = "." if valid["."][telling.argmax()] else ","
        if self.mark is None and two_ways.any():
            self.mark = self._assumed_mark(matching(r"\."), matching(","), present & ~two_ways)
            if self.mark is None:
                raise refuse(two_ways, f"where the mark may be decimal or group thousands. {self._remedy()}")
        mark = self.mark or "."
        other = "," if mark == "." else "."
        if (strays := present & ~valid[mark]).any():
            whose = (
                "as given"
                if self._given
                else "elsewhere"
                if self._column is None
                else "in the rest of the column"
            )
            raise refuse(strays, f"but the decimal mark is {mark!r} {whose}. Use one mark throughout.")

        grouped = matching(f"[{other}]")
        self._has_groups |= bool((grouped & ~two_ways).any())
        self._has_fractions |= bool(matching(f"[{mark}]").any())
        # A lone "1,234" among decimal points is as likely a slip of the hand as a thousand.
        if grouped.any() and self._has_fractions and not (self._has_groups or self._given):
            raise refuse(grouped, f"but its other numbers have the decimal mark {mark!r}. {self._remedy()}")
        text = pc.replace_substring(pc.replace_substring_regex(text, f"[{other}{_SPACES}]", ""), ",", ".")
        return arrow_floats(text.cast(pa.float64()))

    def _assumed_mark(self, with_point: np.ndarray, with_comma: np.ndarray, whole: np.ndarray) -> str | None:
        """The mark of a column that holds only whole numbers and the likes of "1.234"."""
        points, commas = with_point.any(), with_comma.any()
        if points and commas:
            return None
        if self._usual is not None:
            # In a comma-separated file, cells such as "1,5" in another column may well be lists.
            return None if points and self._usual == self._separator == "," else self._usual
        if commas or self._separator == ";":
            return None
        return "." if self._separator == "," or not whole.any() else None

    def _remedy(self) -> str:
        if not self._in_file:
            return "Store the column as numbers."
        return "Say which is meant with TextTable(file, decimal='.') or decimal=','."
