"""Intervals and limits from a Neyman construction with toys, for a parameter near a bound."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayesfit import progress as bars
from bayesfit.display import Block, Displayed, Grid, percent, rounded
from bayesfit.errors import InputError, suggest, whole_number
from bayesfit.files import PathLike
from bayesfit.frequentist.fitting import faults_of, solved
from bayesfit.frequentist.scanning import require_measurable
from bayesfit.model import BuiltModel, Model, built_of
from bayesfit.model.problem import problem_of
from bayesfit.optimize.problem import Point
from bayesfit.optimize.profile import Profile, find_end
from bayesfit.optimize.search import Landscape, search
from bayesfit.statistics.distribution import threshold
from bayesfit.studies import rates
from bayesfit.studies.ratio import HeldToys, Hints
from bayesfit.studies.toys import ToyGenerator, fingerprint
from bayesfit.studies.workers import Study, Where, Workers

# Values are tested where the root of the data's profile has these steps, in standard deviations.
_STEP = 0.25
_MOST_VALUES = 24


@dataclass(frozen=True, repr=False, eq=False)
class ToyInterval(Displayed):
    """A confidence interval or limit whose threshold comes from toys.

    Attributes
    ----------
    parameter, estimate, cl, side
        What was asked for, and the best fit.
    lower, upper, at_bound
        The ends, and for each whether it is the parameter's bound. A limit's other end is the bound.
    errors
        The Monte Carlo errors of the two ends.
    asymptotic
        The ends with the threshold from the χ² law.
    credible
        The posterior's highest-density interval or one-sided limit, if a trace was given.
    belt
        A row for each value that was tested: the data's `rise` there, the `critical` rise from the toys
        with its `critical_error`, and the number of toys that `failed`.
    valid, notes, seed
        Whether it can be trusted, sentences on anything unusual, and the seed that repeats it.
    """

    parameter: str
    estimate: float
    cl: float
    side: str
    lower: float
    upper: float
    at_bound: tuple[bool, bool]
    errors: tuple[float, float]
    asymptotic: tuple[float, float]
    credible: tuple[float, float] | None
    belt: pd.DataFrame
    valid: bool
    notes: list[str]
    seed: int

    def _blocks(self) -> list[Block]:
        error = max(self.errors) or abs(self.upper - self.lower) / 30
        ends = zip((self.lower, self.upper), self.errors, self.at_bound, strict=True)
        rows = [
            [
                "toys",
                *(rounded(x, error) + (" (bound)" if at else f" ± {rounded(e, error)}") for x, e, at in ends),
            ]
        ]
        for title, pair in (("asymptotic", self.asymptotic), ("credible", self.credible)):
            rows += [[title, *(rounded(x, error) for x in pair)]] if pair else []
        what = "Feldman–Cousins interval" if self.side == "both" else f"{self.side} limit"
        return [
            f"{percent(self.cl)} {what} for {self.parameter}, whose best fit is {rounded(self.estimate, error)}. "
            f"Seed {self.seed}.",
            Grid(["from", "lower", "upper"], rows),
        ]


class _Construction:
    """Tests values of one parameter against toys drawn there, with the others at their profile."""

    def __init__(
        self,
        built: BuiltModel,
        landscape: Landscape,
        name: str,
        cl: float,
        side: str,
        toys: int,
        study: Study,
    ) -> None:
        self._built, self._name, self._cl, self._side, self._toys, self._study = (
            built,
            name,
            cl,
            side,
            toys,
            study,
        )
        self._place, self._hints, self._best = (
            built.space.names.index(name),
            Hints.of(landscape),
            landscape.best,
        )
        self._profile = Profile(landscape, [self._place])
        self.root = math.sqrt(threshold(cl)) if side == "both" else float(special.ndtri(cl))
        self.belt: dict[float, dict[str, float]] = {}
        self.failures: list[str] = []
        self.notes: list[str] = []

    def position(self, direction: int, root: float) -> float:
        """Where the data's profile has risen by the square of `root`."""
        return float(
            find_end(self._profile, direction, root**2).position if root > 0 else self._best.x[self._place]
        )

    def _at(self, value: float) -> Point:
        return self._profile.verify(self._profile.follow(np.array([value]), self._best))

    def _rise(self, value: float) -> float:
        return max(self._at(value).value - self._best.value, 0.0)

    def _test(self, value: float) -> dict[str, float]:
        if value not in self.belt:
            first, point = len(self.belt) * self._toys, self._at(value)
            work = HeldToys(ToyGenerator(self._built, point.x), [self._place], self._hints, first)
            rows = self._study.run(
                work, range(first, first + self._toys), f"Toys at {self._name} = {value:.4g}"
            )
            self.failures += [row["failure"] for row in rows]
            # A limit counts only fluctuations towards the side that it excludes.
            counts = {"both": (True, False), "upper": (False,), "lower": (True,)}[self._side]
            rises = np.array([row["rise"] * (row["above"] in counts) for row in rows if not row["failure"]])
            if len(rises) * (1 - self._cl) < 1:
                raise InputError(rates.failure_notes(self.failures, len(self.failures))[0])
            shift = math.sqrt(self._cl * (1 - self._cl) / len(rises))
            # With this plotting position the real data, as one more toy, fall below it with probability cl.
            low, critical, high = np.quantile(
                rises, np.clip(self._cl + np.array([-shift, 0, shift]), 0, 1), method="weibull"
            )
            self.belt[value] = {
                "rise": max(point.value - self._best.value, 0.0),
                "critical": critical,
                "critical_error": (high - low) / 2,
                "failed": len(rows) - len(rises),
            }
        return self.belt[value]

    def end(self, direction: int) -> tuple[float, float]:
        """One end and its Monte Carlo error: a bracket of an accepted and a rejected value, then the crossing."""
        bound = self._built.parameters[self._name].bounds[max(direction, 0)]
        estimate = float(self._best.x[self._place])
        if estimate == bound:
            return bound, 0.0
        root, inside, outside = self.root + _STEP / 2, None, None
        for _ in range(_MOST_VALUES):
            value = self.position(direction, root)
            if not math.isfinite(value) or value == inside:
                break
            if value == outside:
                root = min(root, math.sqrt(self.belt[value]["rise"])) - _STEP
                continue
            tested = self._test(value)
            gap = math.sqrt(tested["critical"]) - math.sqrt(tested["rise"])
            inside, outside = (value, outside) if gap >= 0 else (inside, value)
            if inside is not None and outside is not None:
                return self._crossing(inside, outside)
            root = math.sqrt(tested["rise"]) + gap + math.copysign(_STEP / 2, gap)
        if inside != bound:
            self.notes.append(
                f"No value on the {'upper' if direction > 0 else 'lower'} side was rejected"
                + (", up to where a bin's prediction stops being positive." if value == inside else ".")
            )
        return (value if value == inside else bound), 0.0

    def _crossing(self, inside: float, outside: float) -> tuple[float, float]:
        near, far = self.belt[inside], self.belt[outside]

        def between(share: float, key: str) -> float:
            return near[key] + share * (far[key] - near[key])

        def excess(share: float) -> float:
            rise = (
                between(share, "rise") if share in (0, 1) else self._rise(inside + share * (outside - inside))
            )
            return min(rise, 1e6) - between(share, "critical")

        share = optimize.brentq(excess, 0, 1, xtol=1e-3)
        slope = (excess(1) - excess(0)) / abs(outside - inside)
        return inside + share * (outside - inside), between(share, "critical_error") / slope


