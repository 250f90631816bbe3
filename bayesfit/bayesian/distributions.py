"""A prior given as a PyMC distribution: its support, and its density as a table."""

import functools
import inspect
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.logprob.utils import ParameterValueError
from pymc.pytensorf import rvs_in_graph

from bayesfit.bayesian.pytensor_compat import ONCE
from bayesfit.bayesian.tabulation import Table, tabulated
from bayesfit.errors import InputError, listed
from bayesfit.model.priors import parse_prior
from bayesfit.native import Floats

_TYPICAL = 200
_NOTHING = -1e4
"""A log density this far out may be cut off by rounding, and not by the support."""


class Distribution(NamedTuple):
    """`dist` and `table` are None for a flat one."""

    dist: Any
    table: Table | None
    low: float
    high: float
    """The bounds, narrowed to the support."""
    cut: bool
    """Whether the bounds cut into the support."""


@contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings(), np.errstate(all="ignore"), pytensor.config.change_flags(floatX="float64"):
        warnings.simplefilter("ignore")
        yield


def from_text(text: str, name: str, dtype: str = "float64") -> Any:
    """The PyMC distribution that a prior's text names."""
    call, number = parse_prior(text), np.dtype(dtype).type
    make = getattr(pm, call.name).dist
    # PyMC passes over arguments that it does not know, such as a misspelt sigma.
    known = [
        p.name
        for p in inspect.signature(make).parameters.values()
        if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
    ]
    if len(call.args) > len(known) or call.options.keys() - set(known):
        raise InputError(
            f"The prior {text!r} of {name!r} has the wrong arguments: {call.name} takes {listed(known) or 'none'}."
        )
    try:
        return make(*map(number, call.args), **{key: number(value) for key, value in call.options.items()})
    except (TypeError, ValueError, AssertionError) as error:
        raise InputError(f"The prior {text!r} of {name!r} has the wrong arguments: {error}") from None


def _checked(dist: Any, name: str) -> Any:
    if dist.ndim or not dist.dtype.startswith("float"):
        raise InputError(f"The prior of {name!r} must be a continuous distribution of one number.")
    if dist.name is not None:
        raise InputError(
            f"The prior of {name!r} is a variable of a PyMC model. Give a .dist(), or use log_likelihood in that model."
        )
    return dist


def _log_density(dist: Any, name: str) -> Any:
    x = pt.dvector("x")
    try:
        logp = pm.logp(dist, x, warn_rvs=False)
    except NotImplementedError:
        raise InputError(f"PyMC knows no density for the prior of {name!r}.") from None
    if rvs_in_graph(logp):
        raise InputError(
            f"The prior of {name!r} has a random argument. For such a hierarchy use log_likelihood in a PyMC model."
        )
    function = pytensor.function([x], logp, mode=ONCE, on_unused_input="ignore")
    try:
        function(np.array([0.5]))
    except (ParameterValueError, ValueError, RuntimeError, AssertionError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"The prior of {name!r} is no valid distribution: it needs {reason}.") from None
    return function


def _stated_support(dist: Any) -> tuple[float, float]:
    transform = transforms._default_transform(dist.owner.op, dist)
    if transform is None:
        return -math.inf, math.inf
    if transform is transforms.circular:
        return -math.pi, math.pi
    ends = [pt.constant(np.float64(end)) for end in (-np.inf, np.inf)]
    low, high = sorted(float(transform.backward(end, *dist.owner.inputs).eval(mode=ONCE)) for end in ends)
    return low, high


def _typical(dist: Any, low: float, high: float) -> Floats:
    """Values that tell the distribution's place and scale."""
    try:
        return np.asarray(pm.draw(dist, _TYPICAL, random_seed=0, mode=ONCE), dtype=np.float64)
    except (NotImplementedError, TypeError, ValueError):
        pass  # a CustomDist may have a density and no way to draw
    return np.linspace(
        low if low > -math.inf else min(high, 1) - 2, high if high < math.inf else max(low, -1) + 2
    )


def _true_end(log_density: Any, inside: float, stated: float, scale: float) -> float:
    """Where the density ends between a point inside and the stated end, which a mixture or LogitNormal overstates."""
    x = inside + math.copysign(scale, stated - inside) * np.exp2(np.arange(-10.0, 60))
    x = np.append(inside, x[np.abs(x - inside) < abs(stated - inside)])
    for _ in range(14):
        values = log_density(x)
        last = np.flatnonzero(values > -np.inf).max(initial=0)
        if last + 1 == len(x) or values[last] < _NOTHING:
            return stated
        x = np.linspace(x[last], x[last + 1], 33)
    return float(np.round(x[-1] / scale, 15) and x[-1])


@dataclass(frozen=True)
class _Given:
    """Parameters with the same prior share its table, so the name, which only errors use, is not compared."""

    prior: Any
    name: str = field(compare=False)


@functools.lru_cache(maxsize=64)
def _analysed(given: _Given, low: float, high: float) -> Distribution:
    dist = from_text(given.prior, given.name) if isinstance(given.prior, str) else given.prior
    log_density = _log_density(dist, given.name)
    first, last = _stated_support(dist)
    flat = isinstance(dist.owner.op, pm.Flat | pm.HalfFlat | pm.Uniform)
    if not flat:
        typical = _typical(dist, max(low, first), min(high, last))
        typical = typical[np.isfinite(typical)]
        inside = typical[log_density(typical) > -np.inf]
        if len(inside):
            scale = float(np.ptp(inside)) or 1.0
            first = _true_end(log_density, inside.min(), first, scale)
            last = _true_end(log_density, inside.max(), last, scale)
    cut, low, high = low > first or high < last, max(low, first), min(high, last)
    if flat or not low < high:
        return Distribution(None, None, low, high, cut)
    return Distribution(dist, tabulated(log_density, low, high, typical), low, high, cut)


def distribution_of(name: str, prior: Any, bounds: tuple[float, float]) -> Distribution:
    """A parameter's prior, given as text or as a `.dist()`, within its bounds."""
    with _quietly():
        given = _Given(prior if isinstance(prior, str) else _checked(prior, name), name)
        found = _analysed(given, *bounds)
        if not found.low < found.high:
            support = _analysed(given, -math.inf, math.inf)
            raise InputError(
                f"The prior of {name!r} lives on ({support.low:g}, {support.high:g}), outside the bounds "
                f"({bounds[0]:g}, {bounds[1]:g})."
            )
    if found.table and not (found.table.coefficients[:, -1] > -np.inf).any():
        raise InputError(f"The prior of {name!r} has no probability within its bounds.")
    return found
