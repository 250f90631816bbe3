"""The minimum together with profile intervals, each of which is also a check on that minimum."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from bayesfit import progress
from bayesfit.machine import processors
from bayesfit.optimize.problem import Point, lowest
from bayesfit.optimize.profile import End, Profile, find_end
from bayesfit.optimize.search import Landscape, search

_MOST_RESTARTS = 4
_LOWER = 5e-3


@dataclass(frozen=True)
class Solution:
    landscape: Landscape
    ends: dict[int, tuple[End, End]]
    consistent: bool
    """False if the profiles kept finding points below the minimum."""

    def runaways(self) -> list[int]:
        """The parameters along which the cost does not rise all the way to infinity."""
        floor = self.landscape.best.value + 1e-3
        return [
            j
            for j, ends in self.ends.items()
            if any(e.kind == "open" and e.point.value < floor for e in ends)
        ]


def _ends(landscape: Landscape, place: int, rise: float) -> tuple[tuple[End, End], Point]:
    profile = Profile(landscape, [place])
    return (find_end(profile, -1, rise), find_end(profile, 1, rise)), profile.lowest


def solve(landscape: Landscape, indices: list[int], rise: float, *, threads: bool = False) -> Solution:
    """Both ends for each of `indices`. If a profile dips below the minimum, everything starts again from there."""
    for attempt in range(_MOST_RESTARTS + 1):
        results = []
        pool = ThreadPoolExecutor(processors()) if threads else None
        try:
            with progress.task("Profiling", len(indices)) as advance:
                for result in (pool.map if pool else map)(
                    _ends, [landscape] * len(indices), indices, [rise] * len(indices)
                ):
                    results.append(result)
                    advance()
        finally:
            if pool:
                pool.shutdown(cancel_futures=True)
        seen = lowest([landscape.best, *(point for _, point in results)])
        consistent = not seen.value < landscape.best.value - _LOWER
        if consistent or attempt == _MOST_RESTARTS:
            break
        landscape = search(
            landscape.problem, [seen.x, landscape.best.x, *(other.x for other in landscape.others)]
        )
    return Solution(landscape, dict(zip(indices, (ends for ends, _ in results), strict=True)), consistent)


def suspected_runaways(landscape: Landscape) -> list[int]:
    """Parameters that ended far outside the box on an open side, where only a profile can tell what happened."""
    problem, x = landscape.problem, landscape.best.x
    far = np.maximum(x - problem.box[1], problem.box[0] - x) > 3 * problem.widths
    return [int(j) for j in problem.free if far[j]]
