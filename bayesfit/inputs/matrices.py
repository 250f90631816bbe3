"""Matrices: covariances and responses, from memory or from a file."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bayesfit.errors import InputError, listed
from bayesfit.inputs.convert import library_of
from bayesfit.inputs.descriptions import Binned, TextTable
from bayesfit.inputs.paths import COMPRESSIONS, format_of, locate, zip_members
from bayesfit.inputs.root import class_of, open_root, require_named
from bayesfit.inputs.table import reading
from bayesfit.inputs.text.bare import BareText
from bayesfit.inputs.uhi import axis_of, flow_notes, is_uhi

_IN_MEMORY = "the matrix in memory"
_ROOT_CLASSES = re.compile(r"TH2[CSILFD]|TMatrixT(?:Sym|Sparse)?<(?:double|float)>")
_FORMS = "Give an array, a text file of bare numbers, a .npy file, or 'file.root:name' of a TH2 or a TMatrix."


@dataclass(frozen=True, eq=False)
class Matrix:
    """Finite float64 `values` in two dimensions: an array, or a SciPy CSR array if they were given sparse.

    `edges` are those of the rows and of the columns, if the matrix was a histogram.
    """

    values: Any
    name: str
    files: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()
    edges: tuple[np.ndarray, np.ndarray] | None = None


def read_matrix(source: Any) -> Matrix:
    """A copy of the matrix in an array, a data frame, a histogram or a file. A TH2's x axis is the rows.

    >>> read_matrix([[4, 1], [1, 9]]).values
    array([[4., 1.],
           [1., 9.]])
    """
    if isinstance(source, Matrix):
        return source
    if isinstance(source, TextTable):
        return _from_file(source.file, source)
    if isinstance(source, str | os.PathLike):
        return _from_file(source, None)
    return _from_object(source, _IN_MEMORY, ())


def _from_file(source: str | os.PathLike[str], options: TextTable | None) -> Matrix:
    (path, inside), *others = locate(source)
    if others:
        raise InputError(f"{source} matches {len(others) + 1} files, but a matrix is in one.")
    kind, name = format_of(path), path.name
    if kind == "zip" and all(member.endswith(".npy") for member in zip_members(path, name)):
        kind = "NumPy"
    is_text = kind == "text" or kind in COMPRESSIONS
    if options is not None and not is_text:
        raise InputError(f"{name} is not text but {kind}. Give its path without TextTable.")
    if kind == "ROOT":
        return _from_root(path, inside)
    if kind == "NumPy":
        return _from_numpy_file(path, inside)
    if not is_text:
        raise InputError(f"{name} is in the format {kind}, from which no matrix is read. {_FORMS}")
    if inside is not None:
        raise InputError(f"A text file holds one matrix. Give {name} without ':{inside}'.")
    text = BareText(path, name, kind, options or TextTable(path))
    return Matrix(text.matrix(), name, (path,), text.notes)


def _from_root(path: Path, inside: str | None) -> Matrix:
    with open_root(path, path.name) as directory:
        inside = require_named(directory, inside, path.name, "matrix")
        kind, name = class_of(directory, inside, path.name), f"{path.name}:{inside}"
        if kind == "TMatrixTSym<float>":
            raise InputError(f"{name} is a TMatrixFSym, which uproot cannot read. Store it as a TMatrixDSym.")
        if not _ROOT_CLASSES.fullmatch(kind):
            raise InputError(f"{name} is a {kind}, but a TH2 or a TMatrix is needed here.")
        return _from_object(directory[inside], name, (path,))


def _from_numpy_file(path: Path, inside: str | None) -> Matrix:
    name = path.name if inside is None else f"{path.name}:{inside}"
    with reading(path.name, "a NumPy file"), path.open("rb") as file:
        try:
            stored = np.load(file, allow_pickle=False)
            if not isinstance(stored, np.ndarray):
                stored = _from_archive(stored, path, inside)
            elif inside is not None:
                raise InputError(f"A .npy file holds one array. Give {path.name} without ':{inside}'.")
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
            raise InputError(
                f"{name} stores Python objects as a pickle, which could run code when read. Save an array "
                "of numbers, or a sparse matrix with scipy.sparse.save_npz."
            ) from None
    return _from_object(stored, name, (path,))


def _from_archive(archive: Any, path: Path, inside: str | None) -> Any:
    if inside is None and {"format", "shape", "data"} <= set(archive.files):
        from scipy import sparse

        matrix = sparse.load_npz(path)
        if hasattr(matrix, "check_format"):  # Loading does not check that the indices are in range.
            matrix.check_format(full_check=True)
        return matrix
    if inside is None and len(archive.files) == 1:
        inside = archive.files[0]
    if inside not in archive.files:
        raise InputError(
            f"{path.name} holds {listed(archive.files) or 'nothing'}. Name one, as in '{path.name}:name'."
        )
    return archive[inside]


def _from_object(source: Any, name: str, files: tuple[Path, ...]) -> Matrix:
    edges, notes = [], tuple[str, ...]()
    if isinstance(source, Binned):
        source, edges = source.values, list((source.axes or {}).values())
    elif is_uhi(source):
        if getattr(source, "kind", "COUNT") == "MEAN":
            raise InputError(f"Cannot use {name}: it is a profile, which holds means. {_FORMS}")
        edges, notes = (
            [axis_of(axis).edges for axis in source.axes],
            flow_notes(source, source.values(), name),
        )
        source = source.values()
    elif library_of(source) == "uproot" and getattr(source, "classname", "").startswith("TMatrixT"):
        source = _root_elements(source)
    values = _sparse(source, name) if hasattr(source, "tocsr") else _dense(source, name)
    return Matrix(values, name, files, notes, (edges[0], edges[1]) if edges else None)


def _root_elements(matrix: Any) -> Any:
    shape = matrix.member("fNrows"), matrix.member("fNcols")
    elements = np.array(matrix.member("fElements"), dtype=np.float64)
    if "Sparse" in matrix.classname:
        from scipy import sparse

        columns, rows = (np.array(matrix.member(key), dtype=np.int64) for key in ("fColIndex", "fRowIndex"))
        values = sparse.csr_array((elements, columns, rows), shape=shape)
        values.check_format(full_check=True)
        return values
    if "Sym" not in matrix.classname:
        return elements.reshape(shape)
    # ROOT stores the upper triangle, row by row.
    full, upper = np.empty(shape), np.triu_indices(shape[0])
    full[upper] = full.T[upper] = elements
    return full


def _sparse(source: Any, name: str) -> Any:
    from scipy import sparse

    _require_form(source, name)
    values = sparse.csr_array(source, dtype=np.float64, copy=True)
    values.sum_duplicates()
    if (bad := ~np.isfinite(values.data)).any():
        first = int(bad.argmax())
        row = int(np.searchsorted(values.indptr, first, side="right")) - 1
        raise _not_finite(name, row, values.indices[first], values.data[first])
    return values


def _dense(source: Any, name: str) -> np.ndarray:
    if isinstance(source, list | tuple) and all(isinstance(row, list | tuple | np.ndarray) for row in source):
        lengths = [len(row) if getattr(row, "ndim", 1) else 1 for row in source]
        for number, length in enumerate(lengths):
            if length != lengths[0]:
                raise InputError(
                    f"The rows of {name} differ in length: row 0 has {lengths[0]} and row {number} has "
                    f"{length}. Write every row in full."
                )
    try:
        given = np.asarray(source)
        _require_form(given, name)
        values = np.array(given, dtype=np.float64, order="C")
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"Cannot use {name}: it must hold rows of real numbers ({error}).") from None
    if np.ma.isMaskedArray(source):
        values[np.ma.getmaskarray(source)] = np.nan
    if (bad := ~np.isfinite(values)).any():
        row, column = np.argwhere(bad)[0]
        raise _not_finite(name, row, column, values[row, column])
    return values


def _require_form(values: Any, name: str) -> None:
    if values.ndim != 2 or 0 in values.shape:
        raise InputError(f"A matrix has rows and columns, but {name} has the shape {values.shape}. {_FORMS}")
    if values.dtype.kind not in "fiubO":
        raise InputError(f"A matrix holds real numbers, but {name} has the type {values.dtype}.")


def _not_finite(name: str, row: int, column: int, value: float) -> InputError:
    return InputError(
        f"A matrix must be finite, but row {row}, column {column} (counting from 0) of {name} holds {value}."
    )
