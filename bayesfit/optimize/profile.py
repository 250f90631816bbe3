"""The cost minimised over all parameters but a few, and where it crosses a threshold."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from bayesfit.native import Floats
from bayesfit.optimize.curvature import inverse, metric_at
from bayesfit.optimize.line_scan import dips_of
from bayesfit.optimize.minima import explore, first_steps, flipped
from bayesfit.optimize.problem import COARSE, Point, Problem
from bayesfit.optimize.search import Landscape

LOWER = 5e-3
"""A point this far below the minimum shows that it is not the lowest."""
BLIND_STRIDE = 0.15
"""In standard deviations. A longer step onto a blind point may have crossed a ridge that ends the interval."""

_MOST_STEPS = 400
_FARTHEST = 1e8
"""In standard deviations. A profile that is still below the threshold there has levelled off."""
_MOST_FRESH_STARTS = 4
_WIGGLY = 4
"""With more dips than this along a parameter, restarts alone would not find the lowest."""
_LOOK_AHEAD = (0.07, 0.15, 0.3, 0.5, 0.8, 1.2)
"""Where a rough profile is tried again beyond its crossing, in standard deviations."""
_PARABOLIC = 0.2
"""The share of its rise by which a point may miss the minimum's parabola."""


@np.errstate(all="ignore")
def _on_the_parabola(landscape: Landscape, point: Point) -> bool:
    """Whether the curvature at the minimum still describes the cost at a point."""
    gap, rise = (point.x - landscape.best.x)[landscape.problem.free], point.value - landscape.best.value
    return bool(abs(gap @ landscape.precision @ gap - rise) < _PARABOLIC * rise)


def look_around(
    landscape: Landscape,
    problem: Problem,
    point: Point,
    metric: Floats,
    tolerance: float,
    rng: np.random.Generator,
    effort: float = 1,
) -> Point:
    """The lowest of a local minimum and of what restarts find: across the box, along scans, and nearby.

    The problem is the landscape's with something held. Blind points are passed over.
    """
    n, problem = len(problem.free), replace(problem, start=point.x)
    lines = [line for line in landscape.lines if line.index in problem.free]
    # Far from the minimum a parameter's scale may differ by decades, and steps that suit the minimum stall.
    suited = problem.many or point.value == math.inf or _on_the_parabola(landscape, point)
    # Many parameters that enter the prediction simply have the one minimum that the search has confirmed.
    simple = problem.many or (suited and point.value < math.inf and landscape.problem.only_yields and n > 5)
    simple = simple and not (lines or problem.rough or landscape.others)
    for _ in range(0 if suited else _MOST_FRESH_STARTS):
        fresh = problem.descend(point.x, first_steps(problem, point.x), tolerance)
        before, point = point, problem.lowest_sighted([point, fresh])
        if not point.value < before.value - LOWER:
            break
    count = 0 if simple else math.ceil(effort * (1 if n > 5 else 2 + n))
    roaming = None
    if count and problem.many:
        roaming = np.union1d(problem.unconstrained, [line.index for line in lines]).astype(np.int64)
    starts = list(problem.spread(rng, count, roaming)) if count else []
    guided = [problem.descend(start, metric, 10 * COARSE, problem.guide) for start in starts]
    for line in lines if effort >= 0.5 else ():
        if len(dips_of(line.values)) > _WIGGLY or np.ptp(line.values) < 1:
            nodes = np.tile(point.x, (len(line.values), 1))
            nodes[:, line.index] = line.positions
            for x in nodes[dips_of(problem.values(nodes, problem.guide))[:_WIGGLY]]:
                guided.append(problem.descend(x, first_steps(problem, x), 10 * COARSE, problem.guide))
    if problem.many and point.value < math.inf:
        guided += flipped(problem, point, metric, COARSE)
    known = problem.values(point.x[None], problem.guide)[0] if guided else math.inf
    found = [problem.descend(end.x, metric, tolerance) for end in guided if end.value < known + 3]
    point = problem.lowest_sighted([point, *found])
    if problem.rough and point.value < math.inf:
        count = math.ceil(effort * min(4 + 4 * n, 12))
        point = problem.lowest_sighted(explore(problem, point, metric, rng, count))
    return point


