"""The effective likelihood of Argüelles, Schneider and Yuan (arXiv:1901.04645), which integrates over the mean.

    −2 Σ ln[β^α Γ(n + α) / (n! (1 + β)^(n + α) Γ(α))] + 2 Σ ln Poisson(n; n),   α = W²/V + 1,   β = W/V

With s = V/W and m = W + s, half of a bin's term is

    m ln(1 + s)/s + n ln(n(1 + s)/m) − n − R,   R = ln Γ(n + α) − ln Γ(α) − n ln α,   1/α = s/m,

in which nothing cancels as V falls to zero, where it is the Poisson deviance.
"""

import math

import numpy as np

from bayesfit.native import EntryPoint, inner
from bayesfit.statistics.base import Statistic, is_possible_count, unpack
from bayesfit.statistics.poisson import NOTHING, log_remainder

# From this α up, Stirling's series with these terms is good to 1e-13.
_LARGE = 10
_STIRLING = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)


@inner
def _stirling(u: float) -> tuple[float, float]:
    """The series' sum for ln Γ(1/u), and its derivative by u."""
    value = slope = 0.0
    for k in range(len(_STIRLING)):
        value, slope = value * u * u + _STIRLING[k], slope * u * u + (9 - 2 * k) * _STIRLING[k]
    return value * u, slope


@inner
def _rising(n: float, u: float) -> tuple[float, float]:
    """R at α = 1/u, and its derivative by u. A small α is raised first, by Γ(α + 1) = αΓ(α)."""
    value, slope, chain = 0.0, 0.0, 1.0
    while u * _LARGE > 1:
        value += n * math.log1p(u) - math.log1p(n * u)
        slope += chain * n * (1 / (1 + u) - 1 / (1 + n * u))
        u, chain = u / (1 + u), chain / (1 + u) ** 2
    x = n * u
    bend = log_remainder(x, 1 + x) / 2
    (after, after_slope), (before, before_slope) = _stirling(u / (1 + x)), _stirling(u)
    value += (n - 0.5) * math.log1p(x) - n * x * bend + after - before
    return value, slope + chain * (
        n * n * bend - 0.5 * n / (1 + x) + after_slope / (1 + x) ** 2 - before_slope
    )


@EntryPoint
def _effective(context: int, inputs: int, outputs: int) -> float:
    """Weighted data count in units of their typical weight, as under `poisson`."""
    data, sumw, sumw2, gradient = unpack(context, inputs, outputs)
    for i in range(len(sumw)):
        if not is_possible_count(data.counts[i], sumw[i], sumw2[i]) or (sumw[i] == 0 and sumw2[i] > 0):
            return np.inf
    value = 0.0
    for i in range(len(sumw)):
        q = data.precisions[i]
        n, w = q * data.counts[i], q * sumw[i]
        if n == 0 and w < NOTHING and sumw2[i] < NOTHING:
            gradient[0, i] = 2 * q
            continue
        s = q * sumw2[i] / sumw[i]
        m, shrinking = w + s, math.log1p(s) / s if s else 1.0
        rising, by_u = _rising(n, s / m)
        value += 2 * (m * shrinking + (n * math.log(n * (1 + s) / m) if n else 0.0) - n - rising)
        by_m = shrinking - (n - by_u * s / m) / m
        by_s = by_m + m * log_remainder(s, 1 + s) / 2 + (n - m) / (1 + s) - by_u / m
        gradient[0, i], gradient[1, i] = 2 * q * (by_m - by_s * s / w), 2 * q * q * by_s / w
    return value


EFFECTIVE = Statistic(
    "effective", _effective, measures_yield=True, tested_by="poisson", profiles_simulation=False
)
