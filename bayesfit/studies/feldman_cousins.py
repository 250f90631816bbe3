"""Intervals and limits from a Neyman construction, for few events or a parameter near a bound."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesfit import progress as bars
from bayesfit.display import Block, Displayed, Grid, percent, rounded
from bayesfit.errors import InputError, suggest, whole_number
from bayesfit.files import PathLike
from bayesfit.frequentist.fitting import solved
from bayesfit.frequentist.notes import faults_of
from bayesfit.frequentist.scanning import require_measurable
from bayesfit.model import BuiltModel, Model, built_of
from bayesfit.model.problem import problem_of
from bayesfit.optimize.search import search
from bayesfit.statistics.distribution import threshold
from bayesfit.studies import rates
from bayesfit.studies.inversion import CHEAP_SUMS, COSTLY_SUMS, Inversion, Test
from bayesfit.studies.ratio import DataProfile, Ratios
from bayesfit.studies.slope import Slope, ridges
from bayesfit.studies.tables import fit_notes, for_user
from bayesfit.studies.toys import fingerprint
from bayesfit.studies.workers import Study, Where, Workers

_SIDES = {"both": 0, "upper": 1, "lower": -1}
_BELT = ["rise", "critical", "critical_error", "failed", "p_value", "p_value_error"]
_TIES = 3e-6
"""No end is known better than this in the rise, since ties are judged within the rounding of a fit."""
_WORTH_TESTING = 3.0
"""Another minimum is tested if it lies less than this above the highest threshold that was seen."""


@dataclass(frozen=True, repr=False, eq=False)
class ToyInterval(Displayed):
    """A confidence interval or limit whose threshold comes from toys, or from a sum over all outcomes.

    Attributes
    ----------
    parameter, estimate, cl, side
        What was asked for, and the best fit.
    lower, upper, at_bound
        The outermost accepted values around the best fit, and for each whether it is the parameter's bound.
        A limit lies beyond all accepted values, and its other end is the bound.
    segments
        The whole set as sorted `(lower, upper)` pairs: more than one if other minima are accepted too.
    errors
        The Monte Carlo errors of the two ends; for a sum, the precision of the search.
    exact
        Whether all outcomes were summed, so that no toy was drawn.
    asimov
        Whether the model's data are Asimov data, so that this is an expected result.
    asymptotic
        The ends with the threshold from the χ² law.
    credible
        The posterior's highest-density interval or one-sided limit, if a trace was given.
    belt
        A row for each value that was tested: the data's `rise` there, the `critical` rise with its
        `critical_error`, the number of toys that `failed`, and the `p_value` with its `p_value_error`.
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
    segments: tuple[tuple[float, float], ...] = ()
    exact: bool = False
    asimov: bool = False

    def _blocks(self) -> list[Block]:
        width = abs(self.upper - self.lower)
        error = max(*self.errors, width / 300 if width < math.inf else 0) if any(self.errors) else width / 30

        def cell(x: float, own: float, at_bound: bool) -> str:
            if at_bound:
                return f"{rounded(x, error)} (bound)"
            return f"{rounded(x, error)} ± {rounded(own, error)}" if own > error / 20 else rounded(x, error)

        ends = map(cell, (self.lower, self.upper), self.errors, self.at_bound)
        rows = [["exact sum" if self.exact else "toys", *ends]]
        pairs = [("and", pair) for pair in self.segments if pair != (self.lower, self.upper)]
        for title, pair in (*pairs, ("asymptotic", self.asymptotic), ("credible", self.credible)):
            rows += [[title, *(rounded(x, error) for x in pair)]] if pair else []
        what = "Feldman–Cousins interval" if self.side == "both" else f"{self.side} limit"
        title = f"{percent(self.cl)} {what} for {self.parameter}, whose best fit is {rounded(self.estimate, error)}."
        title += " It is an expected result, from Asimov data." if self.asimov else ""
        return [title if self.exact else f"{title} Seed {self.seed}.", Grid(["from", "lower", "upper"], rows)]


Ends = list[tuple[float, float]]
"""A segment's lower and upper end, each with its error."""


