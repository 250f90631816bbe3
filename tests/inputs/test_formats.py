"""One data set through every format, and what each format refuses."""

import bz2
import gzip
import lzma
import pickle
import zipfile
from decimal import Decimal

import awkward as ak
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot

from bayesfit.errors import InputError
from bayesfit.inputs import TextTable, open_table

RNG = np.random.default_rng(6)
SIZE = 257
DATA = {
    "x": RNG.normal(size=SIZE),
    "n": RNG.integers(-1000, 1000, SIZE).astype(np.int32),
    "w": RNG.random(SIZE).astype(np.float32),
    "ok": RNG.random(SIZE) < 0.5,
}
RECORDS = np.rec.fromarrays(list(DATA.values()), names=list(DATA)).view(np.ndarray)
CSV = pd.DataFrame(DATA).astype({"w": float}).to_csv(index=False).encode()
LISTS = [[1.5, 2.5], [], [3.5], [4.5, 5.5, 6.5]]


def write_arrow(path, table, new=pa.ipc.new_file):
    with new(str(path), table.schema) as writer:
        writer.write_table(table, max_chunksize=70)


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file[name] = array


def write_root(path, data, make="mktree"):
    with uproot.recreate(path) as file:
        getattr(file, make)("events", data)


def write_zip(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("events.csv", CSV)


WRITERS = {
    "t.parquet": lambda path: pq.write_table(pa.table(DATA), path, row_group_size=90),
    "parquet.dat": lambda path: pq.write_table(pa.table(DATA), path),
    "t.feather": lambda path: pl.DataFrame(DATA).write_ipc(path, compression="zstd"),
    "t.arrow": lambda path: write_arrow(path, pa.table(DATA)),
    "t.arrows": lambda path: write_arrow(path, pa.table(DATA), pa.ipc.new_stream),
    "t.npy": lambda path: np.save(path, RECORDS),
    "t.npz": lambda path: np.savez(path, **DATA, seed=3),
    "packed.npz": lambda path: np.savez_compressed(path, events=RECORDS),
    "records.h5": lambda path: write_hdf5(path, {"run/events": RECORDS}),
    "columns.h5": lambda path: write_hdf5(path, {f"run/{name}": array for name, array in DATA.items()}),
    "tree.root": lambda path: write_root(path, DATA),
    "rntuple.root": lambda path: write_root(path, DATA, "mkrntuple"),
    "t.csv": lambda path: path.write_bytes(CSV),
    "t.csv.gz": lambda path: path.write_bytes(gzip.compress(CSV)),
    "t.csv.bz2": lambda path: path.write_bytes(bz2.compress(CSV)),
    "t.csv.xz": lambda path: path.write_bytes(lzma.compress(CSV)),
    "t.csv.zst": lambda path: path.write_bytes(pa.compress(CSV, "zstd", asbytes=True)),
    "t.zip": write_zip,
}
IN_MEMORY = {
    "arrays": lambda: DATA,
    "lists": lambda: {name: array.tolist() for name, array in DATA.items()},
    "big-endian": lambda: {name: array.astype(">f8") for name, array in DATA.items()},
    "records": lambda: RECORDS,
    "pandas": lambda: pd.DataFrame(DATA, index=np.arange(SIZE)[::-1]),
    "pandas-index": lambda: pd.DataFrame(DATA).set_index("n"),
    "pandas-nullable": lambda: pd.DataFrame(DATA).astype({"n": "Int32", "ok": "boolean", "w": "category"}),
    "pandas-arrow": lambda: pa.table(DATA).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda: pl.DataFrame(DATA),
    "arrow": lambda: pa.Table.from_batches(pa.table(DATA).to_batches(70)),
    "awkward": lambda: ak.Array(DATA),
}


def check_is_the_data(source):
    table = pickle.loads(pickle.dumps(open_table(source)))
    chunks = list(table.chunks(DATA, rows=100))
    assert [chunk.size for chunk in chunks] == [100, 100, 57]
    for name, expected in DATA.items():
        assert all(chunk.columns[name].dtype == np.float64 for chunk in chunks)
        assert np.array_equal(np.concatenate([chunk.columns[name] for chunk in chunks]), expected)
        assert np.array_equal(table.read([name]).columns[name], expected)
    assert chunks[2].where(3) in (f"row 203 of {table.name}", f"line 205 of {table.name}")
    assert sum(chunk.size for chunk in table.chunks([])) == SIZE
    assert table.notes == ()


@pytest.mark.parametrize("name", WRITERS)
def test_every_file_format_gives_the_same_numbers(name, tmp_path):
    WRITERS[name](tmp_path / name)
    check_is_the_data(tmp_path / name)


@pytest.mark.parametrize("name", IN_MEMORY)
def test_every_table_in_memory_gives_the_same_numbers(name):
    check_is_the_data(IN_MEMORY[name]())


@pytest.mark.parametrize("name", ["tree.root", "rntuple.root"])
def test_a_tree_opened_with_uproot(name, tmp_path):
    WRITERS[name](tmp_path / name)
    with uproot.open(tmp_path / name) as file:
        check_is_the_data(file["events"])


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_off_file_is_refused_by_name(name, tmp_path):
    path = tmp_path / name
    WRITERS[name](path)
    whole = path.read_bytes()
    path.write_bytes(whole[: whole.index(b",", 5000)] if name == "t.csv" else whole[: len(whole) * 2 // 3])
    with pytest.raises(InputError, match=f"{name}.*cut off"):
        open_table(path).read(DATA)


def test_float64_arrays_are_not_copied():
    (chunk,) = open_table(DATA).chunks(["x"])
    assert np.shares_memory(chunk.columns["x"], DATA["x"])


@pytest.mark.parametrize(
    "column",
    [
        [0.1, None],
        ["0.1", "NA"],
        np.ma.masked_array([0.1, 7], [False, True]),
        pd.Series([0.1, None], dtype="Float64"),
        pd.Series([0.1, pd.NA], dtype=object),
        pd.Series(["0.1", None], dtype="string"),
        pl.Series([0.1, None]),
        pa.array([9, 0.1, None])[1:],
        pa.array([Decimal("0.1"), None]),
        pa.array([0.1, None]).dictionary_encode(),
        ak.Array([0.1, None]),
    ],
)
def test_missing_values_become_nan(column):
    np.testing.assert_array_equal(open_table({"x": column}).read(["x"]).columns["x"], [0.1, np.nan])


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        (np.array([1j, 2]), "complex"),
        ([1, 2j], "2j in row 1"),
        (np.array(["2020-01-01"] * 2, "datetime64[D]"), "dates"),
        (pa.array([1, 2], pa.timestamp("s")), "dates"),
        (pd.Series(pd.period_range("2020-01", periods=2, freq="M")), "period"),
        (np.array(["1", "one"]), "'one' in row 1"),
        (pl.Series(["1", "1,234"]), "thousands"),
        (np.zeros((2, 2, 2)), "lists of lists"),
        (3.0, "must be an array"),
    ],
)
def test_only_columns_in_use_must_be_numbers(column, cause):
    table = open_table({"x": [1, 2], "odd": column})
    assert table.read(["x"]).size == 2
    with pytest.raises(InputError, match=cause):
        table.read(["odd"])


@pytest.mark.parametrize("form", ["lists", "pandas", "polars", "awkward", "parquet", "mktree", "mkrntuple"])
def test_items_and_lengths_of_lists(form, tmp_path):
    source = {"pt": LISTS}
    if form == "parquet":
        pq.write_table(pa.table(source), source := tmp_path / "f.parquet")
    elif form.startswith("mk"):
        write_root(source := tmp_path / "f.root", {"pt": ak.Array(LISTS)}, form)
    else:
        source = {"lists": dict, "pandas": pd.DataFrame, "polars": pl.DataFrame, "awkward": ak.Array}[form](
            source
        )
    table, nan = open_table(source), np.nan
    expected = {
        "pt[0]": [1.5, nan, 3.5, 4.5],
        "pt[2]": [nan, nan, nan, 6.5],
        "pt[-2]": [1.5, nan, nan, 5.5],
        "len(pt)": [2, 0, 1, 3],
    }
    chunks = list(table.chunks(expected, rows=3))
    for key, values in expected.items():
        np.testing.assert_array_equal(np.concatenate([chunk.columns[key] for chunk in chunks]), values)
    with pytest.raises(InputError, match=r"pt\[0\].*len\(pt\) > 0"):
        table.read(["pt"])


@pytest.mark.parametrize("order", "CF")
def test_lists_of_fixed_size(order, tmp_path):
    p = np.arange(8.0).reshape(4, 2).copy(order)
    np.savez(tmp_path / "f.npz", p=p)
    for source in ({"p": p}, tmp_path / "f.npz", {"p": pa.array(p.tolist(), pa.list_(pa.int8(), 2))}):
        last = list(open_table(source).chunks(["p[-1]", "p[2]", "len(p)"], rows=2))[-1].columns
        np.testing.assert_equal(last, {"p[-1]": [5, 7], "p[2]": [np.nan] * 2, "len(p)": [2, 2]})


def test_a_real_column_wins_over_an_index():
    table = open_table({"p": [[1], [2]], "p[0]": [8, 9], "q[0]": [3, 4]})
    assert table.read(["p[0]"]).columns["p[0]"].tolist() == [8, 9]
    assert table.find("q") is None
    with pytest.raises(InputError, match="not a list"):
        table.read(["len(q[0])"])


def test_names_may_differ_in_case_spacing_and_unit():
    table = open_table(dict.fromkeys([" E [GeV] ", "Cos Theta", "m (GeV)", "m (MeV)", "t", "T"], (1,)))
    found = [table.find(name) for name in ("e", "E (GeV)", "E [MeV]", "cos_theta", "m [MeV]", "T", "z")]
    assert found == ["E [GeV]", "E [GeV]", None, "Cos Theta", "m (MeV)", "T", None]
    with pytest.raises(InputError, match="could mean any"):
        table.find("m")
    with pytest.raises(InputError, match="Did you mean 'Cos Theta'"):
        table.read(["cos_thet"])


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ({"x": [1, 2], "y": [1]}, "differ in length"),
        ({"x": pd.Series([1, 2]), "y": pd.Series([1, 2], index=[1, 0])}, "another index"),
        (pd.DataFrame([[1, 2]], columns=["x", "x"]), "several columns"),
        (pl.LazyFrame({"x": [1]}), "collect"),
        (np.zeros((3, 2)), "no named columns"),
        ([1.0, 2.0], "several files"),
        ([], "empty"),
        ({}, "no columns"),
        (None, "not a table"),
    ],
)
def test_bad_tables_in_memory(source, cause):
    with pytest.raises(InputError, match=cause):
        open_table(source).read(["x"])


