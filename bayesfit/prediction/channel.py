"""The first stage of an evaluation and the last: a channel's W and V, and the chain rule back through them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesfit.native import (
    Cube,
    EntryPoint,
    Floats,
    Ints,
    Matrix,
    Rebuilt,
    Routine,
    call,
    floats_at,
    inner,
    read,
)
from bayesfit.native.records import Context
from bayesfit.parameters.space import Space
from bayesfit.prediction.fold import Fold
from bayesfit.prediction.step import Stage, Step
from bayesfit.prediction.template import TemplateFold

# An error in V changes the cost by the same relative amount, whatever the number of events.
_VARIANCE_TOLERANCE = 1e-7


def _in_memory(step: Step) -> tuple[Context, int]:
    return Context(0, step), step.tape


@dataclass(frozen=True, eq=False)
class Sample(Rebuilt):
    """One contribution to a channel: a fold, then its modifiers in turn."""

    name: str
    fold: Fold
    modifiers: tuple[Stage, ...]
    space: Space

    @property
    def stages(self) -> tuple[Stage, ...]:
        return self.fold, *self.modifiers

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for stage in self.stages for name in stage.names))

    @cached_property
    def _modifying(self) -> list[tuple[Context, int]]:
        return [_in_memory(modifier.step(self.space)) for modifier in self.modifiers]

    @cached_property
    def steps(self) -> list[tuple[Context, int]]:
        """Each stage's `Step` in memory, and the length of its tape."""
        return [_in_memory(self.fold.step(self.space)), *self._modifying]

    def factors(self, values: Floats) -> Floats:
        """What the modifiers make of a W of 1 in each bin."""
        ones = np.ones(len(self.fold.entries))
        alone = Prediction([self.with_fold(TemplateFold(ones, 0 * ones, ones))], self.space, ones < 0, 0.0)
        return alone(values)[0]

    def with_fold(self, fold: Fold) -> "Sample":
        if fold is self.fold:
            return self
        twin = replace(self, fold=fold)
        vars(twin)["_modifying"] = self._modifying
        return twin


@dataclass(frozen=True)
class Offset:
    """Lθ, which absolute covariances add to the expected data. `loadings` is Lᵀ, with a row for each name."""

    names: tuple[str, ...]
    loadings: Floats


class _Steps(NamedTuple):
    steps: Sequence[Context]
    tapes: Ints
    """Where each step's tape begins in the channel's part of the workspace."""


class _Channel(NamedTuple):
    samples: Sequence[Context]
    """The `_Steps` of each."""
    target: Ints
    """Each bin's group, or −1 if it is left out."""
    groups: int
    parameters: int
    tolerance: float
    optional: Ints
    """Given only where all bins are asked for: which are excluded, and so may lack their per-bin factors."""
    counts_events: bool
    offset_indices: Ints
    offset_loadings: Matrix
    """Summed over each group."""
    events: float
    """The total to which W is normalised, or 0 if it is not."""


class Memory(NamedTuple):
    """A channel's part of the workspace, before its steps' tapes. Terms read and write the first four."""

    totals: Matrix
    """W and V by group."""
    by_totals: Matrix
    """The cost's derivatives by these."""
    sums: Cube
    """By sample: W, V and the bounds on their errors, by bin."""
    by_shares: Matrix
    """The cost's derivatives by each sample's W in each bin, where it sees those apart from the total."""
    scratch: Matrix
    offset: Floats


@inner
def _memory(channel: _Channel, address: int) -> Memory:
    groups, count, bins = channel.groups, len(channel.samples), len(channel.target)
    shares = address + 8 * (4 * groups + 4 * count * bins)
    return Memory(
        floats_at(address, (2, groups)),
        floats_at(address + 16 * groups, (2, groups)),
        floats_at(address + 32 * groups, (count, 4, bins)),
        floats_at(shares, (count, bins)),
        floats_at(shares + 8 * count * bins, (4, bins)),
        floats_at(shares + 8 * (count + 4) * bins, groups),
    )


