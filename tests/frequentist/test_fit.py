import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from iminuit import Minuit
from iminuit import cost as iminuit_costs
from scipy import stats

import bayesfit as bf
from tests.measurements.fits import checked_fit


@pytest.mark.parametrize(("example", "toys"), [("Example 1", 30), ("Example 2", 6)])
def test_minima_and_intervals_against_an_independent_minimiser(example, toys):
    for seed in range(toys):
        row = checked_fit(example, np.random.default_rng(seed))
        assert row["complete"]
        assert row["lower_by"] <= 0.02
        assert row["worst_end"] <= 0.05


def test_the_result(slope):
    best = bf.fit(slope)
    assert best == bf.fit(slope) == pickle.loads(pickle.dumps(best))
    assert (best.ndof, best.statistic_name, best.cl) == (17, "median", 0.6827)
    assert best.statistic == slope.cost(best.values)
    assert best.p_value == pytest.approx(stats.chi2.sf(best.statistic, 17))
    assert best.minuit.values["a"] == pytest.approx(best.values["a"])
    interval = best.intervals["a"]
    assert math.sqrt(best.covariance["a"]["a"]) == pytest.approx(
        (interval.upper - interval.lower) / 2, rel=0.15
    )
    assert "<table>" in best._repr_html_()
    assert bf.fit(slope, intervals=False).intervals == {}


def test_another_level(slope):
    best = bf.fit(slope, cl=0.95)
    for end in (best.intervals["a"].lower, best.intervals["a"].upper):
        assert slope.cost({"a": end}) - best.statistic == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.04)


def test_two_channels_give_a_narrower_interval_than_either():
    examples = [bf.examples.example1(seed=1), bf.examples.example1(seed=2, bins=10)]
    both = bf.Model(
        {"one": examples[0].channel(), "two": examples[1].channel()}, parameters=examples[0].parameters
    )
    models = [example.model() for example in examples]
    assert both.cost({"a": 0.9}) == pytest.approx(sum(model.cost({"a": 0.9}) for model in models))
    together, *alone = (bf.fit(model) for model in (both, *models))
    widths = [fit.intervals["a"].upper - fit.intervals["a"].lower for fit in (together, *alone)]
    assert together.ndof == 18 + 8 - 1
    assert widths[0] < min(widths[1:])


def test_second_minima_of_example_2_are_named_and_are_real():
    named = 0
    for seed in range(6):
        example = bf.examples.example2(seed=seed)
        model = example.model(parameters={**example.parameters, "a3": bf.Parameter(13.5, bounds=(12, 20))})
        best = bf.fit(model, intervals=False)
        for cost, values in best.other_minima:
            assert best.statistic <= cost == pytest.approx(model.cost(values))
            assert any("second minimum" in note for note in best.notes)
            named += (values["a3"] > 16) != (best.values["a3"] > 16)
    assert named >= 2


def test_a_fit_at_a_bound():
    best = bf.fit(bf.examples.example1(seed=1).model(parameters={"a": bf.Parameter(0, bounds=(-0.5, 0.5))}))
    assert (best.valid, best.values["a"], best.intervals["a"].upper) == (True, 0.5, 0.5)
    assert best.intervals["a"].at_bound == (False, True)
    assert any("at its bound" in note for note in best.notes)


def steep(bounds):
    """Data that rise faster than any slope can."""
    example = bf.examples.example1(seed=1, bins=5)
    channel = example.channel(data=bf.Binned([5, 100, 600, 1500, 900]))
    return bf.Model(channel, parameters={"a": bf.Parameter(1, bounds=bounds)})


def test_a_fit_that_runs_away_says_so():
    best = bf.fit(steep((0, math.inf)))
    assert not best.valid
    assert "runs to infinity" in best.notes[0]
    assert "INVALID" in repr(best)


def test_a_minimum_where_weights_cancel_is_set_aside():
    example = bf.examples.example1(seed=1, bins=8, n_data=100, a=-0.9)
    wide, positive = (
        bf.fit(example.model(parameters={"a": bf.Parameter(0, bounds=(low, 5))})) for low in (-5, -1)
    )
    assert (wide.valid, "artefact" in wide.notes[0], positive.valid) == (True, True, True)
    assert wide.values == pytest.approx(positive.values, abs=1e-3)


