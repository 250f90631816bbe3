"""A smooth density from draws, in one or two dimensions, that stays right at a bound and keeps modes apart."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesfit.bayesian.regions import credible_segments
from bayesfit.native import Floats

_NODES = {1: 401, 2: 121}
_FEWEST_DRAWS = 20
_MOST_MODES, _MODES_LEVEL = 8, 0.95
_MOST_NODES = {1: 4000, 2: 400}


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
    """A kernel estimate from a row of draws per dimension; None if too few of them differ.

    Each mode is smoothed by its own width, so that a narrow one stays narrow beside a distant or a wide one.
    """
    from scipy.interpolate import RegularGridInterpolator

    modes = _modes(points)
    parts = [(own, found) for own in modes if (found := _of_one_mode(points[:, own], supports))]
    if len(parts) < 2:
        return _of_one_mode(points, supports)
    stride = -(-len(parts) * _NODES[len(points)] // _MOST_NODES[len(points)])
    axes = [
        np.unique([node for _, part in parts for node in (*part.axes[k][::stride], part.axes[k][-1])])
        for k in range(len(points))
    ]
    nodes, values = (
        np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1),
        np.zeros([len(axis) for axis in axes]),
    )
    for own, part in parts:
        volume: Any = part.values
        for axis in reversed(part.axes):
            volume = np.trapezoid(volume, axis)
        values += RegularGridInterpolator(
            part.axes, part.values * own.mean() / volume, bounds_error=False, fill_value=0
        )(nodes)
    values /= values.max()
    return Density(
        axes, values, RegularGridInterpolator(axes, values, bounds_error=False, fill_value=0)(points.T)
    )


def _modes(points: Floats) -> list[np.ndarray]:
    """For each mode, which draws belong to it. The lightest ones count as one."""
    if points.shape[1] < _FEWEST_DRAWS:
        return []
    cells = []
    for row in points:
        pieces = np.array(credible_segments(row, _MODES_LEVEL))
        cells.append(np.searchsorted((pieces[1:, 0] + pieces[:-1, 1]) / 2, row))
    _, mode, sizes = np.unique(cells, axis=1, return_inverse=True, return_counts=True)
    rank = np.minimum(np.argsort(np.argsort(-sizes, kind="stable")), _MOST_MODES - 1)[mode.ravel()]
    return [rank == number for number in range(rank.max() + 1)] if rank.any() else []


def _of_one_mode(points: Floats, supports: Sequence[tuple[float, float]]) -> Density | None:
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
    positions = (points - np.array([axis[:1] for axis in axes])) / steps[:, None]
    # Nodes lie on the bounds themselves, so that regions reach them. The outermost cells are half cells.
    cells = np.concatenate([[0], np.arange(_NODES[dimensions] - 1) + 0.5, [_NODES[dimensions] - 1 + 1e-6]])
    counts = np.histogramdd(positions.T, [cells] * dimensions)[0]
    areas = np.diff(cells) if dimensions == 1 else np.outer(np.diff(cells), np.diff(cells))
    kernel = _kernel(np.atleast_2d(np.corrcoef(points)) * np.outer(widths / steps, widths / steps))
    inside = signal.fftconvolve(areas, kernel, mode="same")

    def smoothed(values: Floats) -> Floats:
        # Dividing by the kernel's share inside the grid keeps a density from sagging towards a bound.
        return np.maximum(signal.fftconvolve(values, kernel, mode="same"), 0) / inside

    rough = smoothed(counts)
    values = rough * smoothed(np.divide(counts, rough, out=np.zeros(counts.shape), where=counts > 0))
    values /= values.max()
    return Density(axes, values, ndimage.map_coordinates(values, positions, order=1, mode="constant"))


def _kernel(covariance: Floats) -> Floats:
    """A Gaussian in units of the grid's step, tilted like the draws and never narrower than the grid."""
    covariance = covariance + 0.4 * np.eye(len(covariance))
    reaches = np.minimum(np.ceil(4 * np.sqrt(np.diag(covariance))), _NODES[len(covariance)] - 1)
    offsets = np.stack(np.meshgrid(*(np.arange(-r, r + 1) for r in reaches), indexing="ij"), axis=-1)
    return np.exp(-0.5 * ((offsets @ np.linalg.inv(covariance)) * offsets).sum(axis=-1))
