"""A log density of one number as a piecewise polynomial, which compiled code reads without PyTensor."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesfit.native import Floats

TERMS = 8
"""The coefficients of each piece."""

_TOLERANCE = 1e-9
_MOST_PIECES = 20_000
_MOST_HALVINGS = 45
_SHORTEST = 1e-11
"""A piece is not halved below this share of its distance from zero, where rounding takes over."""

_NODES = np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS)
_CHECKS = np.array([-1 + 1e-5, -0.7, 0.0, 0.7, 1 - 1e-5])
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_NODES)).T


@dataclass(frozen=True)
class Table:
    """Between neighbouring knots, a polynomial in t from −1 to 1. Beyond the knots the density is zero."""

    knots: Floats
    coefficients: Floats
    """A row for each piece, the highest power first. The last is −∞ where the density is zero."""

    def __call__(self, x: Floats) -> Floats:
        piece = np.clip(np.searchsorted(self.knots, x, side="right") - 1, 0, len(self.coefficients) - 1)
        lower, upper = self.knots[piece], self.knots[piece + 1]
        t, value = np.clip(2 * (x - lower) / (upper - lower) - 1, -1, 1), np.zeros(np.shape(x))
        for column in self.coefficients.T:
            value = value * t + column[piece]
        return np.where((x >= self.knots[0]) & (x <= self.knots[-1]), value, -np.inf)


def _first_knots(low: float, high: float, typical: Floats) -> Floats:
    """Doubling away from the typical values, and halving towards a bound, where a density may be singular."""
    centre, scale = np.median(typical), np.subtract(*np.quantile(typical, [0.75, 0.25]))
    reach = np.exp2(np.arange(-3, 60)) * (scale or 1)
    parts: list[Floats] = [
        np.array([low, high]),
        np.quantile(typical, np.linspace(0, 1, 65)),
        centre - reach,
        centre + reach,
    ]
    for end, inwards in ((low, 1), (high, -1)):
        if np.isfinite(end):
            gaps = min(abs(centre - end) + scale, high - low) * np.exp2(-np.arange(900.0))
            parts.append(end + inwards * gaps[gaps > max(1e-14 * abs(end), 1e-290)])
    knots = np.unique(np.concatenate(parts))
    return knots[np.isfinite(knots) & (knots >= low) & (knots <= high)]


def tabulated(log_density: Callable[[Floats], Floats], low: float, high: float, typical: Floats) -> Table:
    """Halve the pieces until they agree with the function to nine digits, also around kinks and jumps."""
    knots = _first_knots(low, high, typical)
    lower, upper = knots[:-1], knots[1:]
    starts, rows, count = [], [], len(lower)
    for halvings in range(_MOST_HALVINGS + 1):
        middle, half = lower / 2 + upper / 2, upper / 2 - lower / 2
        x = middle[:, None] + half[:, None] * np.concatenate([_NODES, _CHECKS])
        values = log_density(x.ravel()).reshape(x.shape)
        finite = np.isfinite(values)
        whole, values = finite.all(axis=1), np.where(finite, values, 0.0)
        with np.errstate(all="ignore"):
            coefficients = values[:, :TERMS] @ _TO_COEFFICIENTS
            error = np.abs(coefficients @ np.vander(_CHECKS, TERMS).T - values[:, TERMS:]).max(axis=1)
            # Rounding x moves the value too, which no polynomial can follow.
            allowed = _TOLERANCE * (1 + np.abs(values).min(axis=1))
            allowed += 1e-14 * np.abs(middle) * np.ptp(values, axis=1) / half
        rough = finite.any(axis=1) & ~(whole & (error <= allowed))
        again = rough & (half > _SHORTEST * np.abs(middle)) & (half > 1e-290)
        again &= halvings < _MOST_HALVINGS and count < _MOST_PIECES
        constant = ~whole | (rough & (error > 1e-3))
        coefficients[constant] = 0.0
        coefficients[constant, -1] = np.where(finite, values, -np.inf)[constant, TERMS // 2]
        starts.append(lower[~again])
        rows.append(coefficients[~again])
        if not again.any():
            break
        count += again.sum()
        lower, upper = np.append(lower[again], middle[again]), np.append(middle[again], upper[again])
    order = np.argsort(np.concatenate(starts))
    return Table(np.append(np.concatenate(starts)[order], knots[-1]), np.concatenate(rows)[order])
