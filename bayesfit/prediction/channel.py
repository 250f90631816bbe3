"""Adding up a channel's samples, and comparing the total with data, without leaving compiled code."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesfit.native import EntryPoint, Floats, Ints, Rebuilt, Routine, call, compiled, floats_at, ints_at
from bayesfit.parameters.space import Space
from bayesfit.prediction import kernels
from bayesfit.prediction.fold import Fold
from bayesfit.prediction.scale import Scale

# The fields of a channel's routine, and the columns of its table of samples.
BINS, STRIDE, GROUPS, TARGET, COUNT, TABLE, ROOM, PARAMETERS, TOLERANCE, STATISTIC = range(1, 11)
FOLD, FALLBACK, FOLD_COUNT, FOLD_PLACES, FOLD_AT, SCALE, SCALE_COUNT, SCALE_PLACES, SCALE_AT = range(9)

# An error in V changes the cost by the same relative amount, whatever the number of events.
_VARIANCE_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Sample:
    """One contribution to a channel."""

    name: str
    fold: Fold
    scale: Scale


@compiled
def _run(routine: int, count: int, indices_at: int, values: Floats, own: Floats, out: Floats) -> None:
    indices = ints_at(indices_at, count)
    for j in range(count):
        own[j] = values[indices[j]]
    call(routine, own, out)


@compiled
def _add_scaled(scale: Floats, sums: Floats, signed: bool, lenient: bool, to_w: Floats, to_v: Floats) -> None:
    """Add one sample's W and V, or their error bounds. If `lenient`, bins without a factor get nothing."""
    sumw2 = sums[len(to_w) :]
    for i in range(len(to_w)):
        skipped = lenient & (scale[i] != scale[i])
        to_w[i] += 0.0 if skipped else (scale[i] if signed else abs(scale[i])) * sums[i]
        to_v[i] += 0.0 if skipped else scale[i] ** 2 * sumw2[i]


@compiled
def _sum_over(target: Ints, first: Floats, second: Floats) -> float:
    total = 0.0
    for i in range(len(target)):
        term = first[i] * second[i]
        total += term if target[i] >= 0 else 0.0
    return total


@compiled
def _add_up(fields: Ints, values: Floats, room: Floats, totals: Floats) -> bool:
    """Fill `totals` with W, V and their error bounds per group. Returns whether compression was accurate."""
    bins, target = fields[BINS], ints_at(fields[TARGET], fields[BINS])
    table, own = ints_at(fields[TABLE], (fields[COUNT], 9)), np.empty(len(values))
    tolerance = floats_at(fields[TOLERANCE], 1)[0]
    # An excluded bin may lack its per-bin factors, which is no fault of the compression.
    by_bin, lenient = np.empty((4, bins)), fields[STATISTIC] == 0
    for attempt in range(2):
        by_bin[:] = 0.0
        for group in range(fields[GROUPS]):
            totals[0, group] = totals[1, group] = totals[2, group] = totals[3, group] = 0.0
        for index in range(len(table)):
            sample = table[index]
            sums, scale = room[sample[FOLD_AT] :], room[sample[SCALE_AT] :]
            if attempt == 0:
                _run(sample[FOLD], sample[FOLD_COUNT], sample[FOLD_PLACES], values, own, sums)
                _run(sample[SCALE], sample[SCALE_COUNT], sample[SCALE_PLACES], values, own, scale)
            elif sample[FALLBACK]:
                _run(sample[FALLBACK], sample[FOLD_COUNT], sample[FOLD_PLACES], values, own, sums)
            _add_scaled(scale, sums, True, lenient, by_bin[0], by_bin[1])
            if attempt == 0 and sample[FALLBACK] != 0:
                errors = sums[2 * (1 + sample[FOLD_COUNT]) * bins :]
                _add_scaled(scale, errors, False, lenient, by_bin[2], by_bin[3])
        for i in range(bins):
            for row in range(4 if target[i] >= 0 else 0):
                totals[row, target[i]] += by_bin[row, i]
        accurate, impossible = True, False
        for group in range(fields[GROUPS]):
            sumw, sumw2, error, error2 = (
                totals[0, group],
                totals[1, group],
                totals[2, group],
                totals[3, group],
            )
            accurate &= (error == 0) | (error <= tolerance * abs(sumw))
            accurate &= (error2 == 0) | (error2 <= _VARIANCE_TOLERANCE * sumw2)
            impossible |= sumw + error < 0
        # One bin that is certainly negative settles the cost, whatever the others are.
        if accurate or (impossible and fields[STATISTIC] != 0):
            return attempt == 0
    return False


@EntryPoint
def _predict(context: int, inputs: int, outputs: int) -> float:
    fields = ints_at(context, 11)
    values, totals = floats_at(inputs, fields[PARAMETERS]), np.empty((4, fields[GROUPS]))
    return 1.0 if _add_up(fields, values, floats_at(outputs, fields[ROOM]), totals) else 0.0


