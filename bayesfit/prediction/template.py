"""The fold of a ready-made histogram."""

import numpy as np

from bayesfit.native import Floats, Routine
from bayesfit.prediction.fold import Fold, constant_routine


class TemplateFold(Fold):
    """A ready-made histogram."""

    def __init__(self, sumw: Floats, sumw2: Floats, entries: Floats) -> None:
        self.sumw, self.sumw2, self.entries = sumw, sumw2, entries
        self.exact = not sumw2.any()

    @property
    def description(self) -> str:
        return "exact template" if self.exact else "template"

    def _bind(self) -> Routine:
        return constant_routine(np.array([self.sumw, self.sumw2]))

    def resampled(self, rng: np.random.Generator) -> Fold:
        return self if self.exact else TemplateFold(*fluctuated(self.sumw, self.sumw2, rng), self.entries)


def fluctuated(sumw: Floats, sumw2: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Another histogram with these means and variances: W²/V events per bin, each of weight V/W.

    A bin with less than one such event has weights that cancel, and is drawn from a Gaussian.
    """
    counted = (sumw2 > 0) & (sumw**2 >= 0.999 * sumw2) & (sumw**2 < 1e15 * sumw2)
    each = np.divide(sumw2, sumw, out=np.ones_like(sumw), where=counted)
    counts = rng.poisson(np.where(counted, sumw / each, 0))
    smeared = rng.normal(sumw, np.sqrt(sumw2))
    return np.where(counted, counts * each, smeared), np.where(counted, counts * each**2, sumw2)
