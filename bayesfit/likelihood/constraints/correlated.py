"""A correlated normal measurement: (a − mean)ᵀ Σ⁻¹ (a − mean)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from bayesfit.likelihood import matrices
from bayesfit.likelihood.constraints.base import Block, ConstraintTerm
from bayesfit.likelihood.term import Form, Streams
from bayesfit.native import EntryPoint, Floats, Ints, Matrix, Routine, floats_at, read
from bayesfit.parameters.space import Space


class _Context(NamedTuple):
    indices: Ints
    means: Floats
    precision: Matrix
    parameters: int


@EntryPoint
def _quadratic(context: int, parameters: int, _workspace: int, gradient: int) -> float:
    own = read(_Context, context)
    values, out = floats_at(parameters, own.parameters), floats_at(gradient, own.parameters)
    gaps, cost = np.empty(len(own.indices)), 0.0
    for k in range(len(gaps)):
        gaps[k] = values[own.indices[k]] - own.means[k]
    for k in range(len(gaps)):
        row, pull = own.precision[k], 0.0
        for j in range(len(gaps)):
            pull += row[j] * gaps[j]
        cost += gaps[k] * pull
        out[own.indices[k]] += 2 * pull
    return cost


@dataclass(frozen=True, eq=False)
class CorrelatedConstraint(ConstraintTerm):
    label: str
    names: tuple[str, ...]
    means: Floats
    sigmas: Floats
    covariance: Floats
    precision: Floats
    root: Floats

    @classmethod
    def of(cls, label: str, names: tuple[str, ...], means: Floats, covariance: Floats) -> Self:
        sigmas, root = np.sqrt(np.diag(covariance)), np.linalg.cholesky(covariance).astype(np.float64)
        return cls(label, names, means, sigmas, covariance, matrices.inverse(covariance), root)

    def _rows(self, kept: list[int]) -> Self:
        names = tuple(self.names[k] for k in kept)
        return self.of(self.label, names, self.means[kept], self.covariance[np.ix_(kept, kept)])

    def routines(self, form: Form, space: Space, offsets: Mapping[str, int]) -> list[Routine]:
        context = _Context(space.indices(self.names), self.means, self.precision, len(space.names))
        return [Routine(_quadratic.address, context)]

    def cost(self, values: Floats) -> Floats:
        gaps = values - self.means
        return (gaps @ self.precision * gaps).sum(axis=-1)

    def curvature(self, values: Floats) -> Floats:
        return 2 * self.precision

    def blocks(self, values: Floats) -> list[Block]:
        return [Block(self.label, self.names, self.covariance)]

    def centred(self, values: Floats) -> Self:
        return replace(self, means=np.array(values))

    def redrawn(self, truth: Floats, streams: Streams) -> Self:
        return self.centred(truth + self.root @ streams("constraints", self.label).normal(size=len(truth)))

    @property
    def distribution(self) -> tuple[str, dict[str, Any]]:
        return "MvNormal", {"mu": self.means, "cov": self.covariance}

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return self.means + rng.normal(size=(count, len(self.names))) @ self.root.T
