import functools

import numpy as np
import pytest
from scipy import stats

import bayesfit as bf
from bayesfit.model import built_of
from bayesfit.studies.toys import ToyGenerator
from tests.measurements import calibration, common, statistics

QUIET = {"seed": 1, "executor": 1, "progress": False}


def test_toys_have_the_means_and_variances_of_the_experiment():
    example = bf.examples.example1(seed=1, bins=5)
    background = bf.Template(bf.Binned([50.0, 40, 30, 20, 10], [100.0, 20, 30, 0, 5]), scale="b")
    channel = example.channel(
        samples={"s": bf.Simulation(example.simulation, weight=example.weight), "b": background}
    )
    model = bf.Model(channel, parameters={**example.parameters, "b": bf.Parameter(1, constraint=(1, 0.2))})
    truth, predicted = np.array([1.0, 3.0]), model.predict({"a": 1, "b": 3})["main"]
    generator = ToyGenerator(built_of(model), truth)
    toys = [generator.toy(1, number) for number in range(600)]
    expected = predicted.values * generator.built.channels["main"].counts.sum() / predicted.values.sum()
    for drawn, mean, variance in [
        ([toy.channels["main"].counts for toy in toys], expected, expected),
        ([toy.channels["main"].predicted(truth)[0] for toy in toys], predicted.values, predicted.variances),
        ([toy.constraints["b"][0] for toy in toys], 3, 0.04),
    ]:
        pulls = (np.array(drawn) - mean) / np.sqrt(variance)
        assert np.all(np.abs(pulls.mean(axis=0)) < 4 / np.sqrt(600))
        assert np.all(np.abs(pulls.std(axis=0) - 1) < 4 / np.sqrt(1200))


def test_it_agrees_with_toys_from_the_true_generator():
    make = functools.partial(calibration.example1, 1000)
    truly = common.many("test", functools.partial(common.fitted, make), 400, executor=1).query("valid")
    study = bf.calibrate(make(1), toys=400, values={"a": 1}, **QUIET)
    assert study.coverage["a"] == pytest.approx(truly["covered"].mean(), abs=4 * np.sqrt(2 * 0.22 / 400))
    assert stats.ks_2samp(study.toys["p_value"].dropna(), truly["p"]).pvalue > 0.001
    assert stats.ks_2samp(study.toys["a_estimate"].dropna(), truly["a"]).pvalue > 0.001


def test_a_statistic_that_ignores_the_simulations_variance_is_caught():
    study = bf.calibrate(
        bf.examples.example1(n_simulated=1000, seed=1).model(statistic="pearson"),
        toys=150,
        values={"a": 1},
        **QUIET,
    )
    assert study.coverage["a"] < 0.5
    assert study.size > 0.5
    assert study.table["pull_width"]["a"] > 1.8
    assert any("under-cover" in note for note in study.notes)
    assert any("too small" in note for note in study.notes)


def test_the_summary_follows_from_the_toys(slope):
    study = bf.calibrate(slope, toys=60, cl=(0.6827, 0.95), **QUIET)
    toys, best = study.toys, bf.fit(slope)
    assert study.values == pytest.approx(best.values, abs=1e-3)
    assert study.bias["a"] == pytest.approx(toys["a_estimate"].mean() - study.values["a"])
    assert study.table["bias_error"]["a"] == pytest.approx(stats.sem(toys["a_estimate"]))
    assert study.coverage["a"] == toys["a_true"].between(toys["a_lower"], toys["a_upper"]).mean()
    assert study.table["coverage_95"]["a"] == (toys["a_rise"] < 3.8415).mean()
    assert study.size == (toys["p_value"] < 0.05).mean()
    assert study.p_value == (1 + (toys["statistic"] >= best.statistic).sum()) / 61
    assert "profile 95% covers" in repr(study)


def test_failed_toys_are_counted_and_shown():
    study = bf.calibrate(bf.examples.example1(n_simulated=120, seed=2, bins=16).model(), toys=40, **QUIET)
    assert len(study.toys) == 40
    assert 0 < study.failed == study.toys["failure"].str.contains("no simulated events").sum() < 40
    assert f"{study.failed} of 40 toys failed" in study.notes[0]


@pytest.mark.parametrize(
    "case", ["poisson", "all-bins", "median, merge=250", "median, efficiency", "median, subtraction"]
)
def test_other_statistics_and_data(case):
    study = bf.calibrate(statistics.CASES[case](np.random.default_rng(1)), toys=150, intervals=["a"], **QUIET)
    assert study.failed == 0
    assert study.table["pull_width"]["a"] == pytest.approx(1, abs=4 / np.sqrt(300))
    assert np.mean(study.toys["statistic"] / study.toys["ndof"]) == pytest.approx(1, abs=0.15)


def test_a_formula_is_covered_exactly_when_its_parameter_is():
    study = bf.calibrate(
        bf.examples.example1(seed=1).model(statistic="all-bins", derived={"b": "exp(a)"}), toys=20, **QUIET
    )
    assert study.toys["b_upper"].to_numpy() == pytest.approx(np.exp(study.toys["a_upper"]), rel=1e-3)
    assert study.coverage["b"] == study.coverage["a"]


def test_ranks_are_uniform_for_truths_from_the_prior():
    parameters = {"a": bf.Parameter(1, bounds=(0, 3), constraint=(1, 0.3))}
    model = bf.examples.example1(seed=1, bins=8).model(parameters=parameters)
    study = bf.calibrate(model, toys=60, values="prior", sample=True, draws=150, tune=60, **QUIET)
    assert stats.kstest(study.toys["a_rank"], "uniform").pvalue > 0.001
    assert study.toys["a_true"].std() == pytest.approx(0.3, abs=0.11)
    # Each toy's posterior is its own: about as wide as its fit's interval, and in the same place.
    assert np.median(np.abs(study.toys["a_credible_upper"] - study.toys["a_upper"])) < 0.05


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"toys": 0}, "toys must be"),
        ({"values": {"a": 99}}, "outside its bounds"),
        ({"values": {"b": 1}}, "no parameter 'b'"),
        ({"values": "best"}, "or is 'prior'"),
        ({"seed": -1}, "seed"),
        ({"executor": []}, "executor is"),
    ],
)
def test_bad_arguments(slope, options, words):
    with pytest.raises(bf.InputError, match=words):
        bf.calibrate(slope, **{"toys": 3, **options})
