"""Adding moving events to the bins that they reach.

Events come in short runs that lay in one bin at the start values. A run reaches few bins, and what it adds to
each is a sum over its events, which vectorises.

W = Σwf and V = Σw²f, for the shares f of `smoothing`. Both are also summed with a positive kernel's shares g, and
apart for weights of either sign, so that `_finish` can keep the negative shares from turning a bin's sign.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from bayesfit.native import (
    Cube,
    EntryPoint,
    Floats,
    IntMatrix,
    Ints,
    Matrix,
    Routine,
    call,
    compiled,
    floats_at,
    read,
)
from bayesfit.native.records import Context
from bayesfit.prediction.event_variations import TiledVariation
from bayesfit.prediction.kernels.lanes import WIDTH
from bayesfit.prediction.smoothing import clipped, fourth_order, second_order
from bayesfit.prediction.tiled import Batches, begin_batch
from bayesfit.prediction.tiles import TileTable

RUN = 256
"""The most events in a run."""

# A sum of the shares f that falls below this part of the sum of the shares g is bent away from zero.
_KNEE = 0.25


class Axis(NamedTuple):
    """One moving observable."""

    edges: Floats
    half_widths: Floats
    lowest: Floats
    highest: Floats
    """An event between these two is shared across the edge."""
    stride: int
    """From a bin's number to that of the next along this axis."""


def axis_of(edges: Floats, half_widths: Floats, stride: int) -> Axis:
    lowest, highest = (np.maximum.accumulate(edges + side * half_widths) for side in (-1, 1))
    return Axis(np.array(edges), half_widths, lowest, highest, stride)


class Grid(NamedTuple):
    axes: Sequence[Axis]
    bins: int
    floors: Floats
    """The share of all bins' sums that each gets besides, so that none is empty if an event could move there."""


@register_jitable
def _workspace(grid: Grid) -> tuple[Cube, Cube, IntMatrix]:
    count = len(grid.axes)
    return np.zeros((count, 8, RUN)), np.empty((count, 2 + 2 * count, RUN)), np.empty((3, count), np.int64)


@compiled
def _reach(grid: Grid, rows: Matrix, size: int, bins: IntMatrix) -> int:
    """Note the first and last bin in reach on each axis. Returns 0 if there is none, and −1 for a NaN."""
    reached = 1
    for a in range(len(grid.axes)):
        axis, x = read(Axis, grid.axes[a]), rows[1 + a]
        low, high, missing = x[0], x[0], 0
        for k in range(size):
            low, high = x[k] if x[k] < low else low, x[k] if x[k] > high else high
        for k in range(size):
            missing += x[k] != x[k]
        if missing:
            return -1
        bins[0, a] = np.searchsorted(axis.highest[1:], low)
        bins[1, a] = np.searchsorted(axis.lowest[:-1], high) - 1
        reached &= bins[0, a] <= bins[1, a]
    return reached


@compiled
def _cross(axis: Axis, number: int, x: Floats, size: int, shares: Matrix) -> None:
    """Step to the next edge. The first four rows get f, g and their slopes by x in the bin below it.

    The last four hold the same for all that lies below the edge.
    """
    edge, half_width = axis.edges[number], axis.half_widths[number]
    if half_width == 0:
        for row in range(4):
            whole = 1.0 if row < 2 and edge > 0 else 0.0
            for k in range(size):
                shares[row, k], shares[4 + row, k] = whole - shares[4 + row, k], whole
        return
    inverse = 1 / half_width
    own, slope, below, below_slope = shares[0], shares[2], shares[4], shares[6]
    for k in range(size):
        value, density = fourth_order(clipped((edge - x[k]) * inverse))
        own[k], slope[k] = value - below[k], -density * inverse - below_slope[k]
        below[k], below_slope[k] = value, -density * inverse
    own, slope, below, below_slope = shares[1], shares[3], shares[5], shares[7]
    for k in range(size):
        value, density = second_order(clipped((edge - x[k]) * inverse))
        own[k], slope[k] = value - below[k], -density * inverse - below_slope[k]
        below[k], below_slope[k] = value, -density * inverse


@compiled
def _extend(before: Matrix, shares: Matrix, axis: int, size: int, out: Matrix) -> None:
    """The product rule: f, g and their slopes by the earlier axes become those with one axis more."""
    for row in range(2 + 2 * axis):
        first, second, result = before[row], shares[row % 2], out[row]
        for k in range(size):
            result[k] = first[k] * second[k]
    for row in range(2):
        first, second, result = before[row], shares[2 + row], out[2 + 2 * axis + row]
        for k in range(size):
            result[k] = first[k] * second[k]


