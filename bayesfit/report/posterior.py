"""What the plots read from a trace. PyMC loads only here, and only once there is a trace to read."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesfit.errors import InputError
from bayesfit.model import BuiltModel
from bayesfit.native import Floats
from bayesfit.report.arguments import chosen
from bayesfit.report.density import Density, density_of

_REPLICAS = 500


@dataclass(frozen=True)
class Draws:
    """A posterior's numbers by name, indexed by chain and draw."""

    chains: dict[str, Floats]
    bounds: dict[str, list[float | None]]
    labels: dict[str, str]

    @classmethod
    def of(cls, trace: Any) -> "Draws":
        from bayesfit.bayesian.traces import record_of, scalars_of

        record = record_of(trace)
        return cls(scalars_of(trace), record.bounds, record.labels)

    def points(self, names: list[str]) -> Floats:
        """A row for each name, without the draws in which any is undefined."""
        rows = np.array(
            [self.chains[chosen(name, self.chains, "sampled parameter")].ravel() for name in names]
        )
        return rows[:, np.isfinite(rows).all(axis=0)]

    def density(self, names: list[str]) -> Density | None:
        points = self.points(names)
        return density_of(points, [self._support(name, row) for name, row in zip(names, points, strict=True)])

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
    from bayesfit.bayesian.predictive import Expectation

    groups.require_trace_of(built, trace, "trace")
    stored = compat.group(trace, f"{kind}_predictive")
    if stored is not None and groups.COUNTS in stored:
        counts = stored[groups.COUNTS].transpose("chain", "draw", "bin").to_numpy()
        sizes = [own.size for own in built.channels.values()]
        parts = np.split(counts.reshape(-1, sum(sizes)), np.cumsum(sizes)[:-1], axis=1)
        return parts[list(built.channels).index(channel)].astype(np.float64)
    if kind == "prior":
        raise InputError("The trace has no prior predictive histograms. Sample with predictive=True.")
    expectation = Expectation.at(built.channels[channel], vectors_of(built, trace, _REPLICAS))
    if not expectation.possible.all():
        raise InputError(
            f"The prediction for channel {channel!r} is not positive at some of the trace's draws."
        )
    return expectation.replicated(np.random.default_rng(0))
