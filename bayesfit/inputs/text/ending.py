"""The last lines of a text table: footers, and signs that the file is cut off."""

import re

from bayesfit.inputs.numbers import is_missing, marks_of
from bayesfit.inputs.text.layout import Layout
from bayesfit.inputs.text.lines import ALIGNED, comment_text, fitted, is_blank, is_rule, is_text, split

_SUMMARY = re.compile(
    r"(?:grand |sub)?(?:totals?|totale|totaal|sum|summe|somme|suma|gesamt|mean|average|итого|合計|合计)\s*:?",
    re.IGNORECASE,
)
_WORD = re.compile(r"[^\W\d_]{3}")
_FRACTION = re.compile(r"[+-]?\d*(?:[.,](\d*(?:[eEdD][+-]?\d*)?))?")


def footer_lines(lines: list[str], layout: Layout) -> list[int]:
    """Which of a file's last lines are totals or remarks under the rows."""
    footer = []
    for number in reversed(range(len(lines))):
        line = lines[number]
        if is_blank(line, layout.separator) or comment_text(line) is not None:
            continue
        apart = any(is_blank(earlier, layout.separator) for earlier in lines[max(number - 1, 0) : number])
        if not _is_footer(line, layout, apart):
            break
        footer.append(number)
    return footer[::-1]


def _is_footer(line: str, layout: Layout, apart: bool) -> bool:
    cells = split(line, layout.separator)
    # A stray quote may close a cell that began on an earlier line.
    if cells is None or line.count('"') % 2:
        return False
    filled = [cell for cell in cells if not is_missing(cell)]
    if is_rule(line) and len(cells) != len(layout.names):
        return True
    if not filled or not is_text(cells[0] or filled[0]):
        return False
    if _SUMMARY.fullmatch(filled[0]):
        return True
    if not _WORD.search(line):
        return False
    is_sentence = " " in line.strip()
    if len(layout.names) == 1 or not layout.numeric[0]:
        # Here a lone word is as likely a bad value, or the start of a row that was cut off.
        short = len(layout.names) == 1 or fitted(cells, len(layout.names)) is None
        words = not any(map(marks_of, filled)) and not re.match(r"\s*[-+.\d]", line)
        return words and (apart or (short and is_sentence and len(filled) == 1))
    numbers = sum(not is_text(cell) for cell in filled)
    if layout.separator == ALIGNED and len(cells) != len(layout.names):
        return 2 * numbers <= len(filled)
    if apart and " " in cells[0] and not re.search(r"\d", cells[0]):
        return True
    return numbers == 0 and (apart or len(filled) < len(layout.names))


def looks_cut_off(lines: list[str], layout: Layout) -> bool:
    """Whether a last line without a line end stops within a number, to judge by the rows above it."""
    width = len(layout.names)
    rows = [split(line, layout.separator) or [] for line in lines]
    if not rows or len(rows[-1]) != width or comment_text(lines[-1]) is not None:
        return False
    if not rows[-1][-1]:
        return len(rows) > 10 and any(rows[-1]) and all(row and row[-1] for row in rows[:-1])
    return stops_short([row[-1] for row in rows if len(row) == width and row[-1]])


def stops_short(cells: list[str]) -> bool:
    """Whether the last of some numbers has fewer decimals than the format of the others allows."""
    matches = [_FRACTION.fullmatch(cell) for cell in cells]
    if len(matches) < 6 or not all(matches):
        return False
    *above, last = [match[1] or "" for match in matches if match]
    lengths = {len(fraction) for fraction in above}
    # Trailing zeros and exponents prove a fixed format, in which no number is shorter than another.
    fixed = len(lengths) == 1 and any(re.search(r"0$|[eEdD]", fraction) for fraction in above)
    return min(lengths) - len(last) >= (1 if fixed else 5)
