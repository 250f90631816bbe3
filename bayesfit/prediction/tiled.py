"""The sums per bin of events in tiles: for many parameters, picked elements, and variations."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesfit.native import Cube, EntryPoint, Floats, Ints, Matrix, Routine, call, floats_at, inner, read
from bayesfit.native.records import Context
from bayesfit.prediction import kernels
from bayesfit.prediction.event_variations import EventVariation, TiledVariation, in_tiles, multiply_factors
from bayesfit.prediction.events import Events
from bayesfit.prediction.kernels.lanes import WIDTH
from bayesfit.prediction.pieces import pieces_of
from bayesfit.prediction.tiles import MOST_ROWS, Tiles, TileTable
from bayesfit.prediction.weight import Weight

# A batch's factors stay in the cache while all variations pass over them, and its rows fit into 16 bits.
_BATCH_ROWS = 8 * MOST_ROWS


class Batches(NamedTuple):
    """Tiles, and their variations, in the runs in which they are worked through."""

    tiles: Context
    variations: Sequence[TiledVariation]
    starts: Ints
    """The first tile of each batch, and the end of the last."""
    most_rows: int
    most_entries: int


def batches_of(
    tiles: Tiles, events: Events, variations: Sequence[EventVariation], names: Sequence[str]
) -> Context:
    rows = tiles.table.starts
    starts = np.append(np.flatnonzero(np.diff(rows[:-1] // _BATCH_ROWS, prepend=-1)), len(rows) - 1)
    varied = [in_tiles(variation, events, tiles, starts, names) for variation in variations]
    entries = sum((np.diff(item.starts[starts]) for item in varied), np.zeros(len(starts) - 1))
    sizes = int(np.diff(rows[starts]).max(initial=0)), int(entries.max(initial=0))
    return Context(0, Batches(Context(0, tiles.table), varied, starts, *sizes))


@inner
def begin_batch(address: int, batch: int, values: Floats, factors: Floats, ratios: Floats) -> None:
    """Fill in the product of each event's variations, and zero for the padding."""
    batches = read(Batches, address)
    tiles, first, last = read(TileTable, batches.tiles), batches.starts[batch], batches.starts[batch + 1]
    origin = tiles.starts[first]
    for tile in range(first, last):
        own = factors[tiles.starts[tile] - origin : tiles.starts[tile + 1] - origin]
        for row in range(len(own)):
            own[row] = 1.0 if row < tiles.sizes[tile] else 0.0
    if len(batches.variations):
        multiply_factors(batches.variations, values, first, last, factors, ratios)


@inner
def _add_variations(address: int, batch: int, weights: Floats, ratios: Floats, out: Cube) -> None:
    batches = read(Batches, address)
    tiles, first, last = read(TileTable, batches.tiles), batches.starts[batch], batches.starts[batch + 1]
    used = 0
    for place in batches.variations:
        own = read(TiledVariation, place)
        for tile in range(first, last):
            rows, slopes = own.rows[own.starts[tile] : own.starts[tile + 1]], ratios[used:]
            plain = product = 0.0
            for k in range(len(rows)):
                weight = weights[rows[k]]
                plain += weight * slopes[k]
                product += weight * (weight * slopes[k])
            out[1 + own.parameter, 0, tiles.bins[tile]] += plain
            out[1 + own.parameter, 1, tiles.bins[tile]] += 2 * product
            used += len(rows)


class _Piece(NamedTuple):
    """A factor of the weight, with the kernels for its sums and, if there are several, for its values."""

    tiles: Context
    sums: Routine
    values: Routine | None


class _Sums(NamedTuple):
    pieces: Sequence[_Piece]
    batches: Context
    parameters: int
    bins: int
    most_slots: int


@inner
def _fill_slots(tiles: TileTable, tile: int, values: Floats, indices: Ints, own: Floats) -> int:
    plain, count = len(tiles.plain), len(tiles.plain) + tiles.slots.shape[1]
    for j in range(count):
        indices[j] = tiles.plain[j] if j < plain else tiles.slots[tile, j - plain]
        own[j] = values[indices[j]]
    return count


