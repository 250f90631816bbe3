"""How a variation runs between and beyond its knots.

A curve is linear in the values at its knots. So it is a table, made once, of which an evaluation adds up to
four neighbouring rows with weights that depend on the parameter alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesfit.native import Floats, Matrix, compiled, inner


@dataclass(frozen=True)
class Curve:
    """The change from the nominal, for each of many bins or events."""

    knots: Floats
    """Those of a natural cubic spline, or none for HistFactory's interpolation between −1 and 1."""
    table: Floats

    @classmethod
    def two_sided(cls, up: Floats, down: Floats) -> "Curve":
        """δ = α[S + αA(15 − 10α² + 3α⁴)] within ±1 and linear outside, from the changes at +1 and −1.

        It is pyhf's `code4p`.
        """
        return cls(np.empty(0), np.array([(up - down) / 2, (up + down) / 16]))

    @classmethod
    def spline(cls, knots: Sequence[float], changes: Sequence[Floats]) -> "Curve":
        """Through the changes at the knots, and through none at 0 unless that is a knot. Linear outside."""
        from scipy.interpolate import CubicSpline

        points = {0.0: np.zeros_like(changes[0]), **dict(zip(knots, changes, strict=True))}
        order = np.array(sorted(points))
        values = np.array([points[knot] for knot in order])
        bending = CubicSpline(order, np.eye(len(order)), bc_type="natural")(order, 2)
        return cls(
            order, np.stack([values, bending @ values], axis=1).reshape(2 * len(order), values.shape[1])
        )

    @classmethod
    def through(cls, knots: Sequence[float], changes: Sequence[Floats]) -> "Curve":
        """A spline, or without knots the curve from the change at +1 and, unless it is the opposite, at −1."""
        if knots:
            return cls.spline(knots, changes)
        return cls.two_sided(changes[0], changes[1] if len(changes) > 1 else -changes[0])

    def __call__(self, alpha: float) -> Floats:
        weights = np.empty((2, 4))
        first, count = basis(self.knots, float(alpha), weights)
        return weights[0, :count] @ self.table[first : first + count]


@inner
def asymmetry(alpha: float) -> tuple[float, float]:
    """The weight of a two-sided curve's second row, and its slope."""
    square = alpha * alpha
    if square < 1:
        return square * (15 + square * (3 * square - 10)), alpha * (30 + square * (18 * square - 40))
    return 8 * abs(alpha), 8.0 if alpha > 0 else -8.0


@compiled
def basis(knots: Floats, alpha: float, out: Matrix) -> tuple[int, int]:
    """The first row of a curve's table to use, and how many. `out` gets their weights, and those for the slope."""
    if not len(knots):
        out[0, 0], out[1, 0] = alpha, 1.0
        out[0, 1], out[1, 1] = asymmetry(alpha)
        return 0, 2
    k = 0
    while k < len(knots) - 2 and alpha >= knots[k + 1]:
        k += 1
    inside, width = min(max(alpha, knots[0]), knots[-1]), knots[k + 1] - knots[k]
    right = (inside - knots[k]) / width
    # The rows are the value and the second derivative at the left knot, then the same at the right one.
    for side, share in ((0, 1 - right), (2, right)):
        sign = side - 1
        out[1, side], out[1, side + 1] = sign / width, sign * (3 * share * share - 1) * width / 6
        out[0, side] = share + out[1, side] * (alpha - inside)
        out[0, side + 1] = (share * share - 1) * share * width * width / 6 + out[1, side + 1] * (
            alpha - inside
        )
    return 2 * k, 4


NO_FACTOR = 1e-100
"""Stands in for a factor of exactly zero, so that the product of the others can be had by division."""
