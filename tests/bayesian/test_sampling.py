import signal

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import bayesfit as bf
from bayesfit.bayesian import compat

SHORT = {"draws": 60, "tune": 60, "chains": 2, "progressbar": False, "compute_convergence_checks": False}


def assert_follows(draws, grid, log_density):
    """Each quantile of the draws lies where quadrature puts it, within four Monte Carlo errors."""
    cumulative = np.cumsum(np.exp(log_density - log_density.max()))
    for share in (0.025, 0.16, 0.5, 0.84, 0.975):
        below = (draws < np.interp(share, cumulative / cumulative[-1], grid)).astype(float)
        assert abs(below.mean() - share) < 4 * np.sqrt(share * (1 - share) / compat.ess_bulk(below))


def test_example_1_against_quadrature(slope, slope_trace):
    grid = np.linspace(-0.9, 10, 20_001)
    assert_follows(
        slope_trace.posterior["a"].to_numpy(), grid, np.array([-slope.cost({"a": a}) / 2 for a in grid])
    )
    assert "tree_depth" in slope_trace.sample_stats, "NUTS ran"
    assert list(slope_trace.posterior.data_vars) == ["a"]


@pytest.fixture(scope="module")
def informed():
    parameter = bf.Parameter(0.5, bounds=(-0.5, 1.05), prior="Normal(1.3, 0.2)", constraint=(0.9, 0.3))
    model = bf.examples.example1(seed=1).model(parameters={"a": parameter})
    return model, bf.sample(model, draws=1200, tune=300, chains=2, cores=1, seed=1, progressbar=False)


def test_prior_constraint_and_bound_against_quadrature(informed):
    (model, trace), grid = informed, np.linspace(-0.5, 1.05, 10_001)
    log_density = np.array([-model.cost({"a": a}) / 2 for a in grid]) + stats.norm.logpdf(grid, 1.3, 0.2)
    assert_follows(trace.posterior["a"].to_numpy(), grid, log_density)
    draws = trace.posterior["a"].to_numpy()
    expected = stats.norm.logpdf(draws, 1.3, 0.2) + stats.norm.logpdf(draws, 0.9, 0.3)
    assert trace.log_prior["a"].to_numpy() == pytest.approx(expected)


def test_a_bound_and_a_prior_only_warn_and_explain_the_intervals(informed):
    model, trace = informed
    verdict, notes = bf.verdict(trace), bf.compare_intervals(bf.fit(model), trace).notes
    assert verdict.good
    assert any("piled against its bound 1.05" in note for note in verdict.warnings)
    assert any("sensitive to the prior" in note for note in verdict.warnings)
    assert "an informative prior" in notes[0]
    assert "a bound" in notes[0]


def test_example_2_mixes(peaks_trace):
    verdict = bf.verdict(peaks_trace)
    assert (verdict.good, verdict.divergences) == (True, 0)
    assert verdict.r_hat <= 1.01
    posterior = peaks_trace.posterior
    assert posterior["gap"].to_numpy() == pytest.approx((posterior["a3"] - posterior["a2"]).to_numpy())


def test_a_seed_repeats_a_run_whatever_starts_the_chains(slope):
    first = bf.sample(slope, cores=1, **SHORT)
    seed = bf.bayesian.traces.record_of(first).seed
    for options in ({"cores": 2}, {"cores": 2, "mp_ctx": "spawn"}):
        again = bf.sample(slope, seed=seed, **SHORT, **options)
        assert np.array_equal(first.posterior["a"], again.posterior["a"])
        assert np.array_equal(first.posterior_predictive["counts"], again.posterior_predictive["counts"])
    assert not np.array_equal(
        first.posterior["a"], bf.sample(slope, seed=seed + 1, cores=1, **SHORT).posterior["a"]
    )


