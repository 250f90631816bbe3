"""From rough descents to minima: refining one, searching around it, and telling two apart."""

from dataclasses import replace

import numpy as np

from bayesfit.native import Floats, Ints
from bayesfit.optimize.curvature import metric_at, scales
from bayesfit.optimize.problem import COARSE, FEW, FINE, Point, Problem
from bayesfit.optimize.structure import Structure, expectations, linearised

IMPROVED = 2e-3
"""A smaller gain in the cost is no reason to search on."""
MOST_MINIMA = 32

_RADII = (0.25, 0.5, 0.8, 1.2, 1.7)
_ALONG_THE_LINE = np.array([[0.05], [0.15], [0.3], [0.5], [0.7]])
_NEIGHBOURS = 8
_FOLDED = 0.15
"""A constrained parameter may have a minimum on either side if the data pull it outwards by this many widths."""
_OPPOSITE = np.array([0.7, 1.4, 2.1, 3.0])
"""Where its other minimum is looked for, in those widths."""
_MOST_ROUNDS = 6


def first_steps(problem: Problem, x: Floats) -> Floats:
    """A metric for a descent from a point that need not be near a minimum."""
    return metric_at(problem, x) if problem.many else np.diag(scales(problem, x) ** 2)


def refined(problem: Problem, x: Floats) -> tuple[Point, Floats]:
    """A minimum of the guide and its metric, found again with fresh step sizes until it no longer moves."""
    point, metric = Point(x, np.inf), first_steps(problem, x)
    for attempt in range(8):
        before, point = point, problem.descend_from_inside(point.x, metric, FINE, problem.guide)
        if attempt and not point.value < before.value - COARSE:
            break
        metric = metric_at(problem, point.x)
    return point, metric


