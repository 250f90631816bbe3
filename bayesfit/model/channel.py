"""A channel once everything is read: which bins count, and whether the statistic can use them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesfit.display import counted
from bayesfit.errors import InputError
from bayesfit.model.merging import effective_events, merged_groups
from bayesfit.native import Floats, Ints, Routine
from bayesfit.prediction.binning import Binning
from bayesfit.prediction.channel import Prediction
from bayesfit.statistics.arrays import FEWEST_BINS
from bayesfit.statistics.base import Statistic

_PROBES = 8
_THIN_WEIGHTED_DATA = 25
_THIN_SIMULATION = 10


@dataclass(frozen=True)
class Observed:
    """The data per bin: sums of weights, sums of their squares, and numbers of events."""

    values: Floats
    variances: Floats
    entries: Floats

    @cached_property
    def weighted(self) -> bool:
        return self.values is not self.variances and not np.allclose(self.values, self.variances, 1e-6, 0)


def observed(values: Floats, variances: Floats, entries: float | None) -> Observed:
    """A ready-made histogram. Its events are the effective ones, brought to `entries` if that is known."""
    effective = np.divide(values, variances, out=np.zeros(len(values)), where=variances > 0) * values
    if entries is not None and effective.any():
        effective *= entries / effective.sum()
    return Observed(values, variances, effective)


class BuiltChannel:
    """Data and prediction. The statistic sees groups of bins: single bins, unless thin ones are merged."""

    def __init__(
        self,
        name: str,
        binning: Binning,
        data: Observed,
        prediction: Prediction,
        statistic: Statistic,
        merge: float | None,
    ) -> None:
        self.name, self.binning, self.data, self.prediction = name, binning, data, prediction
        self.statistic, self.merge = statistic, merge
        shares = prediction.by_sample(prediction.space.start)
        self.target: Ints = self._groups(shares)
        """Each bin's group, or −1 if it is left out."""
        self.size = int(self.target.max()) + 1
        self.counts, self.variances = self.grouped(data.values), self.grouped(data.variances)
        self.n_data = float(self.grouped(data.entries).sum())
        self.n_simulated = float(
            sum(self.grouped(sample.fold.entries).sum() for sample in prediction.samples)
        )
        self._check_data()
        self._check_start(shares, prediction.space.start)

    def changed(self, data: Observed, prediction: Prediction) -> "BuiltChannel":
        return BuiltChannel(self.name, self.binning, data, prediction, self.statistic, self.merge)

    def grouped(self, values: Floats) -> Floats:
        """Sums over each group of values per bin."""
        used = self.target >= 0
        return np.bincount(self.target[used], values[used], self.size).astype(np.float64, copy=False)

    def predicted(self, values: Floats) -> Floats:
        """The rows W and V over the groups."""
        return np.array([self.grouped(row) for row in self.prediction(values)])

    def normalisation(self, sumw: Floats) -> float:
        """The factor that turns W over the groups into expected data."""
        return 1.0 if self.statistic.measures_yield else float(self.counts.sum() / sumw.sum())

    def data_weights(self) -> Floats:
        """The typical weight of a data event in each group, U/n; 1 for plain counts."""
        typical = np.full(self.size, self.variances.sum() / self.counts.sum())
        return np.divide(self.variances, self.counts, out=typical, where=self.counts > 0)

    def residuals(self, values: Floats) -> Floats:
        """Data minus prediction per group, in standard deviations of that difference.

        The variance has the data's and the simulation's parts, less what the normalisation takes out.
        """
        sumw, sumw2 = self.predicted(values)
        factor, weights = self.normalisation(sumw), self.data_weights()
        expected, own = factor * sumw, factor**2 * sumw2
        # Both histograms estimate the bin's mean, and each one's variance grows with that mean.
        pooled = (self.counts * own + expected**2 * weights) / (own + expected * weights)
        variance = pooled * (weights + own / expected)
        share = 0.0 if self.statistic.measures_yield else pooled / pooled.sum()
        return (self.counts - expected) / np.sqrt(variance * (1 - 2 * share) + share**2 * variance.sum())

    def routine(self, statistic: Statistic) -> Routine:
        bound = statistic.bind(self.counts, self.variances, self.n_data, self.n_simulated)
        return self.prediction.compared(self.target, bound)

    def describe(self, group: int) -> str:
        bins = np.flatnonzero(self.target == group)
        return self.binning.describe(int(bins[0])) + f" with the {len(bins) - 1} merged into it" * (
            len(bins) > 1
        )

    def _error(self, message: str) -> InputError:
        return InputError(f"In channel {self.name!r}: {message}")

    def _groups(self, shares: Floats) -> Ints:
        included = self.prediction.included
        if self.merge and np.isfinite(shares).all():
            sumw, sumw2 = shares.sum(axis=0)
            return merged_groups(self.binning.shape, included, sumw, sumw2, self.merge)
        empty = included & ~shares.any(axis=(0, 1))
        if empty.any():
            # A bin may be empty at the start values only.
            for point in self.prediction.space.draw(np.random.default_rng(0), _PROBES):
                empty &= ~np.nan_to_num(self.prediction.by_sample(point)).any(axis=(0, 1))
        if (lost := empty & ((self.data.values != 0) | (self.data.variances != 0))).any():
            first = int(lost.argmax())
            raise self._error(
                f"{self.binning.describe(first)} has data ({self.data.values[first]:g}) but no simulated "
                "events"
                + f", like {counted(lost.sum() - 1, 'other bin')}" * bool(lost.sum() > 1)
                + ". Merge thin bins (merge=True, or wider bins), exclude them, or simulate more."
            )
        used = included & ~empty
        return np.where(used, np.cumsum(used) - 1, -1)

    def _check_data(self) -> None:
        if self.size < FEWEST_BINS:
            raise self._error(
                f"there {'is' if self.size == 1 else 'are'} {counted(self.size, 'usable bin')}, and the "
                f"statistic needs at least {FEWEST_BINS}. Check the bins' range, and what is excluded or "
                "merged."
            )
        if not self.variances.any() and not self.counts.any():
            raise self._error(
                "there are no data in the bins that are used. Check the bins' range and the selection."
            )
        if (bad := (self.counts < 0) | ((self.counts == 0) & (self.variances > 0))).any():
            raise self._error(
                f"the weighted data sum to {self.counts[bad][0]:g} in {self.describe(int(bad.argmax()))}, "
                "and the statistic needs a positive sum. Merge bins, or add the background as a Template "
                "in place of subtracting it."
            )
        if (bad := (self.counts > 0) & (self.variances == 0)).any():
            raise self._error(f"the data in {self.describe(int(bad.argmax()))} have a variance of zero.")

    def require_positive(self, start: Floats) -> None:
        """Refuse start values at which the statistic is undefined."""
        self._check_start(self.prediction.by_sample(start), start)

    def _check_start(self, shares: Floats, start: Floats) -> None:
        with np.errstate(invalid="ignore"):
            sumw, sumw2 = (self.grouped(row) for row in shares.sum(axis=0))
        if (bad := ~((sumw > 0) & np.isfinite(sumw) & np.isfinite(sumw2))).any():
            group, space = int(bad.argmax()), self.prediction.space
            own = shares[:, :, self.target == group].sum(axis=2)
            faults = (own[:, 0] < 0) | ~np.isfinite(own).all(axis=1)
            blamed = [
                (sample, share)
                for sample, share, fault in zip(self.prediction.samples, own[:, 0], faults, strict=True)
                if fault or not faults.any()
            ]
            names = dict.fromkeys(
                name for sample, _ in blamed for name in sample.fold.names + sample.scale.names
            )
            values = ", ".join(f"{name} = {start[space.names.index(name)]:g}" for name in names)
            raise self._error(
                f"at the start values{f' ({values})' * bool(values)} the prediction in "
                f"{self.describe(group)} is {sumw[group]:g} with variance {sumw2[group]:g}, from "
                + ", ".join(f"sample {sample.name!r} ({share:g})" for sample, share in blamed)
                + ". It must be positive and finite: change the start values or the formulas, or merge or "
                "exclude the bin."
            )
        if not self.statistic.takes_exact and (exact := sumw2 == 0).any():
            raise self._error(
                f"the prediction in {self.describe(int(exact.argmax()))} is exact (its variance is zero), "
                f"which the statistic {self.statistic.name!r} cannot take. Use 'pearson' or 'poisson'."
            )

    def notes(self, values: Floats) -> list[str]:
        """What is left out, and where the χ² approximation is doubtful at these parameter values."""
        found = []
        if empty := int((self.prediction.included & (self.target < 0)).sum()):
            found.append(
                f"{counted(empty, 'bin')} empty in both data and simulation, left out of the fit and of ndof"
            )
        sumw, sumw2 = self.predicted(values)
        expected = sumw * self.normalisation(sumw)
        if self.data.weighted:
            expected = expected * self.counts.sum() / self.variances.sum()
        doubts = []
        if (few := (expected < 1).sum()) > 0:
            doubts.append(f"{counted(few, 'bin')} with an expected count below 1")
        if (few := (expected < 5).sum()) > 0.2 * self.size:
            doubts.append(f"{few} of {self.size} bins with an expected count below 5")
        if (few := (effective_events(sumw, sumw2) < _THIN_SIMULATION).sum()) > 0:
            doubts.append(
                f"{counted(few, 'bin')} with fewer than {_THIN_SIMULATION} effective simulated events"
            )
        thin = effective_events(self.counts, self.variances) < _THIN_WEIGHTED_DATA
        if self.data.weighted and thin.any():
            doubts.append(
                f"{counted(thin.sum(), 'bin')} with fewer than {_THIN_WEIGHTED_DATA} effective data events"
            )
        if doubts:
            found.append(
                f"thin bins, for which the χ² approximation is doubtful: {'; '.join(doubts)}. "
                "Merge bins, or check the fit with calibrate"
            )
        return [f"Channel {self.name!r} has {note}." for note in found]
