"""Saved toys of every format. The files in toys1 were written by the first release, with the calls below."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import bayesfit as bf
from bayesfit.studies import checkpoint
from bayesfit.studies.reproduction import table1

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture
def saved(tmp_path):
    """Options that go on from the files of format 1, which must stay as they are."""
    shutil.copytree(DATA / "toys1", tmp_path, dirs_exist_ok=True)
    yield {"executor": 1, "progress": False, "checkpoint": tmp_path}
    assert all(
        (tmp_path / file.name).read_bytes() == file.read_bytes() for file in (DATA / "toys1").iterdir()
    )


@pytest.fixture(scope="module")
def narrow():
    """A width of 0.5 under a resolution of 1, for which the statistic has an artefact near zero."""
    rng = np.random.default_rng(0)
    true = rng.normal(0, 1, 20000)
    events = {"x": true + rng.normal(0, 1, 20000), "xt": true}
    data = {"x": rng.normal(0, 0.5, 5000) + rng.normal(0, 1, 5000)}
    sample = bf.Simulation(events, weight="exp(-0.5*(xt/sg)**2 + 0.5*xt**2)")
    channel = bf.Channel(data=data, bins={"x": np.linspace(-2, 2, 11)}, samples={"s": sample})
    return bf.Model(channel, parameters={"sg": bf.Parameter(0.5, bounds=(0.02, 2))})


def old_rows(result):
    (note,) = (note for note in result.notes if "format 1" in note)
    return checkpoint.read(note.split("goes on from ")[1].split(", which")[0])


@pytest.mark.parametrize(
    "options",
    [{"values": {"a": 1}, "seed": 7}, {"seed": 7}, {}, {"values": {"a": 1}}, {"values": "prior", "seed": 7}],
)
def test_calibrate_goes_on_from_format_1(slope, saved, options):
    study = bf.calibrate(slope, toys=5, **options, **saved)
    seed, rows = old_rows(study)
    assert study.seed == seed and "3 toys were taken" in study.notes[-1]
    assert list(study.toys["a_estimate"][:3]) == [rows[number]["a_estimate"] for number in range(3)]
    assert study.values is None or set(study.toys["a_true"]) == {rows[0]["a_true"]}
    assert [len(own) > 0 for own in study.toys["a_segments"]] == [False] * 3 + [True] * 2
    assert study.coverage["a"] == np.mean(study.toys["a_rise"] <= 1)
    again = bf.calibrate(slope, toys=5, **options, **saved)
    assert again.toys.equals(study.toys) and "5 toys were taken" in again.notes[-1]


@pytest.mark.parametrize(
    "options", [{"values": {"a": 1.0001}, "seed": 7}, {"seed": 8}, {"seed": 7, "cl": 0.9}]
)
def test_another_study_starts_afresh(slope, saved, options):
    assert not any("taken from" in note for note in bf.calibrate(slope, toys=1, **options, **saved).notes)


def test_toys_that_failed_for_want_of_events_are_done_again(saved):
    samples = {
        "s": bf.Template(bf.Binned(np.full(3, 1 / 3), np.zeros(3)), scale="s"),
        "b": bf.Template(bf.Binned(np.full(3, 0.5 / 3), np.zeros(3))),
    }
    channel = bf.Channel(data=bf.Binned([1, 0, 0]), bins={"x": [0, 1, 2, 3]}, samples=samples)
    model = bf.Model(channel, parameters={"s": bf.Parameter(1, bounds=(0, 30))}, statistic="poisson")
    study = bf.calibrate(model, toys=6, seed=7, **saved)
    assert sum(not row["valid"] for row in old_rows(study).rows.values()) == 4
    assert study.failed == 0


def test_blind_minima_are_fitted_again(narrow, saved):
    study = bf.calibrate(narrow, toys=8, values={"sg": 0.5}, seed=7, **saved)
    assert sum(row["sg_estimate"] < 0.1 for row in old_rows(study).rows.values()) == 2
    assert study.toys["sg_estimate"].min() > 0.3 and "6 toys were taken" in study.notes[-1]
    test = bf.nested_test({"sg": 0.5}, narrow, toys=8, seed=7, **saved)
    assert "8 are fitted again" in test.notes[-1]
    assert test.toys == pytest.approx(study.toys["sg_rise"], abs=0.02)


def test_a_nested_test_and_the_table_go_on_from_format_1(slope, saved):
    test = bf.nested_test({"a": 1.1}, slope, toys=4, seed=7, **saved)
    assert list(test.toys[:3]) == [row["rise"] for row in old_rows(test).rows.values()]
    table = table1(runs=2, seed=7, executor=1, checkpoint=saved["checkpoint"])
    rows = old_rows(table).rows
    assert table.found["mean"][0] == (rows[0]["a"] + rows[42]["a"]) / 2
    assert "84 toys were taken" in table.notes[-1]


def test_feldman_cousins_takes_only_rows_that_tested_the_same_value(slope, saved):
    def run():
        return bf.feldman_cousins(slope, "a", toys=10, cl=0.6827, seed=7, **saved)

    first = run()
    assert not any("taken from" in note for note in first.notes)
    (file,) = (path for path in saved["checkpoint"].iterdir() if checkpoint.version_of(path) == 2)
    assert {row["value"] for row in checkpoint.read(file).rows.values()} == set(first.belt.index)
    with file.open("a") as end:
        end.write(
            "\n" + json.dumps([0, {"value": 9.0, "truth": 9.0, "failure": "", "rise": 99.0, "estimate": 9.0}])
        )
    again = run()
    assert again.belt.equals(first.belt) and f"{10 * len(first.belt) - 1} toys were taken" in again.notes[-1]


def test_calibrate_goes_on_from_format_2(slope, tmp_path):
    shutil.copytree(DATA / "toys2", tmp_path, dirs_exist_ok=True)
    (file,) = tmp_path.iterdir()
    seed, rows = checkpoint.read(file)
    study = bf.calibrate(slope, toys=4, executor=1, progress=False, checkpoint=tmp_path)
    assert (study.seed, study.values["a"]) == (seed, rows[0]["a_true"])
    assert study.toys["a_segments"][0] == tuple(map(tuple, rows[0]["a_segments"]))
    assert "3 toys were taken" in study.notes[-1]
