"""The term of channels under `gaussian`: one alone, or all that covariances link."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesfit.errors import InputError, listed
from bayesfit.likelihood import linked_kernel, matrices
from bayesfit.likelihood.binned import compared
from bayesfit.likelihood.channel import BuiltChannel, Observed
from bayesfit.likelihood.counts import expected_by_bin, poisson_data
from bayesfit.likelihood.covariance import BinCovariance
from bayesfit.likelihood.term import DataTerm, Errors, Form, Predictive, Streams
from bayesfit.machine import mapped
from bayesfit.native import Floats, Routine
from bayesfit.parameters.space import Space
from bayesfit.statistics.gaussian import counting_variances

# Toys are Poisson counts around a shifted mean only if that mean is this many of its errors above zero,
_SURELY_POSITIVE = 3
# and if dropping negative eigenvalues adds less than this share to any bin's variance.
_NEGLIGIBLE = 0.01


class NormalChannels(DataTerm):
    """rᵀC⁻¹r with r = n − W, and C = diag(counting + V) + the covariances."""

    def __init__(self, channels: Sequence[BuiltChannel], covariances: Sequence[BinCovariance]) -> None:
        self.channels, self.covariances = tuple(channels), tuple(covariances)
        self._by_name = {channel.name: channel for channel in channels}
        ends = np.cumsum([0, *(channel.size for channel in channels)]).tolist()
        self._firsts, self._size = dict(zip(self._by_name, ends, strict=False)), ends[-1]
        self.counts = np.concatenate([channel.counts for channel in channels])

    def _split(self, row: Floats) -> list[Floats]:
        return np.split(row, list(self._firsts.values())[1:])

    @cached_property
    def _absolute(self) -> dict[str, Floats]:
        given = (item for item in self.covariances if not item.fractional)
        return {item.name: item.grouped(self._by_name, self._firsts, np.empty(0)) for item in given}

    def effective(self, form: Form) -> Form:
        return Form(normalised=form.marginal or form.normalised)

    def routines(self, form: Form, space: Space, offsets: Mapping[str, int]) -> list[Routine]:
        normalised = self.effective(form).normalised
        if not self.covariances:
            return [
                compared(item.kernel(item.statistic, normalised=normalised), item, offsets)
                for item in self.channels
            ]
        fractional = [self._fractional(item, offsets) for item in self.covariances if item.fractional]
        matrix, logarithm = sum(self._absolute.values(), np.zeros((self._size, self._size))), 0.0
        constant = not fractional and all(
            item.prediction.exact and not item.needs_positive for item in self.channels
        )
        if constant:
            total = self.errors(space.start).total
            matrix, logarithm = matrices.inverse(total), np.linalg.slogdet(total)[1]
        context = linked_kernel.Linked(
            links=[linked_kernel.Link(offsets[name], first) for name, first in self._firsts.items()],
            data=[channel.record for channel in self.channels],
            fractional=fractional,
            absolute=matrix,
            constant=constant,
            log_determinant=logarithm,
            normalised=normalised,
            lapack=[linked_kernel.lapack()],
        )
        return [Routine(linked_kernel.linked.address, context)]

    def _fractional(self, covariance: BinCovariance, offsets: Mapping[str, int]) -> linked_kernel.Fractional:
        groups = covariance.groups(self._by_name, self._firsts)
        used, parts = groups >= 0, []
        for span in covariance.spans:
            channel = self._by_name[span.channel]
            bins = np.flatnonzero(channel.target >= 0)
            owners = (np.cumsum(used) - 1)[span.rows][bins]
            for sample in covariance.samples(span, channel):
                starts = channel.routines.share_at(sample)
                parts.append([owners, *(offsets[channel.name] + start + bins for start in starts)])
        matrix = np.ascontiguousarray(covariance.matrix[np.ix_(used, used)])
        return linked_kernel.Fractional(matrix, groups[used], *np.hstack(parts))

    def _predicted(self, values: Floats) -> Floats:
        return np.hstack([channel.predicted(values) for channel in self.channels])

    def errors(self, values: Floats) -> Errors:
        sumw, sumw2 = self._predicted(values)
        pairs = zip(self.channels, self._split(np.ascontiguousarray(sumw)), strict=True)
        data = np.concatenate([counting_variances(channel.record, own) for channel, own in pairs])
        covariances = {
            item.name: item.grouped(self._by_name, self._firsts, values)
            if item.fractional
            else self._absolute[item.name]
            for item in self.covariances
        }
        return Errors(data, sumw2, covariances)

    def require_defined(self, values: Floats) -> None:
        errors = self.errors(values)
        rows = (
            matrices.indefinite_rows(errors.total)
            if self.covariances
            else np.flatnonzero(~(errors.variances > 0))
        )
        if not len(rows):
            return
        where = [
            f"{channel.describe(row - first)} of channel {channel.name!r}"
            for row in rows[:4].tolist()
            for channel, first in zip(self.channels, self._firsts.values(), strict=True)
            if first <= row < first + channel.size
        ]
        places = "; ".join(where) + (f"; and {len(rows) - 4} more" if len(rows) > 4 else "")
        if not self.covariances:
            raise InputError(
                f"Under the statistic 'gaussian' there is no variance at the start values in {places}. "
                "Choose another counting, give a Covariance, or exclude the bin."
            )
        raise InputError(
            f"With {listed(errors.covariances)}, the total covariance is not positive definite at the start "
            f"values. The rows at fault are those of {places}. Check the matrix, its order in `over`, and counting."
        )

    def weighted(self, values: Floats, rows: Floats) -> Floats:
        errors = self.errors(values)
        return rows @ matrices.inverse(errors.total) if self.covariances else rows / errors.variances

    def residuals(self, values: Floats, channel: BuiltChannel) -> Floats:
        alone = NormalChannels([channel], self.covariances)
        return (channel.counts - channel.predicted(values)[0]) / np.sqrt(alone.errors(values).variances)

    def predictive(self, vectors: Floats, threads: int) -> Predictive:
        return _Normal(
            self,
            vectors,
            np.array(mapped(lambda vector: self._predicted(vector)[0], vectors, threads)).reshape(
                -1, self._size
            ),
        )

    def _counts_events(self) -> bool:
        return all(item.counts_events for item in self.channels)

    def counted(self) -> bool:
        return (
            not self.covariances
            and self._counts_events()
            and not any(item.data.weighted for item in self.channels)
        )

    def toy_drawer(self, truth: Floats) -> Callable[[Streams], dict[str, Observed]]:
        """Poisson counts around a mean that the covariances shift; or, where that cannot be, normal numbers."""
        by_bin = [expected_by_bin(channel, truth) for channel in self.channels]
        means, errors = self._predicted(truth)[0], self.errors(truth)
        shifts = np.empty((0, self._size))
        poisson = self._counts_events() and all((row >= 0).all() for row in by_bin)
        if self.covariances:
            systematic = sum(errors.covariances.values(), np.zeros((self._size, self._size)))
            shifts = matrices.loadings(systematic)
            spread = (shifts**2).sum(axis=0)
            poisson &= bool(np.all(spread - np.diag(systematic) <= _NEGLIGIBLE * errors.variances))
            poisson &= bool(np.all(means >= _SURELY_POSITIVE * np.sqrt(spread)))
            if not poisson:
                shifts = matrices.loadings(systematic + np.diag(errors.data))

        def draw(streams: Streams) -> dict[str, Observed]:
            rng, drawn = streams("covariance", *self._by_name), {}
            moved = means + rng.normal(size=len(shifts)) @ shifts
            if not (poisson or self.covariances):
                moved = rng.normal(means, np.sqrt(errors.data))
            for channel, own, row in zip(self.channels, by_bin, self._split(moved), strict=True):
                values = _spread_over_bins(channel, own, row)
                if poisson:
                    drawn[channel.name] = poisson_data(
                        channel, np.maximum(values, 0), streams("data", channel.name)
                    )
                else:
                    drawn[channel.name] = _measured(channel, values)
            return drawn

        return draw


def _spread_over_bins(channel: BuiltChannel, means: Floats, totals: Floats) -> Floats:
    """Values by bin that add up to the groups' totals, in the proportions of the means."""
    sizes = np.where(channel.target >= 0, np.abs(means) + 1e-300, 0.0)
    return means + (totals - channel.grouped(means))[channel.target] * (
        sizes / channel.grouped(sizes)[channel.target]
    )


