"""One line of a text table: its cells, and whether it is a row at all."""

import re
from functools import cache

from bayesfit.errors import InputError
from bayesfit.inputs.numbers import is_missing, marks_of

ALIGNED = " "
# No line holds this character, so splitting at it leaves one column.
ONE_COLUMN = "\0"
ROOT_TYPE = "/[CBbSsIiFfDdLlGgO]"
DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)

# Spreadsheets write failed formulas as #N/A, #DIV/0! or #NAME?, and those are cells.
_COMMENT = re.compile(r"\s*(?:#(?!N/?A\b|[A-Z/0]{3,9}[!?])+|%+|//+)")
_RULE = re.compile(r"(?=.*[-=_]{3})[-=_+|:,;\s]+|```\w*")
_JSON = re.compile(r'\s*(?:\{\s*(?:"[^"\n]*"\s*:|\})|\[\s*(?:[\[{\]]|(?:-?[\d.eE+-]+|"[^"\n]*")\s*,))')
_YAML_LINE = re.compile(r"""\s*(?:- .*|-|(?:[\w.]+|"[^"]*"|'[^']*'):(?: .*)?|---.*|%YAML.*)""")
_YAML_KEY_OR_ITEM = re.compile(r"\s*(?:[\w.\"']+:(?:\s|$)|- \S+$|- [-\[{\w]+[:, ])")
_LINES_OF_MARKUP = 400


def refuse_markup(lines: list[str], name: str) -> None:
    """Name JSON and YAML as what they are. Keys and values above a table are only its title."""
    head = [line for line in lines[:_LINES_OF_MARKUP] if line.strip() and comment_text(line) is None]
    if _JSON.match("\n".join(head)):
        raise InputError(
            f"{name} is JSON, or a list in brackets, and not a table. Give the numbers as CSV or Parquet. "
            "A HistFactory workspace is read by from_histfactory."
        )
    # Long values run on in indented lines.
    is_yaml = all(
        _YAML_LINE.fullmatch(line) or re.match(r"\s+(?:[^\d\s.+-]|.*[,\]}]$)", line) for line in head
    )
    if is_yaml and any(map(_YAML_KEY_OR_ITEM.match, head[:2])):
        raise InputError(f"{name} is YAML, and not a table. Give the numbers as CSV or Parquet.")


def comment_text(line: str) -> str | None:
    """What follows the mark of a comment line, or None if the line is no comment."""
    match = _COMMENT.match(line)
    return line[match.end() :].lstrip("#") if match else None


def is_blank(line: str, separator: str) -> bool:
    """Whether a line is an empty row. In a single column, `""` is how a missing value is written."""
    return not line.strip(" \t\f\u00a0" + ("" if separator == ONE_COLUMN else separator + '"'))


def is_rule(line: str) -> bool:
    """Whether a line is only drawn, as under a header or around a pasted table."""
    return _RULE.fullmatch(line) is not None


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not marks_of(cell)


def split(line: str, separator: str) -> list[str] | None:
    """The trimmed cells of a line, or None if it ends within quotes."""
    if separator == ALIGNED:
        line = line.strip(" \t")
        if '"' not in line:
            return [cell for cell in line.replace("\t", " ").split(" ") if cell]
    elif '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    cells, position, pattern = [], 0, _cell_pattern(separator)
    while match := pattern.match(line, position):
        quoted, rest, end = match.groups()
        cells.append(((quoted or "").replace('""', '"') + rest).strip())
        if not end:
            return cells
        position = match.end()
    return None


def fitted(cells: list[str], width: int) -> list[str] | None:
    """Exactly `width` cells, without empty ones or a comment after them; None if they are more or fewer."""
    if len(cells) <= width:
        return cells if len(cells) == width else None
    return cells[:width] if cells[width].startswith("#") or not any(cells[width:]) else None


@cache
def _cell_pattern(separator: str) -> re.Pattern[str]:
    gap = " \t" if separator == ALIGNED else re.escape(separator)
    end = f"[{gap}]+" if separator == ALIGNED else gap
    return re.compile(rf'(?: *"((?:[^"]|"")*+)"|(?! *"))([^{gap}]*)({end}|\Z)')
