"""Reading what a channel describes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from bayesfit import progress
from bayesfit.display import counted
from bayesfit.errors import InputError
from bayesfit.formulas.evaluation import evaluate, require_row_by_row
from bayesfit.formulas.expression import ONE, apply, leaves
from bayesfit.formulas.scope import Formula, Scope
from bayesfit.inputs import BinnedTable, Table, is_histogram, open_table, read_histogram
from bayesfit.model.channel import BuiltChannel, Observed, observed
from bayesfit.model.description import Channel, Simulation, Template
from bayesfit.model.per_bin import checked_columns, find_column, read_per_bin
from bayesfit.parameters.space import Space
from bayesfit.prediction.binning import Binning
from bayesfit.prediction.channel import Prediction, Sample
from bayesfit.prediction.choice import fold_events
from bayesfit.prediction.compressed import Compressed
from bayesfit.prediction.fold import Fold, TemplateFold
from bayesfit.prediction.reading import Reader, Tally
from bayesfit.prediction.scale import Scale
from bayesfit.statistics.base import Statistic


@dataclass
class Settings:
    """What all channels share, and what building them finds out."""

    space: Space
    definitions: Mapping[str, Formula]
    statistic: Statistic
    compress: bool
    executor: Executor | None
    notes: list[str] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    outside: dict[tuple[str, str | None], int] = field(default_factory=dict)
    """Selected events outside the bins, by channel and sample; the sample None is the data."""


@dataclass(frozen=True)
class _Centres:
    """The bin centres, as the table that an `exclude` formula sees."""

    columns: Sequence[str]
    name: str = "the bin centres"

    def find(self, name: str) -> str | None:
        return name if name in self.columns else None


@contextmanager
def within(place: str) -> Iterator[None]:
    """Say in any error about input where it arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__


def tolerance_for(events: float) -> float:
    """The relative error in W that keeps the cost within 1e-6 × (1 + cost), given the data's size."""
    return min(1e-9, 3e-7 / math.sqrt(max(events, 1)))


