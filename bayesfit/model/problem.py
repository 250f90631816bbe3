"""A built model as a problem for `bayesfit.optimize`, which knows nothing of models."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bayesfit.model.built import BuiltModel
from bayesfit.native import Floats, Routine
from bayesfit.optimize.problem import Problem


@dataclass(frozen=True)
class _Structure:
    """A model's answers to `bayesfit.optimize.structure.Structure`."""

    built: BuiltModel

    @cached_property
    def counts(self) -> Floats:
        return self.built.counts

    @property
    def work(self) -> float:
        return len(self.counts) + self.built.events_per_evaluation

    @cached_property
    def means(self) -> Floats:
        constraints = self.built.constraints
        return np.array([constraints.get(name, (0.0,))[0] for name in self.built.parameters], dtype=float)

    @cached_property
    def sigmas(self) -> Floats:
        return self.built.widths

    @cached_property
    def nonlinear(self) -> NDArray[np.bool_]:
        names = {*self.built.nonlinear, *self.built.stepped}
        return np.array([name in names for name in self.built.parameters], dtype=bool)

    @property
    def expectation(self) -> Routine:
        return self.built.expectation

    @property
    def linearisation(self) -> Routine:
        return self.built.linearisation

    @cached_property
    def marginal(self) -> Routine | None:
        return (
            self.built.smooth_marginal_cost if self.built.can_go_blind and not self.built.marginal else None
        )

    def gauss_newton(self, x: Floats) -> Floats:
        return self.built.gauss_newton(x)


def problem_of(built: BuiltModel, start: Floats | None = None) -> Problem:
    """The model's cost, over the free parameters that it depends on."""
    space, inert, stepped = built.space, set(built.measurability.inert), set(built.stepped)
    free = [name for name in built.free if name not in inert]
    return Problem(
        built.cost,
        built.smooth_cost,
        space.start if start is None else start,
        np.array([parameter.bounds for parameter in built.parameters.values()]).reshape(-1, 2).T.copy(),
        np.array([space.low, space.high]),
        space.indices(free),
        space.indices([name for name in free if name in stepped]),
        _Structure(built),
    )