def test_pickles_are_never_read(tmp_path):
    np.savez(tmp_path / "f.npz", x=[1, 2], objects=np.array([{}, {}]))
    (tmp_path / "f.pkl").write_bytes(pickle.dumps(DATA))
    assert open_table(tmp_path / "f.npz").read(["x"]).size == 2
    for name in ("f.npz", "f.pkl"):
        with pytest.raises(InputError, match="pickle"):
            open_table(tmp_path / name).read(["objects"])


def test_choosing_a_table_in_hdf5(tmp_path):
    path = tmp_path / "f.h5"
    write_hdf5(path, {"a/events": RECORDS, "b/x": [1, 2], "b/edges": [0, 1, 2]})
    check_is_the_data(f"{path}:a/events")
    assert open_table(f"{path}:b").read(["x"]).size == 2
    for suffix, cause in [("", "Name a group"), (":a/event", "'a/events'"), (":b", "differ in length")]:
        with pytest.raises(InputError, match=cause):
            open_table(f"{path}{suffix}").read(["x", "edges"])


def test_hdf5_as_pandas_and_netcdf_write_it(tmp_path):
    path = tmp_path / "f.h5"
    fixed = {"axis1": [0, 1], "block0_items": [b"x", b"y"], "block0_values": [[1.0, 2], [3, 4]]}
    write_hdf5(path, {f"fixed/{k}": v for k, v in fixed.items()} | {"table": RECORDS, "nc/y": [5, -99]})
    with h5py.File(path, "a") as file:
        file["fixed"].attrs.update(pandas_type="frame", nblocks=1)
        file["table"].attrs["n_meta"] = "category"
        file["nc/y"].attrs["_FillValue"] = -99
    assert open_table(f"{path}:fixed").read(["y"]).columns["y"].tolist() == [2, 4]
    np.testing.assert_equal(open_table(f"{path}:nc").read(["y"]).columns["y"], [5, np.nan])
    with pytest.raises(InputError, match="categories"):
        open_table(f"{path}:table").read(["n"])


