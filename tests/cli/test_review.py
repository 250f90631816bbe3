"""Workspaces, expected results, impacts and limits on the command line."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bayesfit as bf
from bayesfit.bayesian.traces import open_trace
from bayesfit.cli.compiling import COMPILING

SHORT = ["--draws=300", "--tune=150", "--chains=2", "--cores=1", "--seed=1"]
PATCHED = ["w.json", "--patch=signal.json", "--measurement=second"]


@pytest.fixture
def workspace(tmp_path):
    modifiers = [
        {"name": "JET_scale", "type": "histosys", "data": {"hi_data": [55, 21], "lo_data": [46, 19]}},
        {"name": "rate", "type": "normsys", "data": {"hi": 1.1, "lo": 0.9}},
    ]
    settings = [[{"name": "mu", "bounds": [[0, high]]}] for high in (1.5, 8)]
    background = {
        "channels": [{"name": "SR", "samples": [{"name": "b", "data": [50, 20], "modifiers": modifiers}]}],
        "observations": [{"name": "SR", "data": [53, 27]}],
        "measurements": [
            {"name": name, "config": {"poi": "mu", "parameters": own}}
            for name, own in zip(("first", "second"), settings, strict=True)
        ],
        "version": "1.0.0",
    }
    signal = {"name": "s", "data": [2, 9], "modifiers": [{"name": "mu", "type": "normfactor", "data": None}]}
    (tmp_path / "w.json").write_text(json.dumps(background))
    (tmp_path / "signal.json").write_text(
        json.dumps([{"op": "add", "path": "/channels/0/samples/1", "value": signal}])
    )
    return bf.from_histfactory(tmp_path / "w.json", patch=tmp_path / "signal.json", measurement="second")


def counting(
    folder, data, signal="[10]", background="[3]", parameter="{ start = 0.5, bounds = [0, 3] }", scale="mu"
):
    bins = len(json.loads(signal))
    (folder / "counting.toml").write_text(
        f"""statistic = "poisson"
