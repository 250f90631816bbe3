"""The frequentist path: the minimum, its p-value and confidence intervals."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from iminuit import Minuit

from bayesfit import progress
from bayesfit.errors import InputError
from bayesfit.frequentist import minos
from bayesfit.frequentist.derived import derived_set
from bayesfit.frequentist.notes import chance_at, close_minima, faults_of, interval_notes, minimum_notes
from bayesfit.frequentist.result import CovarianceMatrix, FitResult, Interval
from bayesfit.inputs import gathered
from bayesfit.model import BuiltModel, Model, built_of, derived_of, reading_notes
from bayesfit.model.problem import problem_of
from bayesfit.native import Floats
from bayesfit.optimize.intervals import ConfidenceSet, Solution, solve, suspected_runaways
from bayesfit.optimize.profile import LOWER, is_artefact
from bayesfit.optimize.search import Landscape, search
from bayesfit.statistics.distribution import ONE_SIGMA, threshold

__all__ = ["asked_for", "faults_of", "fit", "solved"]


def fit(
    model: Model,
    *,
    cl: float = ONE_SIGMA,
    intervals: bool | Sequence[str] = True,
    start: Mapping[str, float] | None = None,
    derived: Mapping[str, str] | None = None,
) -> FitResult:
    """Minimise the cost, test the fit, and find profile (MINOS) intervals. The same at every call.

    Parameters
    ----------
    model
        What to fit.
    cl
        The intervals' confidence level.
    intervals
        Which parameters get one: all, none, or those named. A vector's name stands for its elements.
    start
        Start values in place of the model's. Restarts are spread over the bounds in any case.
    derived
        Formulas of the parameters by name, such as `{"ratio": "a / b"}`, which get intervals too. They
        are added to those of the model.

    Returns
    -------
    FitResult
        The lowest minimum at which the simulation is not blind. Check its `valid` and `notes`.

    Raises
    ------
    InputError
        If a name is unknown, a start value lies outside its bounds, or a prediction is not positive there.

    Examples
    --------
    >>> import bayesfit as bf
    >>> best = bf.fit(bf.examples.example1(seed=1).model())
    >>> best.valid, best.ndof, best.intervals["a"].lower < best.values["a"] < best.intervals["a"].upper
    (True, 17, True)
    """
    built, rise = built_of(model), threshold(cl)
    quantities = derived_of(model, derived)
    asked = asked_for(built, intervals, list(quantities))
    if intervals is False and derived:
        asked = list(derived)
    measurable = set(built.free).difference(built.measurability.unmeasurable)
    names = [name for name in asked if name in measurable]
    with progress.task("Searching for the minimum"):
        landscape = search(problem_of(built, _start(built, start)))
    solution, minuit = _solved_with_migrad(built, landscape, names, rise)
    landscape, best = solution.landscape, solution.landscape.best
    sets = {
        name: solution.sets[index]
        for name, index in zip(names, built.space.indices(names).tolist(), strict=True)
    }
    by_minos = minos.confirmed(minuit, built, landscape, sets, None if rise == 1 else cl) if minuit else {}

    notes, estimates = list[str](), {}
    for name, quantity in quantities.items():
        if math.isfinite(estimate := quantity.value(best.x)):
            estimates[name] = estimate
        if name in asked and (own := derived_set(landscape, quantity, rise, notes)):
            sets[name] = own
    ends = {name: own.ends for name, own in sets.items()}
    faults = faults_of(built, solution, ends)
    faults += built.compression_faults([best.x, *(end.point.x for pair in ends.values() for end in pair)])
    notes += minimum_notes(built, landscape)
    covariance = _covariance(built, landscape, notes)
    notes += interval_notes(built, landscape, sets, rise)
    free = set(built.free)
    result = FitResult(
        built.named(best.x),
        {
            name: _interval(own, by_minos.get(name))
            for name, own in sets.items()
            if all(end.kind != "failed" for end in own.ends)
        },
        cl,
        built.tested(best.x),
        built.statistic_name,
        built.ndof,
        chance_at(built, best.x),
        not faults,
        gathered([*faults, *notes, *built.notes(best.x), *reading_notes(model)]),
        covariance,
        fixed=tuple(name for name in built.parameters if name not in free),
        derived=estimates,
        formulas={name: quantity.formula for name, quantity in quantities.items()},
        other_minima=[(other.value, built.named(other.x)) for other in close_minima(built, landscape)],
        minuit=minuit,
        cost=best.value,
        constrained=tuple(built.constraints),
        expected=built.is_asimov,
    )
    object.__setattr__(result, "_landscape", landscape)
    return result


def _solved_with_migrad(
    built: BuiltModel, landscape: Landscape, names: Sequence[str], rise: float
) -> tuple[Solution, Minuit | None]:
    """The confidence sets, around a minimum that MIGRAD cannot improve on."""
    threads = built.worth_threads
    solution = solved(built, landscape, names, rise, threads=threads)
    if not len(landscape.problem.free):
        return solution, None
    minuit, reached = minos.migrad(built, landscape := solution.landscape)
    if reached.value < landscape.best.value - LOWER and not is_artefact(landscape, reached):
        again = search(landscape.problem, [reached.x, landscape.best.x], depth=landscape.depth)
        solution = solved(built, again, names, rise, threads=threads)
        minuit, _ = minos.migrad(built, solution.landscape)
    return solution, minuit


def asked_for(built: BuiltModel, intervals: bool | Sequence[str], derived: Sequence[str] = ()) -> list[str]:
    """The names that an `intervals` argument stands for, in the model's order."""
    known = [*built.parameters, *derived]
    if isinstance(intervals, bool):
        return known if intervals else []
    if not isinstance(intervals, Iterable):
        raise InputError(f"intervals is True, False or a list of names, not {intervals!r}.")
    names = [intervals] if isinstance(intervals, str) else list(intervals)
    parameters = built.expanded([name for name in names if name not in derived])
    built.require_known(parameters, "intervals")
    wanted = {*names, *parameters}
    return [name for name in known if name in wanted]


