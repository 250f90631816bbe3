"""Variations that give each event a factor. An event pays only for those that change it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesfit.display import counted
from bayesfit.errors import InputError
from bayesfit.formulas.evaluation import require_row_by_row
from bayesfit.formulas.expression import Expr, leaves
from bayesfit.native import Floats, Ints, Shorts, inner, read
from bayesfit.prediction.curves import NO_FACTOR, Curve, basis
from bayesfit.prediction.events import Events
from bayesfit.prediction.tiles import Tiles

_NUMBER = "\0number"
"""A column that no table can have: each event's number, by which it finds its variations after resampling."""


@dataclass(frozen=True)
class FactorFormulas:
    """A variation before the events are read. Without knots its factors are those at +1 and perhaps at −1."""

    name: str
    knots: tuple[float, ...]
    factors: tuple[Expr, ...]


@dataclass(frozen=True)
class EventVariation:
    name: str
    entry: Ints
    """For each event's number, its column in the curve's table, or −1 if it does not change."""
    curve: Curve

    def entries(self, events: Events) -> Ints:
        return self.entry[events.columns[_NUMBER].astype(np.int64)]

    def factors(self, events: Events, alpha: float) -> Floats:
        return 1 + np.append(self.curve(alpha), 0.0)[self.entries(events)]


def names_with(names: Sequence[str], variations: Sequence[EventVariation]) -> tuple[str, ...]:
    return tuple(dict.fromkeys([*names, *(variation.name for variation in variations)]))


def read_variations(
    events: Events, formulas: Sequence[FactorFormulas], needed: Sequence[Expr]
) -> tuple[Events, list[EventVariation]]:
    """The variations, and the events with no more columns than the `needed` formulas use."""
    if not formulas:
        return events, []
    variations = []
    for item in formulas:
        for factor in item.factors:
            require_row_by_row(factor, events.columns, events.size, {})
        changes = np.array([events.evaluate(factor) - 1 for factor in item.factors])
        if (bad := ~np.isfinite(changes).all(axis=0)).any():
            raise InputError(
                f"The factor of the variation {item.name!r} is NaN or infinite for {counted(bad.sum(), 'event')}."
            )
        changed = changes.any(axis=0)
        curve = Curve.through(item.knots, list(changes[:, changed]))
        variations.append(
            EventVariation(item.name, np.where(changed, np.cumsum(changed) - 1, -1).astype(np.int32), curve)
        )
    columns = {key: events.columns[key] for key in leaves(needed, "column")}
    return Events({**columns, _NUMBER: np.arange(events.size, dtype=np.float64)}, events.offsets), variations


class TiledVariation(NamedTuple):
    """One variation's entries, in the order of the tiles' rows. Memory sets the pace, so they are packed."""

    parameter: int
    knots: Floats
    places: Ints
    """For each row of the curve's table its place among those that are stored, or −1 if it is all zeros."""
    stored: int
    table: Floats
    """By batch, stored row and entry, so that the rows which a batch needs are one stream."""
    rows: Shorts
    """Counted from the first row of the entry's batch."""
    starts: Ints
    """The first entry of each tile, and the end of the last."""


def in_tiles(
    variation: EventVariation, events: Events, tiles: Tiles, batches: Ints, names: Sequence[str]
) -> TiledVariation:
    """`batches` has the first tile of each batch, and the end of the last."""
    entries = variation.entries(events)[tiles.event_of_row]
    rows = np.flatnonzero((entries >= 0) & ~tiles.is_padding)
    starts = np.searchsorted(rows, tiles.table.starts)
    # A spline has no change at its nominal knot, and no curvature at its ends.
    kept = variation.curve.table.any(axis=1)
    pieces = np.split(variation.curve.table[np.ix_(kept, entries[rows])], starts[batches[1:-1]], axis=1)
    origins = np.repeat(tiles.table.starts[batches[:-1]], np.diff(starts[batches]))
    return TiledVariation(
        names.index(variation.name),
        variation.curve.knots,
        np.where(kept, np.cumsum(kept) - 1, -1),
        int(kept.sum()),
        np.concatenate([piece.ravel() for piece in pieces]),
        (rows - origins).astype(np.uint16),
        starts,
    )


@inner
def multiply_factors(
    variations: Ints, values: Floats, first: int, last: int, factors: Floats, ratios: Floats
) -> None:
    """Multiply the factors of the batch that has the tiles from `first` up to `last`.

    `ratios` gets the logarithmic derivative of each entry in those tiles, variation after variation.
    """
    weights, at, used, changes = np.empty((2, 4)), np.empty(4, np.int64), 0, np.empty(len(factors))
    for address in variations:
        own = read(TiledVariation, address)
        low, size = own.starts[first], own.starts[last] - own.starts[first]
        row, count = basis(own.knots, values[own.parameter], weights)
        spare = -1
        for k in range(4):
            at[k] = own.places[row + k] if k < count else -1
            spare = max(spare, at[k])
        for k in range(4):
            if at[k] < 0:  # it gets no weight, and reads what is read anyway
                at[k], weights[0, k], weights[1, k] = max(spare, 0), 0.0, 0.0
        table = own.table[own.stored * low :]
        t0, t1, t2, t3 = (
            table[at[0] * size :],
            table[at[1] * size :],
            table[at[2] * size :],
            table[at[3] * size :],
        )
        a0, a1, a2, a3 = weights[0, 0], weights[0, 1], weights[0, 2], weights[0, 3]
        b0, b1, b2, b3 = weights[1, 0], weights[1, 1], weights[1, 2], weights[1, 3]
        out, rows = ratios[used:], own.rows[low:]
        for k in range(size):
            factor = 1 + (a0 * t0[k] + a1 * t1[k] + a2 * t2[k] + a3 * t3[k])
            changes[k] = factor = factor if factor != 0 else NO_FACTOR
            out[k] = (b0 * t0[k] + b1 * t1[k] + b2 * t2[k] + b3 * t3[k]) / factor
        for k in range(size):
            factors[rows[k]] *= changes[k]
        used += size
