"""A trace works with ArviZ, fresh and after it was stored."""

from dataclasses import replace
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest

import bayesfit as bf
from bayesfit.bayesian import compat
from bayesfit.bayesian.traces import open_trace, record_of, save_trace

GROUPS = "posterior sample_stats observed_data posterior_predictive log_likelihood log_prior prior prior_predictive"
STORED = sorted((Path(__file__).parents[1] / "data" / "results1").glob("trace-*.nc"))


@pytest.fixture(scope="module", params=["fresh", "stored"])
def trace(request, peaks_trace, tmp_path_factory):
    if request.param == "fresh":
        return peaks_trace
    path = tmp_path_factory.mktemp("trace") / "trace.nc"
    peaks_trace.to_netcdf(str(path))
    return az.from_netcdf(str(path))


@pytest.fixture(scope="module")
def one_peak():
    example = bf.examples.example2(seed=8)
    weight = example.weight.replace(" + 1 / ((x_true - a3)**2 + 1)", "").replace("a1", "1")
    channel = example.channel(samples={"signal": bf.Simulation(example.simulation, weight=weight)})
    model = bf.Model(channel, parameters={"a2": example.parameters["a2"]})
    return bf.sample(model, tune=200, cores=1, seed=1, progressbar=False)


def test_groups_and_coordinates(trace, peaks):
    assert [name for name in GROUPS.split() if compat.group(trace, name) is None] == []
    counts = trace.observed_data["counts"]
    assert counts["bin"][0] == "main: x in [4, 4.3)"
    assert set(counts["channel"].to_numpy()) == {"main"}
    assert np.array_equal(counts, np.histogram(peaks.channels["main"].data["x"], 40, (4, 16))[0])
    assert trace.log_likelihood["counts"].dims == ("chain", "draw", "bin")
    assert list(az.summary(trace).index) == ["a1", "a2", "a3", "gap"]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_compare_prefers_two_peaks(trace, one_peak):
    assert list(az.compare({"one": one_peak, "two": trace}).index) == ["two", "one"]
    loo = az.loo(trace)
    assert (loo.p if compat.NEWER else loo.p_loo) == pytest.approx(3, abs=2)


@pytest.mark.parametrize("name", ["trace", "rank", "energy", "ppc"])
def test_plots(trace, name):
    plt.close("all")
    if name != "ppc":
        getattr(az, f"plot_{name}")(trace)
    elif compat.NEWER:
        az.plot_ppc_dist(trace, kind="ecdf", num_samples=10)
        az.plot_ppc_interval(trace)
    else:
        az.plot_ppc(trace, num_pp_samples=10)
    assert all(any(axes.has_data() for axes in plt.figure(number).axes) for number in plt.get_fignums())
    assert plt.get_fignums()
    plt.close("all")


def test_saving_keeps_the_verdict(peaks_trace, tmp_path):
    save_trace(peaks_trace, tmp_path / "t.nc")
    assert bf.verdict(open_trace(tmp_path / "t.nc")) == bf.verdict(peaks_trace)
    (tmp_path / "cut.nc").write_bytes((tmp_path / "t.nc").read_bytes()[:5000])
    with pytest.raises(bf.InputError, match="cut off"):
        open_trace(tmp_path / "cut.nc")


@pytest.mark.parametrize("generation", [0, 1])
def test_traces_of_format_1_from_either_generation_open_whole(generation):
    stored = open_trace(STORED[generation])
    assert [name for name in GROUPS.split() if compat.group(stored, name) is None] == []
    assert (record_of(stored).seed, record_of(stored).bounds["a3"]) == (1, [12, 16])
    table = bf.compare_intervals(bf.FitResult.load(STORED[0].with_name("fit.json")), stored)
    assert table["posterior_median"]["a2"] == np.median(stored.posterior["a2"])
    assert bf.verdict(stored).p_value == stored.posterior_predictive.attrs["p_value"]


def test_a_trace_of_format_1_gets_a_verdict_that_names_the_modes_it_did_not_weigh():
    stored = open_trace(STORED[0])
    record = record_of(stored)
    other = {
        **record.modes[0],
        "values": {**record.modes[0]["values"], "a3": 18.0},
        "rise": 1.0,
        "visits": 0.0,
    }
    posterior = replace(record, modes=[record.modes[0], other]).stamped(compat.group(stored, "posterior"))
    compat.set_group(stored, "posterior", posterior)
    verdict = bf.verdict(stored)
    assert (record.format, verdict.modes) == (1, [])
    assert any("second mode" in note and "no chain went there" in note for note in verdict.warnings)


def test_a_trace_of_format_2_opens_with_its_modes():
    stored = open_trace(STORED[0].parents[1] / "traces2" / "trace-arviz0.nc")
    (negative,) = (mode for mode in bf.verdict(stored).modes if mode.values["a"] < 0)
    assert record_of(stored).format == 2
    assert negative.mass == pytest.approx(float((stored.posterior["a"] < 0).mean()), abs=0.02)
