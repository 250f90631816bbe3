"""The sums per bin of events in tiles: for many parameters, picked elements, and variations."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesfit.native import Cube, EntryPoint, Floats, Ints, Routine, call, floats_at, inner, read
from bayesfit.native.records import Context
from bayesfit.prediction import kernels
from bayesfit.prediction.event_variations import EventVariation, TiledVariation, in_tiles, multiply_factors
from bayesfit.prediction.events import Events
from bayesfit.prediction.kernels.lanes import WIDTH
from bayesfit.prediction.tiles import MOST_ROWS, Tiles, TileTable
from bayesfit.prediction.weight import Weight

# A batch's factors stay in the cache while all variations pass over them, and its rows fit into 16 bits.
_BATCH_ROWS = 2 * MOST_ROWS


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


class _Sums(NamedTuple):
    kernel: Routine
    batches: Context
    parameters: int
    bins: int


@EntryPoint
def _sum_tiles(context: int, inputs: int, outputs: int) -> float:
    fold = read(_Sums, context)
    batches, values = read(Batches, fold.batches), floats_at(inputs, fold.parameters)
    tiles, out = read(TileTable, batches.tiles), floats_at(outputs, (1 + fold.parameters, 2, fold.bins))
    flat = floats_at(outputs, out.size)
    for i in range(len(flat)):
        flat[i] = 0.0
    plain, count = len(tiles.plain), len(tiles.plain) + tiles.slots.shape[1]
    indices, own, sums = np.empty(count, np.int64), np.empty(count), np.empty((1 + count, 2))
    lanes = np.zeros((count + 2) * WIDTH)
    lanes = lanes[(-(np.int64(lanes.ctypes.data) // 8)) % WIDTH :]  # each vector in one cache line
    factors, ratios = np.empty(batches.most_rows), np.empty(batches.most_entries)
    for j in range(plain):
        indices[j], own[j] = tiles.plain[j], values[tiles.plain[j]]
    for batch in range(len(batches.starts) - 1):
        begin_batch(fold.batches, batch, values, factors, ratios)
        origin = tiles.starts[batches.starts[batch]]
        for tile in range(batches.starts[batch], batches.starts[batch + 1]):
            for j in range(plain, count):
                indices[j] = tiles.slots[tile, j - plain]
                own[j] = values[indices[j]]
            start, rows, i = tiles.starts[tile], tiles.starts[tile + 1] - tiles.starts[tile], tiles.bins[tile]
            columns = tiles.columns[start // WIDTH :]
            call(fold.kernel, own, columns, columns.shape[1], rows, factors[start - origin :], lanes, sums)
            out[0, 0, i] += sums[0, 0]
            out[0, 1, i] += sums[0, 1]
            for j in range(count):
                out[1 + indices[j], 0, i] += sums[1 + j, 0]
                out[1 + indices[j], 1, i] += 2 * sums[1 + j, 1]
        _add_variations(fold.batches, batch, factors, ratios, out)
    return 0.0


def tiled_sums(
    weight: Weight, events: Events, variations: Sequence[EventVariation], names: Sequence[str]
) -> Routine:
    """A fold's routine, for the parameters in `names`."""
    tiles = Tiles([weight.expression], events, names)
    batches = batches_of(tiles, events, variations, names)
    return Routine(
        _sum_tiles.address, _Sums(kernels.tile_sums(tiles.outputs), batches, len(names), len(events.counts))
    )
