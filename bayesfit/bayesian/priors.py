"""The prior: for each parameter a distribution or flat, times the constraints, cut off at the bounds."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special, stats

from bayesfit.bayesian.tabulation import Table
from bayesfit.errors import InputError, listed
from bayesfit.model import BuiltModel, Parameter
from bayesfit.native import Floats, Ints

_CELL_NODES, _CELL_WEIGHTS = np.polynomial.legendre.leggauss(4)
_CELLS_PER_PIECE = 16
_PROPOSALS = 20_000
_RESOLVED, _SMALLEST = 1e-10, 1e-200
_UNREACHED = 7.0
"""A bound this many standard deviations away takes nothing from a Gaussian."""


@dataclass(frozen=True)
class Constraint:
    """An outside measurement of one parameter, taken as a prior. The names are PyMC's."""

    kind: str
    """ "Normal" or "Gamma"."""
    arguments: dict[str, float]

    @cached_property
    def _scipy(self) -> tuple[Any, tuple[float, ...]]:
        """SciPy's distribution and its arguments. Freezing it would take a millisecond for each parameter."""
        if self.kind == "Normal":
            return stats.norm, (self.arguments["mu"], self.arguments["sigma"])
        return stats.gamma, (self.arguments["alpha"], 0.0, 1 / self.arguments["beta"])

    def log_density(self, x: Floats) -> Floats:
        return self._scipy[0].logpdf(x, *self._scipy[1])

    def log_mass(self, low: float, high: float) -> float:
        """The log of the probability between two bounds."""
        if self.kind == "Normal":
            return float(_normal_mass(*(np.array([low, high]) - self._scipy[1][0]) / self._scipy[1][1]))
        alpha, ends = self.arguments["alpha"], self.arguments["beta"] * np.array([low, high])
        tail = special.gammaincc if ends[0] > alpha else special.gammainc
        return math.log(max(float(np.ptp(tail(alpha, ends))), 1e-300))

    def quantiles(self, shares: Floats, low: float, high: float) -> Floats:
        """Of the distribution between two bounds."""
        if self.kind == "Normal":
            mean, sigma = self._scipy[1]
            return mean + sigma * _normal_quantiles(shares, (low - mean) / sigma, (high - mean) / sigma)
        alpha, beta = self.arguments["alpha"], self.arguments["beta"]
        tail, inverse = (
            (special.gammaincc, special.gammainccinv)
            if beta * low > alpha
            else (special.gammainc, special.gammaincinv)
        )
        first, last = tail(alpha, beta * np.array([low, high]))
        return np.clip(inverse(alpha, first + shares * (last - first)) / beta, low, high)


def _normal_mass(low: Any, high: Any) -> Floats:
    """ln(Φ(high) − Φ(low)), also far in a tail."""
    low, high = np.where(low > 0, -high, low), np.where(low > 0, -low, high)
    return special.log_ndtr(high) + np.log1p(-np.exp(special.log_ndtr(low) - special.log_ndtr(high)))


def _normal_quantiles(shares: Floats, low: Any, high: Any) -> Floats:
    mirrored = np.asarray(low > 0)
    nearer, shares = np.where(mirrored, -high, low), np.where(mirrored, 1 - shares, shares)
    with np.errstate(divide="ignore"):
        below = np.logaddexp(special.log_ndtr(nearer), np.log(shares) + _normal_mass(low, high))
    return np.clip(np.where(mirrored, -1, 1) * special.ndtri_exp(np.minimum(below, 0)), low, high)


class Spike(NamedTuple):
    """The part of a density within `gap` of a bound, which floating point cannot resolve.

    The mass within a distance of that bound grows as its `power`.
    """

    end: float
    gap: float
    power: float
    log_mass: float


