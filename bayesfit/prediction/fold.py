"""What every way of folding a sample has in common."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bayesfit.errors import InputError
from bayesfit.native import EntryPoint, Floats, Ints, Routine, call, floats_at, read
from bayesfit.parameters.space import Space
from bayesfit.prediction.step import Stage, Step, accumulate, gather

if TYPE_CHECKING:
    from bayesfit.prediction.moving import MovingFold


class _Folding(NamedTuple):
    routine: Routine
    indices: Ints
    parameters: int
    bins: int
    bounds_errors: bool


@EntryPoint
def _forward(context: int, parameters: int, sums: int, tape: int) -> float:
    fold = read(_Folding, context)
    count, size = len(fold.indices), 2 * fold.bins
    noted, out = floats_at(tape, (2 + count) * size + count), floats_at(sums, (2, size))
    own, errors = noted[(2 + count) * size :], noted[(1 + count) * size :]
    gather(floats_at(parameters, fold.parameters), fold.indices, own)
    call(fold.routine, own, noted)
    for i in range(size):
        out[0, i], out[1, i] = noted[i], errors[i] if fold.bounds_errors else 0.0
    return 0.0


@EntryPoint
def _pullback(context: int, cotangents: int, tape: int, gradient: int, width: int) -> float:
    fold = read(_Folding, context)
    by_sums, rows = (
        floats_at(cotangents, (2, fold.bins)),
        floats_at(tape, (1 + len(fold.indices), 2, fold.bins)),
    )
    out = floats_at(gradient, (fold.parameters, width))
    for j in range(len(fold.indices)):
        for side in range(2):
            accumulate(out[fold.indices[j]], by_sums[side], rows[1 + j, side])
    return 0.0


class Fold(Stage):
    """One sample's histogram as a function of its parameters.

    Its routine maps the parameters in `names` to rows over the bins: W and V, then a pair of
    derivatives per parameter. A compressed fold adds a last pair, bounds on the errors of W and V.
    """

    entries: Floats
    """The number of events behind each bin."""
    exact = False
    """Whether V is always zero, so that another simulation would be the same."""
    visited = 0.0
    """How many events an evaluation visits."""

    @property
    def streamed(self) -> bool:
        """Whether its events stay in their files."""
        return False

    @property
    def moving(self) -> "MovingFold | None":
        """The fold that moves its events between bins, if one does."""
        return None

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

    def uncompressed(self) -> "Fold":
        return self

    def as_tested(self, values: Floats, groups: Ints) -> "Fold":
        """The fold that the goodness of fit uses at these values of its parameters, given each bin's group."""
        return self

    def faults(self, points: Floats) -> list[str]:
        """How its approximations fail at these values of its parameters, each as a clause; nothing if they hold."""
        return []

    def variation_effects(
        self, values: Mapping[str, float]
    ) -> Iterator[tuple[str, Floats, Floats, Floats, Floats]]:
        """For each variation of its events: the name, W, the shifts at ±1, and the first one's variance."""
        return iter(())

    def step(self, space: Space) -> Step:
        fallback, bins = self.fallback, len(self.entries)
        if not self.names:
            return Step(constant_routine(np.append(self(np.empty(0))[0], np.zeros(2 * bins))), None, 0)
        context = _Folding(
            self.routine, space.indices(self.names), len(space.names), bins, fallback is not None
        )
        return Step(
            Routine(_forward.address, context),
            Routine(_pullback.address, context),
            (2 + len(self.names)) * 2 * bins + len(self.names),
            fallback and Routine(_forward.address, context._replace(routine=fallback, bounds_errors=False)),
        )

    def __call__(self, values: Floats) -> Floats:
        out = np.zeros((2 + len(self.names), 2, len(self.entries)))
        self.routine(np.array(values, dtype=np.float64), out)
        return out


class _Constant(NamedTuple):
    values: Floats


@EntryPoint
def _copy(context: int, _inputs: int, outputs: int) -> float:
    source = read(_Constant, context).values
    target = floats_at(outputs, len(source))
    for i in range(len(source)):
        target[i] = source[i]
    return 0.0


def constant_routine(values: Floats) -> Routine:
    """A routine that writes the same values at every call."""
    return Routine(_copy.address, _Constant(np.ascontiguousarray(values, dtype=np.float64).ravel()))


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
