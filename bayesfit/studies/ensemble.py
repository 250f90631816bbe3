"""The distribution of a test statistic, from toys or from a sum over outcomes."""

import math
from dataclasses import dataclass

import numpy as np

from bayesfit.native import Floats
from bayesfit.studies import rates
from bayesfit.studies.outcomes import Likely

_ROUNDING = 1e-12
# The widest gap between neighbouring toys, in units of the mean gap there, that chance explains.
_WIDEST_GAP = 10


def reaches(statistics: Floats, observed: float) -> np.ndarray:
    """Which are at least as extreme as the observed statistic. Ties count, within the rounding of a fit."""
    return statistics >= observed * (1 - 1e-9) - 1e-6


@dataclass(frozen=True)
class Ensemble:
    """Values of a statistic that grows with the evidence against a hypothesis, where that hypothesis is true."""

    statistics: Floats
    likely: Likely | None = None
    """The outcome behind each value; None for toys."""
    failed: int = 0

    @property
    def exact(self) -> bool:
        return self.likely is not None

    def share(self, observed: float) -> rates.Estimate:
        """The probability of the observed statistic or more. A sum's error is what it leaves out."""
        extreme = reaches(self.statistics, observed)
        if self.likely is None:
            return rates.rate(extreme)
        total = min(float(self.likely.probabilities[extreme].sum()), 1.0)
        return total, max(self.likely.omitted, _ROUNDING * total)

    def p_value(self, observed: float) -> rates.Estimate:
        """The same, with the real data as one more toy, so that a test has at most its nominal size."""
        return self.share(observed) if self.exact else rates.tail(reaches(self.statistics, observed))

    def quantile(self, level: float) -> rates.Estimate:
        if self.likely is None:
            shift = math.sqrt(level * (1 - level) / len(self.statistics))
            levels = np.clip(level + np.array([-shift, 0, shift]), 0, 1)
            low, middle, high = np.quantile(self.statistics, levels, method="weibull").tolist()
            return middle, (high - low) / 2
        order = np.argsort(self.statistics)
        index = int(np.searchsorted(np.cumsum(self.likely.probabilities[order]), level))
        return float(self.statistics[order[min(index, len(order) - 1)]]), 0.0

    def is_discrete(self, size: float) -> bool:
        """Whether the values come in lumps around the threshold of a test of this size."""
        if self.exact:
            return True
        roots, count = np.sqrt(np.sort(self.statistics[self.statistics > 0])[::-1]), len(self.statistics)
        ranks = np.arange(math.ceil(count * size / 3), min(int(3 * size * count), len(roots)))
        if len(ranks) < 3 or roots[ranks[0]] == roots[ranks[-1]]:
            return True
        # In a continuous tail, the gaps shrink as one over the rank.
        gaps = -np.diff(roots[ranks]) * ranks[1:]
        return bool(gaps.max() > _WIDEST_GAP * gaps.mean())
