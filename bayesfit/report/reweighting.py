"""A sample, histogrammed in a true variable at many parameter values.

The model keeps only what its weights need, perhaps compressed, so it folds the sample anew: into the measured
bins times those of the variable.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from bayesfit import limits
from bayesfit.errors import InputError
from bayesfit.formulas.expression import leaves
from bayesfit.formulas.scope import Formula
from bayesfit.model import Channel, Model, Response, Template, built_of
from bayesfit.model.refolding import refolded, sources_of
from bayesfit.model.sources import ChannelSources
from bayesfit.native import Floats
from bayesfit.prediction.channel import Prediction
from bayesfit.report.arguments import chosen
from bayesfit.report.uncertainty import alone

_VARIABLE = "the variable"
_EVERYTHING = np.array([-np.inf, np.inf])


class Reweighting:
    """What takes part in the fit; or else all the events of the table `events`, or a response's whole density."""

    def __init__(
        self, model: Model, variable: Formula | None, channel: str | None, sample: str | None, events: Any
    ) -> None:
        self._model, self._built = model, (built := built_of(model))
        self.channel = built.channels[chosen(channel, built.channels, "channel")]
        self._described = model.channels[self.channel.name]
        given = {
            name: item for name, item in self._described.samples.items() if not isinstance(item, Template)
        }
        if not given:
            raise InputError(
                f"Channel {self.channel.name!r} has only templates, which have no true variables."
            )
        self.name = chosen(sample, given, "simulated sample")
        self.sample = next(item for item in self.channel.prediction.samples if item.name == self.name)
        self._given, self._variable = given[self.name], variable
        self.is_response = isinstance(self._given, Response)
        self.accepted = events is None and not self.is_response
        """Whether the events are those in the fit, each with its measured bin."""
        if self.is_response and events is not None:
            raise InputError(f"Sample {self.name!r} is a Response, which has no events. Leave events out.")
        if events is not None:
            self._given = replace(self._given, events=events, select=None, observables=None)

    def _sources(self, bins: dict[str, Floats], *, measured: bool) -> ChannelSources:
        """The reader of a channel with these axes, after the measured ones if those are asked for."""
        select = self._described.select if self.accepted else None
        axes = {**(self.channel.binning.axes if measured else {}), **bins}
        channel = Channel(data=None, bins=axes, samples={self.name: self._given}, select=select)
        define = {_VARIABLE: self._variable} if callable(self._variable) else {}
        return sources_of(self._model, channel, define, compress=self.sample.fold.streamed)

    @property
    def _key(self) -> str:
        """The variable as a key of `bins`, which is none of the channel's own."""
        if not isinstance(self._variable, str):
            return _VARIABLE
        name = self._variable
        return f"`{name}`" if name in self.channel.binning.axes and "`" not in name else name

    def likely_variable(self) -> str | None:
        """The weight's one column, or else the first whose name says that it is a true one."""
        if self.is_response:
            return next(iter(self._given.true))
        sources = self._sources({"0": _EVERYTHING}, measured=False)
        columns = leaves(
            [sources.reader(self._given.events, None, self._given.weight, "weight").weight], "column"
        )
        named = [name for name in columns if any(word in name.lower() for word in ("true", "truth", "gen"))]
        return next(iter(columns if len(columns) == 1 else named), None)

    def edges(self, count: int) -> Floats:
        """Bins over all the events; logarithmic ones for a steep spectrum."""
        if self.is_response:
            return self._given.true[chosen(self._variable, self._given.true, "true variable")]
        # Events that move have no bin of their own, and any of them may come into the range.
        measured = self.accepted and not self._given.observables
        sources = self._sources({self._key: _EVERYTHING}, measured=measured)
        reader = sources.reader(self._given.events, self._given.select, "1", "weight")
        reader = replace(reader, weight=reader.observables[-1])
        used = self.channel.target >= 0 if measured else np.ones(1, bool)
        low, high, total, size = np.inf, -np.inf, 0.0, 0
        for events in reader.chunks():
            x = events.evaluate(reader.weight)[np.repeat(used, events.counts)]
            low, high, total, size = x.min(initial=low), x.max(initial=high), total + x.sum(), size + len(x)
        if not low < high:
            raise InputError(f"The variable does not vary among the events of sample {self.name!r}.")
        steep = 0 < 100 * low < high and total / size < 0.1 * high
        edges = (np.geomspace if steep else np.linspace)(low, high, count + 1)
        edges[-1] += 1e-6 * (edges[-1] - edges[-2])
        return edges

    def _folded(self, edges: Floats) -> Prediction:
        """The fold, over the measured bins times the variable's."""
        if self.is_response:
            identity = replace(self._given, matrix=sparse.eye_array(len(edges) - 1, format="csr"))
            return refolded(self._sources({self._key: edges}, measured=False), self.name, identity)
        measured = self.channel.binning.size if self.accepted else 1
        if measured * (len(edges) + 1) > limits.BINS:
            raise InputError(
                f"{len(edges) - 1:,} true bins are too many for a channel with {measured:,} measured ones."
            )
        sources = self._sources({self._key: np.array([-np.inf, *edges, np.inf])}, measured=self.accepted)
        return refolded(sources, self.name, self._given)

    def _factors(self, vector: Floats) -> tuple[Floats, float]:
        """What turns the fold's W into expected data, by measured bin; and the sample's expected total."""
        channel, used = self.channel, self.channel.target >= 0
        factor = channel.normalisation(channel.predicted(vector)[0])
        scale, shares = (
            np.where(used, self.sample.factors(vector), 0.0),
            alone(channel, self.sample)(vector)[0],
        )
        if not self.accepted:
            # What was never measured has no bin, and takes the mean of the bins' factors.
            folded = np.divide(shares, scale, out=np.zeros(len(scale)), where=scale != 0)
            scale = np.array([shares[used].sum() / folded.sum() if np.ptp(scale[used]) else scale[used][0]])
        return factor * scale, factor * shares[used].sum()

    def histograms(self, edges: Floats, vectors: Floats) -> tuple[Floats, Floats]:
        """The expected data per bin, and the simulation's variance of that, each with a row per vector."""
        prediction, rows, totals = self._folded(edges), [], []
        for vector in vectors:
            factors, total = self._factors(vector)
            folded, powers = (
                prediction(vector).reshape(2, len(factors), -1),
                np.array([factors, factors**2])[..., None],
            )
            rows.append((np.where(powers != 0, folded, 0.0) * powers).sum(axis=1))
            totals.append(total)
        sums, variances = np.swapaxes(rows, 0, 1)
        if not (np.isfinite(sums).all() and np.isfinite(variances).all()):
            raise InputError(f"The weights of sample {self.name!r} are not finite at these parameter values.")
        if self.accepted and self._given.observables:
            # With one more axis, moving events are smoothed a little differently.
            sums *= np.divide(totals, sums.sum(axis=1), out=np.ones(len(sums)), where=sums.any(axis=1))[
                :, None
            ]
        slack = 1e-6 * np.sqrt(variances.sum(axis=1))
        if self.accepted and not np.allclose(sums.sum(axis=1), totals, rtol=1e-5, atol=slack):
            raise InputError(
                f"The events of sample {self.name!r} have changed since the model was built. Build it anew."
            )
        return (sums, variances) if self.is_response else (sums[:, 1:-1], variances[:, 1:-1])
