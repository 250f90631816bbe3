"""What a user has to know about a minimum and its intervals: why they cannot be trusted, and what is unusual."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayesfit.display import counted, probability, resolution, rounded
from bayesfit.errors import listed
from bayesfit.likelihood.term import Form
from bayesfit.model import BuiltModel
from bayesfit.model.moving_checks import shares_events
from bayesfit.native import Floats
from bayesfit.optimize.curvature import metric_at
from bayesfit.optimize.intervals import ConfidenceSet, Ends, Solution
from bayesfit.optimize.line_scan import dips_of
from bayesfit.optimize.minima import MOST_MINIMA
from bayesfit.optimize.problem import COARSE, Point
from bayesfit.optimize.profile import LOWER
from bayesfit.optimize.search import Landscape
from bayesfit.optimize.structure import linearised
from bayesfit.statistics.distribution import p_value

NEAR = 4.0
"""A second minimum this close to the lowest is reported."""

BLIND = "where a few simulated events carry the weight, so that any data fit"
REMEDY_FOR_BLINDNESS = "Use marginal=True, or simulate more events."

_POOR_FIT = 0.01
_NO_EVENTS = 1e-6
_ON_THE_WALL = 1e-6
"""In standard deviations of the parameters."""
_THIN_SHIFT = 1.0
_MOST_VALUES_NAMED = 6
_MOST_MINIMA_NAMED = 3


def chance_at(built: BuiltModel, x: Floats) -> float | None:
    """The p-value. Asimov data do not fluctuate, and have none."""
    return None if built.is_asimov else p_value(built.tested(x), built.ndof)


def faults_of(built: BuiltModel, solution: Solution, ends: Mapping[str, Ends]) -> list[str]:
    """Why the fit cannot be trusted; nothing if it can."""
    landscape, names, faults = solution.landscape, built.space.names, []
    every = {**{names[index]: pair for index, pair in solution.ends.items()}, **ends}
    undercut = [name for name, pair in every.items() if any(end.undercut for end in pair)]
    if landscape.only_blind:
        faults.append(f"The fit failed: its only minimum is an artefact, {BLIND}. {REMEDY_FOR_BLINDNESS}")
    elif undercut:
        faults.append(
            f"The fit failed: before the profile of {listed(undercut)} reaches the threshold, it falls below "
            f"the minimum {BLIND}. {REMEDY_FOR_BLINDNESS}"
        )
    elif not (landscape.converged and solution.consistent):
        faults.append(
            "The fit failed: the search kept finding lower points. Try other start values or narrower bounds."
        )
    if runaways := [names[index] for index in solution.runaways()]:
        faults.append(
            f"The fit failed: the cost has no minimum, but levels off or falls as {listed(runaways)} "
            "runs to infinity. Give bounds, or use another parametrisation."
        )
    failed = [name for name, pair in ends.items() if any(end.kind == "failed" for end in pair)]
    if failed := [name for name in failed if name not in undercut]:
        faults.append(
            f"The fit failed to find the interval of {listed(failed)}: the profile jumps across the threshold."
        )
    for channel in built.channels.values() if len(landscape.problem.free) and built.can_go_blind else ():
        sumw, sumw2 = channel.predicted(landscape.best.x)
        # The statistic trusts a bin by its effective events, so weights that cancel excuse it from its data.
        cancelled = (sumw**2 < _NO_EVENTS * sumw2) & (channel.counts > 0)
        if shares_events(
            channel
        ):  # a fraction of a moving event keeps its weight V/W, which cancelling raises
            cancelled &= sumw2 * sumw.sum() > 10 * sumw * sumw2.sum()
        if cancelled.any():
            faults.append(
                f"The fit failed: its minimum lies where the weights in {channel.describe(int(cancelled.argmax()))} of "
                f"channel {channel.name!r} cancel, which the statistic rewards. Give bounds that keep weights positive."
            )
    return [built.worded(fault) for fault in faults]


def _with_digits(value: float, error: float | None) -> str:
    """Rounded to an error, but to no fewer than two digits: that error may belong to another place."""
    return rounded(value, min(error, abs(value)) if error and math.isfinite(error) else None)


def _place(built: BuiltModel, landscape: Landscape, point: Point) -> str:
    """A point's values; of many, those that differ most from the best fit's."""
    free, sigmas = landscape.problem.free, np.sqrt(landscape.metric.diagonal())
    shown = np.argsort(-np.abs(point.x - landscape.best.x)[free] / sigmas, kind="stable")[:_MOST_VALUES_NAMED]
    values = [
        f"{built.space.names[free[i]]} = {_with_digits(point.x[free[i]], sigmas[i])}" for i in sorted(shown)
    ]
    return ", ".join([*values, "…"] if len(shown) < len(free) else values)


def close_minima(built: BuiltModel, landscape: Landscape) -> list[Point]:
    """Without those in the same flat valley, where parameters make up for each other."""
    best, close = landscape.best, [p for p in landscape.others if p.value < landscape.best.value + NEAR]
    if not built.measurability.entangled:
        return close
    free, sigmas = landscape.problem.free, np.sqrt(landscape.metric.diagonal())
    rest = ~np.isin(free, built.space.indices(built.measurability.unmeasurable))
    return [
        other
        for other in close
        if other.value > best.value + LOWER or (np.abs(other.x - best.x)[free] > 0.1 * sigmas)[rest].any()
    ]


def crowded_notes(landscape: Landscape, rise: float) -> list[str]:
    """Whether there are more minima below a threshold than the search keeps."""
    level = landscape.best.value + rise
    dips = [line.values[dips_of(line.values)] for line in landscape.lines]
    kept = sum(point.value < level for point in (landscape.best, *landscape.others))
    if kept < MOST_MINIMA and all(np.sum(values < level) <= MOST_MINIMA for values in dips):
        return []
    return [
        f"There are {MOST_MINIMA} or more minima below the threshold, which is all that the search keeps, so pieces "
        "of the confidence set may be missing. Give narrower bounds, such as one period."
    ]


def _other_minima(built: BuiltModel, landscape: Landscape) -> list[str]:
    best, close, notes = landscape.best, close_minima(built, landscape), []
    if landscape.blind and not landscape.only_blind and landscape.blind[0].value < best.value:
        notes.append(
            f"A minimum {best.value - landscape.blind[0].value:.2f} lower, at "
            f"{_place(built, landscape, landscape.blind[0])}, was set aside as an artefact: it lies {BLIND}."
        )
    named = close[:1] if len(close) > _MOST_MINIMA_NAMED else close
    more = f" {len(close) - 1} more lie within {NEAR:g} of the lowest." if len(named) < len(close) else ""
    return notes + [
        f"There is a second minimum, only {max(other.value - best.value, 0):.2f} above the lowest, at "
        f"{_place(built, landscape, other)}.{more} The intervals are those around the lowest."
        for other in named
    ]


def _thin_simulation(built: BuiltModel, landscape: Landscape) -> list[str]:
    """Whether the estimate depends on the marginal term, which it should not."""
    problem, metric = landscape.problem, landscape.metric
    if not built.can_go_blind or landscape.only_blind or not len(problem.free):
        return []
    if built.marginal and built.is_asimov:  # such data fit back to the truth only with the term
        return []
    if built.expectation(landscape.best.x, np.empty((3, len(built.counts)))) < _THIN_SHIFT:
        return []  # under `gaussian` a shift would then come from the covariances
    plain, marginal = (
        replace(problem, cost=cost, guide=cost)
        for cost in (built.routine(Form(smooth=True)), built.smooth_marginal_cost)
    )
    without, with_term = (own.descend(landscape.best.x, metric, COARSE) for own in (plain, marginal))
    if built.marginal:  # both fits measure the shift with the same errors
        metric = metric_at(plain, without.x)
    shifts = np.abs(with_term.x - without.x)[problem.free] / np.sqrt(metric.diagonal())
    if not shifts.max() > _THIN_SHIFT or not problem.referred_to(with_term.x).sees(without):
        return []
    return [
        f"The simulation is thin: with and without marginal=True the estimates of "
        f"{built.space.names[problem.free[shifts.argmax()]]!r} differ by {shifts.max():.1f} standard deviations, "
        "and both may be biased. Merge bins, and check the fit with calibrate."
    ]


def _limits(built: BuiltModel, landscape: Landscape) -> list[str]:
    """The bounds and the walls on which the minimum lies."""
    problem, x, notes = landscape.problem, landscape.best.x, []
    advice = "an interval's coverage is only approximate; feldman_cousins gives one from toys."
    pressed = [built.space.names[j] for j in problem.free if x[j] in problem.bounds[:, j]]
    if len(pressed) > _MOST_MINIMA_NAMED:
        notes.append(f"{listed(pressed)} are at their bounds. Near a bound {advice}")
    else:
        notes += [
            f"{name!r} is at its bound {built.named(x)[name]:g}. Near a bound {advice}" for name in pressed
        ]
    if problem.structure and problem.walled and len(problem.free):
        rows = linearised(problem.structure, x)
        inner = np.where(
            (x == problem.bounds).any(axis=0)[problem.free], 0, np.sqrt(landscape.metric.diagonal())
        )
        reach = inner @ np.abs(rows[3 + problem.free])
        if count := int(np.sum((problem.structure.counts == 0) & (rows[0] < _ON_THE_WALL * reach))):
            notes.append(
                f"The minimum lies where the prediction in {counted(count, 'empty bin')} is zero, and may not "
                f"fall further. Near such a wall {advice}"
            )
    return notes


def minimum_notes(built: BuiltModel, landscape: Landscape, *, limits: bool = True) -> list[str]:
    """What is unusual about a minimum, whatever is done with it. `limits` adds the advice on bounds and walls."""
    notes = _other_minima(built, landscape)
    notes += [
        f"The search did not resolve {built.space.names[line.index]!r} from {line.unresolved[0]:.3g} to "
        f"{line.unresolved[1]:.3g}, where the prediction changes too fast, so a lower minimum may lie there. "
        "Give narrower bounds."
        for line in landscape.lines
        if line.unresolved
    ]
    notes += (_limits(built, landscape) if limits else []) + _thin_simulation(built, landscape)
    if (chance := chance_at(built, landscape.best.x)) is not None and chance < _POOR_FIT:
        notes.append(
            f"The p-value is {probability(chance)}: the model describes the data poorly, so the intervals mean little."
        )
    return [built.worded(note) for note in notes]


def interval_notes(
    built: BuiltModel, landscape: Landscape, sets: Mapping[str, ConfidenceSet], rise: float
) -> list[str]:
    notes, among_blind = crowded_notes(landscape, rise) if sets else [], []
    for name, ((lower, upper), segments, cut_short) in sets.items():
        if again := [pair for pair in segments if pair != (lower.position, upper.position)]:
            places = [
                f"from {_with_digits(a, resolution(a, b))} to {_with_digits(b, resolution(a, b))}"
                for a, b in again[:_MOST_MINIMA_NAMED]
            ]
            if len(again) > len(places):
                places.append(f"in {counted(len(again) - len(places), 'more place')}")
            notes.append(
                f"The profile of {name!r} comes down below the threshold again outside its interval, "
                f"{' and '.join(places)}. Quote all its segments."
            )
        if cut_short:
            notes.append(
                f"Away from the interval of {name!r}, the end of a segment was not found, so that segment is too "
                "short. Give bounds around it, and fit again."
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
        if not (
            lower.undercut
            or upper.undercut
            or all(landscape.problem.sees(end.point) for end in (lower, upper))
        ):
            among_blind.append(name)
    if among_blind and not landscape.only_blind:
        notes.append(
            f"The interval of {listed(among_blind)} ends {BLIND}, and may be too wide. {REMEDY_FOR_BLINDNESS}"
        )
    return [built.worded(note) for note in notes]