@EntryPoint
def _forward(context: int, parameters: int, workspace: int) -> float:
    """Returns 1 if the compressed folds were accurate enough, and 0 if their events had to be used."""
    channel = read(_Channel, context)
    memory, target, bins = _memory(channel, workspace), channel.target, len(channel.target)
    totals, errors, by_bin = memory.totals, memory.by_totals, floats_at(memory.scratch.ctypes.data, 4 * bins)
    compressed = True
    for attempt in range(2):
        for index in range(len(channel.samples)):
            sample, sums = (
                read(_Steps, channel.samples[index]),
                floats_at(memory.sums[index].ctypes.data, 4 * bins),
            )
            if attempt == 0 or read(Step, sample.steps[0]).fallback:
                for k in range(len(sample.steps)):
                    step = read(Step, sample.steps[k])
                    forward = step.fallback if attempt and step.fallback else step.forward
                    call(forward, parameters, sums, workspace + 8 * sample.tapes[k])
            for i in range(4 * bins):
                by_bin[i] = sums[i] + (by_bin[i] if index else 0.0)
            by_share = memory.by_shares[index]
            for i in range(bins):
                by_share[i] = 0.0
        for group in range(channel.groups):
            totals[0, group] = totals[1, group] = errors[0, group] = errors[1, group] = 0.0
        for i in range(bins):
            for row in range(2 if target[i] >= 0 else 0):
                totals[row, target[i]] += memory.scratch[row, i]
                errors[row, target[i]] += memory.scratch[2 + row, i]
        accurate, impossible = True, False
        for group in range(channel.groups):
            error, error2 = errors[0, group], errors[1, group]
            missing = len(channel.optional) > 0 and channel.optional[group] != 0 and error != error
            accurate &= missing | (error == 0) | (error <= channel.tolerance * abs(totals[0, group]))
            accurate &= missing | (error2 == 0) | (error2 <= _VARIANCE_TOLERANCE * totals[1, group])
            impossible |= totals[0, group] + error < 0
            errors[0, group] = errors[1, group] = 0.0
        # One group that is certainly negative settles a cost of counts, whatever the others are.
        if accurate or (impossible and channel.counts_events):
            break
        compressed = False

    if len(channel.offset_indices):
        values, offset, total = floats_at(parameters, channel.parameters), memory.offset, 0.0
        for group in range(channel.groups):
            offset[group], total = 0.0, total + totals[0, group]
        for j in range(len(channel.offset_indices)):
            for group in range(channel.groups):
                offset[group] += values[channel.offset_indices[j]] * channel.offset_loadings[j, group]
        unit = floats_at(offset.ctypes.data + 8 * channel.groups, 1)
        unit[0] = total / channel.events if channel.events else 1.0
        for group in range(channel.groups):
            totals[0, group] += unit[0] * offset[group]
    return 1.0 if compressed else 0.0


@inner
def _pull_samples(channel: _Channel, workspace: int, gradient: int, width: int) -> None:
    memory, target = _memory(channel, workspace), channel.target
    by_total, by_sums = memory.scratch[:2], memory.scratch[2:]
    for row in range(2):
        for i in range(len(target)):
            by_total[row, i] = memory.by_totals[row, target[i]] if target[i] >= 0 else 0.0
    for index in range(len(channel.samples)):
        sample = read(_Steps, channel.samples[index])
        for i in range(len(target)):
            by_sums[0, i], by_sums[1, i] = by_total[0, i] + memory.by_shares[index, i], by_total[1, i]
        for k in range(len(sample.steps) - 1, -1, -1):
            pullback = read(Step, sample.steps[k]).pullback
            if pullback:
                call(pullback, by_sums, workspace + 8 * sample.tapes[k], gradient, width)


@EntryPoint
def _pullback(context: int, workspace: int, gradient: int) -> float:
    channel = read(_Channel, context)
    if len(channel.offset_indices):
        memory, out = _memory(channel, workspace), floats_at(gradient, channel.parameters)
        by_w, unit, by_unit = (
            memory.by_totals[0],
            floats_at(memory.offset.ctypes.data + 8 * channel.groups, 1)[0],
            0.0,
        )
        for j in range(len(channel.offset_indices)):
            for group in range(channel.groups):
                out[channel.offset_indices[j]] += unit * by_w[group] * channel.offset_loadings[j, group]
        for group in range(channel.groups):
            by_unit += by_w[group] * memory.offset[group]
        for group in range(channel.groups if channel.events else 0):
            by_w[group] += by_unit / channel.events
    _pull_samples(channel, workspace, gradient, np.int64(1))
    return 0.0


@EntryPoint
def _jacobian(context: int, workspace: int, rows: int, stride: int) -> float:
    """After a forward step, write ∂W/∂a by group into the first columns of a row for each parameter."""
    channel = read(_Channel, context)
    memory, target, count = _memory(channel, workspace), channel.target, channel.parameters
    by_bin = np.zeros((count, len(target)))
    for group in range(channel.groups):
        memory.by_totals[0, group], memory.by_totals[1, group] = 1.0, 0.0
    _pull_samples(channel, workspace, np.int64(by_bin.ctypes.data), len(target))
    for j in range(count):
        row, total = floats_at(rows + 8 * j * stride, channel.groups), 0.0
        for group in range(channel.groups):
            row[group] = 0.0
        for i in range(len(target)):
            if target[i] >= 0:
                row[target[i]] += by_bin[j, i]
                total += by_bin[j, i]
        for group in range(channel.groups if len(channel.offset_indices) and channel.events else 0):
            row[group] += total / channel.events * memory.offset[group]
    for j in range(len(channel.offset_indices)):
        row = floats_at(rows + 8 * channel.offset_indices[j] * stride, channel.groups)
        unit = floats_at(memory.offset.ctypes.data + 8 * channel.groups, 1)[0]
        for group in range(channel.groups):
            row[group] += unit * channel.offset_loadings[j, group]
    return 0.0


