"""The cost minimised over all parameters but a few, and where it crosses a threshold."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from bayesfit.native import Floats
from bayesfit.optimize.problem import Point, lowest
from bayesfit.optimize.search import COARSE, Landscape, explore

_MOST_STEPS = 300
_FARTHEST = 1e8
"""In standard deviations. A profile that is still below the threshold there has no end."""


class Profile:
    """Minimises with the parameters at `indices` held."""

    def __init__(self, landscape: Landscape, indices: list[int]) -> None:
        self.landscape, self.indices = landscape, indices
        whole, metric = landscape.problem, landscape.metric
        self._problem = whole.holding(indices, list(landscape.best.x[indices]))
        held, rest = whole.free.searchsorted(indices), whole.free.searchsorted(self._problem.free)
        self.sigmas = np.sqrt(metric.diagonal()[held])
        self._trend = np.linalg.solve(metric[held][:, held], metric[held][:, rest]).T
        self._metric = np.linalg.inv(landscape.precision[rest][:, rest]).astype(np.float64)
        self._tolerance = COARSE if whole.rough else 1e-7
        self._rng = np.random.default_rng(indices)
        self.lowest = landscape.best
        """The lowest point seen, which ought to be the landscape's best."""

    def _moved(self, x: Floats, values: Floats, follow: bool) -> Floats:
        start = x.copy()
        if follow:
            start[self._problem.free] += self._trend @ (values - x[self.indices])
        start[self.indices] = values
        return start

    def _seen(self, points: list[Point]) -> Point:
        self.lowest = lowest([self.lowest, *points])
        return lowest(points)

    def follow(self, values: Floats, near: Point) -> Point:
        """One descent from a neighbouring point of the profile: quick, and never too low."""
        starts = self._problem.clipped(
            np.array([self._moved(near.x, values, follow) for follow in (True, False)])
        )
        if not len(self._problem.free):
            return self._seen([self._problem.at(starts[0])])
        far = (np.abs(values - near.x[self.indices]) > 2 * self.sigmas).any()
        start = starts[self._problem.values(starts).argmin() if far else 0]
        found = self._problem.descend(start, self._metric, self._tolerance)
        if found.value == math.inf:
            found = self._problem.descend(starts[1], self._metric, self._tolerance)
        return self._seen([found])

    def verify(self, point: Point, effort: float = 1) -> Point:
        """Look for anything lower with the same held values: at the other minima, across the box, and nearby."""
        n, values = len(self._problem.free), point.x[self.indices]
        if n == 0:
            return point
        problem, metric = replace(self._problem, start=point.x), self._metric
        found = [
            point,
            *(self.follow(values, other) for other in (self.landscape.best, *self.landscape.others)),
        ]
        starts = problem.spread(self._rng, math.ceil(effort * (1 if n > 5 else 2 + n)))
        guided = [problem.descend(start, metric, 10 * COARSE, problem.guide) for start in starts]
        known = problem.values(point.x[None], problem.guide)[0]
        found += [problem.descend(end.x, metric, self._tolerance) for end in guided if end.value < known + 3]
        if problem.rough and lowest(found).value < math.inf:
            found += explore(
                problem, lowest(found), metric, self._rng, math.ceil(effort * min(4 + 4 * n, 12))
            )
        return self._seen(found)


@dataclass(frozen=True)
class End:
    """One end of the connected region below the threshold."""

    position: float
    point: Point
    kind: Literal["crossing", "bound", "wall", "open", "failed"]
    """At a wall the cost jumps to infinity, because a prediction stops being positive."""
    returns_at: float | None = None
    """A place further out where the profile is below the threshold again."""


def find_end(profile: Profile, side: int, rise: float) -> End:
    """Walk from the minimum towards `side` (∓1) until the profile has risen by `rise`, and close in on it."""
    landscape, (place,), (sigma,) = profile.landscape, profile.indices, profile.sigmas
    problem, best = landscape.problem, landscape.best
    origin, goal = best.x[place], math.sqrt(rise)
    room = abs(problem.bounds[max(side, 0), place] - origin)
    slack = (2e-3 if len(problem.free) > 1 else 1e-4) if problem.rough else 1e-5
    # Short strides on a rough profile, so as to stop at the first crossing.
    stride = sigma * (1.1 * goal if not problem.rough else 0.55 if len(problem.free) > 1 else 0.1)

    def distance(point: Point) -> float:
        return abs(point.x[place] - origin)

    def height(point: Point) -> float:
        return math.sqrt(max(point.value - best.value, 0.0))

    def at(t: float, near: Point) -> Point:
        return profile.follow(
            np.array([origin + side * t if t < room else problem.bounds[max(side, 0), place]]), near
        )

    inside, outside, streak = best, None, 0
    for _ in range(_MOST_STEPS):
        t = distance(inside)
        if outside is None:
            if t >= room:
                return End(inside.x[place], inside, "bound")
            if t > _FARTHEST * sigma:
                return End(side * math.inf, inside, "open")
            expected = t * (goal / height(inside) - 1) if t and height(inside) else sigma * goal
            longest = max(stride, (0.15 if t < 4 * goal * sigma else 0.6) * t)
            point = at(t + min(max(expected, 0.02 * streak * max(t, sigma)), longest), inside)
        else:
            share = (goal - height(inside)) / (height(outside) - height(inside))
            share = 0.5 if abs(streak) > 1 or outside.value == math.inf else min(max(share, 0.02), 0.98)
            point = at(t + share * (distance(outside) - t), inside)

        miss = point.value - best.value - rise
        collapsed = outside is not None and distance(outside) - t < 1e-6 * max(t, sigma)
        if abs(miss) > slack and not collapsed:
            inside, outside = (point, outside) if miss < 0 else (inside, point)
            streak = max(streak, 0) + 1 if miss < 0 else min(streak, 0) - 1
            continue
        checked = profile.verify(outside if outside is not None and abs(miss) > slack else point)
        miss = checked.value - best.value - rise
        if miss < -2 * slack:
            inside, outside, streak = checked, None, 0
        elif checked.value == math.inf:
            return End(inside.x[place], inside, "wall")
        elif miss > 0.04 and not len(problem.stepped):
            return End(checked.x[place], checked, "failed")
        else:
            further = [distance(checked) + sigma * step for step in (0.07, 0.15, 0.3, 0.5, 0.8, 1.2)]
            for t in further if problem.rough else []:
                if t >= room or (point := at(t, point)).value > best.value + rise + 0.5:
                    break
                if point.value < best.value + rise - 0.01:
                    return End(checked.x[place], checked, "crossing", point.x[place])
            return End(checked.x[place], checked, "crossing")
    return End(inside.x[place], inside, "failed")
