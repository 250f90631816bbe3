"""Choosing the pieces on which a weight's functions are interpolated."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from bayesfit.native import Floats
from bayesfit.parameters.space import Space
from bayesfit.prediction import kernels
from bayesfit.prediction.weight import Form

# Nodes per piece and variable, and the radius, in half-widths, of the disc on which f must be bounded.
_SCHEMES = {1: ((20, 2.0),), 2: ((12, 4.5), (20, 2.0))}
_PROBES = 24
_CLEAN_ROUNDS = 2
_MOST_ROUNDS = 200
# Where a function is this far below its peak, it need not be followed to full relative accuracy.
_FLOOR = 1e-6


@dataclass(frozen=True)
class Grid:
    """Boxes between edges in one or two variables, each with `order` Chebyshev nodes a side."""

    edges: tuple[Floats, ...]
    order: int
    reach: float

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(edges) - 1 for edges in self.edges)

    @property
    def nodes_per_box(self) -> int:
        return self.order ** len(self.edges)

    @property
    def size(self) -> int:
        return math.prod(self.shape) * self.nodes_per_box

    @property
    def error_factor(self) -> float:
        """The interpolation error per unit of f's radius on the discs.

        They contain the Bernstein ellipses of parameter ρ, so the Chebyshev coefficients fall as ρ⁻ᵏ, and
        the error is at most twice the sum of those that are left out.
        """
        rho, count = self.reach + math.sqrt(self.reach**2 - 1), len(self.edges)
        return 2 * count * rho**-self.order * (2 / (1 - 1 / rho)) ** count

    def boxes(self) -> tuple[Floats, Floats]:
        """The centre and half-width of every box, a row per variable."""
        middles = np.meshgrid(*[(edges[1:] + edges[:-1]) / 2 for edges in self.edges], indexing="ij")
        halves = np.meshgrid(*[np.diff(edges) / 2 for edges in self.edges], indexing="ij")
        return np.reshape(middles, (len(middles), -1)), np.reshape(halves, (len(halves), -1))

    def angles(self) -> Floats:
        return np.pi * (np.arange(self.order) + 0.5) / self.order

    def nodes(self) -> Floats:
        """The nodes, indexed by variable, box and node."""
        centres, halves = self.boxes()
        unit = np.array(list(itertools.product(np.cos(self.angles()), repeat=len(self.edges)))).T
        return centres[:, :, None] + halves[:, :, None] * unit[:, None, :]

    def split(self, marks: list[np.ndarray]) -> "Grid":
        """The grid with the marked strips of each variable halved; in the logarithm if they span decades."""
        refined = []
        for edges, marked in zip(self.edges, marks, strict=True):
            low, high = edges[:-1][marked], edges[1:][marked]
            with np.errstate(all="ignore"):
                decades = (low * high > 0) & (np.abs(np.log(np.abs(high / low))) > math.log(8))
                middle = np.where(decades, np.sign(low) * np.sqrt(low * high), (low + high) / 2)
            refined.append(np.sort(np.concatenate([edges, middle])))
        return Grid(tuple(refined), self.order, self.reach)


def columns_for(rows: Floats) -> Floats:
    """The rows as a kernel's columns."""
    columns = kernels.block(*rows.shape)
    columns[:, : rows.shape[1]] = rows
    return columns


def _marks(form: Form, grid: Grid, probes: Floats, tolerance: float) -> list[np.ndarray]:
    """For each variable, the strips to halve so that the error bound holds at the probes."""
    centres, halves = grid.boxes()
    count, boxes = centres.shape
    # Copies of the boxes: whole discs, one variable's disc at a time, and two opposite corners.
    alone = [np.vstack([centres, grid.reach * halves * unit[:, None]]) for unit in np.eye(count)]
    corners = [np.vstack([centres + side * halves, 0 * halves]) for side in (-1, 1)]
    columns = columns_for(np.hstack([np.vstack([centres, grid.reach * halves]), *alone, *corners]))
    routine = kernels.per_row(form.enclosures, columns)
    out = np.empty((len(probes), 2, len(form.functions), columns.shape[1]))
    for probe, target in zip(probes, out, strict=True):
        routine(probe, target)
    results = out[..., : (count + 3) * boxes].reshape(*out.shape[:3], count + 3, boxes)
    values, radii = np.abs(results[:, 0]), np.where(np.isnan(results[:, 1]), np.inf, results[:, 1])

    defined = np.isfinite(values[:, :, 0])
    local = np.where(np.isfinite(values), values, 0).max(axis=2)
    size = np.maximum(local, _FLOOR * local.max(axis=2, keepdims=True))
    with np.errstate(all="ignore"):
        square_radius = radii[:, :, 0] * (radii[:, :, 0] + 2 * values[:, :, 0])
        good = grid.error_factor * radii[:, :, 0] <= tolerance * size
        good &= grid.error_factor * square_radius <= 100 * tolerance * size**2
    failed = defined & ~good
    shares = radii[:, :, 1 : 1 + count]
    blamed = (failed[:, :, None] & (shares >= shares.max(axis=2, keepdims=True))).any(axis=(0, 1))
    return [
        blamed[axis].reshape(grid.shape).any(axis=tuple(other for other in range(count) if other != axis))
        for axis in range(count)
    ]


def _refined(form: Form, grid: Grid, space: Space, tolerance: float, most_nodes: float) -> Grid | None:
    """Halve pieces until fresh probes find nothing more to halve."""
    rng, clean = np.random.default_rng(0), 0
    for _ in range(_MOST_ROUNDS):
        if grid.size > most_nodes:
            break
        marks = _marks(form, grid, np.vstack([space.start, space.draw(rng, _PROBES)]), tolerance)
        if any(marked.any() for marked in marks):
            grid, clean = grid.split(marks), 0
        elif (clean := clean + 1) == _CLEAN_ROUNDS:
            return grid
    return None


def plan(
    form: Form, low: Floats, high: Floats, space: Space, tolerance: float, most_nodes: float
) -> Grid | None:
    """The smallest grid over the variables' range that is accurate throughout `space`, if there is one."""
    if not np.all(low <= high):
        return None
    whole = tuple(np.array(ends) for ends in zip(low, high, strict=True))
    best = None
    for order, reach in _SCHEMES[len(whole)]:
        best = (
            _refined(form, Grid(whole, order, reach), space, tolerance, best.size if best else most_nodes)
            or best
        )
    return best
