"""Which components of a mixture make one mode. A ridge, a ring or a skewed peak takes several Gaussians."""

import itertools

import numpy as np

from bayesfit.bayesian.density import Density, bounded, unbounded
from bayesfit.bayesian.mixture import Mixture, log_sum, normalised
from bayesfit.native import Ints

_POINTS = 300
_FEW = 16
"""With more parts than this, no ridges are looked for between every two."""
_OVERLAP = 0.2
"""A component belongs to the mode of heavier ones that account for this much of the density under it."""
_PASS, _ALIKE = 0.3, 0.1
"""Two parts are one mode if the pass between them is this high against the lower, and that against the higher."""
_BETWEEN = 0.25
"""A point lies between two parts if each accounts for this much of the density there."""
_ON_THE_WAY = 1 / (
    1 + np.exp(-np.array([-np.inf, -9, -6, -4, -2.3, -1.2, -0.3, 0.5, 1.3, 2.5, 4, 6, 9, np.inf]))
)
_DIP, _LEVEL = 0.5, 2.0
"""A straight ridge joins two parts if the log density dips by less than this, and differs by less than that."""


def _by_overlap(mixture: Mixture, rng: np.random.Generator) -> Ints:
    order, part_of = np.argsort(-mixture.shares), np.zeros(len(mixture.shares), np.int64)
    for rank, k in enumerate(order[1:], 1):
        under = normalised(mixture.terms(mixture.components[k].draw(rng, _POINTS))).mean(axis=1)
        by_part = np.bincount(part_of[order[:rank]], under[order[:rank]])
        part_of[k] = by_part.argmax() if by_part.max() > _OVERLAP else len(by_part)
    return part_of


def _joined_over_passes(mixture: Mixture, part_of: Ints, rng: np.random.Generator) -> Ints:
    """Each part's mode."""
    terms = mixture.terms(np.vstack([component.draw(rng, _POINTS) for component in mixture.components]))
    mode_of, heights = np.arange(part_of.max() + 1), log_sum(terms)
    shares = (part_of == mode_of[:, None]) @ normalised(terms)
    tops = [heights[own >= min(0.5, own.max())].max() for own in shares]
    for a, b in itertools.combinations(range(len(tops)), 2):
        saddle = heights[np.minimum(shares[a], shares[b]) > _BETWEEN].max(initial=-np.inf)
        lower, higher = sorted((tops[a], tops[b]))
        if saddle > lower + np.log(_PASS) and lower > higher + np.log(_ALIKE):
            mode_of[mode_of == mode_of[b]] = mode_of[a]
    return np.unique(mode_of, return_inverse=True)[1]


def _joined_by_ridges(density: Density, mixture: Mixture, part_of: Ints) -> Ints:
    """Each part's mode. A ridge that is straight in the user's parameters need not be so without bounds."""
    means, bounds = np.array([component.mean for component in mixture.components]), density.priors.bounds
    heights, mode_of = density.log_density(means), np.arange(part_of.max() + 1)
    tops = bounded(means[[np.where(part_of == m, heights, -np.inf).argmax() for m in mode_of]], bounds)
    for a, b in itertools.combinations(range(len(tops)), 2):
        if mode_of[a] == mode_of[b]:
            continue
        way = unbounded(tops[a] + _ON_THE_WAY[:, None] * (tops[b] - tops[a]), bounds)
        found = density.log_density(way)
        if found.min() > found[[0, -1]].min() - _DIP and np.ptp(found - density.log_jacobian(way)) < _LEVEL:
            mode_of[mode_of == mode_of[b]] = mode_of[a]
    return np.unique(mode_of, return_inverse=True)[1]


def grouped(density: Density, mixture: Mixture, axes: Ints, rng: np.random.Generator) -> Ints:
    """Each component's mode, numbered by falling share. Heights are compared along `axes`, if there are any."""
    mode_of = _by_overlap(mixture, rng)
    if mode_of.any() and len(axes):
        seen = Mixture([component.marginal(axes) for component in mixture.components], mixture.shares)
        mode_of = _joined_over_passes(seen, mode_of, rng)[mode_of]
    if 0 < mode_of.max() < _FEW:
        mode_of = _joined_by_ridges(density, mixture, mode_of)[mode_of]
    return np.argsort(np.argsort(-np.bincount(mode_of, mixture.shares)))[mode_of]
