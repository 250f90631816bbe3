"""Where the posterior's mass lies: a mixture of Gaussians that covers its peaks, ridges and plateaus.

The search gives the highest peaks. A low but wide region may hold more, so scouts are drawn from the prior
along the parameters that can have several solutions. Descents from the best of them find further peaks, and
their importance weights tell how much mass no peak covers. If that matters, the mixture is fitted to the
weighted points, round by round (Cappé, Douc, Guillin, Marin and Robert, arXiv:0710.4242).

All is in the unbounded coordinates of `Density`, where a mode's weight is its volume and not its height.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bayesfit.bayesian.artefacts import Artefacts
from bayesfit.bayesian.density import Density, unbounded
from bayesfit.bayesian.grouping import grouped
from bayesfit.bayesian.mixture import Gaussian, Mixture, log_sum, normalised
from bayesfit.bayesian.pool import Pool
from bayesfit.native import Floats, Ints
from bayesfit.optimize.curvature import curvature
from bayesfit.optimize.line_scan import dips_of
from bayesfit.optimize.minima import MOST_MINIMA
from bayesfit.optimize.problem import Problem
from bayesfit.optimize.search import COARSE, Landscape

MOST_PEAKS = 64

_NEAR, _SCOUTS, _PER_ROUND = 600, 1200, 2000
"""Points drawn at the peaks, as scouts, and in each round of fitting."""
_ROUNDS = 6
_MOST_AXES = 12
_FEW_LINEAR = 4
_FAILURES = 5
"""Descents that may find nothing new before the hunt for peaks ends."""
_PATIENCE = 4
"""With several peaks, the same for each peak known, from random starts."""
_AS_LOW = 4.0
_DONORS, _FAR_BELOW = 16, 10.0
"""Peaks that lend their coordinates to the others, and how far below the lowest peak the result is still climbed."""
_LATEST, _STILL_HEAVY = 16, 0.02
"""At the limit of peaks, more are taken to be missing if the latest so many hold this share."""
_LIGHTEST = 2e-4
"""The least share for which a component is kept."""
_UNCOVERED = 3e-3
"""The share outside all components that calls for more."""
_OUTSIDE = 1e-4
"""A component covers all but this much of its own mass."""
_EFFICIENT = 0.6
_RELIABLE = 0.3
"""The efficiency from which a few jumps alone give the posterior."""


@dataclass(frozen=True, eq=False)
class Survey:
    """What is known of the posterior before any chain has run."""

    mixture: Mixture
    mode_of: Ints
    """For each component, the mode that it belongs to. Modes are numbered by falling share."""
    scouts: Mixture | None
    axes: Ints
    """The coordinates that were scouted."""
    artefacts: Artefacts
    complete: bool
    """False if there were more peaks than it takes."""
    efficiency: float
    """The effective share of draws from the mixture that importance sampling would leave."""
    stepped: bool
    """Whether the density is a staircase in some coordinate."""

    @property
    def rugged(self) -> bool:
        """Whether there is more to the posterior than one smooth peak."""
        return self.stepped or len(self.mixture.shares) > 1

    @property
    def jumps_suffice(self) -> bool:
        return self.efficiency > _RELIABLE

    @cached_property
    def modes(self) -> Mixture:
        """One Gaussian for each mode."""
        parts = self.mixture.parts()
        groups = [
            [parts[k] for k in np.flatnonzero(self.mode_of == m)] for m in range(self.mode_of.max() + 1)
        ]
        return Mixture.of([(Mixture.of(group).merged(), sum(s for _, s in group)) for group in groups])

    @cached_property
    def proposal(self) -> Mixture:
        return _defensive(self.mixture, self.scouts)

    def memberships(self, points: Floats) -> Floats:
        """The probability that a point belongs to a mode, by mode and point."""
        own = self.mode_of == np.arange(self.mode_of.max() + 1)[:, None]
        return own @ normalised(self.mixture.terms(points))

    def uncovered(self, points: Floats) -> np.ndarray:
        return _distances(self.mixture.components, self.axes, points).min(axis=0) > 1


def _distances(components: list[Gaussian], axes: Ints, points: Floats) -> Floats:
    """By component and point, along the scouted axes, in units of the distance that a component covers."""
    if not len(axes):
        return np.zeros((len(components), len(points)))
    squares = [component.marginal(axes).squares(points[:, axes]) for component in components]
    return np.sqrt(np.array(squares) / special.chdtri(len(axes), _OUTSIDE))


def _defensive(mixture: Mixture, scouts: Mixture | None) -> Mixture:
    """The mixture with heavier tails, so that no importance weight is far above the others."""
    factor = 1 + 1.5 / math.sqrt(len(mixture.components[0].mean))
    wider = [(component.widened(factor), share) for component, share in mixture.parts(0.12)]
    return Mixture.of([*mixture.parts(0.85), *wider, *(scouts.parts(0.03) if scouts else ())])


def _scouted(density: Density) -> tuple[list[int], Ints]:
    """The coordinates that can have several solutions; and those with the other unconstrained ones, if few."""
    built = density.built
    nonlinear = {*built.nonlinear, *built.stepped}
    curved = [j for j, prior in enumerate(density.priors) if prior.name in nonlinear or prior.table]
    unconstrained = [j for j, name in enumerate(built.free) if name not in built.constraints]
    linear = [j for j in unconstrained if j not in curved]
    if len(curved) > _MOST_AXES:
        curved = [j for j in curved if j in unconstrained][:_MOST_AXES]
    return curved, np.array(curved + (linear if len(linear) <= _FEW_LINEAR else []), dtype=np.int64)


def _further_dips(landscape: Landscape) -> list[Floats]:
    """The scans' dips and minima that are about as low as the minimum, where those are more than the search keeps."""
    found = [point.x for point in landscape.surplus if point.value < landscape.best.value + _AS_LOW]
    for line in landscape.lines:
        dips = dips_of(line.values)[: 2 * MOST_PEAKS]
        dips = dips[line.values[dips] < landscape.best.value + _AS_LOW]
        found += list(line.points[dips]) if len(dips) > MOST_MINIMA else []
    return found


