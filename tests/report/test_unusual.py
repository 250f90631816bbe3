"""Plots of open bins, counting experiments, several modes, decades, and hundreds of parameters."""

import numpy as np
import pytest
from matplotlib.path import Path
from scipy import stats

import bayesfit as bf
from bayesfit.report.density import density_of
from tests.report.drawing import drawn, legend, trace_of


def counted(data, edges, signal, scale="mu", bounds=(0, 10)):
    samples = {
        "s": bf.Template(bf.Binned(signal, 0), scale=scale),
        "b": bf.Template(bf.Binned(np.full(len(data), 3), 0)),
    }
    channel = bf.Channel(data=bf.Binned(data), bins={"x": edges}, samples=samples)
    return bf.Model(channel, parameters={"mu": bf.Parameter(1, bounds=bounds)}, statistic="poisson")


@pytest.mark.parametrize(
    ("edges", "ticks", "scale"),
    [
        ([-np.inf, 0, 2, np.inf], {"−∞": -2, "0": 0, "2": 2, "∞": 4}, "linear"),
        ([1, 10, 100, np.inf], {"1": 1, "10": 10, "100": 100, "∞": 1000}, "log"),
    ],
)
def test_an_open_bin_is_marked_and_as_wide_as_its_neighbour(edges, ticks, scale):
    top, bottom = bf.plot.data_and_fit(counted([7, 9, 4], edges, [4, 5, 1]), {"mu": 1})
    assert {label.get_text(): label.get_position()[0] for label in bottom.get_xticklabels()} == pytest.approx(
        ticks
    )
    assert (list(drawn(top, "data").get_ydata()), top.get_xscale()) == ([7, 9, 4], scale)


@pytest.mark.parametrize("edges", [[0, 1], [-np.inf, np.inf]])
def test_one_bin_without_events(edges):
    model = counted([0], edges, [2])
    best = bf.fit(model)
    for top in (bf.plot.data_and_fit(model, best)[0], bf.plot.before_and_after(model, best)[0, 1]):
        top.figure.canvas.draw()
        assert (drawn(top, "prediction").get_data().values, drawn(top, "data").get_ydata()) == (3, 0)
        assert top.get_ylim()[0] == 0 and 3 < top.get_ylim()[1] < 10


def test_every_piece_of_a_set_is_drawn():
    best = bf.fit(counted([103], [0, 1], [25], "mu**2", (-4, 4)))
    trace = trace_of(mu=np.random.default_rng(1).normal([-2, 2], 0.1, (10_000, 2)))
    pieces = np.array([-2.1, -1.9, np.nan, 1.9, 2.1])
    ax = bf.plot.intervals(best, trace)
    for name in ("confidence 0", "credible 0"):
        np.testing.assert_allclose(best.values["mu"] + 2.1 * drawn(ax, name).get_xdata(), pieces, atol=0.02)
    (ax,) = bf.plot.corner(trace, best, cl=0.6827)[0]
    np.testing.assert_allclose(drawn(ax, "confidence").get_xdata(), pieces, atol=0.01)
    shaded = [path.get_extents().intervalx for path in drawn(ax, "68.3% credible").get_paths()]
    np.testing.assert_allclose(shaded, [pieces[:2], pieces[3:]], atol=0.02)


def test_a_profile_is_not_drawn_where_it_was_not_scanned():
    x, y = drawn(
        bf.plot.profile(bf.scan(counted([103], [0, 1], [25], "mu**2", (-4, 4)), "mu")), "profile"
    ).get_data()
    assert np.isnan(y).sum() == 1 and abs(x[np.isnan(y)][0]) < 0.1
    means = 3 + 25 * x**2
    np.testing.assert_allclose(
        y[np.isfinite(y)], 2 * (means - 103 * (1 + np.log(means / 103)))[np.isfinite(y)], atol=1e-5
    )


def test_a_narrow_mode_stays_narrow_beside_a_wide_one():
    rng = np.random.default_rng(1)
    density = density_of(
        rng.permutation([*rng.normal(0, 0.01, 6000), *rng.normal(10, 1, 14_000)])[None], [(-np.inf, np.inf)]
    )
    x = np.array([0, 0.01, 9, 10])
    exact = 0.3 * stats.norm.pdf(x, 0, 0.01) + 0.7 * stats.norm.pdf(x, 10, 1)
    np.testing.assert_allclose(np.interp(x, density.axes[0], density.values), exact / exact[0], rtol=0.1)


def test_decades_get_logarithmic_axes_and_regions_that_hold_their_share():
    rng = np.random.default_rng(1)
    a = np.where(rng.random(20_000) < 0.4, rng.normal(2, 0.1, 20_000), rng.lognormal(9, 1, 20_000))
    piled = rng.exponential(size=20_000)
    grid = bf.plot.corner(trace_of(a=a, piled=piled), cl=0.9)
    assert (grid[0, 0].get_xscale(), grid[1, 0].get_xscale(), grid[1, 0].get_yscale()) == (
        "log",
        "log",
        "linear",
    )
    x, y = drawn(grid[0, 0], "posterior").get_data()
    assert np.trapezoid(y[x < 10], np.log(x[x < 10])) / np.trapezoid(y, np.log(x)) == pytest.approx(
        0.4, abs=0.02
    )
    rings = drawn(grid[1, 0], "90% credible").get_paths()[0].to_polygons()
    assert (
        sum(Path(ring).contains_points(np.transpose([a, piled])) for ring in rings) % 2
    ).mean() == pytest.approx(0.9, abs=0.01)


def test_of_hundreds_of_parameters_the_unconstrained_come_first(crowded):
    model, best = crowded

    def rows(ax):
        return [label.get_text() for label in ax.get_yticklabels()]

    ax = bf.plot.intervals(best)
    assert (rows(ax), legend(ax)[0]) == (["mu"], "300 more are not drawn")
    assert len(rows(bf.plot.intervals(best, parameters="theta"))) == 300
    ax, pulled = (
        bf.plot.pulls(model, best),
        sorted(best.constrained, key=lambda name: -abs(best.values[name])),
    )
    assert (
        rows(ax) == pulled[:30]
        and f"270 are pulled by at most {abs(best.values[pulled[30]]):.2f}" in legend(ax)[0]
    )
    assert np.ptp(drawn(ax, "confidence 0").get_xdata()) == pytest.approx(
        2 * best.covariance[pulled[0]][pulled[0]] ** 0.5
    )
    strengths = (best.covariance["mu"].abs() / np.sqrt(np.diag(best.covariance))).sort_values(ascending=False)
    assert rows(bf.plot.correlations(best)) == list(strengths.index[:30])
