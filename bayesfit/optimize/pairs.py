"""Minima that only a move of several parameters at once can reach."""

import itertools
import math

import numpy as np

from bayesfit.native import Floats, Ints
from bayesfit.optimize.curvature import scales
from bayesfit.optimize.line_scan import FEWEST_DIPS, Line, dips_of, scan_line
from bayesfit.optimize.problem import FEW, Point, Problem
from bayesfit.optimize.structure import Structure, linearised

_FOLLOWED = 2
_EVEN_POINTS = 101
_MOST_POINTS = 1e5
_MOST_WORK = 1e8
"""A grid's points, times the bins and events of one evaluation."""
_COARSEST = 3
"""A grid that would leave out more than this ratio of each scan's points resolves nothing."""
_MOST_ADAPTED = 4000
_APART = 3.0
"""In standard deviations: two values of a parameter that belong to different features."""


def _out_of_the_way(line: Line) -> Floats:
    """A point of the scan with a typical cost, at which the parameter's feature matches nothing in the data."""
    even = np.linspace(line.positions[0], line.positions[-1], _EVEN_POINTS)
    places = line.positions.searchsorted(even[1:-1])
    places = places[np.isfinite(line.values[places])]
    if not len(places):
        return line.points[line.values.argmin()]
    return line.points[places[np.argsort(line.values[places], kind="stable")[len(places) // 2]]]


def exchanges(
    problem: Problem, structure: Structure, base: Point, index: int, other: Line, depth: float
) -> tuple[list[Floats], bool]:
    """Starts for descents at which a parameter has taken another's feature, and that one has found a new one.

    Also whether the two are coupled: with the other out of the way, the first no longer has a dip where it was.
    """
    aside = problem.at(_out_of_the_way(other), problem.guide)
    held = problem.holding([other.index], [aside.x[other.index]])
    line = scan_line(held, structure, aside, index, depth)
    dips = dips_of(line.values)
    own = np.abs(dips - line.positions.searchsorted(base.x[index])) <= _FOLLOWED
    starts = []
    for x in line.points[dips[~own][:_FOLLOWED]]:
        second = scan_line(problem, structure, problem.at(x, problem.guide), other.index, depth)
        starts += list(second.points[dips_of(second.values)[:_FOLLOWED]])
    return starts, not own[:FEWEST_DIPS].any()


def _affordable(structure: Structure) -> float:
    return min(_MOST_POINTS, _MOST_WORK / structure.work)


def grid_dips(problem: Problem, structure: Structure, base: Point, first: Line, second: Line) -> list[Floats]:
    """Starts for descents from the grid that two scans span; none if it would take too long."""
    thinning = max(math.sqrt(len(first.values) * len(second.values) / _affordable(structure)), 1)
    if thinning > _COARSEST:
        return []
    rows, columns = (
        line.positions[np.arange(0, len(line.values), thinning).astype(int)] for line in (first, second)
    )
    points, lowest = np.tile(base.x, (len(columns), 1)), []
    points[:, second.index] = columns
    for position in rows:
        points[:, first.index] = position
        values = problem.values(points, problem.guide)
        lowest.append(Point(points[values.argmin()].copy(), values.min()))
    return [lowest[i].x for i in dips_of(np.array([point.value for point in lowest]))[: 2 * FEWEST_DIPS]]


def _lowest(problem: Problem, points: Floats, count: int) -> Floats:
    return points[np.argsort(problem.values(points, problem.guide), kind="stable")[:count]]


@np.errstate(all="ignore")
def _adapted(structure: Structure, x: Floats, others: Ints) -> Floats:
    """The point after a Gauss–Newton step in the others: a peak's yield has to follow it to its new place."""
    rows, moved = np.nan_to_num(linearised(structure, x), posinf=0, neginf=0), x.copy()
    errors = np.sqrt(np.maximum(np.maximum(rows[2], structure.counts), 1))
    slopes = rows[3 + others] / errors
    units = np.nan_to_num(1 / np.linalg.norm(slopes, axis=1), posinf=0)
    step = np.linalg.lstsq(slopes.T * units, (structure.counts - rows[0]) / errors, rcond=1e-6)[0]
    moved[others] += units * step
    return moved


def recombinations(
    problem: Problem, structure: Structure, minima: list[Point], indices: list[int], depth: float, most: int
) -> list[Floats]:
    """New starts, lowest first, that mix the values which some parameters take in these minima.

    Exchanges in pairs show every parameter every feature, so the mixtures hold all permutations. There are none
    to look for unless one exchange came within `depth` of the lowest minimum.
    """
    minima = sorted(minima, key=lambda point: point.value)
    known = np.array([point.x for point in minima])
    apart, choices = _APART * scales(problem, known[0], np.array(indices)), []
    close = known[[point.value < minima[0].value + depth for point in minima]]
    if not (np.abs(close - known[0])[:, indices] > apart).any():
        return []
    count = min(len(indices), int(_affordable(structure) ** (1 / len(indices))))
    for values, gap in zip(known[:, indices].T, apart, strict=True):
        different: list[float] = []
        for value in values:
            if all(abs(value - other) > gap for other in different):
                different.append(value)
        choices.append(different[:count])
    mixtures = np.array(list(itertools.product(*choices)))
    for x in known:
        mixtures = mixtures[(np.abs(mixtures - x[indices]) > apart).any(axis=1)]
    points = np.tile(known[0], (len(mixtures), 1))
    points[:, indices] = mixtures
    if len(others := np.setdiff1d(problem.unconstrained, indices)[:FEW]):
        points = _lowest(problem, points, _MOST_ADAPTED)
        points = problem.clipped(
            np.array([_adapted(structure, x, others) for x in points]).reshape(points.shape)
        )
    return list(_lowest(problem, points, most))
