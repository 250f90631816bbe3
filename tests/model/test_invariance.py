"""What must not change a result: order, scale, number types, file formats, pickling."""

import copy
import dataclasses
import gzip
import pickle
from concurrent.futures import ThreadPoolExecutor

import boost_histogram as bh
import h5py
import hist
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import uproot
from scipy import stats

import bayesfit as bf
from bayesfit.model import input_files

A = {"a": 0.8}
WEIGHTS = ["w * (1 + a * t)", "w * exp(-a * t)", "w * (1 + abs(a * t - y * z))"]


def same(model, other, rel=1e-9):
    assert model.cost(A) == pytest.approx(other.cost(A), rel=rel, abs=0)
    assert model.gradient(A) == pytest.approx(other.gradient(A), rel=100 * rel, abs=0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("weight", WEIGHTS)
def test_order_and_scale_change_nothing(weight, seed, build, sim, data, edges):
    rng, expected = np.random.default_rng(seed), build(weight=weight)

    def shuffled(table):
        order = rng.permutation(len(table["x"]))
        return {key: values[order] for key, values in table.items()}

    same(build(shuffled(sim), weight, data=shuffled(data)), expected)
    factor = 10 ** rng.uniform(-40, 40)
    same(build({**sim, "w": sim["w"] * factor}, weight), expected)
    same(build(weight=weight, scale=factor), expected)
    labels = np.array([-1, *rng.permutation(6), -1])
    sim, data = ({**table, "x": labels[np.digitize(table["x"], edges)]} for table in (sim, data))
    same(build(sim, weight, data=data, bins={"x": np.arange(7)}), expected)


@pytest.mark.parametrize("kind", [np.float32, np.float16, np.int8, np.uint8, np.int64])
def test_every_number_type_gives_the_float64_result(kind, build, sim):
    narrow = {key: (100 * np.clip(sim[key], 0, 1.2)).astype(kind) for key in ("x", "t", "w")}
    wide = {key: values.astype(float) for key, values in narrow.items()}
    counts = np.array([120, 110, 100, 90])
    options = {"weight": "w * w / 7 + a * (t - w)**2", "bins": {"x": np.array([0, 20, 50, 70, 101], kind)}}
    same(
        build(narrow, data=bf.Binned(counts.astype(kind)), **options),
        build(wide, data=bf.Binned(counts * 1.0), **options),
        rel=1e-14,
    )


def write_hdf5(path, table):
    with h5py.File(path, "w") as file:
        file["events"] = records(table)


def write_root(path, table, make):
    with uproot.recreate(path) as file:
        getattr(file, make)("events", table)


def records(table):
    return np.rec.fromarrays(list(table.values()), names=list(table)).view(np.ndarray)


FILES = {
    "csv": lambda path, table: pd.DataFrame(table).to_csv(path, index=False),
    "de.csv": lambda path, table: pd.DataFrame(table).to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "csv.gz": lambda path, table: path.write_bytes(gzip.compress(pl.DataFrame(table).write_csv().encode())),
    "txt": lambda path, table: np.savetxt(path, records(table), header=" ".join(table)),
    "parquet": lambda path, table: pl.DataFrame(table).write_parquet(path),
    "arrow": lambda path, table: pl.DataFrame(table).write_ipc(path),
    "npy": lambda path, table: np.save(path, records(table)),
    "npz": lambda path, table: np.savez(path, **table),
    "h5": write_hdf5,
    "tree.root": lambda path, table: write_root(path, table, "mktree"),
    "rntuple.root": lambda path, table: write_root(path, table, "mkrntuple"),
}
MEMORY = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "pyarrow": pa.table, "records": records}


@pytest.mark.parametrize("form", [*FILES, *MEMORY])
def test_every_format_gives_one_result(form, build, sim, data, edges, tmp_path):
    def stored(name, table):
        if form in MEMORY:
            return MEMORY[form](table)
        FILES[form](tmp_path / f"{name}.{form}", table)
        return f"{tmp_path / name}.{form}" + ":events" * form.endswith("root")

    rows = {"x": edges[:-1] + 0.1, "f": np.linspace(1, 2, 6)}
    model = build(stored("sim", sim), data=stored("data", data), per_bin=stored("rows", rows), scale="f")
    same(model, build(per_bin=rows, scale="f"), rel=1e-14)
    same(pickle.loads(pickle.dumps(model)), model, rel=1e-14)
    assert model.notes == []
    assert set(input_files(model)) == set(tmp_path.iterdir())


def test_every_kind_of_histogram_gives_one_result(build, data, tmp_path):
    bins = {"x": {"bins": 4, "range": (0, 1)}, "y": [-1, 0.2, 1]}
    counts = hist.Hist.new.Reg(4, 0, 1, name="x").Var(bins["y"], name="y").Double().fill(data["x"], data["y"])
    with uproot.recreate(tmp_path / "h.root") as file:
        file["h"] = counts
    x, y = np.broadcast_arrays(*counts.axes.centers)
    table = bf.BinnedTable({"x": x.ravel(), "y": y.ravel(), "n": counts.values().ravel()}, values="n")
    forms = [counts, counts.project("y", "x"), bh.Histogram(counts), f"{tmp_path}/h.root:h", table]
    expected = build(bins=bins, more={"more": bf.Template(bf.Binned(counts.values()))})
    with uproot.open(tmp_path / "h.root") as file:
        for form in [*forms, file["h"]]:
            model = build(bins=bins, data=form, more={"more": bf.Template(form)})
            same(pickle.loads(pickle.dumps(model)), expected, rel=1e-14)