def _measured(channel: BuiltChannel, values: Floats) -> Observed:
    """Data whose errors are the real data's, or follow from the values if they are those of counting."""
    if not channel.counts_events:
        return Observed(values, channel.data.variances, channel.data.entries)
    unit = channel.data_weights()[channel.target]
    return Observed(values, np.maximum(values, 0) * unit, np.maximum(values, 0) / unit)


@dataclass(frozen=True)
class _Normal:
    """Data as a multivariate normal at each of many parameter values."""

    term: NormalChannels
    vectors: Floats
    means: Floats

    def _times(self, row: int, vectors: Floats, power: float) -> tuple[Floats, Floats]:
        """The vectors times C⁻¹, or for the power ½ times a root of C; and the diagonal of that matrix."""
        errors = self.term.errors(self.vectors[row])
        if not errors.covariances:
            return vectors * errors.variances**power, errors.variances**power
        matrix = matrices.inverse(errors.total) if power < 0 else np.linalg.cholesky(errors.total).T
        return vectors @ matrix, np.diag(matrix)

    @property
    def possible(self) -> np.ndarray:
        found = (self.term.errors(vector) for vector in self.vectors)
        return np.array(
            [
                bool(np.all(e.variances > 0))
                and not (e.covariances and len(matrices.indefinite_rows(e.total)))
                for e in found
            ]
        )

    def log_density(self) -> Floats:
        densities = np.empty(self.means.shape)
        for row, mean in enumerate(self.means):
            pulls, precisions = self._times(row, self.term.counts - mean, -1)
            densities[row] = 0.5 * (np.log(precisions / (2 * math.pi)) - pulls**2 / precisions)
        return densities

    def replicated(self, rng: np.random.Generator) -> Floats:
        noise = rng.normal(size=self.means.shape)
        return self.means + np.reshape(
            [self._times(row, z, 0.5)[0] for row, z in enumerate(noise)], noise.shape
        )

    def discrepancies(self, replicas: Floats) -> Floats:
        values = np.empty((2, len(replicas)))
        for row, replica in enumerate(replicas):
            residuals = np.array([self.term.counts, replica]) - self.means[row]
            values[:, row] = (self._times(row, residuals, -1)[0] * residuals).sum(axis=1)
        return values
