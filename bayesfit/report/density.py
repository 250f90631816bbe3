"""A smooth density from draws, in one or two dimensions, that stays right at a bound."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesfit.native import Floats

_NODES = {1: 401, 2: 121}
_FEWEST_DRAWS = 20


@dataclass(frozen=True)
class Density:
    """Values on a grid, scaled to a peak of one, and the values at the draws themselves."""

    axes: list[Floats]
    values: Floats
    at_draws: Floats

    def height(self, level: float) -> float:
        """The region above this height holds the share `level` of the draws, however they were smoothed."""
        return max(float(np.quantile(self.at_draws, 1 - level)), 1e-9)


def density_of(points: Floats, supports: Sequence[tuple[float, float]]) -> Density | None:
    """A Gaussian kernel estimate from a row of draws per dimension; None if too few of them differ."""
    from scipy import ndimage, signal

    distinct = min(len(np.unique(row)) for row in points)
    if distinct < _FEWEST_DRAWS:
        return None
    dimensions = len(points)
    low, first, third, high = np.quantile(points, [0.001, 0.25, 0.75, 0.999], axis=1)
    scale = np.where(
        third > first, np.minimum(points.std(axis=1), (third - first) / 1.349), points.std(axis=1)
    )
    # Wider than Scott's rule, since the second pass below takes out most of the blur.
    widths = 1.5 * scale * distinct ** (-1 / (dimensions + 4))
    axes = [
        np.linspace(max(a - 2.5 * width, least), min(b + 2.5 * width, most), _NODES[dimensions])
        for a, b, width, (least, most) in zip(low, high, widths, supports, strict=True)
    ]
    steps = np.array([axis[1] - axis[0] for axis in axes])
    if not (steps > 0).all():
        return None
    places = (points - np.array([axis[:1] for axis in axes])) / steps[:, None]
    # Nodes lie on the bounds themselves, so that regions reach them. The outermost cells are half cells.
    cells = np.concatenate([[0], np.arange(_NODES[dimensions] - 1) + 0.5, [_NODES[dimensions] - 1 + 1e-6]])
    counts = np.histogramdd(places.T, [cells] * dimensions)[0]
    areas = np.diff(cells) if dimensions == 1 else np.outer(np.diff(cells), np.diff(cells))
    kernel = _kernel(np.atleast_2d(np.corrcoef(points)) * np.outer(widths / steps, widths / steps))
    inside = signal.fftconvolve(areas, kernel, mode="same")

    def smoothed(values: Floats) -> Floats:
        # Dividing by the kernel's share inside the grid keeps a density from sagging towards a bound.
        return np.maximum(signal.fftconvolve(values, kernel, mode="same"), 0) / inside

    rough = smoothed(counts)
    values = rough * smoothed(np.divide(counts, rough, out=np.zeros(counts.shape), where=counts > 0))
    values /= values.max()
    return Density(axes, values, ndimage.map_coordinates(values, places, order=1, mode="constant"))


def _kernel(covariance: Floats) -> Floats:
    """A Gaussian in units of the grid's step, tilted like the draws and never narrower than the grid."""
    covariance = covariance + 0.4 * np.eye(len(covariance))
    reaches = np.minimum(np.ceil(4 * np.sqrt(np.diag(covariance))), _NODES[len(covariance)] - 1)
    offsets = np.stack(np.meshgrid(*(np.arange(-r, r + 1) for r in reaches), indexing="ij"), axis=-1)
    return np.exp(-0.5 * ((offsets @ np.linalg.inv(covariance)) * offsets).sum(axis=-1))
