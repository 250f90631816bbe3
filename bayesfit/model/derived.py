"""Formulas of the parameters alone, such as a ratio, that get intervals of their own."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayesfit.errors import InputError, listed
from bayesfit.formulas.evaluation import evaluate
from bayesfit.formulas.scope import Scope
from bayesfit.model.built import BuiltModel
from bayesfit.native import EntryPoint, Floats, Ints, Rebuilt, Routine, call, floats_at, read
from bayesfit.prediction.kernels.lanes import WIDTH
from bayesfit.prediction.modifiers.scale import Scale


class _Formula(NamedTuple):
    routine: Routine
    indices: Ints
    size: int


@EntryPoint
def _value_and_gradient(context: int, inputs: int, outputs: int) -> float:
    formula, indices, size = read(_Formula, context)
    x, gradient, count = floats_at(inputs, size), floats_at(outputs, size), len(indices)
    own, out = np.empty(count), np.empty((count + 1, WIDTH))
    for j in range(count):
        own[j] = x[indices[j]]
    call(formula, own, out)
    for j in range(size):
        gradient[j] = 0.0
    for j in range(count):
        gradient[indices[j]] = out[j + 1, 0]
    return out[0, 0]


class Derived(Rebuilt):
    """One named formula."""

    def __init__(self, name: str, formula: str, built: BuiltModel, definitions: Mapping[str, Any]) -> None:
        self.name, self.formula, self._built = name, formula, built
        self.expression = Scope(built.parameters, definitions).expression(
            formula, f"the derived quantity {name!r}"
        )
        self._scale = Scale(self.expression, {}, 1, built.space)

    @cached_property
    def routine(self) -> Routine:
        """From the whole parameter vector to the value and its gradient."""
        space, names = self._built.space, self._scale.names
        return Routine(
            _value_and_gradient.address, _Formula(self._scale.routine, space.indices(names), len(space.names))
        )

    def value(self, vector: Floats) -> float:
        return self.routine(np.ascontiguousarray(vector), np.empty(len(vector)))

    def values(self, draws: Mapping[str, Floats]) -> Floats:
        """The formula for each of many draws of the free parameters, given as flat arrays by name."""
        start = self._built.named(self._built.space.start)
        size = len(next(iter(draws.values())))
        if not self._scale.formula.opaque:
            return evaluate(self.expression, {}, size, {**start, **draws})
        # A user's function is promised its parameters as plain numbers.
        points = ({**start, **{name: draws[name][i] for name in draws}} for i in range(size))
        return np.array([evaluate(self.expression, {}, 1, point)[0] for point in points])

    def obstacle(self, value: float, sigma: float) -> str | None:
        """Why it can have no interval, given its value and rough error at the minimum."""
        if inert := [name for name in self._scale.names if name in self._built.measurability.inert]:
            return f"it depends on {listed(inert)}, which is unmeasurable"
        if self._scale.stepped:
            return "it jumps as the parameters change"
        if not (math.isfinite(value) and math.isfinite(sigma)):
            return "it is not finite at the minimum"
        return None if sigma > 0 else "it depends on no free parameter"


def read_derived(formulas: Any, built: BuiltModel, definitions: Mapping[str, Any]) -> dict[str, Derived]:
    if not isinstance(formulas, Mapping) or not all(
        isinstance(x, str) for item in formulas.items() for x in item
    ):
        raise InputError("derived must map names to formulas as text, as in {'ratio': 'a / b'}.")
    for name in formulas.keys() & {*built.parameters, *built.vectors}:
        raise InputError(f"The name {name!r} is both a parameter and a derived quantity. Rename one.")
    return {name: Derived(name, formula, built, definitions) for name, formula in formulas.items()}
