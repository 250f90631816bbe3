"""A sample's events, histogrammed in a true variable at many parameter values.

The model keeps only what its weights need, perhaps compressed or not at all, so the table is read again,
a chunk at a time.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bayesfit.errors import InputError
from bayesfit.formulas.evaluation import evaluate
from bayesfit.formulas.expression import column, leaves, substitute
from bayesfit.formulas.scope import Formula, Scope
from bayesfit.formulas.separation import event_parts
from bayesfit.inputs import open_table
from bayesfit.model import Model, Simulation, built_of
from bayesfit.native import Floats, Ints
from bayesfit.prediction.binning import Binning
from bayesfit.report.arguments import chosen


def simulations_of(model: Model, channel: str) -> dict[str, Simulation]:
    samples = model.channels[channel].samples
    return {name: sample for name, sample in samples.items() if isinstance(sample, Simulation)}


class Reweighting:
    """The events that take part in the fit, or else all those of the table `events`."""

    def __init__(
        self, model: Model, variable: Formula, channel: str | None, sample: str | None, events: Any
    ) -> None:
        self._built = built = built_of(model)
        self.channel = built.channels[chosen(channel, built.channels, "channel")]
        if not (simulations := simulations_of(model, self.channel.name)):
            raise InputError(
                f"Channel {self.channel.name!r} has only templates, which have no true variables."
            )
        self.name = chosen(sample, simulations, "simulated sample")
        given, self._own = simulations[self.name], events is None
        self._number = [item.name for item in self.channel.prediction.samples].index(self.name)
        self._table = open_table(given.events if self._own else events)
        scope = Scope(built.parameters, model.define, self._table)
        self._weight = scope.expression(given.weight, "weight")
        self._variable = (
            scope.observable(variable)
            if isinstance(variable, str)
            else scope.expression(variable, "the variable", parameters=False)
        )
        cuts = [model.channels[self.channel.name].select, given.select] * self._own
        self._cuts = [scope.expression(cut, "select") for cut in cuts if cut is not None]
        self._observables = [scope.observable(name) for name in self.channel.binning.axes if self._own]

    def _chunks(self) -> Iterator[tuple[Mapping[str, Floats], Floats, Ints]]:
        """The weight's columns, the variable, and the measured bin."""
        keys = leaves([self._weight, self._variable, *self._cuts, *self._observables], "column")
        for chunk in self._table.chunks(keys):
            kept, bins = np.ones(chunk.size, bool), np.zeros(chunk.size, np.int64)
            for cut in self._cuts:
                kept &= evaluate(cut, chunk.columns, chunk.size) != 0
            if self._own:
                coordinates = [evaluate(item, chunk.columns, chunk.size) for item in self._observables]
                bins = self.channel.binning.locate(coordinates, ~kept)[0]
                kept = (bins >= 0) & (self.channel.target[bins] >= 0)
            x = evaluate(self._variable, chunk.columns, chunk.size)[kept]
            if not np.isfinite(x).all():
                raise InputError(
                    f"The variable is missing, NaN or infinite for events of {self._table.name}."
                )
            yield {key: chunk.columns[key][kept] for key in leaves([self._weight], "column")}, x, bins[kept]

    def edges(self, count: int) -> Floats:
        """Bins over all the events; logarithmic ones for a steep spectrum."""
        low, high, total, size = np.inf, -np.inf, 0.0, 0
        for _, x, _ in self._chunks():
            low, high = x.min(initial=low), x.max(initial=high)
            total, size = total + x.sum(), size + len(x)
        if not low < high:
            raise InputError(f"The variable does not vary among the events of sample {self.name!r}.")
        steep = 0 < 100 * low < high and total / size < 0.1 * high
        edges = (np.geomspace if steep else np.linspace)(low, high, count + 1)
        edges[-1] = np.nextafter(high, np.inf)
        return edges

    def _factors(self, vector: Floats) -> tuple[Floats, float]:
        """What turns a weight into expected data, by measured bin; and the sample's expected total."""
        channel, sample = self.channel, self.channel.prediction.samples[self._number]
        places = self._built.space.indices
        shares = channel.prediction.by_sample(vector)[:, 0]
        factor = channel.normalisation(channel.grouped(shares.sum(axis=0)))
        scale, total = sample.factors(vector), float(channel.grouped(shares[self._number]).sum())
        if not self._own:
            # Events that were never measured have no bin, and take the mean of the bins' factors.
            used = scale[channel.target >= 0]
            if np.ptp(used) > 0:
                used = total / channel.grouped(sample.fold(vector[places(sample.fold.names)])[0, 0]).sum()
            scale = np.atleast_1d(used)[:1]
        return factor * scale, factor * total

    def histograms(self, edges: Floats, vectors: Floats) -> tuple[Floats, Floats]:
        """The expected data per bin, and the simulation's variance of that, each with a row per vector."""
        binning, parts = Binning({"": edges}), event_parts([self._weight])
        # What holds no parameter is worked out once for all the vectors.
        (rest,) = substitute([self._weight], {part: column(i) for i, part in enumerate(parts)})
        factors, totals = zip(*(self._factors(vector) for vector in vectors), strict=True)
        sums = np.zeros((2, len(vectors), len(edges)))
        for columns, x, bins in self._chunks():
            ready = {i: evaluate(part, columns, len(x)) for i, part in enumerate(parts)}
            places = binning.locate([x])[0] + 1
            for row, (vector, factor) in enumerate(zip(vectors, factors, strict=True)):
                weights = evaluate(rest, ready, len(x), self._built.named(vector)) * factor[bins]
                sums[:, row] += [np.bincount(places, w, len(edges)) for w in (weights, weights * weights)]
        if not np.isfinite(sums).all():
            raise InputError(f"The weights of sample {self.name!r} are not finite at these parameter values.")
        slack = 1e-6 * np.sqrt(sums[1].sum(axis=1))
        if self._own and not np.allclose(sums[0].sum(axis=1), totals, rtol=1e-5, atol=slack):
            raise InputError(
                f"{self._table.name} has changed since the model was built. Build the model anew."
            )
        return sums[0, :, 1:], sums[1, :, 1:]
