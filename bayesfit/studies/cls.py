"""The CLs test and its upper limit, observed and expected."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from bayesfit import progress as bars
from bayesfit.display import percent
from bayesfit.errors import InputError, listed, whole_number
from bayesfit.files import PathLike
from bayesfit.frequentist.fitting import solved
from bayesfit.frequentist.notes import faults_of
from bayesfit.frequentist.scanning import require_measurable
from bayesfit.model import BuiltModel, Model, built_of
from bayesfit.model.problem import problem_of
from bayesfit.optimize.search import search
from bayesfit.statistics.distribution import threshold
from bayesfit.studies import rates
from bayesfit.studies.cls_curve import AT_ZERO, Asymptotic, Curve, Tested, from_ensembles
from bayesfit.studies.cls_result import CLs, UpperLimit
from bayesfit.studies.draws import draws_by_name
from bayesfit.studies.nested import lost_parameters
from bayesfit.studies.ratio import DataProfile, Ratios
from bayesfit.studies.tables import for_user
from bayesfit.studies.toys import fingerprint
from bayesfit.studies.workers import Study, Where, Workers

_FEW_EVENTS = 10
_LOWEST_BAND = 0.02275
"""The probability of a deficit of 2σ or more."""
_FARTHEST_DOUBLING = 30
_CURVE_POINTS, _CURVE_MARGIN = 30, 1.2
_LINES = ("observed", "expected −2σ", "expected −1σ", "median expected", "expected +1σ", "expected +2σ")


class _Analysis:
    """The data's fits, with the parameter kept from falling below zero, as q̃ is defined."""

    def __init__(self, built: BuiltModel, name: str) -> None:
        parameter = built.parameters[name]
        if parameter.bounds[0] < 0:
            built = built.with_parameters(
                {name: {"start": max(parameter.start, 0.0), "bounds": (0.0, parameter.bounds[1])}}
            )
        self.built, self.name, self.index = built, name, built.space.names.index(name)
        with bars.task("Fitting the data"):
            solution = solved(built, search(problem_of(built)), [name], 1.0)
        landscape, self.faults = solution.landscape, faults_of(built, solution, {})
        thorough = bool(built.nonlinear or landscape.others or landscape.problem.rough)
        self.data = DataProfile(landscape, self.index, thorough=thorough)
        null = self.data.profile.verify(self.data.at(0.0))
        self.null = null.x
        if null.value == math.inf:
            # Events that only the signal can explain: the background is then taken as the free fit has it.
            self.null = landscape.best.x.copy()
            self.null[self.index] = 0.0
        rows = self._expectation(0.0)
        if not np.all((rows[0] >= 0) & (rows[0] < math.inf)):
            raise InputError(
                f"CLs compares with {name} = 0, where a bin's prediction is negative or undefined."
            )
        self.ratios: Ratios | None = None
        self.study: Study | None = None

    @cached_property
    def asymptotic(self) -> Asymptotic:
        return Asymptotic(self.built, self.data, self.null)

    @contextmanager
    def drawing(
        self, toys: int, seed: int | None, executor: Where, checkpoint: PathLike | None, asked: Any
    ) -> Iterator[None]:
        with Workers(executor) as workers:
            self.study = Study(
                workers, seed, checkpoint, ("cls", fingerprint(self.built), self.name, asked, toys)
            )
            self.ratios = Ratios(self.built, self.data, 1, toys, self.study)
            yield

    def __call__(self, value: float) -> Tested:
        if value == 0:
            return AT_ZERO
        return (
            from_ensembles(self.ratios, self.data, self.null, value)
            if self.ratios
            else self.asymptotic(value)
        )

    @property
    def method(self) -> str:
        return "asymptotic" if not self.ratios else "toys" if self.ratios.failures else "exact"

    @property
    def seed(self) -> int | None:
        return self.study.seed if self.study else None

    def _expectation(self, value: float) -> np.ndarray:
        x, rows = self.null.copy(), np.empty((3, len(self.built.counts)))
        x[self.index] = value
        self.built.expectation(x, rows)
        return rows

    def _effective_events(self, value: float) -> float:
        """The count of a single bin that would be as skewed as the bins are together, by their weight in the test."""
        without, with_signal = self._expectation(0.0), self._expectation(value)
        means, variances = (without + with_signal)[[0, 2]] / 2
        weights = (with_signal[0] - without[0]) ** 2 / variances
        used = (weights > 0) & (means > 0)
        skew = (weights[used] ** 1.5 * np.sqrt(variances[used]) / means[used]).sum()
        return float(weights[used].sum() ** 3 / skew**2) if skew > 0 else math.inf

    def notes(self, value: float) -> list[str]:
        """On the method, at the value that matters."""
        if self.ratios and self.study:
            return rates.failure_notes(self.ratios.failures, len(self.ratios.failures)) + self.study.notes()
        notes = []
        if (events := self._effective_events(value)) < _FEW_EVENTS:
            notes.append(
                f"The bins that hold the signal count like one bin of {events:.2g} events, which is too few to "
                "rely on the asymptotic formulae. Ask for toys."
            )
        if self.built.nonlinear and (lost := lost_parameters(self.built, {self.name: 0.0})):
            notes.append(
                f"Without signal {listed(lost)} cannot be measured, so the asymptotic formulae do not hold. Fix "
                "that and set a limit for each of its values, or ask for toys."
            )
        return notes

    def all_faults(self, observed: float, value: float) -> list[str]:
        faults = list(self.faults)
        if self.data.profile.lowest.value < self.data.landscape.best.value - 0.01:
            faults.append(
                "The fit failed: the profile falls below its minimum. Try other start values or bounds."
            )
        problem = self.data.landscape.problem
        for own in (0.0, value) if value < math.inf else (0.0,):
            if problem.is_blind(self.data.at(own).x[None])[0]:
                faults.append(
                    f"At {self.name} = {own:.4g} so few simulated events carry the weight that the statistic would "
                    "fit any data. Use marginal=True, or simulate more."
                )
        if math.isnan(observed):
            faults.append(
                "No toy without signal lies as low as the data, so CLs is undefined. Use more toys, and check "
                "the background."
            )
        return faults


