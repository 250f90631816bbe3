"""CLs as a function of the parameter, asymptotic or from toys, and where it falls to a level."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayesfit.model import BuiltModel
from bayesfit.model.problem import problem_of
from bayesfit.native import Floats
from bayesfit.optimize.curvature import metric_at
from bayesfit.optimize.search import Landscape, search
from bayesfit.studies.cls_result import BANDS
from bayesfit.studies.rates import Estimate
from bayesfit.studies.ratio import DataProfile, Ratios

_SIGMAS = np.array([-2.0, -1.0, 0.0, 1.0, 2.0])
_DEPTH = 25.0
"""No band comes back to the level in a valley of the Asimov profile that lies higher than this."""
_NO_RISE = 1e-6
_MOST_STEPS = 100
_ONE_SCALE = 10.0
_CLEAR = 2.0
"""In Monte Carlo errors."""


class Tested(NamedTuple):
    """CLs at one value."""

    values: Floats
    """The observed one, then the five expected ones."""
    errors: Floats
    clsb: float
    clb: float
    noisy: bool = False
    """Whether toys went into it."""


AT_ZERO = Tested(np.ones(6), np.zeros(6), 1.0, 1.0)


class Asymptotic:
    """The formulae for q̃ of Cowan, Cranmer, Gross and Vitells (arXiv:1007.1727, section 3.7)."""

    def __init__(self, built: BuiltModel, data: DataProfile, null: Floats) -> None:
        problem = problem_of(built.asimov(null), null)
        # The minimum is known. A search adds only what the profile needs to find its way among several.
        landscape = (
            search(problem, [null], depth=_DEPTH)
            if data.thorough
            else Landscape(problem, problem.at(null), [], metric_at(problem, null), True)
        )
        self._data, self._asimov = data, DataProfile(landscape, data.index, thorough=data.thorough)

    @property
    def valleys(self) -> list[float]:
        """The values that look most like no signal."""
        landscape = self._asimov.landscape
        return [float(point.x[self._asimov.index]) for point in (landscape.best, *landscape.others)]

    def __call__(self, value: float) -> Tested:
        q = self._data.rise(value) if self._data.estimate <= value else 0.0
        q_asimov = self._asimov.rise(value)
        if math.inf in (q, q_asimov):  # the value predicts less than nothing
            return Tested(np.zeros(6), np.zeros(6), 0.0, 1.0)
        if max(q, q_asimov) < _NO_RISE:
            return AT_ZERO
        # A value may look just like no signal and still be at odds with the data. CLs then tends to exp(−q/2).
        q_asimov = max(q_asimov, _NO_RISE)
        shift = math.sqrt(q_asimov)
        # How many standard deviations the data lie below the background, and the same for each band.
        deficit = math.sqrt(q) - shift if q <= q_asimov else (q - q_asimov) / (2 * shift)
        deficits = np.array([deficit, *-_SIGMAS])
        log_clsb, log_clb = special.log_ndtr(-deficits - shift), special.log_ndtr(-deficits)
        return Tested(np.exp(log_clsb - log_clb), np.zeros(6), math.exp(log_clsb[0]), math.exp(log_clb[0]))


def from_ensembles(ratios: Ratios, data: DataProfile, null: Floats, value: float) -> Tested:
    """CLs from experiments at the data's best fit for the value, and at that for zero."""
    point = data.at(value)
    if point.value == math.inf:
        return Tested(np.zeros(6), np.zeros(6), 0.0, 1.0)
    signal, background = ratios.ensemble(value, point.x), ratios.ensemble(value, null)
    statistics = [
        ratios.observed(value),
        *(background.quantile(level)[0] for level in special.ndtr(-_SIGMAS)),
    ]
    (clsb, clsb_error), (clb, clb_error) = (
        np.array([ensemble.share(q) for q in statistics]).T for ensemble in (signal, background)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        values = np.where(clb > 0, np.minimum(clsb / clb, 1), math.nan)
        errors = np.hypot(clsb_error, values * clb_error) / clb
    order = [0, *1 + np.argsort(values[1:])]
    noisy = not (signal.exact and background.exact)
    return Tested(values[order], errors[order], float(clsb[0]), float(clb[0]), noisy)


def _significance(cls: float) -> float:
    """A scale on which CLs is nearly a straight line in the parameter."""
    return -float(special.ndtri(max(cls, 1e-300) / 2))


class Curve:
    """The values that were tested so far. Each of its six lines is 1 at zero."""

    def __init__(self, test: Callable[[float], Tested], size: float, bound: float) -> None:
        self._test, self._size, self._bound = test, size, bound
        self.points = {0.0: AT_ZERO}

    @property
    def noisy(self) -> bool:
        return any(point.noisy for point in self.points.values())

    def add(self, values: Iterable[float]) -> None:
        for value in values:
            if (value := min(float(value), self._bound)) not in self.points:
                self.points[value] = self._test(value)

    def extend(self, factor: float, steps: int) -> None:
        """Go on until every line is below the level, or the bound is reached."""
        for _ in range(steps):
            last = max(self.points)
            if last == self._bound or not (self.points[last].values > self._size).any():
                return
            self.add([factor * last])

    def _miss(self, value: float, line: int) -> float:
        """Positive where the value is excluded."""
        point = self.points[value]
        # If no toy got there, CLs is known only to be about as small as its error.
        return _significance(point.values[line] or min(point.errors[line], self._size / 2)) - _significance(
            self._size
        )

    def _bracket(self, line: int, margin: float = 0.0) -> tuple[float, float | None]:
        """The outermost value that is not excluded and the next that is, each by `margin` errors."""
        gaps = {
            value: (point.values[line] - self._size, margin * point.errors[line])
            for value, point in self.points.items()
        }
        inside = max(value for value, (gap, least) in gaps.items() if gap > least)
        beyond = (value for value, (gap, least) in gaps.items() if value > inside and gap <= -least)
        return inside, min(beyond, default=None)

    def limit(self, line: int, tolerance: float) -> Estimate:
        """Where a line falls to the level for the last time, with its error; NaN if toys left it undefined."""
        for step in range(_MOST_STEPS):
            inside, outside = self._bracket(line)
            if any(value > inside and math.isnan(point.values[line]) for value, point in self.points.items()):
                return math.nan, math.nan
            if outside is None:
                return math.inf, 0.0
            below, above = self._miss(inside, line), self._miss(outside, line)
            share = below / (below - above) if below < above else 0.5
            if outside > _ONE_SCALE * inside and (inside or step > 1):
                # A plateau may span many decades, so find the right one first.
                self.add([math.sqrt(inside) * math.sqrt(outside) or outside * 0.1 ** min(step**2, 30)])
                continue
            if self.noisy:
                # Within half a standard deviation the line is straighter than toys can tell.
                if above - below < 0.5 or min(-below, above) < 0.05 or outside - inside < 0.03 * outside:
                    break
            elif min(-below, above) < tolerance or outside - inside < tolerance * outside:
                break
            self.add([inside + (0.5 if step % 3 == 2 else min(max(share, 1e-3), 0.999)) * (outside - inside)])
        assert outside is not None
        return inside + share * (outside - inside), self._error(line, inside if share < 0.5 else outside)

    def first_exclusion(self, line: int, tolerance: float) -> float | None:
        """Where a line first falls to the level, if it comes back above it."""
        inside = self._bracket(line)[0]
        excluded = [value for value, point in self.points.items() if point.values[line] <= self._size]
        if not excluded or min(excluded) > inside:
            return None
        part = Curve(self._test, self._size, min(excluded))
        part.points = {value: point for value, point in self.points.items() if value <= min(excluded)}
        first = part.limit(line, tolerance)[0]
        self.points |= part.points
        return first

    def _error(self, line: int, nearest: float) -> float:
        """The error of CLs at the level, over the slope between two values that leave no doubt."""
        inside, outside = self._bracket(line, _CLEAR)
        outside = outside or max(self.points)
        point = self.points[nearest or outside]
        error = point.errors[line] * math.sqrt(
            self._size / max(point.values[line], point.errors[line], 1e-300)
        )
        density = 2 * math.exp(-(_significance(self._size) ** 2) / 2) / math.sqrt(2 * math.pi)
        return float(
            error / density * (outside - inside) / (self._miss(outside, line) - self._miss(inside, line))
        )

    def frame(self, last: float) -> pd.DataFrame:
        """The curve up to the first value from `last` on."""
        end = min((value for value in self.points if value >= last), default=math.inf)
        rows = {
            value: [point.values[0], point.errors[0], *point.values[1:]]
            for value, point in sorted(self.points.items())
            if value <= end
        }
        columns = ["observed", "observed_error", *BANDS]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("value")
