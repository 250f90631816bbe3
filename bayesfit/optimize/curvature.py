"""Step sizes and the covariance, from the smooth guide and never from a kink.

Everything is measured on the cost itself, so that it follows a parameter's unit and ignores its bounds.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesfit.native import Floats, Ints
from bayesfit.optimize.problem import FEW, Problem
from bayesfit.optimize.structure import linearised

_STEP, _ONE_SIDED_STEP = 0.01, 1e-4
"""For differences of the gradient, in standard deviations."""
_SINGULAR = 1e-9
_FLAT = 1e-10
"""A smaller change of the cost may be rounding."""
_ANY_UNIT = 1e80
_AT_A_WALL = 1e-3
"""In events."""
_MOST_STAGNATIONS = 4
_WIDEST = 1e3
"""How far correlations may widen the metric, where neither the box nor the value suggests more."""
_MOST_DIFFERENCES = 1000
"""Beyond this many parameters the covariance is that of the Gauss–Newton matrix."""
_TRUSTED = 10
"""The factor within which that matrix must foretell the steps that are measured."""


class Curvature(NamedTuple):
    """Two matrices over the free parameters."""

    metric: Floats
    """A covariance to search with: always positive definite, and no wider than is plausible."""
    covariance: Floats | None
    """Twice the inverse Hessian, if that is positive definite."""


def inverse(matrix: Floats) -> Floats:
    """Of a positive definite matrix, whose rows may differ by any number of decades."""
    if len(matrix) > FEW and (found := _by_cholesky(matrix)) is not None:
        return found
    roots = np.sqrt(matrix.diagonal())
    units = np.outer(roots, roots)
    return np.linalg.inv(matrix / units) / units


def _by_cholesky(matrix: Floats) -> Floats | None:
    """The inverse, unless the matrix is singular or not positive."""
    from scipy.linalg import lapack

    root, failed = lapack.dpotrf(matrix.T, lower=True)
    if failed or not (root.diagonal() ** 2 > _SINGULAR * matrix.diagonal()).all():
        return None
    half = lapack.dpotri(root, lower=True, overwrite_c=True)[0]
    whole = np.add(half, half.T, order="C")
    np.fill_diagonal(whole, half.diagonal())
    return whole


def _unit_step(change: Callable[[float], float], step: float, longest: float, if_flat: float) -> float:
    """The step that changes the cost by about 1, or the one beyond which the change no longer grows."""
    small, large, knee, most, stagnations = 0.0, math.inf, if_flat, _FLAT, 0
    while large > 1.5 * small and 1 / _ANY_UNIT < step < _ANY_UNIT:
        found = change(step := min(step, longest))
        if 0.25 <= found <= 4:
            return min(step / math.sqrt(found), longest)
        if found > 4:
            large, step = step, step * max(1 / math.sqrt(found), 1e-4)
        else:
            stagnant = most > _FLAT and found <= 2 * most
            if found > 2 * most:
                knee, most = step, found
            stagnations += stagnant
            if step == longest or stagnations == _MOST_STAGNATIONS:
                return min(knee, longest)
            small, step = step, step * (1e4 if found <= _FLAT else 100 if stagnant else min(found**-0.5, 100))
        if not 1.2 * small < step < large / 1.2:
            step = math.sqrt(small * large)
    return large if small and large < math.inf else min(knee, longest)


def _slope_in_a_corner(problem: Problem, x: Floats, index: int) -> float:
    """Between two walls a parameter moves only with others, which pay for the events that it would take away."""
    if problem.structure is None or not problem.walled:
        return math.inf
    rows = linearised(problem.structure, x)
    walls = (problem.structure.counts == 0) & (rows[0] < _AT_A_WALL)
    return 2 * float(np.abs(rows[3 + index, walls]).sum()) or math.inf


def scales(problem: Problem, x: Floats, indices: Ints | None = None) -> Floats:
    """For some parameters, by default the free ones, a step from x that changes the guide by about 1."""
    guide, moved, scratch = problem.guide, x.copy(), np.empty(len(x))
    base, steps = guide(moved, scratch), []
    for j in problem.free if indices is None else indices:
        centre, (low, high), width = float(x[j]), problem.bounds[:, j].tolist(), float(problem.widths[j])

        def change(
            step: float, j: int = j, centre: float = centre, low: float = low, high: float = high
        ) -> float:
            changes = []
            for value in {max(centre - step, low), min(centre + step, high)} - {centre}:
                moved[j] = value
                changes.append(abs(guide(moved, scratch) - base))
            moved[j] = centre
            # Beside a wall, the side that is possible sets the scale.
            if possible := [found for found in changes if found < math.inf]:
                return max(possible)
            return step * _slope_in_a_corner(problem, x, j) if changes else 0.0

        guess = 0.02 * min(width, abs(centre) if abs(centre) > 1 / _ANY_UNIT**0.75 else 1.0)
        step = _unit_step(change, guess, high - low, width) if base < math.inf else 0.02 * width
        steps.append(min(max(step, 1e-12 * abs(centre)), _ANY_UNIT))
    return np.array(steps)


def _differences(problem: Problem, x: Floats, sigmas: Floats) -> tuple[Floats, NDArray[np.bool_]]:
    """The Hessian, and which parameters cannot move both ways. With many, one side of x has to do."""
    free, routine = problem.free, problem.sloped(problem.guide, 2 * sigmas)
    steps = (_ONE_SIDED_STEP if problem.many else _STEP) * sigmas
    stepped = np.searchsorted(free, problem.stepped)
    steps[stepped] = sigmas[stepped]
    places = np.clip(x[free] + [steps, -steps], *problem.bounds[:, free])
    moved, here, gradients = x.copy(), np.empty(len(x)), np.empty((2, len(x)))
    routine(moved, here)
    hessian, pressed = np.zeros((len(free), len(free))), np.zeros(len(free), bool)
    for row, j in enumerate(free):
        for side in range(2):
            moved[j] = places[side, row]
            spared = side and problem.many and not pressed[row] and row not in stepped
            if (
                spared
                or moved[j] == x[j]
                or not math.isfinite(routine(moved, gradients[side]) + gradients[side, j])
            ):
                places[side, row], gradients[side] = x[j], here
                pressed[row] |= not spared
        moved[j] = x[j]
        hessian[row] = (gradients[0] - gradients[1])[free]
    return hessian / (places[0] - places[1])[:, None], pressed


def _in_steps(hessian: Floats, sigmas: Floats) -> Floats:
    """The precision in units of the steps, where it is near 1 for a well-measured parameter."""
    precision = (hessian + hessian.T) * (0.25 * sigmas) * sigmas[:, None]
    precision[~np.isfinite(precision)] = 0
    return precision


def _floor(
    problem: Problem, x: Floats, sigmas: Floats, precision: Floats, pressed: NDArray[np.bool_]
) -> Floats:
    """What to add to the precision's diagonal, so that no direction is wider than is plausible."""
    free, diagonal = problem.free, np.abs(precision.diagonal())
    low, high = problem.bounds[:, free]
    plausible = np.max([problem.widths[free], 3 * np.abs(x[free]), _WIDEST * sigmas], axis=0)
    floor = np.maximum((sigmas / np.minimum(plausible, high - low)) ** 2, 1e-8)
    # At a bound or a wall the cost may rise steeply with no curvature at all.
    uncurved = pressed | (x[free] == low) | (x[free] == high) | (diagonal < 1e-3)
    return np.minimum(np.maximum(floor, uncurved * (1 - precision.diagonal())), 1)


