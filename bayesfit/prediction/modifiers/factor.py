"""What all modifiers have in common that multiply a sample: W by a factor, and V by its square."""

from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesfit.native import EntryPoint, IntMatrix, Ints, Routine, call, floats_at, read
from bayesfit.parameters.space import Space
from bayesfit.prediction.step import Stage, Step, accumulate, gate, gather


class _Factor(NamedTuple):
    routine: Routine
    indices: Ints
    picked: IntMatrix
    """For each slot that a per-bin column indexes, the parameter in each bin."""
    parameters: int
    bins: int
    stride: int
    per_bin: bool


@EntryPoint
def _forward(context: int, parameters: int, sums: int, tape: int) -> float:
    own = read(_Factor, context)
    bins, plain, slots = own.bins, len(own.indices), len(own.indices) + len(own.picked)
    values, out = floats_at(parameters, own.parameters), floats_at(sums, (4, bins))
    before = floats_at(tape, 2 * bins + plain)
    rows = floats_at(tape + 8 * len(before), (1 + slots + len(own.picked), own.stride))
    gather(values, own.indices, before[2 * bins :])
    for slot in range(len(own.picked)):
        for i in range(own.stride):
            rows[1 + slots + slot, i] = values[own.picked[slot, min(i, bins - 1)]]
    call(own.routine, before[2 * bins :], rows)
    factors, common = rows[0], rows[0, 0]
    for side in range(2):  # W and V apart, since a loop over more arrays would not vectorise
        now, old, errors = out[side], before[side * bins :], out[2 + side]
        for i in range(bins):
            factor = factors[i] if own.per_bin else common
            factor = factor * factor if side else factor
            old[i], now[i], errors[i] = now[i], now[i] * factor, errors[i] * abs(factor)
    return 0.0


@EntryPoint
def _pullback(context: int, cotangents: int, tape: int, gradient: int, width: int) -> float:
    own = read(_Factor, context)
    bins, plain = own.bins, len(own.indices)
    by_w, by_v = floats_at(cotangents, bins), floats_at(cotangents + 8 * bins, bins)
    # The W that came in is not needed again, and makes way for the derivative by the factor.
    by_factor, old_v = floats_at(tape, bins), floats_at(tape + 8 * bins, bins)
    rows = floats_at(tape + 8 * (2 * bins + plain), (1 + plain + len(own.picked), own.stride))
    out, factors, common, total = floats_at(gradient, (own.parameters, width)), rows[0], rows[0, 0], 0.0
    for i in range(bins):
        factor = factors[i] if own.per_bin else common
        by_factor[i] = gate(by_w[i], by_factor[i]) + gate(by_v[i], 2 * factor * old_v[i])
        by_w[i], by_v[i] = gate(by_w[i], factor), gate(by_v[i], factor**2)
        total += by_factor[i]
    for j in range(plain):
        row = out[own.indices[j]]
        if own.per_bin:
            accumulate(row, by_factor, rows[1 + j])
            continue
        for i in range(width):
            row[i] += gate(by_factor[i] if width > 1 else total, rows[1 + j, 0])
    for slot in range(len(own.picked)):
        for i in range(bins):
            out[own.picked[slot, i], min(i, width - 1)] += gate(by_factor[i], rows[1 + plain + slot, i])
    return 0.0


class Factor(Stage):
    """Its routine maps the parameters in `plain` to rows of length `stride`: the factor, then its derivatives.

    Unless it is `per_bin`, only the first number of each row counts.
    """

    bins: int
    stride = 1
    per_bin = False

    @property
    def plain(self) -> tuple[str, ...]:
        return self.names

    @property
    def picked(self) -> Ints:
        """For further slots, which of `names` each bin has there. Their values lie behind the routine's rows."""
        return np.empty((0, self.bins), np.int64)

    @abstractmethod
    def _bind(self) -> Routine: ...

    @cached_property
    def routine(self) -> Routine:
        return self._bind()

    def step(self, space: Space) -> Step:
        indices, picked = space.indices(self.plain), space.indices(self.names)[self.picked]
        context = _Factor(
            self.routine, indices, picked, len(space.names), self.bins, self.stride, self.per_bin
        )
        tape = 2 * self.bins + len(indices) + (1 + len(indices) + 2 * len(picked)) * self.stride
        return Step(Routine(_forward.address, context), Routine(_pullback.address, context), tape)