def test_paths_survive_a_change_of_folder(tmp_path, monkeypatch):
    folder = tmp_path / "runs [old]"
    folder.mkdir()
    WRITERS["tree.root"](folder / "a.root")
    monkeypatch.chdir(tmp_path)
    table = open_table("runs [old]/*.root:events")
    monkeypatch.chdir(folder)
    assert table.files == (folder / "a.root",)
    check_is_the_data(table)


def test_bad_paths(tmp_path):
    WRITERS["t.parquet"](good := tmp_path / "t.parquet")
    (tmp_path / "empty.csv").touch()
    for source, cause in [
        (tmp_path, "is a folder"),
        (tmp_path / "t.parqet", "Did you mean 't.parquet'"),
        (tmp_path / "*.root", "No file matches"),
        (tmp_path / "empty.csv", "is empty"),
        (f"{good}:events", "Only ROOT and HDF5"),
        (TextTable(good), "not text"),
        ([good, tmp_path / "*.parquet"], "listed twice"),
    ]:
        with pytest.raises(InputError, match=cause):
            open_table(source)


def two_files(folder, first, second):
    (folder / "a.csv").write_text(first)
    (folder / "b.csv").write_text(second)
    return open_table(folder / "*.csv")


def test_each_file_resolves_the_names_itself(tmp_path):
    table = two_files(tmp_path, "E [GeV],w\n1,2\n", "W;e (GeV)\n4;3\n6;5\n")
    key = table.find("e")
    chunk = table.read([key, "w"])
    np.testing.assert_equal(chunk.columns, {"E [GeV]": [1, 3, 5], "w": [2, 4, 6]})
    assert [chunk.where(0), chunk.where(2)] == ["line 2 of a.csv", "line 3 of b.csv"]
    assert [part.read([key]).columns[key].tolist() for part in table.parts()] == [[1], [3, 5]]


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        ("E [GeV],w", "E [MeV],w", "units differ"),
        ("E,w", "E [MeV],w", "units differ"),
        ("E,w", "x,w", "no column 'E' in b.csv"),
        ("x,w", "E,w", "no column 'E' in a.csv"),
        ("E,e", "e,w", "has both"),
        ("e,w", "E,e", "has both"),
    ],
)
def test_files_that_disagree(first, second, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        two_files(tmp_path, f"{first}\n1,2\n", f"{second}\n3,4\n").read(["E"])
