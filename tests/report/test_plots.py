"""What is drawn, against numbers worked out by hand."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.path import Path
from scipy import stats

import bayesfit as bf
from bayesfit.report.density import density_of
from bayesfit.report.style import safe
from tests.report.drawing import drawn, outline

EDGES = np.linspace(-0.3, 1.3, 21)


def test_data_and_fit_shows_the_reweighted_simulation_scaled_to_the_data(slope):
    example, best = bf.examples.example1(seed=1), bf.fit(slope)
    weights = 1 + best.values["a"] * example.simulation["x_true"]
    w, v = (np.histogram(example.simulation["x"], EDGES, weights=item)[0] for item in (weights, weights**2))
    counts = np.histogram(example.data["x"], EDGES)[0]
    mean, error = np.array([w, np.sqrt(v)]) * counts.sum() / w.sum()
    top, bottom = bf.plot.data_and_fit(slope, best)
    assert np.array_equal(drawn(top, "data").get_ydata(), counts)
    np.testing.assert_allclose(drawn(top, "prediction").get_data().values, mean)
    np.testing.assert_allclose(outline(top, "simulation error", EDGES), [mean - error, mean + error])
    # The statistic pools both histograms for the variance, which matters little in a good fit.
    residuals = outline(bottom, "residuals", EDGES).sum(axis=0)
    np.testing.assert_allclose(residuals, (counts - mean) / np.sqrt(mean + error**2), rtol=0.15, atol=0.05)


@pytest.mark.parametrize(("at", "rows"), [(None, slice(None)), ({"y": 0.7}, slice(2, 3))])
def test_projections_and_slices_stack_the_samples(at, rows):
    counts, first, second = np.random.default_rng(1).poisson(100, (3, 4, 3))
    samples = {"first": bf.Template(bf.Binned(first)), "second": bf.Template(bf.Binned(second), scale="b")}
    bins = {"x": np.arange(5.0), "y": np.linspace(0, 1, 4)}
    channel = bf.Channel(data=bf.Binned(counts), bins=bins, samples=samples)
    model = bf.Model(channel, parameters={"b": bf.Parameter(1, bounds=(0, 5))}, statistic="poisson")
    ax = plt.subplots()[1]
    assert list(bf.plot.data_and_fit(model, {"b": 0.5}, observable="x", at=at, axes=ax)) == [ax]
    counts, first, second = (item[:, rows].sum(axis=1) for item in (counts, first, second))
    assert np.array_equal(drawn(ax, "data").get_ydata(), counts)
    np.testing.assert_allclose(outline(ax, "sample second", bins["x"]), [first, first + 0.5 * second])


def test_the_predictive_band_holds_the_replicas_quantiles(slope, slope_trace):
    top, _ = bf.plot.predictive(slope, slope_trace, cl=0.9)
    ends = slope_trace.posterior_predictive["counts"].quantile([0.05, 0.95], dim=("chain", "draw"))
    np.testing.assert_allclose(outline(top, "band 90%", EDGES), ends)


def test_intervals_share_a_scale(peaks, peaks_trace):
    best = bf.fit(peaks)
    ax, row = bf.plot.intervals(best, peaks_trace), bf.compare_intervals(best, peaks_trace).loc["a3"]
    half = (row["minos_upper"] - row["minos_lower"]) / 2
    for name, kind in (("confidence 2", "minos"), ("credible 2", "credible")):
        ends = row[[f"{kind}_lower", f"{kind}_upper"]].to_numpy(float)
        np.testing.assert_allclose(drawn(ax, name).get_xdata(), (ends - row["estimate"]) / half)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a1", "a2", "a3", "gap"]


def test_pulls_are_in_units_of_the_constraint():
    model = bf.examples.example1(seed=1).model(parameters={"a": bf.Parameter(0.5, constraint=(0.4, 0.3))})
    best = bf.fit(model)
    ends = np.array([best.intervals["a"].lower, best.intervals["a"].upper])
    np.testing.assert_allclose(
        drawn(bf.plot.pulls(model, best), "confidence 0").get_xdata(), (ends - 0.4) / 0.3
    )


def test_correlations_of_the_draws_and_of_the_fit(peaks, peaks_trace):
    expected = np.corrcoef([peaks_trace.posterior[name].to_numpy().ravel() for name in peaks.parameters])
    of_draws = bf.plot.correlations(peaks_trace, parameters=list(peaks.parameters)).images[0].get_array()
    np.testing.assert_allclose(of_draws, expected)
    best = bf.fit(peaks)
    errors = np.sqrt(np.diag(best.covariance))
    of_fit = bf.plot.correlations(best).images[0].get_array()
    np.testing.assert_allclose(of_fit * np.outer(errors, errors), best.covariance)


def test_with_one_parameter_the_profile_and_the_posterior_are_the_likelihood(slope):
    lowest, grid = bf.fit(slope).statistic, np.linspace(-0.5, 3, 3501)
    likelihood = np.exp([(lowest - slope.cost({"a": a})) / 2 for a in grid])
    # Exact quantiles, so that no chain's noise hides an error of the smoothing.
    draws = np.interp((np.arange(20_000) + 0.5) / 20_000, likelihood.cumsum() / likelihood.sum(), grid)
    trace = xr.DataTree.from_dict({"posterior": xr.Dataset({"a": (("chain", "draw"), draws[None])})})
    ax = bf.plot.profile(bf.scan(slope, "a"), trace)
    for name, tolerance in (("profile", 1e-3), ("posterior", 0.05)):
        x, y = drawn(ax, name).get_data()
        np.testing.assert_allclose(y, np.interp(x, grid, likelihood), atol=tolerance)


def test_contours_lie_at_their_level_and_regions_hold_their_share(peaks, peaks_trace):
    ax = bf.plot.contours(bf.scan(peaks, ["a1", "a2"], cl=0.9, points=21), peaks_trace)
    best, line = bf.fit(peaks), drawn(ax, "90% confidence").get_paths()[0].vertices
    for a1, a2 in line[:: len(line) // 6]:
        rest = min(peaks.cost({"a1": a1, "a2": a2, "a3": a3}) for a3 in np.linspace(12, 16, 400))
        assert rest - best.statistic == pytest.approx(stats.chi2.ppf(0.9, 2), abs=0.25)
    draws = np.transpose([peaks_trace.posterior[name].to_numpy().ravel() for name in ("a1", "a2")])
    rings = drawn(ax, "90% credible").get_paths()[0].to_polygons()
    inside = sum(Path(ring).contains_points(draws) for ring in rings) % 2
    assert inside.mean() == pytest.approx(0.9, abs=0.01)


def test_the_corner_has_each_pair_the_right_way_round(peaks, peaks_trace):
    best = bf.fit(peaks)
    grid = bf.plot.corner(peaks_trace, best, parameters=["a3", "a1"])
    assert drawn(grid[1, 0], "best fit").get_xydata().tolist() == [[best.values["a3"], best.values["a1"]]]
    assert (grid[1, 0].get_xlabel(), grid[1, 0].get_ylabel(), grid[0, 1].axison) == ("a3", "a1", False)


def test_a_density_keeps_its_peak_at_a_bound():
    density = density_of(np.random.default_rng(1).exponential(size=(1, 20_000)), [(0, np.inf)])
    assert density.axes[0][0] == 0
    np.testing.assert_allclose(density.values, np.exp(-density.axes[0]), atol=0.1)


def test_the_true_distribution_and_its_band(slope, slope_trace):
    example, edges = bf.examples.example1(seed=1), np.linspace(0, 1, 6)
    x = example.true_simulation
    seen = x[(example.simulation["x"] >= -0.3) & (example.simulation["x"] < 1.3)]
    total = np.histogram(example.data["x"], EDGES)[0].sum()
    by_draw = [
        np.histogram(x, edges, weights=1 + a * x)[0] * total / (1 + a * seen).sum()
        for a in slope_trace.posterior["a"].to_numpy().ravel()
    ]
    ax = bf.plot.true_distribution(
        slope, slope_trace, "x_true", events={"x_true": x}, bins=edges, draws=10**4
    )
    band = drawn(ax, "band").get_data()
    found = [band.baseline, drawn(ax, "centre").get_data().values, band.values]
    np.testing.assert_allclose(found, np.quantile(by_draw, [0.15865, 0.5, 0.84135], axis=0), rtol=1e-4)


def test_coverage_and_ranks_count_the_toys(slope):
    study = bf.calibrate(slope, toys=8, sample=True, draws=40, tune=40, seed=1, executor=1)
    level, excess = drawn(bf.plot.coverage(study), "profile").get_data()
    covered = study.toys["a_rise"].to_numpy()[:, None] <= stats.chi2.ppf(level / 100, 1)
    np.testing.assert_allclose(level + excess, 100 * covered.mean(axis=0), atol=1e-9)
    counts = drawn(bf.plot.ranks(study), "toys").get_data().values
    assert np.array_equal(counts, np.histogram(study.toys["a_rank"], 5, (0, 1))[0])


@pytest.mark.parametrize("label", ["<b>x</b>", "$a_{", "$a_{$", r"$\nonsense$", "_hidden", "50% & more"])
def test_labels_are_drawn_as_they_were_written(label):
    figure, ax = plt.subplots()
    text = ax.set_xlabel(safe(label))
    figure.canvas.draw()
    assert text._preprocess_math(text.get_text()) == (label, False)


def test_mistakes_are_named(slope, peaks, peaks_trace):
    with pytest.raises(bf.InputError, match="no free parameter with a constraint"):
        bf.plot.pulls(slope, bf.fit(slope))
    with pytest.raises(bf.InputError, match="Use profile"):
        bf.plot.contours(bf.scan(slope, "a", points=5))
    with pytest.raises(bf.InputError, match="model"):
        bf.plot.predictive(slope, peaks_trace)
    with pytest.raises(bf.InputError, match="no parameter 'a1'"):
        bf.plot.data_and_fit(slope, bf.fit(peaks))