class _Surveyor:
    def __init__(self, density: Density, landscape: Landscape, rng: np.random.Generator) -> None:
        self.density, self.pool, built = density, Pool(density, rng), density.built
        self.peaks: list[Gaussian] = []
        self.log_masses: list[float] = []
        self.blind: list[Gaussian] = []
        self._rng, self._tried = rng, np.empty(0, bool)

        prior = unbounded(density.priors.draw(np.random.default_rng(0), 400), density.priors.bounds)
        lower, self._centres, upper = np.quantile(prior, special.ndtr([-1.5, 0, 1.5]), axis=0)
        self._spreads = np.maximum((upper - lower) / 3, 1e-12 * np.abs(self._centres))
        starts, steps = zip(
            *(self._inside(landscape, p.x) for p in (landscape.best, *landscape.others)), strict=True
        )
        reach, size = np.minimum(3 * self._spreads, 1e4 * steps[0]), len(prior.T)
        self._problem = Problem(
            density.routine,
            density.guide,
            starts[0],
            np.outer([-np.inf, np.inf], np.ones(size)),
            starts[0] + np.outer([-1, 1], reach),
            np.arange(size),
            np.flatnonzero([name in built.stepped for name in built.free]),
        )
        self.curved, self.axes = _scouted(density)
        self.artefacts = Artefacts(density, landscape, self.axes, [starts[0]])
        for point in landscape.blind:
            self.artefacts.admit(self._inside(landscape, point.x)[0])
        for start in starts:
            self.climb(start, curvature(self._problem, start).metric)
        for x in _further_dips(landscape):
            start = self._inside(landscape, x)[0]
            if len(self.peaks) < MOST_PEAKS and not self._is_known(start):
                self.climb(start, curvature(self._problem, start).metric)
        if not self.peaks:  # the climb from the best point ended where the simulation is blind
            self._keep(Gaussian.of(starts[0], np.diag(steps[0] ** 2)))

    def _inside(self, landscape: Landscape, vector: Floats) -> tuple[Floats, Floats]:
        """A minimum in unbounded coordinates, moved off its bounds, and the size of a standard deviation there."""
        (low, high), indices = self.density.priors.bounds, self.density.indices
        sigmas = np.full(len(vector), np.nan)
        sigmas[landscape.problem.free] = np.sqrt(np.diag(landscape.metric))
        margin = np.minimum(0.5 * sigmas[indices], 0.1 * (high - low))
        x = vector[indices]
        x = np.where(
            x - low < 1e-3 * margin, low + margin, np.where(high - x < 1e-3 * margin, high - margin, x)
        )
        u, beside = unbounded(
            np.array([x, x + np.where(high - x > x - low, margin, -margin)]), np.array([low, high])
        )
        u, steps = np.where(np.isnan(margin), self._centres, u), np.abs(beside - u)
        return u, np.where(steps > 0, steps, self._spreads)

    def _keep(self, peak: Gaussian) -> None:
        self.peaks.append(peak)
        self.log_masses.append(float(self.density.log_density(peak.mean[None])[0]) - peak.log_peak)

    def _is_known(self, point: Floats) -> bool:
        return any(peak.squares(point[None])[0] < 0.5 for peak in (*self.peaks, *self.blind))

    def climb(self, start: Floats, metric: Floats) -> bool:
        """Go up to a peak, and keep it. Whether it is new and has mass."""
        problem = self._problem
        for _ in range(2):
            top = problem.descend(start, metric, COARSE, problem.guide)
            if not top.value < np.inf or self._is_known(top.x):
                return False
            moved = Gaussian.of(start, metric).squares(top.x[None])[0] > 0.1
            start, metric = top.x, curvature(problem, top.x).metric if moved else metric
        peak = Gaussian.of(start, metric)
        if -0.5 * top.value - peak.log_peak < max(self.log_masses, default=-np.inf) + math.log(_LIGHTEST) - 3:
            return False
        if self.artefacts.admit(start):
            self.blind.append(peak)
            return False
        self._keep(peak)
        return True

    def laplace(self) -> Mixture:
        shares = normalised(np.nan_to_num(self.log_masses, neginf=-1e300))
        return Mixture.of(
            [part for part in zip(self.peaks, shares, strict=True) if part[1] > 0.1 * _LIGHTEST]
        )

    def scouts(self, base: Gaussian) -> Mixture | None:
        """Gaussians like `base`, in each of which some coordinates follow the prior, or go beyond it in its tails."""
        families = {(j,) for j in self.curved} | {tuple(self.curved), tuple(self.axes.tolist())}
        parts = []
        for axes in map(list, sorted(families - {()})):
            for reach, share in ((1.1, 2.0), (2.5, 1.0)):
                mean, covariance = base.mean.copy(), base.covariance.copy()
                covariance[self.axes] *= 1.5
                covariance[:, self.axes] *= 1.5
                covariance[axes], covariance[:, axes] = 0.0, 0.0
                mean[axes], covariance[axes, axes] = self._centres[axes], (reach * self._spreads[axes]) ** 2
                parts.append((Gaussian.of(mean, covariance), share))
        return Mixture.of(parts) if parts else None

    def hunt(self, promise: Floats) -> list[Gaussian]:
        """New peaks, from climbs that start at the most promising points of the pool that no peak covers."""
        self._tried = np.append(self._tried, np.zeros(len(promise) - len(self._tried), bool))
        return self._hunt_among(self.pool.points, promise, self._tried)

    def _hunt_among(self, points: Floats, promise: Floats, tried: np.ndarray) -> list[Gaussian]:
        known, failures = len(self.peaks), 0
        distances = _distances([*self.peaks, *self.blind], self.axes, points).min(axis=0)
        while failures < _FAILURES and len(self.peaks) < MOST_PEAKS:
            candidates = np.flatnonzero((distances > 1) & ~tried & (promise > -np.inf))
            if not len(candidates):
                break
            row = candidates[promise[candidates].argmax()]
            tried[row] = True
            if self.climb(points[row], self.peaks[int(np.argmax(self.log_masses))].covariance):
                distances, failures = (
                    np.minimum(distances, _distances(self.peaks[-1:], self.axes, points)[0]),
                    0,
                )
            else:  # it lay on the skirt of a known peak, as others do that are no farther away
                distances, failures = np.where(distances < 2 * distances[row], 0, distances), failures + 1
        return self.peaks[known:]

    def exhaust(self, scouts: Mixture) -> None:
        """Climb from random points until so many in a row found nothing new that hardly a peak can be left.

        Ambiguities multiply, so half of the starts take each coordinate from one of two known peaks.
        """
        rng, failures = self._rng, 0
        while failures < _PATIENCE * (len(self.peaks) + 2) and len(self.peaks) < MOST_PEAKS:
            first, second = (self.peaks[k] for k in rng.choice(len(self.peaks), 2, replace=False))
            other = second.mean if failures % 2 else scouts.draw(rng, 1)[0]
            start = first.mean.copy()
            start[self.axes] = np.where(
                rng.random(len(self.axes)) < 0.5, first.mean[self.axes], other[self.axes]
            )
            failures = 0 if self.climb(start, first.covariance) else failures + 1

    def swap(self) -> None:
        """Try each peak with one coordinate of another: random starts can miss the last of many combinations."""
        latest = self.peaks[:]
        while latest and len(self.peaks) < MOST_PEAKS:
            means, own = (np.array([peak.mean for peak in group]) for group in (self.peaks, latest))
            donors = self._rng.permutation(means)[:_DONORS]
            swapped = np.eye(means.shape[1], dtype=bool)[self.axes, None, None]
            points = np.where(swapped, donors[:, None], own).reshape(-1, means.shape[1])
            points = points[_distances([*self.peaks, *self.blind], self.axes, points).min(axis=0) > 1]
            heights = self.density.log_density(points)
            heights[heights < self.density.log_density(means).min() - _FAR_BELOW] = -np.inf
            latest = self._hunt_among(points, heights, np.zeros(len(points), bool))

    def is_complete(self, mixture: Mixture) -> bool:
        """False if the hunt ended at its limit while it still found heavy peaks that no wide component covers."""
        if len(self.peaks) < MOST_PEAKS:
            return True
        latest = self.peaks[-_LATEST:]
        under = normalised(mixture.terms(np.array([peak.mean for peak in latest])))
        wide = np.array(
            [[part.log_peak < peak.log_peak - 2 for peak in latest] for part in mixture.components]
        )
        isolated = (under * wide).sum(axis=0) < 0.02
        total = max(self.pool.log_mass, float(log_sum(np.array(self.log_masses))))
        return float(np.exp(np.array(self.log_masses[-_LATEST:]) - total) @ isolated) < _STILL_HEAVY

    def uncovered_share(self, mixture: Mixture) -> float:
        outside = _distances(mixture.components, self.axes, self.pool.points).min(axis=0) > 1
        self.pool.forget(self.artefacts)
        return float(self.pool.weights[outside].sum())

    def fitted(self, mixture: Mixture, steps: int) -> Mixture:
        weights = self.pool.weights
        # A few huge weights would draw a component onto themselves (Ionides, 2008).
        weights, kept = np.minimum(weights, len(weights) ** -0.5), weights > 1e-9
        if not kept.any() or weights.sum() ** 2 < 30 * (weights @ weights):
            return mixture
        for _ in range(steps):
            mixture = mixture.refitted(self.pool.points[kept], weights[kept], _LIGHTEST)
        return mixture

    def efficiency(self, mixture: Mixture) -> float:
        """The effective share of draws from the mixture that importance sampling would leave."""
        weights = self.pool.weights
        if not (kept := weights > 0).any():
            return 0.0
        ratios = self.pool.heights[kept] - self.pool.log_mass - mixture.log_density(self.pool.points[kept])
        return math.exp(-log_sum(np.log(weights[kept]) + ratios))


