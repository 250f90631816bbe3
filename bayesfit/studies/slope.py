"""The data's profile as valleys and the slopes between them, along which intervals are searched.

A place on a slope is named by the root of the profile's rise there. That is a distance in standard deviations,
whatever the parameter's unit and bounds, and however many decades a plateau spans.
"""

import bisect
import itertools
import math

import numpy as np
from scipy import optimize

from bayesfit.studies.ratio import DataProfile

_HIGHEST = 7.0
"""In standard deviations above its foot: where a slope is left off."""
_IMPOSSIBLE = 1e3
_MOST_STRIDES = 40
_RIDGE_POINTS, _MOST_LINE_POINTS = 9, 40
_LOWEST_RIDGE = 0.01
_ONE_SCALE = 100.0


def ridges(data: DataProfile, valleys: list[float]) -> list[float]:
    """The highest point between each two neighbouring valleys, if it lies above both."""
    lines = [line.positions for line in data.landscape.lines if line.index == data.index]
    if not (lines or data.landscape.others):
        return []
    found = []
    for low, high in itertools.pairwise(sorted(set(valleys))):
        scanned = [x for positions in lines for x in positions.tolist() if low < x < high]
        scanned = scanned[:: max(len(scanned) // _MOST_LINE_POINTS, 1)]
        values = sorted({*np.linspace(low, high, _RIDGE_POINTS).tolist(), *scanned})
        roots = [_root(data, value) for value in values]
        top = int(np.argmax(roots))
        if roots[top] ** 2 > max(roots[0], roots[-1]) ** 2 + _LOWEST_RIDGE:
            start, width = values[top - 1], values[top + 1] - values[top - 1]
            if roots[top] < _HIGHEST:  # only then can it matter where exactly the top is
                share = optimize.minimize_scalar(
                    lambda t, start=start, width=width: -_root(data, start + t * width),
                    bounds=(0, 1),
                    options={"xatol": 1e-3},
                ).x
                values[top] = max(values[top], float(start + share * width), key=data.rise)
            found.append(values[top])
    return found


def _root(data: DataProfile, value: float) -> float:
    return min(math.sqrt(data.rise(value)), _IMPOSSIBLE)


class Slope:
    """The profile from a valley's floor towards `last`, a ridge or a bound."""

    def __init__(self, data: DataProfile, foot: float, last: float, stride: float) -> None:
        """`stride` is a guess of the distance that matters."""
        self._data, self._floor = data, _root(data, foot)
        self._known = [(0.0, foot)]
        """Heights above the floor, in rising order, each with its value."""
        value, height, direction = foot, 0.0, math.copysign(1, last - foot)
        for attempt in range(1, _MOST_STRIDES):
            if value == last or height >= _HIGHEST or not math.isfinite(foot + direction * stride):
                break
            value = foot + direction * stride if stride < abs(last - foot) else last
            height, stride = self._height(value), stride * 2.0 ** math.ceil(attempt / 3)
            if self._known[-1][0] < height < _HIGHEST:
                self._known.append((height, value))
        self.walled = False
        """Whether it ends where a prediction stops being positive."""
        if height >= _HIGHEST:
            value, beyond = self._crossing(_HIGHEST, self._known[-1][1], value)
            height = self._height(value)
            self.walled = height < _HIGHEST - 1 and data.at(beyond).value == math.inf
        self.room = max(height, self._known[-1][0] + 1e-9)
        self._known.append((self.room, value))

    def _height(self, value: float) -> float:
        return _root(self._data, value) - self._floor

    def value(self, height: float) -> float:
        """Where the slope is so many standard deviations high."""
        height = min(max(height, 0.0), self.room)
        index = bisect.bisect_left(self._known, height, key=lambda pair: pair[0])
        if self._known[index][0] != height:
            found, _ = self._crossing(height, self._known[index - 1][1], self._known[index][1])
            self._known.insert(index, (height, found))
        return self._known[index][1]

    def _crossing(self, height: float, below: float, above: float) -> tuple[float, float]:
        """Where the slope reaches `height` between these two, or the foot of a jump across it; and a value beyond."""
        ends = [below, above]

        def excess(value: float) -> float:
            miss = self._height(value) - height
            ends[miss >= 0] = value
            return miss

        if not self._height(below) < height < self._height(above):
            return (below if self._height(below) >= height else above), above
        # First the decade, which a root finder would take hundreds of steps to reach.
        if min(ends) < 0 < max(ends):
            excess(0.0)
        for attempt in range(_MOST_STRIDES):
            small, large = sorted(ends, key=abs)
            if abs(large) <= _ONE_SCALE * abs(small) or (not small and attempt > 7):
                break
            middle = math.sqrt(abs(small)) * math.sqrt(abs(large)) or abs(large) * 0.1 ** (2**attempt)
            excess(math.copysign(middle, large))
        precision = 1e-4 if self._data.landscape.problem.rough else 1e-9
        found = optimize.brentq(excess, *ends, xtol=precision * abs(ends[1] - ends[0]) or 1e-300, disp=False)
        return (float(found) if abs(self._height(found) - height) < 0.01 else ends[0]), ends[1]
