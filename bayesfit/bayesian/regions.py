"""Credible regions, which have several pieces where the posterior has several modes."""

import math
from itertools import pairwise

import numpy as np

from bayesfit.native import Floats

Segments = list[tuple[float, float]]

_DEPTH = 8.0
"""A valley counts if it is this many times as deep as the noise of the density's estimate."""
_STEPS = 400
"""The draws are shared out among the modes in this many portions."""
_EMPTY = 10
"""A gap counts if this many draws would fall into it at the density of the region's edge."""


def credible_segments(draws: Floats, level: float) -> Segments:
    """The shortest set that holds the share `level` of one quantity's draws, as sorted (lower, upper) pairs.

    It has at most one piece for each mode that stands out from the draws' noise, so with one mode it is the
    shortest interval. No smoothing width is assumed, so modes may differ in width by decades.

    Examples
    --------
    >>> draws = np.random.default_rng(1).normal([[-5.0], [5.0]], 1, (2, 20_000))
    >>> np.round(credible_segments(draws, 0.6827)).tolist()
    [[-6.0, -4.0], [4.0, 6.0]]
    """
    chain = np.asarray(draws, dtype=np.float64).ravel()
    x = np.sort(chain)
    held = min(math.floor(level * len(x)) + 1, len(x))
    cuts = _valleys(x, _correlation_time(chain)) if len(x) >= 100 and np.isfinite(x[[0, -1]]).all() else []
    if not cuts:
        return [_shortest(x, held)]
    modes, portion = np.split(x, cuts), -(-len(x) // _STEPS)
    counts, length_per_portion = _shared_out(modes, portion, held / portion)
    pieces = [_shortest(mode, count) for mode, count in zip(modes, counts, strict=True) if count]
    segments = pieces[:1]
    for (_, end), (lower, upper) in pairwise(pieces):
        if (lower - end) * portion < _EMPTY * length_per_portion:
            lower = segments.pop()[0]
        segments.append((lower, upper))
    return segments if len(segments) > 1 else [_shortest(x, held)]


def _shortest(x: Floats, count: int) -> tuple[float, float]:
    """The shortest interval with this many of the sorted draws."""
    with np.errstate(invalid="ignore"):
        first = int(np.argmin(x[count - 1 :] - x[: len(x) - count + 1]))
    return float(x[first]), float(x[first + count - 1])


def _correlation_time(chain: Floats) -> float:
    """Draws for each independent one, as far as the density's noise goes: neighbours and repeats count."""
    ranks = chain.argsort().argsort() / (len(chain) - 1) - 0.5
    correlation = min(max(12 * float(np.mean(ranks[1:] * ranks[:-1])), 0.0), 0.6)
    repeats = np.unique(chain, return_counts=True)[1]
    return max((1 + correlation) / (1 - correlation), float(np.mean(repeats**2) / np.mean(repeats)))


def _valleys(x: Floats, correlation_time: float) -> list[int]:
    """Where to split the sorted draws. The distance that k of them span is inverse to the density."""
    cuts: list[int] = []
    for k in (round(share * math.sqrt(len(x))) for share in (0.5, 1.5, 4.0)):
        spans = np.log(np.maximum(x[k:] - x[:-k], 1e-300))
        for first in _peaks(spans, _DEPTH * math.sqrt(correlation_time / k)):
            if not any(first < cut <= first + k for cut in cuts):
                cuts.append(first + 1 + int(np.diff(x[first : first + k + 1]).argmax()))
    return sorted(cuts)


def _peaks(y: Floats, height: float) -> list[int]:
    """The maxima from which y falls by `height` on both sides."""
    peaks: list[tuple[int, int]] = []
    while len(y) > 2:
        risen = y - np.minimum.accumulate(y) > height
        if not risen.any():
            break
        y, passed = y[risen.argmax() :], int(risen.argmax()) + (peaks[-1][1] if peaks else 0)
        fallen = np.maximum.accumulate(y) - y > height
        if not fallen.any():
            break
        end = int(fallen.argmax())
        peaks.append((passed + int(y[:end].argmax()), passed + end))
        y = y[end:]
    return [peak for peak, _ in peaks]


def _shared_out(modes: list[Floats], portion: int, portions: float) -> tuple[list[int], float]:
    """How many draws of each mode make the shortest set, and by how much one more portion would lengthen it."""
    total, choices = np.zeros(1), []
    edges = np.rint(np.cumsum([0, *map(len, modes)]) / portion).astype(int)
    options = [
        np.linspace(0, len(mode), size + 1).round().astype(int)
        for mode, size in zip(modes, np.diff(edges), strict=True)
    ]
    for mode, counts in zip(modes, options, strict=True):
        table = np.full((len(counts), len(total) + len(counts) - 1), np.inf)
        for taken, count in enumerate(counts):
            lower, upper = _shortest(mode, count) if count else (0.0, 0.0)
            table[taken, taken : taken + len(total)] = total + (upper - lower)
        total = table.min(axis=0)
        choices.append(table.argmin(axis=0))
    left = min(max(round(portions), 1), len(total) - 1)
    fewer = max(left - 4, 0)
    slope, shares = float(total[left] - total[fewer]) / (left - fewer), []
    for choice, counts in zip(choices[::-1], options[::-1], strict=True):
        shares.append(int(counts[choice[left]]))
        left -= choice[left]
    return shares[::-1], slope
