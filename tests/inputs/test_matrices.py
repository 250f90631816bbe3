import gzip
import struct
from types import SimpleNamespace

import hist
import numpy as np
import pandas as pd
import pytest
import uproot
from scipy import sparse

from bayesfit import Binned, InputError, TextTable
from bayesfit.inputs import matrices, read_matrix

VALUES = np.array([[1.5, 0, -2e-3], [0, 4.25, 7]])


def histogram():
    found = hist.Hist.new.Var([0, 1, 5], name="true").Reg(3, 0, 3, name="measured").Double()
    found[...] = VALUES
    return found


def in_root(path):
    with uproot.recreate(path) as file:
        file["folder/m"] = histogram()
    return f"{path}:folder/m"


WRITERS = {
    "m.npy": lambda path: np.save(path, np.asfortranarray(VALUES)),
    "one.npz": lambda path: np.savez_compressed(path, m=VALUES),
    "two.npz": lambda path: np.savez(path, other=[1], m=VALUES) or f"{path}:m",
    "m.root": in_root,
    "m.txt": lambda path: np.savetxt(path, VALUES, header="a covariance"),
    "m.csv": lambda path: pd.DataFrame(VALUES).to_csv(path, header=False, index=False),
    "m.txt.gz": lambda path: path.write_bytes(gzip.compress(b"1.5 0 -2e-3\n0 4.25 7\n")) and None,
}


@pytest.mark.parametrize("name", WRITERS)
def test_files(name, tmp_path):
    matrix = read_matrix(WRITERS[name](tmp_path / name) or tmp_path / name)
    np.testing.assert_array_equal(matrix.values, VALUES)
    assert (matrix.files, matrix.notes, matrix.values.flags.c_contiguous) == ((tmp_path / name,), (), True)
    assert (matrix.edges is None) == (name != "m.root")


@pytest.mark.parametrize(
    "source", [VALUES, VALUES.tolist(), pd.DataFrame(VALUES), Binned(VALUES, 0), histogram()]
)
def test_objects_are_copied(source):
    values = read_matrix(source).values
    np.testing.assert_array_equal(values, VALUES)
    assert not np.shares_memory(values, VALUES)


def test_a_histograms_first_axis_is_the_rows(tmp_path):
    edges = read_matrix(in_root(tmp_path / "m.root")).edges
    assert [axis.tolist() for axis in edges] == [[0, 1, 5], [0, 1, 2, 3]]


@pytest.mark.parametrize("form", ["coo", "csc", "csr", "dia"])
def test_sparse_stays_sparse(form, tmp_path):
    given = sparse.coo_matrix(VALUES).asformat(form)
    sparse.save_npz(tmp_path / "m.npz", given)
    for source in (given, tmp_path / "m.npz"):
        values = read_matrix(source).values
        assert isinstance(values, sparse.csr_array)
        np.testing.assert_array_equal(values.toarray(), VALUES)


@pytest.mark.parametrize(
    "text",
    [
        "1,5;0;-2e-3\r\n0;4,25;7\r\n",
        "1,5 0 -2e-3\n0 4,25 7\n",
        "1.5, 0, -2e-3,\n0, 4.25, 7,\n",
        '"1,5",0,"-0,002"\n0,"4,25",7\n',
        "Covariance of the flux\n\n 1.5\t0\t−2D-3\n 0\t4.25\t7 # last row\n\n",
        "sep=;\n;;;\n;1.5;0;-0.002\n;0;4.25;7\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_as_people_save_it(text, encoding, tmp_path):
    (tmp_path / "m.txt").write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(read_matrix(tmp_path / "m.txt").values, VALUES)


def test_a_doubtful_mark_is_settled_by_text_table(tmp_path):
    (tmp_path / "m.txt").write_text("1.234;0\n0;5.678\n")
    with pytest.raises(InputError, match=r"cell 1 of line 1.*TextTable"):
        read_matrix(tmp_path / "m.txt")
    assert read_matrix(TextTable(tmp_path / "m.txt", decimal=".")).values[1, 1] == 5.678


def test_roots_symmetric_matrix_is_its_upper_triangle_by_rows():
    # No writer of TMatrix exists outside ROOT, so these are the bytes that its streamer gives.
    base = struct.pack(">hII", 1, 0, 0x03000000) + struct.pack(">6id", 3, 3, 0, 0, 9, 0, 2e-16)
    data = (
        struct.pack(">Ih", 0x40000000 | len(base) + 2, 5) + base + struct.pack(">6d", 11, 12, 13, 22, 23, 33)
    )
    file = SimpleNamespace(file_path="", class_named=lambda name, version=None: uproot.classes[name])
    chunk, model = uproot.source.chunk.Chunk.wrap(None, data), uproot.classes["TMatrixTSym<double>"]
    stored = model.known_versions[5].read(chunk, uproot.Cursor(0), {}, file, file, None)
    assert read_matrix(stored).values.tolist() == [[11, 12, 13], [12, 22, 23], [13, 23, 33]]


@pytest.mark.parametrize(
    ("kind", "members"),
    [
        ("TMatrixT<float>", {"fElements": VALUES.ravel()}),
        (
            "TMatrixTSparse<double>",
            {"fElements": [1.5, -2e-3, 4.25, 7], "fColIndex": [0, 2, 1, 2], "fRowIndex": [0, 2, 4]},
        ),
    ],
)
def test_roots_other_matrices_are_stored_by_rows(kind, members):
    stored = SimpleNamespace(classname=kind, member={"fNrows": 2, "fNcols": 3, **members}.get)
    np.testing.assert_array_equal(sparse.csr_array(matrices._root_elements(stored)).toarray(), VALUES)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ([[1, 2], [3]], "row 0 has 2 and row 1 has 1"),
        ([[1, 2], [3, None]], "row 1, column 1 .* nan"),
        (np.ma.masked_equal([[1, 2]], 2), "row 0, column 1"),
        (sparse.csr_array([[0, 0], [0, 0], [1, np.inf]]), "row 2, column 1 .* inf"),
        ([1, 2], r"shape \(2,\)"),
        ([[1j]], "real numbers"),
        (pd.DataFrame({"bin": ["a"], "x": [1]}), "real numbers"),
        (b"1 2\n3\n", "line 2 .* has 1 cells?, and line 1 has 2"),
        (b"#DIV/0!\n3\n", "#DIV/0!"),
        (b'""\n3\n', "cell 1 of line 1"),
        (b"about 1,2\n3,4\n", "'about 1' in cell 1"),
        (b"1 2\n3 nan\n", "cell 2 of line 2"),
        (b"1,,2\n3,4,5\n", "cell 2 of line 1"),
        (b"1 2\n3 4o\n", "'4o' in cell 2 of line 2"),
        (b",0,1\n0,1.5,2\n1,2,3\n", "labels of rows and columns"),
        (b"1.000 2.000 3.000\n4.000 5.000 6.000\n7.000 8.000 9.0", "cut off"),
        (b"[[1, 2], [3, 4]]", "JSON"),
        (b"only words\n", "no row of bare numbers"),
    ],
)
def test_bad_matrices(source, cause, tmp_path):
    if isinstance(source, bytes):
        (tmp_path / "m.txt").write_bytes(source)
        source = tmp_path / "m.txt"
    with pytest.raises(InputError, match=cause):
        read_matrix(source)


def test_pickles_are_never_read(tmp_path):
    np.save(tmp_path / "m.npy", np.array([[{}]]))
    with pytest.raises(InputError, match="pickle"):
        read_matrix(tmp_path / "m.npy")
