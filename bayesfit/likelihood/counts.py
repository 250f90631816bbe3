"""What a channel's data may look like at given parameter values, the simulation's own error included."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesfit.errors import InputError
from bayesfit.likelihood.channel import BuiltChannel, Observed
from bayesfit.machine import mapped
from bayesfit.native import Floats, Routine
from bayesfit.statistics.table import STATISTICS

# A relative variance below this is as good as none, and keeps the gamma functions finite.
_EXACT = 1e-12


@dataclass(frozen=True)
class Expectation:
    """A channel's W and V at many parameter values, indexed by draw and bin."""

    channel: BuiltChannel
    sumw: Floats
    sumw2: Floats

    @classmethod
    def at(cls, channel: BuiltChannel, vectors: Floats, threads: int = 1) -> "Expectation":
        sums = np.empty((2, len(vectors), channel.size))

        def fill(row: int) -> None:
            sums[:, row] = channel.predicted(vectors[row])

        mapped(fill, range(len(vectors)), threads)
        return cls(channel, *sums)

    @property
    def possible(self) -> np.ndarray:
        positive = self.sumw >= 0 if self.channel.statistic.measures_yield else self.sumw > 0
        return np.asarray((positive & (self.sumw < np.inf) & (self.sumw2 < np.inf)).all(axis=1))

    @property
    def _variances(self) -> Floats:
        """V as the statistic sees it."""
        return np.maximum(self.sumw2, 0) * self.channel.statistic.sees_variance

    @property
    def _spreads(self) -> Floats:
        """V/W², which is as good as none where nothing is expected."""
        squares = self.sumw**2
        return np.maximum(
            np.divide(self._variances, squares, out=np.zeros(squares.shape), where=squares > 0), _EXACT
        )

    def given_the_others(self) -> tuple[Floats, Floats]:
        """Each bin's expected data, and that mean's relative variance, without a look at the bin's own data."""
        channel, w, v = self.channel, self.sumw, self._variances
        if channel.statistic.measures_yield:
            return w, self._spreads
        half = 0.5 * channel.data_weights()
        others = np.maximum(_others(channel.counts), half)
        others_variance = np.maximum(_others(channel.variances), 2 * half**2)
        w_others = _others(w)
        return others * w / w_others, v / w**2 + others_variance / others**2 + _others(v) / w_others**2

    def log_density(self, counts: Floats | None = None) -> Floats:
        """Each bin's negative binomial density of its count, given the parameters and the other bins.

        Weighted data count in units of their typical weight.
        """
        mean, spread = self.given_the_others()
        unit = self.channel.data_weights()
        n, mean, k = (self.channel.counts if counts is None else counts) / unit, mean / unit, 1 / spread
        # log Γ(n + k) − log Γ(k), by the beta function, which does not cancel when k is huge.
        rising = np.where(n > 0, special.gammaln(n + (n == 0)) - special.betaln(n + (n == 0), k), 0.0)
        return (
            rising
            - special.gammaln(n + 1)
            + special.xlogy(n, mean / (mean + k))
            - k * np.log1p(mean / k)
            - np.log(unit)
        )

    def replicated(self, rng: np.random.Generator) -> Floats:
        """One new data set per draw. A statistic that sees only shapes keeps the number of events."""
        channel, spread = self.channel, self._spreads
        unit = channel.data_weights()
        means = np.maximum(rng.gamma(1 / spread, spread), 1e-300) * self.sumw / unit
        if channel.statistic.measures_yield:
            return rng.poisson(np.minimum(means, 1e18)) * unit
        events = max(round(float((channel.counts / unit).sum())), 1)
        return rng.multinomial(events, means / means.sum(axis=1, keepdims=True)) * unit

    def discrepancies(self, replicas: Floats) -> Floats:
        """Two rows: the statistic of the data at each draw, and that of the draw's replica."""
        channel = self.channel
        statistic = STATISTICS[channel.statistic.tested_by or channel.statistic.name]
        # One routine serves all replicas, which take turns in its record's arrays.
        data = channel.record._replace(variant=statistic.variant)
        observed, replicated = channel.kernel(statistic), Routine(statistic.kernel.address, data)
        per_event = channel.n_data / channel.counts.sum() if channel.n_data else 1
        predictions, events = np.stack([self.sumw, self.sumw2], axis=1), per_event * replicas.sum(axis=1)
        values, slopes = np.empty((2, len(replicas))), np.empty((2, channel.size))
        for row, (replica, prediction) in enumerate(zip(replicas, predictions, strict=True)):
            data.counts[:], data.totals[0] = replica, events[row]
            values[:, row] = observed(prediction, slopes), replicated(prediction, slopes)
        return values


def _others(values: Floats) -> Floats:
    """For each bin the sum over all others, without subtracting, since one bin may dominate."""
    total = np.zeros(values.shape)
    total[..., 1:] = np.cumsum(values[..., :-1], axis=-1)
    total[..., :-1] += np.cumsum(values[..., :0:-1], axis=-1)[..., ::-1]
    return total


def expected_by_bin(channel: BuiltChannel, truth: Floats) -> Floats:
    """The mean of the data in every bin, which is zero where the bin is left out."""
    sumw = np.where(channel.target >= 0, channel.predicted_by_bin(truth)[0], 0.0)
    totals = channel.grouped(sumw)
    allowed = np.isfinite(totals) & (
        (totals > 0) | ((totals == 0) & channel.statistic.measures_yield) | (not channel.needs_positive)
    )
    if not allowed.all():
        bad = int(allowed.argmin())
        raise InputError(
            f"No data can be expected at these values: in channel {channel.name!r} the prediction in "
            f"{channel.describe(bad)} is {totals[bad]:g}."
        )
    if not channel.needs_positive:
        return sumw
    # A merged bin may have a part that is negative; the whole keeps its total.
    positive = channel.grouped(np.maximum(sumw, 0))
    shrinking = np.divide(totals, positive, out=np.zeros(len(totals)), where=positive > 0)
    return np.maximum(sumw, 0) * shrinking[channel.target] * channel.normalisation(totals)


def poisson_data(channel: BuiltChannel, means: Floats, rng: np.random.Generator) -> Observed:
    """New data with these means by bin. Weighted ones count in units of their typical weight."""
    if not channel.data.weighted:
        counts = rng.poisson(means).astype(np.float64)
        return Observed(counts, counts, counts)
    weights = channel.data_weights()
    unit, effective = weights[channel.target], np.maximum(channel.counts / weights, 0).sum()
    counts = rng.poisson(means / unit).astype(np.float64)
    return Observed(
        counts * unit,
        counts * unit**2,
        counts * (channel.n_data / effective if effective else 1),
        counted=True,
    )
