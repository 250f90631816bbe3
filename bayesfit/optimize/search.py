"""The lowest minimum, and any others that come close."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesfit.native import Floats
from bayesfit.optimize.curvature import curvature, scales
from bayesfit.optimize.problem import Point, Problem, lowest

COARSE, FINE = 3e-4, 1e-9
"""Tolerances in the cost: for one restart of many, and for a result."""

_RADII = (0.25, 0.5, 0.8, 1.2, 1.7)
_WORTH_REFINING = 12
_MOST_MODES = 8
_SCAN_POINTS = 24
_IMPROVED = 2e-3
_ALONG_THE_LINE = np.array([[0.05], [0.15], [0.3], [0.5], [0.7]])


@dataclass(frozen=True)
class Landscape:
    """What a search found."""

    problem: Problem
    best: Point
    others: list[Point]
    """Separate minima, lowest first."""
    metric: Floats
    covariance: Floats | None
    converged: bool

    @cached_property
    def precision(self) -> Floats:
        """The inverse of the metric."""
        return np.linalg.inv(self.metric).astype(np.float64)


def explore(
    problem: Problem, near: Point, metric: Floats, rng: np.random.Generator, count: int
) -> list[Point]:
    """Local minima from restarts within a standard deviation or two, moving along with the lowest."""
    found, axes, n = [near], np.linalg.cholesky(metric), len(problem.free)
    for _ in range(4):
        centre = lowest(found)
        directions = rng.normal(size=(-(-count // 2), n))
        directions *= (np.resize(_RADII, len(directions)) / np.linalg.norm(directions, axis=1))[:, None]
        starts = np.tile(centre.x, (2 * len(directions), 1))
        starts[:, problem.free] += np.vstack([directions, -directions]) @ axes.T
        found += [problem.descend(start, metric, COARSE) for start in starts]
        if not lowest(found).value < centre.value - _IMPROVED:
            break
    return found


def _distance(problem: Problem, a: Floats, b: Floats, metric: Floats) -> float:
    """In standard deviations."""
    gap = (a - b)[problem.free]
    return max(float(gap @ np.linalg.solve(metric, gap)), 0.0) ** 0.5


def _distinct(problem: Problem, points: list[Point], metric: Floats, smooth: bool) -> list[Point]:
    """The lowest of each group of points that no ridge separates."""
    routine, apart, ridge = (problem.guide, 0.3, 1e-3) if smooth else (problem.cost, 2.0, 0.3)
    points = sorted(points, key=lambda point: point.value)
    whitened = (
        np.array([point.x[problem.free] for point in points]) @ np.linalg.inv(np.linalg.cholesky(metric)).T
    )
    kept: list[Point] = []
    near_a_kept_one = np.zeros(len(points), bool)

    def separate(point: Point, other: Point) -> bool:
        line = point.x + _ALONG_THE_LINE * (other.x - point.x)
        return bool(problem.values(line, routine).max() > point.value + ridge)

    for number, point in enumerate(points):
        if len(kept) == _MOST_MODES or (kept and not point.value < kept[0].value + _WORTH_REFINING):
            break
        if not near_a_kept_one[number] and all(separate(point, other) for other in kept):
            kept.append(point)
            near_a_kept_one |= ((whitened - whitened[number]) ** 2).sum(axis=1) < apart**2
    return kept


def _local(problem: Problem, x: Floats, metric: Floats | None = None) -> tuple[Point, Floats]:
    """A minimum of the guide, found again with fresh step sizes until it no longer moves."""
    point = Point(x, np.inf)
    metric = np.diag(scales(problem, x) ** 2) if metric is None else metric
    for attempt in range(5):
        before, point = point, problem.descend(point.x, metric, FINE, problem.guide)
        if attempt and not point.value < before.value - COARSE:
            break
        metric = curvature(problem, point.x).metric
    return point, metric


def _scan_starts(problem: Problem, x: Floats) -> list[Floats]:
    """The lowest dips along each axis through x, where a frequency or a peak's position has its other solutions."""
    starts = []
    for j in problem.free:
        line = np.tile(x, (_SCAN_POINTS, 1))
        line[:, j] = np.linspace(problem.box[0, j], problem.box[1, j], _SCAN_POINTS)
        values = np.concatenate([[np.inf], problem.values(line, problem.guide), [np.inf]])
        dips = np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]))
        elsewhere = dips[np.abs(line[dips, j] - x[j]) > problem.widths[j] / (_SCAN_POINTS - 1)]
        starts += list(line[elsewhere[np.argsort(values[1:-1][elsewhere])[:4]]])
    return starts


