"""R̂ and the effective sample size of many quantities at once. ArviZ gives the same, one quantity at a time.

References: Vehtari, Gelman, Simpson, Carpenter and Bürkner, arXiv:1903.08008.
"""

import math

import numpy as np
from scipy import fft, special

from bayesfit.native import Floats

_FEWEST = 4


def _split(draws: Floats) -> Floats:
    half = draws.shape[-1] // 2
    return np.concatenate([draws[..., :half], draws[..., draws.shape[-1] - half :]], axis=-2)


def _normal_scores(draws: Floats) -> Floats:
    """The Gaussian quantiles of the ranks among all chains. Ties share their rank."""
    size = math.prod(draws.shape[-2:])
    rows, scores = (
        draws.reshape(-1, size),
        special.ndtri((np.arange(1, size + 0.5, 0.5) - 0.375) / (size + 0.25)),
    )
    out = np.empty(rows.shape)
    for row, own in zip(rows, out, strict=True):
        order = row.argsort()
        edges = np.flatnonzero(np.concatenate([[True], row[order[1:]] != row[order[:-1]], [True]]))
        own[order] = np.repeat(scores[edges[:-1] + edges[1:] - 1], np.diff(edges))
    return np.where(np.isnan(rows).any(axis=1, keepdims=True), np.nan, out).reshape(draws.shape)


def _plain_r_hat(draws: Floats) -> Floats:
    length = draws.shape[-1]
    within, between = draws.var(axis=-1, ddof=1).mean(axis=-1), draws.mean(axis=-1).var(axis=-1, ddof=1)
    return np.sqrt(between / within + (length - 1) / length)


def r_hat(draws: Floats) -> Floats:
    """The rank-normalised split R̂ of draws indexed by anything, chain and draw. A lone chain is halved first."""
    draws = draws if draws.shape[-2] > 1 else _split(draws)
    if draws.shape[-1] < _FEWEST:
        return np.full(draws.shape[:-2], np.nan)
    halves = _split(draws)
    with np.errstate(all="ignore"):
        folded = np.abs(halves - np.median(halves, axis=(-2, -1), keepdims=True))
        return np.fmax(_plain_r_hat(_normal_scores(halves)), _plain_r_hat(_normal_scores(folded)))


def ess_mean(draws: Floats) -> Floats:
    """The effective sample size of the mean, by Geyer's initial monotone sequence."""
    if draws.shape[-1] < _FEWEST:
        return np.full(draws.shape[:-2], np.nan)
    return _ess(_split(draws))


def ess_bulk(draws: Floats) -> Floats:
    if draws.shape[-1] < _FEWEST:
        return np.full(draws.shape[:-2], np.nan)
    return _ess(_normal_scores(_split(draws)))


def _ess(draws: Floats) -> Floats:
    length, total = draws.shape[-1], math.prod(draws.shape[-2:])
    means, padded = draws.mean(axis=-1, keepdims=True), fft.next_fast_len(2 * length, real=True)
    power = (np.abs(fft.rfft(draws - means, padded)) ** 2).mean(axis=-2)
    covariances = fft.irfft(power, padded)[..., :length] / length
    with np.errstate(all="ignore"):
        variance = covariances[..., :1] + means.var(axis=-2, ddof=1)
        correlations = 1 - (covariances[..., :1] * length / (length - 1) - covariances) / variance
    correlations[..., 0] = 1.0
    count = max((length - 1) // 2, 1)
    even = correlations[..., 0 : 2 * count : 2]
    pairs = even + correlations[..., 1 : 2 * count : 2]
    # The sum stops before the first pair that is not positive, whose first half counts if it is.
    used = np.logical_and.accumulate(pairs > 0, axis=-1) & (np.arange(count) < count - 1)
    rest = np.take_along_axis(even, used.sum(axis=-1, keepdims=True), axis=-1)[..., 0]
    time = 2 * np.where(used, np.minimum.accumulate(pairs, axis=-1), 0).sum(axis=-1) - 1 + np.maximum(rest, 0)
    sizes = total / np.maximum(time, 1 / math.log10(total))
    return np.where(variance[..., 0] == 0, total, np.where(np.isnan(variance[..., 0]), np.nan, sizes))
