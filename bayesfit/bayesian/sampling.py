"""Sampling the posterior with NUTS."""

import math
import secrets
import warnings
from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import DictToArrayBijection

from bayesfit import progress
from bayesfit.bayesian import compat, groups
from bayesfit.bayesian.graph import pymc_model, require_storable
from bayesfit.bayesian.interrupts import remembering_interrupts
from bayesfit.bayesian.modes import Posterior, modes_of
from bayesfit.bayesian.priors import Prior, priors_of, require_proper
from bayesfit.bayesian.traces import Record, posterior_of
from bayesfit.bayesian.tuning import TARGET_ACCEPT, DenseMass, Launch, launch
from bayesfit.errors import whole_number
from bayesfit.machine import processors
from bayesfit.model import BuiltModel, Model, built_of, derived_of
from bayesfit.model.summary import prior_text
from bayesfit.native import Floats, raise_pending
from bayesfit.optimize.curvature import curvature
from bayesfit.optimize.search import Landscape

_MOST_CELLS = 50_000_000
_NUTS_OPTIONS = (
    "target_accept",
    "max_treedepth",
    "early_max_treedepth",
    "step_scale",
    "Emax",
    "adapt_step_size",
)


def sample(
    model: Model,
    *,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    seed: int | None = None,
    predictive: bool | None = None,
    **pm_sample_options: Any,
) -> Any:
    """Sample the posterior with NUTS, started at its highest mode with a dense mass matrix.

    Parameters
    ----------
    model
        What to sample. Every free parameter needs finite bounds, a prior or a constraint.
    draws, tune, chains
        Per chain, the draws that are kept and those spent on tuning; and the number of chains.
    seed
        Repeats a run. Without one, the trace records the one that was drawn.
    predictive
        Whether to add the groups over bins: `log_likelihood` and the prior and posterior predictive
        histograms. By default they are added unless draws × bins is over 50 million.
    **pm_sample_options
        Go to `pm.sample`. With `step`, `init` or `nuts_sampler`, PyMC chooses the mass matrix itself.

    Returns
    -------
    What `pm.sample` returns. Its posterior holds the free parameters and the model's derived quantities.
    `verdict` says whether it can be trusted.

    Examples
    --------
    >>> import bayesfit as bf
    >>> model = bf.examples.example1(seed=1).model()
    >>> trace = bf.sample(model, draws=300, tune=200, chains=2, seed=1, progressbar=False)
    >>> trace.posterior["a"].shape
    (2, 300)
    """
    built, options = built_of(model), dict(pm_sample_options)
    for name, value, least in (("draws", draws, 1), ("tune", tune, 0), ("chains", chains, 1)):
        whole_number(value, name, least)
    seed = _whole_seed(options.pop("random_seed", None) if seed is None else seed)
    priors = priors_of(built)
    require_proper(priors)
    for name in model.derived:
        require_storable(name)
    graph, rng = pymc_model(built, priors), np.random.default_rng([seed, 1])
    with progress.task("Searching for the posterior's modes"):
        landscape = modes_of(Posterior(built, priors).problem(built))
    start = launch(landscape, priors, built.space.indices(built.free), chains, rng)

    with progress.task("Sampling", chains * (tune + draws)) as advance, remembering_interrupts() as repeat:
        own_callback = options.get("callback")

        def after_each_draw(**draw: Any) -> None:
            repeat()
            advance()
            if own_callback:
                own_callback(**draw)

        if options.get("nuts_sampler") in (None, "pymc"):
            options |= {"callback": after_each_draw}
        options.setdefault("progressbar", not progress.is_shown())
        options = _with_defaults(options, graph, start, tune)
        trace = pm.sample(draws, tune=tune, chains=chains, random_seed=seed, model=graph, **options)
    raise_pending()
    if compat.is_trace(trace) and set(built.free) <= set(posterior_of(trace)):
        with progress.task("Predictive checks"):
            _complete(trace, model, priors, landscape, Record(seed, int(chains * draws)), predictive, rng)
    return trace


def _whole_seed(seed: Any) -> int:
    if seed is None:
        return secrets.randbits(32)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**32))
    return whole_number(seed, "A seed", 0)


