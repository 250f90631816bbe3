"""A cost function with its bounds, and the local steps that every search is made of."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesfit.native import Floats, Ints, Routine, raise_pending
from bayesfit.optimize.descent import Secants, descend, values_at, with_secants
from bayesfit.optimize.structure import Structure, expectations
from bayesfit.optimize.walls import Walls

COARSE, FINE = 3e-4, 1e-9
"""Tolerances in the cost: for one restart of many, and for a result."""

FEW = 16
"""Up to this many parameters, every one is restarted and curvatures come from differences."""

BLIND_IN_ALL, BLIND_IN_ONE = 3.0, math.log(2)
"""A point is blind if the marginal term, and one bin's part of it, exceed the reference by these."""
BLIND_IN_ONE_IF_LINEAR = math.log(4)
"""Another mixture of thin templates doubles a bin's relative variance quite harmlessly; cancelling does far more."""

_FOCUS = 5
_FAR_TOO_WIDE = 100


class Point(NamedTuple):
    """A whole parameter vector and the cost there."""

    x: Floats
    value: float


def lowest(points: list[Point]) -> Point:
    return min(points, key=lambda point: point.value)


def _values(routine: Routine, points: Floats, outputs: int) -> Floats:
    out = np.empty(len(points))
    values_at(routine.address, np.ascontiguousarray(points, dtype=np.float64), np.empty(outputs), out)
    raise_pending()
    return out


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
    structure: Structure | None = None
    reference: Floats | None = None
    """Each bin's marginal term at the minimum of the marginal cost, once a search has found that."""

    @property
    def many(self) -> bool:
        return self.structure is not None and len(self.free) > FEW

    @cached_property
    def unconstrained(self) -> Ints:
        return self.free[np.isinf(self.structure.sigmas[self.free])] if self.structure else self.free

    @cached_property
    def nonlinear(self) -> Ints:
        """The free parameters in which the prediction can come back to where it was."""
        return self.free[self.structure.nonlinear[self.free]] if self.structure else self.free[:0]

    @cached_property
    def only_yields(self) -> bool:
        """Whether all free parameters are unconstrained, linear and never negative, under a smooth statistic."""
        plain = self.structure is not None and not self.rough and not len(self.nonlinear)
        return plain and len(self.unconstrained) == len(self.free) and (self.bounds[0, self.free] >= 0).all()

    @cached_property
    def walls(self) -> Walls | None:
        return Walls(self.structure, self.free, self.bounds) if self.structure else None

    @cached_property
    def walled(self) -> bool:
        """Whether the cost may stay finite up to a place where a bin's prediction is zero."""
        return self.structure is not None and not self.structure.counts.all()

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

    def focused(self, x: Floats, metric: Floats) -> "Problem":
        """The problem with a box on the scale of the minimum at x, whatever the units and the bounds."""
        centre, box = x[self.free], self.box.copy()
        errors = _FOCUS * np.sqrt(metric.diagonal())
        reach = np.maximum(errors, 3 * np.abs(centre))
        for side, sign in enumerate((-1, 1)):
            extent = sign * (box[side, self.free] - centre)
            astray = (
                (extent > _FAR_TOO_WIDE * reach)
                | (extent < 0)
                | (errors > _FAR_TOO_WIDE * self.widths[self.free])
            )
            box[side, self.free[astray]] = (centre + sign * reach)[astray]
        return replace(self, box=self.clipped(box))

    def referred_to(self, x: Floats) -> "Problem":
        """The problem that judges blindness against x, the minimum of the marginal cost."""
        return (
            replace(self, reference=next(expectations(self.structure, x[None]))[1])
            if self.structure
            else self
        )

    def is_blind(self, points: Floats) -> NDArray[np.bool_]:
        """For each row, whether the simulation there has lost its power to tell the prediction from the data."""
        structure, reference = self.structure, self.reference
        if structure is None or reference is None:
            return np.zeros(len(points), bool)
        blind = _values(structure.expectation, points, 3 * len(reference)) > self._blind_above
        if blind.any():
            in_one = BLIND_IN_ONE if structure.nonlinear.any() else BLIND_IN_ONE_IF_LINEAR
            blind[blind] = [
                (rows[1] > reference + in_one).any() for rows in expectations(structure, points[blind])
            ]
        return blind

    @cached_property
    def _blind_above(self) -> float:
        return math.inf if self.reference is None else self.reference.sum() + BLIND_IN_ALL

    def sees(self, point: Point) -> bool:
        return self.reference is None or not self.is_blind(point.x[None])[0]

    def lowest_sighted(self, points: list[Point]) -> Point:
        """The lowest of the first point and of those others that are not blind."""
        lower = sorted((p for p in points if p.value < points[0].value), key=lambda point: point.value)
        return next(filter(self.sees, lower), points[0])

    def clipped(self, x: Floats) -> Floats:
        return np.minimum(np.maximum(x, self.bounds[0]), self.bounds[1])

    def values(self, points: Floats, routine: Routine | None = None) -> Floats:
        return _values(routine or self.cost, points, len(self.start))

    def at(self, x: Floats, routine: Routine | None = None) -> Point:
        return Point(x, float(self.values(x[None], routine)[0]))

    def sloped(self, routine: Routine, sigmas: Floats) -> Routine:
        """The routine, with slopes over half a standard deviation in the stepped parameters."""
        if not len(self.stepped):
            return routine
        steps = np.zeros(len(self.start))
        steps[self.stepped] = 0.5 * sigmas[np.searchsorted(self.free, self.stepped)]
        return Routine(with_secants.address, Secants(routine, steps, self.bounds))

    def descend(
        self, start: Floats, covariance: Floats, tolerance: float, routine: Routine | None = None
    ) -> Point:
        """The local minimum reached from `start`. `covariance`, over the free parameters, sets the first steps."""
        x, routine = self.clipped(start), routine or self.cost
        sloped = self.sloped(routine, np.sqrt(np.diag(covariance))) if len(self.stepped) else routine
        settings = self.free, self._limits
        value, blocked = descend(sloped.address, x, *settings, 0.5 * covariance, tolerance, self.walled)
        raise_pending()
        if blocked and self.walls:
            x, value = self.walls.descend(sloped, x, covariance, tolerance)
            if self.rough:  # the way along a wall may have led away from it, and onto a kink
                value, _ = descend(sloped.address, x, *settings, 0.5 * covariance, tolerance, True)
                raise_pending()
        if len(self.stepped) and routine is self.cost and value < np.inf:
            return self._simplex(Point(x, value), covariance)
        return Point(x, value)

    def descend_from_inside(
        self, start: Floats, covariance: Floats, tolerance: float, routine: Routine | None = None
    ) -> Point:
        """The same, but a start at which some prediction is negative first moves to where none is."""
        found = self.descend(start, covariance, tolerance, routine)
        if found.value < np.inf or not self.walls:
            return found
        inside = self.walls.inside(found.x, covariance)
        return found if inside is None else self.descend(inside, covariance, tolerance, routine)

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

    def spread(self, rng: np.random.Generator, count: int, indices: Ints | None = None) -> Floats:
        """A Latin hypercube over the box in some parameters, by default the free ones; the rest at their start."""
        indices = self.free if indices is None else indices
        points = np.tile(self.start, (count, 1))
        strata = rng.random((count, len(indices))).argsort(axis=0) + rng.random((count, len(indices)))
        points[:, indices] = self.box[0, indices] + self.widths[indices] * strata / count
        return points
