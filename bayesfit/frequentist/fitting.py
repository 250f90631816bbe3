"""The frequentist path: the minimum, its p-value and confidence intervals."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from bayesfit import progress
from bayesfit.display import probability, resolution, rounded
from bayesfit.errors import InputError, listed
from bayesfit.frequentist import minos
from bayesfit.frequentist.derived import derived_interval
from bayesfit.frequentist.result import FitResult, Interval
from bayesfit.model import BuiltModel, Model, built_of, derived_of, reading_notes
from bayesfit.model.problem import problem_of
from bayesfit.native import Floats
from bayesfit.optimize.intervals import Solution, solve, suspected_runaways
from bayesfit.optimize.profile import End
from bayesfit.optimize.search import Landscape, search
from bayesfit.statistics.distribution import ONE_SIGMA, p_value, threshold

NEAR = 4.0
"""A second minimum this close to the lowest is reported."""

_POOR_FIT = 0.01
_NO_EVENTS = 1e-6
_WORTH_THREADS = 100_000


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
        Which parameters get one: all, none, or those named.
    start
        Start values in place of the model's. Restarts are spread over the bounds in any case.
    derived
        Formulas of the parameters by name, such as `{"ratio": "a / b"}`, which get intervals too. They
        are added to those of the model.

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
    names = [name for name in asked if name in built.free and name not in built.measurability.unmeasurable]
    with progress.task("Searching for the minimum"):
        landscape = search(problem_of(built, _start(built, start)))
    threads = built.events_per_evaluation > _WORTH_THREADS and not built.calls_python
    solution = solved(built, landscape, names, rise, threads=threads)

    minuit = None
    if len(landscape.problem.free):
        minuit, reached = minos.migrad(built, solution.landscape)
        if reached.value < solution.landscape.best.value - 5e-3:
            solution = solved(built, search(landscape.problem, [reached.x]), names, rise, threads=threads)
            minuit, _ = minos.migrad(built, solution.landscape)
    landscape = solution.landscape
    values, found = built.named(landscape.best.x), {}
    ends = {name: solution.ends[built.space.names.index(name)] for name in names}
    with progress.task("Running MINOS", len(names)) as advance:
        for name, pair in ends.items():
            if all(end.kind != "failed" for end in pair):
                positions = minos.confirmed_minos(minuit, name, values[name], pair, None if rise == 1 else cl)
                found[name] = interval_from(pair, positions)
            advance()
    if minuit is not None:
        rejected = [name for name in names if name not in found or found[name].method != "minos"]
        minuit = minos.left_at_minimum(minuit, built, landscape, rejected)

    notes, estimates = list[str](), {}
    for name, quantity in quantities.items():
        if math.isfinite(estimate := quantity.value(landscape.best.x)):
            estimates[name] = estimate
        if name in asked and (own := derived_interval(landscape, quantity, rise, notes)):
            ends[name] = own
            if all(end.kind != "failed" for end in own):
                found[name] = interval_from(own, None)

    faults = faults_of(built, solution, ends)
    faults += built.compression_faults(
        [landscape.best.x, *(end.point.x for pair in ends.values() for end in pair)]
    )
    others = [other for other in landscape.others if other.value < landscape.best.value + NEAR]
    chance = p_value(landscape.best.value, built.ndof)
    notes += _minimum_notes(built, landscape, chance) + _interval_notes(built, landscape, ends, rise)
    return FitResult(
        values,
        found,
        cl,
        landscape.best.value,
        built.statistic.name,
        built.ndof,
        chance,
        not faults,
        [*faults, *notes, *built.notes(landscape.best.x), *reading_notes(model)],
        _covariance(built, landscape),
        fixed=tuple(name for name in values if name not in built.free),
        derived=estimates,
        formulas={name: quantity.formula for name, quantity in quantities.items()},
        other_minima=[(other.value, built.named(other.x)) for other in others],
        minuit=minuit,
    )


def asked_for(built: BuiltModel, intervals: bool | Sequence[str], derived: Sequence[str] = ()) -> list[str]:
    """The names that an `intervals` argument stands for, in the model's order."""
    known = [*built.parameters, *derived]
    if isinstance(intervals, bool):
        return known if intervals else []
    if not isinstance(intervals, Iterable):
        raise InputError(f"intervals is True, False or a list of names, not {intervals!r}.")
    names = [intervals] if isinstance(intervals, str) else list(intervals)
    built.require_known([name for name in names if name not in derived], "intervals")
    return [name for name in known if name in names]


def solved(
    built: BuiltModel, landscape: Landscape, names: Sequence[str], rise: float, *, threads: bool = False
) -> Solution:
    """The profile ends for the named parameters, and for any that seem to have run away."""
    entangled = built.space.indices(built.measurability.entangled)
    suspects = [place for place in suspected_runaways(landscape) if place not in entangled]
    indices = list(dict.fromkeys([*built.space.indices(names).tolist(), *suspects]))
    return solve(landscape, indices, rise, threads=threads)


