"""Which components of a mixture make one mode. A ridge, a ring or a skewed peak takes several Gaussians."""

import itertools

import numpy as np

from bayesfit.bayesian.mixture import Mixture, normalised
from bayesfit.native import Floats, Ints

_POINTS = 300
_OVERLAP = 0.2
"""A component belongs to the mode of heavier ones that account for this much of the density under it."""
_BETWEEN = 0.25
"""A point lies between two parts if each accounts for this much of the density there."""
_VALLEY, _STEP = 1.2, 1.0
"""Two parts are one mode if, somewhere between them, the log density is less than the first below the lower top,
and in the user's parameters less than the second below the higher one, which keeps a peak apart from its plateau."""


def _by_overlap(mixture: Mixture, rng: np.random.Generator) -> Ints:
    order, part_of = np.argsort(-mixture.shares), np.zeros(len(mixture.shares), np.int64)
    for rank, k in enumerate(order[1:], 1):
        under = normalised(mixture.terms(mixture.components[k].draw(rng, _POINTS))).mean(axis=1)
        by_part = np.bincount(part_of[order[:rank]], under[order[:rank]])
        part_of[k] = by_part.argmax() if by_part.max() > _OVERLAP else len(by_part)
    return part_of


def _joined_over_passes(memberships: Floats, heights: Floats, plain: Floats) -> Ints:
    """Each part's mode, from the probabilities that points belong to it, and their log densities."""
    mode_of = np.arange(len(memberships))
    tops = [
        (heights[own].max(), plain[own].max()) for own in (row >= min(0.5, row.max()) for row in memberships)
    ]
    for a, b in itertools.combinations(range(len(tops)), 2):
        between = np.minimum(memberships[a], memberships[b]) > _BETWEEN
        no_valley = heights[between] > min(tops[a][0], tops[b][0]) - _VALLEY
        no_step = plain[between] > max(tops[a][1], tops[b][1]) - _STEP
        if (no_valley & no_step).any():
            mode_of[mode_of == mode_of[b]] = mode_of[a]
    return np.unique(mode_of, return_inverse=True)[1]


def grouped(
    mixture: Mixture, points: Floats, heights: Floats, plain: Floats, rng: np.random.Generator
) -> Ints:
    """Each component's mode, numbered by falling share.

    `heights` is the posterior's log density at the points, and `plain` the same in the user's parameters.
    """
    mode_of = _by_overlap(mixture, rng)
    if mode_of.any():
        memberships = (mode_of == np.arange(mode_of.max() + 1)[:, None]) @ normalised(mixture.terms(points))
        mode_of = _joined_over_passes(memberships, heights, plain)[mode_of]
    return np.argsort(np.argsort(-np.bincount(mode_of, mixture.shares)))[mode_of]
