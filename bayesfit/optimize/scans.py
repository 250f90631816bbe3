"""Which parameters to scan, from which points, and the minima that the scans lead to."""

import itertools
from dataclasses import replace

import numpy as np

from bayesfit.native import Floats, Ints
from bayesfit.optimize.curvature import nudged
from bayesfit.optimize.line_scan import FEWEST_DIPS, Line, dips_of, scan_line
from bayesfit.optimize.minima import MOST_MINIMA, distinct, first_steps
from bayesfit.optimize.pairs import exchanges, grid_dips, recombinations
from bayesfit.optimize.problem import COARSE, FEW, Point, Problem
from bayesfit.optimize.relabelling import images, symmetries
from bayesfit.optimize.structure import Structure, expectations, linearised

DEPTH = 12.0
"""How far above the lowest minimum others are kept, unless a caller asks for more."""
_MOST_ROUNDS = 20
_GAIN = 0.01
_HIDDEN = 0.5
"""A parameter that moves the prediction by fewer standard deviations than this may be hidden by another."""
_STRAIGHT = 1.0
"""A prediction that stays within so many standard deviations of its tangent makes no second minimum."""
_OTHER_SCALES = (1 / 30, 1 / 5, 100, 10)
"""Each parameter is also scanned with each other one at these multiples of its start."""
_CLOSE = 2.0
"""In such a scan, dips within this of its lowest are followed too, and all that compete with the best point."""
_NARROW_RANGE = 1.5
"""Between bounds that differ by less than this factor, a width hides nothing."""
_MOST_IMAGES = 6 * MOST_MINIMA
_MOST_PAIRED = 6
"""Among more nonlinear parameters, that is done for so many with the most dips, and twice as many others."""


@np.errstate(all="ignore")
def to_scan(problem: Problem, x: Floats) -> Ints:
    """The nonlinear parameters. Among many, one with a constraint counts only if the prediction bends within it."""
    structure, indices = problem.structure, problem.nonlinear
    if structure is None or not problem.many or not len(indices):
        return indices
    constrained = indices[np.isfinite(structure.sigmas[indices])]
    rows, straight = linearised(structure, x), []
    errors = np.sqrt(rows[2])
    for j in constrained:
        moved = x.copy()
        moved[j] += (3 if x[j] < problem.box[:, j].mean() else -3) * structure.sigmas[j]
        moved = problem.clipped(moved)
        ((expected, _, _),) = expectations(structure, moved[None])
        tangent = (moved[j] - x[j]) * rows[3 + j] / errors
        if np.linalg.norm((expected - rows[0]) / errors - tangent) < max(
            np.linalg.norm(tangent) / 2, _STRAIGHT
        ):
            straight.append(j)
    return np.setdiff1d(indices, straight).astype(np.int64)


def most_credible(problem: Problem, points: list[Point]) -> list[Point]:
    """The points in the order of the cost with its marginal term, which does not reward a blind simulation."""
    if problem.structure is None or problem.structure.marginal is None or len(points) == 1:
        return sorted(points, key=lambda point: point.value)
    values = problem.values(np.array([point.x for point in points]), problem.structure.marginal)
    return [points[i] for i in np.argsort(values, kind="stable")]


def _revealing(problem: Problem, x: Floats, index: int) -> Point:
    """The point with the other unconstrained parameters moved inwards, off any zero that hides this one."""
    moved = nudged(problem, x, problem.unconstrained[problem.unconstrained != index][:FEW])
    return problem.at(moved, problem.guide)


def _other_scales(problem: Problem, index: int) -> list[float]:
    """For a parameter that may be a width or a lifetime, values on other scales than its start, within the box."""
    start, (low, high) = problem.start[index], problem.box[:, index]
    values = [start if start > 0 else high / max(_OTHER_SCALES)]
    for value in np.clip(values[0] * np.array(_OTHER_SCALES), low, high) if high > 10 * max(low, 0) else ():
        if all(not 0.4 < value / other < 2.5 for other in values):
            values.append(value)
    return values[1:] if start > 0 or not high > 0 else values


def _extremes(problem: Problem, index: int) -> list[float]:
    """The bounds of what may be a width, if the other scales leave them out. Weak minima often lie there."""
    (low, high), start, others = problem.bounds[:, index], problem.start[index], _other_scales(problem, index)
    if not 0 < _NARROW_RANGE * low < high:
        return []
    least, most = start * min(_OTHER_SCALES), start * max(_OTHER_SCALES)
    return [bound for bound in (low, high) if least < bound < most and bound not in others]


def _wiggly(lines: dict[int, Line], indices: Ints) -> list[Line]:
    """The few scans with the most dips, if they have several."""
    dips = {j: len(dips_of(lines[j].values)) for j in indices.tolist()}
    return [lines[j] for j in sorted(dips, key=dips.__getitem__)[-_MOST_PAIRED:] if dips[j] > 2]


def _descents(problem: Problem, starts: list[Floats], metric: Floats) -> list[Point]:
    return [
        problem.descend(x, metric if problem.many else first_steps(problem, x), COARSE, problem.guide)
        for x in starts
    ]