class Profile:
    """Minimises with the parameters at `indices` held, with steps that suit the lowest minimum or `around`."""

    def __init__(self, landscape: Landscape, indices: list[int], around: Point | None = None) -> None:
        self.landscape, self.indices, self.centre = landscape, indices, around or landscape.best
        whole = landscape.focused
        metric = landscape.metric if around is None else metric_at(whole, around.x)
        self._problem = whole.holding(indices, list(self.centre.x[indices]))
        held, rest = whole.free.searchsorted(indices), whole.free.searchsorted(self._problem.free)
        self.sigmas = np.sqrt(metric.diagonal()[held])
        across = metric[held][:, rest]
        self._trend = (inverse(metric[held][:, held]) @ across).T
        self._metric = metric.take(rest, axis=0).take(rest, axis=1) - self._trend @ across
        self._tolerance = COARSE if whole.rough else 1e-7
        self._rng = np.random.default_rng(indices)
        self.lowest = landscape.best
        """The lowest point seen, blind ones and their slopes aside. It ought to be the landscape's best."""

    def _moved(self, x: Floats, values: Floats, follow: bool) -> Floats:
        start = x.copy()
        if follow:
            start[self._problem.free] += self._trend @ (values - x[self.indices])
        start[self.indices] = values
        return start

    def _seen(self, point: Point) -> Point:
        if point.value < self.lowest.value and not is_artefact(self.landscape, point):
            self.lowest = point
        return point

    def follow(self, values: Floats, near: Point) -> Point:
        """One descent from a neighbouring point of the profile: quick, and never too low."""
        problem = self._problem
        starts = problem.clipped(np.array([self._moved(near.x, values, follow) for follow in (True, False)]))
        if not len(problem.free):
            return self._seen(problem.at(starts[0]))
        far = (np.abs(values - near.x[self.indices]) > 2 * self.sigmas).any()
        start = starts[problem.values(starts).argmin() if far else 0]
        found = problem.descend(start, self._metric, self._tolerance)
        if found.value == math.inf and problem.walled:  # the trend has left a wall that curves
            found = problem.descend_from_inside(starts[0], self._metric, self._tolerance)
        if found.value == math.inf:
            found = problem.descend_from_inside(starts[1], self._metric, self._tolerance)
        return self._seen(found)

    def verify(self, point: Point, effort: float = 1) -> Point:
        """Look for anything lower with the same held values: at the other minima, across the box, and nearby."""
        landscape, problem, values = self.landscape, self._problem, point.x[self.indices]
        if not len(problem.free):
            return point
        # No point of a valley lies below its minimum.
        minima = [other for other in (landscape.best, *landscape.others) if other.value < point.value]
        if problem.rough or landscape.others or not (problem.many or _on_the_parabola(landscape, point)):
            point = problem.lowest_sighted([point, *(self.follow(values, other) for other in minima)])
        return self._seen(
            look_around(landscape, problem, point, self._metric, self._tolerance, self._rng, effort)
        )

    def ridges(self, rise: float) -> Floats:
        """Values of the one held parameter that a walk must not skip, since the confidence set may part there."""
        landscape, (index,) = self.landscape, self.indices
        level, centre = landscape.best.value + rise, self.centre.x[index]
        minima = [other.x[index] for other in (landscape.best, *landscape.others) if other.value < level]
        places = [centre + share * (x - centre) for x in minima if x != centre for share in (0.3, 0.5, 0.7)]
        for line in landscape.lines:
            if line.index == index:
                peaks = dips_of(-line.values)
                places += line.positions[peaks[line.values[peaks] > level - 1]].tolist()
        return np.array(places)


def is_artefact(landscape: Landscape, point: Point) -> bool:
    """Whether a point is blind, or owes a cost below the minimum to a blind minimum further down."""
    problem = landscape.problem
    if problem.reference is None or landscape.only_blind:
        return False
    if not problem.sees(point):
        return True
    if not point.value < landscape.best.value - LOWER:
        return False
    return not problem.sees(problem.descend(point.x, first_steps(problem, point.x), COARSE))


@dataclass(frozen=True)
class End:
    """One end of a connected region below the threshold."""

    position: float
    point: Point
    kind: Literal["crossing", "bound", "wall", "open", "failed"]
    """Beyond a wall no values of the other parameters keep every prediction from being negative."""
    beyond: Point | None = None
    """A point further out where the profile is below the threshold again."""
    undercut: bool = False
    """Whether the profile falls below the minimum on the way, where the simulation is blind."""


def _halfway(inside: float, outside: float, origin: float, stuck: bool) -> float:
    """Where to divide a bracket. If halving keeps moving the same end, the crossing may lie decades away."""
    if stuck and inside == origin:
        return inside + 0.02 * (outside - inside)
    if stuck and inside * outside <= 0:
        return 1e-3 * (inside + outside) if 0 in (inside, outside) else 0.0
    if np.sign(inside) * np.sign(outside) > 0 and not 0.25 < inside / outside < 4:
        return math.copysign(math.sqrt(abs(inside)) * math.sqrt(abs(outside)), inside)
    return 0.5 * (inside + outside)


