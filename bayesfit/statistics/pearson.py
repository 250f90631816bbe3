"""Pearson's χ² of the shape, for a prediction without statistical error."""

import numpy as np

from bayesfit.native import EntryPoint
from bayesfit.statistics.base import Statistic, is_possible, unpack


@EntryPoint
def _pearson(context: int, inputs: int, outputs: int) -> float:
    """Σ q(n − cW)²/(cW) with c = Σqn/ΣqW, where q = n/var(n) is 1 for plain counts."""
    data, w, sumw2, gradient = unpack(context, inputs, outputs)
    n, q = data.counts, data.precisions
    if not is_possible(w, sumw2):
        return np.inf
    total_n = total_w = value = 0.0
    for i in range(len(n)):
        total_n += q[i] * n[i]
        total_w += q[i] * w[i]
    c = total_n / total_w
    for i in range(len(n)):
        value += q[i] * (n[i] - c * w[i]) ** 2 / (c * w[i])
    for i in range(len(n)):
        gradient[0, i] = q[i] * (c * (1 - (n[i] / (c * w[i])) ** 2) + value / total_w)
    return value


PEARSON = Statistic("pearson", _pearson, lost_dof=1, sees_variance=False, profiles_simulation=False)
