"""Edges as they were meant: 0.15 for the 0.15000000000000002 that `linspace` gives."""

import numpy as np

from bayesfit.native import Floats

_EPSILON = float(np.finfo(np.float64).eps)
_EPSILON32 = float(np.finfo(np.float32).eps)
_DIGITS32 = 6  # so many significant digits always survive float32
_FURTHEST = 1e-3  # in bin widths; no edge moves further


def thresholds(edges: Floats) -> tuple[Floats, Floats]:
    """For each edge, the lowest value that is on it; and its float32 form if that is lower, or else NaN.

    A value on an edge may be the decimal that was meant, or the edge as it was computed. So a threshold is
    the lower of the two, and an edge that was typed stays as it is.
    """
    lowest, singles = edges.copy(), np.full(len(edges), np.nan)
    finite = np.isfinite(edges)
    if finite.any():
        with np.errstate(all="ignore"):
            lowest[finite], singles[finite] = _finite_thresholds(edges[finite])
    return lowest, singles


def _finite_thresholds(edges: Floats) -> tuple[Floats, Floats]:
    count, widths = len(edges), np.diff(edges)
    width = np.minimum(np.append(widths, np.inf), np.append(np.inf, widths))
    # An edge inherits the rounding of the numbers from which it was computed, and `arange` adds that up.
    scale = np.minimum(np.abs(edges).max(), np.abs(edges) + count * width)
    noise = np.minimum((count + 4) * _EPSILON * scale, _FURTHEST * width)
    meant = _decimals(edges, noise)
    if _is_single(edges) and not (edges == np.rint(edges)).all():
        noise = np.minimum(4 * _EPSILON32 * scale, _FURTHEST * width)
        coarse, short = _decimals(edges, noise), _significant(edges)
        if np.isfinite(coarse).all():
            meant = coarse
        else:
            meant = np.where(
                (short.astype(np.float32) == edges) & (np.abs(short - edges) <= noise), short, meant
            )
    meant = np.where(np.isfinite(meant), meant, edges)
    lowest = np.minimum(meant, edges)
    if count > 2:
        # Equal bins have edges such as 3/7, which no decimal spells.
        steps = np.arange(count)
        even = (meant[0] * steps[::-1] + meant[-1] * steps) / (count - 1)
        if (np.abs(even - edges) <= noise).all():
            lowest = np.where(_significant(meant) == meant, lowest, np.minimum(lowest, even))
    singles = meant.astype(np.float32).astype(np.float64)
    # A whole number is left alone: its float32 form is another whole number, such as another run.
    is_typed = (_significant(meant, _DIGITS32 + 1) == meant) & (meant != np.rint(meant)) & (singles != 0)
    return lowest, np.where(
        is_typed & (singles < lowest) & (lowest - singles <= _FURTHEST * width), singles, np.nan
    )


def _is_single(edges: Floats) -> bool:
    return bool((edges.astype(np.float32) == edges).all())


def _decimals(edges: Floats, noise: Floats) -> Floats:
    """For each edge a decimal within its noise, with too few digits to be there by chance; or NaN."""
    places = -np.ceil(np.log10(np.maximum(10 * noise, 1e-300)))
    rounded = _rounded(edges, places)
    return np.where(np.abs(rounded - edges) <= noise, rounded, np.nan)


def _significant(values: Floats, digits: int = _DIGITS32) -> Floats:
    return _rounded(values, digits - 1 - np.floor(np.log10(np.maximum(np.abs(values), 1e-300))))


def _rounded(values: Floats, places: Floats) -> Floats:
    """Each value at so many decimal places, as the float that typing it would give."""
    factors = 10.0 ** np.abs(places)
    rounded = np.where(places >= 0, np.rint(values * factors) / factors, np.rint(values / factors) * factors)
    for i in np.flatnonzero(np.abs(places) > 22):  # Higher powers of ten are not exact.
        rounded[i] = round(float(values[i]), int(places[i]))
    return rounded + 0.0