def require_signal(built: BuiltModel, name: str) -> float:
    """The upper bound of a parameter that can be tested against zero."""
    require_measurable(built, name)
    low, high = built.parameters[name].bounds
    if not low <= 0 < high:
        raise InputError(
            f"CLs compares positive values of {name!r} with zero, but its bounds are ({low:g}, {high:g}). Let them "
            "start at 0, or use feldman_cousins."
        )
    return high


def cls(
    model: Model,
    values: Mapping[str, float],
    *,
    toys: int | None = None,
    seed: int | None = None,
    executor: Where = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> CLs:
    """Test one value of a signal's strength by CLs, which excludes nothing that the experiment cannot see.

    The statistic is q̃: the rise of the cost at the value, with all other parameters profiled, or 0 if the best
    fit lies above it. CLs is its p-value at the value, over its p-value at zero.

    Parameters
    ----------
    model
        The measurement.
    values
        One parameter and its value, such as `{"mu": 1}`.
    toys
        How many to draw at the value and at zero, each with the other parameters at their best fit there. If
        only counts vary and their outcomes are few, they are summed exactly. Without any, the asymptotic
        formulae are used, with Asimov data at the best fit for zero.
    seed, executor, checkpoint, progress
        As for `calibrate`.

    Returns
    -------
    CLs
        The observed value and the five expected ones.

    Raises
    ------
    InputError
        Unless the parameter is measurable, and its bounds hold zero and the value.

    References
    ----------
    A. L. Read, J. Phys. G 28 (2002) 2693. G. Cowan, K. Cranmer, E. Gross and O. Vitells, arXiv:1007.1727.

    Examples
    --------
    >>> import bayesfit as bf
    >>> bf.cls(bf.examples.example1(seed=1).model(), {"a": 2}).observed < 0.05
    True
    """
    built = built_of(model)
    if not hasattr(values, "keys") or len(values) != 1:
        raise InputError(f"cls tests one parameter's value, such as {{'mu': 1}}, not {values!r}.")
    (name,) = values.keys()
    bound = require_signal(built, name)
    value = built.named(built.vector(values, complete=False))[name]
    if not (0 <= value <= bound and math.isfinite(value)):
        raise InputError(f"The value {value:g} of {name!r} must lie between 0 and its bound {bound:g}.")
    toys = None if toys is None else whole_number(toys, "toys", 1)
    with bars.showing(progress):
        analysis = _Analysis(built, name)
        if toys is None:
            found = analysis(value)
        else:
            with analysis.drawing(toys, seed, executor, checkpoint, value):
                found = analysis(value)
    observed, *expected = found.values.tolist()
    faults, notes = analysis.all_faults(observed, value), analysis.notes(value)
    if found.noisy and not found.values.all():
        notes.append("Where CLs is 0, no toy with signal lay as low. Use more toys to tell how small it is.")
    return CLs(
        name,
        value,
        observed,
        float(found.errors[0]),
        tuple(expected),
        found.clsb,
        found.clb,
        analysis.method,
        analysis.seed,
        built.is_asimov,
        not faults,
        for_user(built, faults + notes),
    )


def upper_limit(
    model: Model,
    name: str,
    *,
    cl: float = 0.95,
    toys: int | None = None,
    seed: int | None = None,
    executor: Where = None,
    trace: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> UpperLimit:
    """The value of a signal's strength above which CLs is below 1 − `cl`, observed and expected.

    Parameters
    ----------
    model, name
        The measurement, and the parameter. Zero must mean no signal.
    cl
        The confidence level.
    toys
        As for `cls`, at each of about ten values.
    trace
        A trace of the same model, to set the credible limit beside the result.
    seed, executor, checkpoint, progress
        As for `calibrate`.

    Returns
    -------
    UpperLimit
        The observed limit, the five expected ones, and the curve of CLs.

    Raises
    ------
    InputError
        Unless the parameter is measurable and its bounds hold zero, or if the toys are too few for the level.

    See Also
    --------
    cls : The test, with its references.
    feldman_cousins : Intervals and limits that cover exactly.

    Examples
    --------
    >>> import bayesfit as bf
    >>> limit = bf.upper_limit(bf.examples.example1(seed=1).model(), "a")
    >>> limit.expected[2] < 0.5 < limit.observed
    True
    """
    built = built_of(model)
    bound = require_signal(built, name)
    threshold(cl)
    if toys is not None:
        toys = whole_number(toys, f"At the level {percent(cl)}, toys", math.ceil(round(3 / (1 - cl), 6)))
    credible = None if trace is None else float(np.quantile(draws_by_name(built, trace)[name], cl))
    with bars.showing(progress):
        analysis = _Analysis(built, name)
        curve = Curve(analysis, 1 - cl, bound)
        limits = _asymptotic_limits(analysis, curve)
        if toys is not None:
            with analysis.drawing(toys, seed, executor, checkpoint, ("limit", cl)):
                curve = Curve(analysis, 1 - cl, bound)
                limits = _toy_limits(
                    analysis, curve, [x for x, _ in limits if x < math.inf] or [_reach(analysis)]
                )
        finite = [x for x, _ in limits if x < math.inf]
        last = min(_CURVE_MARGIN * max(finite), bound) if len(finite) == len(limits) else max(curve.points)
        if not analysis.ratios or (not curve.noisy and analysis.ratios.sums_are_cheap):
            curve.add(np.linspace(0, last, _CURVE_POINTS))
            curve.add(np.linspace(0, min(_CURVE_MARGIN * limits[-1][0], last), _CURVE_POINTS))
    (observed, error), *expected = limits
    values, errors = zip(*sorted(expected), strict=True)
    faults = analysis.all_faults(observed, observed)
    notes = analysis.notes(min(finite, key=lambda x: abs(x - values[2]), default=last))
    if beyond := [line for line, x in zip(_LINES, (observed, *values), strict=True) if x == math.inf]:
        where = f"{max(curve.points):.3g}" + (
            ", its bound. Widen the bounds" if bound in curve.points else ""
        )
        lines = "all limits" if len(beyond) == len(_LINES) else ", ".join(beyond)
        notes.append(f"Infinite: {lines}. CLs stays above {1 - cl:.3g} up to {name} = {where}.")
    if curve.noisy and toys and toys * (1 - cl) * _LOWEST_BAND < 1:
        notes.append(f"The lowest expected limit needs at least {1 / ((1 - cl) * _LOWEST_BAND):,.0f} toys.")
    return UpperLimit(
        name,
        built.parameters[name].label or name,
        cl,
        observed,
        error,
        values,
        errors,
        credible,
        curve.frame(last),
        analysis.method,
        analysis.seed,
        built.is_asimov,
        not faults,
        for_user(built, faults + notes),
    )


def _reach(analysis: _Analysis) -> float:
    """A first guess of the limit."""
    return analysis.data.estimate + 2 * analysis.data.sigma


def _other_minima(analysis: _Analysis) -> list[float]:
    return [float(other.x[analysis.index]) for other in analysis.data.landscape.others]


def _asymptotic_limits(analysis: _Analysis, curve: Curve) -> list[rates.Estimate]:
    curve.add([_reach(analysis), *_other_minima(analysis)])
    curve.extend(2.0, _FARTHEST_DOUBLING)
    if analysis.data.thorough:  # CLs may come back above the level
        curve.add(np.linspace(0, max(curve.points), _CURVE_POINTS))
    return [
        curve.limit(line, 1e-4 if analysis.data.landscape.problem.rough else 1e-6)
        for line in range(len(_LINES))
    ]


def _toy_limits(analysis: _Analysis, curve: Curve, guesses: list[float]) -> list[rates.Estimate]:
    assert analysis.ratios
    for guess in guesses:
        if all(abs(guess - value) > 0.1 * guess for value in curve.points):
            curve.add([guess])
    curve.extend(1.25, 12)
    tolerance = 1e-6 if not curve.noisy and analysis.ratios.sums_are_cheap else 2e-3
    limits = [curve.limit(line, tolerance) for line in range(len(_LINES))]
    return [(x, max(error, tolerance * x) if x < math.inf else error) for x, error in limits]
