"""One seed gives the same toys wherever they run and whatever interrupts them."""

import contextlib
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import psutil
import pytest
from distributed import LocalCluster

import bayesfit as bf
from bayesfit.studies import checkpoint
from bayesfit.studies.workers import Study, Workers

TOYS = 240


def toys_of(model, **options):
    return bf.calibrate(model, **{"toys": TOYS, "values": {"a": 1}, "seed": 7, "progress": False, **options})


@pytest.fixture(scope="module")
def reference(slope):
    return toys_of(slope, executor=1).toys


def saved(folder):
    return sum(len((checkpoint.read(path) or (0, {}))[1]) for path in Path(folder).glob("toys-*.jsonl"))


def once_under_way(folder, action):
    deadline = time.monotonic() + 240
    while not saved(folder) and time.monotonic() < deadline:
        time.sleep(0.005)
    action()


@contextlib.contextmanager
def killing_midway(folder, choose):
    done_by_then = []

    def kill():
        done_by_then.append(saved(folder))
        choose().kill()

    thread = threading.Thread(target=once_under_way, args=(folder, kill))
    thread.start()
    yield
    thread.join()
    assert 0 < done_by_then[0] < TOYS


def test_threads(slope, reference):
    with ThreadPoolExecutor(2) as pool:
        pd.testing.assert_frame_equal(toys_of(slope, executor=pool).toys, reference, check_exact=True)
    assert not toys_of(slope, toys=3, seed=8, executor=1).toys.equals(reference[:3])


def test_two_processes_of_which_one_is_killed(slope, reference, tmp_path):
    def a_worker():
        return next(
            child for child in psutil.Process().children() if "LokyProcess" in " ".join(child.cmdline())
        )

    with killing_midway(tmp_path, a_worker):
        found = toys_of(slope, executor=2, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(found.toys, reference, check_exact=True)


def test_a_dask_cluster_of_which_one_worker_is_killed(slope, reference, tmp_path):
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1")
    with cluster, killing_midway(tmp_path, lambda: psutil.Process(cluster.workers[0].pid)):
        found = toys_of(slope, executor=cluster.scheduler_address, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(found.toys, reference, check_exact=True)


def test_a_study_that_is_killed_goes_on(slope, reference, tmp_path):
    code = (
        "import sys, bayesfit as bf; bf.calibrate(bf.examples.example1(seed=1).model(), toys=100_000, values={'a': 1}, "
        "seed=7, executor=1, checkpoint=sys.argv[1])"
    )
    with subprocess.Popen([sys.executable, "-c", code, tmp_path]) as process:
        once_under_way(tmp_path, process.kill)
    (file,) = tmp_path.glob("toys-*.jsonl")
    os.truncate(file, file.stat().st_size - 9)  # as if it had died in the middle of a row
    before = saved(tmp_path)
    found = toys_of(slope, executor=1, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(found.toys, reference, check_exact=True)
    assert f"{before} toys were taken from" in found.notes[-1]
    assert saved(tmp_path) == TOYS


def test_a_study_without_a_seed_keeps_the_one_it_drew_and_another_model_starts_afresh(slope, tmp_path):
    first = toys_of(slope, toys=3, seed=None, checkpoint=tmp_path)
    assert toys_of(slope, toys=5, seed=None, checkpoint=tmp_path).toys[:3].equals(first.toys)
    other = toys_of(bf.examples.example1(seed=2).model(), toys=3, seed=None, checkpoint=tmp_path)
    assert not any("taken from" in note for note in other.notes)


def test_large_work_reaches_every_worker_and_errors_come_back():
    ballast = bytes(300_000)
    with ThreadPoolExecutor(3) as pool, Workers(pool) as workers:
        study = Study(workers, 5, None, None)
        rows = study.run(lambda seed, number: {"x": seed + number + len(ballast)}, range(200), "")
        assert [row["x"] for row in rows] == list(range(300_005, 300_205))
        with pytest.raises(ZeroDivisionError):
            study.run(lambda seed, number: {"x": 1 / (number - 50)}, range(200), "")


def test_saved_toys_of_format_1_are_read():
    seed, rows = checkpoint.read(Path(__file__).parents[1] / "data" / "results1" / "toys.jsonl")
    assert (seed, sorted(rows), rows[0]["valid"], rows[2]["a_true"]) == (7, [0, 1, 2], True, 1)
