"""Bands, yields, variations, impacts and limits, against closed forms."""

import numpy as np
import pytest

import bayesfit as bf
from bayesfit.model import built_of
from bayesfit.report.uncertainty import Knowledge, yields
from tests.report.drawing import drawn, legend, outline

EDGES = np.arange(4.0)
SIGNAL, BACKGROUND, SHIFT = np.array([[5.0, 30, 10], [100, 60, 40], [10, 0, -4]])
NOISE, DATA = np.array([9.0, 4, 1]), np.array([120.0, 95, 44])
SYSTEMATIC = np.array([[25.0, 10, 0], [10, 16, 4], [0, 4, 9]])


def linear(data=DATA, twin=False):
    """data = mu × signal + background + shape × shift, with fixed errors. With a twin, only mu × twin is measured."""
    more = {"twin": bf.Parameter(1, bounds=(0.5, 2))} if twin else {}
    samples = {
        "signal": bf.Template(bf.Binned(SIGNAL, 0), scale="mu * twin" if twin else "mu"),
        "background": bf.Template(bf.Binned(BACKGROUND, NOISE)),
        "shift": bf.Template(
            bf.Binned(np.ones(3), 0), scale="shape * size", per_bin={"x": EDGES[1:] - 0.5, "size": SHIFT}
        ),
    }
    channel = bf.Channel(
        data=bf.Binned(data, np.abs(data)), bins={"x": EDGES}, samples=samples, counting="observed"
    )
    return bf.Model(
        channel,
        parameters={
            "mu": bf.Parameter(1, bounds=(0, 10)),
            "shape": bf.Parameter(0.3, constraint=(0, 1)),
            **more,
        },
        statistic="gaussian",
        covariances={"detector": bf.Covariance(SYSTEMATIC, over=["main.background"])},
    )


@pytest.fixture(scope="module")
def solved():
    """The model, its fit, and by least squares the values and their covariance."""
    model, design = linear(), np.array([SIGNAL, SHIFT])
    weights = design @ np.linalg.inv(np.diag(DATA + NOISE) + SYSTEMATIC)
    covariance = np.linalg.inv(weights @ design.T + np.diag([0, 1]))
    return model, bf.fit(model), covariance @ weights @ (DATA - BACKGROUND), covariance


@pytest.mark.parametrize("twin", [False, True])
def test_the_bands_before_and_after_the_fit(solved, twin):
    _, _, values, covariance = solved
    model, design = linear(twin=twin), np.array([SIGNAL, SHIFT])
    best = bf.fit(model)
    assert (best.covariance is None) == twin
    stages = ([1, 0], np.diag([0, 1])), (values, covariance)
    for (top, bottom), (x, matrix) in zip(bf.plot.before_and_after(model, best).T, stages, strict=True):
        mean, error = (
            x @ design + BACKGROUND,
            np.sqrt(np.diag(design.T @ matrix @ design + SYSTEMATIC) + NOISE),
        )
        np.testing.assert_allclose(
            outline(top, "all uncertainties", EDGES), [mean - error, mean + error], rtol=1e-4
        )
        np.testing.assert_allclose(
            outline(bottom, "all uncertainties", EDGES)[1], 1 + error / mean, rtol=1e-4
        )
        np.testing.assert_allclose(drawn(bottom, "data").get_ydata(), DATA / mean, rtol=1e-4)


def test_a_sample_keeps_its_colour():
    def channel(names):
        samples = {
            name: bf.Template(bf.Binned(SIGNAL, 0), scale="mu" if name == "s0" else "1") for name in names
        }
        return bf.Channel(data=bf.Binned(SIGNAL * len(names)), bins={"x": EDGES}, samples=samples)

    def colours(ax):
        return {
            item.get_gid(): tuple(item.get_facecolor()[0])
            for item in ax.collections
            if "sample" in str(item.get_gid())
        }

    parameters = {"mu": bf.Parameter(1e-3, bounds=(0, 5))}
    model = bf.Model(channel([f"s{k}" for k in range(20)]), parameters=parameters, statistic="poisson")
    before, after = map(colours, bf.plot.before_and_after(model, bf.fit(model))[0])
    assert before == after and len(set(before.values())) == 9 and "sample 12 others" in before
    model = bf.Model(
        {"a": channel(["s0", "s1"]), "b": channel(["s1"])}, parameters=parameters, statistic="poisson"
    )
    first, second = (colours(bf.plot.data_and_fit(model, {"mu": 1}, channel=name)[0]) for name in "ab")
    assert first["sample s1"] == second["sample s1"]


def test_yields(solved):
    model, best, (mu, shape), covariance = solved
    built, sums = built_of(model), np.array([SIGNAL.sum(), SHIFT.sum()])
    samples, total = yields(built, built.channels["main"], Knowledge.after(built, best))
    own = NOISE.sum() + SYSTEMATIC.sum()
    assert samples["signal"] == pytest.approx((45 * mu, 45 * covariance[0, 0] ** 0.5), rel=1e-3)
    assert samples["background"] == pytest.approx((200, own**0.5))
    assert total == pytest.approx(
        (200 + sums @ [mu, shape], (own + sums @ covariance @ sums) ** 0.5), rel=1e-3
    )


