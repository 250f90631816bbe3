"""Reading a matrix that claims to be a detector's response."""

from typing import Any

import numpy as np

from bayesfit.display import counted
from bayesfit.errors import InputError
from bayesfit.inputs import read_matrix
from bayesfit.model.findings import Findings
from bayesfit.native import Floats
from bayesfit.prediction.binning import Binning

_LAYOUT = "a row for each true bin and a column for each measured one"
# Edges may have been stored in single precision, or typed with a few digits.
_OF_A_WIDTH, _OF_AN_EDGE = 1e-3, 2e-7
_SUMS_TO_ONE = 1e-3


def read_response(source: Any, true: Binning, measured: Binning, findings: Findings) -> Any:
    """The matrix as a SciPy CSR array."""
    from scipy import sparse

    read = read_matrix(source)
    findings.notes += read.notes
    findings.files += read.files
    shape, wanted = read.values.shape, (true.size, measured.size)
    if shape != wanted:
        raise InputError(
            f"The response, {read.name}, is {shape[0]} × {shape[1]}, but must be {wanted[0]} × {wanted[1]}: "
            f"{_LAYOUT}, excluded ones too." + (" It looks transposed." if shape == wanted[::-1] else "")
        )
    if read.edges is not None:
        _require_edges(read.name, read.edges, true, measured)
    matrix = sparse.csr_array(read.values, copy=True)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    if not matrix.nnz:
        raise InputError(f"The response, {read.name}, holds nothing but zeros.")
    if negative := int((matrix.data < 0).sum()):
        findings.notes.append(
            f"The response, {read.name}, has {counted(negative, 'negative element')}, used as given."
        )
    columns, rows = (np.allclose(matrix.sum(axis=axis), 1, 0, _SUMS_TO_ONE) for axis in (0, 1))
    if true.size == measured.size and columns and not rows:
        findings.notes.append(
            f"The columns of the response, {read.name}, add up to 1 and its rows do not, so it may be "
            f"transposed. It needs {_LAYOUT}."
        )
    return matrix


def _disagreement(stored: Floats, binning: Binning) -> str | None:
    """Bins in several dimensions lie along one axis of the histogram, which can then only number them."""
    (name, edges), *others = binning.axes.items()
    if others:
        return None
    widths = np.diff(binning.finite_axes[name])
    allowed = _OF_A_WIDTH * np.minimum(np.r_[widths, np.inf], np.r_[np.inf, widths]) + _OF_AN_EDGE * abs(
        edges
    )
    finite = np.flatnonzero(np.isfinite(edges))
    wrong = finite[np.abs(stored[finite] - edges[finite]) > allowed[finite]]
    return f"the edge {stored[wrong[0]]:.7g} where {name!r} has {edges[wrong[0]]:.7g}" if len(wrong) else None


def _require_edges(name: str, edges: tuple[Floats, Floats], true: Binning, measured: Binning) -> None:
    for axis, stored, binning in zip("xy", edges, (true, measured), strict=True):
        if difference := _disagreement(stored, binning):
            swapped = true.size == measured.size and not any(map(_disagreement, edges, (measured, true)))
            raise InputError(
                f"The {axis} axis of the response, {name}, has {difference}. "
                + (
                    "It looks transposed: x must be the true variable, and y the measured one."
                    if swapped
                    else "Give the histogram's own edges, or, if its axes do not matter, its values as an array."
                )
            )
