"""The nuisance parameters θ that stand for a covariance LLᵀ between bins."""

from collections.abc import Sequence
from typing import NamedTuple

from bayesfit.native import EntryPoint, Floats, Matrix, Routine, floats_at, read
from bayesfit.prediction.modifiers.factor import Factor


class _Linear(NamedTuple):
    loadings: Matrix


@EntryPoint
def _linear(context: int, inputs: int, outputs: int) -> float:
    loadings = read(_Linear, context).loadings
    count, bins = loadings.shape
    values, out = floats_at(inputs, count), floats_at(outputs, (1 + count, bins))
    total = out[0]
    for i in range(bins):
        total[i] = 1.0
    for j in range(count):
        row, slope = loadings[j], out[1 + j]
        for i in range(bins):
            total[i] += values[j] * row[i]
            slope[i] = row[i]
    return 0.0


class LinearFactor(Factor):
    """1 + Lθ, for a fractional covariance. `loadings` is Lᵀ, with a row for each parameter."""

    per_bin = True

    def __init__(self, names: Sequence[str], loadings: Floats) -> None:
        self.names, self._loadings = tuple(names), loadings.copy()
        self.bins = self.stride = loadings.shape[1]

    def _bind(self) -> Routine:
        return Routine(_linear.address, _Linear(self._loadings))
