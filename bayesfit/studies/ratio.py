"""The rise of the cost when some parameters are held, in toys: what exact intervals and tests rest on."""

from dataclasses import dataclass

import numpy as np

from bayesfit.errors import InputError
from bayesfit.model import BuiltModel
from bayesfit.model.problem import problem_of
from bayesfit.native import Floats
from bayesfit.optimize.problem import Point, Problem, lowest
from bayesfit.optimize.search import Landscape, search_near
from bayesfit.studies.checkpoint import Row
from bayesfit.studies.toys import ToyGenerator


@dataclass(frozen=True)
class Hints:
    """What the search of the real data has learnt, in a form that travels to other processes."""

    minima: list[Floats]
    metric: Floats
    free: np.ndarray

    @classmethod
    def of(cls, landscape: Landscape) -> "Hints":
        return cls(
            [point.x for point in (landscape.best, *landscape.others)],
            landscape.metric,
            landscape.problem.free,
        )

    def minimum(self, problem: Problem, *more: Floats) -> Point:
        """The lowest point of a like problem, in which some more parameters may be held."""
        metric = self.metric
        if len(problem.free) < len(self.free):
            rest = np.searchsorted(self.free, problem.free)
            metric = np.linalg.inv(np.linalg.inv(metric)[np.ix_(rest, rest)])
        return search_near(problem, [*more, *self.minima], metric)


def held_and_free(toy: BuiltModel, hints: Hints, truth: Floats, indices: list[int]) -> tuple[Point, Point]:
    """The minima with the parameters at `indices` held at the truth, and with all free."""
    problem = problem_of(toy)
    held = hints.minimum(problem.holding(indices, list(truth[indices])), truth)
    return held, lowest([held, hints.minimum(problem, held.x)])


@dataclass(frozen=True)
class HeldToys:
    """Toys of a generator, fitted with and without some parameters held at their true values."""

    generator: ToyGenerator
    indices: list[int]
    hints: Hints
    first: int = 0
    """The number of its first toy. All worlds of a study share their random numbers, counted from here."""

    def __call__(self, seed: int, number: int) -> Row:
        truth = self.generator.truth
        try:
            held, free = held_and_free(
                self.generator.toy(seed, number - self.first), self.hints, truth, self.indices
            )
        except InputError as error:
            return {"failure": str(error)}
        if free.value == np.inf:
            return {"failure": "The cost is infinite wherever it was tried."}
        return {
            "failure": "",
            "rise": held.value - free.value,
            "above": bool(free.x[self.indices[0]] > truth[self.indices[0]]),
        }