def explore(
    problem: Problem, near: Point, metric: Floats, rng: np.random.Generator, count: int
) -> list[Point]:
    """Local minima from restarts within a standard deviation or two, moving along with the lowest."""
    found, axes, n = [near], np.linalg.cholesky(metric), len(problem.free)
    for _ in range(4):
        centre = problem.lowest_sighted(found)
        directions = rng.normal(size=(-(-count // 2), n))
        directions *= (np.resize(_RADII, len(directions)) / np.linalg.norm(directions, axis=1))[:, None]
        starts = np.tile(centre.x, (2 * len(directions), 1))
        starts[:, problem.free] += np.vstack([directions, -directions]) @ axes.T
        found += [problem.descend(start, metric, COARSE) for start in starts]
        if not problem.lowest_sighted(found).value < centre.value - IMPROVED:
            break
    return found


@np.errstate(all="ignore")
def _folded(problem: Problem, structure: Structure, x: Floats) -> Ints:
    """The constrained parameters that the data reward on both sides of their constraint."""
    indices = np.setdiff1d(problem.free, problem.unconstrained)
    if not len(indices):
        return indices
    ((expected, _, variances),) = expectations(structure, x[None])
    sigmas, outwards = structure.sigmas[indices], np.zeros(len(indices))
    for side in (-1, 1):
        moved = x.copy()
        moved[indices] = structure.means[indices] + side * sigmas
        slopes = linearised(structure, problem.clipped(moved))[3 + indices]
        outwards += side * sigmas * (slopes @ ((structure.counts - expected) / variances))
    return indices[np.argsort(-outwards)[: np.sum(outwards > _FOLDED)]]


def flipped(problem: Problem, near: Point, metric: Floats, tolerance: float) -> list[Point]:
    """The guide's minima across the folds of one-sided variations, moving along with the lowest.

    Where up and down move a prediction the same way, a parameter can have a minimum on each side. Among many
    parameters, restarts seldom find the best combination of sides.
    """
    structure, found = problem.structure, list[Point]()
    if structure is None:
        return found
    near = problem.at(near.x, problem.guide)
    for _ in range(_MOST_ROUNDS):
        before = near.value
        for j in _folded(problem, structure, near.x):
            starts, side = np.tile(near.x, (len(_OPPOSITE), 1)), 1 if near.x[j] < structure.means[j] else -1
            starts[:, j] = structure.means[j] + side * structure.sigmas[j] * _OPPOSITE
            start = starts[problem.values(problem.clipped(starts), problem.guide).argmin()]
            # The descent is kept on that side, whose slopes the metric does not know.
            bounds, fold = problem.bounds.copy(), np.clip(structure.means[j], *problem.bounds[:, j])
            bounds[int(start[j] < fold), j] = fold
            point = replace(problem, bounds=bounds).descend(start, metric, tolerance, problem.guide)
            if point.x[j] != fold:
                found.append(point)
                near = problem.lowest_sighted([near, point])
        if not near.value < before - IMPROVED:
            break
    return found


def whitened(problem: Problem, points: list[Floats], metric: Floats) -> Floats:
    """Coordinates in which distances are standard deviations. With many parameters, each is taken alone."""
    errors = np.sqrt(metric.diagonal())
    scaled = (np.array(points) - points[0])[:, problem.free] / errors
    if problem.many or len(errors) == 1:
        return scaled
    return np.linalg.solve(np.linalg.cholesky(metric / errors / errors[:, None]), scaled.T).T


def distance(problem: Problem, a: Floats, b: Floats, metric: Floats) -> float:
    """In standard deviations."""
    return float(np.linalg.norm(whitened(problem, [a, b], metric)[1]))


@np.errstate(all="ignore")
def distinct(
    problem: Problem, points: list[Point], metric: Floats, smooth: bool, depth: float
) -> list[Point]:
    """The lowest of each group of points that no ridge separates, up to `depth` above the lowest of all."""
    routine, apart, ridge = (problem.guide, 0.3, 1e-3) if smooth else (problem.cost, 2.0, 0.3)
    points = sorted(points, key=lambda point: point.value)
    points = [point for point in points if point.value < points[0].value + depth] or points[:1]
    if len(points) == 1:
        return points
    places, kept = whitened(problem, [point.x for point in points], metric), [0]
    gaps = [(places**2).sum(axis=1)]
    near_a_kept_one = gaps[0] < apart**2

    def separate(point: Point, other: Point) -> bool:
        line = point.x + _ALONG_THE_LINE * (other.x - point.x)
        return bool(problem.values(line, routine).max() > point.value + ridge)

    for number, point in enumerate(points[1:], 1):
        if near_a_kept_one[number] or len(kept) == MOST_MINIMA:
            continue
        nearest = np.argsort([gap[number] for gap in gaps])[:_NEIGHBOURS]
        if all(separate(point, points[kept[k]]) for k in nearest):
            kept.append(number)
            gaps.append(((places - places[number]) ** 2).sum(axis=1))
            near_a_kept_one |= gaps[-1] < apart**2
    return [points[number] for number in kept]


def polished(problem: Problem, point: Point, metric: Floats) -> tuple[Point, bool]:
    """The point after a fine descent, and whether nothing in its neighbourhood is lower."""
    if problem.many and not problem.rough:
        rows = np.searchsorted(problem.free, problem.unconstrained[: FEW // 4])
        axes = metric[rows] / np.sqrt(metric.diagonal()[rows, None])
    else:
        axes = np.linalg.cholesky(metric).T.astype(np.float64)
    for _ in range(6):
        point = problem.lowest_sighted([point, problem.descend(point.x, metric, FINE)])
        probes = np.tile(point.x, (4 * len(axes), 1))
        probes[:, problem.free] += np.vstack([factor * axes for factor in (0.03, -0.03, 0.2, -0.2)])
        probes = problem.clipped(probes)
        lower = problem.lowest_sighted([point, *map(Point, probes, problem.values(probes).tolist())])
        if not lower.value <= point.value - IMPROVED:
            return point, True
        point = lower
    return point, False
