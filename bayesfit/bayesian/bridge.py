"""The evidence, by bridge sampling between the posterior's draws and the survey's mixture.

References: Meng and Wong, Statistica Sinica 6 (1996) 831; Frühwirth-Schnatter, Econometrics Journal 7 (2004) 143.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize, special

from bayesfit import progress
from bayesfit.bayesian import mixing
from bayesfit.bayesian.density import Density, bounded, unbounded
from bayesfit.bayesian.diagnosis import verdict
from bayesfit.bayesian.drawing import draw, trace_of
from bayesfit.bayesian.jumps import Draws, jump, modes_and_faults
from bayesfit.bayesian.layout import vectors_of
from bayesfit.bayesian.modes import modes_of
from bayesfit.bayesian.nuts import Settings
from bayesfit.bayesian.priors import Prior, priors_of, require_proper
from bayesfit.bayesian.survey import Survey, survey
from bayesfit.bayesian.traces import posterior_of, record_of
from bayesfit.errors import InputError
from bayesfit.machine import processors
from bayesfit.model import BuiltModel
from bayesfit.native import Floats

_CHAINS, _DRAWS, _TUNE = 4, 1500, 400
_OFFERS = 8000
_FOR_THE_FIT = 1 / 3
"""The share of each chain that improves the mixture, and so cannot also enter the bridge."""
_EDGE = 0.05
"""The share of a flat prior's range in which the likelihood at its end is measured."""
_POINTS_FOR_T = 200


@dataclass(frozen=True)
class Integral:
    log: float
    error: float
    faults: list[str]
    warnings: list[str]
    doubling: dict[str, float]
    """By parameter without a constraint, how `log` would change if its prior were twice as wide."""
    marginal_term: float
    """The posterior's mean of T."""


def bridge(inside: Floats, outside: Floats) -> tuple[float, float]:
    """The log of a density's integral and its error.

    The arguments are the log of the density over a normalised one, at draws of the former, indexed by chain and
    draw, and at independent draws of the latter.
    """
    effective = float(np.fmin(mixing.ess_bulk(inside), inside.size))
    odds = math.log(effective / outside.size)

    def terms(log: float) -> tuple[Floats, Floats]:
        return special.expit(log - odds - inside), special.expit(outside + odds - log)

    def imbalance(log: float) -> float:
        ours, theirs = terms(log)
        return effective * ours.mean() - outside.size * theirs.mean()

    finite = np.concatenate([inside.ravel(), outside[outside > -np.inf]])
    if len(finite) == inside.size:
        return math.nan, math.inf
    log = optimize.brentq(imbalance, finite.min() - 50, finite.max() + 50, xtol=1e-9)
    ours, theirs = terms(log)
    size = float(np.fmin(mixing.ess_mean(ours), inside.size))
    return log, math.sqrt(
        ours.var() / ours.mean() ** 2 / size + theirs.var() / theirs.mean() ** 2 / outside.size
    )


def _bridged(
    density: Density, surveyed: Survey, draws: Draws, rng: np.random.Generator
) -> tuple[float, float]:
    first, size = int(_FOR_THE_FIT * draws.heights.shape[1]), len(density.priors)
    early, late = draws.points[:, :first].reshape(-1, size), draws.points[:, first:].reshape(-1, size)
    mixture = surveyed.mixture.refitted(early, np.ones(len(early)), 1e-4) if first else surveyed.mixture
    proposal = replace(surveyed, mixture=mixture).proposal
    offers = proposal.draw(rng, _OFFERS)
    outside = density.log_density(offers) - proposal.log_density(offers)
    inside = draws.heights[:, first:] - proposal.log_density(late).reshape(len(draws.heights), -1)
    outside[surveyed.artefacts.among(offers)] = -np.inf
    return bridge(inside, outside)