@dataclass(frozen=True, eq=False)
class Prior:
    """The prior of one free parameter, apart from a constraint that it shares with others."""

    name: str
    low: float
    high: float
    """The bounds, narrowed to the support."""
    constraint: Constraint | None = None
    dist: Any = None
    table: Table | None = None
    """A PyMC distribution and its log density, or None for a flat one."""
    cut: bool = False
    """Whether the bounds cut into that distribution's support."""

    def log_distribution(self, x: Floats) -> Floats:
        """The log density without the constraint, and not normalised to the bounds."""
        return self.table(x) if self.table else np.zeros(np.shape(x))

    def log_density(self, x: Floats) -> Floats:
        """The log density, before `log_mass` is taken off."""
        return self.log_distribution(x) + (self.constraint.log_density(x) if self.constraint else 0)

    @cached_property
    def spikes(self) -> list[Spike]:
        """Where the density rises without limit towards a bound, as a power of the distance."""
        found = []
        for end, inwards in ((self.low, 1), (self.high, -1)):
            if self.table and math.isfinite(end):
                gap = max(_RESOLVED * abs(end), _SMALLEST)
                near, far = self.log_density(end + inwards * gap * np.array([1, math.e])).tolist()
                if 0 < (power := 1 + far - near) < 0.9:
                    found.append(Spike(end, gap, power, near + math.log(gap / power)))
        return found

    @cached_property
    def _cells(self) -> tuple[Floats, Floats]:
        """Edges of cells that are fine enough for the table and the constraint, and each cell's log mass."""
        assert self.table
        knots = self.table.knots
        if self.constraint:
            shares = special.ndtr(np.linspace(-7, 7, 57))
            knots = np.union1d(knots, self.constraint.quantiles(shares, knots[0], knots[-1]))
        steps = np.arange(_CELLS_PER_PIECE) / _CELLS_PER_PIECE
        edges = np.append(knots[:-1, None] + np.diff(knots)[:, None] * steps, knots[-1])
        half = np.diff(edges)[:, None] / 2
        with np.errstate(all="ignore"):
            terms = self.log_density(edges[:-1, None] + half * (1 + _CELL_NODES)) + np.log(
                half * _CELL_WEIGHTS
            )
        masses = special.logsumexp(np.where(terms < np.inf, terms, -np.inf), axis=1)
        for end, gap, _, log_mass in self.spikes:
            inside = np.flatnonzero(np.abs(edges[:-1] + half[:, 0] - end) < gap)
            masses[inside] = -np.inf
            masses[0 if end == self.low else -1] = log_mass
        return edges, masses

    @cached_property
    def log_mass(self) -> float:
        """The log of the integral of `log_density`'s density; infinite if the prior is improper."""
        if self.table:
            return float(special.logsumexp(self._cells[1]))
        if self.constraint:
            return self.constraint.log_mass(self.low, self.high)
        return math.log(self.high - self.low)

    @cached_property
    def _below_edges(self) -> Floats:
        return np.append(0, np.cumsum(np.exp(self._cells[1] - self.log_mass)))

    def probabilities(self, x: Floats) -> Floats:
        """The cumulative distribution of a prior that has a table."""
        return np.interp(x, self._cells[0], self._below_edges)

    def quantiles(self, shares: Floats) -> Floats:
        """Of a proper prior."""
        if self.table:
            return np.interp(shares, self._below_edges, self._cells[0])
        if self.constraint:
            return self.constraint.quantiles(shares, self.low, self.high)
        return np.asarray(self.low + (self.high - self.low) * shares, dtype=np.float64)


