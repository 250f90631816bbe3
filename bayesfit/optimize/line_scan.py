"""A scan along one parameter that is as fine as the prediction demands.

The prediction traces a curve through the space of the bins. Wherever that curve bends within one step, on
the scale of the errors, a minimum could hide, and the step is halved.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesfit.native import Floats, Ints
from bayesfit.optimize.problem import FEW, Point, Problem
from bayesfit.optimize.structure import Structure

_EVEN_POINTS = 9
_PER_DECADE = 8
_DECADES_TOWARDS_ZERO = 4
_MOST_POINTS = 8000
_MOST_NUMBERS = 4e7
"""Bins times points, which bounds the memory."""
_NUMBERS_AT_ONCE = 2**20
_MOST_HALVINGS = 18
_MIDDLE = math.sqrt(2) / 3
"""Where a step is divided: not at a half, since round bounds often hold a whole number of periods."""
_HIDING, _MOST_DOUBTS = 3.0, 2
"""A step whose tangent is so many times as long as its points are apart may span periods, and is halved so often."""
_MOST_SHARPENINGS, _SHARP = 8, 0.1
"""Parabolas through each dip, until they promise less than this."""
_OFF_CHORD, _OFF_CHORD_SHARE = 0.4, 0.25
"""A step is halved if its middle lies this far off the chord, in standard deviations and as a share of it."""
_LOPSIDED, _LONG_CHORD = 0.1, 1.0
"""Or if the middle lies within this share of one end of a chord that is longer than this."""
_EXCURSION = 3
"""Between its three points the curve is taken to stray at most this many times their distance."""
_WEAKEST_REVEALED = 5.0
"""In standard deviations: the signal for which the scan is fine enough, even if the data show none."""
_LEAST_VARIANCE = 0.25
_MOST_FITTING_STEPS = 3
_BROKEN_PROMISE = 1.0
_INSIDE_THE_WALL = 1e-3
"""In standard deviations."""
FEWEST_DIPS = 4
"""So many are followed, however high they lie."""
_JUMPS = 16
"""So few steps that never straighten are jumps of the prediction, and hide nothing."""


@dataclass(frozen=True)
class Line:
    """What a scan found, in the order of the parameter."""

    index: int
    points: Floats
    """Whole vectors, in which the other parameters are roughly fitted."""
    values: Floats
    marginal_terms: Floats
    length: float
    """How far the prediction moves in all, in standard deviations."""
    unresolved: tuple[float, float] | None
    """The range in which the budget ended before the prediction was resolved."""

    @property
    def positions(self) -> Floats:
        return self.points[:, self.index]

    def dips(self, base: Point, least: int, depth: float, most: int) -> list[Floats]:
        """Starts for descents: the lowest few dips away from `base`, and more within `depth` of the lowest."""
        chosen: list[int] = []
        own = np.abs(self.positions - base.x[self.index]).argmin()
        # Ranked by the cost alone, dips where the simulation is blind would crowd out the true ones.
        for values in (self.values + self.marginal_terms, self.values):
            dips = dips_of(values)
            dips = dips[(dips != own) | (self.values[dips] < base.value - 1)]
            chosen += [
                i for rank, i in enumerate(dips[:most]) if rank < least or values[i] < values.min() + depth
            ]
        return list(self.points[list(dict.fromkeys(chosen))[: most + least]])


def dips_of(values: Floats) -> Ints:
    """The indices of the local minima, lowest first."""
    padded = np.concatenate([[np.inf], values, [np.inf]])
    dips = np.flatnonzero((values < padded[:-2]) & (values <= padded[2:]))
    return dips[np.argsort(values[dips], kind="stable")]


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)


class _Samples(NamedTuple):
    """Some points of the scan."""

    points: Floats
    values: Floats
    marginal_terms: Floats
    curves: Floats
    """For each point, three rows: the prediction, what the other parameters could add to it, and its variance."""
    speeds: Floats
    """How fast the prediction moves, in standard deviations for each unit of the parameter."""


class _Sampler:
    """Moves one parameter of a base point, and fits the others to the data by least squares."""

    def __init__(
        self, problem: Problem, structure: Structure, base: Floats, index: int, depth: float, fitted: bool
    ) -> None:
        self._problem, self._structure, self._base, self._index = problem, structure, base, index
        rest = problem.free[problem.free != index]
        self._others = others = rest[np.argsort(np.isfinite(structure.sigmas[rest]), kind="stable")][:FEW]
        self._bounds, self._priors = problem.bounds[:, others], structure.sigmas[others] ** -2.0
        self._spans = np.minimum(self._bounds[1] - self._bounds[0], 3 * structure.sigmas[others])
        # Unequal weights, so that two like amplitudes do not cancel.
        self._weights = np.where(structure.nonlinear[others], 0.3, 1.0) * np.resize(
            [1, 0.85, 0.7], len(others)
        )
        self._strongest = np.zeros(len(others))

        ((expected, _, variances, *slopes, _),), gradient = self._linearised(base[None]), np.empty(len(base))
        self._errors = np.sqrt(np.maximum(np.maximum(variances, structure.counts), _LEAST_VARIANCE))
        residuals = (structure.counts - expected) / self._errors
        self.misfit = float(residuals @ residuals)
        self._revealed = math.sqrt(max(self.misfit - len(residuals), 0) + _WEAKEST_REVEALED**2)
        # What the cost has beyond these squares, such as its constraints, is carried along from the base.
        value, own = (
            problem.guide(base, gradient),
            np.reshape(slopes, (-1, len(residuals))) @ (residuals / self._errors),
        )
        self._offset, self._promising = value - self.misfit, value + depth
        self._pull = _finite(-0.5 * gradient[others] - own) if value < math.inf else np.zeros(len(others))
        if not fitted:  # far from the data, most of that is the error of the squares, and does not carry over
            self._pull[self._priors == 0] = 0.0

    def __call__(self, positions: Floats) -> _Samples:
        size = max(_NUMBERS_AT_ONCE // (len(self._structure.counts) * (4 + len(self._others))), 1)
        parts = [self._sampled(positions[at : at + size]) for at in range(0, len(positions), size)]
        return parts[0] if len(parts) == 1 else _Samples(*map(np.concatenate, zip(*parts, strict=True)))

    def _linearised(self, points: Floats) -> Floats:
        """The three rows of the expectation, its slopes by the others, and last its slope along the scan."""
        wanted, linearisation = np.r_[:3, 3 + self._others, 3 + self._index], self._structure.linearisation
        whole = np.empty((3 + len(self._base), len(self._structure.counts)))
        rows = np.empty((len(points), len(wanted), whole.shape[1]))
        for x, own in zip(points, rows, strict=True):
            linearisation(x, whole)
            whole.take(wanted, axis=0, out=own, mode="clip")
        rows[~np.isfinite(rows)] = 0.0
        return rows

    def _curves(self, rows: Floats) -> Floats:
        # An amplitude at zero hides the parameter that it multiplies, but its derivative does not.
        variances, slopes = np.maximum(rows[:, 2], self._errors**2), rows[:, 3:-1]
        norms = np.sqrt(np.einsum("pkm,pkm,pm->pk", slopes, slopes, 1 / variances))
        self._strongest = np.maximum(self._strongest, norms.max(axis=0))
        amplitudes = np.minimum(self._revealed / np.maximum(norms, 1e-3 * self._strongest), self._spans)
        revealed = np.einsum("pk,pkm->pm", np.where(norms > 0, amplitudes * self._weights, 0), slopes)
        return np.stack([rows[:, 0], revealed, variances], axis=1)

    def _sampled(self, positions: Floats) -> _Samples:
        problem, points = self._problem, np.tile(self._base, (len(positions), 1))
        points[:, self._index] = positions
        rows = self._linearised(points)
        terms = rows[:, 1].sum(axis=1) if self._structure.marginal else np.zeros(len(points))
        curves = self._curves(rows)
        speeds = np.linalg.norm(rows[:, -1] / np.sqrt(curves[:, 2]), axis=1)
        found = _Samples(points.copy(), np.full(len(points), np.inf), terms, curves, speeds)
        if not len(self._others):
            return found._replace(values=problem.values(points, problem.guide))

        def keep_lower(indices: Ints, trials: Floats) -> Floats:
            values = problem.values(trials, problem.guide)
            lower = values < found.values[indices]
            found.points[indices[lower]], found.values[indices[lower]] = trials[lower], values[lower]
            return values

        # Another step is taken only where the first promised a low cost, and the others are not linear enough.
        indices, trials = np.arange(len(points)), points
        for attempt in range(_MOST_FITTING_STEPS):
            trials, promised = self._stepped(trials, self._linearised(trials) if attempt else rows)
            values = keep_lower(indices, trials)
            if problem.walled and (beyond := (values == np.inf) & (promised < self._promising)).any():
                keep_lower(indices[beyond], self._onto_the_wall(trials[beyond]))
            again = (values > promised + _BROKEN_PROMISE) & (promised < self._promising)
            indices, trials = indices[again], trials[again]
            if not len(indices):
                break
        indices = np.union1d(indices, np.flatnonzero(found.values == np.inf))
        keep_lower(indices, points[indices])
        return found

    def _onto_the_wall(self, points: Floats) -> Floats:
        """The points after the shortest step in the others that lifts their most negative bin just above zero."""
        rows, each = self._linearised(points), np.arange(len(points))
        expected, slopes = rows[:, 0] / self._errors, rows[:, 3:-1] / self._errors
        worst = expected.argmin(axis=1)
        normals = slopes[each, :, worst]
        directions = _finite(normals / ((slopes**2).sum(axis=2) + self._priors))
        lengths = (_INSIDE_THE_WALL - expected[each, worst]) / (normals * directions).sum(axis=1)
        moved = points.copy()
        moved[:, self._others] += _finite(lengths[:, None] * directions)
        return self._problem.clipped(moved)

    def _stepped(self, points: Floats, rows: Floats) -> tuple[Floats, Floats]:
        """The points after a Gauss–Newton step in the others, within their bounds, and the cost that it promises."""
        start, base = points[:, self._others], self._base[self._others]
        slopes, residuals = rows[:, 3:-1] / self._errors, (self._structure.counts - rows[:, 0]) / self._errors
        matrix, unit = slopes @ slopes.transpose(0, 2, 1) + np.diag(self._priors), np.eye(len(base))
        units = _finite(matrix.diagonal(axis1=1, axis2=2) ** -0.5)
        matrix = _finite(matrix * units[:, None] * units[:, :, None]) + 1e-8 * unit
        pull = np.einsum("pkm,pm->pk", slopes, residuals) + self._pull - self._priors * (start - base)
        pull = _finite(pull * units)
        wished = start + units * np.linalg.solve(matrix, pull[:, :, None])[:, :, 0]
        allowed = np.clip(wished, *self._bounds)
        if len(base) > 1 and (held := allowed != wished).any():
            pull = np.where(held, _finite((allowed - start) / units), pull)
            step = np.linalg.solve(np.where(held[:, :, None], unit, matrix), pull[:, :, None])[:, :, 0]
            allowed = np.where(held, allowed, np.clip(start + units * step, *self._bounds))
        stepped = points.copy()
        stepped[:, self._others] = allowed = np.where(np.isfinite(allowed), allowed, start)
        left, moves = residuals - np.einsum("pk,pkm->pm", allowed - start, slopes), allowed - base
        return stepped, self._offset + (left**2).sum(
            axis=1
        ) + moves**2 @ self._priors - 2 * moves @ self._pull


def _first_positions(low: float, high: float, typical: Floats, constrained: bool) -> Floats:
    """Even steps and, over decades or towards zero, logarithmic ones."""
    positions = [np.linspace(low, high, _EVEN_POINTS)]
    for sign, near, far in () if constrained else ((1, low, high), (-1, -high, -low)):
        if far > 10 * max(near, 0):
            smallest = min(far, *np.abs(typical[typical != 0]), math.inf) / 10**_DECADES_TOWARDS_ZERO
            density = _PER_DECADE if near >= 0 else _PER_DECADE / 4
            near = near if near > 0 else max(smallest, far * 1e-60)
            positions.append(sign * np.geomspace(near, far, 1 + math.ceil(density * math.log10(far / near))))
    return np.unique(np.concatenate(positions))


def _bends(left: Floats, middle: Floats, right: Floats) -> tuple[Floats, Floats]:
    """For each step, whether it has to be halved, and how far the curve moves in it."""
    errors = np.sqrt((left[:, 2] + middle[:, 2] + right[:, 2]) / 3)[:, None]
    chord, part = (right[:, :2] - left[:, :2]) / errors, (middle[:, :2] - left[:, :2]) / errors
    chords, parts, overlap = (
        np.einsum("prm,prm->p", *pair) for pair in ((chord, chord), (part, part), (chord, part))
    )
    share = _finite(overlap / chords).clip(0, 1)
    off, length = np.sqrt(np.maximum(parts - 2 * share * overlap + share**2 * chords, 0)), np.sqrt(chords)
    bent = off > np.maximum(_OFF_CHORD_SHARE * length, _OFF_CHORD)
    lopsided = (np.minimum(share, 1 - share) < _LOPSIDED) & (length > _LONG_CHORD)
    return bent | lopsided, np.maximum(length, np.sqrt(parts))


def _sharpened(
    sample: _Sampler, taken: Sequence[tuple[Floats, ...]], index: int, depth: float
) -> tuple[Floats, Floats, Floats]:
    """All points in order, and more in the dips, which with many events are far narrower than a step."""
    for attempt in range(_MOST_SHARPENINGS + 1):
        points, values, terms = map(np.concatenate, zip(*taken, strict=True))
        order = np.argsort(points[:, index])
        points, values, terms = points[order], values[order], terms[order]
        dips = dips_of(values)
        if len(dips) <= FEWEST_DIPS or attempt == _MOST_SHARPENINGS:
            break
        middles = dips.clip(1, len(values) - 2)
        (a, b, c), (left, middle, right) = (row[middles + np.c_[-1:2]] for row in (points[:, index], values))
        before, after = (middle - left) / (b - a), (right - middle) / (c - b)
        shifts = -0.5 * (before * (c - b) + after * (b - a)) / (after - before)
        gains = values[dips] - middle + (after - before) * (shifts / (c - a)) * shifts
        # A parabola through far points is trusted only to a share of their height.
        doubt = gains + _OFF_CHORD_SHARE * (np.minimum(left, right) - values[dips])
        wanted = (doubt > _SHARP) & (values[dips] - 2 * doubt < values[np.argmin(values + terms)] + depth)
        wanted &= (after > before) & (a < b + shifts) & (b + shifts < c) & ((gains > _SHARP) | (attempt == 0))
        if not (wanted := wanted & (shifts != 0)).any():
            break
        taken = [*taken, sample((b + shifts)[wanted])[:3]]
    return points, values, terms


@np.errstate(all="ignore")
def scan_line(
    problem: Problem, structure: Structure, base: Point, index: int, depth: float, *, fitted: bool = True
) -> Line:
    """Scan one parameter across the box, wherever the cost could come within `depth` of its lowest value.

    The base is `fitted` if it describes the data about as well as a minimum does.
    """
    sample, bins = _Sampler(problem, structure, base.x, index, depth, fitted), len(structure.counts)
    typical = np.array([base.x[index], problem.start[index]])
    low, high = min(problem.box[0, index], typical[0]), max(problem.box[1, index], typical[0])
    positions = _first_positions(low, high, typical, math.isfinite(structure.sigmas[index]))
    first = sample(positions)
    taken, budget = [first[:3]], int(min(_MOST_POINTS, _MOST_NUMBERS / bins)) - len(positions)
    # The steps still to be tested, by their two ends.
    ends, values = np.array([positions[:-1], positions[1:]]), np.array([first.values[:-1], first.values[1:]])
    curves, length, dropped = np.array([first.curves[:-1], first.curves[1:]]), 0.0, []
    doubts = np.zeros(ends.shape[1])
    for halving in range(_MOST_HALVINGS):
        far_apart = (ends[0] * ends[1] > 0) & (np.abs(ends).max(axis=0) > 2 * np.abs(ends).min(axis=0))
        widths = ends[1] - ends[0]
        middles = np.where(far_apart, ends[0] * (ends[1] / ends[0]) ** _MIDDLE, ends[0] + _MIDDLE * widths)
        new = sample(middles)
        taken.append(new[:3])
        budget -= len(middles)
        bent, moves = _bends(curves[0], new.curves, curves[1])
        length = length if halving else float(np.nansum(moves))

        # The root of a χ² is a distance from the data, which changes no faster than the prediction moves.
        seen, terms = (np.concatenate([part[row] for part in taken]) for row in (1, 2))
        level = seen[np.argmin(seen + terms)]
        misfit = max(bins, sample.misfit - max(base.value - level, 0))
        distances = np.sqrt(np.maximum(np.minimum(values.min(axis=0), new.values) - level, 0) + misfit)
        shortfall = (distances - math.sqrt(misfit + depth)) / moves
        needed = bent & (shortfall < _EXCURSION)
        doubts = np.where(needed, 0, doubts + 1)
        hiding = (new.speeds * widths > _HIDING * np.maximum(moves, _OFF_CHORD)) & (doubts <= _MOST_DOUBTS)
        halved = np.flatnonzero(needed | hiding)
        halved = halved[np.argsort(shortfall[halved], kind="stable")]
        affordable = max(budget, 0) // 2 if halving < _MOST_HALVINGS - 1 else 0
        halved, rest = halved[:affordable], halved[affordable:]
        dropped.append(ends[:, rest[needed[rest] & (shortfall[rest] < 1)]])
        if not len(halved):
            break
        doubts = np.tile(np.where(hiding, doubts, 0)[halved], 2)
        ends, values, curves = (
            np.array(
                [np.concatenate([old[0, halved], mid[halved]]), np.concatenate([mid[halved], old[1, halved]])]
            )
            for old, mid in ((ends, middles), (values, new.values), (curves, new.curves))
        )
    left = np.hstack(dropped)
    unresolved = (float(left.min()), float(left.max())) if left.shape[1] > _JUMPS else None
    return Line(index, *_sharpened(sample, taken, index, depth), length, unresolved)
