"""Each parameter's prior: a distribution or flat, times its constraint, cut off at its bounds."""

import inspect
import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.shape_utils import change_dist_size
from scipy import special, stats

from bayesfit.errors import InputError, listed
from bayesfit.model import BuiltModel, Parameter
from bayesfit.model.priors import parse_prior
from bayesfit.native import Floats

# These graphs run once or twice, so compiling them would take longer than it saves.
_ONCE = "FAST_COMPILE"
_PROPOSALS_PER_DRAW = 40


@dataclass(frozen=True)
class Prior:
    """The prior of one free parameter."""

    name: str
    dist: Any
    """A PyMC distribution, or None for a flat one."""
    constraint: tuple[float, float] | None
    low: float
    high: float
    """The bounds, narrowed to the distribution's support."""
    cut: bool = False
    """Whether the bounds cut into that support."""

    @property
    def proper(self) -> bool:
        return self.dist is not None or self.constraint is not None or self.high - self.low < math.inf

    def variable(self, *, constrained: bool = True) -> Any:
        """Add the random variable to the current PyMC model. Its transform is always that of `unbounded`."""
        low, high = (np.float64(end) if math.isfinite(end) else None for end in (self.low, self.high))
        bounded = low is not None or high is not None
        options = {"default_transform": transforms.Interval(low, high) if bounded else None}
        constraint = np.array(self.constraint) if self.constraint and constrained else None
        if self.dist is None and constraint is not None:
            if bounded:
                return pm.TruncatedNormal(self.name, *constraint, lower=low, upper=high, **options)
            return pm.Normal(self.name, *constraint)
        if self.dist is None and low is not None and high is not None:
            return pm.Uniform(self.name, low, high, **options)

        inside = float(self.bounded(np.zeros(1))[0])
        if self.dist is None:
            variable = pm.Flat(self.name, initval=inside, **options)
        elif self.cut and self._mass() > 1e-9:
            variable = pm.Truncated(self.name, self.dist, lower=low, upper=high, **options)
        else:
            own, initval = change_dist_size(self.dist, ()), inside if self.cut else None
            variable = pm.modelcontext(None).register_rv(own, self.name, initval=initval, **options)
        if constraint is not None:
            pm.Potential(f"{self.name} constraint", pm.logp(pm.Normal.dist(*constraint), variable))
        return variable

    def _mass(self) -> float:
        """The probability within the bounds; zero if PyMC cannot tell, and so cannot truncate."""
        try:
            ends = np.exp(pm.logcdf(self.dist, np.array([self.low, self.high])).eval(mode=_ONCE))
            pm.Truncated.dist(self.dist, lower=self.low, upper=self.high)
        except (RuntimeError, ValueError):
            return 0.0
        return float(np.nan_to_num(ends[1], nan=1.0) - np.nan_to_num(ends[0]))

    def unbounded(self, x: Floats) -> Floats:
        """The values in the coordinate that the sampler moves in."""
        with np.errstate(all="ignore"):
            above, below = np.log(x - self.low), np.log(self.high - x)
        if math.isfinite(self.low):
            return above - below if math.isfinite(self.high) else above
        return below if math.isfinite(self.high) else x

    def bounded(self, z: Floats) -> Floats:
        """The inverse of `unbounded`."""
        if math.isfinite(self.low) and math.isfinite(self.high):
            return self.low + (self.high - self.low) * special.expit(z)
        if math.isfinite(self.low):
            return self.low + np.exp(z)
        return self.high - np.exp(z) if math.isfinite(self.high) else z

    def log_distribution(self, x: Floats) -> Floats:
        """The log density without the constraint, and not normalised to the bounds."""
        if self.dist is None:
            return np.full(
                np.shape(x), -math.log(self.high - self.low) if self.high - self.low < math.inf else 0.0
            )
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            return pm.logp(self.dist, x).eval(mode=_ONCE)

    def log_density(self, x: Floats) -> Floats:
        """The log density, up to a constant."""
        return self.log_distribution(x) + (stats.norm.logpdf(x, *self.constraint) if self.constraint else 0)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Draws of a proper prior."""
        if self.dist is None and self.constraint is None:
            return rng.uniform(self.low, self.high, count)
        mean, sigma = self.constraint or (0.0, 1.0)
        normal = stats.truncnorm((self.low - mean) / sigma, (self.high - mean) / sigma, mean, sigma)
        if self.dist is None:
            return normal.rvs(count, random_state=rng)
        # Resampling from several proposals copes with a narrow constraint and with bounds far out in a tail.
        size = _PROPOSALS_PER_DRAW * max(count, 500)
        others = [normal] if self.constraint else []
        if self.cut and self.high - self.low < math.inf:
            others.append(stats.uniform(self.low, self.high - self.low))
        own = pm.draw(change_dist_size(self.dist, size), random_seed=rng, mode=_ONCE)
        x = np.concatenate([own, *(other.rvs(size, random_state=rng) for other in others)])
        x = x[(x > self.low) & (x < self.high)]
        if not len(x):
            raise InputError(f"The prior of {self.name!r} has next to no probability within its bounds.")
        proposed = np.logaddexp.reduce([self.log_distribution(x), *(other.logpdf(x) for other in others)])
        return rng.choice(x, count, p=special.softmax(self.log_density(x) - proposed))


def _distribution(name: str, prior: Any) -> Any:
    if isinstance(prior, str):
        call = parse_prior(prior)
        make = getattr(pm, call.name).dist
        # PyMC passes over arguments that it does not know, such as a misspelt sigma.
        known = [
            p.name
            for p in inspect.signature(make).parameters.values()
            if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
        ]
        if len(call.args) > len(known) or call.options.keys() - set(known):
            raise InputError(
                f"The prior {prior!r} of {name!r} has the wrong arguments: {call.name} takes {listed(known) or 'none'}."
            )
        try:
            options = {key: np.float64(value) for key, value in call.options.items()}
            return make(*map(np.float64, call.args), **options)
        except (TypeError, ValueError, AssertionError) as error:
            raise InputError(f"The prior {prior!r} of {name!r} has the wrong arguments: {error}") from None
    if prior.ndim or not prior.dtype.startswith("float"):
        raise InputError(f"The prior of {name!r} must be a continuous distribution of one number.")
    if prior.name is not None:
        raise InputError(
            f"The prior of {name!r} is a variable of a PyMC model. Give a .dist(), or use log_likelihood in that model."
        )
    return prior


def _support(name: str, dist: Any) -> tuple[float, float]:
    try:
        transform = transforms._default_transform(dist.owner.op, dist)
        pm.logp(dist, np.float64(0.5)).eval(mode=_ONCE)
    except (ValueError, RuntimeError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"The prior of {name!r} is no valid distribution: it needs {reason}.") from None
    if type(dist.owner.op).__name__ == "LogitNormal":
        return 0.0, 1.0  # PyMC gives it no transform
    if transform is None:
        return -math.inf, math.inf
    if transform is transforms.circular:
        return -math.pi, math.pi
    ends = [pt.constant(np.float64(end)) for end in (-np.inf, np.inf)]
    low, high = sorted(float(transform.backward(end, *dist.owner.inputs).eval(mode=_ONCE)) for end in ends)
    return low, high


def prior_of(name: str, parameter: Parameter) -> Prior:
    low, high = parameter.bounds
    if parameter.prior is None:
        return Prior(name, None, parameter.constraint, low, high)
    dist = _distribution(name, parameter.prior)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        first, last = _support(name, dist)
    if not max(low, first) < min(high, last):
        raise InputError(
            f"The prior of {name!r} lives on ({first:g}, {last:g}), outside the bounds ({low:g}, {high:g})."
        )
    flat = isinstance(dist.owner.op, pm.Flat | pm.HalfFlat | pm.Uniform)
    cut = low > first or high < last
    return Prior(name, None if flat else dist, parameter.constraint, max(low, first), min(high, last), cut)


def priors_of(built: BuiltModel) -> list[Prior]:
    return [prior_of(name, built.parameters[name]) for name in built.free]


def require_proper(priors: list[Prior]) -> None:
    """Refuse what cannot be sampled."""
    if not priors:
        raise InputError("There is nothing to sample: the model has no free parameter.")
    if improper := [prior.name for prior in priors if not prior.proper]:
        raise InputError(
            f"The prior of {listed(improper)} is flat without finite bounds, so the posterior may be improper: the "
            "cost often levels off far away. Give two finite bounds, a prior or a constraint."
        )