@dataclass(frozen=True, eq=False)
class Correlated:
    """A Gaussian constraint on several parameters, times their own priors."""

    members: list[Prior]
    positions: Ints
    """Of the members among the free parameters."""
    mean: Floats
    covariance: Floats

    @cached_property
    def root(self) -> Floats:
        return np.linalg.cholesky(self.covariance).astype(np.float64)

    @cached_property
    def plain(self) -> bool:
        """Whether the Gaussian is all there is to it."""
        reach = _UNREACHED * np.sqrt(np.diag(self.covariance))
        return all(
            prior.table is None and prior.low < mean - far and mean + far < prior.high
            for prior, mean, far in zip(self.members, self.mean, reach, strict=True)
        )

    def log_gaussian(self, x: Floats) -> Floats:
        """At rows of the members' values."""
        pulls = linalg.solve_triangular(self.root, (x - self.mean).T, lower=True)
        return -0.5 * (pulls**2).sum(axis=0) - np.log(math.sqrt(2 * math.pi) * np.diag(self.root)).sum()

    def _weighted(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats]:
        """Draws and their log weights. Each member is drawn within its bounds, given those before it."""
        pulls, weights = np.zeros((len(self.members), count)), np.zeros(count)
        for j, prior in enumerate(self.members):
            centre, width = self.mean[j] + self.root[j, :j] @ pulls[:j], self.root[j, j]
            low, high = (prior.low - centre) / width, (prior.high - centre) / width
            pulls[j] = _normal_quantiles(rng.random(count), low, high)
            weights += _normal_mass(low, high) + prior.log_distribution(centre + width * pulls[j])
        return self.mean + pulls.T @ self.root.T, weights

    @cached_property
    def log_mass(self) -> tuple[float, float]:
        """The log of the integral over the members, and its error."""
        if self.plain:
            return 0.0, 0.0
        weights = self._weighted(np.random.default_rng(0), _PROPOSALS)[1]
        relative = np.exp(weights - weights.max())
        return weights.max() + math.log(relative.mean()), relative.std() / relative.mean() / _PROPOSALS**0.5

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        if self.plain:
            return self.mean + rng.normal(size=(count, len(self.mean))) @ self.root.T
        x, weights = self._weighted(rng, max(20 * count, _PROPOSALS // 10))
        return x[rng.choice(len(x), count, p=special.softmax(weights))]


@dataclass(frozen=True, eq=False)
class Priors:
    """The priors of a model's free parameters, in their order."""

    each: list[Prior]
    correlated: list[Correlated]

    def __iter__(self) -> Iterator[Prior]:
        return iter(self.each)

    def __len__(self) -> int:
        return len(self.each)

    @cached_property
    def bounds(self) -> Floats:
        """Two rows."""
        return np.array([[prior.low for prior in self], [prior.high for prior in self]])

    @cached_property
    def separate(self) -> dict[int, Prior]:
        """By position, those that no correlated constraint names."""
        shared = {j for block in self.correlated for j in block.positions}
        return {j: prior for j, prior in enumerate(self) if j not in shared}

    @property
    def improper(self) -> list[str]:
        return [prior.name for prior in self.separate.values() if prior.log_mass == math.inf]

    @cached_property
    def log_mass(self) -> tuple[float, float]:
        """What normalises `log_density`, and its error."""
        masses, errors = np.reshape([block.log_mass for block in self.correlated], (-1, 2)).T
        return sum(prior.log_mass for prior in self.separate.values()) + masses.sum(), math.hypot(*errors)

    def log_density(self, x: Floats) -> Floats:
        """At rows of the free parameters, before `log_mass` is taken off."""
        own = sum(prior.log_density(column) for prior, column in zip(self, x.T, strict=True))
        return np.asarray(own + sum(block.log_gaussian(x[:, block.positions]) for block in self.correlated))

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Rows of the free parameters."""
        x = np.empty((count, len(self)))
        for j, prior in self.separate.items():
            x[:, j] = prior.quantiles(rng.random(count))
        for block in self.correlated:
            x[:, block.positions] = block.draw(rng, count)
        return x

    def given(self, held: Mapping[str, float]) -> "Priors":
        """The prior of the other parameters, given the values of these."""
        each = [prior for prior in self if prior.name not in held]
        position, correlated = {prior.name: j for j, prior in enumerate(each)}, []
        for block in self.correlated:
            known = np.array([prior.name in held for prior in block.members])
            if members := [prior for prior in block.members if prior.name not in held]:
                gaps = np.array([held[p.name] for p in block.members if p.name in held]) - block.mean[known]
                cross = block.covariance[np.ix_(known, ~known)]
                slopes = np.linalg.solve(block.covariance[np.ix_(known, known)], cross)
                mean = block.mean[~known] + gaps @ slopes
                covariance = block.covariance[np.ix_(~known, ~known)] - cross.T @ slopes
                correlated.append(
                    Correlated(members, np.array([position[p.name] for p in members]), mean, covariance)
                )
        return Priors(each, correlated)


def prior_of(name: str, parameter: Parameter, constraint: Constraint | None = None) -> Prior:
    low, high = parameter.bounds
    if constraint and constraint.kind == "Gamma":
        low = max(low, 0.0)
    if parameter.prior is None:
        return Prior(name, low, high, constraint)
    from bayesfit.bayesian.distributions import distribution_of

    found = distribution_of(name, parameter.prior, (low, high))
    return Prior(name, found.low, found.high, constraint, found.dist, found.table, found.cut)


def _element(arguments: Mapping[str, Any], size: int, index: int) -> dict[str, float]:
    return {key: float(np.broadcast_to(values, size)[index]) for key, values in arguments.items()}


def priors_of(built: BuiltModel) -> Priors:
    own, joint = dict[str, Constraint](), []
    for term in built.constraint_terms:
        kind, arguments = term.distribution
        if kind == "MvNormal":
            joint.append((term.names, np.asarray(arguments["mu"]), np.asarray(arguments["cov"])))
        else:
            size = len(term.names)
            own |= {name: Constraint(kind, _element(arguments, size, j)) for j, name in enumerate(term.names)}
    priors = {name: prior_of(name, built.parameters[name], own.get(name)) for name in built.free}
    position = {name: j for j, name in enumerate(built.free)}
    correlated = [
        Correlated([priors[name] for name in names], np.array([position[name] for name in names]), *gaussian)
        for names, *gaussian in joint
    ]
    return Priors(list(priors.values()), correlated)


def require_proper(priors: Priors) -> None:
    """Refuse what cannot be sampled."""
    if not priors:
        raise InputError("There is nothing to sample: the model has no free parameter.")
    if priors.improper:
        raise InputError(
            f"The prior of {listed(priors.improper)} is flat without finite bounds, so the posterior may be "
            "improper: the cost often levels off far away. Give two finite bounds, a prior or a constraint."
        )
