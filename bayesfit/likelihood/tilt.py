"""The linear term that makes Asimov data fit back to their values, against the pull of a marginal term."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesfit.likelihood.matrices import pseudo_inverse
from bayesfit.likelihood.term import Form, Term
from bayesfit.native import EntryPoint, Floats, Routine, floats_at, read
from bayesfit.parameters.space import Space

_LINEAR_SIGMAS = 5


class _Context(NamedTuple):
    origin: Floats
    slopes: Floats
    reach: float


@EntryPoint
def _linear(context: int, parameters: int, _workspace: int, gradient: int) -> float:
    origin, slopes, reach = read(_Context, context)
    values, out, cost = floats_at(parameters, len(origin)), floats_at(gradient, len(origin)), 0.0
    for j in range(len(origin)):
        cost += slopes[j] * (values[j] - origin[j])
    bend = math.tanh((cost + reach) / reach) if cost < -reach else 0.0
    for j in range(len(origin)):
        out[j] += slopes[j] * (1 - bend * bend)
    return reach * (bend - 1) if cost < -reach else cost


@dataclass(frozen=True, eq=False)
class Tilt(Term):
    """It levels off once it has fallen by `reach`, or it would open a false minimum where the cost rises slowly."""

    origin: Floats
    slopes: Floats
    reach: float
    degrees_of_freedom = 0

    @classmethod
    def against(cls, origin: Floats, gradient: Floats, curvature: Floats) -> "Tilt":
        """The term that cancels a cost's gradient, and is linear within five standard deviations."""
        per_sigma = math.sqrt(2 * abs(gradient @ pseudo_inverse(curvature) @ gradient))
        return cls(np.array(origin), -gradient, _LINEAR_SIGMAS * per_sigma or math.inf)

    def effective(self, form: Form) -> Form:
        return Form(tested=form.tested)

    def routines(self, form: Form, space: Space, offsets: Mapping[str, int]) -> list[Routine]:
        return (
            [] if form.tested else [Routine(_linear.address, _Context(self.origin, self.slopes, self.reach))]
        )
