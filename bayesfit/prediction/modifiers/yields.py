"""Variations that are numbers: factors on a sample's yield."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesfit.native import EntryPoint, Floats, Routine, floats_at, read
from bayesfit.prediction.curves import NO_FACTOR, Curve, basis
from bayesfit.prediction.modifiers.factor import Factor

_POWERS = np.arange(1, 7)
# The value, slope and curvature of α, α², …, α⁶ at 1, and then at −1.
_AT_THE_ENDS = np.array(
    [
        row
        for end in (1.0, -1.0)
        for row in (end**_POWERS, _POWERS * end ** (_POWERS - 1), _POWERS * (_POWERS - 1) * end**_POWERS)
    ]
)


class YieldCurve(NamedTuple):
    knots: Floats
    table: Floats
    """That of a spline. Without knots: ln up, ln down, and the polynomial's coefficients of α to α⁶."""


def yield_curve(knots: Sequence[float], factors: Sequence[float]) -> YieldCurve:
    """A spline, or else up^α and down^(−α), joined by a polynomial in value, slope and curvature (pyhf's `code4`)."""
    if knots:
        curve = Curve.spline(knots, [np.array([factor - 1]) for factor in factors])
        return YieldCurve(curve.knots, curve.table.ravel())
    up, down = factors if len(factors) > 1 else (factors[0], 1 / factors[0])
    high, low = math.log(up), math.log(down)
    ends = [up - 1, up * high, up * high**2, down - 1, -down * low, down * low**2]
    return YieldCurve(np.empty(0), np.array([high, low, *np.linalg.solve(_AT_THE_ENDS, ends)]))


class _Product(NamedTuple):
    curves: Sequence[YieldCurve]


@EntryPoint
def _product(context: int, inputs: int, outputs: int) -> float:
    curves = read(_Product, context).curves
    values, out, weights = (
        floats_at(inputs, len(curves)),
        floats_at(outputs, 1 + len(curves)),
        np.empty((2, 4)),
    )
    product = 1.0
    for j in range(len(curves)):
        (knots, table), alpha, factor, slope = read(YieldCurve, curves[j]), values[j], 0.0, 0.0
        if len(knots):
            first, count = basis(knots, alpha, weights)
            for k in range(count):
                factor, slope = (
                    factor + weights[0, k] * table[first + k],
                    slope + weights[1, k] * table[first + k],
                )
            factor += 1
        elif abs(alpha) >= 1:
            rate = table[0] if alpha > 0 else -table[1]
            factor = math.exp(rate * alpha)
            slope = rate * factor
        else:
            for k in range(7, 0, -1):
                factor, slope = factor * alpha + (table[k] if k > 1 else 1.0), slope * alpha + factor
        factor = factor if factor != 0 else NO_FACTOR
        product, out[1 + j] = product * factor, slope / factor
    out[0] = product
    for j in range(len(curves)):
        out[1 + j] *= product
    return 0.0


class YieldVariations(Factor):
    """The product of all of a sample's."""

    def __init__(self, variations: Sequence[tuple[str, YieldCurve]], bins: int) -> None:
        self.names, self._curves, self.bins = (
            tuple(name for name, _ in variations),
            [c for _, c in variations],
            bins,
        )

    def _bind(self) -> Routine:
        return Routine(_product.address, _Product(self._curves))
