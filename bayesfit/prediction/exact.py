"""A sample whose statistical error is to be ignored."""

from typing import NamedTuple

import numpy as np

from bayesfit.native import EntryPoint, Floats, Routine, call, floats_at, read
from bayesfit.prediction.fold import Fold
from bayesfit.prediction.moving import MovingFold


class _Exact(NamedTuple):
    inner: Routine
    pairs: int
    bins: int


@EntryPoint
def _without_variance(context: int, inputs: int, outputs: int) -> float:
    own = read(_Exact, context)
    rows = floats_at(outputs, (own.pairs, 2, own.bins))
    call(own.inner, inputs, rows)
    for pair in range(own.pairs):
        for i in range(own.bins):
            rows[pair, 1, i] = 0.0
    return 0.0


class ExactFold(Fold):
    """Another fold with V = 0."""

    exact = True

    def __init__(self, inner: Fold) -> None:
        self.inner, self.entries, self.visited = inner, inner.entries, inner.visited
        self.names, self.stepped, self.nonlinear = inner.names, inner.stepped, inner.nonlinear
        self.calls_python = inner.calls_python

    @property
    def description(self) -> str:
        return f"{self.inner.description}, without statistical error"

    @property
    def moving(self) -> MovingFold | None:
        return self.inner.moving

    def _wrapped(self, routine: Routine, pairs: int) -> Routine:
        return Routine(_without_variance.address, _Exact(routine, pairs + len(self.names), len(self.entries)))

    def _bind(self) -> Routine:
        return self._wrapped(self.inner.routine, 2)

    @property
    def fallback(self) -> Routine | None:
        return self.inner.fallback and self._wrapped(self.inner.fallback, 1)

    def resampled(self, rng: np.random.Generator) -> Fold:
        return self

    def uncompressed(self) -> Fold:
        return ExactFold(self.inner.uncompressed())

    def faults(self, points: Floats) -> list[str]:
        return self.inner.faults(points)
