"""Numbers and rows as rounded tables, in text or HTML."""

import html
import math
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

_LINE = 100


def rounded(value: float, error: float | None) -> str:
    """The value down to the error's second significant digit.

    >>> rounded(2.23317, 0.113), rounded(12345.6, 230), rounded(3.21e-9, 4e-10)
    ('2.23', '12350', '3.21e-09')
    """
    if not math.isfinite(value):
        return str(value)
    if not error or not math.isfinite(error):
        return f"{value:.6g}"
    last = math.floor(math.log10(float(f"{abs(error):.1e}"))) - 1
    value = round(value, -last) + 0.0
    first = math.floor(math.log10(abs(value))) if value else last + 1
    if -5 <= first < 7 or not value:
        return f"{value:.{max(-last, 0)}f}" if value or last > -7 else "0"
    return f"{value:.{min(max(first - last, 0), 16)}e}"


def resolution(centre: float, *ends: float) -> float | None:
    """The error to round to: the smallest distance to an end, but not one that merely touches a bound."""
    distances = [abs(end - centre) for end in ends if math.isfinite(end) and end != centre]
    distances = [distance for distance in distances if distance > 1e-4 * max(distances)]
    return max(min(distances), min(max(distances), 30 * min(distances)) / 10) if distances else None


def percent(fraction: float) -> str:
    """A level such as 68.27%."""
    return f"{100 * fraction:.6g}%"


def probability(p: float | None) -> str:
    return "none" if p is None else f"{p:#.2g}" if p > 1e-300 else "< 1e-300"


@dataclass(frozen=True)
class Grid:
    """A table of text. Columns of numbers are set flush right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def _numeric(self) -> list[bool]:
        columns = [[row[index] for row in self.rows if row[index]] for index in range(len(self.header))]
        return [bool(cells) and all(_is_number(cell) for cell in cells) for cells in columns]

    def text(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(len(line[index]) for line in lines) for index in range(len(self.header))]
        layout = list(zip(widths, self._numeric(), strict=True))
        return "\n".join(
            "  ".join(
                cell.rjust(width) if right else cell.ljust(width)
                for cell, (width, right) in zip(line, layout, strict=True)
            ).rstrip()
            for line in lines
        )

    def html(self) -> str:
        sides = ["right" if right else "left" for right in self._numeric()]

        def line(tag: str, cells: Sequence[str]) -> str:
            pairs = zip(cells, sides, strict=True)
            return "".join(
                f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>' for cell, side in pairs
            )

        body = "".join(f"<tr>{line('td', row)}</tr>" for row in self.rows)
        return f"<table><thead><tr>{line('th', self.header)}</tr></thead><tbody>{body}</tbody></table>"


def _is_number(cell: str) -> bool:
    try:
        float(cell.split()[0].replace(",", "").rstrip("%"))
    except (ValueError, IndexError):
        return False
    return True


Block = str | Grid


def note_lines(notes: Iterable[str]) -> list[str]:
    return [f"Note: {note}" for note in notes]


def as_text(blocks: Iterable[Block]) -> str:
    """Paragraphs and tables for a terminal; tables stand apart."""
    parts = [
        f"\n{block.text()}\n"
        if isinstance(block, Grid)
        else textwrap.fill(
            block, _LINE, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False
        )
        for block in blocks
    ]
    return "\n".join(parts).replace("\n\n\n", "\n\n").strip("\n")


def as_html(blocks: Iterable[Block]) -> str:
    parts = (block.html() if isinstance(block, Grid) else f"<p>{html.escape(block)}</p>" for block in blocks)
    # The classes keep Jupyter from reading a user's dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Displayed:
    """A base for results that print as tables, in a terminal and in Jupyter."""

    def _blocks(self) -> list[Block]:
        """What to show, notes aside."""
        return []

    def _everything(self) -> list[Block]:
        return [*self._blocks(), *note_lines(getattr(self, "notes", ()))]

    def __repr__(self) -> str:
        return as_text(self._everything())

    def _repr_html_(self) -> str:
        return as_html(self._everything())


def without_notes(result: Displayed) -> str:
    """The result's text alone, for a command that sends notes elsewhere."""
    return as_text(result._blocks())


def counted(number: Any, noun: str) -> str:
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"