def test_a_parameter_that_only_scales_gets_no_interval_but_poisson_measures_it():
    example = bf.examples.example1(seed=1)
    channel = example.channel(
        samples={"s": bf.Simulation(example.simulation, weight=example.weight, scale="n")}
    )
    parameters = {**example.parameters, "n": bf.Parameter(1, bounds=(0.01, 10))}
    shape, yields = (
        bf.fit(bf.Model(channel, parameters=parameters, statistic=s)) for s in ("median", "poisson")
    )
    assert (list(shape.intervals), shape.ndof) == (["a"], 17)
    assert any("'n' is unmeasurable" in note and "poisson" in note for note in shape.notes)
    assert yields.values["n"] * (1 + yields.values["a"] / 2) == pytest.approx(1, abs=0.02)


def test_a_template_fit_matches_iminuit():
    rng, edges = np.random.default_rng(1), np.linspace(0, 1, 31)
    shapes = [np.histogram(rng.beta(a, b, 3000), edges)[0] + 1.0 for a, b in ((1, 1), (2, 6), (9, 4))]
    data = rng.poisson(np.array([800, 500, 300]) @ [shape / shape.sum() for shape in shapes]).astype(float)
    theirs = Minuit(iminuit_costs.Template(data, edges, shapes, method="da"), 500, 500, 500)
    theirs.limits, theirs.tol = (0, None), 1e-4
    theirs.migrad().minos()
    samples = {
        f"t{i}": bf.Template(bf.Binned(shape), scale=f"x{i} / {shape.sum()}")
        for i, shape in enumerate(shapes)
    }
    parameters = {f"x{i}": bf.Parameter(500, bounds=(0, math.inf)) for i in range(3)}
    channel = bf.Channel(data=bf.Binned(data), bins={"x": edges}, samples=samples)
    ours = bf.fit(bf.Model(channel, parameters=parameters, statistic="poisson"))
    assert (ours.statistic, ours.ndof) == (pytest.approx(theirs.fval, abs=1e-5), 27)
    for name, errors in theirs.merrors.items():
        value, interval = theirs.values[name], ours.intervals[name]
        expected = [value, value + errors.lower, value + errors.upper]
        assert [ours.values[name], interval.lower, interval.upper] == pytest.approx(
            expected, abs=0.005 * errors.upper
        )


def test_the_interval_of_a_formula_is_that_of_the_reparametrised_model():
    example = bf.examples.example2(seed=8)
    derived = bf.fit(example.model(statistic="all-bins"), derived={"r": "a3 / a2"})
    parameters = {
        "a1": example.parameters["a1"],
        "a2": example.parameters["a2"],
        "r": bf.Parameter(1.4, bounds=(1.2, 1.55)),
    }
    direct = bf.fit(example.model(statistic="all-bins", parameters=parameters, define={"a3": "r * a2"}))
    ours, exact = derived.intervals["r"], direct.intervals["r"]
    expected = [direct.values["r"], exact.lower, exact.upper]
    assert [derived.derived["r"], ours.lower, ours.upper] == pytest.approx(
        expected, abs=0.003 * (exact.upper - exact.lower)
    )


def test_the_cost_adds_to_iminuit_costs():
    example = bf.examples.example1(seed=1)
    total = bf.MinuitCost(example.model(statistic="all-bins")) + iminuit_costs.NormalConstraint("a", 1.2, 0.1)
    minuit = Minuit(total, a=0.5).migrad()
    constrained = {"a": bf.Parameter(0.5, bounds=(-0.9, 10), constraint=(1.2, 0.1))}
    ours = bf.fit(example.model(statistic="all-bins", parameters=constrained))
    assert (minuit.fval, minuit.ndof) == (pytest.approx(ours.statistic, abs=1e-3), ours.ndof)