def _gauss_newton(problem: Problem, x: Floats) -> tuple[Floats, Floats] | None:
    """The Hessian from the prediction's slopes and the steps that it implies, if the cost bears those out."""
    if problem.structure is None or len(problem.stepped):
        return None
    free, hessian = problem.free, problem.structure.gauss_newton(x)
    hessian = hessian if len(free) == len(x) else hessian[np.ix_(free, free)]
    sigmas = np.sqrt(2 / hessian.diagonal())
    unknown = ~((sigmas > 0) & (sigmas < np.inf))
    sigmas[unknown] = scales(problem, x, free[unknown])
    # An empty bin whose prediction is nearly zero has far less curvature than its variance suggests.
    if problem.walled:
        tested = problem.unconstrained[:FEW] if len(problem.unconstrained) else free[:FEW]
        if (scales(problem, x, tested) > _TRUSTED * sigmas[np.searchsorted(free, tested)]).any():
            return None
    return hessian, sigmas


def _metric(precision: Floats, floor: Floats, sigmas: Floats) -> Floats:
    metric = _by_cholesky(precision + np.diag(floor)) if len(floor) > FEW else None
    if metric is None:
        strengths, axes = np.linalg.eigh(precision)
        metric = np.linalg.inv((axes * np.abs(strengths)) @ axes.T + np.diag(floor))
        metric = 0.5 * (metric + metric.T)
    return metric * sigmas * sigmas[:, None]


def _covariance(precision: Floats, sigmas: Floats) -> Floats | None:
    if len(sigmas) > FEW:
        covariance = _by_cholesky(precision)
    else:
        strengths, axes = np.linalg.eigh(precision)
        covariance = (axes / strengths) @ axes.T if (strengths > _SINGULAR).all() else None
    return None if covariance is None else covariance * sigmas * sigmas[:, None]


def _measured(problem: Problem, x: Floats, by_differences: bool) -> tuple[Floats, Floats, Floats]:
    """The precision in units of the steps, its floor, and the steps."""
    approximate = _gauss_newton(problem, x) if problem.many else None
    sigmas = scales(problem, x) if approximate is None else approximate[1]
    if approximate is None or by_differences:
        hessian, pressed = _differences(problem, x, sigmas)
    else:
        hessian, pressed = approximate[0], np.zeros(len(sigmas), bool)
    precision = _in_steps(hessian, sigmas)
    return precision, _floor(problem, x, sigmas, precision, pressed), sigmas


@np.errstate(all="ignore")
def curvature(problem: Problem, x: Floats) -> Curvature:
    """From differences of the guide's gradient around x; one-sided at a bound or a wall."""
    precision, floor, sigmas = _measured(problem, x, len(problem.free) <= _MOST_DIFFERENCES)
    return Curvature(_metric(precision, floor, sigmas), _covariance(precision, sigmas))


@np.errstate(all="ignore")
def covariance_at(problem: Problem, x: Floats) -> Floats | None:
    """The covariance alone."""
    precision, _, sigmas = _measured(problem, x, len(problem.free) <= _MOST_DIFFERENCES)
    return _covariance(precision, sigmas)


@np.errstate(all="ignore")
def metric_at(problem: Problem, x: Floats) -> Floats:
    """The metric alone. With many parameters it comes from the Gauss–Newton matrix, without differences."""
    return _metric(*_measured(problem, x, False))


def nudged(problem: Problem, x: Floats, indices: Ints) -> Floats:
    """The point with some parameters moved a few standard deviations towards the middle of the box."""
    moved, inwards = x.copy(), np.where(x[indices] < problem.box[:, indices].mean(axis=0), 1, -1)
    moved[indices] += inwards * np.minimum(3 * scales(problem, x, indices), 0.3 * problem.widths[indices])
    return moved