@EntryPoint
def _compare(context: int, inputs: int, outputs: int) -> float:
    """The channel's statistic. Its gradient is added to the outputs."""
    fields = ints_at(context, 11)
    bins, stride, target = fields[BINS], fields[STRIDE], ints_at(fields[TARGET], fields[BINS])
    gradient = floats_at(outputs, fields[PARAMETERS])
    room, totals = np.empty(fields[ROOM]), np.empty((4, fields[GROUPS]))
    _add_up(fields, floats_at(inputs, fields[PARAMETERS]), room, totals)
    slopes, pull = np.empty((2, fields[GROUPS])), np.empty((5, bins))
    value = call(fields[STATISTIC], totals, slopes)
    if not value < np.inf:
        return np.inf
    table = ints_at(fields[TABLE], (fields[COUNT], 9))
    # The statistic's derivatives by each bin's totals, and by one sample's W, V and scale.
    by_total_w, by_total_v, by_w, by_v, by_scale = pull[0], pull[1], pull[2], pull[3], pull[4]
    for i in range(bins):
        by_total_w[i], by_total_v[i] = slopes[0, max(target[i], 0)], slopes[1, max(target[i], 0)]
    for index in range(len(table)):
        sample = table[index]
        sums, scale = room[sample[FOLD_AT] :], room[sample[SCALE_AT] :]
        sumw2, indices = sums[bins:], ints_at(sample[FOLD_PLACES], sample[FOLD_COUNT])
        for i in range(bins if len(indices) else 0):
            by_w[i], by_v[i] = by_total_w[i] * scale[i], by_total_v[i] * scale[i] ** 2
        for j in range(len(indices)):
            rows = sums[2 * (1 + j) * bins :]
            gradient[indices[j]] += _sum_over(target, by_w, rows) + _sum_over(target, by_v, rows[bins:])
        indices = ints_at(sample[SCALE_PLACES], sample[SCALE_COUNT])
        for i in range(bins if len(indices) else 0):
            by_scale[i] = by_total_w[i] * sums[i] + 2 * by_total_v[i] * scale[i] * sumw2[i]
        for j in range(len(indices)):
            gradient[indices[j]] += _sum_over(target, by_scale, scale[(1 + j) * stride :])
    return value


class Prediction(Rebuilt):
    """A channel's samples as a function of the whole parameter vector."""

    def __init__(
        self, samples: Sequence[Sample], space: Space, included: np.ndarray, tolerance: float
    ) -> None:
        self.samples, self.space, self.included, self.tolerance = tuple(samples), space, included, tolerance

    @cached_property
    def _layout(self) -> tuple[Ints, list[object], int]:
        """The table of samples, all that it points to, and the room that the samples' results need."""
        bins, rows, alive, room = len(self.included), [], list[object](), 0
        for sample in self.samples:
            fold, scale = sample.fold, sample.scale
            indices = self.space.indices(fold.names), self.space.indices(scale.names)
            # Held here, since a thread that binds the same fold at the same time replaces its routines.
            folding, fallback, scaling = fold.routine, fold.fallback, scale.routine
            alive += [indices, folding, fallback, scaling]
            scale_at = room + 2 * (2 + len(fold.names)) * bins
            row = [folding.address, fallback.address if fallback else 0, len(fold.names)]
            row += [indices[0].ctypes.data, room]
            rows.append([*row, scaling.address, len(scale.names), indices[1].ctypes.data, scale_at])
            room = scale_at + (1 + len(scale.names)) * kernels.padded(bins)
        return np.array(rows, dtype=np.int64), alive, room

    def _routine(self, entry: EntryPoint, target: Ints, statistic: Routine | int) -> Routine:
        table, alive, room = self._layout
        sizes = len(target), kernels.padded(len(target)), int(target.max()) + 1
        rest = len(table), table, room, len(self.space.names), np.array([self.tolerance]), statistic
        return Routine(entry.address, *sizes, target, *rest, keep=alive)

    def compared(self, target: Ints, statistic: Routine) -> Routine:
        """A routine that returns the statistic and adds its gradient to the outputs.

        `target` gives each bin's place in the statistic's arrays, or −1 to leave it out.
        """
        return self._routine(_compare, target, statistic)

    @cached_property
    def _every_bin(self) -> Routine:
        return self._routine(_predict, np.arange(len(self.included)), 0)

    def _results(self, values: Floats) -> tuple[list[tuple[Floats, Floats]], bool]:
        """Each sample's fold and scale with their derivatives, and whether compression was accurate."""
        table, _, size = self._layout
        room, bins = np.empty(size), len(self.included)
        accurate = self._every_bin(np.array(values, dtype=np.float64), room) == 1
        results = []
        for row in table:
            sums = room[row[FOLD_AT] : row[SCALE_AT]].reshape(-1, 2, bins)[:-1]
            scale = room[row[SCALE_AT] :][: (1 + row[SCALE_COUNT]) * kernels.padded(bins)]
            results.append((sums, scale.reshape(1 + row[SCALE_COUNT], -1)[:, :bins]))
        return results, accurate

    def is_compressed_at(self, values: Floats) -> bool:
        return self._results(values)[1]

    def by_sample(self, values: Floats) -> Floats:
        """W and V, indexed by sample, then W or V, then bin."""
        with np.errstate(all="ignore"):
            shares = np.array(
                [sums[0] * [scale[0], scale[0] ** 2] for sums, scale in self._results(values)[0]]
            )
        # An excluded bin may lack its per-bin factors.
        return np.where(self.included | np.isfinite(shares), shares, 0.0)

    def __call__(self, values: Floats) -> Floats:
        """The rows W and V."""
        with np.errstate(invalid="ignore"):
            return self.by_sample(values).sum(axis=0)

    def slopes(self, values: Floats) -> Floats:
        """The derivatives of W, a row per parameter."""
        slopes = np.zeros((len(values), len(self.included)))
        with np.errstate(all="ignore"):
            for sample, (sums, scale) in zip(self.samples, self._results(values)[0], strict=True):
                slopes[self.space.indices(sample.fold.names)] += scale[0] * sums[1:, 0]
                slopes[self.space.indices(sample.scale.names)] += scale[1:] * sums[0, 0]
        return slopes