def test_a_statistic_of_shapes_has_no_band_from_a_common_factor():
    rate = {"rate": bf.Variation(1.3)}
    samples = {
        name: bf.Template(bf.Binned(row, 0), systematics=rate)
        for name, row in {"s": SIGNAL, "b": BACKGROUND}.items()
    }
    model = bf.Model(
        bf.Channel(data=bf.Binned(DATA), bins={"x": EDGES}, samples=samples),
        parameters={},
        statistic="pearson",
    )
    low, high = outline(bf.plot.before_and_after(model, bf.fit(model))[0, 0], "all uncertainties", EDGES)
    np.testing.assert_allclose([low, high], [(SIGNAL + BACKGROUND) * DATA.sum() / 245] * 2)


def test_negative_data_and_covariances_in_the_band_and_the_residuals():
    data = np.array([120.0, -30, 44])
    top, bottom = bf.plot.data_and_fit(linear(data), {"mu": 0, "shape": 0})
    variances = NOISE + np.diag(SYSTEMATIC)
    band = outline(top, "simulation error and covariances", EDGES)
    np.testing.assert_allclose(band[1], BACKGROUND + np.sqrt(variances))
    residuals = (data - BACKGROUND) / np.sqrt(variances + np.abs(data))
    np.testing.assert_allclose(outline(bottom, "residuals", EDGES).sum(axis=0), residuals)
    assert top.get_ylim()[0] < -30 - 30**0.5


def test_the_prediction_holds_a_covariance_s_shift():
    channel = bf.Channel(
        data=bf.Binned(DATA), bins={"x": EDGES}, samples={"b": bf.Template(bf.Binned(BACKGROUND, 0))}
    )
    shift = bf.Covariance(np.outer(SHIFT, SHIFT), over=["main"])
    model = bf.Model(channel, parameters={}, statistic="poisson", covariances={"c": shift})
    top, _ = bf.plot.data_and_fit(model, {"c": [1.0]})
    np.testing.assert_allclose(np.abs(drawn(top, "prediction").get_data().values - BACKGROUND), np.abs(SHIFT))


def test_variations_are_the_ones_given():
    up, down = np.array([[110.0, 60, 30], [95, 63, 41]])
    systematics = {
        "shape": bf.Variation(bf.Binned(up, 0), bf.Binned(down, 0)),
        "rate": bf.Variation(1.2, 0.7),
    }
    sample = bf.Template(bf.Binned(BACKGROUND, NOISE), scale="k * mu", systematics=systematics)
    parameters = {"k": bf.Parameter(3, bounds=(1.9, 5), constraint=(2, 0.5)), "mu": bf.Parameter(1)}
    model = bf.Model(
        bf.Channel(data=None, bins={"x": EDGES}, samples={"b": sample}),
        parameters=parameters,
        statistic="poisson",
    )
    ax = bf.plot.variations(model)
    expected = {"shape": (up / BACKGROUND, down / BACKGROUND), "rate": (1.2, 0.7), "k": (1.25, 0.95)}
    for name, ratios in expected.items():
        for side, ratio in zip(("up", "down"), ratios, strict=True):
            np.testing.assert_allclose(1 + drawn(ax, f"{side} {name}").get_data().values / 100, ratio)
    np.testing.assert_allclose(outline(ax, "simulation error", EDGES)[1], 100 * NOISE**0.5 / BACKGROUND)
    with pytest.raises(bf.InputError, match="empty at these values"):
        bf.plot.variations(model, {"mu": 0})


def test_the_ranking_reads_right_on_both_axes(solved):
    model, _, (_, shape), covariance = solved
    ax = bf.plot.impacts(bf.impacts(model, "mu"))
    ax.figure.canvas.draw()
    on_upper_axis = ax.transData + drawn(ax, "impact axis").transData.inverted()
    impact = covariance[0, 1] / covariance[1, 1] ** 0.5
    for name, expected in (("up 0", impact), ("down 0", -impact)):
        assert on_upper_axis.transform((drawn(ax, name).get_width(), 0))[0] == pytest.approx(
            expected, rel=1e-2
        )
    assert drawn(ax, "pull").get_xdata() == pytest.approx([shape], abs=1e-3)


def test_the_breakdown_adds_the_small_sources_in_quadrature():
    rates = {f"rate{k}": bf.Variation(1 + k / 100) for k in range(1, 6)}
    samples = {"s": bf.Template(bf.Binned([1e4], 0), scale="mu", systematics=rates)}
    channel = bf.Channel(data=bf.Binned([1e4]), bins={"x": [0, 1]}, samples=samples)
    model = bf.Model(channel, parameters={"mu": bf.Parameter(1, bounds=(0, 5))}, statistic="poisson")
    ax = bf.plot.breakdown(bf.breakdown(model, "mu"), most=2)
    bars = {
        label.get_text(): bar.get_width() for label, bar in zip(ax.get_yticklabels(), ax.patches, strict=True)
    }
    sizes = np.log1p(np.arange(1, 6) / 100)
    expected = {
        "data": 0.01,
        "simulation": 0,
        "rate5": sizes[4],
        "rate4": sizes[3],
        "3 smaller ones": np.linalg.norm(sizes[:3]),
    }
    assert bars == pytest.approx({"total": np.linalg.norm([0.01, *sizes]), **expected}, rel=0.01)


