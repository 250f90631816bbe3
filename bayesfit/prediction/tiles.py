"""Events laid out for kernels with many columns: one stream from memory, however many there are.

A tile is a run of events that share their bin and the elements of vectors that they pick. It is padded to
whole vectors with copies of its last event, whose factor is zero.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesfit.formulas.derivatives import derivatives
from bayesfit.formulas.expression import Expr
from bayesfit.formulas.separation import event_parts, lowered, numbered, regrouped
from bayesfit.native import Cube, IntMatrix, Ints
from bayesfit.prediction.events import Events
from bayesfit.prediction.indexing import Slots
from bayesfit.prediction.kernels import aligned
from bayesfit.prediction.kernels.generation import FACTOR
from bayesfit.prediction.kernels.lanes import WIDTH

MOST_ROWS = 2048


class TileTable(NamedTuple):
    """What compiled code needs of the tiles."""

    columns: Cube
    """By vector of rows, column and lane."""
    starts: Ints
    """The row at which each tile begins, and the last one ends."""
    sizes: Ints
    """The events in each, without the padding."""
    bins: Ints
    slots: IntMatrix
    """For each tile, the parameter behind each of its kernel's picked slots."""
    plain: Ints
    """The parameter behind each of the other slots, which come first."""


class Tiles:
    """Events in tiles, and what a kernel is to compute on them.

    `outputs` has each formula followed by its derivative by every slot. The first formula is a weight, and is
    multiplied by the kernel's column of factors.
    """

    def __init__(
        self,
        expressions: Sequence[Expr],
        events: Events,
        names: Sequence[str],
        most_rows: int = MOST_ROWS,
        whole: Expr | None = None,
    ) -> None:
        """If the formulas are pieces of a `whole`, the tiles are those of that."""
        slots = Slots(expressions)
        picked = slots.picked(events.columns, events.size, names)
        everywhere = picked if whole is None else Slots([whole]).picked(events.columns, events.size, names)
        keys = np.vstack([events.bin_numbers(), everywhere])
        order = np.lexsort(keys[::-1]) if len(keys) > 1 else np.arange(events.size)
        keys = keys[:, order]
        runs = np.flatnonzero(np.diff(keys, prepend=-1).any(axis=0))
        rank = np.arange(events.size) - np.repeat(runs, np.diff(runs, append=events.size))
        first = np.flatnonzero(rank % most_rows == 0)
        sizes = np.diff(first, append=events.size)
        starts = np.append(0, np.cumsum(-(-sizes // WIDTH) * WIDTH))
        tile = np.repeat(np.arange(len(sizes)), np.diff(starts))
        within = np.arange(starts[-1]) - starts[tile]
        self.event_of_row: Ints = order[first[tile] + np.minimum(within, sizes[tile] - 1)]
        self.is_padding = within >= sizes[tile]

        # Regrouping would turn (a − x)/0 into ∞ − ∞.
        columns = self._columns(slots, events, finite=True)
        if not np.isfinite(columns.sum()):
            columns = self._columns(slots, events, finite=False)
        plain = np.array([names.index(name) for name in slots.plain], dtype=np.int64)
        self.table = TileTable(
            columns, starts, sizes, keys[0, first], picked[:, order[first]].T.copy(), plain
        )

    def _columns(self, slots: Slots, events: Events, *, finite: bool) -> Cube:
        parts, self.outputs = _kernel(tuple(slots.expressions), slots.names, finite)
        columns = aligned(len(self.event_of_row) // WIDTH, len(parts), WIDTH)
        for index, part in enumerate(parts):
            columns[:, index] = events.evaluate(part)[self.event_of_row].reshape(-1, WIDTH)
        return columns


@functools.lru_cache(maxsize=64)
def _kernel(
    expressions: tuple[Expr, ...], slots: tuple[Any, ...], finite: bool
) -> tuple[list[Expr], list[Expr]]:
    lean = [lowered(regrouped(item) if finite else item) for item in expressions]
    parts = event_parts(lean)
    weight, *others = numbered(lean, parts, slots)
    formulas = [weight * FACTOR, *others]
    return parts, [
        out for item in formulas for out in (item, *derivatives(item, range(len(slots)), finite=finite))
    ]
