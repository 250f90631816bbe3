import math

import numpy as np
import pytest
from scipy import special, stats

import bayesfit as bf
from bayesfit.bayesian.bridge import bridge
from bayesfit.studies.evidence import bayes_factor, evidence
from tests.bayesian.posteriors import Linear, by_quadrature, case
from tests.measurements.search import Lines


def slope_with(statistic="median", **options):
    return bf.examples.example1(seed=1).model(
        parameters={"a": bf.Parameter(0.5, **options)}, statistic=statistic
    )


@pytest.mark.parametrize("name", ["plateau", "three phases", "octant with 30 nuisances"])
def test_against_quadrature(name):
    model, exact = case(name)
    found = evidence(model, seed=1)
    assert found.valid
    assert abs(found.log - exact.log_evidence) < 0.05


def test_three_like_lines_can_be_on_their_peaks_in_six_ways():
    lines, axis = Lines(np.random.default_rng(0), [100, 100, 100]), np.linspace(-0.7, 0.7, 15)
    cube = lines.minima()[0].x + np.stack(np.meshgrid(axis, axis, axis), axis=-1)
    one = special.logsumexp(-0.5 * lines.cost(cube)) + 3 * math.log(0.1 / 119)
    assert evidence(lines.model(), seed=1).log == pytest.approx(one + math.log(6), abs=0.03)


def test_fifty_gaussian_parameters():
    linear = Linear(50)
    found = evidence(linear.model(), seed=1)
    assert abs(found.log - linear.log_evidence()) < max(4 * found.error, 1e-3) < 0.2


def test_the_error_of_the_bridge_matches_its_spread():
    rng, found = np.random.default_rng(1), []
    for _ in range(200):
        ours, theirs = rng.normal(size=(2, 100)), rng.normal(1, 2, 300)
        found.append(bridge(*(3 + stats.norm.logpdf(x) - stats.norm.logpdf(x, 1, 2) for x in (ours, theirs))))
    logs, errors = np.transpose(found)
    assert abs(logs.mean() - 3) < 4 * logs.std() / math.sqrt(200)
    assert errors.mean() == pytest.approx(logs.std(), rel=0.2)


def test_a_prior_times_a_constraint_is_normalised_within_the_bounds():
    model, grid = (
        slope_with(bounds=(0, 1.2), prior="Exponential(2)", constraint=(1.5, 0.4)),
        np.linspace(0, 1.2, 4001),
    )
    bare = slope_with()
    prior = special.log_softmax(-2 * grid + stats.norm.logpdf(grid, 1.5, 0.4))
    exact = special.logsumexp(prior - np.array([bare.cost({"a": a}) for a in grid]) / 2)
    assert evidence(model, seed=1).log == pytest.approx(exact, abs=0.02)


def test_the_bayes_factor_against_a_value_or_a_model(slope):
    exact = by_quadrature(slope, a=np.linspace(-0.9, 10, 4001)).log_evidence + slope.cost({"a": 0.8}) / 2
    fixed = bf.examples.example1(seed=1).model(parameters={"a": bf.Parameter(0.8, fixed=True)})
    for null in ({"a": 0.8}, fixed):
        factor = bayes_factor(null, slope, seed=1)
        assert abs(factor.log - exact) < 4 * factor.error < 0.02
    assert "-0.69 for 'a'" in factor.notes[-1]
    assert "Bayes factor" in repr(factor)


def test_a_null_keeps_what_a_correlated_constraint_says_of_the_others():
    """Savage and Dickey: the factor is the prior's density at the null's value over the posterior's."""
    linear = Linear(4)
    mean, covariance = linear.posterior()
    prior = stats.norm.logpdf(1.1, 1, linear.covariance[1, 1] ** 0.5)
    exact = prior - stats.norm.logpdf(1.1, mean[1], covariance[1, 1] ** 0.5)
    assert bayes_factor({"f[1]": 1.1}, linear.model(), seed=1).log == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize(
    ("narrow", "wide"),
    [
        ({"prior": "Normal(0, 0.5)"}, {"prior": "Normal(0, 1)"}),
        ({"prior": "Exponential(3)"}, {"prior": "Exponential(1.5)"}),
        ({"bounds": (0, 5)}, {"bounds": (0, 10)}),
    ],
)
def test_the_note_on_the_widths_foretells_a_wider_prior(narrow, wide):
    first, second = (evidence(slope_with(**options), seed=1) for options in (narrow, wide))
    foretold = float(first.notes[-1].split(" by ")[1].split()[0])
    assert foretold == pytest.approx(second.log - first.log, abs=0.04)


def test_a_noisier_simulation_gets_a_note():
    example = bf.examples.example1(seed=1)
    few = {name: np.asarray(example.simulation[name])[:700] for name in ("x", "x_true")}
    channel = example.channel(samples={"s": bf.Simulation(few, weight=example.weight)})
    noisy = bf.Model(channel, parameters=example.parameters)
    assert any("marginal=True" in note for note in bayes_factor(example.model(), noisy, seed=1).notes)


@pytest.mark.parametrize(
    ("null", "words"),
    [
        (lambda: slope_with("pearson", bounds=(0, 2)), "differ in 'statistic'"),
        (lambda: bf.examples.example1(seed=1).model(marginal=True), "differ in 'marginal'"),
        (lambda: bf.examples.example1(seed=2).model(), "differ in their channels, data"),
        (slope_with, "flat without finite bounds"),
        (lambda: {"a": 11}, "outside its bounds"),
        (lambda: {"b": 1}, "no parameter 'b'"),
        (dict, "holds no parameter"),
    ],
)
def test_what_cannot_be_compared_is_refused(slope, null, words):
    with pytest.raises(bf.InputError, match=words):
        bayes_factor(null(), slope)


def test_the_ranking_has_the_evidence_where_the_prior_is_proper(slope, slope_trace):
    models = {"slope": slope, "one": slope_with(fixed=True), "improper": slope_with()}
    table = bf.rank_models(models, traces={"slope": slope_trace, "improper": slope_trace}, seed=1)
    exact = by_quadrature(slope, a=np.linspace(-0.9, 10, 4001)).log_evidence
    assert table["log_evidence"]["slope"] == pytest.approx(exact, abs=0.02)
    assert table["log_evidence"]["one"] == pytest.approx(-slope.cost({"a": 0.5}) / 2)
    assert math.isnan(table["log_evidence"]["improper"])
    assert any("'improper' has no evidence" in note for note in table.notes)
