"""The Poisson likelihood ratio with a finite simulation, of Dembinski and Abdelmotteleb (arXiv:2206.12346)."""

import math

import numpy as np

from bayesfit.native import EntryPoint, inner
from bayesfit.statistics.base import Statistic, is_possible_count, unpack

# Below this a prediction's inverse square overflows, and an empty bin costs nothing.
NOTHING = 1e-140


@inner
def log_remainder(x: float, ratio: float) -> float:
    """2(x − ln(1 + x))/x², where `ratio` is 1 + x. Near 0 that cancels, so there it is a series in x/(2 + x)."""
    if not abs(x) < 0.3:
        return 2 * (1 - math.log(ratio) / x) / x
    half = 1 / (2 + x)
    square, series = (x * half) ** 2, 0.0
    for k in range(10, 0, -1):
        series = series * square + 1 / (2 * k + 1)
    return 2 * half - 4 * x * half**3 * series


@EntryPoint
def _poisson(context: int, inputs: int, outputs: int) -> float:
    """Σ Q(qn; bqW) + Q(k; bk), with k = W²/V, b = (qn + k)/(qW + k), Q(x; y) = 2(y − x + x ln(x/y)).

    Here q = n/var(n) is 1 for plain counts. Everything is written in b − 1 and 1/k, so that V = 0 is the
    ordinary Poisson limit. Because b is a minimum, the gradient holds it fixed.
    """
    data, sumw, sumw2, gradient = unpack(context, inputs, outputs)
    counts, q = data.counts, data.precisions
    for i in range(len(counts)):
        if not is_possible_count(counts[i], sumw[i], sumw2[i]):
            return np.inf
    value = 0.0
    for i in range(len(counts)):
        if counts[i] == 0 and sumw[i] < NOTHING:
            gradient[0, i] = 2 * q[i] if sumw2[i] < NOTHING else 0.0
            continue
        inverse_w = 1 / sumw[i]
        n, mu, inverse_k = q[i] * counts[i], q[i] * sumw[i], sumw2[i] * inverse_w * inverse_w
        share = 1 / (1 + mu * inverse_k)
        pull, b = (n - mu) * share, (1 + n * inverse_k) * share  # pull = k(b − 1)
        shape = log_remainder(pull * inverse_k, b)
        simulation_term = pull * (pull * inverse_k) * shape
        if n == 0:
            data_term = 2 * b * mu
        else:
            excess = -pull / n  # bμ/n − 1
            data_term = -pull * (excess * log_remainder(excess, b * mu / n))
        value += data_term + simulation_term
        gradient[0, i] = 2 * (simulation_term - pull) * inverse_w
        gradient[1, i] = -shape * (pull * inverse_w) ** 2
    return value


POISSON = Statistic("poisson", _poisson, measures_yield=True)
