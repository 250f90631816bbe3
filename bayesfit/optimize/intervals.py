"""The minimum together with confidence sets, each of which is also a check on that minimum."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from bayesfit import progress
from bayesfit.machine import mapped, processors
from bayesfit.optimize.problem import Point, lowest
from bayesfit.optimize.profile import LOWER, End, Profile, find_end
from bayesfit.optimize.search import Landscape, search

Ends = tuple[End, End]
Segments = tuple[tuple[float, float], ...]

_MOST_RESTARTS = 4
_MOST_WALKS = 64
_TOUCHING = 1e-6
"""A segment that stops at a stationary point goes on in one that comes within this share of their lengths."""
_SPARE_DEPTH = 3.0


class ConfidenceSet(NamedTuple):
    ends: Ends
    """Of the segment around the minimum."""
    segments: Segments
    """All of them, in rising order."""
    cut_short: bool = False
    """Whether an end of another segment was not found."""


@dataclass(frozen=True)
class Solution:
    landscape: Landscape
    sets: dict[int, ConfidenceSet]
    consistent: bool
    """False if the profiles kept finding points below the minimum."""

    @cached_property
    def ends(self) -> dict[int, Ends]:
        return {index: found.ends for index, found in self.sets.items()}

    @cached_property
    def segments(self) -> dict[int, Segments]:
        return {index: found.segments for index, found in self.sets.items()}

    def runaways(self) -> list[int]:
        """The parameters along which the cost does not rise all the way to infinity."""
        floor = self.landscape.best.value + 1e-3
        return [
            j
            for j, ends in self.ends.items()
            if any(e.kind == "open" and e.point.value < floor and not e.undercut for e in ends)
        ]


def _touch(first: Ends, second: Ends) -> bool:
    (a, b), (c, d) = sorted((first, second), key=lambda ends: ends[0].position)
    gap, length = c.position - b.position, b.position - a.position + d.position - c.position
    return gap <= 0 or ("bound" in (b.kind, c.kind) and gap < _TOUCHING * length < np.inf)


def confidence_set(
    main: Ends, seeds: list[Point], position: Callable[[Point], float], walk: Callable[[Point], Ends]
) -> ConfidenceSet:
    """The segments that `walk` finds around `seeds`, which lie below the threshold, joined with the main one."""
    pieces, seeds = [main], [*(end.beyond for end in main if end.beyond), *seeds]
    for _ in range(_MOST_WALKS):
        seeds = [s for s in seeds if not any(a.position <= position(s) <= b.position for a, b in pieces)]
        if not seeds:
            break
        seed = seeds.pop(0)
        lower, upper = walk(seed)
        seeds += [end.beyond for end in (lower, upper) if end.beyond]
        if lower.undercut or upper.undercut:  # the seed lies on the slope of an artefact
            continue
        pieces.append((lower, upper))
        while touching := [
            k for k, piece in enumerate(pieces) if any(_touch(piece, p) for p in pieces[k + 1 :])
        ]:
            k = touching[0]
            other = pieces.pop(next(i for i in range(k + 1, len(pieces)) if _touch(pieces[k], pieces[i])))
            pieces[k] = (
                min(pieces[k][0], other[0], key=lambda end: end.position),
                max(pieces[k][1], other[1], key=lambda end: end.position),
            )
    lower, upper = (replace(end, undercut=own.undercut) for end, own in zip(pieces[0], main, strict=True))
    segments = tuple(sorted((float(a.position), float(b.position)) for a, b in pieces))
    return ConfidenceSet(
        (lower, upper), segments, any(end.kind == "failed" for piece in pieces[1:] for end in piece)
    )


def parameter_set(landscape: Landscape, index: int, rise: float) -> tuple[ConfidenceSet, Point]:
    """Where one parameter's profile lies less than `rise` above the minimum, and the lowest point on it."""
    profiles = [Profile(landscape, [index])]

    def walk(start: Point) -> Ends:
        if is_minimum := any(start is other for other in landscape.others):
            profiles.append(Profile(landscape, [index], start))
        profile = profiles[-1 if is_minimum else 0]
        return find_end(profile, -1, rise, start), find_end(profile, 1, rise, start)

    seeds = [other for other in landscape.others if other.value < landscape.best.value + rise]
    found = confidence_set(walk(landscape.best), seeds, lambda point: point.x[index], walk)
    return found, lowest([profile.lowest for profile in profiles])


def _searched_again(landscape: Landscape, hints: list[Point], depth: float) -> Landscape:
    known = [*hints, landscape.best, *landscape.others]
    return search(landscape.problem, [point.x for point in known], depth=depth)


def solve(landscape: Landscape, indices: list[int], rise: float, *, threads: bool = False) -> Solution:
    """The confidence set for each of `indices`. If a profile dips below the minimum, all starts again from there."""
    if rise > landscape.depth:
        landscape = _searched_again(landscape, [], rise + _SPARE_DEPTH)
    count = min(processors(), len(indices)) if threads else 1
    for attempt in range(_MOST_RESTARTS + 1):
        with progress.task("Profiling", len(indices)) as advance:
            results = mapped(partial(parameter_set, landscape, rise=rise), indices, count, advance)
        seen = lowest([landscape.best, *(point for _, point in results)])
        consistent = not seen.value < landscape.best.value - LOWER
        if consistent or attempt == _MOST_RESTARTS:
            break
        landscape = _searched_again(landscape, [seen], landscape.depth)
    sets = dict(zip(indices, (found for found, _ in results), strict=True))
    return Solution(landscape, sets, consistent)


def suspected_runaways(landscape: Landscape) -> list[int]:
    """Parameters that ended far outside the box on an open side, where only a profile can tell what happened."""
    problem, x = landscape.problem, landscape.best.x
    far = np.maximum(x - problem.box[1], problem.box[0] - x) > 3 * problem.widths
    return [int(j) for j in problem.free if far[j]]
