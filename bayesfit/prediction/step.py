"""What a fold and a modifier have in common: a forward step and a pullback.

`forward(context, parameters, sums, tape)` sets or changes a sample's sums, which are four rows over the bins:
W, V, and bounds on the errors of both. It notes on its tape what the way back needs.

`pullback(context, cotangents, tape, gradient, width)` gets the cost's derivatives by the W and V that the step
gave, turns them into those by the W and V that it got, and adds to the gradient. That has a row of `width`
numbers for each parameter: one, or else one for each bin, in which case the bins are not summed and the
result is a Jacobian.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

from bayesfit.native import Floats, Ints, Rebuilt, Routine, inner
from bayesfit.parameters.space import Space


class Step(NamedTuple):
    forward: Routine
    pullback: Routine | None
    """None for a fold without parameters."""
    tape: int
    """How many numbers it notes."""
    fallback: Routine | None = None
    """The forward step to take where the error bounds are too large."""


class Stage(Rebuilt, ABC):
    """A fold or a modifier."""

    names: tuple[str, ...] = ()
    """The parameters that it depends on."""
    stepped: tuple[str, ...] = ()
    """Those that move a jump."""
    nonlinear: tuple[str, ...] = ()
    """Those that enter other than linearly or through a variation, and so may have several minima."""
    calls_python = False

    @abstractmethod
    def step(self, space: Space) -> Step:
        """Its routines, for the whole parameter vector of `space`."""


@inner
def gate(cotangent: float, slope: float) -> float:
    """The product, which is zero in a bin that the cost ignores: that may well hold NaN."""
    return cotangent * slope if cotangent != 0 else 0.0


@inner
def accumulate(row: Floats, cotangents: Floats, slopes: Floats) -> None:
    """Add the products to one parameter's row of the gradient. `slopes` may be the longer."""
    if len(row) > 1:
        for i in range(len(row)):
            row[i] += gate(cotangents[i], slopes[i])
        return
    total = 0.0
    for i in range(len(cotangents)):
        total += gate(cotangents[i], slopes[i])
    row[0] += total


@inner
def gather(parameters: Floats, indices: Ints, own: Floats) -> None:
    for j in range(len(indices)):
        own[j] = parameters[indices[j]]