def test_names_that_look_alike_stay_apart(build, sim):
    for names in (("x2", "x²"), ("x²", "x2")):
        events = {"x": sim["x"], names[0]: sim["t"], names[1]: sim["z"]}
        same(build(events, f"1 + a * `{names[0]}`"), build(weight="1 + a * t"))


def test_inputs_are_neither_changed_nor_followed(build, sim, data):
    before, parameters = copy.deepcopy((sim, data)), {"a": bf.Parameter(0.5, bounds=(0, 2))}
    edges, exclude = np.linspace(0, 1, 7), np.arange(6) == 0
    models = [
        build(weight=weight, bins={"x": edges}, exclude=exclude, parameters=parameters)
        for weight in (*WEIGHTS, lambda t, a: stats.norm.pdf(t, a))
    ]
    costs = [model.cost(A) for model in models]
    np.testing.assert_equal((sim, data), before)
    for array in (*sim.values(), *data.values(), edges, exclude):
        array[:] = 0
    parameters.clear()
    assert [model.cost(A) for model in models] == costs
    assert [pickle.loads(pickle.dumps(model)).cost(A) for model in models] == costs


def test_descriptions_are_immutable(build):
    model = pickle.loads(pickle.dumps(build()))
    channel = model.channels["main"]
    fields = {
        model: "fold",
        channel: "data",
        channel.samples["signal"]: "weight",
        model.parameters["a"]: "start",
    }
    for item, name in fields.items():
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(item, name, 1)
    for mapping in (model.channels, model.parameters, model.define, channel.samples, channel.bins):
        with pytest.raises(TypeError):
            mapping["new"] = 1
    with pytest.raises(ValueError, match="read-only"):
        channel.bins["x"][0] = -1


@pytest.mark.parametrize(
    "weight", [*WEIGHTS, lambda t, a: 1 + a * t, lambda t, a: stats.norm.pdf(t, a), "flux * exp(a * flux)"]
)
def test_models_pickle_before_and_after_use(weight, build):
    define = {"flux": lambda t: np.interp(t, [0, 1], [1, 2])}
    model = build(weight=weight, select=lambda z: z < 3, define=define, derived={"twice": "2 * a"})
    fresh = pickle.dumps(model)
    expected = model.cost(A), model.gradient(A), repr(model), model.notes
    twins = [pickle.loads(fresh), pickle.loads(pickle.dumps(model)), copy.deepcopy(model)]
    del model
    for twin in twins:
        assert (twin.cost(A), twin.gradient(A), repr(twin), twin.notes) == expected


def test_threads_may_share_a_model_from_its_first_use(build):
    model, points = build(weight=WEIGHTS[1]), [{"a": a} for a in np.linspace(0, 2, 40)]
    with ThreadPoolExecutor(4) as pool:
        for _ in range(5):
            twin = pickle.loads(pickle.dumps(model))
            assert list(pool.map(twin.cost, points)) == list(map(model.cost, points))


def test_the_repr_shows_every_assumption(build, sim):
    parameters = {
        "a": bf.Parameter(0.5, bounds=(-0.9, 10)),
        "b": bf.Parameter(1, constraint=(1, 0.2), prior="LogNormal(0, 1)"),
        "c": bf.Parameter(2, fixed=True),
    }
    more = {"noise": bf.Template(bf.Binned([5] * 6), scale="b * c")}
    model = build(parameters=parameters, more=more, select="z < 90", exclude="x < 0.1", define={"u": "2 * t"})
    used, outside = ((sim["x"] >= 1 / 6) & (sim["x"] < 1)).sum(), ((sim["x"] < 0) | (sim["x"] >= 1)).sum()
    shown = " ".join(repr(model).split())
    for fact in (
        "median statistic: 2 free parameters, 2 degrees of freedom",
        "a 0.5 [-0.9, 10] flat",
        "1 ± 0.2 LogNormal(0, 1) × the constraint",
        "c 2 [-inf, inf] fixed",
        "u 2 * t",
        "x (6 bins, 0 to 1); 5 of 6 bins used; 1 excluded; select z < 90",
        f"signal {used:,} {outside} exact moments of 2 terms w * (1 + a * t)",
        "noise 25 template b * c",
    ):
        assert fact in shown
    assert "z &lt; 90" in model._repr_html_()


@pytest.mark.parametrize(("unit", "high"), [(1e-30, np.inf), (1e30, np.inf), (1e-160, np.inf), (1, 1e300)])
def test_what_can_be_measured_depends_on_neither_units_nor_bounds(unit, high):
    x = np.arange(10) + 0.5
    scale = f"100 + height / {unit} * exp(-c * rate / {unit})"
    sample = bf.Template(bf.Binned(np.ones(10), 0), scale=scale, per_bin={"x": x, "c": x})
    channel = bf.Channel(
        data=bf.Binned(np.rint(100 + 25 * np.exp(-x / 7))), bins={"x": range(11)}, samples={"s": sample}
    )
    parameters = dict.fromkeys(("height", "rate"), bf.Parameter(0, bounds=(0, high)))
    model = bf.Model(channel, parameters=parameters, statistic="poisson")
    assert (model.ndof, model.notes) == (8, [])


@pytest.mark.parametrize("high", [10, 1e5, 1e100])
def test_a_start_on_a_peak_hides_no_parameter(high):
    sample = bf.Template(bf.Binned([1, 2], 0), scale="10 + 90 * exp(-0.5 * ((m - 1) / 0.1)**2)")
    channel = bf.Channel(data=bf.Binned([100, 200]), bins={"x": range(3)}, samples={"s": sample})
    model = bf.Model(channel, parameters={"m": bf.Parameter(1, bounds=(1e-3, high))}, statistic="poisson")
    assert (model.ndof, model.notes) == (1, [])
