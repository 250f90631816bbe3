"""How a moving event is shared between bins.

The share of an event at x that lies below an edge is K((edge − x)/h), where h is that edge's half-width. K is of
fourth order: it adds nothing to a peak's variance, at the price of small negative shares. Since all bins see the
same x and not an index, that holds for unequal bins too.
"""

import itertools

import numpy as np
from numba.extending import register_jitable
from numpy.polynomial import legendre

from bayesfit.native import Floats, Ints, compiled

# In standard deviations of the simulation's noise. Many edges are tested, so it is high.
_SIGNIFICANT = 4.5
_MOST_HALVINGS = 24
# The bias grows as h⁴, so a quarter of the half-width at which it shows leaves next to none.
_SAFETY = 4
_MOST_BINS = 8


@register_jitable
def fourth_order(u: float) -> tuple[float, float]:
    """K(u) and its slope, for u in [−1, 1]."""
    square = u * u
    return 0.5 + u * (45 + square * (21 * square - 50)) / 32, (45 + square * (105 * square - 150)) / 32


@register_jitable
def second_order(u: float) -> tuple[float, float]:
    """The same for Epanechnikov's kernel, whose shares are never negative."""
    return 0.5 + u * (3 - u * u) / 4, 0.75 * (1 - u * u)


@register_jitable
def clipped(u: float) -> float:
    return -1.0 if u < -1 else 1.0 if u > 1 else u


@compiled
def _is_biased(positions: Floats, weights: Floats, noises: Floats, edge: float, half_width: float) -> bool:
    """Whether a half or a quarter of the half-width gives another sum below the edge, or another density at it."""
    start, stop = np.searchsorted(positions, edge - half_width), np.searchsorted(positions, edge + half_width)
    near, own, noise = positions[start:stop], weights[start:stop], noises[start:stop]
    for ratio in (2.0, 4.0):
        below = below_noise = density = density_noise = 0.0
        for k in range(len(near)):
            u = (edge - near[k]) / half_width
            wide, narrow = fourth_order(u), fourth_order(clipped(ratio * u))
            first, second = wide[0] - narrow[0], wide[1] - ratio * narrow[1]
            below, below_noise = below + own[k] * first, below_noise + noise[k] * first * first
            density, density_noise = density + own[k] * second, density_noise + noise[k] * second * second
        if below**2 > _SIGNIFICANT**2 * below_noise or density**2 > _SIGNIFICANT**2 * density_noise:
            return True
    return False


def half_widths(edges: Floats, positions: Floats, weights: Floats, *, may_grow: bool) -> Floats:
    """Each edge's h, which is 0 for an infinite one.

    It is the width of the narrower bin beside the edge. Where the events show structure within twice that, it is
    halved until they no longer do. If it `may_grow`, all are doubled together while the bins are far finer than any
    structure, since the noise in the derivatives falls as h grows.
    """
    positions, place = np.unique(positions, return_inverse=True)
    weights = weights / (np.abs(weights).max(initial=0) or 1)
    weights, variances = (
        np.bincount(place, row, len(positions)).astype(float) for row in (weights, weights**2)
    )
    finite, widths = np.flatnonzero(np.isfinite(edges)).tolist(), np.diff(edges)
    result = np.minimum(np.r_[widths, np.inf], np.r_[np.inf, widths])
    result[np.isinf(result)] = np.ptp(positions) if len(positions) and np.ptp(positions) else 1.0
    result[np.isinf(edges)] = 0.0

    # Rounded values are to be smoothed over, not resolved. So for halving, all events at one value count as one.
    lumped = weights**2

    def is_biased(edge: int, factor: float, noises: Floats) -> bool:
        return _is_biased(positions, weights, noises, edges[edge], factor * result[edge])

    def shows_structure(factor: int) -> bool:
        # Among many edges one may fail by chance, but hardly at two half-widths.
        return all(any(is_biased(edge, each, variances) for edge in finite) for each in (factor, 2 * factor))

    factor = _SAFETY
    while may_grow and factor < _SAFETY * _MOST_BINS and not shows_structure(factor):
        factor *= 2
    result *= factor / _SAFETY
    for edge in finite:
        for _ in range(_MOST_HALVINGS):
            if not (is_biased(edge, 1, lumped) or is_biased(edge, 2, lumped)):
                break
            result[edge] /= 2
    # The reaches edge ± h must rise from edge to edge, or a positive kernel would give negative shares.
    for sweep in (finite, finite[::-1]):
        for before, edge in itertools.pairwise(sweep):
            result[edge] = min(result[edge], result[before] + abs(edges[edge] - edges[before]))
    return result


def variance_shares(edges: Floats, half_widths: Floats, low: Ints, high: Ints) -> Floats:
    """Σf²/Σf of evenly spread events, for bins from the edges numbered `low` to those numbered `high`.

    That is how much of V stays in a bin. The rest is covariance with its neighbours.
    """
    result, finite = np.ones(low.shape), np.isfinite(edges[high] - edges[low])
    ends = np.array([low[finite], high[finite]])
    places, reaches = edges[ends] - edges[ends[0]], half_widths[ends]
    # Between these four points f is a polynomial.
    joints = np.sort(np.vstack([places - reaches, places + reaches]), axis=0)
    lengths, total = np.diff(joints, axis=0), 0.0
    for node, weight in zip(*legendre.leggauss(6), strict=True):
        x = joints[:-1] + lengths * (node + 1) / 2
        below = [fourth_order(np.clip((places[side] - x) / reaches[side], -1, 1))[0] for side in (0, 1)]
        total += (weight * lengths / 2 * (below[1] - below[0]) ** 2).sum(axis=0)
    result[finite] = total / places[1]
    return result
