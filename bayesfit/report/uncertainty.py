"""A prediction with all its uncertainties, before the fit and after it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesfit.frequentist import FitResult
from bayesfit.model import BuiltChannel, BuiltModel
from bayesfit.native import Floats, Ints
from bayesfit.prediction.channel import Prediction, Sample
from bayesfit.report.arguments import require, vector_of

_UNMEASURED = 1e-10
"""Directions in which the cost curves less than this, relative to the most, do not move the prediction."""


@dataclass(frozen=True)
class Knowledge:
    """The parameters' values, and the covariances of independent blocks of them."""

    vector: Floats
    blocks: list[tuple[Ints, Floats]]

    @classmethod
    def before(cls, built: BuiltModel) -> "Knowledge":
        """The outside measurements alone. Other parameters are at their start, without an error."""
        vector = built.space.start.copy()
        for index, (name, (mean, _)) in zip(
            built.space.indices(list(built.constraints)), built.constraints.items(), strict=True
        ):
            vector[index] = np.clip(mean, *built.parameters[name].bounds)
        return cls(
            vector,
            [
                (built.space.indices(block.names), block.covariance)
                for block in built.constraint_blocks(vector)
            ],
        )

    @classmethod
    def after(cls, built: BuiltModel, fit: FitResult) -> "Knowledge":
        require(fit, FitResult, "fit")
        vector, free, covariance = vector_of(built, fit), built.space.indices(built.free), fit.covariance
        if not built.free:
            return cls(vector, [])
        if covariance is not None and set(covariance) == set(built.free):
            return cls(vector, [(built.space.indices(list(covariance)), covariance.to_numpy())])
        # The expected curvature exists also on a bound, and where only some combinations are measured.
        curvature = built.gauss_newton(vector)[np.ix_(free, free)] / 2
        scales = np.sqrt(np.where(curvature.diagonal() > 0, curvature.diagonal(), 1.0))
        units = np.outer(scales, scales)
        return cls(vector, [(free, np.linalg.pinv(curvature / units, _UNMEASURED, hermitian=True) / units)])

    def variances(self, slopes: Floats) -> Floats:
        """Of quantities with these derivatives, a row per parameter."""
        parts = (
            (slopes[indices] * (matrix @ slopes[indices])).sum(axis=0) for indices, matrix in self.blocks
        )
        return sum(parts, np.zeros(slopes.shape[1]))


class Estimate(NamedTuple):
    value: float
    error: float


def covariance_variances(built: BuiltModel, channel: BuiltChannel, vector: Floats) -> Floats:
    """What the covariances under `gaussian` add to each of a channel's groups of bins, however it is grouped."""
    own = (item for item in built.covariances if any(span.channel == channel.name for span in item.spans))
    parts = (item.grouped({channel.name: channel}, {channel.name: 0}, vector).diagonal() for item in own)
    return sum(parts, np.zeros(channel.size))


def _normalised(channel: BuiltChannel, vector: Floats, sums: Floats, slopes: Floats) -> tuple[float, Floats]:
    """The factor from W to expected data, and the derivatives of `sums` times it."""
    totals = channel.predicted(vector)[0]
    factor = channel.normalisation(totals)
    if not channel.statistic.measures_yield:
        slopes = slopes - np.outer(channel.routines.slopes(vector).sum(axis=1), sums) / totals.sum()
    return factor, factor * slopes


def total_errors(built: BuiltModel, channel: BuiltChannel, known: Knowledge) -> Floats:
    """The errors of the expected data in a channel's groups: parameters, simulation and covariances."""
    sumw, sumw2 = channel.predicted(known.vector)
    factor, slopes = _normalised(channel, known.vector, sumw, channel.routines.slopes(known.vector))
    variances = (
        known.variances(slopes) + factor**2 * sumw2 + covariance_variances(built, channel, known.vector)
    )
    return np.sqrt(np.maximum(variances, 0))


def alone(channel: BuiltChannel, sample: Sample) -> Prediction:
    whole = channel.prediction
    return Prediction([sample], whole.space, whole.included, whole.tolerance)


def _sample_yield(built: BuiltModel, channel: BuiltChannel, sample: Sample, known: Knowledge) -> Estimate:
    prediction, used = alone(channel, sample), channel.target >= 0
    by_bin = prediction(known.vector) * used
    (sumw, sumw2), slopes = (
        by_bin.sum(axis=1),
        prediction.slopes(known.vector)[:, used].sum(axis=1, keepdims=True),
    )
    factor, slopes = _normalised(channel, known.vector, np.array([sumw]), slopes)
    variance = known.variances(slopes)[0] + factor**2 * sumw2
    for covariance in built.covariances:
        sizes = np.zeros(len(covariance.matrix))
        for span in covariance.spans:
            # An absolute error of the whole channel belongs to none of its samples.
            shared = span.sample is None and (covariance.fractional or len(channel.prediction.samples) == 1)
            if span.channel == channel.name and (span.sample == sample.name or shared):
                sizes[span.rows] = by_bin[0] if covariance.fractional else used
        variance += sizes @ covariance.matrix @ sizes
    return Estimate(factor * sumw, float(np.sqrt(max(variance, 0))))


def yields(
    built: BuiltModel, channel: BuiltChannel, known: Knowledge
) -> tuple[dict[str, Estimate], Estimate]:
    """The expected events in the fitted bins, by sample and in all. A total that is the data's has no error."""
    whole = channel.regrouped(np.where(channel.target >= 0, 0, -1))
    sumw = whole.predicted(known.vector)[0]
    error = total_errors(built, whole, known)[0] if channel.statistic.measures_yield else 0.0
    by_sample = {
        sample.name: _sample_yield(built, channel, sample, known) for sample in channel.prediction.samples
    }
    return by_sample, Estimate(whole.normalisation(sumw) * float(sumw[0]), float(error))
