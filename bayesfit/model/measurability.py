"""Which parameters, and how many combinations of them, the cost depends on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayesfit.errors import listed
from bayesfit.model.channel import BuiltChannel
from bayesfit.model.description import Parameter
from bayesfit.native import Floats
from bayesfit.parameters.space import Space

_NEGLIGIBLE = 1e-7
_SHARES_OF_THE_BOX = (0.0, 0.01, 0.1, 0.1, 0.3, 0.5, 0.9, 0.9)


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

    @property
    def unmeasurable(self) -> tuple[str, ...]:
        return self.inert + self.entangled

    def notes(self) -> list[str]:
        yields = "The statistic sees only shapes; statistic='poisson' measures yields too."
        notes = [
            f"{name!r} is unmeasurable: "
            + (
                f"it only scales a whole channel. {yields}"
                if name in self.only_scale
                else "the cost does not depend on it."
            )
            + " It has no interval, and does not count in ndof."
            for name in self.inert
        ]
        notes += [
            f"The data say nothing about {name!r}, which only scales a whole channel: its interval is that "
            f"of its constraint. {yields}"
            for name in self.only_scale
            if name not in self.inert
        ]
        if self.entangled:
            notes.append(
                f"{listed(self.entangled)} are unmeasurable one by one: only a combination of them, such as "
                "a ratio, changes the cost. Their values are arbitrary and they have no intervals; ndof "
                "counts the combinations. Fix or constrain one of them, or, if they are yields, use "
                "statistic='poisson'."
            )
        return notes


def _responses(channel: BuiltChannel, point: Floats, stepped: Sequence[int]) -> tuple[Floats, Floats] | None:
    """How each parameter moves the bins, in standard deviations: in all, and as far as the statistic sees."""
    space, sumw = channel.prediction.space, channel.grouped(channel.prediction(point)[0])
    slopes = np.array([channel.grouped(row) for row in channel.prediction.slopes(point)])
    for j in stepped:
        moved = point.copy()
        moved[j] += 0.2 * max(space.high[j] - point[j], space.low[j] - point[j], key=abs)
        slopes[j] = (channel.grouped(channel.prediction(moved)[0]) - sumw) / (moved[j] - point[j])
    if not (np.all(sumw > 0) and np.isfinite(sumw).all() and np.isfinite(slopes).all()):
        return None
    root = np.sqrt(sumw * channel.normalisation(sumw))
    whole = slopes / sumw * root
    if channel.statistic.measures_yield:
        return whole, whole
    return whole, whole - np.outer(slopes.sum(axis=1) / sumw.sum(), root)


def measurability(
    channels: Sequence[BuiltChannel],
    parameters: Mapping[str, Parameter],
    space: Space,
    stepped: Sequence[str],
) -> Measurability:
    """From the rank of the prediction's derivatives at several points, since one may be special."""
    free = np.array([not parameter.fixed for parameter in parameters.values()], dtype=bool)
    names = np.array(space.names, dtype=object)
    loose = free & [parameter.constraint is None for parameter in parameters.values()] if free.any() else free
    moving = [j for j in space.indices(stepped) if free[j]]
    moves, seen = np.zeros_like(free), np.zeros_like(free)
    rng, rank, redundant, tied = np.random.default_rng(0), -1, 0, np.zeros_like(free)
    for share in _SHARES_OF_THE_BOX if free.any() else ():
        box = space.shrunk(share)
        point = rng.uniform(box.low, box.high)
        responses = [found for channel in channels if (found := _responses(channel, point, moving))]
        if len(responses) < len(channels):
            continue
        whole, visible = (np.hstack(part) for part in zip(*responses, strict=True))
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
    )
