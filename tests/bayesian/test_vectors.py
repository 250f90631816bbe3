"""Vector parameters, and correlated and Poisson constraints, on the Bayesian path."""

import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import bayesfit as bf
from bayesfit.bayesian import compat
from bayesfit.bayesian.graph import blocks_of
from bayesfit.bayesian.priors import priors_of
from bayesfit.bayesian.traces import open_trace, record_of, save_trace, scalars_of
from bayesfit.model import built_of
from bayesfit.model.constraints import PoissonConstraint
from tests.bayesian.posteriors import Linear

INF = math.inf
QUICK = {"tune": 200, "cores": 1, "seed": 1, "quiet": True}
ONCE = {"mode": "FAST_COMPILE"}
TIED = bf.Constraint(["mu", "f[1]"], mean=[1, 0.9], covariance=[[0.04, 0.01], [0.01, 0.01]])
ALL_TIED = bf.Constraint(["f"], mean=[1, 1, 1], covariance=0.01 * (np.eye(3) + 1))
# The arguments of the vector f and of the scalar mu, the constraints, and the number of random variables.
KINDS = {
    "own bounds": ({"bounds": [(0, 2), (0.5, 3), (0.2, 4)]}, {"prior": "LogNormal(0, 0.3)"}, None, 2),
    "mixed": (
        {"bounds": [(0, 2), (0.8, INF), (-INF, INF)], "constraint": [None, (1, 0.1), (1, 0.2)]},
        {"prior": "Laplace(1, 0.2)", "bounds": (-INF, 1.3), "constraint": (1, 0.3)},
        None,
        2,
    ),
    "fixed element": (
        {"fixed": [False, True, False], "constraint": (1, 0.1), "bounds": (0.9, INF)},
        {},
        None,
        2,
    ),
    "correlated": ({}, {}, {"c": ALL_TIED}, 2),
    "tied and cut": ({"bounds": (0.85, 2)}, {"prior": "Normal(1.2, 0.3)"}, {"c": TIED}, 1),
    "poisson": ({"bounds": (0, INF)}, {}, {"c": PoissonConstraint(["f"], [9, 30, 4], [10, 25, 4])}, 2),
}


def model_of(kind):
    vector, scalar, constraints, _ = KINDS[kind]
    parameters = {
        "mu": bf.Parameter(1, **(scalar or {"bounds": (0, 3)})),
        "f": bf.Parameter([1, 1, 1], **vector),
    }
    per_bin = {"x": np.arange(6) + 0.5, "k": np.arange(6) % 3}
    sample = bf.Template(bf.Binned(np.full(6, 20.0), 0), scale="mu * f[k]", per_bin=per_bin)
    channel = bf.Channel(
        data=bf.Binned([25, 18, 22, 19, 16, 27]), bins={"x": np.arange(7)}, samples={"s": sample}
    )
    return bf.Model(
        channel,
        parameters=parameters,
        constraints=constraints,
        statistic="poisson",
        derived={"d": "2 * f[2]"},
    )


@pytest.mark.parametrize("kind", KINDS)
def test_the_default_sampler_has_the_density_of_to_pymc(kind):
    model = model_of(kind)
    built, graph = built_of(model), bf.to_pymc(model)
    trace = bf.sample(model, draws=4, chains=1, **QUICK)
    draws = np.array([scalars_of(trace)[name][0] for name in built.free]).T
    logp = graph.compile_logp(**ONCE)
    for x, lp in zip(draws, trace.sample_stats["lp"][0], strict=True):
        point = {}
        for block in blocks_of(built, priors_of(built)):
            transform, value = graph.rvs_to_transforms[graph[block.name]], pt.as_tensor(x[block.positions])
            point[graph.rvs_to_values[graph[block.name]].name] = (
                transform.forward(value) if transform else value
            ).eval(**ONCE)
        assert logp(point) == pytest.approx(float(lp), abs=1e-6)
    assert len(graph.free_RVs) == KINDS[kind][3]
    assert (graph["f"].type.ndim, trace.posterior["f"].dims) == (1, ("chain", "draw", "f_dim_0"))
    assert np.array_equal(trace.posterior["d"], 2 * trace.posterior["f"][..., 2])


def _tied_and_cut(rng):
    mu, f = rng.multivariate_normal([1, 0.9], TIED.covariance, 100_000).T
    return f[(f > 0.85) & (rng.random(len(f)) < np.exp(-(((mu - 1.2) / 0.3) ** 2) / 2))]


