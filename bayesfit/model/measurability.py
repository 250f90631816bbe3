"""Which parameters, and how many combinations of them, the cost depends on."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bayesfit.errors import listed
from bayesfit.likelihood.channel import BuiltChannel
from bayesfit.native import Floats
from bayesfit.parameters.space import Space

_NEGLIGIBLE = 1e-7
_SHARES_OF_THE_BOX = (0.0, 0.01, 0.1, 0.1, 0.3, 0.5, 0.9, 0.9, 1e-4, 1e-7, 1e-10, 1e-15, 1e-20, 1e-30)
_STEPS = 4


@dataclass(frozen=True)
class Measurability:
    """The free parameters that cannot be measured, and the number of combinations that can."""

    rank: int
    inert: tuple[str, ...] = ()
    """These do not change the cost."""
    only_scale: tuple[str, ...] = ()
    """These change only a channel's normalisation, which the statistic does not see."""
    entangled: tuple[str, ...] = ()
    """These change the cost, but others can make up for them exactly."""
    sees_yields: bool = False
    """Whether every channel's statistic does."""

    @property
    def unmeasurable(self) -> tuple[str, ...]:
        return self.inert + self.entangled

    def notes(self) -> list[str]:
        yields = "The statistic sees only shapes; statistic='poisson' measures yields too."
        notes = []
        scaling = [name for name in self.inert if name in self.only_scale]
        for names, reason in (
            (scaling, f"it only scales a whole channel. {yields}"),
            ([name for name in self.inert if name not in scaling], "the cost does not depend on it."),
        ):
            if names:
                subject = f"{names[0]!r} is" if len(names) == 1 else f"Each of {listed(names)} is"
                notes.append(
                    f"{subject} unmeasurable: {reason} It has no interval, and does not count in ndof."
                )
        if names := [name for name in self.only_scale if name not in self.inert]:
            which = "which" if len(names) == 1 else "each of which"
            notes.append(
                f"The data say nothing about {listed(names)}, {which} only scales a whole channel: its interval is "
                f"that of its constraint. {yields}"
            )
        if self.entangled:
            notes.append(
                f"{listed(self.entangled)} are unmeasurable one by one: only a combination of them, such as "
                "a ratio, changes the cost. Their values are arbitrary and they have no intervals; ndof "
                "counts the combinations. Fix or constrain one of them"
                + ("." if self.sees_yields else ", or, if they are yields, use statistic='poisson'.")
            )
        return notes


def _responses(channel: BuiltChannel, point: Floats, stepped: Sequence[int]) -> tuple[Floats, Floats] | None:
    """How each parameter moves the bins, in standard deviations: in all, and as far as the statistic sees."""
    space, (sumw, sumw2) = channel.prediction.space, channel.predicted(point)
    slopes = channel.routines.slopes(point)
    for j in stepped:
        moved = point.copy()
        moved[j] += 0.2 * max(space.high[j] - point[j], space.low[j] - point[j], key=abs)
        slopes[j] = (channel.predicted(moved)[0] - sumw) / (moved[j] - point[j])
    possible = (sumw > 0) | (not channel.needs_positive) | ((sumw == 0) & channel.statistic.measures_yield)
    if not (possible.all() and np.isfinite(sumw + sumw2).all() and np.isfinite(slopes).all()):
        return None
    if channel.statistic.measures_yield:
        sizes = np.abs(sumw) + (0 if channel.needs_positive else np.abs(channel.counts))
        whole = slopes / np.sqrt(np.where(sizes > 0, sizes, sizes.max() or 1))
        return whole, whole
    root = np.sqrt(sumw * channel.normalisation(sumw))
    whole = slopes / sumw * root
    return whole, whole - np.outer(slopes.sum(axis=1) / sumw.sum(), root)


def _probes(
    channels: Sequence[BuiltChannel], space: Space, stepped: Sequence[int], rng: np.random.Generator
) -> Iterator[Floats]:
    """Points across the box; then, since that may be far too large, ever nearer to the start, and on a walk from
    there in steps of a standard deviation."""
    for share in _SHARES_OF_THE_BOX:
        box = space.shrunk(share)
        yield box.low + (box.high / 2 - box.low / 2) * rng.random(len(box.low)) * 2
    point = space.start
    for _ in range(_STEPS):
        responses = [found[0] for channel in channels if (found := _responses(channel, point, stepped))]
        if len(responses) < len(channels):
            point = (point + space.start) / 2
            continue
        slopes = np.abs(np.hstack(responses)).max(axis=1)
        inwards = np.where(space.high - point >= point - space.low, 1, -1)
        steps = np.divide(rng.uniform(0.3, 1, len(point)), slopes, out=0.01 * np.abs(point), where=slopes > 0)
        point = np.clip(point + inwards * steps, (point + space.low) / 2, (point + space.high) / 2)
        yield point


@np.errstate(all="ignore")
def measurability(
    channels: Sequence[BuiltChannel],
    free_names: Sequence[str],
    constrained: Collection[str],
    space: Space,
    stepped: Sequence[str],
) -> Measurability:
    """From the rank of the prediction's derivatives at several points, since one may be special."""
    names, free = np.array(space.names, dtype=object), np.zeros(len(space.names), bool)
    free[space.indices(free_names)] = True
    loose = free & np.array([name not in constrained for name in space.names], dtype=bool)
    moving = [j for j in space.indices(stepped) if free[j]]
    moves, seen = np.zeros_like(free), np.zeros_like(free)
    rng, rank, redundant, tied = np.random.default_rng(0), -1, 0, np.zeros_like(free)
    for point in _probes(channels, space, moving, rng) if free.any() else ():
        responses = [found for channel in channels if (found := _responses(channel, point, moving))]
        if len(responses) < len(channels):
            continue
        whole, visible = (np.hstack(part) for part in zip(*responses, strict=True))
        largest = np.abs(whole).max(axis=1, keepdims=True)  # squares overflow or vanish in odd units
        whole, visible = (rows / np.where(largest > 0, largest, 1) for rows in (whole, visible))
        sizes, visible_sizes = np.linalg.norm(whole, axis=1), np.linalg.norm(visible, axis=1)
        here = visible_sizes > _NEGLIGIBLE * sizes
        moves, seen = moves | (sizes > 0), seen | here
        rows = here & loose
        directions, strengths, _ = np.linalg.svd(
            visible[rows] / visible_sizes[rows, None], full_matrices=False
        )
        directions = directions[:, strengths > _NEGLIGIBLE]
        if directions.shape[1] >= rank:
            rank, tied = directions.shape[1], np.zeros_like(free)
            redundant = int(rows.sum()) - rank
            tied[rows] = (directions**2).sum(axis=1) < 1 - 1e-6
        if seen[free].all() and rank == loose.sum():
            break
    if rank < 0:
        return Measurability(int(free.sum()))
    inert = loose & ~seen
    return Measurability(
        int((free & ~inert).sum()) - redundant,
        tuple(names[inert]),
        tuple(names[free & moves & ~seen]),
        tuple(names[tied]),
        all(channel.statistic.measures_yield for channel in channels),
    )
