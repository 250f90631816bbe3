"""Step sizes and the covariance, from the smooth guide and never from a kink."""

import math
from typing import NamedTuple

import numpy as np

from bayesfit.native import Floats, Ints, call, compiled, raise_pending
from bayesfit.optimize.problem import Problem

_STEP = 0.01
_SINGULAR = 1e-9


class Curvature(NamedTuple):
    """Two matrices over the free parameters."""

    metric: Floats
    """A covariance to search with: always positive definite, and no wider than is plausible."""
    covariance: Floats | None
    """Twice the inverse Hessian, if that is positive definite."""


@compiled
def _unit_steps(routine: int, x: Floats, free: Ints, bounds: Floats, widths: Floats, out: Floats) -> None:
    moved, scratch = x.copy(), np.empty(len(x))
    base = call(routine, moved, scratch)
    for i in range(len(free)):
        j = free[i]
        step, longest = 0.02 * widths[j], min(bounds[1, j] - bounds[0, j], 1e6 * widths[j])
        for _ in range(30):
            change = 0.0
            for sign in (1.0, -1.0):
                moved[j] = min(max(x[j] + sign * step, bounds[0, j]), bounds[1, j])
                found = abs(call(routine, moved, scratch) - base)
                change = max(change, found) if found < np.inf else np.inf
            step = min(step * min(max(1 / math.sqrt(change), 0.03), 30.0), longest)
            if not (change > 4 or (change < 0.25 and step < longest)):
                break
        moved[j], out[i] = x[j], max(step, 1e-12 * max(abs(x[j]), widths[j]))


def scales(problem: Problem, x: Floats) -> Floats:
    """For each free parameter, a step from x that changes the guide by about 1."""
    steps = np.empty(len(problem.free))
    _unit_steps(problem.guide.address, x.copy(), problem.free, problem.bounds, problem.widths, steps)
    raise_pending()
    return steps


@compiled
def _differences(routine: int, x: Floats, free: Ints, bounds: Floats, steps: Floats, out: Floats) -> None:
    """Differences of the gradient. Where a step leads to an impossible point, x itself stands in for it."""
    moved, gradients = x.copy(), np.empty((2, len(x)))
    for row in range(len(free)):
        j, span = free[row], 0.0
        for side in range(2):
            sign = 1 - 2 * side
            moved[j] = min(max(x[j] + sign * steps[row], bounds[0, j]), bounds[1, j])
            possible = call(routine, moved, gradients[side]) < np.inf
            for k in free:
                possible &= abs(gradients[side, k]) < np.inf
            if not possible:
                moved[j] = x[j]
                call(routine, moved, gradients[side])
            span += sign * moved[j]
        moved[j] = x[j]
        for column in range(len(free)):
            out[row, column] = (gradients[0, free[column]] - gradients[1, free[column]]) / span


def curvature(problem: Problem, x: Floats) -> Curvature:
    """From differences of the guide's gradient around x; one-sided at a bound."""
    free, sigmas = problem.free, scales(problem, x)
    routine, hessian = problem.sloped(problem.guide, 2 * sigmas), np.empty((len(free), len(free)))
    steps, stepped = _STEP * sigmas, np.searchsorted(free, problem.stepped)
    steps[stepped] = sigmas[stepped]
    _differences(routine.address, x.copy(), free, problem.bounds, steps, hessian)
    raise_pending()

    # In units of the steps, where a well-measured parameter has a precision near 1.
    units = np.outer(sigmas, sigmas)
    precision = 0.25 * (hessian + hessian.T) * units
    precision[~np.isfinite(precision)] = 0
    strengths, axes = np.linalg.eigh(precision)
    covariance = (axes / strengths) @ axes.T * units if np.all(strengths > _SINGULAR) else None

    # At a bound the cost may rise steeply with no curvature at all.
    pressed = (x[free] == problem.bounds[0, free]) | (x[free] == problem.bounds[1, free])
    floor = np.maximum(
        np.maximum((sigmas / problem.widths[free]) ** 2, 1e-8), pressed * (1 - np.diag(precision))
    )
    metric = np.linalg.inv((axes * np.abs(strengths)) @ axes.T + np.diag(np.minimum(floor, 1))) * units
    return Curvature(0.5 * (metric + metric.T), covariance)