def _evenly(mixture: Mixture) -> Mixture:
    """With more for the light components, whose shares are to be measured."""
    return Mixture.of([(component, math.sqrt(share) + 0.05) for component, share in mixture.parts()])


def survey(density: Density, landscape: Landscape, rng: np.random.Generator) -> Survey:
    """Map the posterior, starting from the minima that a search of `density.problem` found."""
    surveyor = _Surveyor(density, landscape, rng)
    pool, mixture = surveyor.pool, surveyor.laplace()
    scouts = surveyor.scouts(mixture.components[int(mixture.shares.argmax())])
    pool.add(_defensive(_evenly(mixture), None), _NEAR + 100 * len(mixture.shares))
    if scouts:
        pool.add(scouts, _SCOUTS)
        surveyor.uncovered_share(mixture)
    known = len(surveyor.peaks)
    surveyor.hunt(pool.heights)
    if scouts and len(surveyor.peaks) > 1:
        surveyor.exhaust(scouts)
        surveyor.swap()
    if len(surveyor.peaks) > known:
        mixture = surveyor.laplace()
        pool.add(_defensive(_evenly(mixture), surveyor.scouts(surveyor.peaks[-1])), _PER_ROUND)

    for _ in range(_ROUNDS):
        missing = surveyor.uncovered_share(mixture)
        if scouts and missing > _UNCOVERED:
            mixture = Mixture.of(mixture.parts(1 - min(missing, 0.5)) + scouts.parts(min(missing, 0.5)))
        mixture = surveyor.fitted(mixture, 1 if len(mixture.shares) == 1 else 3)
        if len(mixture.shares) == 1 or (missing <= _UNCOVERED and surveyor.efficiency(mixture) > _EFFICIENT):
            break
        pool.add(_defensive(_evenly(mixture), scouts), _PER_ROUND)
        surveyor.uncovered_share(mixture)
        known = len(surveyor.peaks)
        new = surveyor.hunt(pool.heights - mixture.log_density(pool.points) / 2)
        shares = np.exp(np.minimum(np.array(surveyor.log_masses[known:]) - pool.log_mass, 0))
        mixture = Mixture.of(mixture.parts() + list(zip(new, np.maximum(shares, _LIGHTEST), strict=True)))

    efficiency = surveyor.efficiency(_defensive(mixture, scouts))
    stepped = not set(density.built.stepped).isdisjoint(density.built.free)
    modes = grouped(mixture, pool.points, pool.heights, pool.heights - density.log_jacobian(pool.points), rng)
    return Survey(
        mixture,
        modes,
        scouts,
        surveyor.axes,
        surveyor.artefacts,
        surveyor.is_complete(mixture),
        efficiency,
        stepped,
    )
