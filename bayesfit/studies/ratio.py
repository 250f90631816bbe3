"""The rise of the cost when a parameter is held, in the data and in toys: what exact intervals and limits rest on."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesfit.errors import InputError
from bayesfit.model import BuiltModel
from bayesfit.model.problem import problem_of
from bayesfit.native import Floats
from bayesfit.optimize.curvature import inverse, metric_at
from bayesfit.optimize.line_scan import dips_of
from bayesfit.optimize.problem import Point, Problem, lowest
from bayesfit.optimize.profile import Profile
from bayesfit.optimize.search import Landscape, search_near
from bayesfit.studies import rates
from bayesfit.studies.checkpoint import Row
from bayesfit.studies.ensemble import Ensemble
from bayesfit.studies.outcomes import Likely, Outcomes, poisson_cost, predicted
from bayesfit.studies.toys import ToyGenerator
from bayesfit.studies.workers import Study

NO_FINITE_COST = "The cost is infinite wherever it was tried."

_SAME_VALUE = 1e-6
"""As a share of the value and of its error: saved toys that tested a value this close are taken."""
_SAME_FIT = 0.05
_IMPOSSIBLE = 1e30
"""Stands in for an infinite rise, which has no quantiles."""
_OTHER_SCALE = 10.0
_OUT_OF_REACH = 6.0
"""In standard deviations: no toy's fluctuation makes a solution the best that is so much worse than the truth."""


def tolerances(landscape: Landscape) -> Floats:
    """By how much each parameter may differ between two fits that found the same minimum."""
    allowed = np.zeros(len(landscape.best.x))
    allowed[landscape.problem.free] = _SAME_FIT * np.sqrt(landscape.metric.diagonal())
    return allowed


@dataclass(frozen=True)
class Hints:
    """What the search of the real data has learnt, in a form that travels to other processes."""

    minima: list[Floats]
    metric: Floats
    free: np.ndarray
    scan: bool
    """Whether a toy may have its lowest minimum where only a scan finds it."""

    @classmethod
    def of(cls, landscape: Landscape, truth: Floats) -> "Hints":
        """For toys that are drawn at `truth`."""
        rise = max(landscape.problem.at(truth).value - landscape.best.value, 0.0)
        level = landscape.best.value + (_OUT_OF_REACH + math.sqrt(rise)) ** 2
        plain = all(
            not line.unresolved
            and (line.values[dips_of(line.values)] < level).sum() == 1
            and (line.values > level).any()
            for line in landscape.lines
        )
        minima = [point.x for point in (landscape.best, *landscape.others)]
        # If the data's minimum lies on a plateau, its steps are far too long for toys that are drawn off it.
        local = (
            metric_at(landscape.problem, truth) if landscape.lines and rise < math.inf else landscape.metric
        )
        if (local.diagonal() * _OTHER_SCALE**2 < landscape.metric.diagonal()).any():
            return cls(minima, local, landscape.problem.free, True)
        return cls(minima, landscape.metric, landscape.problem.free, not plain or bool(landscape.blind))

    def minimum(self, problem: Problem, *more: Floats) -> Point:
        """The lowest point of a like problem, in which some more parameters may be held."""
        metric = self.metric
        if len(problem.free) < len(self.free):
            rest = np.searchsorted(self.free, problem.free)
            metric = inverse(inverse(metric)[np.ix_(rest, rest)])
        return search_near(problem, [*more, *self.minima], metric, scan=self.scan)


class DataProfile:
    """The data's cost with one parameter held, at any value, in any order."""

    def __init__(self, landscape: Landscape, index: int, *, thorough: bool = True) -> None:
        """Unless `thorough`, a descent from the nearest known point is trusted."""
        self.landscape, self.index, self.thorough = landscape, index, thorough
        self.profile = Profile(landscape, [index])
        self.estimate, self.sigma = float(landscape.best.x[index]), float(self.profile.sigmas[0])
        self._points = {self.estimate: landscape.best}

    def at(self, value: float) -> Point:
        if value not in self._points:
            known = (point for point in self._points.values() if point.value < math.inf)
            near = min(known, key=lambda point: abs(point.x[self.index] - value), default=self.landscape.best)
            alone = len(self.landscape.problem.free) == 1
            point = self.profile.follow(np.array([value]), near)
            point = self.profile.verify(point) if self.thorough or point.value == math.inf else point
            if alone:
                return point
            self._points[value] = point
        return self._points[value]

    def rise(self, value: float) -> float:
        return max(self.at(value).value - self.landscape.best.value, 0.0)


