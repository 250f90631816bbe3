"""A cost function with its bounds, and the local steps that every search is made of."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesfit.native import Floats, Ints, Routine, raise_pending
from bayesfit.optimize.descent import descend, values_at, with_secants


class Point(NamedTuple):
    """A whole parameter vector and the cost there."""

    x: Floats
    value: float


def lowest(points: list[Point]) -> Point:
    return min(points, key=lambda point: point.value)


@dataclass(frozen=True)
class Problem:
    """A cost on the scale of χ², so that a rise of 1 is one standard deviation."""

    cost: Routine
    guide: Routine
    """A smooth cost close to `cost`; the same object if that has no kinks."""
    start: Floats
    bounds: Floats
    """Two rows: the lower and the upper bounds."""
    box: Floats
    """Two rows: the finite region over which restarts are spread."""
    free: Ints
    stepped: Ints
    """The free parameters in which the cost may be a staircase."""

    @property
    def rough(self) -> bool:
        """Whether local minima may lie within a standard deviation of each other."""
        return self.guide is not self.cost or len(self.stepped) > 0

    @cached_property
    def widths(self) -> Floats:
        return self.box[1] - self.box[0]

    @cached_property
    def _limits(self) -> Floats:
        return np.array([*self.bounds, 0.25 * self.widths])

    def holding(self, indices: list[int], values: list[float]) -> "Problem":
        """The problem with some more parameters fixed."""
        start = self.start.copy()
        start[indices] = values
        moving = np.ones(len(start), bool)
        moving[indices] = False
        return replace(
            self, start=start, free=self.free[moving[self.free]], stepped=self.stepped[moving[self.stepped]]
        )

    def clipped(self, x: Floats) -> Floats:
        return np.minimum(np.maximum(x, self.bounds[0]), self.bounds[1])

    def values(self, points: Floats, routine: Routine | None = None) -> Floats:
        out = np.empty(len(points))
        values_at((routine or self.cost).address, np.ascontiguousarray(points), out)
        raise_pending()
        return out

    def at(self, x: Floats) -> Point:
        return Point(x, float(self.values(x[None])[0]))

    def sloped(self, routine: Routine, sigmas: Floats) -> Routine:
        """The routine, with slopes over half a standard deviation in the stepped parameters."""
        if not len(self.stepped):
            return routine
        steps = np.zeros(len(self.start))
        steps[self.stepped] = 0.5 * sigmas[np.searchsorted(self.free, self.stepped)]
        return Routine(with_secants.address, routine, len(steps), steps, self.bounds)

    def descend(
        self, start: Floats, covariance: Floats, tolerance: float, routine: Routine | None = None
    ) -> Point:
        """The local minimum reached from `start`. `covariance`, over the free parameters, sets the first steps."""
        x, routine = self.clipped(start), routine or self.cost
        sloped = self.sloped(routine, np.sqrt(np.diag(covariance))) if len(self.stepped) else routine
        value = descend(sloped.address, x, self.free, self._limits, 0.5 * covariance, tolerance)
        raise_pending()
        if len(self.stepped) and routine is self.cost and value < np.inf:
            return self._simplex(Point(x, value), covariance)
        return Point(x, value)

    def _simplex(self, near: Point, covariance: Floats) -> Point:
        from scipy.optimize import minimize

        axes, n = np.linalg.cholesky(covariance), len(self.free)

        def placed(z: Floats) -> Floats:
            x = near.x.copy()
            x[self.free] += axes @ z
            return self.clipped(x)

        options = {
            "initial_simplex": 0.5 * np.eye(n + 1, n, -1),
            "xatol": 0.02,
            "fatol": 5e-3,
            "maxfev": 60 * n,
        }
        found = minimize(
            lambda z: self.at(placed(z)).value, np.zeros(n), method="Nelder-Mead", options=options
        )
        return lowest([near, Point(placed(found.x), float(found.fun))])

    def spread(self, rng: np.random.Generator, count: int) -> Floats:
        """A Latin hypercube over the box, with the other parameters at their start."""
        points = np.tile(self.start, (count, 1))
        strata = rng.random((count, len(self.free))).argsort(axis=0) + rng.random((count, len(self.free)))
        points[:, self.free] = self.box[0, self.free] + self.widths[self.free] * strata / count
        return points
