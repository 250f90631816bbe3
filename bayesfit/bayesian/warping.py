"""All modes laid on top of each other, so that one chain of NUTS samples them together.

Given a mixture q = Σ wₖ N(μₖ, LₖLₖᵀ) with a Gaussian for each mode of the density p, the chain samples

    p̃(z) = φ(z) Σₖ wₖ p(uₖ) / q(uₖ),   with uₖ = μₖ + Lₖz.

Choosing k in proportion to its term makes uₖ a draw of p itself, however poor q is. The better q, the closer p̃
is to the unit Gaussian φ. With one mode, this is whitening.

References: Wang, Jones and Meng, "Warp bridge sampling: the next generation", arXiv:1609.07690.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfit.bayesian.density import Density
from bayesfit.bayesian.mixture import Mixture, normalised
from bayesfit.native import Cube, EntryPoint, Floats, Matrix, Routine, call, compiled, floats_at, read

_STEEPEST = 30.0
"""With several modes, a term's gradient is cut to this length. A wide mode's term is steep where a narrow mode
lies within it, which is no fault of the chain. Any force leaves the leapfrog reversible, so the draws stay exact.
"""


class _Warp(NamedTuple):
    cost: Routine
    means: Matrix
    roots: Cube
    inverse_roots: Cube
    log_shares: Floats
    log_peaks: Floats


@compiled
def _times(root: Floats, vector: Floats, out: Floats) -> None:
    """out = root @ vector, for a lower triangular matrix."""
    for i in range(len(out)):
        total = 0.0
        for j in range(i + 1):
            total += root[i, j] * vector[j]
        out[i] = total


@compiled
def _add_transposed(root: Floats, vector: Floats, factor: float, out: Floats) -> None:
    """out += factor × rootᵀ @ vector, for a lower triangular matrix."""
    for i in range(len(out)):
        scaled = factor * vector[i]
        for j in range(i + 1):
            out[j] += root[i, j] * scaled


@EntryPoint
def _whitened(context: int, inputs: int, outputs: int) -> float:
    """−2 ln p(μ + Lz), and its gradient."""
    c = read(_Warp, context)
    size = c.means.shape[1]
    z, gradient, work = floats_at(inputs, size), floats_at(outputs, size), np.empty((2, size))
    _times(c.roots[0], z, work[0])
    for i in range(size):
        work[0, i] += c.means[0, i]
        gradient[i] = 0.0
    cost = call(c.cost, work[0], work[1])
    _add_transposed(c.roots[0], work[1], 1.0, gradient)
    return cost


@EntryPoint
def _warped(context: int, inputs: int, outputs: int) -> float:
    """−2 ln p̃(z), and its gradient."""
    c = read(_Warp, context)
    count, size = c.means.shape
    z, gradient = floats_at(inputs, size), floats_at(outputs, size)
    work, pulls, heights = np.empty((4, size)), np.empty((count, size)), np.empty(count)
    u, slopes, gap, force = work[0], work[1], work[2], work[3]
    top, total = -np.inf, 0.0
    for i in range(size):
        gradient[i] = 0.0
    for k in range(count):
        _times(c.roots[k], z, u)
        for i in range(size):
            u[i] += c.means[k, i]
        cost = call(c.cost, u, slopes)
        if not cost < np.inf:
            continue

        # ln q(u), and the gradient of −2 ln(p/q) by u in `slopes`.
        highest, mixture = -np.inf, 0.0
        for other in range(count):
            for i in range(size):
                gap[i] = u[i] - c.means[other, i]
            _times(c.inverse_roots[other], gap, pulls[other])
            heights[other] = c.log_shares[other] + c.log_peaks[other]
            for i in range(size):
                heights[other] -= 0.5 * pulls[other, i] ** 2
            highest = max(highest, heights[other])
        for other in range(count):
            heights[other] = math.exp(heights[other] - highest)
            mixture += heights[other]
        for other in range(count):
            if heights[other] > 1e-12:
                _add_transposed(c.inverse_roots[other], pulls[other], -2 * heights[other] / mixture, slopes)

        length = 0.0
        for i in range(size):
            force[i] = 0.0
        _add_transposed(c.roots[k], slopes, 1.0, force)
        for i in range(size):
            length += force[i] ** 2
        cut = min(1.0, 2 * _STEEPEST / math.sqrt(length))

        # A running sum of the terms, relative to the largest so far.
        term = c.log_shares[k] - 0.5 * cost - highest - math.log(mixture)
        fading, weight = math.exp(min(top - term, 0.0)), math.exp(min(term - top, 0.0))
        top, total = max(top, term), total * fading + weight
        for i in range(size):
            gradient[i] = gradient[i] * fading + weight * cut * force[i]
    if not total > 0:
        return np.inf
    cost = -2 * (top + math.log(total))
    for i in range(size):
        cost += z[i] * z[i]
        gradient[i] = gradient[i] / total + 2 * z[i]
    return cost


def warped(density: Density, modes: Mixture) -> Routine:
    """From z to −2 ln p̃, up to a constant, and its gradient."""
    parts = modes.components
    record = _Warp(
        density.routine,
        np.array([part.mean for part in parts]),
        np.array([part.root for part in parts], order="C"),
        np.array([part.inverse_root for part in parts], order="C"),
        np.log(modes.shares),
        np.array([part.log_peak for part in parts]),
    )
    return Routine((_whitened if len(parts) == 1 else _warped).address, record)


def unwarped(
    density: Density, modes: Mixture, z: Floats, log_warped: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draws of the posterior and their log densities, from rows of draws of p̃ and theirs."""
    points = np.array([part.mean + z @ part.root.T for part in modes.components])
    if len(points) == 1:
        return points[0], log_warped
    heights = np.array([density.log_density(u) for u in points])
    terms = np.log(modes.shares)[:, None] + heights - [modes.log_density(u) for u in points]
    chosen = (normalised(terms).cumsum(axis=0)[:-1] < rng.random(len(z))).sum(axis=0), np.arange(len(z))
    return points[chosen], heights[chosen]
