"""Descents along the places where a bin's prediction falls to zero.

If that bin is empty, the cost stays finite there and is infinite beyond. Each such wall is an inequality
constraint, and is followed by sequential quadratic programming whose every point is feasible.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bayesfit.native import Floats, Ints, Routine
from bayesfit.optimize.structure import Structure, expectations, linearised

_MARGIN = 1e-11
"""How far inside a wall to stay, as a share of the terms that cancel there, so that rounding does not cross it."""
_SOME_EVENTS = 0.1
"""The prediction to aim for in a bin that has data, where the cost rises without limit at the wall."""
_MOST_STEPS = 200
_MOST_CORRECTIONS = 20
_SUFFICIENT_DECREASE = 1e-4
_LEAST_CURVATURE = 0.2
_INCOMPATIBLE = 1e-13


def _shortest(rows: Floats, least: Floats) -> tuple[Floats, Floats] | None:
    """The shortest z with rows @ z ≥ least, and the multipliers; None if there is none.

    This is the reduction to non-negative least squares in Lawson and Hanson, Solving Least Squares Problems.
    """
    from scipy.optimize import nnls

    if not (least > 0).any():
        return np.zeros(rows.shape[1]), np.zeros(len(rows))
    norms = np.linalg.norm(rows, axis=1)
    if not np.isfinite([norms, least]).all() or (least[norms == 0] > 0).any():
        return None
    norms[norms == 0] = 1.0
    scale = (least / norms).max()
    system, goal = np.vstack([rows.T, least / scale]) / norms, np.append(np.zeros(rows.shape[1]), 1.0)
    try:
        weights, _ = nnls(system, goal, maxiter=30 * len(rows) + 30)
    except (RuntimeError, ValueError):
        return None
    left = goal - system @ weights
    if not left[-1] > _INCOMPATIBLE:
        return None
    return -scale * left[:-1] / left[-1], scale * weights / norms / left[-1]


def _updated(axes: Floats, step: Floats, change: Floats) -> Floats:
    """A root of the inverse Hessian after a BFGS update, which Powell's damping keeps positive definite."""
    s, y = np.linalg.solve(axes, step), axes.T @ change
    length, curvature = s @ s, s @ y
    if not (length > 0 and np.isfinite(curvature)):
        return axes
    if curvature < _LEAST_CURVATURE * length:
        share = (1 - _LEAST_CURVATURE) * length / (length - curvature)
        y, curvature = share * y + (1 - share) * s, _LEAST_CURVATURE * length
    return axes + np.outer(step, s / np.sqrt(length * curvature) - y / curvature)


