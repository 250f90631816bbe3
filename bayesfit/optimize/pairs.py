"""Minima that only a move of two parameters at once can reach."""

import math

import numpy as np

from bayesfit.native import Floats
from bayesfit.optimize.line_scan import FEWEST_DIPS, Line, dips_of, scan_line
from bayesfit.optimize.problem import Point, Problem
from bayesfit.optimize.structure import Structure

_FOLLOWED = 2
_EVEN_POINTS = 101
_MOST_POINTS = 1e5
_MOST_WORK = 1e8
"""A grid's points, times the bins and events of one evaluation."""
_COARSEST = 3
"""A grid that would leave out more than this ratio of each scan's points resolves nothing."""


def _at(problem: Problem, x: Floats) -> Point:
    return Point(x, float(problem.values(x[None], problem.guide)[0]))


def _out_of_the_way(line: Line) -> Floats:
    """A point of the scan with a typical cost, at which the parameter's feature matches nothing in the data."""
    places = line.positions.searchsorted(np.linspace(*line.positions[[0, -1]], _EVEN_POINTS)[1:-1])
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
    aside = _at(problem, _out_of_the_way(other))
    held = problem.holding([other.index], [aside.x[other.index]])
    line = scan_line(held, structure, aside, index, depth)
    dips = dips_of(line.values)
    own = np.abs(dips - line.positions.searchsorted(base.x[index])) <= _FOLLOWED
    starts = []
    for x in line.points[dips[~own][:_FOLLOWED]]:
        second = scan_line(problem, structure, _at(problem, x), other.index, depth)
        starts += list(second.points[dips_of(second.values)[:_FOLLOWED]])
    return starts, not own[:FEWEST_DIPS].any()


def grid_dips(problem: Problem, structure: Structure, base: Point, first: Line, second: Line) -> list[Floats]:
    """Starts for descents from the grid that two scans span; none if it would take too long."""
    affordable = min(_MOST_POINTS, _MOST_WORK / structure.work)
    thinning = max(math.sqrt(len(first.values) * len(second.values) / affordable), 1)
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