@dataclass(frozen=True)
class HeldToys:
    """Toys of a generator, fitted with and without one parameter held."""

    generator: ToyGenerator
    index: int
    value: float
    hints: Hints
    first: int
    """The number of its first toy. All values of a study share their random numbers, counted from here."""

    def __call__(self, seed: int, number: int) -> Row:
        truth = self.generator.truth
        row: Row = {"value": self.value, "truth": float(truth[self.index])}
        try:
            problem = problem_of(self.generator.toy(seed, number - self.first))
            held = self.hints.minimum(problem.holding([self.index], [self.value]), truth)
            free = lowest([held, self.hints.minimum(problem, held.x if held.value < math.inf else truth)])
        except (InputError, np.linalg.LinAlgError) as error:
            return row | {"failure": str(error)}
        if free.value == math.inf:
            return row | {"failure": NO_FINITE_COST}
        return row | {"failure": "", "rise": held.value - free.value, "estimate": float(free.x[self.index])}


class Ratios:
    """The distribution of the rise at values of one parameter: summed where that is cheaper than toys.

    `side` is +1 for an upper limit, −1 for a lower one, and 0 for an interval. A limit counts only
    fluctuations towards the side that it excludes.
    """

    def __init__(self, built: BuiltModel, data: DataProfile, side: int, toys: int, study: Study) -> None:
        self._built, self._data, self._side, self._toys, self._study = built, data, side, toys, study
        self._index = data.index
        self._free: dict[tuple[int, ...], tuple[float, float]] = {}
        """By outcome: the lowest cost, and the estimate."""
        self.failures: list[str] = []
        """The reason of each toy so far; empty if it did not fail."""

    def observed(self, value: float) -> float:
        """The data's statistic."""
        return self._data.rise(value) if self._side * (self._data.estimate - value) <= 0 else 0.0

    @cached_property
    def _outcomes(self) -> Outcomes:
        return Outcomes.sufficient([self._built])

    @property
    def sums_are_cheap(self) -> bool:
        """Whether an outcome needs one fit for all values, because there is nothing to profile."""
        return len(self._data.landscape.problem.free) == 1 and self._outcomes.poisson

    def ensemble(self, value: float, truth: Floats) -> Ensemble:
        """The statistic for `value`, in experiments whose parameters are `truth`."""
        generator, likely = ToyGenerator(self._built, truth), None
        if (means := generator.discrete_means) is not None:
            most = max(5 * self._toys, 2000) if self.sums_are_cheap else 2 * self._toys
            likely = self._outcomes.likely(means, most)
        if likely is None:
            rises, estimates = self._from_toys(value, generator)
        else:
            rises, estimates = self._summed(value, truth, likely)
        statistics = np.where(self._side * (estimates - value) <= 0, np.clip(rises, 0, _IMPOSSIBLE), 0.0)
        return Ensemble(statistics, likely, 0 if likely else self._toys - len(rises))

    def _from_toys(self, value: float, generator: ToyGenerator) -> tuple[Floats, Floats]:
        first, tolerance = len(self.failures), _SAME_VALUE * min(self._data.sigma, abs(value))
        truth = generator.truth[self._index]
        rows = self._study.run(
            HeldToys(generator, self._index, value, Hints.of(self._data.landscape, generator.truth), first),
            range(first, first + self._toys),
            f"Toys for {self._built.space.names[self._index]} = {value:.4g}",
            lambda row: abs(row["value"] - value) <= tolerance and abs(row["truth"] - truth) <= tolerance,
        )
        self.failures += [row["failure"] for row in rows]
        good = [row for row in rows if not row["failure"]]
        if 2 * len(good) < len(rows):
            raise InputError(rates.failure_notes((row["failure"] for row in rows), len(rows))[0])
        return np.array([row["rise"] for row in good]), np.array([row["estimate"] for row in good])

    def _summed(self, value: float, truth: Floats, likely: Likely) -> tuple[Floats, Floats]:
        built, outcomes, keys = self._built, self._outcomes, list(map(tuple, likely.totals.tolist()))
        shares, hints = predicted(built, built.space.start), Hints.of(self._data.landscape, truth)

        def free(counts: Floats) -> tuple[float, float]:
            best = hints.minimum(problem_of(built.with_counts(counts)), truth)
            if self.sums_are_cheap:
                means = outcomes.totals(predicted(built, best.x))
                return float(poisson_cost(outcomes.totals(counts), means)), best.x[self._index]
            return best.value, best.x[self._index]

        def held(counts: Floats) -> float:
            problem = problem_of(built.with_counts(counts)).holding([self._index], [value])
            return hints.minimum(problem, truth).value

        if new := [key for key in keys if key not in self._free]:
            self._free.update(
                zip(new, outcomes.each(np.array(new), shares, free, (math.nan, value)), strict=True)
            )
        minima, estimates = np.array([self._free[key] for key in keys]).T
        if self.sums_are_cheap:
            costs = poisson_cost(likely.totals, outcomes.totals(predicted(built, self._data.at(value).x)))
        else:
            costs = np.array(outcomes.each(likely.totals, shares, held, math.nan))
        # An outcome without a cost, such as no events for a shape, speaks against no value.
        return np.where(np.isfinite(minima), costs - np.nan_to_num(minima), 0.0), estimates