parameters.mu = {parameter}
[channels.main]
{f"data = {{ values = {data} }}" if data else ""}
bins.x = {list(range(bins + 1))}
samples.s = {{ histogram = {{ values = {signal}, variances = 0 }}, scale = "{scale}" }}
samples.b = {{ histogram = {{ values = {background}, variances = 0 }} }}
"""
    )
    return "counting.toml"


def test_every_command_takes_a_workspace_and_its_parameter(command, workspace):
    status, out, _ = command("fit", *PATCHED, "--json", "--interval=mu")
    assert (status, out) == (0, bf.fit(workspace, intervals=["mu"]).to_json())
    assert "[0, 8]" in command("check", *PATCHED)[1]
    assert command("scan", *PATCHED, "--no-posterior", "--points=5", "-o", "p.svg")[0] == 0
    assert list(pd.read_csv("p.svg.csv")) == ["mu", "rise"]
    assert command("nested", *PATCHED)[1] == command("nested", *PATCHED, "--null=mu=0")[1] != ""
    assert (
        "3 toys at mu = 1"
        in command("calibrate", *PATCHED, "--toys=3", "--at=1", "--workers=1", "--interval=mu")[1]
    )
    assert pd.read_csv("w-calibration/toys.csv")["mu_segments"].str.fullmatch(r"\[[\d.]+, [\d.]+\]").all()
    shutil.copy("w.json", "twin.json")
    status, out, _ = command("rank", *PATCHED, "twin.json", "--no-loo")
    assert (status, out.count(f"{bf.fit(workspace).statistic:.2f}") >= 2) == (0, True)
    status, _, err = command("limit", "w.json")
    assert (status, "Name a parameter" in err) == (2, True)


def test_the_cls_limit(command, workspace, tmp_path):
    status, out, _ = command("limit", *PATCHED, "--method=cls", "--no-posterior")
    expected = bf.upper_limit(workspace, "mu", cl=0.95)
    assert (status, "asymptotic" in out, f"{expected.observed:.4g}" in out) == (0, True, True)
    np.testing.assert_allclose(pd.read_csv("w-limit/cls.csv", index_col="value"), expected.curve)
    assert (tmp_path / "w-limit" / "cls.png").read_bytes().startswith(b"\x89PNG")


def test_an_expected_limit_is_for_no_signal(command, workspace):
    assert command("limit", *PATCHED, "--method=cls", "--no-posterior", "--asimov")[0] == 0
    curve = pd.read_csv("w-limit/cls.csv")
    assert curve["asimov"].all()
    np.testing.assert_allclose(curve["observed"], curve["expected_median"], atol=1e-3)


def test_impacts(command, workspace, tmp_path):
    status, out, _ = command("impacts", *PATCHED, "-o", "i.pdf", "--group", "jets=JET_*")
    assert (status, "Impacts on mu" in out, "share of the variance" in out) == (0, True, True)
    ranking, parts = (pd.read_csv(name, index_col=0) for name in ("i.pdf.csv", "i.pdf.breakdown.csv"))
    np.testing.assert_allclose(ranking, bf.impacts(workspace, "mu"))
    assert list(parts.index) == ["data", "simulation", "jets", "other", "total"]
    assert (tmp_path / "i.pdf").read_bytes().startswith(b"%PDF")


def test_the_bayes_factor(command, tmp_path):
    status, out, _ = command("nested", counting(tmp_path, [9]), "--null=mu=0", "--bayes", "--seed=1")
    exact = integrate.quad(lambda mu: stats.poisson.pmf(9, 3 + 10 * mu) / 3, 0, 3)[0] / stats.poisson.pmf(
        9, 3
    )
    found = float(out[out.index("Bayes factor") :].split("\n")[3].split()[0])
    assert (status, found) == (0, pytest.approx(np.log(exact), abs=0.1))


def test_an_experiment_without_data(command, tmp_path):
    file = counting(tmp_path, None, "[10, 90]", "[100, 10]")
    assert "none yet" in command("check", file)[1]
    status, _, err = command("fit", file)
    assert (status, "use --asimov" in err, "model." in err) == (2, True, False)
    saved = json.loads(command("fit", file, "--asimov", "--at=mu=1", "--json")[1])
    assert (saved["expected"], saved["values"]["mu"]) == (True, pytest.approx(1))
    assert saved["covariance"]["mu"]["mu"] == pytest.approx(1 / (10**2 / 110 + 90**2 / 100), rel=1e-3)


def test_more_events_make_an_expected_error_smaller(command, file):
    def variance(events):
        out = command("fit", file, "--asimov", f"--events={events}", "--json")[1]
        return json.loads(out)["covariance"]["a"]["a"]

    assert variance("main=50") == variance(50) == pytest.approx(2 * variance(100), rel=0.05)


def test_sets_of_several_pieces_are_in_every_table(command, tmp_path):
    file = counting(tmp_path, [103], "[25]", parameter="{ start = 1, bounds = [-4, 4] }", scale="mu**2")
    status, out, _ = command("run", file, "-o", "out", "--draws=1000", "--tune=300", "--cores=1", "--seed=1")
    row = pd.read_csv("out/intervals.csv").iloc[0]
    for key in ("minos_segments", "credible_segments"):
        ends = json.loads(f"[{row[key].replace('] [', '], [')}]")
        np.testing.assert_allclose(ends, [[-2.1, -1.9], [1.9, 2.1]], atol=0.03)
    page = (tmp_path / "out" / "report.html").read_text()
    assert (status, "2 modes" in " ".join(out.split()), page.count("<br>and "), 'id="modes"' in page) == (
        0,
        True,
        2,
        True,
    )
    assert "  and" in command("sample", file, *SHORT)[1]


def test_expected_results_do_not_depend_on_where_the_data_lie(command, tmp_path):
    folder, outputs = tmp_path / "out", []
    commands = [
        ["run", "-o", "out", *SHORT],
        ["scan", "mu", "--points=7", "-o", "out/scan.svg", "--trace=out/trace.nc"],
        ["impacts", "mu", "-o", "out/impacts.svg"],
        ["limit", "mu", "--method=cls", "-o", "out", "--no-posterior"],
        ["sample", "-o", "out/trace.nc", *SHORT],
    ]
    for counts in ([311, 127, 59, 23], [23, 311, 127, 59]):
        # The data stand in the analysis file itself, and their total scales a statistic of shapes.
        (tmp_path / "a.toml").write_text(
            f"""statistic = "all-bins"
parameters.mu = {{ start = 1, bounds = [0, 20] }}
[channels.main]
data = {{ values = {counts} }}
bins.x = [0, 1, 2, 3, inf]
samples.s = {{ histogram = {{ values = [10, 80, 300, 90] }}, scale = "mu" }}
samples.b = {{ histogram = {{ values = [900, 700, 500, 300] }}, systematics.rate = {{ up = 1.1 }} }}
"""
        )
        printed = [command(name, "a.toml", *rest, "--asimov") for name, *rest in commands]
        for status, out, err in printed:
            assert (status in (0, 3), "Asimov" in out, "Asimov" in err) == (True, True, True)
        files = {path.name: path.read_bytes() for path in folder.iterdir() if path.suffix != ".nc"}
        trace = open_trace(folder / "trace.nc")
        numbers = [
            trace[group][name].values.tolist()
            for group, name in (("posterior", "mu"), ("observed_data", "counts"))
        ]
        outputs.append(
            (
                [(status, out, err.replace(COMPILING + "\n", "")) for status, out, err in printed],
                files,
                numbers,
            )
        )
    assert outputs[0] == outputs[1]
    assert all(
        b"simov" in content or b'"expected": true' in content
        for name, content in files.items()
        if name != "cls.png"
    )
    assert len(files) == 10
