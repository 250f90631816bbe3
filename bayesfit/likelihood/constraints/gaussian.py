"""Independent normal measurements: Σ ((a − mean)/σ)²."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from bayesfit.likelihood.constraints.base import ConstraintTerm
from bayesfit.likelihood.term import Form, Streams
from bayesfit.native import EntryPoint, Floats, Ints, Routine, floats_at, read
from bayesfit.parameters.space import Space


class _Context(NamedTuple):
    indices: Ints
    means: Floats
    sigmas: Floats
    parameters: int


@EntryPoint
def _pulls(context: int, parameters: int, _workspace: int, gradient: int) -> float:
    own = read(_Context, context)
    values, out, cost = floats_at(parameters, own.parameters), floats_at(gradient, own.parameters), 0.0
    for k in range(len(own.indices)):
        pull = (values[own.indices[k]] - own.means[k]) / own.sigmas[k]
        cost += pull * pull
        out[own.indices[k]] += 2 * pull / own.sigmas[k]
    return cost


@dataclass(frozen=True, eq=False)
class GaussianConstraints(ConstraintTerm):
    names: tuple[str, ...]
    means: Floats
    sigmas: Floats

    def _rows(self, kept: list[int]) -> Self:
        return replace(
            self, names=tuple(self.names[k] for k in kept), means=self.means[kept], sigmas=self.sigmas[kept]
        )

    def routines(self, form: Form, space: Space, offsets: Mapping[str, int]) -> list[Routine]:
        return [
            Routine(
                _pulls.address, _Context(space.indices(self.names), self.means, self.sigmas, len(space.names))
            )
        ]

    def cost(self, values: Floats) -> Floats:
        return (((values - self.means) / self.sigmas) ** 2).sum(axis=-1)

    def centred(self, values: Floats) -> Self:
        return replace(self, means=np.array(values))

    def redrawn(self, truth: Floats, streams: Streams) -> Self:
        noise = np.array([streams("constraint", name).normal() for name in self.names])
        return self.centred(truth + self.sigmas * noise)

    @property
    def distribution(self) -> tuple[str, dict[str, Any]]:
        return "Normal", {"mu": self.means, "sigma": self.sigmas}

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.normal(self.means, self.sigmas, (count, len(self.names)))
