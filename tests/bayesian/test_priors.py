import math

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import bayesfit as bf
from bayesfit.bayesian.priors import prior_of
from bayesfit.model.priors import DISTRIBUTIONS

INF = math.inf
PRIORS = {
    "flat": ({"bounds": (-0.5, 3)}, lambda x: 1.0, (-0.5, 3)),
    "constraint": ({"bounds": (0, INF), "constraint": (0.5, 0.4)}, stats.norm(0.5, 0.4).pdf, (0, INF)),
    "text": ({"prior": "LogNormal(0, sigma=0.5)"}, stats.lognorm(0.5).pdf, (0, INF)),
    "cut": ({"prior": "LogNormal(0, 0.5)", "bounds": (-1, 1.5)}, stats.lognorm(0.5).pdf, (0, 1.5)),
    "no cdf": ({"prior": "VonMises(1, 2)", "bounds": (0, 9)}, stats.vonmises(2, 1).pdf, (0, math.pi)),
    "both": (
        {"prior": pm.Gamma.dist(2, 3), "constraint": (1.2, 0.2)},
        lambda x: stats.gamma.pdf(x, 2, scale=1 / 3) * stats.norm.pdf(x, 1.2, 0.2),
        (0, INF),
    ),
    "uniform": ({"prior": "Uniform(0.2, 4)", "bounds": (-INF, 2)}, lambda x: 1.0, (0.2, 2)),
}


def model_with(**options):
    return bf.examples.example1(seed=1).model(parameters={"a": bf.Parameter(0.7, **options)})


@pytest.mark.parametrize("name", PRIORS)
def test_the_pymc_model_has_the_prior_once_and_the_right_support(name):
    options, density, support = PRIORS[name]
    model, prior = model_with(**options), prior_of("a", bf.Parameter(0.7, **options))
    graph, bare = bf.to_pymc(model), model_with()
    logp, (key,) = graph.compile_logp(jacobian=False, mode="FAST_COMPILE"), graph.value_vars
    points = np.array([0.3, 0.8, 1.4])
    rest = [
        logp({key.name: prior.unbounded(a)}) + bare.cost({"a": a}) / 2 - math.log(density(a)) for a in points
    ]
    assert np.ptp(rest) < 1e-6
    assert (prior.low, prior.high) == pytest.approx(support)
    assert prior.bounded(graph.initial_point()[key.name]) == pytest.approx(0.7)


@pytest.mark.parametrize("name", PRIORS)
def test_prior_draws_follow_the_density(name):
    options, density, (low, high) = PRIORS[name]
    draws = prior_of("a", bf.Parameter(0.7, **options)).draw(np.random.default_rng(1), 1000)
    grid = np.linspace(low, min(high, 12), 4001)
    cumulative = integrate.cumulative_trapezoid(np.broadcast_to(density(grid), grid.shape), grid, initial=0)
    assert stats.kstest(draws, lambda x: np.interp(x, grid, cumulative / cumulative[-1])).pvalue > 0.001


ARGUMENTS = dict.fromkeys(("Flat", "HalfFlat"), "") | dict.fromkeys(
    ("Exponential", "ChiSquared", "HalfCauchy", "HalfNormal"), "2"
)
ARGUMENTS |= {
    "AsymmetricLaplace": "1, 1, 1",
    "ExGaussian": "1, 1, nu=1",
    "Triangular": "0, 2, 1",
    "StudentT": "3",
}


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_every_listed_distribution_makes_a_density(name):
    prior = prior_of("a", bf.Parameter(0.7, bounds=(-2, 5), prior=f"{name}({ARGUMENTS.get(name, '0.5, 2')})"))
    with pm.Model() as graph:
        prior.variable()
    assert -2 <= prior.low < prior.high <= 5
    logp, points = graph.compile_logp(jacobian=False, mode="FAST_COMPILE"), np.array([-6.0, 0.0, 6.0])
    found = [logp({graph.value_vars[0].name: z}) for z in points]
    assert np.ptp(found - prior.log_density(prior.bounded(points))) < 1e-6


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "'a' is flat without finite bounds"),
        ({"bounds": (0, INF)}, "'a' is flat without finite bounds"),
        ({"prior": "HalfFlat()"}, "'a' is flat without finite bounds"),
        ({"prior": "Normal(0, -1)"}, "no valid distribution"),
        ({"prior": "Normal(0, width=1)"}, "wrong arguments"),
        ({"prior": "Uniform(2, 3)", "bounds": (0, 1)}, "outside the bounds"),
        ({"prior": pm.Poisson.dist(3)}, "continuous"),
        ({"fixed": True}, "no free parameter"),
    ],
)
def test_what_cannot_be_sampled_is_refused(options, words):
    with pytest.raises(bf.InputError, match=words):
        bf.sample(model_with(**options))


@pytest.mark.parametrize("seed", range(3))
def test_with_flat_priors_the_mode_is_the_best_fit(seed):
    model = bf.examples.example2(seed=seed).model()
    assert model.cost(bf.find_map(model)) == pytest.approx(bf.fit(model).statistic, abs=0.02)


def test_the_mode_has_no_jacobian():
    model = model_with(prior="LogNormal(0, 0.2)")
    grid = np.linspace(0.5, 1.5, 2001)
    exact = grid[np.argmin([model.cost({"a": a}) for a in grid] - 2 * stats.lognorm.logpdf(grid, 0.2))]
    assert bf.find_map(model)["a"] == pytest.approx(exact, abs=1e-3)
