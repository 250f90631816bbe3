"""The lowest minimum at which the simulation is not blind, and any others that come close."""

import itertools
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayesfit.native import Floats, Ints
from bayesfit.optimize.curvature import covariance_at, curvature, inverse, metric_at
from bayesfit.optimize.line_scan import FEWEST_DIPS, Line, dips_of
from bayesfit.optimize.minima import (
    IMPROVED,
    MOST_MINIMA,
    distance,
    distinct,
    explore,
    flipped,
    polished,
    refined,
)
from bayesfit.optimize.problem import BLIND_IN_ALL, BLIND_IN_ONE, COARSE, FINE, Point, Problem, lowest
from bayesfit.optimize.scans import DEPTH, most_credible, relabelled, scanned_minima, to_scan
from bayesfit.optimize.structure import expectations

_DEPTH_IN_TOYS = 3.0
_AXIS_POINTS = 24
_SAME_PLACE = 0.05
_SEARCHED_CLOSELY, _MOST_SEARCHED_CLOSELY = 6.0, 8
"""On a rough cost: the rise, and the number of minima, up to which each gets many restarts."""


@dataclass(frozen=True)
class Landscape:
    """What a search found."""

    problem: Problem
    best: Point
    others: list[Point]
    """Separate minima, lowest first."""
    metric: Floats
    converged: bool
    blind: list[Point] = field(default_factory=list)
    """The minima that were set aside, lowest first."""
    only_blind: bool = False
    """Whether no other was found, so that `best` is one of them."""
    lines: list[Line] = field(default_factory=list)
    surplus: list[Point] = field(default_factory=list)
    """If there are more minima than are kept: where the scans' descents ended, lowest first."""
    depth: float = DEPTH
    known_covariance: tuple[Floats | None] | None = None
    """The covariance, if the search has worked it out along the way."""

    @cached_property
    def covariance(self) -> Floats | None:
        """Twice the inverse Hessian of the guide, if that is positive definite."""
        return self.known_covariance[0] if self.known_covariance else covariance_at(self.problem, self.best.x)

    @cached_property
    def precision(self) -> Floats:
        """The inverse of the metric."""
        return inverse(self.metric)

    @cached_property
    def focused(self) -> Problem:
        """The problem with a box that suits restarts."""
        return self.problem.focused(self.best.x, self.metric)


def _axis_dips(problem: Problem, x: Floats, indices: list[int]) -> list[Floats]:
    """The lowest dips along some axes through x, on an even grid."""
    starts = []
    for j in indices:
        line = np.tile(x, (_AXIS_POINTS, 1))
        line[:, j] = np.linspace(problem.box[0, j], problem.box[1, j], _AXIS_POINTS)
        dips = dips_of(problem.values(line, problem.guide))
        elsewhere = dips[np.abs(line[dips, j] - x[j]) > problem.widths[j] / (_AXIS_POINTS - 1)]
        starts += list(line[elsewhere[:FEWEST_DIPS]])
    return starts


def _restarts(problem: Problem, first: Point, scanned: Ints, rng: np.random.Generator) -> list[Floats]:
    """Where to start again: half at the most promising points of the box, and half anywhere."""
    n = len(problem.free)
    if not problem.many:
        count, candidates = min(2 + 3 * n, 12), problem.spread(rng, min(24 * n, 192))
    else:
        # Constrained parameters start within a width of their fitted values.
        roaming = np.union1d(problem.unconstrained, scanned)
        count = min(2 + 3 * len(roaming), 6) if len(scanned) or problem.rough else 1
        candidates = replace(problem, start=first.x).spread(rng, 8 * count, roaming)
        rest = np.setdiff1d(problem.free, roaming)
        candidates[:, rest] += 0.1 * problem.widths[rest] * rng.uniform(-1, 1, (len(candidates), len(rest)))
        candidates = problem.clipped(candidates)
    values = problem.values(candidates, problem.guide)
    possible = np.flatnonzero(np.isfinite(values))
    return list(
        candidates[list(dict.fromkeys([*possible[np.argsort(values[possible])[:count]], *possible[:count]]))]
    )


def _with_reference(
    problem: Problem, found: list[Point], starts: list[Floats], metric: Floats
) -> tuple[Problem, Floats | None]:
    """The problem that knows which points are blind, and the minimum of the marginal cost that this rests on."""
    structure = problem.structure
    if structure is None or structure.marginal is None:
        return problem, None
    marginal = replace(problem, cost=structure.marginal, guide=structure.marginal)

    first, *rest = most_credible(problem, found)
    other = [point for point in rest if abs(point.value - first.value) > 0.01][:1]
    candidates = [first, *other, most_credible(problem, [Point(x, np.nan) for x in starts])[0]]
    anchor = lowest([marginal.descend(point.x, metric, COARSE, marginal.guide) for point in candidates])
    if anchor.value == np.inf:
        return problem, None
    if (referred := problem.referred_to(anchor.x)).sees(lowest(found)):
        return referred, anchor.x
    anchor, _ = refined(marginal, anchor.x)  # the metric was that of a blind minimum
    return problem.referred_to(anchor.x), anchor.x


