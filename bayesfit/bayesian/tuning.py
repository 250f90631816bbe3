"""Where NUTS starts and which mass matrix it uses, both from the posterior's mode."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pymc.step_methods.hmc.quadpotential import QuadPotentialFull
from scipy import linalg

from bayesfit.bayesian.priors import Prior
from bayesfit.native import Floats, Ints
from bayesfit.optimize.search import Landscape

TARGET_ACCEPT = 0.9

_CLOUD = 2000
# Shares of the tuning after which the mass matrix is renewed. The rest lets the step size settle.
_RENEWALS = (0.1, 0.3, 0.7)


class DenseMass(QuadPotentialFull):
    """A dense mass matrix that starts from a good guess, and is drawn towards it while draws are few."""

    def __init__(self, covariance: Floats, tune: int) -> None:
        super().__init__(covariance)
        self._guess, self._renewals = covariance, {int(share * tune) for share in _RENEWALS}
        self.reset()

    def reset(self) -> None:
        self._window: list[Floats] = []
        self._seen = 0
        self._use(self._guess)

    def _use(self, covariance: Floats) -> None:
        self._cov, root = covariance.astype(self.dtype), np.linalg.cholesky(covariance)
        self._to_momentum = linalg.solve_triangular(root.T, np.eye(len(root)))

    def random(self) -> Floats:
        return (self._to_momentum @ self.rng.normal(size=len(self._cov))).astype(self.dtype)

    __call__ = random

    def update(self, sample: Floats, grad: Any, tune: bool) -> None:
        if not tune:
            return
        self._window.append(sample.copy())
        self._seen += 1
        if self._seen in self._renewals and len(self._window) >= 20:
            moves, trust = self._window - np.mean(self._window, axis=0), 10 + 5 * len(sample)
            self._use((trust * self._cov + moves.T @ moves) / (trust + len(moves)))
            self._window = []


@dataclass(frozen=True)
class Launch:
    starts: Floats
    """A row of the free parameters for each chain."""
    covariance: Floats
    """In the sampler's coordinates."""


def launch(
    landscape: Landscape, priors: list[Prior], indices: Ints, chains: int, rng: np.random.Generator
) -> Launch:
    """From a Gaussian cloud around the mode, mirrored at the bounds, so that a mode on a bound does no harm."""
    problem, best = landscape.problem, landscape.best
    cloud = np.tile(best.x, (max(_CLOUD, 20 * len(indices), chains), 1))
    cloud[:, problem.free] += (
        rng.normal(size=(len(cloud), len(problem.free))) @ np.linalg.cholesky(landscape.metric).T
    )
    for j, prior in zip(indices, priors, strict=True):
        x = cloud[:, j] if j in problem.free else prior.draw(rng, len(cloud))
        x = np.where(x < prior.low, 2 * prior.low - x, np.where(x > prior.high, 2 * prior.high - x, x))
        outside = ~((x > prior.low) & (x < prior.high))
        x[outside] = prior.bounded(rng.logistic(size=outside.sum()))
        cloud[:, j] = x
    covariance = np.atleast_2d(
        np.cov([prior.unbounded(cloud[:, j]) for j, prior in zip(indices, priors, strict=True)])
    )

    starts = cloud[:chains].copy()
    for _ in range(30):
        if not (far := ~(problem.values(starts) < best.value + 20 + 4 * len(indices))).any():
            break
        starts[far] = (starts[far] + best.x) / 2
    return Launch(starts[:, indices], covariance + 1e-10 * np.diag(np.diag(covariance)))
