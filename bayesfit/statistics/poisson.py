"""The Poisson likelihood ratio with a finite simulation, of Dembinski and Abdelmotteleb (arXiv:2206.12346)."""

import math

import numpy as np

from bayesfit.native import EntryPoint
from bayesfit.statistics.base import Statistic, is_possible, unpack


@EntryPoint
def _poisson(context: int, inputs: int, outputs: int) -> float:
    """Σ Q(qn; bqW) + Q(k; bk), with k = W²/V, b = (qn + k)/(qW + k), Q(x; y) = 2(y − x + x ln(x/y)).

    Here q = n/var(n) is 1 for plain counts. Everything is written in b − 1 and 1/k, so that V = 0 is the
    ordinary Poisson limit. Because b is a minimum, the gradient holds it fixed.
    """
    counts, q, sumw, sumw2, _, gradient = unpack(context, inputs, outputs)
    if not is_possible(sumw, sumw2):
        return np.inf
    value = 0.0
    for i in range(len(counts)):
        n, mu, inverse_k = q[i] * counts[i], q[i] * sumw[i], sumw2[i] / sumw[i] / sumw[i]
        pull = (n - mu) / (1 + mu * inverse_k)  # k(b − 1)
        shift, b = pull * inverse_k, (1 + n * inverse_k) / (1 + mu * inverse_k)
        if abs(shift) < 1e-4:
            shape = 1 - shift * (2 / 3 - shift / 2)
        else:
            shape = 2 * (shift - (math.log1p(shift) if shift > -0.5 else math.log(b))) / shift**2
        simulation_term = pull * shift * shape
        if n == 0:
            data_term = 2 * b * mu
        else:
            excess = -pull / n  # bμ/n − 1
            data_term = 2 * n * (excess - (math.log1p(excess) if excess > -0.5 else math.log(b * mu / n)))
        value += data_term + simulation_term
        gradient[0, i] = 2 * (simulation_term - pull) / sumw[i]
        gradient[1, i] = -shape * (pull / sumw[i]) ** 2
    return value


POISSON = Statistic("poisson", _poisson, lost_dof=0, smooth="poisson", measures_yield=True, takes_exact=True)