def feldman_cousins(
    model: Model,
    parameter: str,
    *,
    cl: float = 0.9,
    side: str = "both",
    toys: int = 2000,
    seed: int | None = None,
    executor: Where = None,
    trace: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> ToyInterval:
    """A Feldman–Cousins interval, or a one-sided limit, that keeps its coverage near a bound.

    A value is accepted if the data's profile there is below the `cl` quantile of the same in toys drawn
    at that value. The other parameters are profiled in every fit, and the toys are drawn at their best
    fit to the real data for that value.

    Parameters
    ----------
    model, parameter
        The measurement, and the parameter. Its bounds are the physical region.
    cl
        The confidence level.
    side
        `"both"` for the unified interval; `"upper"` or `"lower"` for a limit. Choose before seeing the data.
    toys
        How many at each value that is tested, of which there are two or three for an end.
    trace
        A trace of the same model, to set the credible interval or limit beside the result.
    seed, executor, checkpoint, progress
        As for `calibrate`.

    Examples
    --------
    >>> import bayesfit as bf
    >>> found = bf.feldman_cousins(bf.examples.example1(seed=1).model(), "a", toys=100, seed=1)
    >>> found.lower < found.estimate < found.upper
    True
    """
    built, sides = built_of(model), {"both": (-1, 1), "upper": (1,), "lower": (-1,)}
    require_measurable(built, parameter)
    if side not in sides:
        raise InputError(f"There is no side {side!r}. {suggest(side, sides)}")
    threshold(cl)
    if side != "both" and cl <= 0.5:
        raise InputError(f"A limit needs a level above 0.5, not {cl}.")
    toys = whole_number(toys, f"At the level {percent(cl)}, toys", math.ceil(round(3 / (1 - cl), 6)))
    bounds = built.parameters[parameter].bounds
    credible = None if trace is None else _credible(trace, parameter, cl, side, bounds)

    with bars.showing(progress), Workers(executor) as workers:
        with bars.task("Fitting the data"):
            solution = solved(built, search(problem_of(built)), [parameter], 1.0)
        landscape, faults = solution.landscape, faults_of(built, solution, {})
        study = Study(
            workers, seed, checkpoint, ("feldman_cousins", fingerprint(built), parameter, cl, side, toys)
        )
        construction = _Construction(built, landscape, parameter, cl, side, toys, study)
        ends, asymptotic = [(bounds[0], 0.0), (bounds[1], 0.0)], list(bounds)
        for direction in sides[side]:
            ends[direction > 0] = construction.end(direction)
            asymptotic[direction > 0] = construction.position(direction, construction.root)
    (lower, lower_error), (upper, upper_error) = ends
    notes = (
        faults + construction.notes + rates.failure_notes(construction.failures, len(construction.failures))
    )
    place = built.space.names.index(parameter)
    notes += [
        f"A second minimum at {parameter} = {other.x[place]:.4g}, outside the interval, may be acceptable too."
        for other in landscape.others
        if other.value < landscape.best.value + construction.root**2 + 1
        and not lower <= other.x[place] <= upper
    ]
    belt = pd.DataFrame.from_dict(construction.belt, orient="index").sort_index().rename_axis("value")
    return ToyInterval(
        parameter,
        float(landscape.best.x[place]),
        cl,
        side,
        lower,
        upper,
        (lower == bounds[0] > -math.inf, upper == bounds[1] < math.inf),
        (float(lower_error), float(upper_error)),
        (asymptotic[0], asymptotic[1]),
        credible,
        belt,
        not faults,
        notes + study.notes(),
        study.seed,
    )


def _credible(
    trace: Any, name: str, cl: float, side: str, bounds: tuple[float, float]
) -> tuple[float, float]:
    from bayesfit.bayesian.compat import hdi
    from bayesfit.bayesian.traces import draws_of

    draws = draws_of(trace, name)
    if side == "both":
        lower, upper = hdi(draws, cl).tolist()
        return lower, upper
    return (
        (bounds[0], float(np.quantile(draws, cl)))
        if side == "upper"
        else (float(np.quantile(draws, 1 - cl)), bounds[1])
    )
