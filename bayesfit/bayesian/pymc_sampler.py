"""Sampling through `pm.sample`, for the options that only it has."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.blocking import DictToArrayBijection
from pymc.step_methods.hmc.quadpotential import QuadPotentialFull
from scipy import linalg

from bayesfit.bayesian import compat
from bayesfit.bayesian.density import Density, bounded
from bayesfit.bayesian.drawing import starts
from bayesfit.bayesian.graph import blocks_of, pymc_model
from bayesfit.bayesian.interrupts import remembering_interrupts
from bayesfit.bayesian.layout import variables_of
from bayesfit.bayesian.mixture import Gaussian, Mixture
from bayesfit.bayesian.nuts import TARGET_ACCEPT
from bayesfit.bayesian.pytensor_compat import compile_options
from bayesfit.bayesian.traces import posterior_of
from bayesfit.bayesian.warping import warped
from bayesfit.errors import InputError, listed
from bayesfit.machine import processors
from bayesfit.native import Floats

_CLOUD = 2000
# Shares of the tuning after which the mass matrix is renewed. The rest lets the step size settle.
_RENEWALS = (0.1, 0.3, 0.7)
_NUTS_OPTIONS = (
    "target_accept",
    "max_treedepth",
    "early_max_treedepth",
    "step_scale",
    "Emax",
    "adapt_step_size",
)


class DenseMass(QuadPotentialFull):
    """A dense mass matrix that starts from a good guess, and is drawn towards it while draws are few."""

    def __init__(self, covariance: Floats, tune: int) -> None:
        super().__init__(covariance)
        self._guess, self._renewals = covariance, {int(share * tune) for share in _RENEWALS}
        self.reset()

    def reset(self) -> None:
        self._window: list[Floats] = []
        self._seen = 0
        self._use(self._guess)

    def _use(self, covariance: Floats) -> None:
        self._cov, root = covariance.astype(self.dtype), np.linalg.cholesky(covariance)
        self._to_momentum = linalg.solve_triangular(root.T, np.eye(len(root)))

    def random(self) -> Floats:
        return (self._to_momentum @ self.rng.normal(size=len(self._cov))).astype(self.dtype)

    __call__ = random

    def update(self, sample: Floats, grad: Any, tune: bool) -> None:
        if not tune:
            return
        self._window.append(sample.copy())
        self._seen += 1
        if self._seen in self._renewals and len(self._window) >= 20:
            moves, trust = self._window - np.mean(self._window, axis=0), 10 + 5 * len(sample)
            self._use((trust * self._cov + moves.T @ moves) / (trust + len(moves)))
            self._window = []


def _covariance(mode: Gaussian, bounds: Floats, rng: np.random.Generator) -> Floats:
    """The mode's covariance in PyMC's coordinates: the logit between two bounds, the log beyond one."""
    x = bounded(mode.draw(rng, max(_CLOUD, 20 * len(mode.mean))), bounds)
    above, below = np.log(np.maximum([x - bounds[0], bounds[1] - x], 1e-300))
    with np.errstate(invalid="ignore"):
        z = np.choose(np.isfinite(bounds).sum(axis=0), [x, np.minimum(above, below), above - below])
    covariance = np.atleast_2d(np.cov(z.T))
    return covariance + 1e-10 * np.diag(np.diag(covariance))


@contextmanager
def _steps_for(graph: pm.Model, given: Any) -> Iterator[list[Any]]:
    """The user's step methods. A class is made for this graph, and one made for another graph is lent to it."""
    with graph:
        steps = [s() if callable(s) else s for s in (given if isinstance(given, list | tuple) else [given])]
    methods = [method for step in steps for method in getattr(step, "methods", [step])]
    ours, theirs = {value.name: value for value in graph.value_vars}, [method.vars for method in methods]
    if unknown := [value.name for own in theirs for value in own if value.name not in ours]:
        raise InputError(
            f"The step moves {listed(unknown)}, which the model lacks. Make it within `with to_pymc(model):`, or give "
            "its class."
        )
    try:
        for method in methods:
            method.vars = [ours[value.name] for value in method.vars]
        yield steps
    finally:
        for method, own in zip(methods, theirs, strict=True):
            method.vars = own


def _nuts(graph: pm.Model, covariance: Floats, tune: int, options: dict[str, Any]) -> pm.NUTS:
    """PyMC's NUTS with a dense mass matrix. It takes its own options out of `options`."""
    own = {"target_accept": TARGET_ACCEPT, **options.pop("nuts", {})}
    own |= {key: options.pop(key) for key in _NUTS_OPTIONS if key in options}
    step = pm.NUTS(
        model=graph, potential=DenseMass(covariance, tune), compile_kwargs=options["compile_kwargs"], **own
    )
    # Numba compiles at the first call, which every chain's process would otherwise make for itself.
    momentum = np.zeros(len(covariance), pytensor.config.floatX)
    step.integrator.compute_state(DictToArrayBijection.map(graph.initial_point()), momentum)
    return step


def sample_with_pymc(
    density: Density,
    mode: Gaussian,
    options: dict[str, Any],
    rng: np.random.Generator,
    advance: Callable[..., None],
) -> Any:
    """What `pm.sample` returns for `options`, with the chains started around the mode."""
    built, bounds, chains = density.built, density.priors.bounds, options["chains"]
    graph, blocks = pymc_model(built, density.priors), blocks_of(built, density.priors)
    z = starts(warped(density, Mixture.of([(mode, 1.0)])), len(mode.mean), chains, rng)
    first = bounded(mode.mean + z @ mode.root.T, bounds).astype(pytensor.config.floatX)
    points = [{block.name: row[block.positions] for block in blocks} for row in first]
    options = {"cores": min(chains, processors()), "model": graph, **options}
    options["nuts_sampler"], given, callback = (
        options.get("nuts_sampler") or "pymc",
        options.pop("step", None),
        options.get("callback"),
    )

    with remembering_interrupts() as repeat, _steps_for(graph, [] if given is None else given) as steps:

        def after_each_draw(**draw: Any) -> None:
            repeat()
            advance()
            if callback:
                callback(**draw)

        if options["nuts_sampler"] == "pymc":
            options |= {"compile_kwargs": compile_options(options), "callback": after_each_draw}
            options.pop("backend", None)
            options.setdefault("initvals", points)
            if not steps and "init" not in options:
                order = np.concatenate([block.positions.ravel() for block in blocks])
                steps = [
                    _nuts(
                        graph, _covariance(mode, bounds, rng)[np.ix_(order, order)], options["tune"], options
                    )
                ]
        trace = pm.sample(
            **{"initvals": points[0], **options}, step=(steps[0] if len(steps) == 1 else steps) or None
        )
    if compat.is_trace(trace):
        helpers = [block.name for block in blocks if block.name not in variables_of(built)]
        helpers += [f"{name}_dim_0" for name in helpers]
        compat.set_group(trace, "posterior", posterior_of(trace).drop_vars(helpers, errors="ignore"))
    return trace
