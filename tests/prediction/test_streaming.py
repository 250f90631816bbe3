"""Events that stay in their files, read here or by an executor, give what events in memory give."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import bayesfit as bf
from bayesfit.inputs import Table
from bayesfit.prediction import source

A = {"a": (0.5, 0, 2)}
WEIGHTS = {
    "w * (1 + a * t)": "exact moments of 2 terms, streamed",
    "w * exp(a * t)": "nodes, streamed",
    "exp(a * t * u) / (3 + a * t)": "nodes, streamed",
    "1 + abs(a * t - u * v)": "event kernel",
    (lambda t, a: np.exp(float(a) * t)): "Python function",
}


@pytest.fixture
def events(simulate):
    return simulate(6000)


@pytest.fixture
def files(events, tmp_path):
    """The events in files of several formats; one is empty, and one has a footer beyond its first block."""
    frame = pd.DataFrame(events)
    frame[:1000].to_parquet(tmp_path / "1.parquet", row_group_size=300)
    frame[:0].to_parquet(tmp_path / "2.parquet")
    frame[1000:1003].to_feather(tmp_path / "3.feather")
    text = frame[1003:].iloc[:, ::-1].rename(columns=str.upper).to_csv(index=False)
    (tmp_path / "4.csv").write_text(text + "End of export\n")
    return sorted(tmp_path.iterdir())


def check_same(model, expected):
    for values in ({"a": 0.0}, {"a": 0.9}, {"a": 2.0}):
        assert model.cost(values) == pytest.approx(expected.cost(values), rel=1e-8)
        assert model.gradient(values) == pytest.approx(expected.gradient(values), rel=1e-6)
    assert [note for note in model.notes if "4.csv is taken for a footer" not in note] == expected.notes
    assert len(model.notes) == len(expected.notes) + 1


@pytest.mark.parametrize("room", [0, 60_000])
@pytest.mark.parametrize("weight", WEIGHTS)
def test_streaming_gives_the_held_result(weight, room, build, events, files, monkeypatch):
    expected = build(events, weight, A, fold="events")
    monkeypatch.setattr(source, "KEPT_BYTES", room)
    monkeypatch.setattr(Table.chunks, "__defaults__", (700,))
    model = build(files, weight, A)
    assert WEIGHTS[weight] in repr(model)
    check_same(model, expected)
    check_same(pickle.loads(pickle.dumps(model)), expected)
    assert bf.fit(model, intervals=False).statistic == pytest.approx(bf.fit(expected).statistic, abs=1e-3)


@pytest.fixture(params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "threads":
        with ThreadPoolExecutor(2) as pool:
            yield pool
    elif request.param == "processes":
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield pool
    else:
        distributed = pytest.importorskip("distributed")
        options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
        with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
            yield client.get_executor()


def test_files_are_read_on_any_executor(executor, build, events, files, monkeypatch):
    define = {"flux": lambda t: np.interp(t, [0, 1], [1, 2])}
    for room in (1e9, 0):
        monkeypatch.setattr(source, "KEPT_BYTES", room)
        for weight in [*WEIGHTS, "flux * exp(a * flux)"]:
            model = build(files, weight, A, executor=executor, define=define)
            check_same(
                pickle.loads(pickle.dumps(model)), build(events, weight, A, fold="events", define=define)
            )

    pd.DataFrame({**events, "t": np.where(np.arange(6000) % 1000 == 5, np.nan, 1)}).to_parquet(files[1])
    with pytest.raises(bf.InputError, match=r"6 selected rows .* row 5 of 2.parquet"):
        build(files, "1 + a * t", A, executor=executor)
    files[3].write_text(files[3].read_text()[:-60])
    with pytest.raises(bf.InputError, match=r"4.csv.*cut off"):
        build(files, "1 + a * t", A, executor=executor)


def test_events_that_will_not_fit_are_refused_before_loading(build, files, monkeypatch):
    assert 1e7 < source.available_memory() < 1e15
    monkeypatch.setattr(source, "KEPT_BYTES", 0)
    monkeypatch.setattr(source, "available_memory", lambda: 1e5)
    monkeypatch.delattr(source.Events, "joined")
    assert "streamed" in repr(build(files, "exp(a * t)", A))
    for weight, fold in (("exp(a * t)", "events"), ("1 + abs(a * t - u * v)", "auto")):
        with pytest.raises(bf.InputError, match=r"must be held in memory.*0.0001 GB are free"):
            build(files, weight, A, fold=fold)


def test_streamed_events_are_read_again_where_compression_fails(build, events, files, monkeypatch):
    monkeypatch.setattr(source, "KEPT_BYTES", 0)
    model, far = build(files, "2 + sin(a * t)", A), {"a": 500}
    with pytest.warns(RuntimeWarning, match="reads the events again"):
        assert model.cost(far) == pytest.approx(build(events, "2 + sin(a * t)", A, fold="events").cost(far))
    pd.DataFrame(events).to_parquet(files[0])
    with pytest.warns(RuntimeWarning), pytest.raises(bf.InputError, match="has changed or moved"):
        model.cost(far)
