"""The profile interval of a formula of the parameters.

The formula becomes one more parameter, tied to its value by a stiff penalty, and is profiled like any other.
"""

import math
from dataclasses import replace

import numpy as np

from bayesfit.model.derived import Derived
from bayesfit.native import EntryPoint, Floats, Routine, call, floats_at, ints_at
from bayesfit.optimize.problem import Point, Problem
from bayesfit.optimize.profile import End, Profile, find_end
from bayesfit.optimize.search import Landscape

# The penalty's width in standard deviations of the formula. Its square is the error in the threshold.
_SLACK = 0.02


@EntryPoint
def _tied(context: int, inputs: int, outputs: int) -> float:
    _, cost, formula, size, width_at = ints_at(context, 5)
    x, gradient, slopes = floats_at(inputs, size + 1), floats_at(outputs, size + 1), np.empty(size)
    value, width = call(cost, x, gradient), floats_at(width_at, 1)[0]
    pull = (call(formula, x, slopes) - x[size]) / width
    for j in range(size):
        gradient[j] += 2 * pull * slopes[j] / width
    gradient[size] = -2 * pull / width
    return value + pull * pull


def _with_formula(landscape: Landscape, quantity: Derived, slopes: Floats, sigma: float) -> Landscape:
    whole, size, width = landscape.problem, len(landscape.best.x), _SLACK * sigma

    def tied(routine: Routine) -> Routine:
        return Routine(_tied.address, routine, quantity.routine, size, np.array([width]))

    def extended(point: Point) -> Point:
        return Point(np.append(point.x, quantity.value(point.x)), point.value)

    best, cost = extended(landscape.best), tied(whole.cost)
    problem = Problem(
        cost,
        cost if whole.guide is whole.cost else tied(whole.guide),
        best.x,
        np.column_stack([whole.bounds, [-np.inf, np.inf]]),
        np.column_stack([whole.box, best.x[-1] + sigma * np.array([-10, 10])]),
        np.append(whole.free, size),
        whole.stepped,
    )
    lift = np.vstack([np.eye(len(slopes)), slopes])
    metric = lift @ landscape.metric @ lift.T
    metric[-1, -1] += width**2
    others = [point for point in map(extended, landscape.others) if math.isfinite(point.x[-1])]
    return Landscape(problem, best, others, metric, None, True)


def derived_interval(
    landscape: Landscape, quantity: Derived, rise: float, notes: list[str]
) -> tuple[End, End] | None:
    """The ends, with points in the model's own parameters; or None, with the reason added to `notes`."""
    problem, x = landscape.problem, landscape.best.x
    gradient = np.empty(len(x))
    value, slopes = quantity.routine(x, gradient), gradient[problem.free]
    # Steps of a standard deviation give a scale even where the formula is stationary.
    around = np.tile(x, (2 * len(slopes), 1))
    around[:, problem.free] += np.kron([[1], [-1]], np.linalg.cholesky(landscape.metric).T)
    moves = np.abs([quantity.value(point) - value for point in problem.clipped(around)]).reshape(2, -1)
    sigma = max(math.sqrt(slopes @ landscape.metric @ slopes), 0.3 * np.fmin(*moves).max(initial=0))
    if reason := quantity.obstacle(value, sigma):
        notes.append(f"{quantity.name!r} has no interval: {reason}.")
        return None

    profile = Profile(_with_formula(landscape, quantity, slopes, sigma), [len(x)])
    ends = []
    for side in (-1, 1):
        end = find_end(profile, side, rise)
        reached = quantity.value(end.point.x[:-1])
        if end.kind == "crossing":
            # If the penalty did much of the rising, the formula itself could go no further.
            stuck = ((reached - end.position) / (_SLACK * sigma)) ** 2 > 0.05 * rise
            end = replace(end, position=reached, kind="bound" if stuck else "crossing")
        ends.append(replace(end, point=Point(end.point.x[:-1], end.point.value)))
    return ends[0], ends[1]
