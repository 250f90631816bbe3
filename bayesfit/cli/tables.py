"""Results as CSV files."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from bayesfit.files import write_csv

if TYPE_CHECKING:
    import pandas as pd


def _as_text(segments: Iterable[tuple[float, float]]) -> str:
    """A set as `[1.0, 2.0] [5.0, inf]`, with every digit."""
    return " ".join(f"[{float(lower)!r}, {float(upper)!r}]" for lower, upper in segments)


def write_table(path: Path, table: "pd.DataFrame", *, asimov: bool = False) -> None:
    """Write a table's columns. Expected results get one more, which says so."""
    table = table.map(lambda cell: _as_text(cell) if isinstance(cell, list | tuple) else cell)
    if asimov:
        table.insert(len(table.columns), "asimov", True, allow_duplicates=True)
    write_csv(path, table)


def write_intervals(path: Path, table: "pd.DataFrame") -> None:
    """What `compare_intervals` returned; with both whole sets, if any has several pieces."""
    segments, rows = table.attrs["segments"], table.reset_index()
    if any(len(pieces) > 1 for sets in segments.values() for pieces in sets.values()):
        for kind in ("minos", "credible"):
            rows[f"{kind}_segments"] = [segments[name][kind] for name in table.index]
    write_table(path, rows, asimov=table.attrs["expected"])
