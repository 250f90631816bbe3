"""The profile of a formula of the parameters: the lowest cost at which the formula has a given value.

Whatever minimises the cost plus a penalty on the formula lies exactly on that profile, at the value that the
formula has there. So the penalty only steers, and its width, which follows the formula's local slope, enters
no result. To reach a given value, its target is shifted as in the method of multipliers.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesfit.native import EntryPoint, Floats, Routine, call, floats_at, read
from bayesfit.optimize.intervals import ConfidenceSet, Ends, confidence_set
from bayesfit.optimize.problem import FEW, Point, Problem
from bayesfit.optimize.profile import BLIND_STRIDE, LOWER, End, look_around
from bayesfit.optimize.search import Landscape

_MOST_STEPS = 300
_MOST_SHIFTS = 8
_MOST_VALLEYS = 64
_MOST_JUMPS, _SHORTER = 3, 0.3
"""A pull may leave its valley, so that the profile seems to jump. It is tried again so often, with shorter strides."""
_PULLING, _HOLDING = 0.1, 0.02
"""The penalty's width: as a share of a step outwards, and of a standard deviation where a value is held."""
_STALLS = 3
"""A formula that ever stronger pulls fail to move so many times has reached its extreme."""
_NO_PROGRESS, _FARTHEST = 1e-8, 1e8
"""In standard deviations of the formula."""
_POLE = 1e4
"""A formula that has grown by this factor, and would again within a standard deviation, is at a pole."""
_FAR = 1e6
"""In a parameter's standard deviations, this is as good as infinity, and its inverse as zero."""
_PROBE_RADII = (0.9, 0.3)
_RANDOM_PROBES = 8


class _Penalty(NamedTuple):
    cost: Routine
    formula: Routine
    size: int
    target: float
    width: float


@EntryPoint
def _penalised(context: int, inputs: int, outputs: int) -> float:
    c = read(_Penalty, context)
    x, gradient, slopes = floats_at(inputs, c.size), floats_at(outputs, c.size), np.empty(c.size)
    value, pull = call(c.cost, x, gradient), (call(c.formula, x, slopes) - c.target) / c.width
    for j in range(c.size):
        gradient[j] += 2 * pull * slopes[j] / c.width
    return value + pull * pull


