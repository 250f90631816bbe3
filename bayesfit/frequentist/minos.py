"""MIGRAD and MINOS from the minimum. Their answers count only where the profile confirms them."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from iminuit import Minuit

from bayesfit import progress
from bayesfit.frequentist.cost import MinuitCost
from bayesfit.model import BuiltModel
from bayesfit.native import Floats
from bayesfit.optimize.curvature import inverse
from bayesfit.optimize.intervals import ConfidenceSet, Ends
from bayesfit.optimize.problem import Point
from bayesfit.optimize.profile import LOWER, End
from bayesfit.optimize.search import Landscape

# A share of the distance from the minimum. The cost there is then right to about twice as much.
_AGREEMENT = 0.004
_STEP = 0.01
"""For differences of the gradient, in standard deviations."""
_MOST_PARAMETERS = 400
"""Beyond this, Minuit's own linear algebra takes far longer than the whole fit, and it is not run."""


@contextmanager
def _quiet() -> Iterator[None]:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def _place(minuit: Minuit, built: BuiltModel, landscape: Landscape) -> None:
    names = built.space.names
    minuit.values = landscape.best.x[built.space.indices(built.free)]
    for place, variance in zip(landscape.problem.free, np.diag(landscape.metric), strict=True):
        minuit.errors[names[place]] = math.sqrt(variance)


def _constant(values: Floats, *_: float) -> Floats:
    return values


def _curvatures(built: BuiltModel, landscape: Landscape) -> Callable[..., Floats] | None:
    """Second derivatives for Minuit's first steps, which MINOS would otherwise work out again at each point."""
    problem, x = landscape.problem, landscape.best.x
    # Near a bound, most of the curvature that Minuit sees comes from its own change of variables.
    room = np.abs(problem.bounds - x).min(axis=0)[problem.free]
    if built.stepped or len(room) < len(built.free) or (room < 2 * np.sqrt(np.diag(landscape.metric))).any():
        return None
    return functools.partial(_constant, 2 * np.diag(landscape.precision))


class _Hessian:
    """The Hessian for Minuit, which would spend n²/2 calls on its own.

    While the fit runs, it is the one at the minimum. Whoever uses the Minuit object later gets a fresh one.
    """

    def __init__(self, cost: MinuitCost, built: BuiltModel, landscape: Landscape) -> None:
        problem, covariance = landscape.problem, landscape.covariance
        rows = np.searchsorted(built.space.indices(built.free), problem.free)
        known = np.eye(len(built.free))
        known[np.ix_(rows, rows)] = 2 * (landscape.precision if covariance is None else inverse(covariance))
        self.known: Floats | None = known
        self._cost, self._steps = cost, _STEP * np.sqrt(2 / known.diagonal())
        self._bounds = problem.bounds[:, built.space.indices(built.free)]

    def __call__(self, *values: float) -> Floats:
        if self.known is not None:
            return self.known
        above, below = (np.clip(values + sign * np.diag(self._steps), *self._bounds) for sign in (1, -1))
        changes = [self._cost.grad(*a) - self._cost.grad(*b) for a, b in zip(above, below, strict=True)]
        hessian = np.array(changes) / (above - below).diagonal()[:, None]
        return 0.5 * (hessian + hessian.T)


def migrad(built: BuiltModel, landscape: Landscape) -> tuple[Minuit, Point]:
    """MIGRAD's result from the minimum of the search, and where it ended."""
    problem, indices, count = landscape.problem, built.space.indices(built.free), len(built.free)
    # Differences average over small kinks, which suits MINOS, but cost two evaluations per parameter.
    by_differences = problem.rough and count <= 4
    cost, runs = MinuitCost(built), count <= _MOST_PARAMETERS
    options: dict[str, Any] = {"grad": False} if by_differences else {}
    if problem.many and runs and not built.stepped:
        options["hessian"] = _Hessian(cost, built, landscape)
    elif runs and not by_differences:
        options["g2"] = _curvatures(built, landscape)
    with _quiet():
        minuit = Minuit(cost, *landscape.best.x[indices], **options)
        _place(minuit, built, landscape)
        for name in built.measurability.inert:
            minuit.fixed[name] = True
        minuit.strategy = 0 if problem.many or (problem.rough and not by_differences) else 1
        if "hessian" in options:
            minuit.hesse()
        if runs:
            minuit.migrad(ncall=100 + 40 * count + 2 * count**2, iterate=1)
    x = landscape.best.x.copy()
    x[indices] = minuit.values
    return minuit, problem.at(x)


def _yardstick(landscape: Landscape, index: int, end: End) -> float:
    """The distance from the minimum to an end; less where the profile is steeper there than a parabola."""
    problem, best, gradient = landscape.problem, landscape.best, np.empty(len(end.point.x))
    problem.guide(end.point.x, gradient)
    # On a kink or a wall, the gradient gives only the order of the profile's slope.
    reach = (40 if problem.rough or problem.walled else 4) * (end.point.value - best.value)
    return min(
        abs(end.position - best.x[index]), reach / abs(gradient[index]) if gradient[index] else math.inf
    )


def _confirmed_ends(
    minuit: Minuit, landscape: Landscape, name: str, index: int, ends: Ends, cl: float | None
) -> list[float] | None:
    """MINOS's two ends, if it has them and they are where the profile crosses the threshold."""
    if not minuit.valid or any(end.kind not in ("crossing", "bound") for end in ends):
        return None
    try:
        with _quiet():
            found = minuit.minos(name, cl=cl, ncall=300).merrors[name]
    except RuntimeError:
        return None
    positions = [found.min + found.lower, found.min + found.upper]
    span = ends[1].position - ends[0].position
    pairs = list(zip(positions, ends, strict=True))
    if found.is_valid and all(
        abs(position - end.position)
        <= _AGREEMENT * (span if end.kind == "bound" else _yardstick(landscape, index, end))
        for position, end in pairs
    ):
        return [end.position if end.kind == "bound" else position for position, end in pairs]
    return None


def confirmed(
    minuit: Minuit,
    built: BuiltModel,
    landscape: Landscape,
    sets: Mapping[str, ConfidenceSet],
    cl: float | None,
) -> dict[str, list[float]]:
    """MINOS's ends where the profile confirms them. Among many parameters it runs for the unconstrained ones.

    The Minuit object is left at the reported values, without errors that a kink or a wall has spoiled.
    """
    problem, found = landscape.problem, {}
    spared = built.constraints if problem.many else {}
    names = [name for name in sets if name not in spared]
    with progress.task("Running MINOS", len(names)) as advance:
        for name, index in zip(names, built.space.indices(names).tolist(), strict=True):
            if positions := _confirmed_ends(minuit, landscape, name, index, sets[name].ends, cl):
                found[name] = positions
            else:
                minuit.merrors.pop(name, None)
            advance()
    if isinstance(minuit.hessian, _Hessian):
        minuit.hessian.known = None
    ended = landscape.best.x.copy()
    ended[built.space.indices(built.free)] = minuit.values
    if problem.rough or not abs(problem.at(ended).value - landscape.best.value) < LOWER:
        _place(minuit, built, landscape)
    return found
