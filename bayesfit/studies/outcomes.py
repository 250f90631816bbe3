"""Every likely result of a counting experiment, for sums that need no toys."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayesfit import progress
from bayesfit.errors import InputError
from bayesfit.model import BuiltModel
from bayesfit.native import Floats, Ints

# An outcome is left out if its log probability lies this much further below the highest than the data's.
_DEPTH = 14.0
_DEEPEST_DATA = 60.0
_MOST_GROUPS = 30
_MOST_OUTCOMES = 50_000
"""Sums run in one process, so beyond this toys on many are quicker."""
_PROBES = 128
_PROPORTIONAL = 1e-11


class Likely(NamedTuple):
    """Outcomes, with all but a little of the probability."""

    totals: Ints
    """A row for each outcome, with the number of events in each group of bins."""
    probabilities: Floats
    omitted: float


def predicted(built: BuiltModel, x: Floats) -> Floats:
    """The expected data in every used bin."""
    rows = np.empty((3, len(built.counts)))
    built.expectation(np.ascontiguousarray(x), rows)
    return rows[0]


def poisson_cost(totals: np.ndarray, means: Floats) -> Floats:
    """−2 ln of the Poisson probability of each row, up to a term that depends on the row alone."""
    return 2 * (means - special.xlogy(totals, np.maximum(means, 0))).sum(axis=-1)


@dataclass(frozen=True)
class Outcomes:
    """The data of a model whose toys redraw nothing but counts, reduced to the totals that matter."""

    observed: Floats
    groups: Ints
    """Each bin's group, or −1 if the bin does not matter."""
    poisson: bool = False
    """Whether differences of the cost are those of `poisson_cost` over the groups."""

    @classmethod
    def of_bins(cls, built: BuiltModel) -> "Outcomes":
        """Each bin on its own, as a test of the fit's quality needs."""
        return cls(built.counts, np.arange(len(built.counts)))

    @classmethod
    def sufficient(cls, models: Sequence[BuiltModel]) -> "Outcomes":
        """For differences of the cost, within or between models of the same data.

        Under a Poisson likelihood, bins whose predictions keep their ratio count only through their sum, and a
        bin whose prediction never changes drops out.
        """
        probes = [_probes(built) for built in models]
        if not all(_is_poisson(built, *own) for built, own in zip(models, probes, strict=True)):
            return cls.of_bins(models[0])
        shapes = np.vstack([means for _, means in probes]).T
        shapes = shapes / np.abs(shapes).sum(axis=1, keepdims=True)
        groups = np.full(len(shapes), -1)
        waiting = ~_proportional(shapes, shapes[:, :1])
        for group in range(_MOST_GROUPS + 1):
            if waiting.any():
                members = waiting & _proportional(shapes, shapes[waiting.argmax()])
                groups[members], waiting = group, waiting & ~members
        return cls.of_bins(models[0]) if waiting.any() else cls(models[0].counts, groups, True)

    def totals(self, per_bin: Floats) -> Floats:
        used = self.groups >= 0
        return np.bincount(self.groups[used], per_bin[used]).astype(np.float64)

    def each(
        self, totals: Ints, shares: Floats, function: Callable[[Floats], Any], refused: Any
    ) -> list[Any]:
        """The function of data with each row's totals; `refused` where the statistic cannot take those.

        A group's total is shared among its bins as closely to `shares` as whole numbers allow.
        """
        members = [np.flatnonzero(self.groups == group) for group in range(totals.shape[1])]
        sums = [np.cumsum(shares[own] if (shares[own] > 0).all() else np.ones(len(own))) for own in members]
        results = []
        with progress.task("Summing over the outcomes", len(totals)) as advance, progress.showing(False):
            for row in totals:
                counts = np.where(self.groups < 0, np.rint(self.observed), 0.0)
                for total, own, running in zip(row, members, sums, strict=True):
                    counts[own] = np.diff(np.rint(total * running / running[-1]), prepend=0)
                try:
                    results.append(function(counts))
                except InputError:
                    results.append(refused)
                advance()
        return results

    def likely(self, means: Floats, most: int) -> Likely | None:
        """The outcomes for these means by bin; None if there are more than `most`."""
        means, most = self.totals(means), min(most, _MOST_OUTCOMES)
        if len(means) > _MOST_GROUPS:
            return None
        peaks = _log_poisson(np.floor(means), means)
        of_data = float((peaks - _log_poisson(self.totals(self.observed), means)).sum())
        depth = _DEPTH + np.clip(of_data, 0, _DEEPEST_DATA)
        totals, drops, probabilities, omitted = np.empty((1, 0), np.int64), np.zeros(1), np.ones(1), 0.0
        for mean, peak in zip(means, peaks, strict=True):
            spread = np.sqrt(2 * depth * mean)
            if spread > most:
                return None
            counts = np.arange(int(max(mean - spread, 0)), int(mean + spread + depth) + 1)
            if len(drops) * len(counts) > 200 * most:
                return None
            logs = _log_poisson(counts, mean)
            drops, joint = drops[:, None] + (peak - logs), probabilities[:, None] * np.exp(logs)
            kept = drops <= depth
            if kept.sum() > most:
                return None
            tails = special.pdtrc(counts[-1], mean) + (special.pdtr(counts[0] - 1, mean) if counts[0] else 0)
            omitted += probabilities.sum() * tails + joint[~kept].sum()
            rows, columns = np.nonzero(kept)
            totals = np.column_stack([totals[rows], counts[columns]])
            drops, probabilities = drops[kept], joint[kept]
        return Likely(totals, probabilities, float(omitted))


def _log_poisson(counts: np.ndarray, means: Floats | float) -> Floats:
    return special.xlogy(counts, means) - means - special.gammaln(counts + 1)


def _proportional(shapes: Floats, reference: Floats) -> np.ndarray:
    return np.all(np.abs(shapes - reference) <= _PROPORTIONAL * np.abs(reference), axis=1)


def _probes(built: BuiltModel) -> tuple[Floats, Floats]:
    """Points across the box and through the decades around the start, each axis in strata; and the prediction."""
    space, rng = built.space, np.random.default_rng(0)
    even, decades = (rng.random((2, _PROBES, len(space.names))).argsort(axis=1) + 0.5) / _PROBES
    widths = space.high - space.low
    shortest = 1e-3 * np.minimum(np.abs(space.start), widths) + 1e-30 * widths * (space.start == 0)
    steps = rng.choice([-1, 1], even.shape) * shortest**decades * widths ** (1 - decades)
    points = np.vstack([space.low + widths * even, np.clip(space.start + steps, space.low, space.high)])
    means = np.array([predicted(built, x) for x in points])
    finite = np.isfinite(means).all(axis=1)
    return points[finite], means[finite]


def _is_poisson(built: BuiltModel, points: Floats, means: Floats) -> bool:
    """Whether the cost is the plain Poisson one, as `poisson` and `effective` are for exact predictions."""
    possible = np.flatnonzero((means > 0).all(axis=1))[:4]
    if not len(possible):
        return False
    for pattern in ([1.0], [2.0, 3.0, 1.0]):
        counts: Floats = np.resize(pattern, len(built.counts))
        other = built.with_counts(counts)
        costs = [other.evaluate(x)[0] for x in points[possible]]
        deviances = np.subtract(poisson_cost(counts, means[possible]), poisson_cost(counts, counts))
        if not np.allclose(costs, deviances, rtol=1e-9, atol=1e-9):
            return False
    return True
