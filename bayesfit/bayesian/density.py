"""The posterior's density as a compiled routine, in the user's parameters and in coordinates without bounds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesfit.bayesian.priors import Priors
from bayesfit.bayesian.tabulation import TERMS
from bayesfit.machine import mapped
from bayesfit.model import BuiltModel
from bayesfit.model.problem import problem_of
from bayesfit.native import EntryPoint, Floats, Ints, Matrix, Routine, call, floats_at, raise_pending, read
from bayesfit.optimize.descent import values_at
from bayesfit.optimize.problem import Problem

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_QUARTILE = 0.6744897501960817
_POINTS_PER_THREAD = 200


class _Tabulated(NamedTuple):
    parameter: int
    knots: Floats
    coefficients: Matrix


class _WithPriors(NamedTuple):
    cost: Routine
    size: int
    tables: Sequence[_Tabulated]


@EntryPoint
def _with_priors(context: int, inputs: int, outputs: int) -> float:
    c = read(_WithPriors, context)
    x, gradient = floats_at(inputs, c.size), floats_at(outputs, c.size)
    cost = call(c.cost, x, gradient)
    for address in c.tables:
        table = read(_Tabulated, address)
        at, piece, beyond = x[table.parameter], 0, len(table.knots) - 1
        if not table.knots[0] <= at <= table.knots[beyond]:
            return np.inf
        while beyond - piece > 1:
            middle = (piece + beyond) // 2
            piece, beyond = (middle, beyond) if table.knots[middle] <= at else (piece, middle)
        width = table.knots[beyond] - table.knots[piece]
        t, value, slope = 2 * (at - table.knots[piece]) / width - 1, 0.0, 0.0
        for power in range(TERMS):
            value, slope = value * t + table.coefficients[piece, power], slope * t + value
        cost -= 2 * value
        gradient[table.parameter] -= 4 * slope / width
    return cost


class _Unbounded(NamedTuple):
    cost: Routine
    start: Floats
    indices: Ints
    bounds: Matrix
    middles: Floats
    """Of the bounds. Compiled code may reorder a sum, and would lose the digits that these keep."""


@EntryPoint
def _unbounded(context: int, inputs: int, outputs: int) -> float:
    """The cost at `bounded(u)`, minus twice the log of the Jacobian."""
    c = read(_Unbounded, context)
    size = len(c.indices)
    u, gradient = floats_at(inputs, size), floats_at(outputs, size)
    work = np.empty((3, len(c.start)))
    x, slopes, stretch, cost = work[0], work[1], work[2], 0.0
    for j in range(len(x)):
        x[j] = c.start[j]
    for i in range(size):
        low, high, j = c.bounds[0, i], c.bounds[1, i], c.indices[i]
        if low > -np.inf and high < np.inf:
            width, scaled = high - low, u[i] / math.sqrt(2)
            if abs(u[i]) < _QUARTILE:
                x[j] = c.middles[i] + 0.5 * width * math.erf(scaled)
            else:
                gap = 0.5 * width * math.erfc(abs(scaled))
                x[j] = low + gap if u[i] < 0 else high - gap
            stretch[i], gradient[i] = width * math.exp(-scaled * scaled - _LOG_ROOT_2PI), 2 * u[i]
            cost += u[i] * u[i]
        elif low > -np.inf or high < np.inf:
            stretch[i], gradient[i] = math.exp(u[i]) if low > -np.inf else -math.exp(u[i]), -2.0
            x[j] = stretch[i] + (low if low > -np.inf else high)
            cost -= 2 * u[i]
        else:
            x[j], stretch[i], gradient[i] = u[i], 1.0, 0.0
    cost += call(c.cost, x, slopes)
    for i in range(size):
        gradient[i] += slopes[c.indices[i]] * stretch[i]
    return cost if abs(cost) < np.inf else np.inf


def bounded(u: Floats, bounds: Floats) -> Floats:
    """Rows of parameters from unbounded coordinates.

    Between two bounds x is linear in Φ(u), so that a flat prior, and with it any plateau, is a unit Gaussian.
    It is measured from the nearest of the bounds and the middle, to keep its digits. Beyond one bound, u is
    the log of the distance.
    """
    low, high = bounds
    with np.errstate(all="ignore"):
        gap = (high - low) * special.ndtr(-np.abs(u))
        central = (low + high) / 2 + (high - low) / 2 * special.erf(u / math.sqrt(2))
        between = np.where(np.abs(u) < _QUARTILE, central, np.where(u < 0, low + gap, high - gap))
        beyond = np.where(np.isfinite(low), low + np.exp(u), high - np.exp(u))
    return np.choose(np.isfinite(bounds).sum(axis=0), [u, beyond, between])


def unbounded(x: Floats, bounds: Floats) -> Floats:
    """The inverse of `bounded`. A point on a bound comes out far away, but finite."""
    low, high = bounds
    with np.errstate(all="ignore"):
        gap = np.maximum(np.minimum(x - low, high - x), 1e-290)
        share, centred = np.maximum(gap / (high - low), 1e-290), (x - (low + high) / 2) / ((high - low) / 2)
        outer = np.copysign(special.ndtri(share), centred)
        between = np.where(share > 0.25, math.sqrt(2) * special.erfinv(centred), outer)
    return np.choose(np.isfinite(bounds).sum(axis=0), [x, np.log(gap), between])


@dataclass(frozen=True, eq=False)
class Density:
    """The posterior of a model, or of a toy of it.

    The constraints come with the cost, so a toy's redrawn ones count, and of `priors` only the bounds and the
    distributions enter the routines.
    """

    built: BuiltModel
    priors: Priors
    cost: Routine
    """The statistic with the constraint terms."""
    threads: int = 1

    @cached_property
    def indices(self) -> Ints:
        return self.built.space.indices(self.built.free)

    def with_priors(self, cost: Routine) -> Routine:
        """The cost minus twice the log of the priors' distributions."""
        tables = [
            _Tabulated(j, prior.table.knots, prior.table.coefficients)
            for j, prior in zip(self.indices, self.priors, strict=True)
            if prior.table
        ]
        size = len(self.built.parameters)
        return Routine(_with_priors.address, _WithPriors(cost, size, tables)) if tables else cost

    @cached_property
    def problem(self) -> Problem:
        """−2 × the log density in the user's parameters, and so without a Jacobian."""
        plain = problem_of(self.built)
        bounds, box, start = plain.bounds.copy(), plain.box.copy(), plain.start.copy()
        for j, prior in zip(self.indices, self.priors, strict=True):
            bounds[:, j] = prior.low, prior.high
            if prior.table:
                typical = prior.quantiles(np.array([0.01, 0.5, 0.99]))
                box[:, j] = min(box[0, j], typical[0]), max(box[1, j], typical[2])
                start[j] = start[j] if prior.low < start[j] < prior.high else typical[1]
            elif box[1, j] <= prior.low or box[0, j] >= prior.high:
                box[:, j] = np.sort(bounded(np.array([[-4.0], [2.0]]), bounds[:, [j]])[:, 0])
            box[:, j], start[j] = box[:, j].clip(*bounds[:, j]), start[j].clip(*bounds[:, j])
        cost = self.with_priors(self.cost)
        guide = cost if plain.guide is plain.cost else self.with_priors(plain.guide)
        free = np.union1d(plain.free, self.indices[[prior.table is not None for prior in self.priors]])
        return replace(plain, cost=cost, guide=guide, start=start, bounds=bounds, box=box, free=free)

    def _without_bounds(self, cost: Routine) -> Routine:
        bounds = self.priors.bounds
        middles = np.where(np.isfinite(bounds), bounds, 0).mean(axis=0)
        record = _Unbounded(cost, self.built.space.start, self.indices, bounds, middles)
        return Routine(_unbounded.address, record)

    @cached_property
    def routine(self) -> Routine:
        """From the unbounded coordinates to −2 × `log_density`, and its gradient."""
        return self._without_bounds(self.problem.cost)

    @cached_property
    def guide(self) -> Routine:
        """The same without kinks."""
        smooth = self.problem.guide
        return self.routine if smooth is self.problem.cost else self._without_bounds(smooth)

    def log_density(self, u: Floats) -> Floats:
        """At rows of unbounded coordinates, with the Jacobian, and up to a constant."""

        def part(rows: Floats) -> Floats:
            costs = np.empty(len(rows))
            values_at(self.routine.address, np.ascontiguousarray(rows), np.empty(u.shape[1]), costs)
            raise_pending()
            return -0.5 * costs

        threads = min(self.threads, len(u) // _POINTS_PER_THREAD)
        if threads < 2:
            return part(u)
        return np.concatenate(mapped(part, np.array_split(u, threads), threads))

    def log_jacobian(self, u: Floats) -> Floats:
        """The part of `log_density` that comes from the coordinates."""
        sides = np.isfinite(self.priors.bounds).sum(axis=0)
        return u[..., sides == 1].sum(axis=-1) - 0.5 * (u[..., sides == 2] ** 2).sum(axis=-1)

    def log_constant(self, u: Floats, owner: BuiltModel) -> float:
        """What `log_density` lacks of the likelihood times the normalised prior, apart from `log_widths`.

        It is the same at any point `u` at which the density is not zero. `owner` is the model whose constraints
        `cost` holds.
        """
        vector, scratch = self.vectors(u[None])[0], np.empty(len(self.built.parameters))
        x = vector[self.indices]
        constraints = owner.cost(vector, scratch) - owner.data_cost(vector, scratch)
        tables = sum(prior.table(value) for prior, value in zip(self.priors, x, strict=True) if prior.table)
        return float(
            self.priors.log_density(x[None])[0] - self.priors.log_mass[0] + 0.5 * constraints - tables
        )

    @property
    def log_widths(self) -> float:
        """The constant that `log_jacobian` leaves out."""
        widths = np.diff(self.priors.bounds, axis=0)[0]
        return float((np.log(widths[np.isfinite(widths)]) - _LOG_ROOT_2PI).sum())

    def vectors(self, u: Floats) -> Floats:
        """Whole parameter vectors for rows of unbounded coordinates."""
        vectors = np.tile(self.built.space.start, (len(u), 1))
        vectors[:, self.indices] = bounded(u, self.priors.bounds)
        return vectors
