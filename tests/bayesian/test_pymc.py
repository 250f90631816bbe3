"""What users do with `to_pymc(model)` and `log_likelihood`, each against a known answer."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import bayesfit as bf
from bayesfit.bayesian import compat
from tests.bayesian.posteriors import assert_follows, by_quadrature, failing_above, octant

QUIET = {"progressbar": False, "compute_convergence_checks": False, "cores": 1}
GRID = np.linspace(-0.9, 10, 4001)
UNCOMPILED = {"mode": "FAST_COMPILE"}


@pytest.fixture(scope="module")
def log_likelihood(slope):
    return np.array([-slope.cost({"a": a}) / 2 for a in GRID])


@pytest.mark.filterwarnings("ignore:.*Potentials.*")
def test_smc_gives_the_posterior_and_the_evidence(slope, log_likelihood):
    trace = pm.sample_smc(1000, model=bf.to_pymc(slope), chains=1, random_seed=1, **QUIET)
    cumulative = np.cumsum(np.exp(log_likelihood)) / np.exp(log_likelihood).sum()
    assert stats.kstest(trace.posterior["a"][0], lambda a: np.interp(a, GRID, cumulative)).statistic < 0.06
    logs = np.hstack(trace.sample_stats["log_marginal_likelihood"].to_numpy().ravel()).astype(float)
    assert np.nanmax(logs) == pytest.approx(np.log(np.exp(log_likelihood).mean()), abs=0.25)


def test_samplers_start_at_the_start_values_though_there_are_no_initial_values(peaks):
    graph = bf.to_pymc(peaks).copy()
    point = graph.initial_point()
    for name, parameter in peaks.parameters.items():
        low, high = parameter.bounds
        assert point[f"{name}_interval__"] == pytest.approx(
            np.log((parameter.start - low) / (high - parameter.start))
        )


@pytest.mark.parametrize("operation", [pm.do, pm.observe])
def test_do_and_observe_hold_a_parameter(peaks, operation):
    graph = operation(bf.to_pymc(peaks), {"a1": 1.7, "a3": 14.2})
    assert [variable.name for variable in graph.free_RVs] == ["a2"]
    term = graph.compile_logp(graph.potentials, **UNCOMPILED)({"a2_interval__": 0.0})
    middle = np.mean(peaks.parameters["a2"].bounds)
    assert term == pytest.approx(-peaks.cost({"a1": 1.7, "a2": middle, "a3": 14.2}) / 2)


def test_log_prior_and_log_likelihood_of_an_extended_model(slope, slope_trace):
    trace = compat.new_trace({"posterior": compat.group(slope_trace, "posterior").isel(draw=slice(5))})
    with bf.to_pymc(slope) as graph:
        pm.Normal("other", graph["a"], 0.5, observed=1.2)
        options = {"extend_inferencedata": False, "progressbar": False, "compile_kwargs": UNCOMPILED}
        priors, others = (
            pm.stats.compute_log_prior(trace, **options),
            pm.stats.compute_log_likelihood(trace, **options),
        )
    assert priors["a"].to_numpy() == pytest.approx(-np.log(10.9))
    assert others["other"].to_numpy() == pytest.approx(stats.norm.logpdf(1.2, trace.posterior["a"], 0.5))


@pytest.mark.parametrize("sampler", ["numpyro", "blackjax"])
def test_the_samplers_of_jax(slope, log_likelihood, sampler):
    if sampler == "blackjax" and not hasattr(pytest.importorskip(sampler).progress_bar, "gen_scan_fn"):
        pytest.skip("PyMC cannot drive BlackJAX 1.6 or later, for any model")
    pytest.importorskip(sampler)
    trace = bf.sample(slope, draws=500, tune=150, chains=1, seed=1, nuts_sampler=sampler, **QUIET)
    assert trace.posterior.attrs["inference_library"] == sampler
    assert_follows(trace.posterior["a"].to_numpy(), GRID, log_likelihood)


def test_the_term_twice_in_a_hierarchical_model_under_nutpie():
    models = [bf.examples.example1(a=a, seed=i).model() for i, a in enumerate([0.7, 1.3])]
    with pm.Model():
        each = pm.Normal("each", pm.Normal("mean", 1, 2), 0.5, shape=2)
        for i, model in enumerate(models):
            pm.Potential(f"run {i}", bf.log_likelihood(model, {"a": each[i]}))
        trace = pm.sample(1000, tune=400, chains=2, random_seed=1, nuts_sampler="nutpie", **QUIET)
    grid, means = np.linspace(-0.5, 4, 900), np.linspace(-3, 5, 3001)
    likelihoods = np.exp([[-model.cost({"a": a}) / 2 for a in grid] for model in models])
    marginal = np.log(likelihoods @ stats.norm.pdf(grid[:, None], means, 0.5)).sum(axis=0)
    assert_follows(trace.posterior["mean"].to_numpy(), means, marginal + stats.norm.logpdf(means, 1, 2))


def test_nutpie_does_not_swallow_an_exception_from_a_python_weight():
    with pm.Model():
        pm.Potential("term", bf.log_likelihood(failing_above(1.1), {"a": pm.Normal("a", 0.5, 1)}))
        with pytest.raises((ZeroDivisionError, bf.InputError), match="mine"):
            pm.sample(50, tune=50, chains=1, random_seed=1, nuts_sampler="nutpie", **QUIET)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_hessian_is_that_of_the_smooth_statistic(peaks):
    point, smooth = (
        {"a1": 1.7, "a2": 9.9, "a3": 14.2},
        bf.examples.example2(seed=8).model(statistic="all-bins"),
    )
    with pm.Model():
        pm.Potential("term", bf.log_likelihood(peaks, {name: pm.Flat(name) for name in point}))
        hessian = pm.find_hessian(point, negate_output=False)

    def cost(step):
        return smooth.cost(dict(zip(point, list(point.values()) + step, strict=True)))

    steps = 1e-3 * np.eye(3)
    expected = [[cost(a + b) - cost(a - b) - cost(b - a) + cost(-a - b) for a in steps] for b in steps]
    assert hessian == pytest.approx(-0.5 * np.array(expected) / 4e-6, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"step_scale": 0.25}])
def test_single_precision(log_likelihood, options):
    with pytensor.config.change_flags(floatX="float32"):
        model = bf.examples.example1(seed=1).model(
            parameters={"a": bf.Parameter(1, bounds=(-0.9, 10), prior="Normal(1, 0.2)")}
        )
        trace = bf.sample(model, draws=500, tune=150, chains=1, seed=1, **QUIET, **options)
    assert_follows(trace.posterior["a"].to_numpy(), GRID, log_likelihood + stats.norm.logpdf(GRID, 1, 0.2))


@pytest.mark.parametrize("made", [False, True])
def test_a_step_is_given_as_a_class_or_made_on_to_pymc(slope, log_likelihood, made):
    with bf.to_pymc(slope):
        step = pm.Slice() if made else pm.Slice
    trace = bf.sample(slope, draws=500, tune=50, chains=1, seed=1, step=step, **QUIET)
    assert "nstep_out" in trace.sample_stats
    assert_follows(trace.posterior["a"].to_numpy(), GRID, log_likelihood)


def test_pymcs_own_sampler_gets_every_mode_too():
    model = octant()
    trace = bf.sample(model, draws=1000, tune=100, chains=1, seed=1, nuts_sampler="pymc", **QUIET)
    assert by_quadrature(model, s=np.linspace(0.2, 0.8, 1201)).largest_error(trace) < 0.05
    assert len(bf.verdict(trace).modes) == 2


def test_the_ranking_ignores_the_settings_of_arviz(slope, slope_trace):
    models = {
        "slope": slope,
        "flat": bf.examples.example1(seed=1).model(parameters={"a": bf.Parameter(0, fixed=True)}),
    }
    with compat.az.rc_context({} if compat.NEWER else {"stats.ic_scale": "deviance"}):
        table = bf.rank_models(models, traces={"slope": slope_trace}, seed=1)
    assert table["loo_rank"].to_dict() == {"slope": 1, "flat": 2}
    in_sample = float(np.log(np.exp(slope_trace.log_likelihood["counts"]).mean(["chain", "draw"])).sum())
    assert table["elpd_loo"]["slope"] == pytest.approx(in_sample - 1, abs=1.5)


def test_the_default_sampler_loads_no_pymc_and_the_term_shows_no_warning_about_blas():
    program = """if True:
        import sys, bayesfit as bf
        model = bf.examples.example1(seed=1).model()
        bf.sample(model, draws=20, tune=20, chains=1, quiet=True)
        assert "pytensor" not in sys.modules
        bf.to_pymc(model).compile_dlogp()
    """
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=False)
    assert (done.returncode, "BLAS" in done.stderr) == (0, False), done.stderr
