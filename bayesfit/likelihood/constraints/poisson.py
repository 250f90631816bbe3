"""Counts k that measure factors γ, with the mean γτ: Σ 2(γτ − k + k ln(k/γτ)). HistFactory's `shapesys` has them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from bayesfit.likelihood.constraints.base import ConstraintTerm
from bayesfit.likelihood.term import Form, Streams
from bayesfit.native import EntryPoint, Floats, Ints, Routine, floats_at, read
from bayesfit.parameters.space import Space


class _Context(NamedTuple):
    indices: Ints
    counts: Floats
    rates: Floats
    parameters: int


@EntryPoint
def _deviance(context: int, parameters: int, _workspace: int, gradient: int) -> float:
    own = read(_Context, context)
    values, out, cost = floats_at(parameters, own.parameters), floats_at(gradient, own.parameters), 0.0
    for k in range(len(own.indices)):
        count, mean = own.counts[k], values[own.indices[k]] * own.rates[k]
        if not (mean > 0 or mean == count):
            return np.inf
        cost += 2 * (mean - count - (count * math.log(mean / count) if count else 0.0))
        out[own.indices[k]] += 2 * own.rates[k] * (1 - (count / mean if count else 0.0))
    return cost


@dataclass(frozen=True, eq=False)
class PoissonConstraints(ConstraintTerm):
    names: tuple[str, ...]
    means: Floats
    sigmas: Floats
    counts: Floats
    rates: Floats

    @classmethod
    def of(cls, names: tuple[str, ...], counts: Floats, rates: Floats) -> Self:
        counts, rates = np.array(counts, dtype=np.float64), np.array(rates, dtype=np.float64)
        return cls(names, counts / rates, np.sqrt(np.where(counts > 0, counts, 1)) / rates, counts, rates)

    def _rows(self, kept: list[int]) -> Self:
        return self.of(tuple(self.names[k] for k in kept), self.counts[kept], self.rates[kept])

    def routines(self, form: Form, space: Space, offsets: Mapping[str, int]) -> list[Routine]:
        context = _Context(space.indices(self.names), self.counts, self.rates, len(space.names))
        return [Routine(_deviance.address, context)]

    def cost(self, values: Floats) -> Floats:
        from scipy.special import kl_div

        return 2 * kl_div(self.counts, values * self.rates).sum(axis=-1)

    def centred(self, values: Floats) -> Self:
        return self.of(self.names, values * self.rates, self.rates)

    def redrawn(self, truth: Floats, streams: Streams) -> Self:
        counts = streams("constraints", self.names[0]).poisson(np.maximum(truth, 0) * self.rates)
        return self.of(self.names, counts.astype(np.float64), self.rates)

    @property
    def distribution(self) -> tuple[str, dict[str, Any]]:
        return "Gamma", {"alpha": self.counts + 1, "beta": self.rates}

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.gamma(self.counts + 1, 1 / self.rates, (count, len(self.names)))
