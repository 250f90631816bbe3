"""Local minimisation within bounds, in compiled code.

BFGS with a weak Wolfe line search keeps working where the gradient jumps: its metric shrinks across
a kink, so that later steps follow it. MIGRAD's parabolic search stalls there.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfit.native import EntryPoint, Floats, Ints, Matrix, Routine, call, compiled, floats_at, inner, read

_SUFFICIENT_DECREASE = 1e-4
_STILL_STEEP = 0.7
_MOST_TRIALS = 60
_MOST_STALLS = 30


@inner
def _evaluate(routine: int, x: Floats, moving: Ints, scratch: Floats, gradient: Floats) -> float:
    value = call(routine, x, scratch)
    for i in range(len(moving)):
        slope = scratch[moving[i]]
        gradient[i] = slope if abs(slope) < np.inf else 0.0
    return value if value < np.inf else np.inf


@inner
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inner
def _direction(metric: Floats, gradient: Floats, sides: Floats, reduced: Floats, out: Floats) -> None:
    """The Newton step with those parameters held that press against a bound (`sides` is ∓1 at one)."""
    n, current = len(out), metric
    for i in range(n):
        out[i] = -gradient[i]
    for attempt in range(n + 1):
        changed = attempt == 0
        for k in range(n):
            if sides[k] * out[k] > 0 and current[k, k] > 0:
                for i in range(n):
                    factor = current[i, k] / current[k, k]
                    for j in range(n if i != k else 0):
                        reduced[i, j] = current[i, j] - factor * current[k, j]
                for i in range(n):
                    reduced[i, k] = reduced[k, i] = 0.0
                current, changed = reduced, True
        if not changed:
            break
        for i in range(n):
            out[i] = -_dot(current[i], gradient)


@inner
def _update(metric: Floats, step: Floats, change: Floats, scratch: Floats) -> None:
    curvature = _dot(step, change)
    if not 0 < curvature < np.inf:
        return
    for i in range(len(step)):
        scratch[i] = _dot(metric[i], change) / curvature
    factor = (1 + _dot(scratch, change)) / curvature
    for i in range(len(step)):
        for j in range(len(step)):
            metric[i, j] += factor * step[i] * step[j] - scratch[i] * step[j] - step[i] * scratch[j]


@inner
def _move(x: Floats, moving: Ints, direction: Floats, t: float, limits: Floats, out: Floats) -> None:
    for i in range(len(moving)):
        j = moving[i]
        side = limits[1, j] if direction[i] > 0 else limits[0, j]
        # Land on a bound exactly, not a rounding error short of it.
        reached = direction[i] != 0 and t >= (side - x[j]) / direction[i] * (1 - 1e-12)
        out[j] = side if reached else x[j] + t * direction[i]


@compiled
def descend(
    routine: int, x: Floats, moving: Ints, limits: Matrix, metric: Matrix, tolerance: float, walled: bool
) -> tuple[float, bool]:
    """Move `x` to a local minimum. `metric`, the inverse Hessian, is updated too.

    The rows of `limits` are the lower bounds, the upper bounds and the longest first trial steps.
    Returns the cost and, if `walled`, whether the descent gave up at a place where the cost jumps to infinity.
    """
    n = len(moving)
    scratch, trial, reduced, work = np.empty(len(x)), x.copy(), np.empty((n, n)), np.empty((8, n))
    gradient, direction, sides, seen, kept, step, spare = (
        work[0],
        work[1],
        work[2],
        work[3],
        work[4],
        work[5],
        work[6],
    )
    reach = work[7]
    for i in range(n):
        reach[i] = max(limits[2, moving[i]], math.sqrt(2 * metric[i, i]))
    value, stalls = _evaluate(routine, x, moving, scratch, gradient), 0
    for _ in range(200 + 40 * n if value < np.inf else 0):
        for i in range(n):
            j = moving[i]
            sides[i] = 1.0 if x[j] >= limits[1, j] else -1.0 if x[j] <= limits[0, j] else 0.0
        _direction(metric, gradient, sides, reduced, direction)
        slope = _dot(gradient, direction)
        if not -slope > tolerance or stalls > min(n + 1, _MOST_STALLS):
            break
        t, longest = 1.0, np.inf
        for i in range(n):
            j = moving[i]
            if direction[i] != 0:
                t = min(t, reach[i] / abs(direction[i]))
                longest = min(longest, (limits[1 if direction[i] > 0 else 0, j] - x[j]) / direction[i])

        low, low_value, low_slope, high, high_value, tried = 0.0, value, slope, np.inf, np.inf, 0.0
        for _ in range(_MOST_TRIALS):
            tried = min(t, longest)
            _move(x, moving, direction, tried, limits, trial)
            found = _evaluate(routine, trial, moving, scratch, seen)
            if found <= min(value + _SUFFICIENT_DECREASE * tried * slope, low_value):
                low, low_value, low_slope = tried, found, _dot(seen, direction)
                for i in range(n):
                    kept[i] = seen[i]
                if low_slope >= _STILL_STEEP * slope or tried == longest:
                    break
            else:
                high, high_value = tried, found
            width = high - low
            if -slope * width < tolerance:
                break
            if high < np.inf:
                vertex = -0.5 * low_slope * width / (high_value - low_value - low_slope * width)
                t = low + width * (min(vertex, 0.6) if vertex > 0.1 else 0.1 if high_value < np.inf else 0.4)
            else:
                t = 4 * tried

        # Even a failed search teaches the metric that a kink lies just ahead.
        for i in range(n):
            step[i], seen[i] = tried * direction[i], seen[i] - gradient[i]
        if found < np.inf:
            _update(metric, step, seen, spare)
        stalls = stalls + 1 if value - low_value < tolerance else 0
        if low > 0:
            _move(x, moving, direction, low, limits, x)
            value = low_value
            for i in range(n):
                gradient[i] = kept[i]
        if walled and high < np.inf and high_value == np.inf and low_slope < _STILL_STEEP * slope:
            return value, True
    return value, False


@compiled
def values_at(routine: int, points: Matrix, scratch: Floats, out: Floats) -> None:
    """What a routine returns for each row of `points`. Its other outputs go to `scratch`."""
    for row in range(len(points)):
        value = call(routine, points[row], scratch)
        out[row] = value if value < np.inf else np.inf


class Secants(NamedTuple):
    inner: Routine
    steps: Floats
    bounds: Matrix


@EntryPoint
def with_secants(context: int, inputs: int, outputs: int) -> float:
    """Another routine's value and gradient, but slopes over a finite step for the parameters that have one."""
    c = read(Secants, context)
    size = len(c.steps)
    x, gradient = floats_at(inputs, size), floats_at(outputs, size)
    moved, scratch = x.copy(), np.empty(size)
    value = call(c.inner, x, gradient)
    for j in range(size):
        if c.steps[j] > 0:
            low, high = max(x[j] - c.steps[j], c.bounds[0, j]), min(x[j] + c.steps[j], c.bounds[1, j])
            moved[j] = high
            above = call(c.inner, moved, scratch)
            moved[j] = low
            gradient[j] = (above - call(c.inner, moved, scratch)) / (high - low)
            moved[j] = x[j]
    return value