def _doubling(prior: Prior, x: Floats) -> float:
    """The change of the log evidence if this prior were twice as wide, from the parameter's draws."""
    if prior.table is None:
        # The range grows away from the densest part, and the likelihood stays what it is at that end.
        width = prior.high - prior.low
        nearer = [np.quantile(gaps, 0.2) for gaps in (x - prior.low, prior.high - x)]
        gaps = prior.high - x if nearer[0] < nearer[1] else x - prior.low
        return math.log((1 + np.mean(gaps < _EDGE * width) / _EDGE) / 2)
    # The distribution is stretched from the one end of its support, or else from its median.
    ends = [end for end in (prior.low, prior.high) if math.isfinite(end)]
    centre = ends[0] if len(ends) == 1 else float(prior.quantiles(np.array(0.5)))
    mass = np.ptp(prior.probabilities((np.array([prior.low, prior.high]) + centre) / 2))
    ratios = prior.table((x + centre) / 2) - prior.table(x)
    return float(special.logsumexp(ratios) - math.log(2 * mass * len(x)))


def _marginal_term(built: BuiltModel, vectors: Floats) -> float:
    scratch = np.empty((3, len(built.counts)))
    return float(np.mean([built.expectation(vector, scratch) for vector in vectors]))


def _sampled(density: Density, surveyed: Survey, rng: np.random.Generator) -> tuple[Draws, list[str]]:
    with progress.task("Sampling for the evidence", _CHAINS * (_DRAWS + _TUNE)) as advance:
        run = draw(density, surveyed, _CHAINS, Settings(_DRAWS, _TUNE, density.threads), rng, advance)
    if run.draws.heights.size < _CHAINS * _DRAWS:
        raise KeyboardInterrupt
    jumped = jump(density, surveyed, run.draws, rng)
    faults = surveyed.artefacts.faults(jumped.draws.points)
    faults += modes_and_faults(density, surveyed, jumped, only_by_jumps=False)[1]
    # Divergences bias the draws, which the other end of the bridge makes up for.
    judged = replace(run, draws=jumped.draws, statistics={})
    return jumped.draws, faults + verdict(trace_of(density, judged, {})).faults


def integral(
    built: BuiltModel, held: Mapping[str, float], rng: np.random.Generator, trace: Any = None
) -> Integral:
    """The evidence of the model with some parameters held, whose prior is then that of the others given these.

    A trace of the same model spares the sampling, where its density is the one to integrate.
    """
    priors, cost = priors_of(built).given(held), built.constrained_evidence_cost
    model = (
        built.with_parameters({name: {"start": x, "fixed": True} for name, x in held.items()})
        if held
        else built
    )
    if not priors:
        value = built.evidence_cost(model.space.start, np.empty(len(model.parameters)))
        if not value < np.inf:
            raise InputError("The evidence is zero: some bin's prediction is not positive at these values.")
        return Integral(-0.5 * value, 0.0, [], [], {}, _marginal_term(built, model.space.start[None]))
    require_proper(priors)
    density = Density(model, priors, cost, 1 if built.calls_python else processors())
    with progress.task("Searching for the posterior's modes"):
        surveyed = survey(density, modes_of(density.problem), rng)
    if trace is not None and cost is built.cost and record_of(trace).format > 1 and record_of(trace).modes:
        u = unbounded(vectors_of(built, posterior_of(trace))[:, density.indices], priors.bounds)
        shape = posterior_of(trace).sizes["chain"], -1
        draws = Draws(u.reshape(*shape, len(priors)), density.log_density(u).reshape(shape))
        faults = verdict(trace).faults
    else:
        draws, faults = _sampled(density, surveyed, rng)

    log, error = _bridged(density, surveyed, draws, rng)
    points = draws.points.reshape(-1, len(priors))
    log += density.log_constant(points[draws.heights.argmax()], built) + density.log_widths
    doubling = {
        prior.name: _doubling(prior, x)
        for prior, x in zip(priors, bounded(points, priors.bounds).T, strict=True)
        if prior.name not in built.constraints
    }
    vectors = density.vectors(points[:: -(-len(points) // _POINTS_FOR_T)])
    faults += built.compression_faults(list(vectors[:4]))
    error = math.hypot(error, priors.log_mass[1])
    return Integral(log, error, faults, surveyed.artefacts.notes(), doubling, _marginal_term(built, vectors))