class _Construction:
    """Tests values of one parameter against experiments drawn there, with the others at their profile."""

    def __init__(self, built: BuiltModel, data: DataProfile, ratios: Ratios, cl: float, toys: int) -> None:
        self._data, self._ratios, self._cl, self._toys = data, ratios, cl, toys
        self.bounds = built.parameters[built.space.names[data.index]].bounds
        self.belt: dict[float, list[float]] = {}
        self._tests: dict[float, Test] = {}
        self.notes: list[str] = []
        others = [float(other.x[data.index]) for other in data.landscape.others]
        self._valleys = [*others, *filter(math.isfinite, self.bounds)]
        self._ridges = ridges(data, [data.estimate, *self._valleys])

    def _test(self, value: float) -> Test:
        if value not in self._tests:
            point = self._data.at(value)
            if point.value == math.inf:
                return Test(0.0, 0, False)
            ensemble, rise = self._ratios.ensemble(value, point.x), self._ratios.observed(value)
            p_value, toys = ensemble.p_value(rise), 0 if ensemble.exact else len(ensemble.statistics)
            self.belt[value] = [rise, *ensemble.quantile(self._cl), ensemble.failed, *p_value]
            self._tests[value] = Test(p_value[0], toys, ensemble.is_discrete(1 - self._cl))
        return self._tests[value]

    def end(self, anchor: float, direction: int, rise: float, guess: float = math.inf) -> tuple[float, float]:
        """The end of the segment around an accepted value, or the next ridge if that is accepted; and its error.

        The search begins where the profile has risen by `rise`, which may be near `guess`.
        """
        bound = self.bounds[max(direction, 0)]
        ahead = (x for x in self._ridges if direction * (x - anchor) > 0)
        last = min(ahead, key=lambda x: direction * x, default=bound)
        if last == anchor:
            return last, 0.0
        stride = abs(guess - anchor)
        slope = Slope(self._data, anchor, last, stride if 0 < stride < math.inf else self._data.sigma)
        inversion = Inversion(
            lambda height: self._test(slope.value(height)),
            1 - self._cl,
            self._toys,
            slope.room,
            lambda: CHEAP_SUMS if self._ratios.sums_are_cheap else COSTLY_SUMS,
        )
        height, doubt = inversion.end(max(math.sqrt(rise) - math.sqrt(self._data.rise(anchor)), 0.5))
        value, doubt = (
            slope.value(height),
            max(doubt, _TIES / max(height, math.sqrt(_TIES))) if doubt else 0.0,
        )
        error = abs(slope.value(height + doubt) - slope.value(height - doubt)) / 2
        if height < slope.room:
            return value, error
        if value != last:
            side = "upper" if direction > 0 else "lower"
            wall = ", up to where a bin's prediction stops being positive" if slope.walled else ""
            self.notes.append(f"No value on the {side} side was rejected{wall}.")
        return (value if slope.walled else last), (2 * error if value == last else 0.0)

    def further_segments(self, main: Ends, side: int, rise: float) -> list[Ends]:
        """Those around other minima and at the bounds, if the test accepts them."""
        problem, found = self._data.landscape.problem, [main]
        for anchor in self._valleys:
            if any(lower <= anchor <= upper for (lower, _), (upper, _) in found):
                continue
            highest = max([rise, *(row[1] for row in self.belt.values())])
            if self._data.rise(anchor) > highest + _WORTH_TESTING:
                continue
            if problem.sees(self._data.at(anchor)) and self._test(anchor).p_value > 1 - self._cl:
                found.append([self.end(anchor, d, rise) if d != -side else main[d > 0] for d in (-1, 1)])
        return found[1:]