class Grouped:
    """A prediction's routines for one grouping of its bins. Valid in one process only."""

    def __init__(
        self, prediction: "Prediction", target: Ints, events: float | None, counts_events: bool
    ) -> None:
        """`events` is the total to which W is normalised, or 0; with None, all bins are given as they are."""
        self.groups, self._shape = int(target.max(initial=-1)) + 1, (len(prediction.samples), 4, len(target))
        count, _, bins = self._shape
        self.size = 5 * self.groups + (5 * count + 4) * bins + 1
        """The length of its part of the workspace."""
        samples = []
        for sample in prediction.samples:
            steps, tapes = zip(*sample.steps, strict=True)
            ends = np.array([*itertools.accumulate(tapes, initial=self.size)])
            samples.append(Context(0, _Steps(steps, ends)))
            self.size = int(ends[-1])
        offset, space = prediction.offset if events is not None else None, prediction.space
        loadings = np.zeros((len(offset.names) if offset else 0, self.groups))
        if offset:
            np.add.at(loadings.T, target[target >= 0], offset.loadings.T[target >= 0])
        indices = space.indices(offset.names if offset else ())
        optional = (~prediction.included).astype(np.int64) if events is None else np.empty(0, np.int64)
        self._context = _Channel(
            samples,
            target,
            self.groups,
            len(space.names),
            prediction.tolerance,
            optional,
            counts_events,
            indices,
            loadings,
            events or 0.0,
        )
        self.forward = Routine(_forward.address, self._context)

    @cached_property
    def pullback(self) -> Routine:
        return Routine(_pullback.address, self._context)

    @cached_property
    def jacobian(self) -> Routine:
        return Routine(_jacobian.address, self._context)

    def share_at(self, sample: int) -> tuple[int, int]:
        """Where a sample's W by bin begins in its part of the workspace, and where the derivative by it does."""
        count, _, bins = self._shape
        return 4 * self.groups + 4 * sample * bins, 4 * self.groups + (4 * count + sample) * bins

    def run(self, values: Floats) -> tuple[Floats, bool]:
        """The workspace after a forward step, and whether compression was accurate."""
        workspace = np.empty(self.size)
        return workspace, self.forward(np.array(values, dtype=np.float64), workspace) == 1

    def totals(self, values: Floats) -> Floats:
        """The rows W and V by group."""
        return self.run(values)[0][: 2 * self.groups].reshape(2, -1).copy()

    def shares(self, values: Floats) -> Floats:
        """W and V, indexed by sample, then W or V, then bin."""
        return self.run(values)[0][4 * self.groups :][: np.prod(self._shape)].reshape(self._shape)[:, :2]

    def slopes(self, values: Floats) -> Floats:
        """The derivatives of W by group, a row per parameter."""
        rows = np.empty((len(values), self.groups))
        self.jacobian(self.run(values)[0], rows, self.groups)
        return rows


class Prediction(Rebuilt):
    """A channel's samples as a function of the whole parameter vector. Its own methods leave the offset out."""

    def __init__(
        self,
        samples: Sequence[Sample],
        space: Space,
        included: np.ndarray,
        tolerance: float,
        offset: Offset | None = None,
    ) -> None:
        self.samples, self.space, self.included, self.tolerance = tuple(samples), space, included, tolerance
        self.offset = offset

    def with_folds(self, folds: Sequence[Fold]) -> "Prediction":
        if all(fold is sample.fold for fold, sample in zip(folds, self.samples, strict=True)):
            return self
        samples = [sample.with_fold(fold) for fold, sample in zip(folds, self.samples, strict=True)]
        return Prediction(samples, self.space, self.included, self.tolerance, self.offset)

    @property
    def exact(self) -> bool:
        return all(sample.fold.exact for sample in self.samples)

    @cached_property
    def _every_bin(self) -> Grouped:
        return Grouped(self, np.arange(len(self.included)), None, False)

    def is_compressed_at(self, values: Floats) -> bool:
        return self._every_bin.run(values)[1]

    def by_sample(self, values: Floats) -> Floats:
        """W and V, indexed by sample, then W or V, then bin."""
        shares = self._every_bin.shares(values)
        # An excluded bin may lack its per-bin factors.
        return np.where(self.included | np.isfinite(shares), shares, 0.0)

    def __call__(self, values: Floats) -> Floats:
        """The rows W and V."""
        with np.errstate(invalid="ignore"):
            return self.by_sample(values).sum(axis=0)

    def slopes(self, values: Floats) -> Floats:
        """The derivatives of W, a row per parameter."""
        return self._every_bin.slopes(values)
