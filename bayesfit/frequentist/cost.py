"""The model's cost as iminuit sees it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from iminuit.cost import Cost

from bayesfit.model import BuiltModel, Model, built_of
from bayesfit.native import Floats


class MinuitCost(Cost):
    """A model's cost as an iminuit cost function of its free parameters, to add to costs of your own.

    It includes the constraints and carries the bounds as limits. The median statistic has kinks, on which
    HESSE and MINOS are unreliable; for a sum of costs prefer a model with `statistic="all-bins"`.

    Examples
    --------
    >>> import bayesfit as bf
    >>> from iminuit import Minuit
    >>> from iminuit.cost import NormalConstraint
    >>> model = bf.examples.example1(seed=1).model(statistic="all-bins")
    >>> minuit = Minuit(bf.MinuitCost(model) + NormalConstraint("a", 1.0, 0.1), a=0.5).migrad()
    >>> minuit.valid, minuit.ndof
    (True, 19.0)
    """

    __slots__ = ("_built", "_indices", "_last")

    def __init__(self, model: Model | BuiltModel) -> None:
        self._built = built = model if isinstance(model, BuiltModel) else built_of(model)
        self._indices = built.space.indices(built.free)
        self._last: tuple[Any, Any] = None, None
        unlimited = (-math.inf, math.inf)
        limits = {name: built.parameters[name].bounds for name in built.free}
        super().__init__({name: None if ends == unlimited else ends for name, ends in limits.items()}, 0)

    def _evaluate(self, args: Sequence[float]) -> tuple[float, Floats]:
        # Minuit asks for the value and the gradient at one point in turn.
        known, found = self._last
        if (point := tuple(args)) != known:
            vector = self._built.space.start.copy()
            vector[self._indices], gradient = point, np.empty(len(vector))
            self._last = point, (found := (self._built.cost(vector, gradient), gradient))
        return found

    def _value(self, args: Sequence[float]) -> float:
        return self._evaluate(args)[0]

    def _grad(self, args: Sequence[float]) -> Any:
        return self._evaluate(args)[1][self._indices]

    def _has_grad(self) -> bool:
        return not self._built.stepped

    def _ndata(self) -> int:
        # Minuit takes the free parameters off this to get the degrees of freedom.
        return self._built.ndof + len(self._indices)

    def __reduce__(self) -> tuple[Any, ...]:
        return MinuitCost, (self._built,)