def _split(problem: Problem, points: list[Point]) -> tuple[list[Point], list[Point]]:
    """The points at which the simulation sees, and the blind ones."""
    if problem.reference is None or not points:
        return list(points), []
    pairs = list(zip(points, problem.is_blind(np.array([p.x for p in points])).tolist(), strict=True))
    return [point for point, flag in pairs if not flag], [point for point, flag in pairs if flag]


def _guide_minima(
    problem: Problem, found: list[Point], first: Point, metric: Floats, depth: float
) -> tuple[list[Point], list[Point], Floats]:
    """The guide's separate minima that are not blind, the blind ones, and the metric at the lowest."""
    sighted, blind = _split(problem, [point for point in found if point.value < np.inf])
    # A descent that stopped short, on a plateau or on its way to a blind minimum, is no minimum.
    while sighted and not (problem.sees(first) and first.value < lowest(sighted).value + COARSE):
        sighted.sort(key=lambda point: point.value)
        first, metric = refined(problem, sighted.pop(0).x)
        (sighted if problem.sees(first) else blind).append(first)
    if not sighted:
        return [], blind, metric
    near = distinct(problem, [first, *sighted], metric, True, depth)
    # By rounding, a point of the same valley may lie below the first, and so may its mirror image.
    near = [p for p in near if p is not first and distance(problem, p.x, first.x, metric) > _SAME_PLACE]
    others, more_blind = _split(problem, [refined(problem, point.x)[0] for point in near])
    minima = distinct(problem, [first, *others], metric, True, depth)
    return minima, blind + more_blind, metric if minima[0] is first else metric_at(problem, minima[0].x)


def _rough_minima(
    problem: Problem,
    minima: list[Point],
    starts: list[Floats],
    metric: Floats,
    rng: np.random.Generator,
    depth: float,
) -> list[Point]:
    """The cost's own minima, from restarts around those of the guide."""
    n, groups = len(problem.free), []
    for number, minimum in enumerate(minima):
        own = metric_at(problem, minimum.x) if number else metric
        close = minimum.value < minima[0].value + _SEARCHED_CLOSELY and number < _MOST_SEARCHED_CLOSELY
        near = problem.lowest_sighted([problem.at(minimum.x), problem.descend(minimum.x, own, COARSE)])
        groups.append(explore(problem, near, own, rng, min(6 + 4 * n, 30) if close else 4))
    guided = [problem.lowest_sighted(group) for group in groups]
    # With few bins or a poor fit, the cost may have a minimum where the guide has none.
    strays, _ = _split(problem, [problem.descend(start, metric, COARSE) for start in starts])
    if strays and lowest(strays).value < min((point.value for point in guided), default=np.inf) - IMPROVED:
        strays += explore(problem, lowest(strays), metric_at(problem, lowest(strays).x), rng, 6 + 2 * n)
    dips, _ = _split(problem, [*strays, *itertools.chain(*groups)])
    kept = distinct(problem, dips, metric, False, depth) if dips else []
    for point in sorted(guided, key=lambda point: point.value):
        if all(point is not other and distance(problem, point.x, other.x, metric) > 1.5 for other in kept):
            kept.append(point)
    return sorted(kept, key=lambda point: point.value)


def search(problem: Problem, hints: list[Floats] | None = None, *, depth: float = DEPTH) -> Landscape:
    """Restart and scan on the guide, then search the cost itself around each minimum. Deterministic.

    Descents also start at `hints`. Minima up to `depth` above the lowest are kept.
    """
    n, hints, problem = len(problem.free), hints or [], replace(problem, reference=None)
    if n == 0:
        nothing, point = np.empty((0, 0)), problem.at(problem.start)
        return Landscape(problem, point, [], nothing, point.value < np.inf, known_covariance=(nothing,))
    rng = np.random.default_rng(0)
    first, metric = refined(problem, problem.start)
    focused, scanned = problem.focused(first.x, metric), to_scan(problem, first.x)
    starts = [*hints, *_restarts(focused, first, scanned, rng)]
    found = [first, *(focused.descend(start, metric, COARSE, problem.guide) for start in starts)]
    if not (problem.many or problem.only_yields):
        dips = _axis_dips(focused, lowest(found).x, [j for j in problem.free if j not in scanned])
        found += [focused.descend(x, metric, COARSE, problem.guide) for x in dips]
    elsewhere, lines, ended = scanned_minima(problem, found, metric, scanned, depth)
    elsewhere += relabelled(problem, found + elsewhere, metric, scanned, depth)
    found += elsewhere
    if problem.many:
        found += flipped(problem, most_credible(problem, found)[0], metric, COARSE / 10)

    credible = [line.points[np.argmin(line.values + line.marginal_terms)] for line in lines]
    problem, anchor = _with_reference(problem, found, [problem.start, *starts, *credible], metric)
    if anchor is not None and problem.is_blind(np.array([first.x, lowest(found).x])).any():
        found.append(refined(problem, anchor)[0])
    minima, blind, metric = _guide_minima(problem, found, first, metric, depth)
    crowded = len(minima) >= MOST_MINIMA
    if problem.rough:
        strays = [*hints, *focused.spread(rng, 4 if n > 5 else 4 + 2 * n)] if not problem.many else starts[:4]
        if anchor is not None and not minima:
            strays, metric = [*strays, anchor], metric_at(problem, anchor)
        minima = _rough_minima(problem, minima, strays, metric, rng, depth)
        blind = (
            _split(problem, [problem.descend(point.x, metric, COARSE) for point in blind[:MOST_MINIMA]])[1]
            or blind
        )
    blind = distinct(problem, blind, metric, not problem.rough, np.inf) if blind else []
    fallback = blind[:1] or [problem.at(first.x)]
    landscape = _settled(problem, minima or fallback, metric)
    return replace(
        landscape,
        converged=landscape.converged and ended,
        blind=blind,
        only_blind=bool(blind) and not minima,
        lines=lines,
        surplus=sorted(elsewhere, key=lambda point: point.value) if crowded else [],
        depth=depth,
    )


