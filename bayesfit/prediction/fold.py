"""What every way of folding a sample has in common, and the ways that visit each event."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from bayesfit.errors import InputError
from bayesfit.formulas.evaluation import evaluate
from bayesfit.formulas.expression import column, substitute
from bayesfit.formulas.separation import event_parts
from bayesfit.native import EntryPoint, Floats, Rebuilt, Routine, floats_at, ints_at
from bayesfit.parameters.space import Space
from bayesfit.prediction import kernels
from bayesfit.prediction.cases import added, cases
from bayesfit.prediction.events import Events
from bayesfit.prediction.jumps import jumping_parameters
from bayesfit.prediction.weight import Weight


class Fold(Rebuilt, ABC):
    """One sample's histogram as a function of its parameters.

    Its routine maps the parameters in `names` to rows over the bins: W and V, then a pair of
    derivatives per parameter. A compressed fold adds a last pair, bounds on the errors of W and V.
    """

    names: tuple[str, ...] = ()
    stepped: tuple[str, ...] = ()
    entries: Floats
    """The number of events behind each bin."""

    @property
    @abstractmethod
    def description(self) -> str: ...

    @abstractmethod
    def _bind(self) -> Routine: ...

    @abstractmethod
    def resampled(self, rng: np.random.Generator) -> "Fold":
        """The fold of another simulation of the same size, with this one as the truth."""

    @cached_property
    def routine(self) -> Routine:
        return self._bind()

    @property
    def fallback(self) -> Routine | None:
        """The routine to use where the error bounds are too large; None if there is no error."""
        return None

    def __call__(self, values: Floats) -> Floats:
        out = np.zeros((2 + len(self.names), 2, len(self.entries)))
        self.routine(np.array(values, dtype=np.float64), out)
        return out


def _kernel(weight: Weight, events: Events) -> Routine:
    parts, outputs = weight.kernel
    columns = events.block(parts)
    if not all(np.isfinite(row).all() for row in columns):
        del columns
        parts, outputs = weight.literal_kernel
        columns = events.block(parts)
    return kernels.per_bin(outputs, columns, events.offsets)


class EventFold(Fold):
    """One generated pass over the events for W, V and all derivatives."""

    description = "event kernel"

    def __init__(self, weight: Weight, events: Events) -> None:
        self.weight, self.events = weight, events
        self.names, self.stepped, self.entries = weight.names, weight.stepped, events.counts.astype(float)

    def _bind(self) -> Routine:
        routines = [_kernel(*case) for case in cases(self.weight, self.events)]
        return added(routines, len(self.names), 2 * (1 + len(self.names)) * len(self.entries))

    def resampled(self, rng: np.random.Generator) -> Fold:
        twin = copy.copy(self)
        twin.events = self.events.resampled(rng)
        twin.entries = twin.events.counts.astype(float)
        return twin


class PythonFold(EventFold):
    """For a weight with a function that could not be traced."""

    description = "Python function, with numerical derivatives"

    def __init__(self, weight: Weight, events: Events, space: Space) -> None:
        super().__init__(weight, events)
        self.space = space
        self.stepped = jumping_parameters(weight, events.columns, events.size, space)

    def _bind(self) -> Routine:
        events, names, space = self.events, self.names, self.space
        parts = event_parts([self.weight.expression])
        columns = {index: events.evaluate(part) for index, part in enumerate(parts)}
        (rest,) = substitute(
            [self.weight.expression], {part: column(index) for index, part in enumerate(parts)}
        )

        def sums(values: Floats) -> Floats:
            weights = evaluate(rest, columns, events.size, dict(zip(names, values, strict=True)))
            return np.array([events.sums(weights), events.sums(weights * weights)])

        return by_differences(sums, space, 2 * len(self.entries))


def by_differences(function: Callable[[Floats], Floats], space: Space, size: int) -> Routine:
    """A routine that writes a Python function's `size` results, then their derivative by each parameter."""

    def nearby(values: Floats) -> Floats:
        try:
            return function(values).ravel()
        except InputError:
            return np.full(size, np.nan)

    def run(values: Floats, out: Floats) -> float:
        rows = out.reshape(-1, size)
        with np.errstate(all="ignore"):
            rows[0] = function(values).ravel()
            for row, step in zip(rows[1:], np.diag(space.steps(values)), strict=True):
                up, down = ((nearby(values + move) - rows[0]) / move.sum() for move in (step, -step))
                # One side may lie beyond the function's domain.
                row[:] = np.where(np.isfinite(up), np.where(np.isfinite(down), (up + down) / 2, up), down)
        return 0.0

    return Routine.from_python(run, len(space.names), size * (1 + len(space.names)))


@EntryPoint
def _copy(context: int, _inputs: int, outputs: int) -> float:
    fields = ints_at(context, 3)
    source, target = floats_at(fields[1], fields[2]), floats_at(outputs, fields[2])
    for i in range(len(source)):
        target[i] = source[i]
    return 0.0


def constant_routine(values: Floats) -> Routine:
    """A routine that writes the same values at every call."""
    return Routine(_copy.address, np.ascontiguousarray(values, dtype=np.float64), values.size)


class TemplateFold(Fold):
    """A ready-made histogram."""

    def __init__(self, sumw: Floats, sumw2: Floats, entries: Floats) -> None:
        self.sumw, self.sumw2, self.entries = sumw, sumw2, entries

    @property
    def description(self) -> str:
        return "template" if self.sumw2.any() else "exact template"

    def _bind(self) -> Routine:
        return constant_routine(np.array([self.sumw, self.sumw2]))

    def resampled(self, rng: np.random.Generator) -> Fold:
        return TemplateFold(*fluctuated(self.sumw, self.sumw2, rng), self.entries)


def fluctuated(sumw: Floats, sumw2: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Another histogram with these means and variances: W²/V events per bin, each of weight V/W.

    A bin with less than one such event has weights that cancel, and is drawn from a Gaussian.
    """
    counted = (sumw2 > 0) & (sumw**2 >= 0.999 * sumw2) & (sumw**2 < 1e15 * sumw2)
    each = np.divide(sumw2, sumw, out=np.ones_like(sumw), where=counted)
    counts = rng.poisson(np.where(counted, sumw / each, 0))
    smeared = rng.normal(sumw, np.sqrt(sumw2))
    return np.where(counted, counts * each, smeared), np.where(counted, counts * each**2, sumw2)
