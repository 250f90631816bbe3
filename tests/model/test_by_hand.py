"""W, V, the cost and its gradient, against NumPy and the printed formula."""

import json
import math
from pathlib import Path

import hist
import numba
import numpy as np
import pandas as pd
import pytest
from iminuit.cost import template_chi2_da
from scipy import special, stats

import bayesfit as bf
from bayesfit.model import built_of, derived_of

CASES = json.loads((Path(__file__).parents[1] / "data" / "statistic.json").read_text())
AXES = {"x": [0, 0.2, 0.55, 1], "y": [-1, 0.3, 1], "z": [0, 1, 4]}
A, AB = {"a": 0.8}, {"a": 0.8, "b": 1.3}
TWO = {"a": bf.Parameter(0.5, bounds=(-0.9, 3)), "b": bf.Parameter(1, bounds=(0.2, 3))}


def check_prediction(model, values, sumw, sumw2):
    found = model.predict(values)["main"]
    np.testing.assert_allclose([found.values, found.variances], [sumw, sumw2], rtol=1e-9)


@pytest.mark.parametrize("fold", ["auto", "events"])
@pytest.mark.parametrize("names", ["x", "yx", "xzy"])
def test_bins_in_one_to_three_dimensions(names, fold, build, sim, data, binned, median, check_gradient):
    bins = {name: AXES[name] for name in names}
    model = build(weight="w * (1 + a * t) * exp(-b * t)", bins=bins, parameters=TWO, fold=fold)
    w, v, k = binned(sim, bins, sim["w"] * (1 + 0.8 * sim["t"]) * np.exp(-1.3 * sim["t"]))
    check_prediction(model, AB, w, v)
    assert model.cost(AB) == median(binned(data, bins)[0], w, v, k.sum())
    assert model.ndof == w.size - 4
    check_gradient(model, AB)


def test_samples_templates_selections_and_per_bin_factors(build, sim, data, binned, median, check_gradient):
    bins = {"x": AXES["x"], "y": AXES["y"]}
    slope, flat = np.arange(6.0).reshape(3, 2) / 10, np.array([[30.0, 20], [25, 15], [9, 40]])
    x, y = np.meshgrid([0.1, 0.3, 0.9], [-1, 0.5], indexing="ij")
    rows = pd.DataFrame({"y": y.ravel(), "x": x.ravel(), "slope": slope.ravel(), "n": flat.ravel(), "e": 3.0})
    samples = {
        "one": bf.Simulation(
            sim, weight="w * (1 + a * t)", select="kind < 2", scale="1 + b * slope", per_bin=rows.iloc[::-1]
        ),
        "two": bf.Simulation(sim, weight="w", select=lambda kind: kind == 2, scale="b**2"),
        "table": bf.Template(
            bf.BinnedTable(rows.iloc[[3, 0, 5, 1, 4, 2]], values="n", errors="e"), scale="a"
        ),
        "entries": bf.Template(bf.Binned(flat, 2 * flat, entries=500), scale="slope", per_bin=rows),
        "counts": bf.Template(bf.Binned(flat), scale=0.5),
        "exact": bf.Template(bf.Binned(flat, 0 * flat)),
    }
    model = build(bins=bins, samples=samples, select="z < 2", parameters=TWO)

    def part(table, chosen, weights):
        return binned({key: table[key][chosen] for key in bins}, bins, weights[chosen])

    one = part(sim, (sim["z"] < 2) & (sim["kind"] < 2), sim["w"] * (1 + 0.8 * sim["t"]))
    two = part(sim, (sim["z"] < 2) & (sim["kind"] == 2), sim["w"])
    w = one[0] * (1 + 1.3 * slope) + two[0] * 1.3**2 + flat * (0.8 + slope + 0.5 + 1)
    v = one[1] * (1 + 1.3 * slope) ** 2 + two[1] * 1.3**4 + 9 * 0.8**2 + flat * (2 * slope**2 + 0.25)
    n2 = one[2].sum() + two[2].sum() + (flat**2 / 9).sum() + 500 + flat.sum()
    check_prediction(model, AB, w, v)
    assert model.cost(AB) == median(part(data, data["z"] < 2, data["w"])[2], w, v, n2)
    check_gradient(model, AB)


def test_channels_add_up_and_narrow_the_interval(build, check_gradient):
    parts = [build(select="kind == 0"), build(select="kind > 0", bins={"x": np.linspace(0, 1, 5)})]
    channels = {name: part.channels["main"] for name, part in zip(("p", "q"), parts, strict=True)}
    both = bf.Model(channels, parameters=parts[0].parameters)
    assert both.cost(A) == pytest.approx(sum(part.cost(A) for part in parts), rel=1e-12)
    assert both.ndof == (6 - 2) + (4 - 2) - 1
    assert [item.values.shape for item in both.predict(A).values()] == [(6,), (4,)]
    check_gradient(both, A)
    intervals = [bf.fit(model).intervals["a"] for model in (both, *parts)]
    assert np.argmin([item.upper - item.lower for item in intervals]) == 0


