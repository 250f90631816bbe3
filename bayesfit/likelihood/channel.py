"""A channel once everything is read: which bins count, and whether the statistic can use them."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesfit.display import counted
from bayesfit.errors import InputError
from bayesfit.likelihood.merging import merged_groups
from bayesfit.native import Floats, Ints, Rebuilt, Routine
from bayesfit.prediction.binning import Binning
from bayesfit.prediction.channel import Grouped, Prediction
from bayesfit.statistics.base import Data, Statistic, data_of, precisions
from bayesfit.statistics.gaussian import COUNTING

_PROBES = 8
_MOST_VALUES_SHOWN = 8


@dataclass(frozen=True)
class Observed:
    """The data per bin: sums of weights, sums of their squares, and numbers of events."""

    values: Floats
    variances: Floats
    entries: Floats
    missing: bool = False
    """Whether the experiment has no data yet."""
    counted: bool = False
    """Whether they are known to be events of positive weight, even if they are weighted."""

    @cached_property
    def weighted(self) -> bool:
        return self.values is not self.variances and not np.allclose(self.values, self.variances, 1e-6, 0)


def observed(values: Floats, variances: Floats, entries: float | None) -> Observed:
    """A ready-made histogram. Its events are the effective ones, brought to `entries` if that is known."""
    effective = np.divide(values, variances, out=np.zeros(len(values)), where=variances > 0) * values
    if entries is not None and effective.any():
        effective *= entries / effective.sum()
    return Observed(values, variances, effective)


@dataclass(frozen=True, eq=False)
class Comparison:
    """How a channel is compared with its data."""

    statistic: Statistic
    counting: str = "expected"
    merge: float | None = None
    uncertain: np.ndarray | None = None
    """Bins that an absolute covariance gives an error, and that so count even without a prediction."""


class BuiltChannel(Rebuilt):
    """Data and prediction. The statistic sees groups of bins: single bins, unless thin ones are merged."""

    def __init__(
        self, name: str, binning: Binning, data: Observed, prediction: Prediction, comparison: Comparison
    ) -> None:
        self.name, self.binning, self.prediction, self.comparison = name, binning, prediction, comparison
        self.statistic, self.merge, self.data = comparison.statistic, comparison.merge, data
        shares = prediction.by_sample(prediction.space.start)
        self._group(self._groups(shares))
        self._check_data()
        self._check_start(shares, prediction.space.start)

    def _group(self, target: Ints) -> None:
        self.target = target
        """Each bin's group, or −1 if it is left out."""
        self.size = int(target.max()) + 1
        self.n_simulated = float(
            sum(self.grouped(sample.fold.entries).sum() for sample in self.prediction.samples)
        )
        self._count()

    def _count(self) -> None:
        self.counts, self.variances = self.grouped(self.data.values), self.grouped(self.data.variances)
        self.n_data = float(self.grouped(self.data.entries).sum())

    def changed(self, data: Observed, prediction: Prediction) -> "BuiltChannel":
        """The channel of a toy. Its data need not be possible at the start values."""
        twin = copy.copy(self)
        twin.data, twin.prediction = data, prediction
        if prediction is not self.prediction:
            twin._group(twin._groups(prediction.by_sample(prediction.space.start)))
        else:
            twin._count()
            if prediction.offset is None:
                vars(twin)["routines"] = self.routines
        twin._check_data()
        return twin

    def emptied(self, groups: np.ndarray) -> "BuiltChannel":
        """The channel without data in the groups that a mask marks."""
        kept, data = ~groups[self.target], self.data
        rest = replace(
            data, values=data.values * kept, variances=data.variances * kept, entries=data.entries * kept
        )
        return self.changed(rest, self.prediction)

    def regrouped(self, target: Ints) -> "BuiltChannel":
        """The channel with other groups of bins, to look at."""
        twin = copy.copy(self)
        twin._group(target)
        return twin

    @cached_property
    def routines(self) -> Grouped:
        events = 0.0 if self.statistic.measures_yield else float(self.counts.sum())
        return Grouped(self.prediction, self.target, events, self.needs_positive)

    @property
    def counting(self) -> int:
        return COUNTING.index(self.comparison.counting)

    @property
    def needs_positive(self) -> bool:
        """Whether the prediction is a mean number of events, and so cannot be negative."""
        return not self.statistic.normal or self.comparison.counting in ("expected", "cnp")

    @property
    def counts_events(self) -> bool:
        """Whether the data's errors are those of counting, and not their own."""
        plain = self.data.counted or not self.data.weighted
        return self.needs_positive or (self.comparison.counting == "observed" and plain)

    def grouped(self, values: Floats) -> Floats:
        """Sums over each group of values per bin."""
        used = self.target >= 0
        return np.bincount(self.target[used], values[used], self.size).astype(np.float64, copy=False)

    def predicted(self, values: Floats) -> Floats:
        """The rows W and V over the groups."""
        return self.routines.totals(values)

    def predicted_by_bin(self, values: Floats) -> Floats:
        """The rows W and V over all bins, with what absolute covariances' parameters add."""
        sums = self.prediction(values)
        if offset := self.prediction.offset:
            shift = values[self.prediction.space.indices(offset.names)] @ offset.loadings
            sums[0] += shift / self.normalisation(self.grouped(sums[0]))
        return sums

    def normalisation(self, sumw: Floats) -> float:
        """The factor that turns W over the groups into expected data."""
        if self.statistic.measures_yield or self.data.missing:
            return 1.0
        return float(self.counts.sum() / sumw.sum())

    def data_weights(self) -> Floats:
        """The typical weight of a data event in each group, U/n; 1 for plain counts."""
        return 1 / precisions(self.counts, self.variances)

    @property
    def record(self) -> Data:
        """The data as compiled code reads them."""
        return data_of(self.counts, self.variances, self.n_data, self.n_simulated, self.counting, False)

    def kernel(self, statistic: Statistic, *, normalised: bool = False) -> Routine:
        """A statistic bound to the data."""
        return statistic.bind(
            self.counts,
            self.variances,
            self.n_data,
            self.n_simulated,
            counting=self.counting,
            normalised=normalised,
        )

    def describe(self, group: int) -> str:
        bins = np.flatnonzero(self.target == group)
        first = self.binning.describe(int(bins[0]))
        return f"{first} with the {len(bins) - 1} merged into it" if len(bins) > 1 else first

    def _error(self, message: str) -> InputError:
        return InputError(f"In channel {self.name!r}: {message}")

    def _groups(self, shares: Floats) -> Ints:
        included = self.prediction.included
        if self.merge and np.isfinite(shares).all():
            sumw, sumw2 = shares.sum(axis=0)
            return merged_groups(self.binning.shape, included, sumw, sumw2, self.merge)
        empty = included & ~shares.any(axis=(0, 1))
        if self.comparison.uncertain is not None:
            empty &= ~self.comparison.uncertain
        if empty.any():
            # A bin may be empty at the start values only.
            for point in self.prediction.space.draw(np.random.default_rng(0), _PROBES):
                empty &= ~np.nan_to_num(self.prediction.by_sample(point)).any(axis=(0, 1))
        if (lost := empty & ((self.data.values != 0) | (self.data.variances != 0))).any():
            first = int(lost.argmax())
            others = f", like {counted(lost.sum() - 1, 'other bin')}" if lost.sum() > 1 else ""
            raise self._error(
                f"{self.binning.describe(first)} has data ({self.data.values[first]:g}) but no simulated events"
                f"{others}. Merge thin bins (merge=True, or wider bins), exclude them, or simulate more."
            )
        used = included & ~empty
        return np.where(used, np.cumsum(used) - 1, -1)

    def _check_data(self) -> None:
        statistic = self.statistic
        if self.size < statistic.fewest_bins:
            yields = "" if statistic.measures_yield else " To count events in fewer, use statistic='poisson'."
            raise self._error(
                f"there {'is' if self.size == 1 else 'are'} {counted(self.size, 'usable bin')}, and the "
                f"statistic needs at least {statistic.fewest_bins}. Check the bins' range, and what is excluded or "
                f"merged.{yields}"
            )
        if not (statistic.measures_yield or self.data.missing or self.variances.any() or self.counts.any()):
            raise self._error(
                "there are no data in the bins that are used. Check the bins' range and the selection. If no "
                "event was seen, use statistic='poisson'."
            )
        if self.comparison.counting == "none":
            return
        if (
            not statistic.normal
            and (bad := (self.counts < 0) | ((self.counts == 0) & (self.variances > 0))).any()
        ):
            raise self._error(
                f"the weighted data sum to {self.counts[bad][0]:g} in {self.describe(int(bad.argmax()))}, "
                "and the statistic needs a positive sum. Choose wider bins, exclude this one, add the background "
                "as a Template in place of subtracting it, or use statistic='gaussian' with counting='observed'."
            )
        if (
            self.comparison.counting != "observed"
            and (bad := (self.counts > 0) & (self.variances == 0)).any()
        ):
            raise self._error(f"the data in {self.describe(int(bad.argmax()))} have a variance of zero.")

    def residuals(self, values: Floats) -> Floats:
        """Data minus prediction per group, in standard deviations of that difference, for counted events.

        The variance has the data's and the simulation's parts, less what the normalisation takes out.
        """
        sumw, sumw2 = self.predicted(values)
        factor, weights = self.normalisation(sumw), self.data_weights()
        expected, own = factor * sumw, factor**2 * sumw2
        with np.errstate(all="ignore"):
            # Both histograms estimate the bin's mean, and each one's variance grows with that mean.
            pooled = (self.counts * own + expected**2 * weights) / (own + expected * weights)
            variance = pooled * (weights + own / expected)
            share = 0.0 if self.statistic.measures_yield else pooled / pooled.sum()
            taken_out = 0.0 if self.statistic.measures_yield else share**2 * variance.sum()
            pulls = (self.counts - expected) / np.sqrt(variance * (1 - 2 * share) + taken_out)
        return np.where(self.counts == expected, 0.0, pulls)

    def require_positive(self, start: Floats) -> None:
        """Refuse start values at which the statistic is undefined."""
        self._check_start(self.prediction.by_sample(start), start)

    def _check_start(self, shares: Floats, start: Floats) -> None:
        with np.errstate(invalid="ignore"):
            sumw, sumw2 = (self.grouped(row) for row in shares.sum(axis=0))
        allowed = (sumw > 0) | (not self.needs_positive)
        if self.statistic.measures_yield:
            allowed |= (sumw == 0) & ((self.counts == 0) | self.statistic.normal)
        if (bad := ~(allowed & np.isfinite(sumw) & np.isfinite(sumw2))).any():
            group, space = int(bad.argmax()), self.prediction.space
            own = shares[:, :, self.target == group].sum(axis=2)
            faults = (own[:, 0] < 0) | ~np.isfinite(own).all(axis=1)
            blamed = [
                (sample, share)
                for sample, share, fault in zip(self.prediction.samples, own[:, 0], faults, strict=True)
                if fault or not faults.any()
            ]
            names = dict.fromkeys(name for sample, _ in blamed for name in sample.names)
            shown = [
                f"{name} = {start[space.names.index(name)]:g}" for name in list(names)[:_MOST_VALUES_SHOWN]
            ]
            values = f" ({', '.join(shown)}{', …' if len(names) > len(shown) else ''})" if names else ""
            raise self._error(
                f"at the start values{values} the prediction in "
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
