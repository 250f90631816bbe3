"""The profile on a grid of one or two parameters."""

import heapq
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from bayesfit.native import Floats
from bayesfit.optimize.problem import Point, lowest
from bayesfit.optimize.profile import Profile

Index = tuple[int, ...]

# A point this close to a level that will be drawn is searched harder.
_NEAR_LEVEL = 0.7


def surface(
    profile: Profile, axes: Sequence[Floats], rises: Sequence[float], advance: Callable[[], None]
) -> Floats:
    """The profiled cost at every node, spreading out from each minimum along the lowest ground first."""
    landscape, shape = profile.landscape, tuple(len(axis) for axis in axes)
    found: dict[Index, Point] = {}
    order = itertools.count()

    def nearest(point: Point) -> Index:
        return tuple(
            int(np.abs(axis - x).argmin()) for axis, x in zip(axes, point.x[profile.indices], strict=True)
        )

    def neighbours(index: Index) -> list[Index]:
        moved = (np.add(index, step) for unit in np.eye(len(shape), dtype=int) for step in (unit, -unit))
        return [tuple(other.tolist()) for other in moved if (other >= 0).all() and (other < shape).all()]

    queue = [
        (point.value, next(order), nearest(point), point) for point in (landscape.best, *landscape.others)
    ]
    heapq.heapify(queue)
    while queue:
        _, _, index, near = heapq.heappop(queue)
        known = found.get(index)
        # A node is tried again only from a neighbour that lies lower, and so may be in a better valley.
        if known is not None and not near.value < known.value:
            continue
        values = np.array([axis[i] for axis, i in zip(axes, index, strict=True)])
        point = profile.follow(values, near if near.value < math.inf else landscape.best)
        rise = point.value - landscape.best.value
        if known is None:
            if len(axes) == 1:
                point = profile.verify(point)
            elif any(-0.1 < rise - level < _NEAR_LEVEL for level in rises):
                point = profile.verify(point, effort=0.3)
            advance()
        found[index] = point if known is None else lowest([known, point])
        if known is None or point.value < known.value - 0.2:
            for other in neighbours(index):
                heapq.heappush(queue, (point.value, next(order), other, point))
    return np.array([found[index].value for index in np.ndindex(shape)]).reshape(shape)
