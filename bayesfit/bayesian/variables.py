"""Priors as random variables of PyMC that can be drawn from, and that start where the model starts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import Transform
from pytensor.tensor.random.op import RandomVariable

from bayesfit.bayesian.distributions import from_text
from bayesfit.bayesian.priors import Priors
from bayesfit.errors import InputError, listed
from bayesfit.native import Floats


def _floats(values: Any) -> Any:
    return np.asarray(values, dtype=pytensor.config.floatX)


class Bounds(Transform):
    """PyMC's interval transform, for elements that each have two bounds, one or none.

    `joint` says that the elements have one density together.
    """

    name = "interval"

    def __init__(self, low: Floats, high: Floats, joint: bool) -> None:
        self._joint = joint
        below, above = np.isfinite(low), np.isfinite(high)
        self._two, self._one = below & above, below ^ above
        self._end = _floats(np.where(below, low, np.where(above, high, 0)))
        self._scale = _floats(np.where(self._two, high - low, np.where(above, -1, 1)))

    def _either(self, two: Any, one: Any, none: Any, value: Any) -> Any:
        """Each kind of element through its function, which sees a harmless value in place of the others."""
        kinds = (self._two, two), (self._one, one), (~(self._two | self._one), none)
        parts = [
            function(value) if own.all() else pt.where(own, function(pt.where(own, value, 0.5)), 0)
            for own, function in kinds
            if own.any()
        ]
        return sum(parts[1:], parts[0])

    def forward(self, value: Any, *_inputs: Any) -> Any:
        return self._either(
            lambda x: pt.log(x) - pt.log1p(-x), pt.log, lambda x: x, (value - self._end) / self._scale
        )

    def backward(self, value: Any, *_inputs: Any) -> Any:
        return self._end + self._scale * self._either(pt.sigmoid, pt.exp, lambda z: z, value)

    def log_jac_det(self, value: Any, *_inputs: Any) -> Any:
        logs = self._either(lambda z: -pt.softplus(z) - pt.softplus(-z), lambda z: z, pt.zeros_like, value)
        logs += np.log(np.abs(self._scale))
        return logs.sum(-1) if self._joint else logs


class _Started:
    """Mixed into a distribution's Op, it makes `start` the point at which samplers begin.

    An initial value would do that too, but PyMC's model transformations refuse one, and `sample_smc` takes it
    for a draw of the prior.
    """

    start: Floats


@_support_point.register(_Started)
def _start_of(op: _Started, rv: Any, *_inputs: Any) -> Any:
    return pt.broadcast_to(op.start, rv.shape).astype(rv.dtype)


def _starting_at(rv: Any, start: Floats) -> Any:
    kind: Any = type(rv.owner.op)
    op = object.__new__(type(kind)(kind.__name__, (_Started, kind), {"start": start, "__module__": __name__}))
    vars(op).update(vars(rv.owner.op))
    return op.make_node(*rv.owner.inputs).default_output()


@dataclass(frozen=True, eq=False)
class Block:
    """Free parameters that make one random variable: a scalar, a vector, or all that constraints tie together."""

    name: str
    positions: np.ndarray
    """Among the free parameters. It has no dimension for a scalar."""
    priors: Priors
    texts: list[str | None]
    """Of the priors that were given as text."""

    def _dist(self, j: int) -> Any:
        prior, text = self.priors.each[j], self.texts[j]
        return from_text(text, prior.name, pytensor.config.floatX) if text else prior.dist

    def _shaped(self, values: Any) -> Floats:
        return _floats(values).reshape(self.positions.shape)

    def _familiar(self) -> Any:
        """One of PyMC's own distributions, if there is one that fits."""
        priors, shape = self.priors, self.positions.shape
        low, high = map(self._shaped, priors.bounds)
        unbounded = not np.isfinite(priors.bounds).any()
        kinds = {prior.constraint.kind if prior.constraint else None for prior in priors}
        if any(prior.table for prior in priors):
            alone = not shape and kinds == {None} and not priors.correlated and not priors.each[0].cut
            dist: Any = self._dist(0) if alone else None
            fits = (
                alone and isinstance(dist.owner.op, RandomVariable) and dist.dtype == pytensor.config.floatX
            )
            return change_dist_size(dist, ()) if fits else None
        if priors.correlated:
            block = priors.correlated[0]
            if not (shape and unbounded and np.array_equal(block.positions, np.arange(len(priors)))):
                return None
            return pm.MvNormal.dist(_floats(block.mean), chol=_floats(block.root))
        if kinds == {None} and len(priors.improper) in (0, len(priors)):
            return pm.Flat.dist(shape=shape) if priors.improper else pm.Uniform.dist(low, high)
        if kinds not in ({"Normal"}, {"Gamma"}):
            return None
        own = [prior.constraint.arguments for prior in priors if prior.constraint]
        arguments = {key: self._shaped([each[key] for each in own]) for key in own[0]}
        if kinds == {"Gamma"}:
            return pm.Gamma.dist(**arguments) if not low.any() and np.isinf(high).all() else None
        return (
            pm.Normal.dist(**arguments)
            if unbounded
            else pm.TruncatedNormal.dist(**arguments, lower=low, upper=high)
        )

    def _logp(self, value: Any, _start: Any) -> Any:
        priors, x = self.priors, value if self.positions.ndim else value[..., None]
        total: Any = pt.zeros_like(x[..., 0]) - _floats(0 if priors.improper else priors.log_mass[0])
        by_text: dict[Any, list[int]] = {}
        by_kind: dict[str, dict[int, dict[str, float]]] = {}
        for j, prior in enumerate(priors):
            if prior.table:
                by_text.setdefault(self.texts[j] or prior.dist, []).append(j)
            if prior.constraint:
                by_kind.setdefault(prior.constraint.kind, {})[j] = prior.constraint.arguments
        for own in by_text.values():
            logs = pm.logp(self._dist(own[0]), x[..., own] if self.positions.ndim else value, warn_rvs=False)
            total += logs.sum(-1) if self.positions.ndim else logs
        for kind, members in by_kind.items():
            keys = next(iter(members.values()))
            arguments = {key: _floats([each[key] for each in members.values()]) for key in keys}
            total += pm.logp(getattr(pm, kind).dist(**arguments), x[..., list(members)]).sum(-1)
        for block in priors.correlated:
            total += pm.logp(
                pm.MvNormal.dist(_floats(block.mean), chol=_floats(block.root)), x[..., block.positions]
            )
        low, high = _floats(priors.bounds)
        return pt.where(pt.all((x >= low) & (x <= high), axis=-1), total, -np.inf).astype(value.dtype)

    def _random(self, _start: Any, rng: np.random.Generator, size: Any = None) -> Floats:
        if self.priors.improper:
            raise InputError(
                f"The prior of {listed(self.priors.improper)} is improper, and cannot be drawn from."
            )
        shape = () if size is None else tuple(size)
        return self.priors.draw(rng, int(np.prod(shape))).reshape(shape + self.positions.shape)

    def variable(self, start: Floats, dims: tuple[str] | None = None) -> Any:
        """Add the random variable to the current PyMC model."""
        rv, start = self._familiar(), self._shaped(start)
        if rv is None:
            rv = pm.CustomDist.dist(
                start,
                logp=self._logp,
                random=self._random,
                support_point=lambda rv, _size, start: pt.broadcast_to(start, rv.shape),
                signature="(n)->(n)" if start.ndim else "()->()",
                class_name="Prior",
            )
        else:
            rv = _starting_at(rv, start)
        low, high = self.priors.bounds.reshape(2, *self.positions.shape)
        with np.errstate(invalid="ignore"):
            transform = (
                Bounds(low, high, rv.owner.op.ndim_supp > 0)
                if np.isfinite(self.priors.bounds).any()
                else None
            )
        return pm.modelcontext(None).register_rv(rv, self.name, dims=dims, default_transform=transform)
