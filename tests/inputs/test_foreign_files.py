import pickle
import tomllib

import h5py
import numpy as np
import pytest
import xarray as xr

from bayesfit import InputError
from bayesfit.inputs import Note, for_analysis_file, gathered, open_table


def columns(source):
    table = open_table(source)
    return {name: values.tolist() for name, values in table.read(table.columns).columns.items()}


def multi_index(group, key, levels):
    """As pandas stores a MultiIndex; writing through pandas would need PyTables."""
    group.attrs[f"{key}_nlevels"] = len(levels)
    for number, (name, values, codes) in enumerate(levels):
        group[f"{key}_level{number}"], group[f"{key}_label{number}"] = values, np.int8(codes)
        group[f"{key}_level{number}"].attrs["name"] = np.bytes_(name or pickle.dumps(None, 0))


def test_pandas_frame_with_a_multi_index(tmp_path):
    with h5py.File(tmp_path / "f.h5", "w") as file:
        group = file.create_group("frame")
        group.attrs.update(pandas_type=np.bytes_("frame"), nblocks=1)
        multi_index(group, "axis1", [("run", [7, 8], [1, 0, -1]), (None, [0, 1, 2], [0, 1, 2])])
        multi_index(group, "block0_items", [(None, [b"reco", b"w"], [0, 1]), (None, [b"", b"x"], [1, 0])])
        group["block0_values"] = [[0.5, 1], [1.5, 2], [2.5, 3]]
    expected = {"reco.x": [0.5, 1.5, 2.5], "w": [1, 2, 3], "run": [8, 7, np.nan]}
    np.testing.assert_equal(columns(tmp_path / "f.h5"), expected)


def test_a_missing_filter_is_named(tmp_path):
    with h5py.File(tmp_path / "f.h5", "w") as file:
        dataset = file.create_dataset(
            "x", (4,), "f8", chunks=(4,), compression=305, allow_unknown_filter=True
        )
        dataset.id.write_direct_chunk((0,), bytes(9))
    with pytest.raises(InputError, match=r"filter LZO.*zlib"):
        columns(tmp_path / "f.h5")


def test_netcdf_marks_missing_values(tmp_path):
    variables = {
        "x": ("row", np.float32([1, -999.9, 3]), {"missing_value": -999.9}),
        "n": ("row", np.int32([1, -1, -2]), {"missing_value": [-1, -2]}),
        "v": ("row", [1.0, 5, 9], {"valid_range": [2, 6]}),
        "unwritten": ("row", [1.0, 2, 9.969209968386869e36]),
    }
    encoding = {name: {"_FillValue": None} for name in variables}
    xr.Dataset(variables).to_netcdf(tmp_path / "f.nc", engine="h5netcdf", encoding=encoding)
    nan = np.nan
    expected = {"x": [1, nan, 3], "n": [1, nan, nan], "v": [nan, 5, nan], "unwritten": [1, 2, nan]}
    np.testing.assert_equal(columns(tmp_path / "f.nc"), expected)


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ("run/I:x/D\n100 200\n300 400\n", "x"),
        ("# run:x\n1 200\n3 400\n", "x"),
        ("run/I:x[2]/F:w\n1,5,200,1\n3,6,400,1\n", "x[1]"),
        ("run/I,x/D\n1,200\n3,400\n", "x"),
        ("x/D\n200\n400\n", "x"),
        ("x/D\n200\n400\n", "x/D"),
        ("date: today\nrun: 5\nx\n  200\n  400\n", "x"),
    ],
)
def test_roots_list_of_branches_is_a_header(text, key, tmp_path):
    (tmp_path / "f.txt").write_text(text)
    assert open_table(tmp_path / "f.txt").read([key]).columns[key].tolist() == [200, 400]


@pytest.mark.parametrize(
    ("text", "what"),
    [
        ('{"x": [1, 2],\n "y": [3, 4]}', "JSON"),
        ('[\n {\n "x": 1\n}]', "JSON"),
        ('{"x":1}\n{"x":2}\n', "JSON"),
        ("x:\n- 1\n- 2\n", "YAML"),
        ("---\n- x: 1\n  y: 2\n", "YAML"),
        ("dependent_variables:\n- header: {name: N}\n  values:\n  - value: 3\n", "YAML"),
        ("CDF\x01\0\0", "in netCDF's classic format"),
    ],
)
def test_other_formats_are_named(text, what, tmp_path):
    (tmp_path / "f.dat").write_text(text)
    with pytest.raises(InputError, match=f"f.dat is {what}"):
        open_table(tmp_path / "f.dat")


def test_notes_of_one_kind_are_gathered():
    overflow = [f"The overflow of t.root:h{i} holds {1.5 * i:g}, which is left out." for i in range(30)]
    events = [
        f"In sample {name!r}: {count} on the top edge."
        for name, count in zip("ab", ["1 event", "2 events"], strict=True)
    ]
    lines = gathered([overflow[0], *events, *overflow, "The fit's other note.", events[0]])
    assert lines[0].startswith(f"{overflow[0]} Likewise for 29 more: t.root:h1 (1.5), t.root:h2 (3), ")
    assert lines[1:] == [*events, "The fit's other note."]
    assert len(gathered([*events, "In sample 'c': 1,200 events on the top edge."])) == 1
    assert gathered(Note(f"{word} is odd.", "odd", word) for word in "ABC") == [
        "A is odd. Likewise for 2 more: B, C."
    ]


def test_a_remedy_for_the_analysis_file_is_toml(tmp_path):
    (tmp_path / "f.csv").write_text("x;y\n1.234;2\n")
    with pytest.raises(InputError) as refusal:
        columns(tmp_path / "f.csv")
    remedy = for_analysis_file(str(refusal.value))
    table = remedy[remedy.index("{") : remedy.index("}") + 1]
    assert tomllib.loads(f"data = {table}") == {"data": {"file": "...", "decimal": "."}}
    assert for_analysis_file("Give seed=1, not 'merge=True'.") == "Give seed=1, not 'merge=True'."