@pytest.mark.parametrize("cores", [1, 2])
def test_an_interrupt_ends_every_chain_and_keeps_the_draws(slope, cores):
    seen = []

    def interrupt_at(count):
        def callback(**_):
            seen.append(count)
            if seen.count(count) == count:
                signal.raise_signal(signal.SIGINT)

        return {**SHORT, "draws": 5000, "cores": cores, "seed": 1, "callback": callback}

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        trace = bf.sample(slope, **interrupt_at(400))
        with pytest.raises(KeyboardInterrupt):
            bf.sample(slope, **interrupt_at(10))
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(seen) == 410
    assert 100 < trace.posterior["a"].size < 400
    assert any("draws that were asked for" in note for note in bf.verdict(trace).warnings)


def test_options_reach_pymc(slope):
    shallow = bf.sample(slope, seed=1, cores=1, max_treedepth=1, **SHORT)
    assert shallow.sample_stats["tree_depth"].max() == 1
    own_start = bf.sample(
        slope, seed=1, cores=1, init="adapt_diag", target_accept=0.95, predictive=False, **SHORT
    )
    assert compat.group(own_start, "log_likelihood") is None
    assert own_start.posterior["a"].shape == (2, 60)


def test_the_term_in_a_hierarchical_model():
    slopes = [0.5, 1.0, 1.5]
    models = [
        bf.examples.example1(a=a, seed=i, n_data=20_000, n_simulated=50_000).model()
        for i, a in enumerate(slopes)
    ]
    with pm.Model():
        each = pm.Normal("each", pm.Normal("mean", 1, 2), 0.5, shape=3, initval=np.ones(3))
        for i, model in enumerate(models):
            pm.Potential(f"run{i}", bf.log_likelihood(model, {"a": each[i]}))
        trace = pm.sample(
            500, tune=400, chains=2, cores=1, random_seed=1, progressbar=False, nuts_sampler="pymc"
        )
    grid = np.linspace(-0.5, 4, 900)
    likelihoods = np.exp([[-model.cost({"a": a}) / 2 for a in grid] for model in models])
    means = np.linspace(-2, 4, 3001)
    marginal = np.log(likelihoods @ stats.norm.pdf(grid[:, None], means, 0.5)).sum(
        axis=0
    ) + stats.norm.logpdf(means, 1, 2)
    assert_follows(trace.posterior["mean"].to_numpy(), means, marginal)
    assert bf.verdict(trace).good


def test_the_verdict_is_good_for_example_1_and_bad_for_a_run_made_to_fail(slope, slope_trace):
    assert (bf.verdict(slope_trace).good, bf.verdict(slope_trace).notes) == (True, [])
    wild = bf.sample(slope, seed=1, cores=1, step_scale=300, **{**SHORT, "tune": 0})
    verdict = bf.verdict(wild)
    assert not verdict.good
    assert [
        word for word in ("disagree", "effective", "diverged") if not any(word in f for f in verdict.faults)
    ] == []
    assert "CANNOT BE TRUSTED" in repr(verdict)


def test_the_verdict_names_a_mode_that_no_chain_visited():
    example = bf.examples.example2(seed=8)
    model = example.model(parameters={**example.parameters, "a3": bf.Parameter(13.5, bounds=(12, 20))})
    trace = bf.sample(
        model, seed=1, cores=1, step_scale=0.05, max_treedepth=1, **{**SHORT, "draws": 10, "tune": 0}
    )
    assert trace.posterior["a3"].max() < 16
    (note,) = (note for note in bf.verdict(trace).warnings if "second mode" in note)
    assert "no chain went there" in note
    assert 16.5 < float(note.split("a3 = ")[1].split(",")[0]) <= 20


def test_a_parameter_that_the_data_cannot_measure_is_named():
    example = bf.examples.example1(seed=1)
    channel = example.channel(
        samples={"s": bf.Simulation(example.simulation, weight="1 + x_true", scale="n")}
    )
    trace = bf.sample(
        bf.Model(channel, parameters={"n": bf.Parameter(1, bounds=(0.1, 3))}), seed=1, cores=1, **SHORT
    )
    assert any("cannot measure 'n'" in note for note in bf.verdict(trace).warnings)


def test_reserved_names_are_refused():
    example = bf.examples.example1(seed=1)
    model = example.model(parameters={"draw": example.parameters["a"]}, define={"a": "draw"})
    with pytest.raises(bf.InputError, match="named 'draw'"):
        bf.sample(model)
