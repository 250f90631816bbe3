import importlib.util
import json
import signal
import subprocess
import sys
import time
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import uproot

import bayesfit as bf
from bayesfit.bayesian.traces import open_trace, save_trace
from bayesfit.cli.compiling import announcing_compilation
from bayesfit.native import compiled

SHORT = ["--draws=300", "--tune=150", "--chains=2", "--cores=1", "--seed=1"]


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


def test_example_check_and_fit(command, tmp_path):
    assert command("example", "example2", "two", "--seed=3")[0] == 0
    status, out, _ = command("check", "two/analysis.toml")
    assert (status, "35 degrees of freedom" in out) == (0, True)
    status, out, _ = command("fit", "two/analysis.toml", "--json", "-o", "fit.json")
    assert (status, out) == (0, (tmp_path / "fit.json").read_text())
    assert json.loads(out)["values"] == bf.fit(bf.examples.example2(seed=3).model()).values
    status, _, err = command("example", "example1", "two")
    assert (status, "--force" in err) == (2, True)


def test_the_demo(command, tmp_path):
    status, out, err = command("demo", "-o", "out")
    assert (status, "The sampling is good" in out, "Wrote" in err) == (0, True, True)
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [
        "example2",
        "fit.json",
        "intervals.csv",
        "report.html",
        "trace.nc",
    ]
    table = bf.compare_intervals(bf.FitResult.load("out/fit.json"), open_trace("out/trace.nc"))
    written = pd.read_csv("out/intervals.csv")
    assert list(written) == ["parameter", *table]
    assert written.set_index("parameter").to_numpy() == pytest.approx(table.to_numpy())


def test_a_run_that_cannot_be_trusted_still_writes_and_exits_with_3(command, file, tmp_path):
    status, out, err = command("run", file, "-o", "out", "--draws=8", "--tune=0", "--cores=1", "--seed=1")
    assert (status, "CANNOT BE TRUSTED" in out, "Take more draws" in " ".join(err.split())) == (3, True, True)
    assert len(list((tmp_path / "out").iterdir())) == 4


def test_a_bound_only_warns_and_an_invalid_fit_exits_with_3(command, file):
    edit(file, "[-0.9, 10]", "[-0.9, 0.6]")
    status, out, err = command("fit", file)
    assert (status, "Note" in out, "at its bound" in err) == (0, False, True)
    edit(file, "[-0.9, 0.6]", "[0, inf]")
    edit(file, '"data.csv"', f"{{ values = {[i**3 for i in range(20)]} }}")
    assert command("fit", file)[0] == 3


def test_sample_scan_and_limit(command, file, tmp_path):
    assert command("sample", file, "-o", "deep/t.nc", *SHORT)[0] == 0
    assert open_trace("deep/t.nc").posterior["a"].shape == (2, 300)
    assert command("scan", file, "a", "--trace=deep/t.nc", "-o", "p.png")[0] == 0
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    status, out, _ = command("limit", file, "a", "--side=upper", "--toys=60", "--trace=deep/t.nc", "--seed=1")
    assert (status, "upper limit" in out, "credible" in out) == (0, True, True)
    other = bf.examples.example1(seed=2).write(tmp_path / "other")
    status, _, err = command("scan", other, "a", "--trace=deep/t.nc")
    assert (status, "other data" in err) == (2, True)


def test_contours(command, tmp_path, peaks_trace):
    save_trace(peaks_trace, "t.nc")
    file = bf.examples.example2(seed=8).write(tmp_path / "two")
    assert command("scan", file, "a1", "a3", "--cl=0.9", "--points=9", "--trace=t.nc", "-o", "c.svg")[0] == 0
    assert pd.read_csv("c.svg.csv").shape == (81, 3)


def test_calibrate_goes_on_from_its_folder(command, file):
    assert command("calibrate", file, "--toys=10", "--seed=1", "--at", "a=1")[0] == 0
    status, out, err = command("calibrate", file, "--toys=20", "--seed=1", "--at", "a=1")
    assert (status, "20 toys at a = 1" in out, "10 toys were taken" in err) == (0, True, True)
    expected = bf.calibrate(bf.load(file), toys=20, seed=1, values={"a": 1})
    assert pd.read_csv("analysis-calibration/toys.csv")["a_estimate"].to_numpy() == pytest.approx(
        expected.toys["a_estimate"]
    )


def test_nested_and_rank(command, file):
    flat = file.with_name("flat.toml")
    flat.write_text(file.read_text().replace("start = 0.5", "start = 0, fixed = true"))
    assert command("nested", file, "--null", "a=0")[:2] == command("nested", file, "--null", flat)[:2]
    status, out, _ = command("rank", flat, file, "--no-loo")
    assert (status, out.index("analysis.toml") < out.index("flat.toml")) == (0, True)