def solved(
    built: BuiltModel, landscape: Landscape, names: Sequence[str], rise: float, *, threads: bool = False
) -> Solution:
    """The confidence sets for the named parameters, and for any that seem to have run away."""
    entangled = built.space.indices(built.measurability.entangled)
    suspects = [place for place in suspected_runaways(landscape) if place not in entangled]
    indices = list(dict.fromkeys([*built.space.indices(names).tolist(), *suspects]))
    return solve(landscape, indices, rise, threads=threads)


def _interval(found: ConfidenceSet, by_minos: Sequence[float] | None) -> Interval:
    own = tuple(float(end.position) for end in found.ends)
    lower, upper = map(float, by_minos or own)
    at_lower, at_upper = (end.kind in ("bound", "wall") for end in found.ends)
    segments = tuple((lower, upper) if segment == own else segment for segment in found.segments)
    return Interval(lower, upper, "minos" if by_minos else "profile", (at_lower, at_upper), segments)


def _start(built: BuiltModel, start: Mapping[str, float] | None) -> Floats | None:
    if start is None:
        return None
    vector = built.vector(start, complete=False)
    for (name, parameter), value in zip(built.parameters.items(), vector, strict=True):
        low, high = parameter.bounds
        if not (low <= value <= high and math.isfinite(value)):
            raise InputError(f"The start {value:g} of {name!r} lies outside its bounds ({low:g}, {high:g}).")
    if built.evaluate(vector)[0] == math.inf:
        for channel in built.channels.values():
            channel.require_positive(vector)
    return vector


def _covariance(built: BuiltModel, landscape: Landscape, notes: list[str]) -> CovarianceMatrix | None:
    if built.measurability.unmeasurable or not built.free:
        return None
    if landscape.covariance is None:
        notes.append(
            "There is no covariance, because the cost does not curve upwards in every direction at the minimum. "
            "The intervals do not depend on it."
        )
        return None
    return CovarianceMatrix(built.free, 0.5 * (landscape.covariance + np.transpose(landscape.covariance)))