@dataclass(frozen=True)
class Walls:
    """Steps are taken in units of the free parameters' errors, and `axes` is a root of the inverse Hessian."""

    structure: Structure
    free: Ints
    bounds: Floats

    def _crossed(self, expected: Floats) -> NDArray[np.bool_]:
        return (expected < 0) | ((expected == 0) & (self.structure.counts > 0))

    def _margins(self, rows: Floats, x: Floats) -> Floats:
        return _MARGIN * (1 + np.abs(x) @ np.abs(rows[3:]))

    def _step(
        self, x: Floats, units: Floats, axes: Floats, gradient: Floats, slopes: Floats, needed: Floats
    ) -> tuple[Floats, Floats] | None:
        """The Newton step that keeps the bounds and raises some bins by `needed`, and those bins' multipliers."""
        room = (self.bounds[:, self.free] - x[self.free]) / units
        newton, met = -axes @ (axes.T @ gradient), np.zeros(room.shape, bool)
        while True:
            rows = np.vstack([slopes @ axes, axes[met[0]], -axes[met[1]]])
            least = [needed - slopes @ newton, (room[0] - newton)[met[0]], (newton - room[1])[met[1]]]
            if (found := _shortest(rows, np.concatenate(least))) is None:
                return None
            step = newton + axes @ found[0]
            beyond = np.array([step < room[0], step > room[1]]) & ~met
            if not beyond.any():
                pressed = met.copy()
                pressed[met] = found[1][len(needed) :] > 0
                return np.where(pressed[0], room[0], np.where(pressed[1], room[1], step)), found[1][
                    : len(needed)
                ]
            met |= beyond

    def _moved(self, x: Floats, units: Floats, step: Floats) -> Floats:
        moved, (low, high) = x.copy(), self.bounds[:, self.free]
        at_low, at_high = step <= (low - x[self.free]) / units, step >= (high - x[self.free]) / units
        moved[self.free] = np.where(at_low, low, np.where(at_high, high, x[self.free] + units * step))
        return moved

    def _inside(self, x: Floats, units: Floats, axes: Floats) -> Floats | None:
        counts, still = self.structure.counts, np.zeros(len(units))
        met = np.zeros(len(counts), bool)
        for _ in range(_MOST_CORRECTIONS):
            rows = linearised(self.structure, x)
            if not np.isfinite(rows[0]).all():
                return None
            if not (crossed := self._crossed(rows[0])).any():
                return x
            met |= crossed
            slopes, margins = rows[3 + self.free][:, met].T * units, self._margins(rows, x)
            for goal in (margins + _SOME_EVENTS * np.minimum(counts, 1), margins):
                if found := self._step(x, units, axes, still, slopes, (goal - rows[0])[met]):
                    break
            else:
                return None
            x = self._moved(x, units, found[0])
        return None

    @staticmethod
    def _units_and_axes(covariance: Floats) -> tuple[Floats, Floats]:
        units = np.sqrt(covariance.diagonal())
        return units, np.linalg.cholesky(0.5 * covariance / units / units[:, None]).astype(np.float64)

    def inside(self, x: Floats, covariance: Floats) -> Floats | None:
        """A point near x at which no prediction is negative, if one can be found."""
        with np.errstate(all="ignore"):
            return self._inside(x, *self._units_and_axes(covariance))

    @np.errstate(all="ignore")
    def descend(
        self, routine: Routine, x: Floats, covariance: Floats, tolerance: float
    ) -> tuple[Floats, float]:
        """The local minimum reached from a point inside the walls, and the cost there."""
        (units, axes), empty = self._units_and_axes(covariance), self.structure.counts == 0
        gradient, new_gradient = np.empty((2, len(x)))
        value, rows = routine(x, gradient), linearised(self.structure, x)
        # A wall counts once a step has crossed it. A tail that only comes close to zero must not shorten steps.
        met = empty & (rows[0] <= 2 * self._margins(rows, x))
        for _ in range(_MOST_STEPS):
            slopes, downhill = rows[3 + self.free][:, met].T * units, gradient[self.free] * units
            needed = np.minimum(self._margins(rows, x) - rows[0], 0)[met]
            if (found := self._step(x, units, axes, downhill, slopes, needed)) is None:
                break
            step, multipliers = found
            ((expected, _, _),) = expectations(self.structure, self._moved(x, units, step)[None])
            if (crossed := (expected < 0) & empty & ~met).any():
                met |= crossed
                continue
            while -(slope := downhill @ step) > tolerance:
                trial = self._inside(self._moved(x, units, step), units, axes)
                new_value = np.inf if trial is None else routine(trial, new_gradient)
                if trial is not None and new_value <= value + _SUFFICIENT_DECREASE * slope:
                    break
                step = 0.3 * step
            else:
                break
            rows = linearised(self.structure, trial)
            # The change in the Lagrangian's gradient, which knows how the walls curve.
            bending = multipliers @ (rows[3 + self.free][:, met].T * units - slopes)
            change = new_gradient[self.free] * units - downhill - bending
            axes = _updated(axes, (trial - x)[self.free] / units, change)
            x, value, gradient = trial, new_value, new_gradient.copy()
        return x, value
