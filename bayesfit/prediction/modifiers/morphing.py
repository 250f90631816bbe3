"""Variations that are histograms: shifts of a template, which add."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesfit.native import Cube, EntryPoint, Floats, Ints, Matrix, Routine, floats_at, inner, read
from bayesfit.parameters.space import Space
from bayesfit.prediction.curves import Curve, asymmetry, basis
from bayesfit.prediction.step import Stage, Step, accumulate, gate, gather


class _Shift(NamedTuple):
    parameter: int
    knots: Floats
    table: Matrix


class _Morphing(NamedTuple):
    shifts: Sequence[_Shift]
    parameters: int
    bins: int


@inner
def _replace_sums(out: Matrix, total: Floats) -> None:
    """Make `total` the sample's W, with the same relative error. It gets ∂V/∂W in return."""
    for i in range(len(total)):
        nominal, varied = out[0, i], total[i]
        out[0, i], total[i] = varied, 0.0
        if nominal != 0 and out[1, i] != 0:
            total[i] = 2 * out[1, i] / nominal * (varied / nominal)
            out[1, i] *= (varied / nominal) ** 2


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
    _replace_sums(out, total)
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


class _Across(NamedTuple):
    """Two-sided shifts of a few bins, as in most workspaces. Loops then run across the shifts."""

    indices: Ints
    table: Cube
    """By bin, row of the curve and shift."""
    parameters: int


@EntryPoint
def _forward_across(context: int, parameters: int, sums: int, tape: int) -> float:
    """The tape gets ∂V/∂W, then for each shift its parameter, the weight of its second row, and that one's slope."""
    own = read(_Across, context)
    bins, count = len(own.table), len(own.indices)
    out, total, noted = (
        floats_at(sums, (4, bins)),
        floats_at(tape, bins),
        floats_at(tape + 8 * bins, (3, count)),
    )
    alphas, weights, slopes = noted[0], noted[1], noted[2]
    gather(floats_at(parameters, own.parameters), own.indices, alphas)
    for j in range(count):
        weights[j], slopes[j] = asymmetry(alphas[j])
    for i in range(bins):
        first, second, change = own.table[i, 0], own.table[i, 1], 0.0
        for j in range(count):
            change += alphas[j] * first[j] + weights[j] * second[j]
        total[i] = out[0, i] + change
    _replace_sums(out, total)
    return 0.0


@EntryPoint
def _pullback_across(context: int, cotangents: int, tape: int, gradient: int, width: int) -> float:
    own = read(_Across, context)
    bins, count = len(own.table), len(own.indices)
    by_sums, by_w = floats_at(cotangents, (2, bins)), floats_at(tape, bins)
    slopes, out = floats_at(tape + 8 * bins, (3, count))[2], floats_at(gradient, (own.parameters, width))
    for i in range(bins):
        first, second, column = own.table[i, 0], own.table[i, 1], min(i, width - 1)
        cotangent = by_sums[0, i] + gate(by_sums[1, i], by_w[i])
        for j in range(count if cotangent != 0 else 0):
            out[np.uint64(own.indices[j]), column] += cotangent * (first[j] + slopes[j] * second[j])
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
        if len(self._curves) > 2 * self._bins and not any(len(curve.knots) for curve in self._curves):
            table = np.ascontiguousarray(np.transpose([curve.table for curve in self._curves]))
            across = _Across(space.indices(self.names), table, len(space.names))
            forward, pullback = (
                Routine(entry.address, across) for entry in (_forward_across, _pullback_across)
            )
            return Step(forward, pullback, self._bins + 3 * len(self._curves))
        pairs = zip(space.indices(self.names), self._curves, strict=True)
        shifts = [_Shift(index, curve.knots, curve.table) for index, curve in pairs]
        context = _Morphing(shifts, len(space.names), self._bins)
        return Step(
            Routine(_forward.address, context),
            Routine(_pullback.address, context),
            (1 + len(shifts)) * self._bins,
        )
