"""Step sizes and the covariance, from the smooth guide and never from a kink."""

from typing import NamedTuple

import numpy as np

from bayesfit.native import Floats
from bayesfit.optimize.problem import Problem

_STEP = 0.01
_SINGULAR = 1e-9


class Curvature(NamedTuple):
    """Two matrices over the free parameters."""

    metric: Floats
    """A covariance to search with: always positive definite, and no wider than is plausible."""
    covariance: Floats | None
    """Twice the inverse Hessian, if that is positive definite."""


def scales(problem: Problem, x: Floats) -> Floats:
    """For each free parameter, a step from x that changes the guide by about 1."""
    free, base = problem.free, problem.values(x[None], problem.guide)[0]
    steps, reach = 0.02 * problem.widths[free], problem.bounds[1, free] - problem.bounds[0, free]
    longest = np.minimum(reach, 1e6 * problem.widths[free])
    open_ = np.arange(len(free))
    for _ in range(30):
        moves = np.zeros((len(open_), len(x)))
        moves[np.arange(len(open_)), free[open_]] = steps[open_]
        with np.errstate(all="ignore"):
            changes = np.abs(
                problem.values(problem.clipped(np.vstack([x + moves, x - moves])), problem.guide) - base
            )
            change = np.where(np.isnan(changes), np.inf, changes).reshape(2, -1).max(axis=0)
            steps[open_] = np.minimum(steps[open_] * np.clip(change**-0.5, 0.03, 30), longest[open_])
        open_ = open_[(change > 4) | ((change < 0.25) & (steps[open_] < longest[open_]))]
        if not len(open_):
            break
    return np.maximum(steps, 1e-12 * np.maximum(np.abs(x[free]), problem.widths[free]))


def curvature(problem: Problem, x: Floats) -> Curvature:
    """From differences of the guide's gradient around x; one-sided at a bound."""
    free, sigmas = problem.free, scales(problem, x)
    routine, hessian = problem.sloped(problem.guide, 2 * sigmas), np.zeros((len(free), len(free)))
    for row, j in enumerate(free):
        sides = []
        for sign in (1, -1):
            moved, gradient = x.copy(), np.empty(len(x))
            moved[j] += sign * sigmas[row] * (1 if j in problem.stepped else _STEP)
            moved = problem.clipped(moved)
            if not (routine(moved, gradient) < np.inf and np.isfinite(gradient[free]).all()):
                routine(moved := x.copy(), gradient)
            sides.append((moved[j], gradient[free]))
        with np.errstate(all="ignore"):
            hessian[row] = (sides[0][1] - sides[1][1]) / (sides[0][0] - sides[1][0])

    # In units of the steps, where a well-measured parameter has a precision near 1.
    units = np.outer(sigmas, sigmas)
    precision = np.nan_to_num(0.25 * (hessian + hessian.T) * units, posinf=0, neginf=0)
    strengths, axes = np.linalg.eigh(precision)
    covariance = (axes / strengths) @ axes.T * units if np.all(strengths > _SINGULAR) else None

    # At a bound the cost may rise steeply with no curvature at all.
    pressed = (x[free] == problem.bounds[0, free]) | (x[free] == problem.bounds[1, free])
    floor = np.maximum(
        np.maximum((sigmas / problem.widths[free]) ** 2, 1e-8), pressed * (1 - np.diag(precision))
    )
    metric = np.linalg.inv((axes * np.abs(strengths)) @ axes.T + np.diag(np.minimum(floor, 1))) * units
    return Curvature(0.5 * (metric + metric.T), covariance)