def _with_defaults(options: dict[str, Any], graph: pm.Model, start: Launch, tune: int) -> dict[str, Any]:
    names = [variable.name for variable in graph.free_RVs]
    points = [dict(zip(names, row, strict=True)) for row in start.starts]
    options = {"cores": min(len(points), processors()), **options}
    if options.get("nuts_sampler") not in (None, "pymc"):
        return {"initvals": points[0], **options}
    options["compile_kwargs"] = compat.compile_options(options)
    options.pop("backend", None)
    options.setdefault("initvals", points)
    if "step" in options or "init" in options:
        return options
    nuts = {"target_accept": TARGET_ACCEPT, **options.pop("nuts", {})}
    nuts |= {key: options.pop(key) for key in _NUTS_OPTIONS if key in options}
    potential = DenseMass(start.covariance, tune)
    step = pm.NUTS(model=graph, potential=potential, compile_kwargs=options["compile_kwargs"], **nuts)
    # Numba compiles at the first call, which every chain's process would otherwise make for itself.
    step.integrator.compute_state(DictToArrayBijection.map(graph.initial_point()), np.zeros(len(names)))
    return {**options, "step": step}


def _modes(built: BuiltModel, landscape: Landscape, vectors: Floats) -> list[dict[str, Any]]:
    """Each mode, with the share of the draws that its Gaussian explains best."""
    problem, points = landscape.problem, [landscape.best, *landscape.others]
    metrics = [landscape.metric, *(curvature(problem, other.x).metric for other in landscape.others)]
    scores = []
    for point, metric in zip(points, metrics, strict=True):
        gaps = (vectors - point.x)[:, problem.free]
        scores.append((gaps * np.linalg.solve(metric, gaps.T).T).sum(axis=1) + point.value)
    nearest, names = np.argmin(scores, axis=0), [built.space.names[j] for j in problem.free]
    return [
        {
            "values": dict(zip(names, point.x[problem.free].tolist(), strict=True)),
            "errors": dict(zip(names, np.sqrt(np.diag(metric)).tolist(), strict=True)),
            "rise": max(point.value - landscape.best.value, 0.0),
            "visits": float(np.mean(nearest == number)),
        }
        for number, (point, metric) in enumerate(zip(points, metrics, strict=True))
    ]


def _complete(
    trace: Any,
    model: Model,
    priors: list[Prior],
    landscape: Landscape,
    run: Record,
    predictive: bool | None,
    rng: np.random.Generator,
) -> None:
    """Add to what PyMC returned: the record of the run, derived quantities, and ArviZ's groups."""
    built, posterior = built_of(model), posterior_of(trace)
    vectors, like = groups.vectors_of(built, posterior), posterior[built.free[0]]
    if not len(vectors):
        raise KeyboardInterrupt  # PyMC swallows one that comes during tuning
    columns = dict(zip(built.parameters, vectors.T, strict=True))
    for name, quantity in derived_of(model).items():
        posterior = posterior.assign({name: like.copy(data=quantity.values(columns).reshape(like.shape))})
    extremes = np.unique(np.concatenate([vectors.argmin(axis=0), vectors.argmax(axis=0)]))[:8]
    record = Record(
        run.seed,
        run.draws,
        {p.name: [end if math.isfinite(end) else None for end in (p.low, p.high)] for p in priors},
        {name: label for name in built.free if (label := built.parameters[name].label)},
        {p.name: prior_text(built.parameters[p.name]) for p in priors if p.dist is not None},
        {name: list(pair) for name, pair in built.constraints.items()},
        dict(model.derived),
        {name: formula for name, formula in model.define.items() if isinstance(formula, str)},
        _modes(built, landscape, vectors),
        built.compression_faults(list(vectors[extremes])),
        list(built.measurability.unmeasurable),
    )
    added = {
        "posterior": record.stamped(posterior),
        "observed_data": groups.observed_data(built),
        "log_prior": groups.log_prior(priors, posterior),
    }
    if predictive is None:
        predictive = len(vectors) * sum(channel.size for channel in built.channels.values()) <= _MOST_CELLS
        if not predictive:
            warnings.warn(
                "The groups over bins would be large, and are left out; predictive=True adds them.",
                stacklevel=3,
            )
    if predictive:
        added |= groups.posterior_groups(built, posterior, rng) | groups.prior_groups(built, priors, rng)
    for name, dataset in added.items():
        compat.set_group(trace, name, dataset)
    for fault in record.faults:
        warnings.warn(fault, RuntimeWarning, stacklevel=3)