class ChannelBuilder:
    """Reads one channel's data and samples."""

    def __init__(self, name: str, channel: Channel, settings: Settings) -> None:
        self._name, self._channel, self._settings = name, channel, settings
        self._binning = Binning(channel.bins)
        with within(f"In channel {name!r}"):
            self._included = ~self._excluded()

    def build(self) -> BuiltChannel:
        settings, channel = self._settings, self._channel
        with within(f"In the data of channel {self._name!r}"):
            data = self._data()
        tolerance = tolerance_for(data.entries.sum())
        samples = []
        with progress.task(f"Reading channel {self._name}", len(channel.samples)) as advance:
            for name, sample in channel.samples.items():
                with within(f"In sample {name!r} of channel {self._name!r}"):
                    scale = self._scale(sample)
                    samples.append(Sample(name, self._fold(name, sample, tolerance), scale))
                advance()
        prediction = Prediction(samples, settings.space, self._included, tolerance)
        if any(sample.fold.fallback for sample in samples) and not prediction.is_compressed_at(
            settings.space.start
        ):
            samples = [
                replace(sample, fold=sample.fold.uncompressed())
                if isinstance(sample.fold, Compressed) and sample.fold.names
                else sample
                for sample in samples
            ]
            prediction = Prediction(samples, settings.space, self._included, tolerance)
        return BuiltChannel(self._name, self._binning, data, prediction, settings.statistic, channel.merge)

    def _scope(self, table: Table | None) -> Scope:
        return Scope(self._settings.space.names, self._settings.definitions, table)

    def _open(self, source: Any) -> Table:
        table = open_table(source)
        self._settings.files += table.files
        return table

    def _excluded(self) -> np.ndarray:
        exclude, size = self._channel.exclude, self._binning.size
        if exclude is None:
            return np.zeros(size, bool)
        if isinstance(exclude, np.ndarray):
            return exclude.ravel()
        centres = self._binning.centres()
        definitions = {name: item for name, item in self._settings.definitions.items() if name not in centres}
        scope = Scope(self._settings.space.names, definitions, _Centres(tuple(centres)))
        return evaluate(scope.expression(exclude, "exclude", parameters=False), centres, size) != 0

    def _reader(self, source: Any, select: Formula | None, weight: Formula, role: str) -> Reader:
        table = self._open(source)
        scope = self._scope(table)
        observables = [scope.observable(name) for name in self._binning.axes]
        cuts = [
            scope.expression(cut, "select", parameters=False)
            for cut in (self._channel.select, select)
            if cut is not None
        ]
        selection = apply("logical_and", *cuts) if len(cuts) == 2 else cuts[0] if cuts else ONE
        expression = scope.expression(weight, role, parameters=role == "weight")
        return Reader(table, self._binning, observables, selection, expression)

    def _record(self, sample: str | None, table: Table, tally: Tally) -> None:
        self._settings.outside[self._name, sample] = tally.outside
        self._settings.notes += tally.notes
        what = f"channel {self._name!r}, {'data' if sample is None else f'sample {sample!r}'} ({table.name})"
        if tally.on_top_edge:
            self._settings.notes.append(
                f"In {what}: {counted(tally.on_top_edge, 'event')} exactly on the top edge, and so outside "
                "the bins, which are half-open. Raise that edge a little to keep them."
            )
        if tally.cut_with_gaps:
            self._settings.notes.append(
                f"In {what}: the selection removed {counted(tally.cut_with_gaps, 'row')} with a missing "
                "value in a column that it uses."
            )
        if tally.outside == tally.selected and sample is not None:
            self._settings.notes.append(
                f"In {what}: all {tally.selected:,} selected events lie outside the bins."
            )

    def _data(self) -> Observed:
        channel = self._channel
        if is_histogram(channel.data):
            if channel.data_weight is not None:
                raise InputError(
                    "data_weight needs a table of events. Give a weighted histogram its variances."
                )
            if channel.select is not None:
                self._settings.notes.append(
                    f"The data of channel {self._name!r} are a histogram, so select cuts only the simulation."
                )
            return self._histogram(channel.data)
        weight = "1" if channel.data_weight is None else channel.data_weight
        reader, tally = self._reader(channel.data, None, weight, "data_weight"), Tally()
        values, variances, entries = np.zeros((3, self._binning.size))
        for events in reader.chunks(tally):
            entries += events.counts
            if reader.weight is not ONE:
                require_row_by_row(reader.weight, events.columns, events.size, {})
                weights = events.evaluate(reader.weight)
                values += events.sums(weights)
                variances += events.sums(weights * weights)
        tally.require_usable(reader.table)
        self._record(None, reader.table, tally)
        if reader.weight is ONE:
            if (entries[self._included] == 1).all():
                self._settings.notes.append(
                    f"The data of channel {self._name!r} ({reader.table.name}) are read as events, and have "
                    "exactly one in each bin. If the rows are bins, give a BinnedTable with its column of "
                    "values."
                )
            return Observed(entries, entries, entries)
        if (bad := ~np.isfinite(variances)).any():
            raise InputError(
                f"data_weight is NaN or infinite for events in {self._binning.describe(int(bad.argmax()))}."
            )
        return Observed(values, variances, entries)

    def _histogram(self, source: Any) -> Observed:
        if isinstance(source, BinnedTable):
            values, variances, total = *self._binned_table(source), source.entries
        else:
            histogram = read_histogram(source, self._binning.axes)
            self._settings.notes += histogram.notes
            if isinstance(source, str | Path):
                self._settings.files.append(Path(str(source).rpartition(":")[0]).absolute())
            values, total = histogram.values.ravel(), histogram.entries
            variances = values if histogram.variances is None else histogram.variances.ravel()
        return observed(values, variances, total)

    def _binned_table(self, source: BinnedTable) -> tuple[np.ndarray, np.ndarray]:
        table, settings = self._open(source.table), self._settings
        keys = [find_column(table, name) for name in (source.values, source.errors) if name is not None]
        columns = read_per_bin(
            table, keys, self._binning, self._included, settings.definitions, settings.notes
        )
        return checked_columns(table, keys, columns, self._binning.describe)

    def _fold(self, name: str, sample: Simulation | Template, tolerance: float) -> Fold:
        settings = self._settings
        if isinstance(sample, Template):
            histogram = self._histogram(sample.histogram)
            return TemplateFold(histogram.values, histogram.variances, histogram.entries)
        reader = self._reader(sample.events, sample.select, sample.weight, "weight")
        # The grid is planned with a margin, since each evaluation is checked against the full tolerance.
        fold, tally = fold_events(
            reader,
            settings.space,
            compress=settings.compress,
            tolerance=tolerance / 3,
            executor=settings.executor,
        )
        self._record(name, reader.table, tally)
        return fold

    def _scale(self, sample: Simulation | Template) -> Scale:
        settings = self._settings
        table = None if sample.per_bin is None else self._open(sample.per_bin)
        expression, columns = self._scope(table).expression(sample.scale, "scale"), {}
        if table is not None:
            keys = leaves([expression], "column")
            if not keys:
                settings.notes.append(
                    f"The per-bin table {table.name} has no effect: scale uses none of its columns."
                )
            columns = read_per_bin(
                table, keys, self._binning, self._included, settings.definitions, settings.notes
            )
        return Scale(expression, columns, self._binning.size, settings.space)