def _guide_minima(
    problem: Problem, hints: list[Floats], rng: np.random.Generator
) -> tuple[list[Point], Floats]:
    n = len(problem.free)
    first, metric = _local(problem, problem.start)
    count, candidates = min(2 + 3 * n, 12), problem.spread(rng, min(24 * n, 192))
    values = problem.values(candidates, problem.guide)
    possible = np.flatnonzero(np.isfinite(values))
    # Half of the restarts begin at the most promising points, and half anywhere.
    chosen = dict.fromkeys([*possible[np.argsort(values[possible])[:count]], *possible[:count]])
    starts = [*hints, *candidates[list(chosen)]]
    found = [first, *(problem.descend(start, metric, COARSE, problem.guide) for start in starts)]
    found += [
        problem.descend(x, metric, COARSE, problem.guide) for x in _scan_starts(problem, lowest(found).x)
    ]
    if lowest(found).value < first.value - COARSE:
        first, metric = _local(problem, lowest(found).x)
    near = _distinct(problem, [first, *found], metric, True)
    # A restart that stopped short on a plateau is no minimum.
    return _distinct(
        problem, [first, *(_local(problem, point.x)[0] for point in near[1:])], metric, True
    ), metric


def _polished(problem: Problem, point: Point, metric: Floats) -> tuple[Point, bool]:
    """The point after a fine descent, and whether nothing in its neighbourhood is lower."""
    axes = np.linalg.cholesky(metric).T
    for _ in range(6):
        point = lowest([point, problem.descend(point.x, metric, FINE)])
        probes = np.tile(point.x, (4 * len(axes), 1))
        probes[:, problem.free] += np.vstack([factor * axes for factor in (0.03, -0.03, 0.2, -0.2)])
        probes = problem.clipped(probes)
        values = problem.values(probes)
        if values.min() > point.value - _IMPROVED:
            return point, True
        point = Point(probes[values.argmin()], float(values.min()))
    return point, False


def search(problem: Problem, hints: list[Floats] | None = None) -> Landscape:
    """Restart across the box on the guide, then search the cost itself around each minimum. Deterministic."""
    n, hints = len(problem.free), hints or []
    if n == 0:
        nothing = np.empty((0, 0))
        point = problem.at(problem.start)
        return Landscape(problem, point, [], nothing, nothing, point.value < np.inf)
    rng = np.random.default_rng(0)
    minima, metric = _guide_minima(problem, hints, rng)
    if problem.rough:
        groups = []
        for number, minimum in enumerate(minima):
            own = curvature(problem, minimum.x).metric if number else metric
            count = min(6 + 4 * n, 30) if minimum.value < minima[0].value + 6 else 4
            groups.append(explore(problem, problem.descend(minimum.x, own, COARSE), own, rng, count))
        # With few bins or a poor fit, the cost may have a minimum where the guide has none.
        starts = [*hints, *problem.spread(rng, 4 if n > 5 else 4 + 2 * n)]
        strays = [problem.descend(start, metric, COARSE) for start in starts]
        if lowest(strays).value < min(lowest(group).value for group in groups) - _IMPROVED:
            strays += explore(
                problem, lowest(strays), curvature(problem, lowest(strays).x).metric, rng, 6 + 2 * n
            )
        minima = _merged(
            problem, [lowest(group) for group in groups], [*strays, *itertools.chain(*groups)], metric
        )
    return settled(problem, minima)


def _merged(problem: Problem, guided: list[Point], dips: list[Point], metric: Floats) -> list[Point]:
    """The cost's separate minima: dips behind a real ridge, and what became of the guide's own minima."""
    kept = _distinct(problem, dips, metric, False)
    for point in sorted(guided, key=lambda point: point.value):
        if all(_distance(problem, point.x, other.x, metric) > 1.5 for other in kept):
            kept.append(point)
    return sorted(kept, key=lambda point: point.value)


def settled(problem: Problem, minima: list[Point]) -> Landscape:
    """The landscape around the first of these minima."""
    shape = curvature(problem, minima[0].x)
    best, converged = _polished(problem, minima[0], shape.metric)
    if shape.covariance is None and problem.rough:
        # A dip of the cost can lie where the guide is not convex.
        nearby = problem.descend(best.x, shape.metric, FINE, problem.guide)
        if _distance(problem, nearby.x, best.x, shape.metric) < 2:
            shape = curvature(problem, nearby.x)
    return Landscape(
        problem, best, minima[1:], shape.metric, shape.covariance, converged and best.value < np.inf
    )


def search_near(problem: Problem, known: list[Floats], metric: Floats) -> Point:
    """The lowest minimum of a cost that resembles one already searched, whose minima and metric are known.

    It spares the step sizes and curvatures, which take most of a small problem's search.
    """
    n = len(problem.free)
    starts = np.tile(problem.start, (len(known), 1))
    starts[:, problem.free] = np.array(known)[:, problem.free]
    if n == 0:
        return problem.at(problem.start)
    rng = np.random.default_rng(0)
    tolerance = COARSE if problem.rough else 1e-7
    found = [
        problem.descend(start, metric, tolerance, problem.guide)
        for start in (*starts, *problem.spread(rng, min(1 + 2 * n, 6)))
    ]
    if not problem.rough or lowest(found).value == np.inf:
        return lowest(found)
    worth = [
        point for point in _distinct(problem, found, metric, True) if point.value < lowest(found).value + 4
    ]
    dips = (
        explore(problem, problem.descend(p.x, metric, COARSE), metric, rng, min(6 + 4 * n, 20)) for p in worth
    )
    return lowest(list(itertools.chain(*dips)))
