"""What the plots read from a trace. ArviZ loads only here, and only once there is a trace to read."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesfit.errors import InputError
from bayesfit.model import BuiltModel
from bayesfit.native import Floats
from bayesfit.report.arguments import chosen
from bayesfit.report.density import Density, density_of

_REPLICAS = 500
# Positive draws span decades if these quantiles differ by this factor. The first is for parameters that cannot be
# zero. The second is far above the 22 of an exponential, which is merely piled against zero.
_DECADES_IF_POSITIVE, _DECADES = ((0.01, 0.99), 30), ((0.1, 0.9), 100)


@dataclass(frozen=True)
class Draws:
    """A posterior's numbers by name, indexed by chain and draw."""

    chains: dict[str, Floats]
    bounds: dict[str, list[float | None]]
    labels: dict[str, str]
    constrained: frozenset[str]
    expected: bool

    @classmethod
    def of(cls, trace: Any) -> "Draws":
        from bayesfit.bayesian.traces import record_of, scalars_of

        if isinstance(trace, cls):
            return trace
        record = record_of(trace)
        return cls(
            scalars_of(trace), record.bounds, record.labels, frozenset(record.constraints), record.expected
        )

    def points(self, names: list[str]) -> Floats:
        """A row for each name, without the draws in which any is undefined."""
        rows = np.array(
            [self.chains[chosen(name, self.chains, "sampled parameter")].ravel() for name in names]
        )
        return rows[:, np.isfinite(rows).all(axis=0)]

    def is_positive(self, name: str) -> bool:
        (values,) = self.points([name])
        return bool(len(values) and values.min() > 0)

    def spans_decades(self, name: str) -> bool:
        if not self.is_positive(name):
            return False
        levels, factor = _DECADES_IF_POSITIVE if ((self.bounds.get(name) or [0])[0] or 0) > 0 else _DECADES
        low, high = np.quantile(self.points([name]), levels)
        return bool(high > factor * low)

    def density(self, names: list[str], logarithmic: Collection[str] = ()) -> Density | None:
        """Per unit of each parameter, or per decade of those that are `logarithmic`."""
        points = self.points(names)
        supports = [self._support(name, row) for name, row in zip(names, points, strict=True)]
        for k in (k for k, name in enumerate(names) if name in logarithmic):
            points[k] = np.log(points[k])
            supports[k] = (
                math.log(supports[k][0]) if supports[k][0] > 0 else -math.inf,
                math.log(supports[k][1]),
            )
        if (found := density_of(points, supports)) is None:
            return None
        axes = zip(names, found.axes, strict=True)
        return replace(found, axes=[np.exp(axis) if name in logarithmic else axis for name, axis in axes])

    def _support(self, name: str, draws: Floats) -> tuple[float, float]:
        from bayesfit.bayesian.diagnosis import piled_against

        ends = self.bounds.get(name)
        if ends is None and len(draws):
            # A derived quantity has no stated bounds, but may inherit one.
            ends = [end if piled_against(draws, [end]) else None for end in (draws.min(), draws.max())]
        low, high = ends or (None, None)
        return -np.inf if low is None else low, np.inf if high is None else high


def vectors_of(built: BuiltModel, trace: Any, most: int) -> Floats:
    """Up to `most` draws, evenly spread over the chains, as whole parameter vectors."""
    from bayesfit.bayesian import groups
    from bayesfit.bayesian.traces import posterior_of

    groups.require_trace_of(built, trace, "trace")
    vectors = groups.vectors_of(built, posterior_of(trace))
    return vectors[np.linspace(0, len(vectors) - 1, min(most, len(vectors))).round().astype(int)]


def replicas_of(built: BuiltModel, trace: Any, channel: str, kind: str) -> Floats:
    """A channel's replicated data, a row per draw. The posterior's are drawn here if the trace has none."""
    from bayesfit.bayesian import compat, groups
    from bayesfit.bayesian.predictive import Replicas

    groups.require_trace_of(built, trace, "trace")
    stored, bins = compat.group(trace, f"{kind}_predictive"), built.bins_of([built.channels[channel]])
    if stored is not None and groups.COUNTS in stored:
        counts = stored[groups.COUNTS].transpose("chain", "draw", "bin").to_numpy()
        return counts.reshape(-1, len(built.counts))[:, bins].astype(np.float64)
    if kind == "prior":
        raise InputError("The trace has no prior predictive histograms. Sample with predictive=True.")
    replicas = Replicas.at(built, vectors_of(built, trace, _REPLICAS))
    if not replicas.possible.all():
        raise InputError("No data can come from the prediction at some of the trace's draws.")
    return replicas.replicated(np.random.default_rng(0))[:, bins]