@pytest.mark.filterwarnings("ignore:.*Potentials.*")
@pytest.mark.parametrize(
    ("kind", "exact"),
    [
        ("poisson", lambda rng: rng.gamma(31, 1 / 25, 20_000)),
        ("correlated", lambda rng: rng.normal(1, 0.02**0.5, 20_000)),
        ("tied and cut", _tied_and_cut),
    ],
)
def test_prior_draws_hold_each_constraint_once(kind, exact):
    model, reference = model_of(kind), exact(np.random.default_rng(1))
    ours = bf.sample(model, draws=4, chains=1, **QUICK).prior["f"][0, :, 1]
    theirs = pm.draw(bf.to_pymc(model)["f"], 300, random_seed=1, **ONCE)[:, 1]
    assert min(stats.ks_2samp(draws, reference).pvalue for draws in (ours, theirs)) > 0.001


@pytest.mark.filterwarnings("ignore:.*Potentials.*")
def test_smc_agrees_with_the_default_sampler_under_a_constraint_that_ties_two_parameters():
    model = model_of("tied and cut")
    options = {
        "chains": 1,
        "cores": 1,
        "random_seed": 1,
        "progressbar": False,
        "compute_convergence_checks": False,
    }
    theirs, ours = pm.sample_smc(600, model=bf.to_pymc(model), **options), bf.sample(model, **QUICK)
    for name in ("mu", "f[1]"):
        assert stats.ks_2samp(*(scalars_of(trace)[name].ravel() for trace in (ours, theirs))).statistic < 0.1


def test_pymcs_sampler_gives_the_same_variables():
    trace = bf.sample(model_of("fixed element"), draws=20, chains=1, step_scale=0.25, **{**QUICK, "tune": 20})
    assert list(compat.group(trace, "posterior").data_vars) == ["mu", "f", "d"]
    assert np.ptp(trace.posterior["f"].to_numpy(), axis=(0, 1)).astype(bool).tolist() == [True, False, True]


def test_the_term_takes_a_vector_whole_or_by_its_elements():
    model, x = model_of("own bounds"), pt.dvector("x")
    point = {"mu": 1.1, "f": [0.9, 1.0, 1.2]}
    for values in ({"f": x}, {"f": [x[0], 1.0, x[2]]}, {f"f[{j}]": x[j] for j in range(3)}):
        value = bf.log_likelihood(model, {"mu": 1.1, **values}).eval({x: point["f"]}, **ONCE)
        assert value == pytest.approx(-model.cost(point) / 2)
    for values, words in (
        ({"f": [1, 1]}, "3 elements"),
        ({"f": 1.0}, "3 elements"),
        ({"f": x, "f[0]": 1}, "twice"),
    ):
        with pytest.raises(bf.InputError, match=words):
            bf.log_likelihood(model, {"mu": 1, **values})
    with pytest.raises(AssertionError, match="shape"):
        bf.log_likelihood(model, {"mu": 1, "f": x}).eval({x: [1, 1]}, **ONCE)


def test_sixty_correlated_factors_match_the_closed_form(tmp_path):
    linear = Linear(60)
    save_trace(bf.sample(linear.model(), **QUICK), tmp_path / "t.nc")
    trace, (mean, covariance) = open_trace(tmp_path / "t.nc"), linear.posterior()
    z = np.linalg.solve(
        np.linalg.cholesky(covariance), (trace.posterior["f"].to_numpy().reshape(-1, 60) - mean).T
    )
    assert np.abs(z.mean(axis=1)).max() < 0.07
    assert np.abs(np.cov(z) - np.eye(60)).max() < 0.14
    assert np.mean(z**2) == pytest.approx(1, abs=0.02)
    assert (bf.verdict(trace).good, len(bf.verdict(trace).modes)) == (True, 1)
    prior = stats.multivariate_normal(np.ones(60), linear.covariance).logpdf(trace.posterior["f"][0])
    assert trace.log_prior["correlated and Poisson constraints"][0].to_numpy() == pytest.approx(prior)


def test_a_long_table_sums_up_the_constrained_parameters():
    model = Linear(30).model(free=True)
    table = bf.compare_intervals(bf.fit(model), bf.sample(model, predictive=False, **QUICK))
    assert len(table) == 31
    assert "30 constrained parameters" in repr(table)
    assert len(repr(table).splitlines()) < 15


def test_a_trace_of_asimov_data_is_marked_as_expected(slope):
    trace = bf.sample(slope.asimov({"a": 1}), draws=300, **QUICK)
    assert record_of(trace).expected
    assert bf.verdict(trace).headline.startswith("Expected")
    assert not np.array_equal(trace.observed_data["counts"], np.rint(trace.observed_data["counts"]))
