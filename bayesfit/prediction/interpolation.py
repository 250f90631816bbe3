"""Folding a smooth weight by interpolation: W = M₁·f(nodes) and V = M₂·f²(nodes).

With several terms h·f there is one matrix for each f, and one for each product of two.
"""

import functools
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from bayesfit.formulas.expression import leaves
from bayesfit.native import (
    Cube,
    EntryPoint,
    Floats,
    IntMatrix,
    Ints,
    Routine,
    call,
    compiled,
    floats_at,
    inner,
    read,
)
from bayesfit.prediction import kernels
from bayesfit.prediction.compressed import ROUNDING, Compressed
from bayesfit.prediction.events import Events
from bayesfit.prediction.grid import Grid, columns_for
from bayesfit.prediction.source import Source
from bayesfit.prediction.weight import Form, Weight


def matrix_terms(count: int) -> Ints:
    """For each matrix, the two terms whose product it sums; the second is −1 for those of W."""
    pairs = [(s, -1) for s in range(count)] + [(s, t) for s in range(count) for t in range(s + 1)]
    return np.array(pairs, dtype=np.int64)


@inner
def _chebyshev(x: float, edges: Floats, out: Floats) -> int:
    """The piece that holds x. Fills `out` with the Chebyshev polynomials at x within it."""
    piece, span = 0, len(edges) - 1
    while span > 1:
        half = span // 2
        piece += half * (edges[piece + half] <= x)
        span -= half
    width = edges[piece + 1] - edges[piece]
    t = ((x - edges[piece]) - (edges[piece + 1] - x)) / width if width > 0 else 0 * x
    out[0], out[1] = 1.0, t
    for k in range(1, len(out) // 2):
        out[2 * k], out[2 * k + 1] = 2 * out[k] * out[k] - 1, 2 * out[k] * (2 * t * out[k] - out[k - 1]) - t
    return piece


@compiled
def _accumulate(
    factors: Floats,
    x: Floats,
    offsets: Ints,
    edges: Floats,
    edges2: Floats,
    order: int,
    terms: Ints,
    out: Floats,
) -> None:
    """Per matrix, bin and box: the Chebyshev moments of the factors, then the sum of their magnitudes."""
    first, second, both = np.empty(order), np.empty(order), np.empty(order * order)
    basis = first if len(x) == 1 else both
    for i in range(len(offsets) - 1):
        for row in range(offsets[i], offsets[i + 1]):
            box = _chebyshev(x[0, row], edges, first)
            if len(x) == 2:
                box = box * (len(edges2) - 1) + _chebyshev(x[1, row], edges2, second)
                for k in range(order):
                    for j in range(order):
                        both[k * order + j] = first[k] * second[j]
            for matrix in range(len(terms)):
                s, t = terms[matrix, 0], terms[matrix, 1]
                h = factors[s, row] * (1.0 if t < 0 else factors[t, row] * (1 + (s != t)))
                if h != 0:
                    for k in range(len(basis)):
                        out[matrix, i, box, k] += h * basis[k]
                    out[matrix, i, box, len(basis)] += abs(h)


def _chebyshev_moments(form: Form, grid: Grid, events: Events) -> Floats:
    terms = matrix_terms(len(form.factors))
    out = np.zeros((len(terms), len(events.counts), grid.size // grid.nodes_per_box, grid.nodes_per_box + 1))
    columns = events.block(form.factors), events.block(form.variables)
    _accumulate(*columns, events.offsets, grid.edges[0], grid.edges[-1], grid.order, terms, out)
    return out


@inner
def _add_products(weights: Floats, functions: Floats, start: int, out: Floats, side: int, i: int) -> None:
    """Add weights·functions[j] to out[j, side, i]: four rows at a time, which share the matrix loads."""
    last, stop = len(functions) - 1, start + len(weights)
    for j in range(0, last + 1, 4):
        f0, f1 = functions[j][start:stop], functions[min(j + 1, last)][start:stop]
        f2, f3 = functions[min(j + 2, last)][start:stop], functions[min(j + 3, last)][start:stop]
        t0 = t1 = t2 = t3 = 0.0
        for k in range(len(weights)):
            t0, t1 = t0 + weights[k] * f0[k], t1 + weights[k] * f1[k]
            t2, t3 = t2 + weights[k] * f2[k], t3 + weights[k] * f3[k]
        for offset, total in enumerate((t0, t1, t2, t3)):
            if j + offset <= last:
                out[j + offset, side, i] += total


class _Interpolation(NamedTuple):
    functions: Routine
    """Each term's f and its derivatives at the nodes."""
    enclosures: Routine
    """Each f at the boxes' centres, and its radius on their discs."""
    factors: int
    parameters: int
    padded_boxes: int
    terms: IntMatrix
    bands: IntMatrix
    """For each bin, the range of nodes that it sees."""
    weights: Cube
    """By matrix, bin and node."""
    magnitudes: Cube
    """By matrix, box and bin."""
    error_factor: float


@EntryPoint
def _interpolate(context: int, inputs: int, outputs: int) -> float:
    fold = read(_Interpolation, context)
    count, parameters, terms, bands, weights = (
        fold.factors,
        fold.parameters,
        fold.terms,
        fold.bands,
        fold.weights,
    )
    (matrices, bins, nodes), magnitudes, error_factor = weights.shape, fold.magnitudes, fold.error_factor
    boxes = magnitudes.shape[1]
    out, flat = floats_at(outputs, (parameters + 2, 2, bins)), floats_at(outputs, (parameters + 2) * 2 * bins)
    for i in range(len(flat)):
        flat[i] = 0.0
    f, discs = np.empty((count, parameters + 1, nodes)), np.empty((2, count, fold.padded_boxes))
    call(fold.functions, inputs, f)
    call(fold.enclosures, inputs, discs)
    functions = np.empty((parameters + 1, nodes))
    for matrix in range(matrices):
        s, t = terms[matrix, 0], terms[matrix, 1]
        side = np.int64(t >= 0)
        for j in range(parameters + 1):
            own, target = f[s, j], functions[j]
            if side:
                other, mine, theirs, half = f[t, j], f[s, 0], f[t, 0], 1.0 if j else 0.5
                for k in range(nodes):
                    target[k] = half * (own[k] * theirs[k] + other[k] * mine[k])
            else:
                for k in range(nodes):
                    target[k] = own[k]
            # Where f is undefined there may be no events. If there are, the error bound says so.
            for k in range(nodes):
                target[k] = target[k] if abs(target[k]) < np.inf else 0.0
        for i in range(bins):
            _add_products(weights[matrix, i][bands[i, 0] : bands[i, 1]], functions, bands[i, 0], out, side, i)
        errors = out[-1, side]
        for box in range(boxes):
            size, radius = abs(discs[0, s, box]), discs[1, s, box]
            if side:
                size2, radius2 = abs(discs[0, t, box]), discs[1, t, box]
                size, radius = size * size2, radius * (size2 + radius2) + size * radius2
            error, shares = error_factor * radius + ROUNDING * (size + radius), magnitudes[matrix, box]
            for i in range(bins):
                errors[i] += error * shares[i] if shares[i] != 0 else 0.0
    return 0.0


class InterpolatedFold(Compressed):
    """For a weight that is smooth in one or two variables. Every evaluation bounds its own error."""

    def __init__(
        self, weight: Weight, form: Form, grid: Grid, source: Source, executor: Executor | None
    ) -> None:
        self.grid = grid
        super().__init__(weight, form, source, executor)

    @property
    def description(self) -> str:
        columns = ", ".join(leaves(self.form.variables, "column"))
        return f"checked interpolation in {columns} on {self.grid.size:,} nodes{self.source.place}"

    def _moments(self, executor: Executor | None) -> Floats:
        return self.source.total(functools.partial(_chebyshev_moments, self.form, self.grid), executor)

    def _bind(self) -> Routine:
        grid = self.grid
        magnitudes = self.moments[..., -1]
        filled = (magnitudes != 0).any(axis=(0, 1))
        magnitudes = magnitudes[:, :, filled]

        # From moments of the polynomials to weights of the nodes: a discrete cosine transform.
        transform = np.cos(np.outer(np.arange(grid.order), grid.angles())) * 2 / grid.order
        transform[0] /= 2
        at_nodes = self.moments[:, :, filled, :-1] @ functools.reduce(np.kron, [transform] * len(grid.edges))
        nodes = columns_for(grid.nodes()[:, filled].reshape(len(grid.edges), -1))
        weights = np.zeros((*at_nodes.shape[:2], nodes.shape[1]))
        weights[:, :, : filled.sum() * grid.nodes_per_box] = at_nodes.reshape(*weights.shape[:2], -1)

        # With a fine resolution each bin sees only a band of the boxes.
        seen = (magnitudes != 0).any(axis=0)
        first, last = seen.argmax(axis=1), seen.shape[1] - seen[:, ::-1].argmax(axis=1)
        bands = np.column_stack([first, last]) * grid.nodes_per_box * seen.any(axis=1)[:, None]

        centres, halves = grid.boxes()
        discs = columns_for(np.vstack([centres, grid.reach * halves])[:, filled])
        context = _Interpolation(
            functions=kernels.per_row(self.form.values, nodes),
            enclosures=kernels.per_row(self.form.enclosures, discs),
            factors=len(self.form.factors),
            parameters=len(self.names),
            padded_boxes=discs.shape[1],
            terms=matrix_terms(len(self.form.factors)),
            bands=bands.astype(np.int64),
            weights=weights,
            magnitudes=np.ascontiguousarray(magnitudes.transpose(0, 2, 1)),
            error_factor=grid.error_factor,
        )
        return Routine(_interpolate.address, context)
