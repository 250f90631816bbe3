"""Reading events and histograms into one channel's bins."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesfit.display import counted
from bayesfit.formulas.evaluation import evaluate
from bayesfit.formulas.expression import ONE, apply
from bayesfit.formulas.scope import MOVING_EVENTS, Formula, Scope
from bayesfit.inputs import Table, open_table
from bayesfit.likelihood.channel import Observed, observed
from bayesfit.model.channel import Channel
from bayesfit.model.covariances import Covariances
from bayesfit.model.description import within
from bayesfit.model.findings import Findings
from bayesfit.model.per_bin import ChannelHistograms
from bayesfit.parameters.space import Space
from bayesfit.prediction.binning import Binning
from bayesfit.prediction.reading import Reader, Tally


@dataclass
class Settings:
    """What all channels share."""

    space: Space
    definitions: Mapping[str, Formula]
    compress: bool
    executor: Executor | None
    covariances: Covariances
    findings: Findings


@dataclass(frozen=True)
class _Centres:
    """The bin centres, as the table that an `exclude` formula sees."""

    columns: Sequence[str]
    name: str = "the bin centres"

    def find(self, name: str) -> str | None:
        return name if name in self.columns else None


class ChannelSources:
    """Opens one channel's inputs, and keeps what is found out about them."""

    def __init__(self, name: str, channel: Channel, settings: Settings) -> None:
        self.name, self.channel, self.settings, self.findings = name, channel, settings, settings.findings
        self.binning = Binning(channel.bins)
        with within(f"In channel {name!r}"):
            self.included = ~self._excluded()
        self.histograms = ChannelHistograms(self.binning, self.included, settings.definitions)

    def scope(self, table: Any) -> Scope:
        return Scope(self.settings.space.names, self.settings.definitions, table)

    def open(self, source: Any) -> Table:
        table = open_table(source)
        self.findings.files += table.files
        return table

    def _excluded(self) -> np.ndarray:
        exclude, size = self.channel.exclude, self.binning.size
        if exclude is None:
            return np.zeros(size, bool)
        if isinstance(exclude, np.ndarray):
            return exclude.ravel()
        centres = self.binning.centres()
        definitions = {name: item for name, item in self.settings.definitions.items() if name not in centres}
        scope = Scope(self.settings.space.names, definitions, _Centres(tuple(centres)))
        return evaluate(scope.expression(exclude, "exclude", parameters=False), centres, size) != 0

    def reader(self, source: Any, select: Formula | None, weight: Formula, role: str) -> Reader:
        table = self.open(source)
        scope = self.scope(table)
        observables = [scope.observable(name) for name in self.binning.axes]
        cuts = [
            scope.expression(cut, "select", parameters=False, advice=MOVING_EVENTS)
            for cut in (self.channel.select, select)
            if cut is not None
        ]
        selection = apply("logical_and", *cuts) if len(cuts) == 2 else cuts[0] if cuts else ONE
        expression = scope.expression(weight, role, parameters=role == "weight")
        return Reader(table, self.binning, observables, selection, expression)

    def record(self, sample: str | None, table: Table, tally: Tally) -> None:
        self.findings.outside[self.name, sample] = tally.outside
        self.findings.notes += tally.notes
        what = f"channel {self.name!r}, {'data' if sample is None else f'sample {sample!r}'} ({table.name})"
        if tally.on_top_edge:
            self.findings.notes.append(
                f"In {what}: {counted(tally.on_top_edge, 'event')} exactly on the top edge, and so outside "
                "the bins, which are half-open. Raise that edge a little to keep them."
            )
        if tally.cut_with_gaps:
            self.findings.notes.append(
                f"In {what}: the selection removed {counted(tally.cut_with_gaps, 'row')} with a missing "
                "value in a column that it uses."
            )
        if tally.outside == tally.selected and sample is not None:
            self.findings.notes.append(
                f"In {what}: all {tally.selected:,} selected events lie outside the bins."
            )

    def histogram(self, source: Any, *, prediction: bool = False) -> Observed:
        histogram = self.histograms.read(source, prediction=prediction)
        self.findings.notes += histogram.notes
        self.findings.files += histogram.files
        values = histogram.values.ravel()
        return observed(
            values, values if histogram.variances is None else histogram.variances.ravel(), histogram.entries
        )
