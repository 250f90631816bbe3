"""From a table to selected, checked and sorted events, a chunk at a time."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from bayesfit.display import counted
from bayesfit.errors import InputError
from bayesfit.formulas.evaluation import evaluate, require_row_by_row
from bayesfit.formulas.expression import ONE, Expr, leaves
from bayesfit.inputs import Chunk, Table
from bayesfit.prediction.binning import Binning
from bayesfit.prediction.events import Events

T = TypeVar("T")


@dataclass
class Tally:
    """What became of a table's rows."""

    rows: int = 0
    selected: int = 0
    outside: int = 0
    on_top_edge: int = 0
    cut_with_gaps: int = 0
    """Rows that the selection removed while a column in the selection itself had no value."""
    faults: dict[str, tuple[int, str]] = field(default_factory=dict)
    """For each column with missing values in selected rows: how many, and where the first is."""
    notes: list[str] = field(default_factory=list)
    """The table's notes. Some arise only in reading, which may happen in another process."""

    def add(self, other: "Tally") -> None:
        for name in ("rows", "selected", "outside", "on_top_edge", "cut_with_gaps"):
            setattr(self, name, getattr(self, name) + getattr(other, name))
        for what, (count, place) in other.faults.items():
            self.fault(what, count, place)
        self.notes += other.notes

    def fault(self, what: str, count: int, place: str) -> None:
        earlier, first = self.faults.get(what, (0, place))
        self.faults[what] = (earlier + count, first)

    def require_usable(self, table: Table) -> None:
        for what, (count, place) in self.faults.items():
            raise InputError(
                f"{what} is missing, NaN or infinite in {counted(count, 'selected row')} of {table.name}; "
                f"the first is {place}. Mend them, or remove them with a selection such as isfinite(x)"
                + (" or len(x) > 0." if "[" in what else ".")
            )
        if not self.rows:
            raise InputError(f"There are no rows in {table.name}.")
        if not self.selected:
            raise InputError(f"The selection leaves none of the {self.rows:,} rows of {table.name}.")


@dataclass(frozen=True)
class Reader:
    """A table, and how its rows become events."""

    table: Table
    binning: Binning
    observables: Sequence[Expr]
    selection: Expr
    weight: Expr
    seeds: tuple[int, ...] = ()
    """Each seed resamples the events once more, the same way at every reading."""
    extras: Sequence[Expr] = ()
    """Further formulas whose columns the events must keep."""

    @property
    def kept(self) -> tuple[str, ...]:
        return leaves([self.weight, *self.extras], "column")

    def parts(self) -> list["Reader"]:
        """One reader per file."""
        parts = self.table.parts()
        if len(parts) == 1:
            return [self]
        return [
            replace(self, table=part, seeds=tuple(seed + number for seed in self.seeds))
            for number, part in enumerate(parts)
        ]

    def map(self, work: Callable[["Reader"], T], executor: Executor | None) -> Iterator[T]:
        """Do the work on each file, and give the results in the files' order."""
        return executor.map(work, self.parts()) if executor and self.table.files else map(work, self.parts())

    def chunks(self, tally: Tally | None = None) -> Iterator[Events]:
        """The events inside the bins, with the columns that the weight needs."""
        keys = leaves([*self.observables, self.selection, self.weight, *self.extras], "column")
        generators = [np.random.default_rng(seed) for seed in self.seeds]
        for chunk in self.table.chunks(keys):
            events = self._events(chunk, Tally() if tally is None else tally)
            for rng in generators:
                events = events.resampled(rng)
            yield events
        if tally is not None:
            tally.notes += self.table.notes

    def _events(self, chunk: Chunk, tally: Tally) -> Events:
        if not tally.rows:
            for expression in (*self.observables, self.selection):
                require_row_by_row(expression, chunk.columns, chunk.size, {})
        cut = None if self.selection is ONE else evaluate(self.selection, chunk.columns, chunk.size) == 0
        coordinates = [evaluate(observable, chunk.columns, chunk.size) for observable in self.observables]
        checked = {f"The column {key!r}": values for key, values in chunk.columns.items()}
        for name, observable, values in zip(self.binning.axes, self.observables, coordinates, strict=True):
            if observable.op != "column":
                checked[f"The observable {name!r}"] = values
        for what, values in checked.items():
            if not (finite := np.isfinite(values)).all():
                bad = ~finite if cut is None else ~(finite | cut)
                if bad.any():
                    tally.fault(what, int(bad.sum()), chunk.where(int(bad.argmax())))
        if cut is not None:
            # An index past the end of a short list is the usual thing for a selection to remove.
            plain = [
                chunk.columns[key] for key in leaves([self.selection], "column") if not key.endswith("]")
            ]
            tally.cut_with_gaps += int((np.any([np.isnan(values) for values in plain], axis=0) & cut).sum())

        index, on_top_edge = self.binning.locate(coordinates, cut)
        kept = {key: chunk.columns[key] for key in self.kept}
        events = Events.sorted(kept, index, self.binning.size)
        selected = chunk.size - (0 if cut is None else int(cut.sum()))
        tally.add(Tally(chunk.size, selected, selected - events.size, on_top_edge))
        return events
