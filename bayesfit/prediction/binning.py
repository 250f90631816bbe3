"""A grid of half-open bins in any number of dimensions."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from bayesfit.native import Floats, Ints, compiled
from bayesfit.prediction.rounding import thresholds


@compiled
def _advance(index: Ints, values: Floats, edges: Floats, singles: Floats) -> int:
    """Extend flat bin numbers by one axis (−1: outside). Returns how many values sit on the top edge.

    `edges` and `singles` are the axis' `thresholds`, and the last of `singles` is the top edge as given.
    """
    bins, on_top = len(edges) - 1, 0
    first = 1 if edges[0] == -np.inf else 0
    last = bins - 1 if edges[-1] == np.inf else bins
    density = (last - first) / (edges[last] - edges[first])
    for row in range(len(index)):
        x = values[row]
        if index[row] < 0:
            continue
        if not edges[0] <= x < edges[-1] and x != singles[0]:
            on_top += edges[-1] <= x <= singles[-1]
            index[row] = -1
            continue
        guess = first + (x - edges[first]) * density
        low = bins - 1 if guess >= bins else int(guess) if guess > 0 else 0
        if not edges[low] <= x < edges[low + 1]:
            low, span = 0, bins
            while span > 1:
                half = span // 2
                low += half * (edges[low + half] <= x)
                span -= half
        low += x == singles[low + 1]
        on_top += low == bins
        index[row] = index[row] * bins + low if low < bins else -1
    return on_top


class Binning:
    """The bins of a channel, numbered in row-major order."""

    def __init__(self, axes: Mapping[str, Floats]) -> None:
        self.axes = dict(axes)
        self.shape = tuple(len(edges) - 1 for edges in self.axes.values())
        self.size = math.prod(self.shape)

    def locate(self, coordinates: Sequence[Floats], skip: np.ndarray | None = None) -> tuple[Ints, int]:
        """Each row's bin, or −1 outside the bins and where `skip` is true; and the rows on a top edge."""
        index = np.zeros(len(coordinates[0]), np.int64) if skip is None else -skip.astype(np.int64)
        pairs = zip(coordinates, self._thresholds, strict=True)
        return index, sum(_advance(index, read_only(values), *map(read_only, axis)) for values, axis in pairs)

    @cached_property
    def _thresholds(self) -> list[tuple[Floats, Floats]]:
        found = [(*thresholds(np.asarray(edges, np.float64)), edges[-1]) for edges in self.axes.values()]
        return [(lowest, np.append(singles, top)) for lowest, singles, top in found]

    @property
    def finite_axes(self) -> dict[str, Floats]:
        """The edges for drawing: a bin with an infinite edge is as wide as its neighbour."""
        return {name: finite_edges(edges) for name, edges in self.axes.items()}

    def centres(self) -> dict[str, Floats]:
        """Each observable at the centre of every bin, which is infinite if one of its edges is."""
        grids = np.meshgrid(*map(_centres, self.axes.values()), indexing="ij")
        return {name: grid.ravel() for name, grid in zip(self.axes, grids, strict=True)}

    def label(self, index: int) -> str:
        """A bin by its edges, as in `x in [0, 0.5)`."""
        place = np.unravel_index(index, self.shape)
        ranges = zip(self.axes.items(), place, strict=True)
        return ", ".join(
            f"{name} in [{_edge(edges, i)}, {_edge(edges, i + 1)})" for (name, edges), i in ranges
        )

    def describe(self, index: int) -> str:
        """A bin by its number and edges, for messages."""
        place = tuple(int(i) for i in np.unravel_index(index, self.shape))
        return f"bin {place if len(place) > 1 else place[0]} ({self.label(index)})"


def finite_edges(edges: Floats) -> Floats:
    """The edges, with an infinite one brought in so that its bin is as wide as the next."""
    inner = edges[np.isfinite(edges)]
    if not len(inner):
        return np.array([-1.0, 1.0])
    widths = np.diff(inner) if len(inner) > 1 else [abs(inner[0]) or 1.0]
    return np.nan_to_num(edges, neginf=inner[0] - widths[0], posinf=inner[-1] + widths[-1])


def _centres(edges: Floats) -> Floats:
    return (edges[1:] + edges[:-1]) / 2 if np.isfinite(edges).any() else np.zeros(1)


def _edge(edges: Floats, index: int | np.integer) -> str:
    # Enough digits to tell neighbours apart, and none of the rounding noise of linspace.
    narrowest = np.diff(edges[max(index - 1, 0) : index + 2]).min()
    if narrowest == math.inf:
        return f"{edges[index]:.12g}"
    return f"{round(float(edges[index]), 3 - math.floor(math.log10(narrowest))) + 0.0:.12g}"


def read_only(array: Floats) -> Floats:
    """A contiguous, read-only view: the one array type that kernels are compiled for."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