@pytest.mark.parametrize(
    "exclude", ["x > 0.6 and x < 0.8", lambda x: abs(x - 0.75) < 0.01, [0, 0, 0, 0, 1, 0]]
)
def test_excluded_bins_count_nowhere(exclude, build, sim, data, edges, binned, median, check_gradient):
    kept = np.arange(6) != 4
    rows = {"x": edges[:-1][kept] + 0.05, "f": np.arange(1.0, 6)}
    model = build(weight="w * exp(a * t)", exclude=exclude, scale="f", per_bin=rows)
    w, v, k = binned(sim, {"x": edges}, sim["w"] * np.exp(0.8 * sim["t"]))[:, kept]
    assert model.cost(A) == median(
        binned(data, {"x": edges})[0, kept], w * rows["f"], v * rows["f"] ** 2, k.sum()
    )
    assert model.ndof == 5 - 2 - 1
    assert "interpolation" in repr(model)
    check_gradient(model, A)


def test_constraints_count_once_and_not_when_fixed(build, check_gradient):
    def model(**options):
        return build(weight="1 + a * t**b", parameters={"a": TWO["a"], "b": bf.Parameter(1.3, **options)})

    free, constrained, fixed = model(), model(constraint=(1, 0.2)), model(constraint=(1, 0.2), fixed=True)
    assert constrained.cost(AB) == pytest.approx(free.cost(AB) + 1.5**2)
    assert fixed.cost(A) == pytest.approx(free.cost(AB))
    assert fixed.cost({"a": 0.8, "b": 9}) == pytest.approx(free.cost({"a": 0.8, "b": 9}))
    assert (free.ndof, constrained.ndof, fixed.ndof) == (2, 3, 3)
    check_gradient(constrained, AB)
    check_gradient(fixed, A)


def test_definitions_serve_as_observables_cuts_and_weights(build, sim, data, binned, median):
    define = {"r": "hypot(x, y)", "near": lambda r: r < 1.2, "shape": "1 + slope * t", "slope": "2 * a"}
    bins = {"r": [0, 0.5, 0.9, 2], "abs(y)": [0, 0.4, 2]}
    model = build(weight="shape", define=define, bins=bins, select="near")

    def table(events):
        r = np.hypot(events["x"], events["y"])
        return {"r": np.where(r < 1.2, r, -1), "abs(y)": abs(events["y"])}

    w, v, k = binned(table(sim), bins, 1 + 1.6 * sim["t"])
    assert model.cost(A) == median(binned(table(data), bins)[0], w, v, k.sum())


@numba.vectorize
def power(t, a):
    return 1 + a * t


@pytest.mark.parametrize(
    ("function", "traced"),
    [
        (lambda t, a, b: np.where(t > 0.5, a, 1) * special.erfc(b * t) + np.clip(t, 0.2, 0.7), True),
        (lambda t, a, b, c=2.0: c + a * np.sin(b * t), True),
        (lambda t, w, a, b: w * stats.norm.pdf(t, a, b), False),
        (lambda t, a, b: math.exp(-b) + (a * t if a > 0 else 0), False),
        (lambda t, a, b: t * ((a > 0) + (b > 0)) + a * b, False),
        (lambda t, a, b: b + power(t, a), False),
    ],
)
def test_functions_as_weights(function, traced, build, sim, edges, binned, check_gradient):
    model = build(weight=function, parameters=TWO)
    columns = {name: sim[name] for name in function.__code__.co_varnames if name in sim}
    check_prediction(model, AB, *binned(sim, {"x": edges}, function(**columns, **AB))[:2])
    check_gradient(model, AB)
    assert any("numerical" in note for note in model.notes) == (not traced)


def test_an_untraced_function_fits_like_its_formula(build):
    parameters = {"a": bf.Parameter(0.5, bounds=(0, 1)), "b": bf.Parameter(0.4, fixed=True)}
    weights = (
        lambda t, a, b: 1 + stats.norm.pdf(t, a, b),
        "1 + exp(-((t - a) / b)**2 / 2) / b / sqrt(2 * pi)",
    )
    python, text = (build(weight=weight, parameters=parameters) for weight in weights)
    assert built_of(python).stepped == ()
    found, expected = bf.fit(python), bf.fit(text)
    assert found.statistic == pytest.approx(expected.statistic, abs=1e-3)
    assert found.intervals["a"].lower == pytest.approx(expected.intervals["a"].lower, abs=1e-3)


def test_an_untraced_function_need_not_work_beyond_the_bounds(build):
    parameters = {"a": bf.Parameter(0.5, bounds=(0, 1))}
    model = build(weight=lambda t, a: 1 + (a + math.sqrt(a) ** 6) * t, parameters=parameters)
    expected = build(weight="1 + (a + a**3) * t", parameters=parameters).gradient({"a": 0})
    assert model.gradient({"a": 0}) == pytest.approx(expected, rel=1e-4)
    with pytest.raises(bf.InputError, match="at a = -1 failed: ValueError"):
        model.cost({"a": -1})