def test_a_moving_threshold_is_fitted_without_gradients():
    rng = np.random.default_rng(1)
    true, simulated = rng.random(40_000), rng.random(40_000)
    true = true[(true > 0.4) | (rng.random(len(true)) < 0.3)]
    signal = bf.Simulation(
        {"t": simulated, "x": rng.normal(simulated, 0.05)}, weight="where(t > edge, 1, 0.3)"
    )
    channel = bf.Channel(
        data={"x": rng.normal(true, 0.05)}, bins={"x": np.linspace(0, 1, 21)}, samples={"s": signal}
    )
    model = bf.Model(channel, parameters={"edge": bf.Parameter(0.7, bounds=(0.1, 0.9))})
    best = bf.fit(model)
    lowest = min(model.cost({"edge": x}) for x in np.linspace(0.38, 0.42, 400))
    assert best.valid
    assert best.statistic <= lowest + 0.05


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cl": 95}, "fraction"),
        ({"intervals": ["b"]}, "no parameter 'b'"),
        ({"start": {"a": 50}}, "outside its bounds"),
        ({"derived": {"r": "a / b"}}, "'b'"),
    ],
)
def test_bad_arguments(slope, options, words):
    with pytest.raises(bf.InputError, match=words):
        bf.fit(slope, **options)


def test_saving_is_strict_json_with_null_for_an_open_end(tmp_path):
    example = bf.examples.example1(seed=3, n_data=30, bins=4)
    best = bf.fit(example.model(parameters={"a": bf.Parameter(1, bounds=(-0.9, math.inf))}), cl=0.999)
    best.save(tmp_path / "fit.json")
    saved = json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)
    loaded = bf.FitResult.load(tmp_path / "fit.json")
    assert (saved["format"], saved["intervals"]["a"]["upper"]) == (1, None)
    assert (loaded, loaded.intervals["a"].upper, loaded.minuit) == (best, math.inf, None)
    (tmp_path / "cut.json").write_text((tmp_path / "fit.json").read_text()[:100])
    with pytest.raises(bf.InputError, match="cut off"):
        bf.FitResult.load(tmp_path / "cut.json")


def test_a_result_of_format_1_opens_whole():
    file = Path(__file__).parents[1] / "data" / "results1" / "fit.json"
    loaded, saved = bf.FitResult.load(file), json.loads(file.read_text())
    assert json.loads(loaded.to_json()) == saved
    assert loaded.covariance.shape == (3, 3)


@pytest.mark.parametrize(
    ("statistic", "minimum", "dm2"),
    [("median", 119.302, (2.233, 2.112, 2.346)), ("all-bins", 119.680, (2.232, 2.115, 2.347))],
)
def test_icecube_against_an_independent_fit(icecube_file, statistic, minimum, dm2):
    model = bf.load(icecube_file)
    if statistic != model.statistic:
        model = bf.Model(
            model.channels, parameters=model.parameters, define=model.define, statistic=statistic
        )
    best = bf.fit(model, intervals=["dm2", "mixing"])
    assert best.statistic == pytest.approx(minimum, abs=0.02)
    assert (best.values["dm2"], best.intervals["dm2"].lower, best.intervals["dm2"].upper) == pytest.approx(
        dm2, abs=0.005
    )
    assert best.valid
    assert best.intervals["mixing"].at_bound == (False, True)


def test_the_curvatures_that_minuit_is_given_do_not_reach_its_errors():
    model = bf.examples.example2(seed=8).model(statistic="all-bins")
    ours = pickle.loads(pickle.dumps(bf.fit(model).minuit))
    assert np.array(ours.covariance) == pytest.approx(
        np.array(Minuit(bf.MinuitCost(model), *ours.values).migrad().hesse().covariance), rel=0.02
    )
    ours.fixto("a1", 3)
    plain = Minuit(bf.MinuitCost(model), *ours.values).fixto("a1", 3).migrad().hesse()
    assert list(ours.migrad().hesse().errors)[1:] == pytest.approx(list(plain.errors)[1:], rel=0.02)


def test_a_missing_covariance_is_explained():
    best = bf.fit(bf.examples.example2(seed=1).model())
    assert (best.valid, best.values["a3"], best.covariance) == (True, 16, None)
    assert any("no covariance" in note for note in best.notes)
