"""Variations that are histograms: shifts of a template, which add."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesfit.native import EntryPoint, Floats, Matrix, Routine, floats_at, read
from bayesfit.parameters.space import Space
from bayesfit.prediction.curves import Curve, basis
from bayesfit.prediction.step import Stage, Step, accumulate, gate


class _Shift(NamedTuple):
    parameter: int
    knots: Floats
    table: Matrix


class _Morphing(NamedTuple):
    shifts: Sequence[_Shift]
    parameters: int
    bins: int


@EntryPoint
def _forward(context: int, parameters: int, sums: int, tape: int) -> float:
    """The tape gets ∂V/∂W, then each shift's slope."""
    own = read(_Morphing, context)
    values, out = floats_at(parameters, own.parameters), floats_at(sums, (4, own.bins))
    noted, weights = floats_at(tape, (1 + len(own.shifts), own.bins)), np.empty((2, 4))
    total = noted[0]
    for i in range(own.bins):
        total[i] = out[0, i]
    for j in range(len(own.shifts)):
        shift, slope = read(_Shift, own.shifts[j]), noted[1 + j]
        first, count = basis(shift.knots, values[shift.parameter], weights)
        for k in range(count):
            row, weight, steepness = shift.table[first + k], weights[0, k], weights[1, k]
            for i in range(own.bins):
                total[i] += weight * row[i]
                slope[i] = steepness * row[i] + (slope[i] if k else 0.0)
    for i in range(own.bins):
        nominal, varied = out[0, i], total[i]
        out[0, i], total[i] = varied, 0.0
        if nominal != 0 and out[1, i] != 0:
            total[i] = 2 * out[1, i] / nominal * (varied / nominal)
            out[1, i] *= (varied / nominal) ** 2
    return 0.0


@EntryPoint
def _pullback(context: int, cotangents: int, tape: int, gradient: int, width: int) -> float:
    """The template before it has no parameters, so the cotangents need go no further."""
    own = read(_Morphing, context)
    by_sums, noted = floats_at(cotangents, (2, own.bins)), floats_at(tape, (1 + len(own.shifts), own.bins))
    out = floats_at(gradient, (own.parameters, width))
    for i in range(own.bins):
        by_sums[0, i] += gate(by_sums[1, i], noted[0, i])
    for j in range(len(own.shifts)):
        accumulate(out[read(_Shift, own.shifts[j]).parameter], by_sums[0], noted[1 + j])
    return 0.0


class Morphing(Stage):
    """A template's first modifier. The varied template keeps the nominal one's relative error."""

    def __init__(self, variations: Sequence[tuple[str, Curve]], bins: int) -> None:
        self.names, self._curves, self._bins = (
            tuple(name for name, _ in variations),
            [c for _, c in variations],
            bins,
        )

    def step(self, space: Space) -> Step:
        pairs = zip(space.indices(self.names), self._curves, strict=True)
        shifts = [_Shift(index, curve.knots, curve.table) for index, curve in pairs]
        context = _Morphing(shifts, len(space.names), self._bins)
        return Step(
            Routine(_forward.address, context),
            Routine(_pullback.address, context),
            (1 + len(shifts)) * self._bins,
        )
