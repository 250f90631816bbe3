"""Intervals of formulas of the parameters, and confidence sets of several segments."""

import json
import math

import numpy as np
import pytest
from scipy import optimize, stats

import bayesfit as bf
from tests.frequentist.test_search_of_models import BACKGROUND, SIGNAL, deviance, ends, templates

EXCESS = np.array([300, 250, 230, 120, 55.0])


def yields(counts=EXCESS, signal="mu", bounds=(-1.5, 10)):
    parameters = {"mu": bf.Parameter(1, bounds=bounds), "k": bf.Parameter(1, bounds=(0, math.inf))}
    return templates(counts, parameters, s=(SIGNAL, signal), b=(BACKGROUND, "k"))


@pytest.mark.parametrize("cl", [0.6827, 0.99])
@pytest.mark.parametrize(
    "formula",
    ["mu**3", "mu**4", "10**(30 * mu)", "-1e-30 * mu", "1e30 / mu", "log(mu)", "1e6 + mu", "tanh(4 * mu)"],
)
def test_a_monotonic_formula_has_the_formula_of_the_ends(formula, cl):
    model = yields()
    best = bf.fit(model, cl=cl, derived={"q": formula})

    def value(mu):
        return eval(formula, {"mu": mu, "log": math.log, "tanh": math.tanh})

    found = [optimize.brentq(lambda mu, q=q: value(mu) - q, 0.1, 2) for q in ends(best, "q")]
    assert (best.valid, best.intervals["q"].at_bound, len(best.intervals["q"].segments)) == (
        True,
        (False, False),
        1,
    )
    assert sorted(found) == pytest.approx(ends(best, "mu"), abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_the_same_on_a_cost_with_kinks(seed):
    best = bf.fit(bf.examples.example1(seed=seed, n_data=300).model(), cl=0.95, derived={"q": "10**(10 * a)"})
    assert best.valid
    assert np.log10(ends(best, "q")) / 10 == pytest.approx(
        ends(best, "a"), abs=0.004 * np.ptp(ends(best, "a"))
    )


@pytest.mark.parametrize(("shift", "high"), [(0, 1e5), (0.003, 1e6), (0.003, math.inf)])
def test_the_total_of_two_like_templates_has_the_error_of_a_count(shift, high):
    edges = np.linspace(-4, 4, 21)
    p, q = (shape / shape.sum() for shape in (np.diff(stats.norm.cdf(edges, mean)) for mean in (0, shift)))
    counts = np.random.default_rng(0).poisson(500 * (p + q))
    parameters = {name: bf.Parameter(500, bounds=(0, high)) for name in "ab"}
    best = bf.fit(templates(counts, parameters, a=(p, "a"), b=(q, "b")), derived={"total": "a + b"})
    assert [deviance(counts.sum(), end) for end in ends(best, "total")] == pytest.approx([1, 1], abs=1e-3)
    assert best.intervals["total"].at_bound == (False, False)


@pytest.mark.parametrize(
    "formula", ["mu * k", "mu / k", "(mu - 1)**2 + (k - 1)**2", "(mu - 1) * (k - 1)", "abs(mu - 1)"]
)
def test_the_ends_are_the_extremes_over_the_region(formula):
    best = bf.fit(yields(), derived={"q": formula})
    mu, k = np.meshgrid(np.linspace(0.8, 1.3, 501), np.linspace(0.94, 1.06, 481))
    expected = mu[..., None] * SIGNAL + k[..., None] * BACKGROUND
    inside = 2 * (expected - EXCESS + EXCESS * np.log(EXCESS / expected)).sum(axis=2) < best.statistic + 1
    values = eval(formula, {"mu": mu[inside], "k": k[inside]})
    assert best.valid
    assert ends(best, "q") == pytest.approx([values.min(), values.max()], abs=0.01 * np.ptp(values))


def test_a_formula_stops_where_its_parameter_does():
    best = bf.fit(
        yields([310, 195, 140, 85, 52], bounds=(0, 10)), derived={"q": "mu**2", "log": "log(mu + 1e-3)"}
    )
    upper = best.intervals["mu"].upper
    assert (best.valid, best.intervals["q"].at_bound) == (True, (True, False))
    assert ends(best, "q") == pytest.approx([0, upper**2], rel=1e-3)
    assert ends(best, "log") == pytest.approx(np.log([1e-3, upper + 1e-3]), rel=1e-3)


def test_a_pole_inside_the_region_gives_two_open_segments():
    best = bf.fit(yields([300, 204, 156, 90, 50]), derived={"q": "1 / mu"})
    lower, upper = ends(best, "mu")
    assert lower < 0 < best.values["mu"]
    assert np.array(best.intervals["q"].segments) == pytest.approx(
        np.array([[-math.inf, 1 / lower], [1 / upper, math.inf]]), rel=1e-3
    )


def test_two_minima_give_two_segments_that_are_printed_and_saved(tmp_path):
    plain = ends(bf.fit(yields()), "mu")
    best = bf.fit(yields(signal="mu**2", bounds=(-3, 3)), derived={"cube": "mu**3", "square": "mu**2"})
    both = np.array([-np.sqrt(plain[::-1]), np.sqrt(plain)])
    assert np.array(best.intervals["mu"].segments) == pytest.approx(both, abs=2e-4)
    assert np.array(best.intervals["cube"].segments) == pytest.approx(both**3, abs=1e-3)
    assert np.array(best.intervals["square"].segments) == pytest.approx(plain[None], abs=1e-3)
    assert tuple(ends(best, "mu")) in best.intervals["mu"].segments
    assert "The confidence set of mu has 2 segments: [-1.12, -0.91], [0.91, 1.12]." in repr(best)
    best.save(tmp_path / "fit.json")
    assert bf.FitResult.load(tmp_path / "fit.json").intervals == best.intervals
    assert len(json.loads(best.to_json())["intervals"]["mu"]["segments"]) == 2


def test_results_are_made_from_the_arguments_of_format_1():
    interval = bf.frequentist.Interval(1.0, 2.0, "minos", (False, False))
    best = bf.FitResult({"a": 1.5}, {"a": interval}, 0.9, 3.0, "median", 4, 0.5, True, [], {"a": {"a": 0.25}})
    assert (interval.segments, best.cost, best.covariance["a"]["a"]) == (((1.0, 2.0),), 3.0, 0.25)


def test_a_formula_of_a_parameter_without_an_end_has_its_limit():
    model = yields([300, 205, 160, 93, 50], signal="mu**-2", bounds=(0.1, math.inf))
    best = bf.fit(model, derived={"log": "log(mu)", "inverse": "1 / mu"})
    lower, upper = ends(best, "mu")
    assert (best.valid, upper) == (True, math.inf)
    assert [*ends(best, "log"), *ends(best, "inverse")] == pytest.approx(
        [math.log(lower), math.inf, 0, 1 / lower], rel=1e-4
    )