def test_the_homogeneity_test_of_tables_and_of_root_histograms(command):
    counts, sumw, sumw2 = np.array([[30, 50, 20, 41], [41, 37, 33, 29], [52, 40, 45, 30]], dtype=float)
    expected = f"{bf.homogeneity_test(bf.Binned(counts), bf.Binned(sumw, sumw2)).statistic:.2f}, ndof 2"
    pd.DataFrame({"x": range(4), "n": counts}).to_csv("d.csv", index=False)
    pd.DataFrame({"x": range(4), "n": sumw, "e": sumw2**0.5}).iloc[[2, 0, 3, 1]].to_csv("s.csv", index=False)
    status, out, err = command("test", "d.csv", "s.csv", "--values=n", "--errors=e")
    assert (status, expected in out, "different orders" in err) == (0, True, True)
    with uproot.recreate("h.root") as root:
        root["d"], root["s"] = ((values, np.arange(5.0)) for values in (counts, sumw))
    status, out, _ = command("test", "h.root:d", "h.root:s")
    assert (status, f"{bf.statistics.median_chi2(counts, sumw, sumw, sumw.sum()):.2f}" in out) == (0, True)


def test_the_homogeneity_test_of_bare_counts(command, tmp_path):
    (tmp_path / "d.txt").write_text("30 50 20 41\n")
    (tmp_path / "s.txt").write_text("41\n37\n33\n29\n")
    status, out, _ = command("test", "d.txt", "s.txt")
    simulated = [41, 37, 33, 29]
    assert (
        status,
        f"{bf.statistics.median_chi2([30, 50, 20, 41], simulated, simulated, 140):.2f}" in out,
    ) == (0, True)
    (tmp_path / "s.txt").write_text("x,n\n0,41\n1,37\n2,33\n3,29\n")
    status, _, err = command("test", "d.txt", "s.txt")
    assert (status, "--values" in err, "table =" in err) == (2, True, False)


def test_only_a_run_that_compiles_says_so(capsys, tmp_path):
    (tmp_path / "own.py").write_text("def doubled(x):\n    return 2 * x\n")
    spec = importlib.util.spec_from_file_location("own", tmp_path / "own.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    for times in (1, 0):
        with announcing_compilation(), mock.patch.dict(sys.modules, own=module):
            function = compiled(module.doubled)
            assert (function(1.5), function(2)) == (3, 4)
        assert capsys.readouterr().err.count("Compiling") == times


def test_reproduce(command, tmp_path):
    status, out, _ = command("reproduce", "-o", "paper", "--runs=2", "--workers=1")
    table = pd.read_csv("paper/table1.csv")
    assert (status, len(table), "True histograms" in out) == (0, 42, True)
    assert ",".join(table) == "sigma,bins,n_data,n_simulated,mean,error_up,error_down,size_percent"
    assert (tmp_path / "paper" / "figure2.png").exists()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["fit", "nowhere.toml"], "Cannot read"),
        (["fit", "FILE", "--cl=68"], "fraction"),
        (["run", "FILE", "-o", "FILE"], "it is a file"),
        (["sample", "FILE", "-o", "one"], "it is a folder"),
        (["calibrate", "FILE", "--at", "a"], "NAME=NUMBER"),
        (["scan", "FILE", "b"], "no parameter 'b'"),
        (["example", "exmple1", "x"], "Did you mean"),
        (["test", "a.csv", "b.csv"], "--values"),
        (["demo", "--seed=-1"], "--seed"),
        (["fit", "FILE", "--at", "a=1"], "Add --asimov"),
        (["fit", "FILE", "--asimov", "--at", "b=1"], "no parameter 'b'"),
        (["fit", "FILE", "--asimov", "--events=5", "--events=main=3"], "one number"),
        (["fit", "FILE", "--interval=b"], "no parameter 'b'"),
        (["fit", "FILE", "--patch=p.json"], "not JSON"),
        (["limit", "FILE"], "Name a parameter"),
        (["limit", "FILE", "a", "--method=cls", "--side=upper"], "no --side"),
        (["limit", "FILE", "a", "--method=clz"], "Did you mean 'cls'"),
        (["impacts", "FILE", "a", "-o", "a.txt"], ".png"),
        (["impacts", "FILE", "a", "--group=jets"], "LABEL=PATTERN"),
        (["nested", "FILE"], "--null"),
    ],
)
def test_bad_input_exits_with_2_and_no_traceback(command, file, arguments, words):
    status, out, err = command(*(file if item == "FILE" else item for item in arguments))
    assert (status, out, words in err, "Traceback" in err) == (2, "", True, False)


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_keeps_the_finished_fit_and_nothing_half_written(file, tmp_path):
    out = tmp_path / "out"
    arguments = [sys.executable, "-m", "bayesfit", "run", file, "-o", out, "--tune=1000000", "--cores=1"]
    with subprocess.Popen(
        arguments,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while not (out / "fit.json").exists() and process.poll() is None:
            time.sleep(0.05)
        time.sleep(3)
        process.send_signal(signal.SIGINT)
        try:
            err = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    assert (process.returncode, "Interrupted" in err, "Traceback" in err) == (130, True, False)
    assert [path.name for path in out.iterdir()] == ["fit.json"]
    assert bf.FitResult.load(out / "fit.json").valid
