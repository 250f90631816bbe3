"""Points from several proposals, with the importance weights that make them one sample of the posterior."""

import math

import numpy as np

from bayesfit.bayesian.artefacts import Artefacts
from bayesfit.bayesian.density import Density
from bayesfit.bayesian.mixture import Gaussian, Mixture, log_sum, normalised
from bayesfit.native import Floats

_NEGLIGIBLE = 2e-7


class Pool:
    """All points drawn so far, weighted as if they came from the mixture of all that drew them."""

    def __init__(self, density: Density, rng: np.random.Generator) -> None:
        self._density, self._rng, self._sources = density, rng, list[tuple[Gaussian, float]]()
        self.points = np.empty((0, len(density.priors)))
        self.heights, self._drawn, self._tested = np.empty(0), np.empty(0), np.empty(0, bool)

    def add(self, source: Mixture, count: int) -> None:
        new = source.draw(self._rng, count)
        self._sources += source.parts(count)
        everywhere = Mixture.of(self._sources).log_density(new) + math.log(len(self.points) + count)
        before = np.logaddexp(self._drawn, source.log_density(self.points) + math.log(count))
        self.points, self._drawn = np.vstack([self.points, new]), np.append(before, everywhere)
        self.heights = np.append(self.heights, self._density.log_density(new))
        self._tested = np.append(self._tested, np.zeros(count, bool))

    def forget(self, artefacts: Artefacts) -> None:
        """Give no weight to the points that belong to artefacts. Only those that matter are tested."""
        while artefacts.peaks and (suspects := ~self._tested & (self.weights > _NEGLIGIBLE)).any():
            self.heights[artefacts.among(self.points, suspects)] = -np.inf
            self._tested |= suspects

    @property
    def weights(self) -> Floats:
        return normalised(self.heights - self._drawn) if self.heights.max() > -np.inf else 0 * self._drawn

    @property
    def log_mass(self) -> float:
        return float(log_sum(self.heights - self._drawn))
