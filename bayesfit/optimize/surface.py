"""The profile on a grid of one or two parameters."""

import heapq
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bayesfit.native import Floats
from bayesfit.optimize.line_scan import dips_of
from bayesfit.optimize.problem import Point
from bayesfit.optimize.profile import LOWER, Profile, is_artefact

Index = tuple[int, ...]

# A point this close to a level that will be drawn is searched harder.
_NEAR_LEVEL = 0.7


class Surface(NamedTuple):
    costs: Floats
    """Infinite where an artefact of a blind simulation was set aside."""
    set_aside: bool
    undercut: bool
    """Whether a region around a true minimum runs on into blind points below that minimum."""
    ends_blind: bool


def _tangled(profile: Profile) -> bool:
    """Whether the profiled parameters have so many minima that all of a node's neighbours may lie in a higher one."""
    landscape = profile.landscape
    crowded = len(landscape.others) > 2
    return any(
        len(dips_of(line.values)) > 2 or (crowded and line.index in landscape.problem.unconstrained)
        for line in landscape.lines
        if line.index not in profile.indices
    )


def surface(
    profile: Profile, axes: Sequence[Floats], rises: Sequence[float], advance: Callable[[], None]
) -> Surface:
    """The profiled cost at every node, spreading out from each minimum along the lowest ground first."""
    landscape, shape = profile.landscape, tuple(len(axis) for axis in axes)
    found: dict[Index, Point] = {}
    order = itertools.count()
    tangled = _tangled(profile)

    def nearest(point: Point) -> Index:
        return tuple(
            int(np.abs(axis - x).argmin()) for axis, x in zip(axes, point.x[profile.indices], strict=True)
        )

    def neighbours(index: Index) -> list[Index]:
        moved = (np.add(index, step) for unit in np.eye(len(shape), dtype=int) for step in (unit, -unit))
        return [tuple(other.tolist()) for other in moved if (other >= 0).all() and (other < shape).all()]

    # Blind points come last, so that the valley of an artefact does not spread over that of a true minimum.
    minima, blind = (landscape.best, *landscape.others), np.zeros(shape, bool)
    queue = [(False, point.value, next(order), nearest(point), point) for point in minima]
    heapq.heapify(queue)
    while queue:
        from_blind, _, _, index, near = heapq.heappop(queue)
        known = found.get(index)
        # A node is tried again only from a neighbour that lies lower, and so may be in a better valley.
        if known is not None and (from_blind or not (near.value < known.value or blind[index])):
            continue
        values = np.array([axis[i] for axis, i in zip(axes, index, strict=True)])
        point = profile.follow(values, near if near.value < math.inf else landscape.best)
        rise = point.value - landscape.best.value
        if known is None:
            if len(axes) == 1:
                point = profile.verify(point)
            elif tangled and near.value < landscape.best.value + max(rises, default=0) + _NEAR_LEVEL:
                point = profile.verify(point, effort=0.5)
            elif any(-0.1 < rise - level < _NEAR_LEVEL for level in rises):
                point = profile.verify(point, effort=0.3)
            advance()
        is_blind = point.value < math.inf and not landscape.problem.sees(point)
        spreads = known is None or (is_blind, point.value + 0.2) < (blind[index], known.value)
        if known is None or (is_blind, point.value) < (blind[index], known.value):
            found[index], blind[index] = point, is_blind
        for other in neighbours(index) if spreads else ():
            heapq.heappush(queue, (is_blind, point.value, next(order), other, point))
    costs = np.array([found[index].value for index in np.ndindex(shape)]).reshape(shape)
    inside = costs < landscape.best.value + max(rises, default=0)
    if landscape.only_blind or landscape.problem.reference is None:
        return Surface(costs, False, False, False)

    from scipy.ndimage import label

    regions, count = label(inside, np.ones((3,) * len(shape)))
    true_ones, set_aside = {regions[nearest(point)] for point in minima}, np.zeros(shape, bool)
    for region in set(range(1, count + 1)) - true_ones:
        deepest = np.unravel_index(np.where(regions == region, costs, np.inf).argmin(), shape)
        if is_artefact(landscape, found[tuple(map(int, deepest))]):
            set_aside |= regions == region
    kept = blind & inside & ~set_aside
    undercut = (costs[kept] < landscape.best.value - LOWER).any()
    return Surface(
        np.where(set_aside, np.inf, costs), bool(set_aside.any()), bool(undercut), bool(kept.any())
    )
