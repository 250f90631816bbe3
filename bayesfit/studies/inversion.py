"""From a test of single values to the end of the set that it accepts.

An end always lies between values that were tested. With discrete data the p-value is a sawtooth, so the search
goes on past the first rejected value, until the p-value is too low for another tooth to reach the level.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from scipy import special


class Test(NamedTuple):
    """The outcome at one value."""

    p_value: float
    toys: int
    """0 if the p-value is exact."""
    discrete: bool


class Steps(NamedTuple):
    """How finely a sawtooth is searched, in standard deviations."""

    shortest: float
    longest: float
    resolution: float
    hopeless: float
    """The share of the level below which the p-value does not come back."""


CHEAP_SUMS = Steps(2e-4, 0.03, 1e-5, 0.4)
COSTLY_SUMS = Steps(1e-2, 0.1, 2e-3, 0.6)
_TOYS = Steps(0.08, 0.2, 0.03, 0.6)

# In Monte Carlo errors of the p-value: where a bracket aims, what counts as decided, and what as the end itself.
_AIM, _CLEAR, _CLOSE = 3.0, 2.0, 0.5
_MOST_STEPS = 12
_MOST_TEETH = 200
_LONGEST_WALK = 2000


class End(NamedTuple):
    distance: float
    """From the anchor. It equals the room if no value was rejected."""
    error: float


class Inversion:
    """Finds one end. `test` takes the distance from an accepted anchor, in standard deviations up to `room`."""

    def __init__(
        self, test: Callable[[float], Test], size: float, toys: int, room: float, sums: Callable[[], Steps]
    ) -> None:
        self._test, self._size, self._room, self._sums = test, size, room, sums
        self._z = -float(special.ndtri(size))
        self._density = math.exp(-(self._z**2) / 2) / math.sqrt(2 * math.pi)
        self._noise = math.sqrt(size * (1 - size) / toys) / self._density
        """The Monte Carlo error of a significance at the level."""
        self._tests: dict[float, Test] = {}

    def end(self, guess: float) -> End:
        self._at(min(guess * (1 + min(_AIM * self._noise / max(self._z, 1), 0.5)), self._room))
        for _ in range(_MOST_TEETH):
            self._reject_beyond()
            self._accept_within()
            self._close_in()
            if not self._finds_another_tooth():
                break
        return self._result()

    def _at(self, distance: float) -> Test:
        if distance not in self._tests:
            self._tests[distance] = self._test(distance)
        return self._tests[distance]

    def _score(self, distance: float) -> float:
        """By how many Monte Carlo errors the value is rejected; negative if it is accepted."""
        if distance == 0:
            return -math.inf
        p_value, toys, _ = self._tests[distance]
        # Half a toy puts the zero between the last accepted count and the first rejected one.
        middle = p_value - 0.5 / (toys + 1) if toys else p_value
        return (-float(special.ndtri(min(max(middle, 1e-9), 0.99))) - self._z) / self._noise

    def _is_clear(self, distance: float) -> bool:
        if distance == 0:
            return True
        p_value, toys, _ = self._tests[distance]
        return not toys or abs(self._score(distance)) >= _CLEAR or p_value < 1.5 / (toys + 1)

    def _is_accepted(self, distance: float) -> bool:
        return distance == 0 or self._tests[distance].p_value > self._size * (1 + 1e-12)

    def _bracket(self, clear: bool = False) -> tuple[float, float | None]:
        """The outermost accepted value and the next one; or the nearest on each side that leave no doubt."""
        sure = [t for t in self._tests if not clear or self._is_clear(t)]
        inside = max((t for t in sure if self._is_accepted(t)), default=0.0)
        doubtful = max((t for t in self._tests if t not in sure), default=0.0) if clear else 0.0
        return inside, min((t for t in sure if t > max(inside, doubtful)), default=None)

    def _stride(self, distance: float, goal: float, attempt: int) -> float:
        """How far a value with the score `goal` should lie from this one."""
        return min(abs(goal - self._score(distance)) * self._noise, 1.5) * 1.6**attempt

    def _reject_beyond(self) -> None:
        for attempt in range(_MOST_STEPS):
            last = max(self._tests)
            if last == self._room or self._bracket(clear=True)[1] is not None:
                return
            self._at(min(last + self._stride(last, _AIM, attempt), self._room))

    def _accept_within(self) -> None:
        for attempt in range(_MOST_STEPS // 2):
            first = min(self._tests)
            if self._bracket(clear=True)[0] > 0 or first < self._noise / 4:
                return
            self._at(max(first - self._stride(first, -_AIM, attempt), first / 4))

    def _steps(self, distance: float) -> Steps:
        return _TOYS if self._tests[distance].toys else self._sums()

    def _is_discrete(self) -> bool:
        return any(self._tests[t].discrete for t in self._bracket() if t and self._tests[t].p_value > 0)

    def _nearest(self) -> float:
        """Of the bracket's two values, the one whose p-value is closer to the level."""
        return min((t for t in self._bracket() if t is not None), key=lambda t: abs(self._score(t)))

    def _close_in(self) -> None:
        for _ in range(5 * _MOST_STEPS):
            inside, outside = self._bracket()
            if outside is None:
                return
            possible = outside if self._tests[outside].p_value > 0 or not inside else inside
            share = 0.5
            if self._is_discrete() or not self._tests[possible].toys:
                if outside - inside < self._steps(possible).resolution:
                    return
            elif abs(self._score(self._nearest())) < _CLOSE or outside - inside < _CLOSE * self._noise:
                return
            elif inside:
                share = self._score(inside) / (self._score(inside) - self._score(outside))
            self._at(inside + min(max(share, 0.15), 0.85) * (outside - inside))

    def _finds_another_tooth(self) -> bool:
        """Walk outwards, in steps too short for the p-value to rise to the level unseen."""
        distance = self._bracket()[1]
        if distance is None or not self._is_discrete():
            return False
        for _ in range(_LONGEST_WALK):
            test, steps = self._tests[distance], self._steps(distance)
            if self._is_accepted(distance):
                return True
            fewest = 1.5 / (test.toys + 1) if test.toys else 0.0
            if distance == self._room or test.p_value < max(steps.hopeless * self._size, fewest):
                break
            step = min(max((self._size - test.p_value) / self._density, steps.shortest), steps.longest)
            distance = min(distance + step, self._room)
            self._at(distance)
        return False

    def _result(self) -> End:
        (inside, outside), (surely_inside, surely_outside) = self._bracket(), self._bracket(clear=True)
        if outside is None:
            return End(self._room, (inside - surely_inside) / _CLEAR if inside == self._room else 0.0)
        # Sums give way to toys where the outcomes become too many, which may be within the bracket.
        test = max((self._tests[t] for t in (inside, outside) if t), key=lambda own: own.toys)
        if not test.toys:
            return End(inside, max(outside - inside, 10 * CHEAP_SUMS.resolution))
        far, middle = surely_outside or max(self._tests), (inside + outside) / 2
        if self._is_discrete() or not surely_inside or self._tests[far].p_value == 0:
            doubt = max(middle - surely_inside, far - middle) / _CLEAR
            return End(middle, max(doubt, self._noise))
        error = (far - surely_inside) / (self._score(far) - self._score(surely_inside))
        if abs(miss := self._score(self._nearest())) < _CLOSE:
            return End(self._nearest(), error * math.hypot(1, miss))
        return End(middle, math.hypot(error, (outside - inside) / math.sqrt(12)))