def find_end(profile: Profile, side: int, rise: float, start: Point | None = None) -> End:
    """Walk towards `side` (∓1) until the profile lies `rise` above the minimum, and close in on that place.

    The walk begins at the profile's centre, or at `start`, which must lie below the threshold.
    """
    landscape, (index,), (sigma,) = profile.landscape, profile.indices, profile.sigmas
    problem, level, start = landscape.problem, landscape.best.value + rise, start or profile.centre
    origin, bound, goal = start.x[index], problem.bounds[max(side, 0), index], math.sqrt(level - start.value)
    ridges = side * profile.ridges(rise)
    slack = (2e-3 if len(problem.free) > 1 else 1e-4) if problem.rough else 1e-5
    # Short strides on a rough profile, so as to stop at the first crossing.
    stride = sigma * (1.1 * goal if not problem.rough else 0.55 if len(problem.free) > 1 else 0.1)

    def height(point: Point) -> float:
        return math.sqrt(max(point.value - start.value, 0.0))

    # Places are values of the parameter, not distances from the origin, which may be larger by many decades.
    def at(position: float, near: Point) -> Point:
        return profile.follow(np.array([position if side * position < side * bound else bound]), near)

    def outwards(inside: Point, streak: int) -> Point:
        here = inside.x[index]
        t = abs(here - origin)
        expected = t * (goal / height(inside) - 1) if t and height(inside) else max(sigma * goal, 0.6 * t)
        longest = max(stride, (0.15 if t < 4 * goal * sigma else 0.6) * t)
        step = 30 * t if t > _FARTHEST * sigma else min(max(expected, 0.02 * streak * max(t, sigma)), longest)
        target = side * np.min(ridges[ridges > side * here], initial=side * here + step)
        point, short = at(target, inside), BLIND_STRIDE * max(sigma, 0.3 * t)
        if abs(target - here) > short and point.value < level and not problem.sees(point):
            return at(here + side * short, inside)
        return point

    def between(inside: Point, outside: Point, streak: int) -> Point:
        a, b = inside.x[index], outside.x[index]
        if abs(streak) > 1 or outside.value == math.inf:
            return at(_halfway(a, b, origin, abs(streak) > 3), inside)
        share = (goal - height(inside)) / (height(outside) - height(inside))
        return at(a + min(max(share, 0.02), 0.98) * (b - a), inside)

    inside, outside, streak, undercut, gains = start, None, 0, False, (0.0, 0.0)
    for _ in range(_MOST_STEPS):
        here = inside.x[index]
        t = abs(here - origin)
        undercut |= inside.value < landscape.best.value - LOWER and not problem.sees(inside)
        if outside is None and here == bound:
            return End(here, inside, "bound", undercut=undercut)
        levelled = t > _FARTHEST * sigma and gains[1] < max(gains[0], slack)
        if outside is None and levelled and math.isinf(bound):
            return End(bound, inside, "open", undercut=undercut)
        point = outwards(inside, streak) if outside is None else between(inside, outside, streak)
        miss, gains = point.value - level, (gains[1], point.value - inside.value)
        closest = max(1e-7 * min(t, abs(here)), 1e-14 * abs(here), 1e-80 * sigma)
        if abs(miss) > slack and not (outside is not None and abs(outside.x[index] - here) < closest):
            inside, outside = (point, outside) if miss < 0 else (inside, point)
            streak = max(streak, 0) + 1 if miss < 0 else min(streak, 0) - 1
            continue
        checked = profile.verify(outside if outside is not None and abs(miss) > slack else point)
        miss = checked.value - level
        if miss < -2 * slack:
            inside, outside, streak = checked, None, 0
        elif checked.value == math.inf:
            return End(here, inside, "wall", undercut=undercut)
        elif miss > 0.04 and not len(problem.stepped):
            return End(checked.x[index], checked, "failed", undercut=undercut)
        else:
            point = checked
            for position in checked.x[index] + side * sigma * np.array(_LOOK_AHEAD if problem.rough else ()):
                if side * position >= side * bound or (point := at(position, point)).value > level + 0.5:
                    break
                if point.value < level - 0.01 and problem.sees(point):
                    return End(checked.x[index], checked, "crossing", point, undercut)
            return End(checked.x[index], checked, "crossing", undercut=undercut)
    return End(inside.x[index], inside, "failed", undercut=undercut)