def _joined(segments: list[Ends]) -> list[Ends]:
    joined: list[Ends] = []
    for lower, upper in sorted(segments):
        if joined and lower[0] <= joined[-1][1][0]:
            joined[-1][1] = max(joined[-1][1], upper)
        else:
            joined.append([lower, upper])
    return joined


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

    A value is accepted if more than 1 − `cl` of the toys drawn there have a profile at least as high as
    the data's. The other parameters are profiled in every fit, and the toys are drawn at their best fit
    to the real data for that value. If only counts vary and their outcomes are few, they are summed exactly.

    Parameters
    ----------
    model, parameter
        The measurement, and the parameter. Its bounds are the physical region.
    cl
        The confidence level.
    side
        `"both"` for the unified interval; `"upper"` or `"lower"` for a limit. Choose before seeing the data.
    toys
        How many at each value that is tested, of which an end takes about four, and a dozen if events are few.
    trace
        A trace of the same model, to set the credible interval or limit beside the result.
    seed, executor, checkpoint, progress
        As for `calibrate`.

    Returns
    -------
    ToyInterval
        The ends with their errors, beside the asymptotic and the credible ones.

    Raises
    ------
    InputError
        If the parameter is fixed or unmeasurable, the toys are too few for the level, or most of them fail.

    References
    ----------
    G. J. Feldman and R. D. Cousins, Phys. Rev. D 57 (1998) 3873. Their tables for a Poisson signal also force
    the upper end to fall with the background, which this plain construction does not.

    Examples
    --------
    >>> import bayesfit as bf
    >>> found = bf.feldman_cousins(bf.examples.example1(seed=1).model(), "a", toys=100, seed=1)
    >>> found.lower < found.estimate < found.upper
    True
    """
    built = built_of(model)
    require_measurable(built, parameter)
    if side not in _SIDES:
        raise InputError(f"There is no side {side!r}. {suggest(side, _SIDES)}")
    rise, sign, index = threshold(cl), _SIDES[side], built.space.names.index(parameter)
    if sign and cl <= 0.5:
        raise InputError(f"A limit needs a level above 0.5, not {cl}.")
    rise = float(special.ndtri(cl)) ** 2 if sign else rise
    toys = whole_number(toys, f"At the level {percent(cl)}, toys", math.ceil(round(3 / (1 - cl), 6)))
    bounds = built.parameters[parameter].bounds
    credible = None if trace is None else _credible(trace, parameter, cl, side, bounds)

    with bars.showing(progress), Workers(executor) as workers:
        with bars.task("Fitting the data"):
            solution = solved(built, search(problem_of(built)), [parameter], rise)
        faults, data = faults_of(built, solution, {}), DataProfile(solution.landscape, index)
        facts = ("feldman_cousins", fingerprint(built), parameter, cl, side, toys)
        study = Study(workers, seed, checkpoint, facts)
        ratios = Ratios(built, data, sign, toys, study)
        construction = _Construction(built, data, ratios, cl, toys)
        main, asymptotic = [(bounds[0], 0.0), (bounds[1], 0.0)], list(bounds)
        for direction, guess in zip((-1, 1), solution.ends[index], strict=True):
            if direction != -sign:
                main[direction > 0] = construction.end(data.estimate, direction, rise, guess.position)
                asymptotic[direction > 0] = float(guess.position)
                if guess.kind == "failed":
                    slope = Slope(data, data.estimate, bounds[direction > 0], data.sigma)
                    asymptotic[direction > 0] = slope.value(math.sqrt(rise))
        segments = _joined([main, *construction.further_segments(main, sign, rise)])
    (lower, lower_error), (upper, upper_error) = next(
        s for s in segments if s[0][0] <= data.estimate <= s[1][0]
    )
    notes = faults + list(dict.fromkeys(construction.notes))
    if len(segments) > 1:
        notes.append(
            "Values around another minimum are accepted too. Quote all segments: only the whole set covers."
        )
    if sign and abs((upper if sign > 0 else lower) - bounds[sign < 0]) <= 2 * max(lower_error, upper_error):
        notes.append(
            "The limit excludes all but the bound, and so values to which the experiment is not sensitive. "
            "Use side='both', or upper_limit."
        )
    notes += fit_notes(model, built, solution.landscape, second_minima=False)
    belt = pd.DataFrame.from_dict(construction.belt, orient="index", columns=_BELT)
    return ToyInterval(
        parameter,
        data.estimate,
        cl,
        side,
        lower,
        upper,
        (lower == bounds[0] > -math.inf, upper == bounds[1] < math.inf),
        (lower_error, upper_error),
        (asymptotic[0], asymptotic[1]),
        credible,
        belt.sort_index().rename_axis("value"),
        not faults,
        for_user(built, notes + rates.failure_notes(ratios.failures, len(ratios.failures))) + study.notes(),
        study.seed,
        tuple((low, high) for (low, _), (high, _) in segments),
        bool(construction.belt) and not ratios.failures,
        built.is_asimov,
    )


def _credible(
    trace: Any, name: str, cl: float, side: str, bounds: tuple[float, float]
) -> tuple[float, float]:
    """The posterior's shortest interval, or its one-sided limit with the bound as the other end."""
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