class FormulaProfile:
    """`formula` is a routine from the whole vector to the value and its gradient."""

    def __init__(self, landscape: Landscape, formula: Routine, rise: float) -> None:
        self._landscape, self._problem, self._formula = landscape, landscape.focused, formula
        self._level, self._goal = landscape.best.value + rise, math.sqrt(rise)
        self._rng = np.random.default_rng(0)
        rough = self._problem.rough
        self._tolerance, self._slack = (
            (1e-5, 2e-3) if rough and len(self._problem.free) > 1 else (1e-10, 1e-6)
        )
        self._stride = min(0.55, self._goal) if rough else 0.7 * self._goal
        self._alone = 1 / np.sqrt(landscape.precision.diagonal())
        """Each parameter's error with all others held."""
        self.estimate, slopes = self.value(landscape.best), self._slopes(landscape.best.x)
        linear = math.sqrt(max(float(slopes @ landscape.metric @ slopes), 0))
        self._widening = min(max(linear / (self._scale(landscape.best.x) or 1.0), 0.1), 30.0)
        """What correlations make of the formula's error, as a factor."""
        probes = self._probes(slopes)
        self._seeds = [p for p in (*landscape.others, *probes) if p.value < self._level - self._slack]
        moves = np.abs([self.value(point) - self.estimate for point in probes])
        self.sigma = linear or float(moves[np.isfinite(moves)].max(initial=0))
        """A rough error, even where the formula is stationary. Zero if it does not vary."""

    def value(self, point: Point) -> float:
        return self._formula(point.x, np.empty(len(point.x)))

    def _slopes(self, x: Floats) -> Floats:
        gradient = np.empty(len(x))
        self._formula(x, gradient)
        return np.nan_to_num(gradient[self._problem.free], posinf=0, neginf=0)

    def _scale(self, x: Floats) -> float:
        """How far the formula moves near x when each parameter alone moves by its error."""
        return math.hypot(*(self._slopes(x) * self._alone))

    def _probes(self, slopes: Floats) -> list[Point]:
        """Points around the minimum, which show where a formula that is not monotonic has other branches."""
        problem, metric, n = self._problem, self._landscape.metric, len(slopes)
        rows = np.argsort(-np.abs(slopes * self._alone))[:FEW]
        random = self._rng.normal(size=(_RANDOM_PROBES, n)) * self._alone / math.sqrt(max(n, 1))
        axes = np.vstack([metric[rows] / np.sqrt(metric.diagonal()[rows, None]), random])
        points = np.tile(self._landscape.best.x, (2 * len(_PROBE_RADII) * len(axes), 1))
        points[:, problem.free] += self._goal * np.vstack(
            [s * r * axes for r in _PROBE_RADII for s in (1, -1)]
        )
        points = problem.clipped(points)
        return list(map(Point, points, problem.values(points).tolist()))

    def _steered(self, x: Floats, target: float, width: float) -> tuple[Problem, Floats]:
        """The problem with the penalty, and its metric near x."""
        whole, metric = self._problem, self._landscape.metric
        cost, guide = (
            Routine(_penalised.address, _Penalty(routine, self._formula, len(x), target, width))
            for routine in (whole.cost, whole.guide)
        )
        slopes = self._slopes(x) / width
        along = metric @ slopes
        stiffness = min(float(slopes @ along), 1e10)
        narrowed = metric - np.outer(along, along / (slopes @ along or 1.0)) * stiffness / (1 + stiffness)
        return replace(whole, cost=cost, guide=cost if whole.guide is whole.cost else guide), narrowed

    def _pulled(self, x: Floats, target: float, width: float) -> Point:
        problem, metric = self._steered(x, target, width)
        return self._problem.at(problem.descend_from_inside(x, metric, self._tolerance).x)

    def _held(self, x: Floats, value: float, width: float, precision: float) -> tuple[Point, float]:
        """The point of the profile at a value, and the target that keeps the penalised minimum there."""
        target = value
        for shift in range(_MOST_SHIFTS):
            point = self._pulled(x, target, width)
            x, miss = point.x, value - self.value(point)
            if not abs(miss) > precision or shift == _MOST_SHIFTS - 1:
                break
            target += miss
        return point, target

    def _width(self, x: Floats, step: float) -> float:
        return min(self._widening * self._scale(x) or step, step) * _HOLDING

    def _between(self, inside: Point, outside: Point, share: float, step: float) -> Point:
        """The share is taken in the parameters, where it means the same for every monotonic function."""
        ends = self.value(inside), self.value(outside)
        start = self._problem.at(inside.x + share * (outside.x - inside.x))
        if not min(ends) < (value := self.value(start)) < max(ends):
            start, value = inside, ends[0] + share * (ends[1] - ends[0])
        precision = 0.05 * min(abs(value - end) for end in ends)
        x = start.x if start.value < math.inf else inside.x
        point = self._held(x, value, self._width(x, step), precision)[0]
        if point.value < self._level or x is inside.x or not self._landscape.others:
            return point
        # The two ends may lie in different valleys.
        own = self._held(inside.x, value, self._width(inside.x, step), precision)[0]
        return own if own.value < point.value and abs(self.value(own) - value) < 2 * precision else point

    def _verified(self, point: Point, step: float) -> Point:
        """The point, or one of a lower branch at the same value of the formula."""
        landscape, width = self._landscape, self._width(point.x, step)
        held, target = self._held(point.x, self.value(point), width, 1e-3 * width)
        problem, metric = self._steered(held.x, target, width)
        own = problem.at(held.x)
        starts = [2 * landscape.best.x - point.x, *(p.x for p in landscape.others if p.value < self._level)]
        found = [problem.descend(x, self._steered(x, target, width)[1], self._tolerance) for x in starts]
        lower = problem.lowest_sighted([own, *found])
        lower = look_around(landscape, problem, lower, metric, self._tolerance, self._rng)
        gain, value = max(2 * self._slack, 1e-4), self.value(point)
        if not lower.value < own.value - gain:
            return point
        lower, _ = self._held(lower.x, value, width, 1e-3 * width)
        is_held = abs(self.value(lower) - value) < 0.01 * width
        return lower if is_held and lower.value < point.value - gain else point

    def _run_off(self, point: Point) -> Floats:
        """For each free parameter, the direction in which it has left the minimum far behind, or 0."""
        moves = (point.x - self._landscape.best.x)[self._problem.free]
        return np.sign(moves) * (np.abs(moves) > _FAR * self._alone)

    def _extreme(self, point: Point, side: int) -> End:
        """The end where the formula can go no further: its limit at a bound, at zero or at infinity."""
        x, free = point.x.copy(), self._problem.free
        (low, high), direction = self._problem.bounds[:, free], self._run_off(point)
        for limit in (low, high, np.clip(0, low, high)):
            x[free] = np.where(np.abs(x[free] - limit) < self._alone / _FAR, limit, x[free])
        x[free] = np.select([direction < 0, direction > 0], [low, high], x[free])
        position = side * np.fmax(side * self.value(point), side * self.value(Point(x, point.value)))
        return End(float(position), point, "bound" if math.isfinite(position) else "open")

    def _outwards(
        self, inside: Point, side: int, passed: list[Point], stride: float
    ) -> End | tuple[Point, Point, float]:
        """Pull until the threshold is passed: the last point inside, the first outside, and the step."""
        factor, stalls = stride * self._widening, 0
        for _ in range(_MOST_STEPS):
            here = self.value(inside)
            step = factor * self._scale(inside.x)
            if not step > 0 or stalls == _STALLS:
                return self._extreme(inside, side)
            way = abs(here - self.estimate)
            if not math.isfinite(here + step) or self._scale(inside.x) > _POLE * way > _POLE**2 * self.sigma:
                return End(side * math.inf, inside, "open")
            point = self._pulled(inside.x, here + side * step, step * _PULLING)
            progress, gain = side * (self.value(point) - here), abs(point.value - inside.value)
            if point.value > self._level and progress > 0:
                return inside, point, progress
            if factor > BLIND_STRIDE * self._widening and not self._problem.sees(point):
                factor = BLIND_STRIDE * self._widening
                continue
            level_ground = gain < self._slack
            if level_ground and way > _FARTHEST * self.sigma and progress > 0.3 * step:
                return End(side * math.inf, inside, "open")
            if level_ground and (self._run_off(inside) * self._slopes(inside.x)).any():
                return self._extreme(inside, side)
            stalled = level_ground and progress < _NO_PROGRESS * max(way, self.sigma)
            if progress < 0.3 * step:
                factor, stalls = (
                    min(factor / 10, 30.0) if stalled else factor / 3,
                    stalls + 1 if stalled else 0,
                )
            else:
                climb = abs(self._height(point) - self._height(inside))
                factor *= min(stride / climb, 3.0) if climb else 3.0
                stalls = stalls + 1 if stalled and gain < self._tolerance else 0
            if progress > 0:
                passed.append(inside := point)
        return End(self.value(inside), inside, "failed")

    def _height(self, point: Point) -> float:
        return math.sqrt(max(point.value - self._landscape.best.value, 0.0))

    def _crossing(self, inside: Point, outside: Point, step: float) -> tuple[Point, Point]:
        """The point on the threshold, or the first beyond it if the profile seems to jump; and the last inside."""
        streak = 0
        for _ in range(_MOST_STEPS // 5):
            share = (self._goal - self._height(inside)) / (self._height(outside) - self._height(inside))
            share = 0.5 if abs(streak) > 2 or outside.value == math.inf else min(max(share, 1e-3), 1 - 1e-3)
            point = self._between(inside, outside, share, step)
            if abs(miss := point.value - self._level) < self._slack:
                return point, inside
            inside, outside = (point, outside) if miss < 0 else (inside, point)
            streak = max(streak, 0) + 1 if miss < 0 else min(streak, 0) - 1
        return outside, inside

    def _end(self, inside: Point, side: int) -> End:
        passed: list[Point] = []
        end, jumps = None, 0
        for _ in range(_MOST_VALLEYS):
            found = self._outwards(inside, side, passed, self._stride * _SHORTER**jumps)
            if isinstance(found, End):
                end = found
                break
            crossing, last = self._crossing(*found)
            inside = self._verified(crossing, found[2])
            missed = abs(crossing.value - self._level) > 0.04 and not len(self._problem.stepped)
            on_a_branch = inside is not crossing and inside.value <= self._level
            jumps = jumps + 1 if missed else 0
            if jumps > _MOST_JUMPS or not (missed or on_a_branch):
                end = End(self.value(crossing), crossing, "failed" if missed else "crossing")
                break
            inside = inside if on_a_branch else last
        end = end or End(self.value(inside), inside, "failed")
        lower = [point for point in passed if point.value < self._landscape.best.value - LOWER]
        return replace(end, undercut=not all(map(self._problem.sees, lower)))

    def _walk(self, start: Point) -> Ends:
        return self._end(start, -1), self._end(start, 1)

    @np.errstate(all="ignore")
    def confidence_set(self) -> ConfidenceSet:
        """The values of the formula at which the profile lies below the threshold."""
        seeds = [seed for seed in self._seeds if math.isfinite(self.value(seed)) and self._problem.sees(seed)]
        return confidence_set(self._walk(self._landscape.best), seeds, self.value, self._walk)
