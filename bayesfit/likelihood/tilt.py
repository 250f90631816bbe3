"""The linear term that makes Asimov data fit back to their values, against the pull of a marginal term."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from bayesfit.likelihood.term import Form, Term
from bayesfit.native import EntryPoint, Floats, Routine, floats_at, read
from bayesfit.parameters.space import Space


class _Context(NamedTuple):
    origin: Floats
    slopes: Floats


@EntryPoint
def _linear(context: int, parameters: int, _workspace: int, gradient: int) -> float:
    origin, slopes = read(_Context, context)
    values, out, cost = floats_at(parameters, len(origin)), floats_at(gradient, len(origin)), 0.0
    for j in range(len(origin)):
        cost += slopes[j] * (values[j] - origin[j])
        out[j] += slopes[j]
    return cost


@dataclass(frozen=True, eq=False)
class Tilt(Term):
    origin: Floats
    slopes: Floats
    degrees_of_freedom = 0

    def effective(self, form: Form) -> Form:
        return Form(tested=form.tested)

    def routines(self, form: Form, space: Space, offsets: Mapping[str, int]) -> list[Routine]:
        return [] if form.tested else [Routine(_linear.address, _Context(self.origin, self.slopes))]
