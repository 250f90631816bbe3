"""A grid of half-open bins in any number of dimensions."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from bayesfit.native import Floats, Ints, compiled


@compiled
def _advance(index: Ints, values: Floats, edges: Floats) -> int:
    """Extend flat bin numbers by one axis (−1: outside). Returns how many values sit on the top edge."""
    bins, on_top = len(edges) - 1, 0
    density = bins / (edges[-1] - edges[0])
    for row in range(len(index)):
        x = values[row]
        if index[row] < 0:
            continue
        if not edges[0] <= x < edges[-1]:
            on_top += x == edges[-1]
            index[row] = -1
            continue
        guess = (x - edges[0]) * density
        low = int(guess) if guess < bins else bins - 1
        if not edges[low] <= x < edges[low + 1]:
            low, span = 0, bins
            while span > 1:
                half = span // 2
                low += half * (edges[low + half] <= x)
                span -= half
        index[row] = index[row] * bins + low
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
        pairs = zip(coordinates, self.axes.values(), strict=True)
        return index, sum(_advance(index, read_only(values), read_only(edges)) for values, edges in pairs)

    def centres(self) -> dict[str, Floats]:
        """Each observable at the centre of every bin."""
        grids = np.meshgrid(*[(edges[1:] + edges[:-1]) / 2 for edges in self.axes.values()], indexing="ij")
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


def _edge(edges: Floats, index: int | np.integer) -> str:
    # Enough digits to tell neighbours apart, and none of the rounding noise of linspace.
    narrowest = np.diff(edges[max(index - 1, 0) : index + 2]).min()
    return f"{round(float(edges[index]), 3 - math.floor(math.log10(narrowest))) + 0.0:.12g}"


def read_only(array: Floats) -> Floats:
    """A contiguous, read-only view: the one array type that kernels are compiled for."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