def interval_from(ends: tuple[End, End], by_minos: Sequence[float] | None) -> Interval:
    lower, upper = by_minos or [end.position for end in ends]
    at_lower, at_upper = (end.kind in ("bound", "wall") for end in ends)
    return Interval(float(lower), float(upper), "minos" if by_minos else "profile", (at_lower, at_upper))


def faults_of(built: BuiltModel, solution: Solution, ends: Mapping[str, tuple[End, End]]) -> list[str]:
    """Why the fit cannot be trusted; nothing if it can."""
    faults = []
    if not (solution.landscape.converged and solution.consistent):
        faults.append(
            "The fit failed: the search kept finding lower points. Try other start values or narrower bounds."
        )
    if runaways := [built.space.names[place] for place in solution.runaways()]:
        faults.append(
            f"The fit failed: the cost has no minimum, but levels off or falls as {listed(runaways)} "
            "runs to infinity. Give bounds, or use another parametrisation."
        )
    if failed := [name for name, pair in ends.items() if any(end.kind == "failed" for end in pair)]:
        faults.append(
            f"The fit failed to find the interval of {listed(failed)}: the profile jumps across the threshold."
        )
    for channel in built.channels.values() if len(solution.landscape.problem.free) else ():
        sumw, sumw2 = channel.predicted(solution.landscape.best.x)
        # The statistic trusts a bin by its effective events, so weights that cancel excuse it from its data.
        if (cancelled := (sumw**2 < _NO_EVENTS * sumw2) & (channel.counts > 0)).any():
            faults.append(
                f"The fit failed: its minimum lies where the weights in {channel.describe(int(cancelled.argmax()))} of "
                f"channel {channel.name!r} cancel, which the statistic rewards. Give bounds that keep weights positive."
            )
    return faults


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


def _covariance(built: BuiltModel, landscape: Landscape) -> dict[str, dict[str, float]] | None:
    if landscape.covariance is None or built.measurability.unmeasurable or not built.free:
        return None
    rows = (0.5 * (landscape.covariance + landscape.covariance.T)).tolist()
    return {name: dict(zip(built.free, row, strict=True)) for name, row in zip(built.free, rows, strict=True)}


def _minimum_notes(built: BuiltModel, landscape: Landscape, chance: float | None) -> list[str]:
    best, problem, names = landscape.best, landscape.problem, built.space.names
    sigmas = {int(j): float(np.sqrt(landscape.metric[i, i])) for i, j in enumerate(problem.free)}
    notes = []
    for other in landscape.others:
        if other.value < best.value + NEAR:
            where = ", ".join(f"{names[j]} = {rounded(other.x[j], sigma)}" for j, sigma in sigmas.items())
            notes.append(
                f"There is a second minimum, only {max(other.value - best.value, 0):.2f} above the lowest, at {where}. "
                "The intervals are those around the lowest."
            )
    for j in problem.free:
        if best.x[j] in problem.bounds[:, j]:
            notes.append(
                f"{names[j]!r} is at its bound {best.x[j]:g}. Near a bound an interval's coverage is only "
                "approximate; feldman_cousins gives one from toys."
            )
    if landscape.covariance is None and built.free and not built.measurability.unmeasurable:
        notes.append(
            "There is no covariance, because the cost does not curve upwards in every direction at the minimum. "
            "The intervals do not depend on it."
        )
    if chance is not None and chance < _POOR_FIT:
        notes.append(
            f"The p-value is {probability(chance)}: the model describes the data poorly, so the intervals mean little."
        )
    return notes


def _interval_notes(
    built: BuiltModel, landscape: Landscape, ends: Mapping[str, tuple[End, End]], rise: float
) -> list[str]:
    notes, below = [], [other for other in landscape.others if other.value < landscape.best.value + rise]
    for name, (lower, upper) in ends.items():
        error = resolution(lower.position, upper.position)
        again = [end.returns_at for end in (lower, upper) if end.returns_at is not None]
        if name in built.parameters:
            indices = (other.x[built.space.names.index(name)] for other in below)
            again += [place for place in indices if not lower.position <= place <= upper.position]
        if again:
            notes.append(
                f"The profile of {name!r} comes down below the threshold again outside its interval, near "
                f"{' and '.join(rounded(place, error) for place in again)}."
            )
        for side, end in (("lower", lower), ("upper", upper)):
            if end.kind == "open":
                notes.append(
                    f"The interval of {name!r} has no {side} end: the profile never reaches the threshold."
                )
            if end.kind == "wall":
                notes.append(
                    f"The {side} end of {name!r} is where a bin's prediction stops being positive, "
                    "not a crossing of the threshold."
                )
    return notes