@compiled
def _spread(
    grid: Grid,
    origin: int,
    rows: Matrix,
    size: int,
    terms: IntMatrix,
    varied: IntMatrix,
    entries: Ints,
    ratios: Floats,
    workspace: tuple[Cube, Cube, IntMatrix],
    sums: Cube,
) -> None:
    """Add one run whose weights have one sign to `sums`, which is by row of the result, bin, and kind of sum.

    `rows` has the weights w, the positions, and then a row for each of the `terms`, which are pairs of a row of
    the result and an axis: the derivative of w if that is −1, and else w times the derivative of the position.
    `varied` has a row of the result and a range of `entries` (events) and `ratios` for each variation.
    """
    shares, products, bins = workspace
    count, w, now = len(grid.axes), rows[0], bins[2]
    a, now[0] = 0, bins[0, 0] - 1
    while a >= 0:
        # Like nested loops over the bins of each axis, which begin one early to find what lies below the first.
        if now[a] > bins[1, a]:
            a -= 1
            continue
        _cross(read(Axis, grid.axes[a]), now[a] + 1, rows[1 + a], size, shares[a])
        now[a] += 1
        if now[a] == bins[0, a]:
            continue
        if a > 0:
            _extend(products[a - 1] if a > 1 else shares[0], shares[a], a, size, products[a])
        if a < count - 1:
            a += 1
            now[a] = bins[0, a] - 1
            continue
        cell, i = products[a] if a else shares[0], origin
        for b in range(count):
            i += (now[b] - 1) * read(Axis, grid.axes[b]).stride
        for term in range(-1, len(terms)):
            row, axis = (0, -1) if term < 0 else (terms[term, 0], terms[term, 1])
            factors, f, g = rows[0 if term < 0 else 1 + count + term], cell[2 + 2 * axis], cell[3 + 2 * axis]
            wf = wg = wwf = wwg = 0.0
            for k in range(size):
                first, second = factors[k] * f[k], factors[k] * g[k]
                wf, wg, wwf, wwg = wf + first, wg + second, wwf + first * w[k], wwg + second * w[k]
            _note(sums, row, i, wf, wg, wwf, wwg, 2.0 if term >= 0 and axis < 0 else 1.0)
        for v in range(len(varied)):
            wf = wg = wwf = wwg = 0.0
            for entry in range(varied[v, 1], varied[v, 2]):
                e = np.uint64(entries[entry])
                first, second = w[e] * ratios[entry] * cell[0, e], w[e] * ratios[entry] * cell[1, e]
                wf, wg, wwf, wwg = wf + first, wg + second, wwf + first * w[e], wwg + second * w[e]
            _note(sums, varied[v, 0], i, wf, wg, wwf, wwg, 2.0)


@register_jitable
def _note(sums: Cube, row: int, i: int, wf: float, wg: float, wwf: float, wwg: float, times: float) -> None:
    sums[row, i, 0] += wf
    sums[row, i, 1] += wg
    sums[row, i, 2] += times * wwf
    sums[row, i, 3] += times * wwg


@compiled
def _add_run(
    grid: Grid,
    origin: int,
    rows: Matrix,
    size: int,
    terms: IntMatrix,
    varied: IntMatrix,
    entries: Ints,
    ratios: Floats,
    workspace: tuple[Cube, Cube, IntMatrix],
    sums: Floats,
) -> None:
    """As `_spread`, for weights of any sign and with the positions' plain derivatives. `sums` is also by sign."""
    reached, w, first = _reach(grid, rows, size, workspace[2]), rows[0], 1 + len(grid.axes)
    for i in range(grid.bins if reached < 0 else 0):
        sums[0, 0, i, 0] = np.nan
    if reached <= 0:
        return
    negative = 0
    for k in range(size):
        negative += w[k] < 0
    for term in range(len(terms)):
        slopes = rows[first + term]
        for k in range(size if terms[term, 1] >= 0 else 0):
            slopes[k] *= w[k]
    for sign in range(negative == size, 1 + (negative > 0)):
        own = rows
        if 0 < negative < size:
            own = rows.copy()
            for row in range(len(rows)):
                for k in range(0 if 0 < row < first else size):
                    own[row, k] = rows[row, k] if (w[k] < 0) == sign else 0.0
        _spread(grid, origin, own, size, terms, varied, entries, ratios, workspace, sums[sign])


