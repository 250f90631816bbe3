"""Where to put the points of a profile scan, so that every region below a threshold gets some."""

import numpy as np

from bayesfit.native import Floats
from bayesfit.optimize.curvature import metric_at
from bayesfit.optimize.intervals import parameter_set
from bayesfit.optimize.profile import Profile
from bayesfit.optimize.search import Landscape

Span = tuple[float, float]

_FARTHEST = 30
"""How far a region without a natural end is followed, in standard deviations."""
_WIDE, _WIDE_IF_GIVEN = 10, 100
"""A range whose ends differ by this factor may get logarithmic steps."""
_UNRESOLVED = 2.0
"""It does if the profile changes by more than this within the first of the even steps."""
_LOWEST_PART = 0.1
"""Or if the minimum lies in this share of the range, and is narrower than a step."""
_WELL_FILLED = 0.5
"""Separate regions that cover this share of the whole range share one even grid."""
_FEWEST_IN_A_REGION = 3
_WELL_INSIDE = 0.6
"""A point stands for a minimum's region if it lies within this share of the way to the region's edge."""


def _regions_of(landscape: Landscape, index: int, rise: float) -> list[Span]:
    """Finite ranges of one parameter that hold its profile up to `rise` above the minimum."""
    found, _ = parameter_set(landscape, index, rise)
    problem, minima = landscape.problem, [point.x[index] for point in (landscape.best, *landscape.others)]
    reach = _FARTHEST * np.sqrt(landscape.metric.diagonal()[problem.free.searchsorted(index)])
    # The search has scanned the whole box of a nonlinear parameter, whose error says little about its range.
    box = problem.box[:, index] if index in problem.nonlinear else minima
    low, high = min(min(minima) - reach, *box), max(max(minima) + reach, *box)
    spans = [(max(lower, low), min(upper, high)) for lower, upper in found.segments]
    return [(lower, upper) for lower, upper in spans if lower < upper] or [
        tuple(landscape.focused.box[:, index])
    ]


def _even_steps_miss(landscape: Landscape, index: int, span: Span, rise: float, points: int) -> bool:
    low, high = span
    level, step = landscape.best.value + rise, (high - low) / (points - 1)
    profile, point, values = Profile(landscape, [index]), landscape.best, []
    if low < point.x[index] < low + _LOWEST_PART * (high - low) and 2 * profile.sigmas[0] < step:
        return True
    first_step = low, low + min(step, _LOWEST_PART * (high - low))
    minima = [other.x[index] for other in landscape.others if low < other.x[index] < first_step[1]]
    for position in [*np.geomspace(*first_step, 9)[::-1], *minima[:1]]:
        point = profile.verify(profile.follow(np.array([position]), point), effort=0.5)
        values.append(point.value)
    return min(values) < level and max(values) > min(values) + max(_UNRESOLVED, 0.4 * rise)


def axis_over(
    landscape: Landscape, index: int, given: Span | None, rise: float, points: int, *, or_more: bool
) -> tuple[Floats, bool]:
    """The grid's values for one parameter, in a range if one is given, and whether their steps are logarithmic.

    With `or_more` there are as many points as it takes to give every region some.
    """
    spans = [given] if given else _regions_of(landscape, index, rise)
    low, high = spans[0][0], spans[-1][1]
    points = max(points, (2 * _FEWEST_IN_A_REGION + 1) * len(spans)) if or_more else points
    wide = 0 < (_WIDE_IF_GIVEN if given else _WIDE) * low <= high
    logarithmic = bool(wide and _even_steps_miss(landscape, index, (low, high), rise, points))
    edges = np.log(spans) if logarithmic else np.array(spans)
    lengths, spaced = edges[:, 1] - edges[:, 0], np.geomspace if logarithmic else np.linspace
    # Close the narrowest gaps until every region can have some points.
    gaps, most = edges[1:, 0] - edges[:-1, 1], max(points // (2 * _FEWEST_IN_A_REGION), 1)
    cuts = np.sort(np.argsort(-gaps)[: most - 1 if lengths.sum() < _WELL_FILLED * np.ptp(edges) else 0])
    firsts, lasts = [0, *(cut + 1 for cut in cuts)], [*cuts, len(spans) - 1]
    counts = np.diff(np.linspace(0, points, len(firsts) + 1).round().astype(int))
    pieces = [
        spaced(spans[a][0], spans[b][1], count) for a, b, count in zip(firsts, lasts, counts, strict=True)
    ]
    return np.concatenate(pieces), logarithmic


def through_minima(landscape: Landscape, index: int, axis: Floats, rise: float) -> Floats:
    """The axis with inner points moved onto those of several minima whose regions it would step over."""
    problem, level, axis = landscape.problem, landscape.best.value + rise, axis.copy()
    minima, taken = [point for point in landscape.others if point.value < level], set[int]()
    for point in (landscape.best, *minima) if minima else ():
        sigma = np.sqrt(metric_at(problem, point.x).diagonal()[problem.free.searchsorted(index)])
        gaps, after = np.abs(axis - point.x[index]), int(axis.searchsorted(point.x[index]))
        if gaps.min() < _WELL_INSIDE * sigma * np.sqrt(level - point.value):
            taken.add(int(gaps.argmin()))
            continue
        # A point stays between two regions, or they would look like one.
        movable = [i for i in (after - 1, after) if 0 < i < len(axis) - 1 and not taken & {i - 1, i, i + 1}]
        if movable and 0 < after < len(axis):
            moved = min(movable, key=gaps.__getitem__)
            axis[moved] = point.x[index]
            taken.add(moved)
    return axis
