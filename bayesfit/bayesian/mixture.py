"""Mixtures of Gaussians, and how they are fitted to weighted points."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from bayesfit.native import Floats

_FOREIGN = 50
"""A point so many standard deviations away is no part of a component: however light, it would blow that up."""
_TRUST = 5
"""A component's shape counts as this many points when it is fitted again."""


@dataclass(frozen=True, eq=False)
class Gaussian:
    mean: Floats
    root: Floats
    """The lower Cholesky factor of the covariance."""

    @classmethod
    def of(cls, mean: Floats, covariance: Floats) -> "Gaussian":
        scales = np.sqrt(np.diag(covariance))
        correlation = covariance / np.outer(scales, scales) + 1e-13 * len(mean) * np.eye(len(mean))
        return cls(mean, scales[:, None] * np.linalg.cholesky(correlation))

    @cached_property
    def covariance(self) -> Floats:
        return self.root @ self.root.T

    @cached_property
    def inverse_root(self) -> Floats:
        return linalg.solve_triangular(self.root, np.eye(len(self.mean)), lower=True)

    @cached_property
    def log_peak(self) -> float:
        return -float(np.log(math.sqrt(2 * math.pi) * np.diag(self.root)).sum())

    def whitened(self, points: Floats) -> Floats:
        return (points - self.mean) @ self.inverse_root.T

    def squares(self, points: Floats) -> Floats:
        """The squared distances from the mean, in standard deviations."""
        z = self.whitened(points)
        return np.einsum("ij,ij->i", z, z)

    def log_density(self, points: Floats) -> Floats:
        return self.log_peak - 0.5 * self.squares(points)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return self.mean + rng.normal(size=(count, len(self.mean))) @ self.root.T

    def widened(self, factor: float) -> "Gaussian":
        return Gaussian(self.mean, factor * self.root)

    def marginal(self, axes: np.ndarray) -> "Gaussian":
        return Gaussian.of(self.mean[axes], self.covariance[np.ix_(axes, axes)])

    def refitted(self, points: Floats, weights: Floats) -> "Gaussian":
        """With those moments of the points that differ from its own by more than their noise.

        With many parameters the noise in all the others would spoil a good approximation.
        """
        weights, size = weights / weights.sum(), len(self.mean)
        count, z = 1 / (weights @ weights), self.whitened(points)
        shift = weights @ z * count / (count + 1)
        shift *= np.abs(shift) > np.sqrt(2 * math.log(size) * (weights @ (z - shift) ** 2) / count)
        z -= shift
        moments = (count * (z.T * weights) @ z + _TRUST * np.eye(size)) / (count + _TRUST)
        variances = np.maximum(np.diag(moments), 0.25)
        noise = np.sqrt((np.outer(variances, variances) + np.diag(variances**2)) / count)
        clear = np.abs(moments - np.eye(size)) > math.sqrt(4 * math.log(size)) * noise
        strengths, axes = np.linalg.eigh(np.where(clear, moments, np.eye(size)))
        strengths = np.maximum(strengths, min(np.linalg.eigvalsh(moments)[0], 1.0))
        change = Gaussian.of(shift, (axes * strengths) @ axes.T)
        return Gaussian(self.mean + self.root @ shift, self.root @ change.root)


def log_sum(terms: Floats) -> Floats:
    """The log of the sum of the exponentials over the first axis. SciPy's takes five times as long."""
    top = np.nan_to_num(terms.max(axis=0), neginf=0.0)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(terms - top).sum(axis=0))


def normalised(log_weights: Floats) -> Floats:
    """Weights that add up to 1 over the first axis."""
    return np.exp(log_weights - log_sum(log_weights))


@dataclass(frozen=True, eq=False)
class Mixture:
    components: list[Gaussian]
    shares: Floats

    @classmethod
    def of(cls, parts: list[tuple[Gaussian, float]]) -> "Mixture":
        shares = np.array([share for _, share in parts], dtype=np.float64)
        return cls([component for component, _ in parts], shares / shares.sum())

    def parts(self, total: float = 1.0) -> list[tuple[Gaussian, float]]:
        return list(zip(self.components, (total * self.shares).tolist(), strict=True))

    def terms(self, points: Floats) -> Floats:
        """The log of each component's share times its density, by component and point."""
        return np.array([math.log(share) + part.log_density(points) for part, share in self.parts()])

    def log_density(self, points: Floats) -> Floats:
        return log_sum(self.terms(points))

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        counts = rng.multinomial(count, self.shares)
        return rng.permutation(
            np.vstack([c.draw(rng, n) for c, n in zip(self.components, counts, strict=True)])
        )

    def merged(self) -> Gaussian:
        """The Gaussian with the same mean and covariance."""
        if len(self.components) == 1:
            return self.components[0]
        mean = self.shares @ [part.mean for part in self.components]
        spreads = (s * (c.covariance + np.outer(c.mean - mean, c.mean - mean)) for c, s in self.parts())
        return Gaussian.of(mean, sum(spreads, np.zeros(())))

    def refitted(self, points: Floats, weights: Floats, lightest: float) -> "Mixture":
        """One step of expectation-maximisation. Components with less than the share `lightest` are dropped."""
        parts = []
        for component, own in zip(self.components, normalised(self.terms(points)) * weights, strict=True):
            own[component.squares(points) > _FOREIGN**2 + 4 * points.shape[1]] = 0.0
            if own.sum() >= lightest * weights.sum():
                kept = own > 1e-6 * own.max()
                parts.append((component.refitted(points[kept], own[kept]), own.sum()))
        return Mixture.of(parts) if parts else self