def test_untraced_functions_of_columns_alone_and_in_scales(build, sim, edges, binned, check_gradient):
    define = {"flux": lambda t: np.interp(t, [0, 0.5, 1], [1, 3, 2])}
    rows = {"x": edges[:-1] + 0.1, "f": np.linspace(0, 1, 6)}
    model = build(
        weight="flux * (1 + a * t)",
        scale=lambda f, b: stats.norm.cdf(f, 0, b),
        per_bin=rows,
        define=define,
        parameters=TWO,
    )
    w, v, _ = binned(sim, {"x": edges}, define["flux"](sim["t"]) * (1 + 0.8 * sim["t"]))
    factor = stats.norm.cdf(rows["f"], 0, 1.3)
    check_prediction(model, AB, w * factor, v * factor**2)
    check_gradient(model, AB)
    assert "exact moments" in repr(model)


@pytest.mark.parametrize("weight", ["1 + (t > a)", lambda t, a: 1 + (t > a).astype(float)])
def test_a_moving_threshold_is_measured(weight, build, data):
    shaped = {"x": np.append(data["x"], data["x"][data["t"] > 0.7])}
    model = build(weight=weight, data=shaped, parameters={"a": bf.Parameter(0.3, bounds=(0.05, 0.95))})
    assert built_of(model).stepped == ("a",)
    assert model.ndof == 3
    best = bf.fit(model)
    assert best.statistic <= min(model.cost({"a": a}) for a in np.linspace(0.05, 0.95, 200)) + 0.1
    assert best.values["a"] == pytest.approx(0.7, abs=0.1)


def test_a_pole_is_no_threshold(build):
    parameters = {"a": bf.Parameter(0.7), "b": bf.Parameter(1.1)}
    model = build(weight=lambda t, a, b: t / float(a) + stats.norm.pdf(t, 0.5, b), parameters=parameters)
    assert built_of(model).stepped == ()


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_cases_as_histograms(case):
    data = bf.Binned(case["counts"], case.get("data_sumw2"), entries=case.get("n_data"))
    template = bf.Template(bf.Binned(case["sumw"], case["sumw2"], entries=case["n_simulated"]))
    bins = {"x": np.arange(len(case["counts"]) + 1)}
    model = bf.Model(bf.Channel(data=data, bins=bins, samples={"s": template}), parameters={})
    assert model.cost({}) == pytest.approx(case["median"], rel=1e-8, abs=1e-8)


def test_weighted_events_equal_their_histogram(build, data, edges, binned, check_gradient):
    n, u, k = binned(data, {"x": edges}, 2 * data["w"])
    model = build(data_weight="2 * w")
    assert model.cost(A) == pytest.approx(build(data=bf.Binned(n, u, entries=k.sum())).cost(A), rel=1e-12)
    assert build(data_weight="3").cost(A) == pytest.approx(build().cost(A), rel=1e-10)
    check_gradient(model, A)


def test_the_other_statistics(build, sim, data, edges, binned, check_gradient):
    w, v, _ = binned(sim, {"x": edges}, sim["w"] * (1 + 0.8 * sim["t"]))
    n = binned(data, {"x": edges})[0]
    models = {name: build(statistic=name) for name in ("pearson", "poisson", "all-bins")}
    assert models["pearson"].cost(A) == pytest.approx(stats.chisquare(n, w * n.sum() / w.sum()).statistic)
    assert models["poisson"].cost(A) == pytest.approx(template_chi2_da(n, w, v))
    assert [model.ndof for model in models.values()] == [4, 5, 4]
    for model in models.values():
        check_gradient(model, A)


def test_predictions_convert_to_hist(build, sim):
    axes = hist.axis.Regular(4, 0, 1, name="x"), hist.axis.Variable(AXES["y"], name="y")
    expected = hist.Hist(*axes, storage="weight").fill(
        sim["x"], sim["y"], weight=sim["w"] * (1 + 0.8 * sim["t"])
    )
    found = build(bins={axis.name: axis for axis in axes}).predict(A)["main"].to_hist()
    assert found.axes.name == ("x", "y")
    assert found.axes["y"].edges.tolist() == AXES["y"]
    np.testing.assert_allclose([found.values(), found.variances()], [expected.values(), expected.variances()])


def test_derived_quantities(build):
    define = {"twice": lambda b: 2 * math.fabs(b)}
    model = build(weight="1 + a * t**b", parameters=TWO, define=define, derived={"ratio": "a / b"})
    quantities = derived_of(model, {"other": "twice - 1", "fixed": "2 * pi"})
    expected = {"ratio": (0.4, [0.5, -0.2]), "other": (3, [0, 2]), "fixed": (2 * np.pi, [0, 0])}
    for name, (value, slopes) in expected.items():
        gradient = np.empty(2)
        assert quantities[name].routine(np.array([0.8, 2.0]), gradient) == pytest.approx(value)
        assert gradient == pytest.approx(slopes)
    draws = {"a": np.array([1.0, 3.0]), "b": np.array([2.0, 4.0])}
    assert quantities["ratio"].values(draws).tolist() == [0.5, 0.75]
    assert quantities["other"].values(draws).tolist() == [3, 7]
