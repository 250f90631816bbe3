"""The χ² of bins with normal errors. Covariances between bins are the matter of `likelihood.normal`."""

import math

import numpy as np

from bayesfit.native import EntryPoint, Floats, compiled, inner
from bayesfit.statistics.base import Data, Statistic, unpack

COUNTING = ("expected", "observed", "cnp", "none")
"""The choices for the variance of a count, in the order of `Data.counting`."""

SHARE_OF_THE_DATA = (0.0, 1.0, 1 / 3, 0.0)
"""For each, the derivative of that variance by the count, where count and prediction agree."""

_EXPECTED, _OBSERVED, _CNP, _NONE = range(4)


@inner
def counting_variance(data: Data, i: int, sumw: float) -> tuple[float, float]:
    """The variance of bin i's count, or NaN if the prediction gives it none; and its derivative by W.

    `cnp` is the combined Neyman–Pearson form 3/(1/n + 2/W) of Ji et al., arXiv:1903.07185.
    """
    if data.counting == _NONE:
        return 0.0, 0.0
    if data.counting == _OBSERVED:
        return data.variances[i], 0.0
    n, weight = data.counts[i], 1 / data.precisions[i]
    if sumw < 0:
        return np.nan, 0.0
    if data.counting == _EXPECTED:
        return weight * sumw, weight
    if n <= 0:
        return weight * sumw / 2, weight / 2
    return weight * 3 * n * sumw / (sumw + 2 * n), weight * 6 * (n / (sumw + 2 * n)) ** 2


@compiled
def counting_variances(data: Data, sumw: Floats) -> Floats:
    out = np.empty(len(sumw))
    for i in range(len(sumw)):
        out[i] = counting_variance(data, i, sumw[i])[0]
    return out


@EntryPoint
def _gaussian(context: int, inputs: int, outputs: int) -> float:
    """Σ (n − W)²/C with C = counting + V, and Σ ln C if it is normalised."""
    data, sumw, sumw2, gradient = unpack(context, inputs, outputs)
    for i in range(len(sumw)):
        if not (0 < counting_variance(data, i, sumw[i])[0] + sumw2[i] < np.inf and abs(sumw[i]) < np.inf):
            return np.inf
    value = 0.0
    for i in range(len(sumw)):
        counting, slope = counting_variance(data, i, sumw[i])
        variance, residual = counting + sumw2[i], data.counts[i] - sumw[i]
        pull = residual / variance
        value += residual * pull + (math.log(variance) if data.normalised else 0.0)
        gradient[1, i] = (1 / variance if data.normalised else 0.0) - pull * pull
        gradient[0, i] = gradient[1, i] * slope - 2 * pull
    return value


GAUSSIAN = Statistic("gaussian", _gaussian, measures_yield=True, normal=True)
