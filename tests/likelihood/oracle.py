"""Each new kind of prediction and of term in plain NumPy and SciPy, written from its definition."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from bayesfit.model import built_of


def shift(alpha, up, down):
    """HistFactory's change of a histogram, from its changes at ±1."""
    if abs(alpha) >= 1:
        return abs(alpha) * (up if alpha > 0 else down)
    return alpha * ((up - down) / 2 + alpha * (up + down) / 16 * (15 - 10 * alpha**2 + 3 * alpha**4))


def spline(alpha, points):
    knots = sorted(points)
    curve = CubicSpline(knots, np.array([points[knot] for knot in knots]), bc_type="natural")
    inside = np.clip(alpha, knots[0], knots[-1])
    return curve(inside) + curve(inside, 1) * (alpha - inside)


def sums(x, weights, edges):
    return np.array([np.histogram(x, edges, weights=w)[0] for w in (weights, weights**2)])


def check_derivatives(model, values):
    """The gradient of the cost, and the Jacobian of the expected data, against central differences."""
    built = built_of(model)
    x = built.vector(values)
    gradient, jacobian = built.evaluate(x)[1], built.jacobian(x)
    assert np.isfinite(built.evaluate(x)[0])

    def expected(point):
        rows = np.empty((3, len(built.counts)))
        built.expectation(point, rows)
        return rows[0]

    for j, step in enumerate(1e-6 * np.eye(len(x))):
        slope = (built.evaluate(x + step)[0] - built.evaluate(x - step)[0]) / 2e-6
        assert gradient[j] == pytest.approx(slope, rel=2e-5, abs=2e-4)
        slopes = (expected(x + step) - expected(x - step)) / 2e-6
        assert jacobian[j] == pytest.approx(slopes, rel=1e-5, abs=1e-5)
