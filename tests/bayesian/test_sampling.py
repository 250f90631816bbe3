import signal
import threading

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.signal import lfilter as signal_filter

import bayesfit as bf
from bayesfit.bayesian import compat, drawing, mixing, nuts
from tests.bayesian.posteriors import assert_follows

SHORT = {"draws": 60, "tune": 60, "chains": 2, "progressbar": False, "compute_convergence_checks": False}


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
    again = bf.sample(slope, seed=seed, cores=2, **SHORT)
    assert np.array_equal(first.posterior["a"], again.posterior["a"])
    assert np.array_equal(first.posterior_predictive["counts"], again.posterior_predictive["counts"])
    here, spawned = (
        bf.sample(slope, seed=seed, nuts_sampler="pymc", **SHORT, **options).posterior["a"]
        for options in ({"cores": 1}, {"cores": 2, "mp_ctx": "spawn"})
    )
    assert np.array_equal(here, spawned)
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


def test_the_verdict_is_good_for_example_1_and_bad_for_a_run_made_to_fail(slope, slope_trace):
    assert (bf.verdict(slope_trace).good, bf.verdict(slope_trace).notes) == (True, [])
    wild = bf.sample(slope, seed=1, cores=1, step_scale=300, **{**SHORT, "tune": 0})
    verdict = bf.verdict(wild)
    assert not verdict.good
    assert [
        word for word in ("disagree", "effective", "diverged") if not any(word in f for f in verdict.faults)
    ] == []
    assert "CANNOT BE TRUSTED" in repr(verdict)


def test_the_headline_does_not_say_good_where_the_chains_disagree_a_little():
    draws = np.random.default_rng(1).normal(size=(4, 2000)) + np.vstack([0, 0, 0, 0.45])
    verdict = bf.verdict(compat.new_trace({"posterior": xr.Dataset({"a": (("chain", "draw"), draws)})}))
    assert (1.01 < verdict.r_hat < 1.05, verdict.good) == (True, True)
    assert "good" not in verdict.headline


@pytest.mark.parametrize("length", [7, 50, 401])
def test_r_hat_and_ess_are_those_of_arviz(length):
    rng = np.random.default_rng(length)
    draws = np.array(
        [signal_filter([1], [1, -rho], rng.normal(size=(3, length))) for rho in (-0.6, 0, 0.5, 0.97)]
    )
    draws = np.concatenate([draws, np.rint(draws[2:]), draws[:1] + np.vstack([0, 0, 2])])
    dataset = xr.Dataset({"x": (("k", "chain", "draw"), draws)}).transpose("chain", "draw", "k")
    assert mixing.r_hat(draws) == pytest.approx(compat.az.rhat(dataset)["x"].to_numpy(), rel=1e-9)
    assert mixing.ess_bulk(draws) == pytest.approx(compat.az.ess(dataset)["x"].to_numpy(), rel=1e-9)


def test_the_trace_has_the_type_and_the_statistics_of_pymcs(slope, slope_trace):
    theirs = bf.sample(slope, seed=1, cores=1, nuts_sampler="pymc", **SHORT)
    assert type(slope_trace) is type(theirs)
    assert slope_trace.posterior.attrs["inference_library"] == "nutpie"
    kinds = [
        {k: v.dtype.kind for k, v in trace.sample_stats.data_vars.items()} for trace in (slope_trace, theirs)
    ]
    assert kinds[0] == kinds[1]


def test_an_interrupt_of_the_default_sampler_keeps_the_draws(slope, monkeypatch):
    def interrupted(*arguments, advance, **options):
        def count(amount):
            done.append(amount)
            if sum(done) > 3000:
                raise KeyboardInterrupt

        done = []
        return nuts.run_chains(*arguments, advance=count, **options)

    monkeypatch.setattr(drawing, "run_chains", interrupted)
    trace = bf.sample(slope, seed=1, cores=2, predictive=False, **{**SHORT, "draws": 10**7})
    assert 1000 < trace.posterior["a"].size < 10**6
    assert any("draws that were asked for" in note for note in bf.verdict(trace).warnings)
    with pytest.raises(KeyboardInterrupt):
        bf.sample(slope, seed=1, cores=1, **{**SHORT, "tune": 10**7})


def test_an_exception_from_a_python_weight_is_raised_from_within_the_chains():
    def weight(x_true, a):
        if threading.current_thread() is not threading.main_thread() and float(a) > 1.1:
            raise ZeroDivisionError("mine")
        return 1 + float(a) * x_true

    example = bf.examples.example1(n_data=1000, n_simulated=1000, seed=1)
    channel = example.channel(samples={"s": bf.Simulation(example.simulation, weight=weight)})
    with pytest.raises((ZeroDivisionError, bf.InputError), match="mine"):
        bf.sample(bf.Model(channel, parameters=example.parameters), seed=1, **SHORT)


@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt])
@pytest.mark.parametrize("step", ["jump", "derived_of", "groups.log_prior", "groups.posterior_groups"])
def test_nothing_after_the_draws_loses_them(peaks, monkeypatch, step, error):
    def fail(*_):
        raise error("late")

    monkeypatch.setattr(f"bayesfit.bayesian.completion.{step}", fail)
    with pytest.warns(Warning, match="The draws are kept.*late"):
        trace = bf.sample(peaks, seed=1, cores=1, **SHORT)
    assert trace.posterior["a1"].shape == (2, 60)
    assert compat.group(trace, "prior") is not None
    verdict = bf.verdict(trace)
    assert any("late" in note for note in (verdict.faults if step == "jump" else verdict.warnings))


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
