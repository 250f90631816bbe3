"""Jumps across the whole posterior after NUTS, and the modes' shares with a check of their own.

Each draw is offered points from the survey's mixture, which it takes by the Metropolis–Hastings rule. That
leaves the posterior as it is, reaches what NUTS did not, and makes neighbouring draws independent.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesfit.bayesian import mixing
from bayesfit.bayesian.density import Density, bounded
from bayesfit.bayesian.mixture import normalised
from bayesfit.bayesian.survey import MOST_PEAKS, Survey
from bayesfit.native import Floats

_ROUNDS_WITH_ONE, _ROUNDS_WITH_SEVERAL = 4, 40
"""The most rounds of jumps, for one smooth peak and for anything else."""
_INDEPENDENT = 0.06
"""A correlation between neighbouring draws that is not worth another round, beyond its own noise."""
_HOPELESS = 0.01
"""The share of jumps taken below which they are given up."""
_STAYED = 0.03
"""With several modes, the share of the draws that may have taken no jump."""
_LISTED = 0.005
"""The least share for which a mode is listed."""
_OFF = 0.03
"""The error of a share that makes a run bad."""
_FEW_STRAYS = _UNRESOLVED = 0.01
_NEGLIGIBLE = 15.0
"""An offer whose log weight is this far below the typical one is never taken."""


@dataclass(frozen=True)
class Draws:
    """Draws in unbounded coordinates, and their log densities, indexed by chain and draw."""

    points: Floats
    heights: Floats


@dataclass(frozen=True)
class Jumped:
    draws: Draws
    stayed: float
    """The share of the draws that took no jump."""
    offers: Floats
    log_weights: Floats
    """The points that were offered, a row each, and their importance weights."""


def _neighbours_alike(survey: Survey, points: Floats) -> bool:
    """Whether some coordinate, or the mode, is correlated between neighbouring draws."""
    chains, length, size = points.shape
    features = points
    if survey.mode_of.any():
        memberships = survey.memberships(points.reshape(-1, size)).T.reshape(chains, length, -1)
        features = np.concatenate([points, memberships[..., survey.modes.shares > _LISTED]], axis=2)
    features = features - features.mean(axis=(0, 1))
    with np.errstate(all="ignore"):
        products = np.einsum("cdj,cdj->j", features[:, 1:], features[:, :-1])
        correlations = products / np.einsum("cdj,cdj->j", features, features)
    return not np.nanmax(correlations, initial=0) < _INDEPENDENT + 2 / math.sqrt(chains * length)


def jump(
    density: Density,
    survey: Survey,
    draws: Draws,
    rng: np.random.Generator,
    rounds: int = _ROUNDS_WITH_SEVERAL,
) -> Jumped:
    """Offer jumps until neighbouring draws are independent, and with several components until nearly all moved."""
    shape, several = draws.points.shape, survey.rugged
    points, heights = draws.points.reshape(-1, shape[2]).copy(), draws.heights.ravel().copy()
    moved, offers, log_weights = np.zeros(len(points), bool), [points[:0]], [heights[:0]]
    held, strayed = None, survey.artefacts.among(points)
    # A chain that strayed into a blind mode leaves it at the first offer, unless offers are too poor for that.
    strayed = strayed if survey.jumps_suffice or len(strayed) < _FEW_STRAYS * len(points) else strayed[:0]
    several |= len(strayed) > _FEW_STRAYS * len(points)
    for _ in range(rounds if several else min(rounds, _ROUNDS_WITH_ONE)):
        unsettled = (several and 1 - moved.mean() > _STAYED / 2) or not moved[strayed].all()
        if not unsettled and not _neighbours_alike(survey, points.reshape(shape)):
            break
        if held is None:
            held = heights - survey.proposal.log_density(points)
            typical = np.median(np.delete(held, strayed)) if len(strayed) < len(held) else -1e300
            held[strayed] = -np.inf
        offered = survey.proposal.draw(rng, len(points))
        found = density.log_density(offered)
        weights = found - survey.proposal.log_density(offered)
        weights[survey.artefacts.among(offered, weights > typical - _NEGLIGIBLE)] = -np.inf
        taken = held - rng.exponential(size=len(points)) < weights
        points[taken], heights[taken], held[taken] = offered[taken], found[taken], weights[taken]
        moved |= taken
        if len(offers) <= _ROUNDS_WITH_ONE:
            offers.append(offered)
            log_weights.append(weights)
        if taken.mean() < (_HOPELESS if several else 10 * _HOPELESS):
            break
    jumped = Draws(points.reshape(shape), heights.reshape(shape[:2]))
    return Jumped(jumped, 1 - moved.mean(), np.vstack(offers), np.concatenate(log_weights))


def _share_and_error(memberships: Floats) -> tuple[Floats, Floats]:
    """From the probabilities that draws belong to each region, indexed by region, chain and draw."""
    sizes = np.nan_to_num(mixing.ess_mean(memberships), nan=1.0)
    return memberships.mean(axis=(1, 2)), memberships.std(axis=(1, 2)) / np.sqrt(sizes)


def _spike_faults(density: Density, x: Floats) -> list[str]:
    """Where a prior has mass closer to a bound than numbers can tell, and the data do not rule that bound out."""
    faults = []
    for prior, draws in zip(density.priors, x.T, strict=True):
        for end, gap, power, _ in prior.spikes:
            gaps, reach = np.abs(draws - end), math.sqrt(gap * max(abs(end), 1e-30))
            lost = np.mean((gaps > gap) & (gaps < reach)) / math.expm1(power * math.log(reach / gap))
            if max(lost, np.mean(gaps <= gap)) > _UNRESOLVED:
                faults.append(
                    f"The prior of {prior.name!r} puts part of the posterior within {gap:.0e} of {end:g}, where it "
                    "cannot be sampled. Use a prior that rises less steeply there, or a bound that stays clear of it."
                )
    return faults


def modes_and_faults(
    density: Density, survey: Survey, jumped: Jumped, *, only_by_jumps: bool
) -> tuple[list[dict[str, Any]], list[str]]:
    """The modes as a trace records them, and the reasons why their shares cannot be vouched for.

    The offered points give a second estimate of each share, and of the mass that the survey did not cover.
    `only_by_jumps` says that the chains themselves kept to one mode.
    """
    shape = jumped.draws.points.shape
    points, heights = jumped.draws.points.reshape(-1, shape[2]), jumped.draws.heights.ravel()

    def regions(u: Floats) -> Floats:
        return np.vstack([survey.memberships(u), survey.uncovered(u)])

    memberships, faults = regions(points), []
    shares, errors = _share_and_error(memberships.reshape(-1, *shape[:2]))
    if jumped.log_weights.max(initial=-np.inf) > -np.inf:
        weights, offered = normalised(jumped.log_weights), regions(jumped.offers)
        others = offered @ weights
        noise = np.sqrt((offered - others[:, None]) ** 2 @ weights**2 + errors**2)
        if others[-1] > shares[-1] + _OFF:
            faults.append(
                f"About {others[-1] - shares[-1]:.0%} of the posterior lies where the chains did not go. Take more "
                "draws, or narrow the bounds."
            )
        elif (np.abs(others - shares) > np.maximum(_OFF, 4 * noise))[:-1].any():
            faults.append(
                f"Two estimates of the modes' masses differ by {np.abs(others - shares)[:-1].max():.0%}. Take more "
                "draws, or sample each mode within bounds of its own and compare their evidence."
            )
    if survey.mode_of.any() and only_by_jumps and jumped.stayed > _STAYED:
        faults.append(
            "This sampler seldom crosses between the modes, so their masses may be wrong. The default sampler, "
            "which runs unless an option needs PyMC's, takes them together."
        )
    elif errors[:-1].max() > _OFF:
        faults.append(
            f"The chains mix too slowly between the modes: a mass is uncertain by {errors[:-1].max():.0%}. Take "
            "more draws."
        )
    if not survey.complete:
        faults.append(
            f"The posterior has {MOST_PEAKS} peaks or more, and some may be missing. Narrow the bounds."
        )

    x, names, modes = bounded(points, density.priors.bounds), density.built.free, list[dict[str, Any]]()
    faults += _spike_faults(density, x)
    plain, nearest = heights - density.log_jacobian(points), memberships[:-1].argmax(axis=0)
    for m in np.argsort(-shares[:-1]):
        if (own := nearest == m).any() and (shares[m] >= _LISTED or not modes):
            lower, upper = np.quantile(x[own], [0.05, 0.95], axis=0).tolist()
            modes.append(
                {
                    "mass": float(shares[m]),
                    "error": float(errors[m]),
                    "values": dict(zip(names, np.median(x[own], axis=0).tolist(), strict=True)),
                    "spans": dict(zip(names, zip(lower, upper, strict=True), strict=True)),
                    "rise": 2 * float(plain.max() - plain[own].max()),
                }
            )
    return modes, faults
