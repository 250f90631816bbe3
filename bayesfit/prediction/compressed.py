"""Folds whose events are summed once, so that an evaluation does not depend on their number."""

import copy
import functools
from abc import abstractmethod
from concurrent.futures import Executor
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesfit.native import Cube, EntryPoint, Floats, Ints, Routine, call, compiled, floats_at, read
from bayesfit.prediction import kernels
from bayesfit.prediction.event_folds import EventFold
from bayesfit.prediction.events import Events
from bayesfit.prediction.fold import Fold
from bayesfit.prediction.kernels.lanes import WIDTH
from bayesfit.prediction.source import Source, exact_sums
from bayesfit.prediction.weight import Form, Weight

ROUNDING = 2e-14
"""The rounding error of a sum, relative to the sum of its terms' magnitudes."""


class Compressed(Fold):
    """A fold from sums over the events. It keeps their source, for checks and to fall back on."""

    def __init__(self, weight: Weight, form: Form, source: Source, executor: Executor | None) -> None:
        self.weight, self.form, self.names, self.stepped = weight, form, weight.names, weight.stepped
        self.nonlinear = weight.nonlinear
        self._sum(source, executor)

    def _sum(self, source: Source, executor: Executor | None) -> None:
        self.source, self.entries = source, source.counts
        self.moments = self._moments(executor)

    @abstractmethod
    def _moments(self, executor: Executor | None) -> Floats: ...

    @cached_property
    def fallback(self) -> Routine | None:
        return self.source.routine(self.weight) if self.names else None

    def resampled(self, rng: np.random.Generator) -> Fold:
        twin = copy.copy(self)
        twin._sum(self.source.resampled(rng), None)
        return twin

    def uncompressed(self) -> Fold:
        return EventFold(self.weight, self.source.load(self.weight)) if self.names else self

    def faults(self, points: Floats) -> list[str]:
        if not self.names or self.agrees_with_events(points):
            return []
        return ["its compressed form disagrees with its events. Build the model with fold='events'"]

    @property
    def streamed(self) -> bool:
        return self.source.streamed

    def agrees_with_events(self, points: Floats, executor: Executor | None = None) -> bool:
        """Whether the events confirm the error bounds at these parameter values."""
        exact = self.source.total(functools.partial(exact_sums, self.weight, points), executor)[:, 0]
        found = np.array([self(point) for point in points])
        with np.errstate(invalid="ignore"):
            # The sum over the events has rounding errors of its own: |Σw| ≤ Σ|w| ≤ √(nΣw²).
            magnitude = np.stack([np.sqrt(self.entries * exact[:, 1]), exact[:, 1]], axis=1)
            claimed = np.isfinite(found[:, 0]) & np.isfinite(found[:, -1])
            return bool(np.all((np.abs(found[:, 0] - exact) <= found[:, -1] + 1e-11 * magnitude)[claimed]))


@compiled
def _sum_products(factors: Floats, offsets: Ints, out: Floats) -> None:
    count = len(factors)
    for i in range(len(offsets) - 1):
        for s in range(count):
            h = factors[s][offsets[i] : offsets[i + 1]]
            total = 0.0
            for row in range(len(h)):
                total += h[row]
            out[s, count, i] = total
            for t in range(s + 1):
                other, total = factors[t][offsets[i] : offsets[i + 1]], 0.0
                for row in range(len(h)):
                    total += h[row] * other[row]
                out[s, t, i] = out[t, s, i] = total


def _products(form: Form, events: Events) -> Floats:
    """Per bin, Σ hₛhₜ at [s, t] and Σ hₛ at [s, −1]."""
    out = np.empty((len(form.factors), len(form.factors) + 1, len(events.counts)))
    _sum_products(events.block(form.factors), events.offsets, out)
    return out


class _Moments(NamedTuple):
    coefficients: Routine
    parameters: int
    moments: Cube
    entries: Floats


@EntryPoint
def _combine(context: int, inputs: int, outputs: int) -> float:
    """W = Σ cₛ Σhₛ and V = Σ cₛcₜ Σhₛhₜ, with a bound on what cancellation between the terms can cost."""
    own = read(_Moments, context)
    moments, entries, parameters = own.moments, own.entries, own.parameters
    count, bins = len(moments), len(entries)
    out = floats_at(outputs, (parameters + 2, 2, bins))
    flat = floats_at(outputs, out.size)
    for i in range(len(flat)):
        flat[i] = 0.0
    c = np.empty((count, parameters + 1, WIDTH))
    call(own.coefficients, inputs, c)
    inner = np.empty(bins)
    for s in range(count):
        for i in range(bins):
            inner[i] = 0.0
            out[-1, 1, i] += abs(c[s, 0, 0]) * np.sqrt(moments[s, s, i])
        for t in range(count):
            for i in range(bins):
                inner[i] += c[t, 0, 0] * moments[s, t, i]
        for j in range(parameters + 1):
            factor = c[s, j, 0]
            if factor != 0:
                for i in range(bins):
                    out[j, 0, i] += factor * moments[s, count, i]
                    out[j, 1, i] += (2 * factor if j else factor) * inner[i]
    for i in range(bins):
        size = out[-1, 1, i]
        out[-1, 0, i], out[-1, 1, i] = ROUNDING * size * np.sqrt(entries[i]), ROUNDING * size * size
    return 0.0


class MomentFold(Compressed):
    """Exact, for a weight that is linear in functions of the parameters."""

    @property
    def description(self) -> str:
        count = len(self.form.factors)
        how = f"exact moments of {count} term{'s' * (count > 1)}" if self.names else "summed once"
        return how + self.source.place

    def _moments(self, executor: Executor | None) -> Floats:
        return self.source.total(functools.partial(_products, self.form), executor)

    def _bind(self) -> Routine:
        coefficients = kernels.per_row(self.form.values, kernels.block(0, 1))
        return Routine(_combine.address, _Moments(coefficients, len(self.names), self.moments, self.entries))
