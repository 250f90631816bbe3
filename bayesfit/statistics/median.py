"""Gagunashvili's statistic for a histogram against a weighted one, as the paper prints it.

N. D. Gagunashvili, Parametric fitting of data obtained from detectors with finite resolution and limited
acceptance, arXiv:1011.0662. The equations' numbers are the paper's. The fast kernel is tested against this.
"""

import numpy as np

from bayesfit.native import Floats
from bayesfit.statistics import median_kernel
from bayesfit.statistics.base import Statistic


def chi2_without_bin(p: Floats, k: int, n: Floats, sumw: Floats, sumw2: Floats, n2: float) -> float:
    """X²ₖ for the bin probabilities p, the counts n, and n₂ simulated events."""
    n1, others = n.sum(), np.arange(len(n)) != k
    r = sumw / sumw2  # (12)
    s = np.sqrt((r * p)[others].sum() * (r * sumw**2 / p)[others].sum()) - (r * sumw)[others].sum()  # (11)
    return float((n**2 / p).sum() / n1 - n1 + s**2 / n2 + 2 * s)  # (10)


def median_as_printed(n: Floats, sumw: Floats, sumw2: Floats, n2: float) -> float:
    """X̂²: the median over k of X²ₖ, each minimised over p by a general minimiser. For a few bins only."""
    from scipy import optimize, special

    def minimum(k: int) -> float:
        def chi2(logits: Floats) -> float:
            return chi2_without_bin(special.softmax(logits), k, n, sumw, sumw2, n2)

        return float(optimize.minimize(chi2, np.log(np.maximum(n, 0.5)), tol=1e-12).fun)

    return float(np.median([minimum(k) for k in range(len(n))]))  # (13)


MEDIAN = Statistic(
    "median",
    median_kernel.homogeneity,
    variant=1,
    lost_dof=2,
    smooth="all-bins",
    takes_exact=False,
    most_channels=2,
)
ALL_BINS = Statistic("all-bins", median_kernel.homogeneity, lost_dof=1, takes_exact=False)
