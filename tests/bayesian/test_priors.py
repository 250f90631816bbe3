import math

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import bayesfit as bf
from bayesfit.bayesian.distributions import from_text
from bayesfit.bayesian.priors import priors_of
from bayesfit.model import built_of
from bayesfit.model.priors import DISTRIBUTIONS, prior_text
from tests.bayesian.posteriors import assert_follows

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
    "truncated": ({"prior": pm.Truncated.dist(pm.Gamma.dist(2, 1), upper=3)}, stats.gamma(2).pdf, (0, 3)),
    "mixture": (
        {"prior": pm.NormalMixture.dist([0.5, 0.5], [0, 2], [1, 0.1]), "bounds": (-0.9, 10)},
        lambda x: stats.norm.pdf(x) + stats.norm.pdf(x, 2, 0.1),
        (-0.9, 10),
    ),
    "interpolated": (
        {"prior": pm.Interpolated.dist(np.array([0, 1.0, 3]), np.array([1, 3.0, 1]))},
        lambda x: np.interp(x, [0, 1, 3], [1, 3, 1]),
        (0, 3),
    ),
    "transformed": ({"prior": 2 * pm.Beta.dist(2, 3)}, stats.beta(2, 3, scale=2).pdf, (0, 2)),
}


def model_with(**options):
    return bf.examples.example1(seed=1).model(parameters={"a": bf.Parameter(0.7, **options)})


def prior_of(model):
    return priors_of(built_of(model)).each[0]


def unbounded(prior, x):
    """PyMC's coordinate."""
    return np.log(x - prior.low) - (np.log(prior.high - x) if prior.high < INF else 0)


@pytest.mark.parametrize("name", PRIORS)
def test_the_pymc_model_has_the_prior_once_and_the_right_support(name):
    options, density, support = PRIORS[name]
    model, bare = model_with(**options), model_with()
    graph, prior = bf.to_pymc(model), prior_of(model)
    logp, (key,) = graph.compile_logp(jacobian=False, mode="FAST_COMPILE"), graph.value_vars
    points = np.array([0.3, 0.8, 1.4])
    rest = [
        logp({key.name: unbounded(prior, a)}) + bare.cost({"a": a}) / 2 - math.log(density(a)) for a in points
    ]
    assert np.ptp(rest) < 1e-6
    assert (prior.low, prior.high) == pytest.approx(support)
    assert graph.initial_point()[key.name] == pytest.approx(unbounded(prior, 0.7))


@pytest.mark.parametrize("name", PRIORS)
def test_the_prior_is_normalised_and_any_distribution_is_sampled(name):
    options, density, (low, high) = PRIORS[name]
    model, grid = model_with(**options), np.linspace(low, min(high, 40), 200_001)
    cumulative = integrate.cumulative_trapezoid(np.broadcast_to(density(grid), grid.shape), grid, initial=0)
    prior, shares = prior_of(model), np.array([0.001, 0.3, 0.9])
    assert np.interp(prior.quantiles(shares), grid, cumulative / cumulative[-1]) == pytest.approx(
        shares, abs=1e-4
    )
    assert np.exp(prior.log_density(np.array(0.8)) - prior.log_mass) == pytest.approx(
        density(0.8) / cumulative[-1], rel=1e-5
    )

    assert prior_text(model.parameters["a"])
    trace, bare = bf.sample(model, tune=100, chains=1, seed=1, quiet=True, predictive=False), model_with()
    grid = np.linspace(0.3, min(high, 3), 1001)[:-1]
    assert_follows(
        trace.posterior["a"].to_numpy(), grid, np.log(density(grid)) - [bare.cost({"a": a}) / 2 for a in grid]
    )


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
def test_every_listed_distribution_is_tabulated_to_its_density(name):
    text = f"{name}({ARGUMENTS.get(name, '0.5, 2')})"
    prior = prior_of(model_with(bounds=(-2, 5), prior=text))
    assert -2 <= prior.low < prior.high <= 5
    x = prior.low + (prior.high - prior.low) * np.append(
        np.random.default_rng(1).random(50), [1e-6, 1 - 1e-6]
    )
    exact = pm.logp(from_text(text, "a"), x).eval(mode="FAST_COMPILE")
    assert np.ptp((prior.log_distribution(x) - exact)[exact > -100]) < 1e-6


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
