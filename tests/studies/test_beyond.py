"""Exact intervals, tests between models, and the comparison of the two paths."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesfit as bf

QUIET = {"seed": 1, "executor": 1, "progress": False}
SIGMA = 1000 / np.sqrt(2)


def gaussian_limit(estimate):
    """A yield on a large exact background, measured as `estimate` standard deviations."""
    exact = np.zeros(3)
    samples = {
        "background": bf.Template(bf.Binned(np.full(3, 1e6), exact)),
        "signal": bf.Template(bf.Binned([SIGMA, SIGMA, 0], exact), scale="s"),
    }
    data = bf.Binned(np.rint(1e6 + estimate * SIGMA * np.array([1, 1, 0])))
    channel = bf.Channel(data=data, bins={"x": range(4)}, samples=samples)
    return bf.Model(channel, parameters={"s": bf.Parameter(1, bounds=(0, 50))}, statistic="poisson")


# Table X of Feldman and Cousins, Phys. Rev. D 57, 3873.
@pytest.mark.parametrize(("estimate", "lower", "upper"), [(0, 0, 1.64), (-1, 0, 0.81), (2, 0.58, 3.64)])
def test_the_gaussian_limit_has_the_published_intervals(estimate, lower, upper):
    found = bf.feldman_cousins(gaussian_limit(estimate), "s", toys=1200, **QUIET)
    assert max(found.errors) < 0.08
    assert found.lower == pytest.approx(lower, abs=3 * found.errors[0] + 0.005)
    assert found.upper == pytest.approx(upper, abs=3 * found.errors[1] + 0.005)
    assert found.at_bound == (lower == 0, False)


def test_one_sided_limits_beside_the_credible_one():
    model = gaussian_limit(0.5)
    trace = bf.sample(model, draws=1000, tune=200, chains=2, cores=1, seed=1, progressbar=False)
    found = bf.feldman_cousins(model, "s", side="upper", cl=0.95, toys=1000, trace=trace, **QUIET)
    assert (found.lower, found.asymptotic[1]) == (0, pytest.approx(0.5 + 1.645, abs=0.01))
    assert found.upper == pytest.approx(0.5 + 1.645, abs=3 * found.errors[1])
    assert found.credible == (0, pytest.approx(stats.truncnorm.ppf(0.95, -0.5, np.inf, 0.5), abs=0.25))
    assert "credible" in repr(found)
    below = bf.feldman_cousins(gaussian_limit(4), "s", side="lower", toys=600, **QUIET)
    assert (below.lower, below.upper) == (pytest.approx(4 - 1.282, abs=3 * below.errors[0]), 50)


def test_far_from_a_bound_with_nuisance_parameters_it_is_the_profile_interval():
    model = bf.examples.example2(seed=8).model(statistic="all-bins")
    found, profile = (
        bf.feldman_cousins(model, "a2", cl=0.6827, toys=120, **QUIET),
        bf.fit(model).intervals["a2"],
    )
    assert found.asymptotic == pytest.approx((profile.lower, profile.upper), abs=1e-3)
    assert (found.lower, found.upper) == pytest.approx(
        found.asymptotic, abs=0.2 * (profile.upper - profile.lower)
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [({"side": "left"}, "no side"), ({"toys": 10}, "from 30 up"), ({"cl": 2}, "fraction")],
)
def test_bad_arguments(slope, options, words):
    with pytest.raises(bf.InputError, match=words):
        bf.feldman_cousins(slope, "a", **options)


def held_at(a, seed=1):
    return bf.examples.example1(seed=seed).model(parameters={"a": bf.Parameter(a, fixed=True)})


def test_a_nested_test_from_a_model_or_from_values(slope):
    rise = slope.cost({"a": 1.1}) - bf.fit(slope).statistic
    by_values, by_model = (
        bf.nested_test(null, slope, toys=200, **QUIET) for null in ({"a": 1.1}, held_at(1.1))
    )
    assert (by_values.statistic, by_values.ndof) == (pytest.approx(rise, abs=1e-4), 1)
    assert by_values.asymptotic_p_value == pytest.approx(stats.chi2.sf(rise, 1), rel=1e-3)
    assert by_values.p_value == pytest.approx(by_values.asymptotic_p_value, abs=4 * by_values.p_value_error)
    assert by_model.toys == pytest.approx(by_values.toys, abs=0.02)


def test_a_null_on_a_bound_halves_the_p_value():
    model = gaussian_limit(1)
    assert "on its bound" in bf.nested_test({"s": 0}, model).notes[0]
    test = bf.nested_test({"s": 0}, model, toys=500, **QUIET)
    assert test.p_value == pytest.approx(stats.norm.sf(1), abs=4 * test.p_value_error)
    assert test.significance == pytest.approx(1, abs=0.3)


def test_models_that_are_not_nested_are_refused(slope):
    narrow = bf.examples.example1(seed=1).model(parameters={"a": bf.Parameter(3, bounds=(2, 4))})
    for null, alternative, words in [
        (slope, held_at(1), "narrower model first"),
        (held_at(1, seed=2), slope, "differ in their"),
        (held_at(0.8), narrow, "not nested"),
    ]:
        with pytest.raises(bf.InputError, match=words):
            bf.nested_test(null, alternative)


@pytest.mark.parametrize("statistic", ["gaussian", "poisson"])
def test_nested_models_share_their_errors(statistic):
    def model(signal, size=0.2, **options):
        samples = {"b": bf.Template(bf.Binned([300, 200, 100], 0))}
        covariances = (
            {"c": bf.Covariance(np.full((3, 3), size**2), over=["main.b"], fractional=True)} if size else {}
        )
        if signal:
            samples["s"] = bf.Template(bf.Binned([0, 10, 0], 0), scale="s")
            covariances["own"] = bf.Covariance(0.01 * np.eye(3), over=["main.s"], fractional=True)
        channel = bf.Channel(data=bf.Binned([240, 190, 80]), bins={"x": range(4)}, samples=samples, **options)
        parameters = {"s": bf.Parameter(1)} if signal else {}
        return bf.Model(channel, parameters=parameters, statistic=statistic, covariances=covariances)

    by_values = bf.nested_test({"s": 0}, model(True)).statistic
    assert bf.nested_test(model(False), model(True)).statistic == pytest.approx(by_values, abs=1e-4)
    for size in (0, 0.1):
        with pytest.raises(bf.InputError, match="same covariances"):
            bf.nested_test(model(False, size), model(True))
    if statistic == "gaussian":
        with pytest.raises(bf.InputError, match="same statistic and counting"):
            bf.nested_test(model(False, counting="observed"), model(True))


def test_ranking(slope, slope_trace):
    models = {"flat": held_at(0), "slope": slope, "steep": held_at(1.5)}
    table = bf.rank_models(models, traces={"slope": slope_trace})
    assert list(table.index) == ["slope", "steep", "flat"]
    assert list(table["rank"]) == list(table["loo_rank"]) == [1, 2, 3]
    assert table["p_value"]["flat"] == pytest.approx(stats.chi2.sf(slope.cost({"a": 0}), 18))
    assert table["elpd_diff"]["flat"] == pytest.approx(
        (table["statistic"]["slope"] - table["statistic"]["flat"]) / 2, abs=2
    )
    with pytest.raises(bf.InputError, match="other data"):
        bf.rank_models({"other": bf.examples.example1(seed=2).model()}, traces={"other": slope_trace})


def test_the_two_kinds_of_interval(peaks, peaks_trace):
    best = bf.fit(peaks, cl=0.9, derived={"ratio": "a3 / a2"})
    shortest, equal = (bf.compare_intervals(best, peaks_trace, kind=kind) for kind in ("hdi", "eti"))
    assert isinstance(shortest, pd.DataFrame)
    assert (
        " ".join(shortest)
        == "estimate minos_lower minos_upper posterior_median credible_lower credible_upper r_hat ess_bulk"
    )
    assert list(shortest.index) == ["a1", "a2", "a3", "gap", "ratio"]
    draws, row = (peaks_trace.posterior["a3"] / peaks_trace.posterior["a2"]).to_numpy(), shortest.loc["ratio"]
    assert (row["estimate"], row["minos_upper"]) == (best.derived["ratio"], best.intervals["ratio"].upper)
    assert np.mean((draws >= row["credible_lower"]) & (draws <= row["credible_upper"])) == pytest.approx(
        0.9, abs=2e-3
    )
    assert equal.loc["ratio", ["credible_lower", "credible_upper"]].tolist() == pytest.approx(
        np.quantile(draws, [0.05, 0.95])
    )
    assert row["credible_upper"] - row["credible_lower"] <= np.ptp(np.quantile(draws, [0.05, 0.95]))
    assert "90%" in repr(shortest)


def test_agreement_is_not_remarked_on_and_skew_is(slope, slope_trace):
    assert bf.compare_intervals(bf.fit(slope), slope_trace).notes == []
    small = bf.examples.example1(seed=1, n_data=300).model()
    trace = bf.sample(small, tune=300, chains=2, cores=1, seed=1, progressbar=False)
    assert "skew" in bf.compare_intervals(bf.fit(small), trace, kind="eti").notes[0]


def test_a_trace_of_another_model_is_refused(peaks, slope_trace):
    with pytest.raises(bf.InputError, match="no draws of 'a1'"):
        bf.compare_intervals(bf.fit(peaks, intervals=False), slope_trace)