@compiled
def _finish(sums: Floats, floors: Floats, out: Cube) -> None:
    """W, V and their derivatives. Each sum F of the shares f becomes G·φ(F/G), where G is that of the shares g.

    φ(t) is t down to the knee, and below it knee²/(2·knee − t), which joins smoothly and stays positive.
    """
    for i in range(out.shape[2]):
        for side in range(2):
            for row in range(len(out)):
                out[row, side, i] = 0.0
            for sign in range(2):
                own = sums[sign, :, i, 2 * side : 2 * side + 2]
                by_f, by_g, way = 1.0, 0.0, -1.0 if sign and not side else 1.0
                if way * own[0, 1] > 0 and own[0, 0] / own[0, 1] < _KNEE:
                    ratio = own[0, 0] / own[0, 1]
                    bent = _KNEE**2 / (2 * _KNEE - ratio)
                    by_f = (bent / _KNEE) ** 2
                    by_g = bent - ratio * by_f
                for row in range(len(out)):
                    # Rounding may leave a speck of F where G is none.
                    if row or not (way * own[0, 1] <= 0 and way * own[0, 0] < 0):
                        out[row, side, i] += by_f * own[row, 0] + by_g * own[row, 1]
    for row in range(len(out)):
        for side in range(2):
            by_bin, total = out[row, side], 0.0
            for i in range(len(by_bin)):
                total += by_bin[i]
            for i in range(len(by_bin) if np.isfinite(total) else 0):
                by_bin[i] += floors[i] * total


@compiled
def spread_events(address: int, values: Matrix, offsets: Ints, origins: Ints, out: Cube) -> None:
    """W and V of events with these rows of weights and positions, in groups that begin at `offsets`."""
    grid = read(Grid, address)
    sums, rows, workspace = np.zeros((2, 1, grid.bins, 4)), np.empty((len(values), RUN)), _workspace(grid)
    nothing, no_entries, no_ratios = np.empty((0, 3), np.int64), np.empty(0, np.int64), np.empty(0)
    for group in range(len(origins)):
        for start in range(offsets[group], offsets[group + 1], RUN):
            size = min(RUN, offsets[group + 1] - start)
            for row in range(len(values)):
                for k in range(size):
                    rows[row, k] = values[row, start + k]
            _add_run(
                grid, origins[group], rows, size, nothing, nothing, no_entries, no_ratios, workspace, sums
            )
    _finish(sums, grid.floors, out)


class Moving(NamedTuple):
    kernel: Routine
    """For a tile, it writes the weights, the positions, and a derivative for each term."""
    batches: Context
    grid: Context
    terms: IntMatrix
    """A slot of the kernel, and an axis or −1 for the weight."""
    origins: Ints
    """For each group of events, the bin that has its place on the fixed axes and is first on the moving ones."""
    parameters: int


@EntryPoint
def spread_tiles(context: int, inputs: int, outputs: int) -> float:
    fold = read(Moving, context)
    batches, grid, values = (
        read(Batches, fold.batches),
        read(Grid, fold.grid),
        floats_at(inputs, fold.parameters),
    )
    tiles, terms, workspace = read(TileTable, batches.tiles), fold.terms.copy(), _workspace(grid)
    plain, count, height = (
        len(tiles.plain),
        len(tiles.plain) + tiles.slots.shape[1],
        1 + len(grid.axes) + len(terms),
    )
    indices, own, written = np.empty(count, np.int64), np.empty(count), np.empty(height * RUN)
    factors, ratios = np.empty(batches.most_rows), np.empty(batches.most_entries)
    entries, varied = np.empty(len(ratios), np.int64), np.empty((len(batches.variations), 3), np.int64)
    sums = np.zeros((2, 1 + fold.parameters, grid.bins, 4))
    for batch in range(len(batches.starts) - 1):
        begin_batch(fold.batches, batch, values, factors, ratios)
        first, last, used = batches.starts[batch], batches.starts[batch + 1], 0
        for v in range(len(varied)):
            variation = read(TiledVariation, batches.variations[v])
            varied[v, 0], varied[v, 2] = 1 + variation.parameter, used
            used += variation.starts[last] - variation.starts[first]
        for tile in range(first, last):
            for j in range(count):
                indices[j] = tiles.plain[j] if j < plain else tiles.slots[tile, j - plain]
                own[j] = values[indices[j]]
            for term in range(len(terms)):
                terms[term, 0] = 1 + indices[fold.terms[term, 0]]
            start, length = tiles.starts[tile], tiles.starts[tile + 1] - tiles.starts[tile]
            for v in range(len(varied)):
                variation = read(TiledVariation, batches.variations[v])
                changed = variation.rows[variation.starts[tile] : variation.starts[tile + 1]]
                varied[v, 1], varied[v, 2] = varied[v, 2], varied[v, 2] + len(changed)
                for k in range(len(changed)):
                    entries[varied[v, 1] + k] = np.int64(changed[k]) + tiles.starts[first] - start
            columns, factor = tiles.columns[start // WIDTH :], factors[start - tiles.starts[first] :]
            call(fold.kernel, own, columns, columns.shape[1], length, factor, written)
            rows, origin = written[: height * length].reshape(height, length), fold.origins[tiles.bins[tile]]
            _add_run(grid, origin, rows, tiles.sizes[tile], terms, varied, entries, ratios, workspace, sums)
    _finish(sums, grid.floors, floats_at(outputs, (1 + fold.parameters, 2, grid.bins)))
    return 0.0