def _exchanged(
    problem: Problem, structure: Structure, base: Point, lines: list[Line], metric: Floats, depth: float
) -> list[Point]:
    """Minima from moves of several parameters, until one is lower than the base.

    Two peaks that sit on each other's data are a minimum along each parameter alone.
    """
    minima, gridded = list[Point](), set[frozenset[int]]()
    for first, second in itertools.permutations(lines, 2):
        starts, coupled = exchanges(problem, structure, base, first.index, second, depth)
        if coupled and (pair := frozenset((first.index, second.index))) not in gridded:
            gridded.add(pair)
            starts += grid_dips(problem, structure, base, first, second)
        minima += _descents(problem, starts, metric)
        if most_credible(problem, [base, *minima])[0].value < base.value - _GAIN:
            return minima
    if len(lines) > 2 and minima:
        indices, in_vain = [line.index for line in lines], 0
        for start in recombinations(problem, structure, [base, *minima], indices, depth, 3 * MOST_MINIMA):
            minima += _descents(problem, [start], metric)
            in_vain = 0 if minima[-1].value < base.value + depth else in_vain + 1
            if in_vain == FEWEST_DIPS:
                break
    return minima


def relabelled(
    problem: Problem, found: list[Point], metric: Floats, indices: Ints, depth: float
) -> list[Point]:
    """The minima at which like peaks have traded all their parameters, for each of those found."""
    structure = problem.structure
    if structure is None or len(loose := indices[np.isinf(structure.sigmas[indices])]) < 2:
        return []
    orders = symmetries(problem, structure, most_credible(problem, found)[0].x, loose)
    if not orders:
        return []
    minima = distinct(problem, found, metric, True, depth)
    return _descents(problem, images(problem, minima, orders, _MOST_IMAGES, depth), metric)


def scanned_minima(
    problem: Problem, found: list[Point], metric: Floats, indices: Ints, depth: float
) -> tuple[list[Point], list[Line], bool]:
    """The minima that scans lead to, the last scan of each parameter, and whether the gains came to an end."""
    structure, minima, lines = problem.structure, list[Point](), dict[int, Line]()
    if structure is None or not len(indices):
        return [], [], True

    def scan_from(x: Floats, indices: Ints, held: int | None = None, best: float = -np.inf) -> None:
        base = problem.at(x, problem.guide)
        own = problem if held is None else problem.holding([held], [x[held]])
        most = MOST_MINIMA if depth >= DEPTH else 2 * FEWEST_DIPS
        for index in indices.tolist():
            line = scan_line(own, structure, base, index, depth, fitted=held is None)
            if line.length < _HIDDEN and len(own.free) > 1 and np.isinf(structure.sigmas[index]):
                line = scan_line(own, structure, _revealing(own, x, index), index, depth)
            unresolved = line.unresolved or (lines[index].unresolved if index in lines else None)
            lines[index] = replace(line, unresolved=unresolved)
            within = depth if held is None else max(_CLOSE, best + depth - line.values.min())
            dips = line.dips(base, FEWEST_DIPS, within, most)
            minima.extend(_descents(problem, dips, metric))

    loose = indices[np.isinf(structure.sigmas[indices])]
    if len(loose) > 1:
        # A width that was fitted to the wrong peak may hide the right one, and so may the user's own.
        start = most_credible(problem, found)[0].x.copy()
        start[loose] = problem.start[loose]
        scan_from(start, loose)
        dips = {j: len(dips_of(lines[j].values)) for j in loose.tolist()}
        ranked = sorted(dips, key=dips.__getitem__)
        wiggly = [j for j in ranked[-_MOST_PAIRED:] if len(loose) <= _MOST_PAIRED or dips[j] > 2]
        best = most_credible(problem, found + minima)[0]
        for k in ranked[: 2 * _MOST_PAIRED] if wiggly else ():
            others = [j for j in wiggly if j != k]
            crowded = [j for j in others if dips[j] > 2]
            for values, scanned in ((_other_scales(problem, k), others), (_extremes(problem, k), crowded)):
                for value in values if scanned else ():
                    rescaled = best.x.copy()
                    rescaled[k] = value
                    scan_from(rescaled, np.array(scanned), k, best.value)
    base = most_credible(problem, found + minima)[0]
    # Each scan starts from the best point so far, until none of them in a row has led to a lower one.
    in_vain = 0
    for turn in range(_MOST_ROUNDS * len(indices)):
        known = len(minima)
        scan_from(base.x, indices[[turn % len(indices)]])
        before, base = base, most_credible(problem, [base, *minima[known:]])[0]
        in_vain = 1 if base.value < before.value - _GAIN else in_vain + 1
        if in_vain == len(indices):
            minima += _exchanged(problem, structure, base, _wiggly(lines, loose), metric, depth)
            before, base = base, most_credible(problem, [base, *minima[known:]])[0]
            if not base.value < before.value - _GAIN:
                return minima, list(lines.values()), True
            in_vain = 0
    return minima, list(lines.values()), False
