"""Sampling the whole posterior."""

import logging
import secrets
import time
from contextlib import suppress
from typing import Any

import numpy as np

from bayesfit import progress
from bayesfit.bayesian import compat
from bayesfit.bayesian.completion import Completion
from bayesfit.bayesian.density import Density
from bayesfit.bayesian.diagnosis import mixing_notes
from bayesfit.bayesian.drawing import draw, trace_of
from bayesfit.bayesian.layout import require_storable
from bayesfit.bayesian.modes import modes_of
from bayesfit.bayesian.nuts import Settings
from bayesfit.bayesian.priors import priors_of, require_proper
from bayesfit.bayesian.survey import survey
from bayesfit.bayesian.traces import Record, posterior_of
from bayesfit.errors import whole_number
from bayesfit.machine import processors
from bayesfit.model import Model, built_of

_NUTS_OPTIONS = {"target_accept", "max_treedepth"}
_OTHER_OPTIONS = {
    "cores",
    "progressbar",
    "quiet",
    "compute_convergence_checks",
    "nuts",
    "mp_ctx",
    "blas_cores",
}
"""With those, the options of `pm.sample` that the default sampler serves. The last two concern processes."""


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
    """Sample the whole posterior, each mode with its share, with nutpie's NUTS on the compiled cost.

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
        Those of `pm.sample`. The default sampler takes `cores`, `target_accept`, `max_treedepth`, `progressbar`,
        `quiet` and `compute_convergence_checks`. With any other, `pm.sample` itself runs. `step` is a step
        method's class, or a step made within `with to_pymc(model):`.

    Returns
    -------
    A trace of the type that `pm.sample` returns. Its posterior holds the free parameters and the model's derived
    quantities. `verdict` says whether it can be trusted. After Ctrl-C it holds the draws so far.

    Raises
    ------
    InputError
        If a prior is improper or not valid, or the posterior is zero wherever it was tried.

    References
    ----------
    L. Wang, D. E. Jones and X.-L. Meng, arXiv:1609.07690, for how one chain samples several modes.

    Examples
    --------
    >>> import bayesfit as bf
    >>> model = bf.examples.example1(seed=1).model()
    >>> trace = bf.sample(model, draws=300, tune=200, chains=2, seed=1, progressbar=False)
    >>> trace.posterior["a"].shape
    (2, 300)
    """
    built, options = built_of(model), {key: x for key, x in pm_sample_options.items() if x is not None}
    for name, value, least in (("draws", draws, 1), ("tune", tune, 0), ("chains", chains, 1)):
        whole_number(value, name, least)
    given_seed = options.pop("random_seed", None)
    seed, cores = (
        whole_seed(given_seed if seed is None else seed),
        whole_number(options.get("cores", processors()), "cores", 1),
    )
    priors = priors_of(built)
    require_proper(priors)
    require_storable(built, model.derived)
    density, rng = (
        Density(built, priors, built.cost, 1 if built.calls_python else cores),
        np.random.default_rng([seed, 1]),
    )
    by_default, asked = (
        _suits_the_default(options),
        bool(options.get("progressbar", True)) and not options.get("quiet"),
    )

    with progress.showing(progress.is_shown() or (by_default and asked)):
        with progress.task("Searching for the posterior's modes"):
            surveyed = survey(density, modes_of(density.problem), rng)
        with progress.task("Sampling", chains * (tune + draws)) as advance:
            if by_default:
                nuts = options.get("nuts", {}) | {key: options[key] for key in _NUTS_OPTIONS & set(options)}
                began, settings = (
                    time.perf_counter(),
                    Settings(int(draws), int(tune), density.threads, **nuts),
                )
                run = draw(density, surveyed, chains, settings, rng, advance)
                attributes = {"sampling_time": time.perf_counter() - began, "tuning_steps": int(tune)}
                trace, points = trace_of(density, run, attributes), run.draws
            else:
                from bayesfit.bayesian.pymc_sampler import sample_with_pymc

                own = {"draws": draws, "tune": tune, "chains": chains, "random_seed": seed}
                own = {"progressbar": not progress.is_shown(), **options, **own}
                trace, points = (
                    sample_with_pymc(density, surveyed.modes.components[0], own, rng, advance),
                    None,
                )
        if not compat.is_trace(trace):
            return trace
        if not posterior_of(trace).sizes.get("draw"):
            raise KeyboardInterrupt  # PyMC swallows one that comes during tuning
        Completion(trace, model, density, surveyed, Record(seed, int(chains * draws)), points, rng).run(
            predictive
        )
    if by_default and options.get("compute_convergence_checks", True) and not options.get("quiet"):
        with suppress(
            Exception, KeyboardInterrupt
        ):  # `verdict` would meet the same error, without losing the draws
            for note in mixing_notes(trace):
                logging.getLogger("bayesfit").warning(note)
    return trace


def whole_seed(seed: Any) -> int:
    if seed is None:
        return secrets.randbits(32)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**32))
    return whole_number(seed, "A seed", 0)


def _suits_the_default(options: dict[str, Any]) -> bool:
    others = options.keys() - _NUTS_OPTIONS - _OTHER_OPTIONS
    return (
        options.get("nuts_sampler", "nutpie") == "nutpie"
        and others <= {"nuts_sampler"}
        and options.get("nuts", {}).keys() <= _NUTS_OPTIONS
    )