def _settled(problem: Problem, minima: list[Point], metric: Floats) -> Landscape:
    """The landscape around the first of these minima, near which `metric` was measured."""
    if problem.many:
        best, converged = polished(problem, minima[0], metric)
        return Landscape(problem, best, minima[1:], metric, converged and best.value < np.inf)
    shape = curvature(problem, minima[0].x)
    best, converged = polished(problem, minima[0], shape.metric)
    if shape.covariance is None and problem.rough:
        # A dip of the cost can lie where the guide is not convex.
        nearby = problem.descend(best.x, shape.metric, FINE, problem.guide)
        if distance(problem, nearby.x, best.x, shape.metric) < 2:
            shape = curvature(problem, nearby.x)
    converged &= best.value < np.inf
    return Landscape(problem, best, minima[1:], shape.metric, converged, known_covariance=(shape.covariance,))


def _could_be_blind(problem: Problem, point: Point, or_nearby: bool) -> bool:
    """Marginal terms are never negative, so small ones settle it without a reference."""
    if problem.structure is None or problem.structure.marginal is None:
        return False
    ((_, terms, _),) = expectations(problem.structure, point.x[None])
    share = 0.5 if or_nearby else 1.0
    return bool(terms.sum() > share * BLIND_IN_ALL and terms.max() > share * BLIND_IN_ONE)


def search_near(problem: Problem, known: list[Floats], metric: Floats, *, scan: bool = True) -> Point:
    """The lowest minimum of a cost that resembles one already searched, whose minima and metric are known.

    It spares the step sizes and curvatures, which take most of a small problem's search. If every minimum is
    blind, the cost at the minimum of the marginal cost stands in. Without `scan`, only restarts look for minima
    away from the known ones.
    """
    n, problem = len(problem.free), replace(problem, reference=None)
    if n == 0:
        return problem.at(problem.start)
    starts = np.tile(problem.start, (len(known), 1))
    starts[:, problem.free] = np.array(known)[:, problem.free]
    rng, tolerance = np.random.default_rng(0), COARSE if problem.rough else 1e-7
    found = [problem.descend_from_inside(start, metric, tolerance, problem.guide) for start in starts]
    scanned = to_scan(problem, lowest(found).x) if scan else problem.free[:0]
    if not problem.many:
        restarts = problem.focused(starts[0], metric).spread(rng, min(1 + 2 * n, 6))
        found += [problem.descend(start, metric, tolerance, problem.guide) for start in restarts]
    elsewhere, *_ = scanned_minima(problem, found, metric, scanned, _DEPTH_IN_TOYS)
    if elsewhere and lowest(elsewhere).value < lowest(found).value - COARSE:
        elsewhere.append(refined(problem, lowest(elsewhere).x)[0])
    found += elsewhere
    if problem.many:
        found += flipped(problem, lowest(found), metric, tolerance)
    if lowest(found).value == np.inf:
        return lowest(found)
    if _could_be_blind(problem, lowest(found), problem.rough):
        problem, anchor = _with_reference(problem, found, list(starts), metric)
        if anchor is not None and not problem.sees(lowest(found)):
            found, _ = _split(problem, [*found, refined(problem, anchor)[0]])
            if not found:
                return problem.at(anchor)
    if not problem.rough:
        return lowest(found)
    dips = []
    for point in distinct(problem, _split(problem, found)[0], metric, True, _DEPTH_IN_TOYS + 1):
        own = metric_at(problem, point.x) if any(point is other for other in elsewhere) else metric
        near = problem.lowest_sighted([problem.at(point.x), problem.descend(point.x, own, COARSE)])
        dips.append(problem.lowest_sighted(explore(problem, near, own, rng, min(6 + 4 * n, 20))))
    return lowest(dips)