def test_the_cls_curve_crosses_its_line_at_the_limits(solved):
    limit = bf.upper_limit(solved[0].asimov({"mu": 0.5}), "mu")
    ax = bf.plot.cls(limit)
    for name, value in (("observed", limit.observed), ("expected", limit.expected[2])):
        assert np.interp(value, *drawn(ax, name).get_data()) == pytest.approx(0.05, abs=0.002)
    for name, (inside, outside) in (
        ("1σ", limit.expected[2::2]),
        ("2σ", (limit.expected[3], 1.1 * limit.expected[4])),
    ):
        (band,) = drawn(ax, name).get_paths()
        assert list(band.contains_points([(inside, 0.05), (outside, 0.05)])) == [True, False]
    assert "Asimov" in legend(ax)[0]


def test_the_true_distribution_holds_the_events_variations():
    rng = np.random.default_rng(1)
    true = rng.uniform(0, 3, 2000)
    events = {"x_true": true, "x": true + rng.normal(0, 0.3, 2000), "up": 1 + true / 10}
    sample = bf.Simulation(
        events, weight="0.1", systematics={"tilt": bf.Variation("up"), "rate": bf.Variation(1.1)}
    )
    channel = bf.Channel(data=bf.Binned([60, 75, 80]), bins={"x": EDGES}, samples={"s": sample})
    model = bf.Model(channel, parameters={}, statistic="poisson")
    best = bf.fit(model)
    weights = (
        0.1
        * (1 + best.values["tilt"] * true / 10)
        * 1.1 ** best.values["rate"]
        * (np.abs(events["x"] - 1.5) < 1.5)
    )
    ax = bf.plot.true_distribution(model, best, "x_true", bins=EDGES)
    np.testing.assert_allclose(
        drawn(ax, "centre").get_data().values, np.histogram(true, EDGES, weights=weights)[0], rtol=1e-4
    )


def test_the_true_distribution_of_a_response_is_its_density():
    true, matrix = np.array([1.0, 2, 4, 8, 16]), [[0.5, 0.1, 0], [0.2, 0.5, 0.1], [0, 0.3, 0.4], [0, 0, 0.6]]
    sample = bf.Response(matrix, true={"E": true}, density="E**-index", scale="norm")
    channel = bf.Channel(data=bf.Binned([310, 210, 120]), bins={"x": EDGES}, samples={"s": sample})
    parameters = {"norm": bf.Parameter(1000, bounds=(0, 1e5)), "index": bf.Parameter(2, bounds=(1.1, 4))}
    model = bf.Model(channel, parameters=parameters, statistic="poisson")
    best = bf.fit(model)
    norm, index = best.values.values()
    ax = bf.plot.true_distribution(model, best, "E")
    expected = norm * np.diff(true ** (1 - index)) / (1 - index) / np.diff(true)
    np.testing.assert_allclose(drawn(ax, "centre").get_data().values, expected, rtol=1e-6)
    with pytest.raises(bf.InputError, match="no true variable 'x'"):
        bf.plot.true_distribution(model, best, "x")


def test_events_that_move():
    rng, edges = np.random.default_rng(1), np.linspace(0, 2, 21)
    true = rng.uniform(-1, 4, 40_000)
    moved = {"m": "k * x_true"}
    sample = bf.Simulation({"x_true": true}, weight="exp(-(x_true - 1.5)**2)", observables=moved, scale="0.1")
    data = np.histogram(1.1 * rng.normal(1.5, 0.5**0.5, 1418), edges)[0]
    channel = bf.Channel(data=bf.Binned(data), bins={"m": edges}, samples={"s": sample})
    model = bf.Model(channel, parameters={"k": bf.Parameter(1, constraint=(1, 0.1))}, statistic="poisson")
    # Scaling by k divides the density at k × m by k.
    x = (edges[1:] + edges[:-1]) / 2
    change = drawn(bf.plot.variations(model), "up k").get_data().values / 100
    np.testing.assert_allclose(1 + change, np.exp((x - 1.5) ** 2 - (x / 1.1 - 1.5) ** 2) / 1.1, atol=0.1)
    best = bf.fit(model)
    heights, own, _ = drawn(bf.plot.true_distribution(model, best, "x_true", bins=50), "centre").get_data()
    assert heights.sum() == pytest.approx(model.predict(best.values)["main"].values.sum())
    assert own[1:][heights > 0.1 * heights.max()].max() == pytest.approx(2 / best.values["k"], abs=0.15)