@inner
def _products_of_the_others(rows: Matrix, factors: Floats, size: int) -> None:
    """Replace each piece's row by the product of the factors and all other rows. None divides, so any may be 0."""
    after = np.empty((len(rows), size))
    for k in range(len(rows) - 1, -1, -1):
        own, later, row = after[k], after[min(k + 1, len(rows) - 1)], rows[min(k + 1, len(rows) - 1)]
        for i in range(size):
            own[i] = later[i] * row[i] if k + 1 < len(rows) else 1.0
    for k in range(len(rows)):
        own, row = after[k], rows[k]
        for i in range(size):
            row[i], factors[i] = factors[i] * own[i], factors[i] * row[i]


@EntryPoint
def _sum_tiles(context: int, inputs: int, outputs: int) -> float:
    fold = read(_Sums, context)
    batches, values = read(Batches, fold.batches), floats_at(inputs, fold.parameters)
    out, several = floats_at(outputs, (1 + fold.parameters, 2, fold.bins)), len(fold.pieces) > 1
    flat = floats_at(outputs, out.size)
    for i in range(len(flat)):
        flat[i] = 0.0
    indices, own = np.empty(fold.most_slots, np.int64), np.empty(fold.most_slots)
    sums, lanes = np.empty((1 + fold.most_slots, 2)), np.zeros((fold.most_slots + 2) * WIDTH)
    lanes = lanes[(-(np.int64(lanes.ctypes.data) // 8)) % WIDTH :]  # each vector in one cache line
    factors, ratios = np.empty(batches.most_rows), np.empty(batches.most_entries)
    others, layout = np.empty((len(fold.pieces), MOST_ROWS)), read(TileTable, batches.tiles)
    for batch in range(len(batches.starts) - 1):
        begin_batch(fold.batches, batch, values, factors, ratios)
        origin = layout.starts[batches.starts[batch]]
        for tile in range(batches.starts[batch], batches.starts[batch + 1]):
            start, rows, i = (
                layout.starts[tile],
                layout.starts[tile + 1] - layout.starts[tile],
                layout.bins[tile],
            )
            for k in range(len(fold.pieces) if several else 0):
                piece = read(_Piece, fold.pieces[k])
                tiles, row = read(TileTable, piece.tiles), others[k]
                _fill_slots(tiles, tile, values, indices, own)
                for j in range(rows):
                    row[j] = 1.0
                call(
                    piece.values, own, tiles.columns[start // WIDTH :], tiles.columns.shape[1], rows, row, row
                )
            if several:
                _products_of_the_others(others, factors[start - origin :], rows)
            skipped = (
                rows if several else 0
            )  # this tile's columns are in the cache, so the next one's are fetched
            for k in range(len(fold.pieces)):
                piece = read(_Piece, fold.pieces[k])
                tiles, row = read(TileTable, piece.tiles), others[k] if several else factors[start - origin :]
                count, columns = (
                    _fill_slots(tiles, tile, values, indices, own),
                    tiles.columns[start // WIDTH :],
                )
                call(piece.sums, own, columns, columns.shape[1], rows, row, lanes, sums, skipped)
                for j in range(count):
                    out[1 + indices[j], 0, i] += sums[1 + j, 0]
                    out[1 + indices[j], 1, i] += 2 * sums[1 + j, 1]
            out[0, 0, i] += sums[0, 0]
            out[0, 1, i] += sums[0, 1]
        _add_variations(fold.batches, batch, factors, ratios, out)
    return 0.0


def tiled_sums(
    weight: Weight, events: Events, variations: Sequence[EventVariation], names: Sequence[str]
) -> Routine:
    """A fold's routine, for the parameters in `names`."""
    tiled = [Tiles([piece], events, names, whole=weight.expression) for piece in pieces_of(weight.expression)]
    pieces = [
        _Piece(
            Context(0, tiles.table),
            kernels.tile_sums(tiles.outputs),
            kernels.tile_rows(tiles.outputs[:1]) if len(tiled) > 1 else None,
        )
        for tiles in tiled
    ]
    batches, slots = batches_of(tiled[0], events, variations, names), max(len(t.outputs) - 1 for t in tiled)
    return Routine(_sum_tiles.address, _Sums(pieces, batches, len(names), len(events.counts), slots))
