"""What the smoothing of moving events does to a model: to its goodness of fit, and where it cannot be trusted."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bayesfit.display import counted
from bayesfit.errors import InputError, listed
from bayesfit.likelihood.channel import BuiltChannel
from bayesfit.likelihood.matrices import pseudo_inverse
from bayesfit.native import Floats
from bayesfit.prediction.channel import Sample
from bayesfit.prediction.moving import FLOOR, MovingFold

if TYPE_CHECKING:
    from bayesfit.model.built import BuiltModel

# The simulation's noise in any figure is found from its scatter among this many parts of the events.
_PARTS = 16
_NOISE_SIGMAS = 3
# Each of these costs a 68% interval 2 to 5 points of coverage.
_HARMLESS_SHIFT = 0.3
_HARMLESS_NOISE = 0.25
# The density of the outermost events is compared with that of the next four times as many.
_OUTERMOST, _FEWEST_OUTERMOST = 50, 10
_ERRORS_OF_ROOM = 3


def as_tested(built: "BuiltModel", vector: Floats) -> "BuiltModel":
    """The model whose statistic at this vector follows the χ² law. It holds at that vector only."""
    channels = {}
    for name, channel in built.channels.items():
        folds = [
            sample.fold.as_tested(vector[built.space.indices(sample.fold.names)], channel.target)
            for sample in channel.prediction.samples
        ]
        if (prediction := channel.prediction.with_folds(folds)) is not channel.prediction:
            channels[name] = channel.regrouped(channel.target)
            channels[name].prediction = prediction
    return replace(built, channels=built.channels | channels, like=built.like or built) if channels else built


def shares_events(channel: BuiltChannel) -> bool:
    """Whether a bin may hold a fraction of a simulated event."""
    return any(sample.fold.moving for sample in channel.prediction.samples)


class _Errors:
    """The fit, linearised at a vector."""

    def __init__(self, built: "BuiltModel", vector: Floats) -> None:
        self.built, self.vector, self.free = built, vector, built.space.indices(built.free)

    @cached_property
    def weighted_jacobian(self) -> Floats:
        return self.built.weighted(self.vector, self.built.jacobian(self.vector)[self.free])

    @cached_property
    def covariance(self) -> Floats:
        """Of the free parameters; NaN where the cost is undefined."""
        return pseudo_inverse(self.built.gauss_newton(self.vector)[np.ix_(self.free, self.free)] / 2)

    @cached_property
    def sigmas(self) -> dict[str, float]:
        return dict(zip(self.built.free, np.sqrt(np.abs(np.diag(self.covariance))), strict=True))


class _Check:
    """One moving sample at a vector."""

    def __init__(self, errors: _Errors, channel: BuiltChannel, sample: Sample, fold: MovingFold) -> None:
        self.errors, self.built, self.channel, self.sample, self.fold = (
            errors,
            errors.built,
            channel,
            sample,
            fold,
        )
        self.values = errors.vector[self.built.space.indices(fold.names)]
        self.moving = [name for name in fold.moving_names if name in self.built.free]
        self._factors = sample.factors(errors.vector) * channel.normalisation(
            channel.predicted(errors.vector)[0]
        )

    def _as_data(self, by_bin: Floats) -> Floats:
        row = np.zeros(len(self.built.counts))
        row[self.built.bins_of([self.channel])] = self.channel.grouped(by_bin * self._factors)
        return row

    def _rows(self, fold: MovingFold) -> Floats:
        """What smoothing adds to the expected data, then their derivatives by the moving parameters."""
        sums = fold(self.values)[:, 0]
        slopes = [sums[1 + fold.names.index(name)] for name in self.moving]
        return np.array([self._as_data(row) for row in (sums[0] - fold.sharp(self.values), *slopes)])

    @cached_property
    def _noise(self) -> Floats:
        """For each of `_rows`, vectors whose outer products add up to its covariance."""
        events = self.fold.events
        part = np.random.default_rng(0).integers(_PARTS, size=events.size)
        folds = (self.fold.with_events(events.only(np.flatnonzero(part == k))) for k in range(_PARTS))
        rows = np.stack([self._rows(fold) for fold in folds], axis=1)
        return (rows - rows.mean(axis=1, keepdims=True)) * np.sqrt(_PARTS / (_PARTS - 1))

    def _weighted(self, rows: Floats) -> Floats:
        return self.built.weighted(self.errors.vector, rows)

    def bias(self) -> Iterator[str]:
        change, noise, errors = self._rows(self.fold)[0], self._noise[0], self.errors
        sigmas = np.array([sigma or np.inf for sigma in errors.sigmas.values()])
        response = errors.covariance @ errors.weighted_jacobian / sigmas[:, None]
        shifts, scatter = np.abs(response @ change), np.linalg.norm(response @ noise.T, axis=1)
        products = self._weighted(noise) @ noise.T
        excess = self._weighted(change[None])[0] @ change - np.trace(products)
        # Half a standard deviation of the statistic doubles the size of a 5% test.
        allowed = np.sqrt(max(self.built.ndof, 2) / 2) + _NOISE_SIGMAS * np.sqrt(2 * np.sum(products**2))
        effects = [f"adds {excess:.2g} to the statistic"] if excess > allowed else []
        if (
            biased := shifts > np.maximum(_HARMLESS_SHIFT, _HARMLESS_SHIFT / 2 + _NOISE_SIGMAS * scatter)
        ).any():
            worst = int(np.argmax(shifts * biased))
            effects.append(f"moves {self.built.free[worst]!r} by {shifts[worst]:.1f}σ")
        if effects:
            yield (
                f"smoothing the moving events {' and '.join(effects)}, compared with their plain histogram. The "
                "distribution has structure within a bin: use narrower bins there, and start near the fit"
            )

    def roughness(self) -> Iterator[str]:
        """The noise in a derivative adds to the estimate's variance, but not to its error."""
        shares = {
            name: float(np.sum(self._weighted(noise) * noise)) * self.errors.sigmas[name] ** 2
            for name, noise in zip(self.moving, self._noise[1:], strict=True)
        }
        if rough := [name for name, share in shares.items() if share > _HARMLESS_NOISE]:
            most = min(max(shares[name] for name in rough), 1)
            yield (
                f"about {most:.0%} of what the bins seem to say about {listed(rough)} is noise of the moving events, "
                "so intervals may be too short. Use wider bins or more simulation, or check with calibrate"
            )

    def gaps(self) -> Iterator[str]:
        sumw = np.abs(self.channel.predicted(self.errors.vector)[0])
        if (empty := (sumw <= math.sqrt(FLOOR) * sumw.sum()) & (self.channel.counts > 0)).any():
            others = f", like {counted(empty.sum() - 1, 'other bin')}" if empty.sum() > 1 else ""
            yield (
                f"{self.channel.describe(int(empty.argmax()))} has data but no simulated event near it{others}, which "
                "may pull the fit. Merge thin bins (merge=True, or wider bins), exclude them, or simulate more"
            )

    def walls(self) -> Iterator[str]:
        """Where an event has no position within an error of the values, so that the cost is infinite."""
        for name in self.moving:
            place, step = self.fold.names.index(name), self.errors.sigmas[name]
            for value in np.clip(
                self.values[place] + np.array([-step, step]), *self.built.parameters[name].bounds
            ):
                with suppress(InputError):
                    moved = np.where(np.arange(len(self.values)) == place, value, self.values)
                    if np.isfinite(value) and (lost := np.isnan(self.fold.rows(moved)[1:]).any(axis=0).sum()):
                        yield (
                            f"an observable is NaN for {counted(lost, 'event')} at {name} = {value:.4g}, which is a "
                            "wall for the fit and its intervals, even if they lie outside the bins. Mend the formula, "
                            "as with sqrt(maximum(x, 0)), or remove them with select"
                        )

    def ends(self) -> Iterator[str]:
        """Where the events stop abruptly so near an outer edge that missing ones would have moved in."""
        fold, found = self.fold, dict[tuple[str, float], float]()
        rank = min(_OUTERMOST, fold.events.size // 10)
        for values in (fold.space.start, self.values) if rank >= _FEWEST_OUTERMOST else ():
            for axis, (name, x) in enumerate(zip(fold.observables, fold.rows(values)[1:], strict=True)):
                edges, widths = fold.binning.axes[name], np.diff(fold.binning.finite_axes[name])
                for end, inwards in ((0, 1), (-1, -1)):
                    depth = inwards * (x - edges[end])
                    outermost = np.argpartition(depth, [0, rank, 5 * rank])
                    first, middle, last = depth[outermost[[0, rank, 5 * rank]]]
                    if not (middle - first <= (last - middle) / 2 and -np.inf < first < widths[end]):
                        continue
                    # An end that no parameter moves is the distribution's own, like that of k * E at 0.
                    room = self._movement(values, np.sort(outermost[:rank]), axis)
                    is_fixed = self._movement(values, outermost[:1], axis) <= (middle - first) / 10
                    if not is_fixed and first > -fold.half_widths[name][end] - room:
                        found.setdefault((name, edges[end]), x[outermost[0]])
        for (name, edge), place in found.items():
            yield (
                f"the events end abruptly at {name} = {place:.4g}, too close to the edge at {edge:.4g}, so those that "
                "should move in are missing. Simulate and select a wider range than the bins, or narrow the bins' range"
            )

    def _movement(self, values: Floats, events: np.ndarray, axis: int) -> float:
        """How far some events move within a few errors of the parameters."""
        few = self.fold.with_events(self.fold.events.only(events))
        here, moves = few.rows(values)[1 + axis], []
        for name in self.moving:
            step = self.errors.sigmas[name] * (np.array(few.names) == name)
            moves.append(few.rows(values + step)[1 + axis] - here)
        return _ERRORS_OF_ROOM * float(np.sqrt(np.nansum(np.square(moves), axis=0)).max(initial=0))


@np.errstate(all="ignore")
def moving_notes(built: "BuiltModel", vector: Floats) -> list[str]:
    """Where the smoothing of moving events matters against the errors at this vector."""
    notes, errors = [], _Errors(built, vector)
    for name, channel in built.channels.items() if not built.lacks_data else ():
        for sample in channel.prediction.samples:
            if fold := sample.fold.moving:
                check = _Check(errors, channel, sample, fold)
                clauses = [
                    *check.walls(),
                    *check.gaps(),
                    *check.ends(),
                    *check.bias(),
                    *(() if sample.fold.exact else check.roughness()),
                ]
                notes += [f"In sample {sample.name!r} of channel {name!r}, {clause}." for clause in clauses]
    return notes
