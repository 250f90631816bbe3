"""Reading a matrix that claims to be a covariance."""

from typing import Any

import numpy as np

from bayesfit.errors import InputError
from bayesfit.inputs import read_matrix
from bayesfit.model.findings import Findings
from bayesfit.native import Floats

# In units of the two errors: more than single precision or six printed digits can explain.
_ASYMMETRY = 1e-5


def read_covariance(source: Any, size: int, rows_are: str, title: str, findings: Findings) -> Floats:
    """A symmetric matrix of this size. `rows_are` says what the rows stand for, and `title` whose matrix it is."""
    read = read_matrix(source)
    findings.notes += read.notes
    findings.files += read.files
    if read.values.shape != (size, size):
        raise InputError(
            f"The matrix is {read.values.shape[0]} × {read.values.shape[1]}, but must be {size} × {size}: "
            f"a row for each of {rows_are}."
        )
    matrix = read.values if isinstance(read.values, np.ndarray) else read.values.toarray()
    errors = np.sqrt(np.abs(np.diag(matrix)))
    uneven = np.abs(matrix - matrix.T) > _ASYMMETRY * np.maximum(np.outer(errors, errors), np.abs(matrix))
    if uneven.any():
        i, j = np.argwhere(uneven)[0]
        triangle = not np.triu(matrix, 1).any() or not np.tril(matrix, -1).any()
        raise InputError(
            f"The matrix is not symmetric: row {i} has {matrix[i, j]:g} in column {j}, and row {j} has "
            f"{matrix[j, i]:g} in column {i}, counting from 0. {uneven.sum() // 2} of its pairs differ."
            + (" It holds one triangle only; fill in the other." if triangle else "")
        )
    diagonal = np.diag(matrix)
    if np.count_nonzero(matrix) > size and any(np.allclose(diagonal, unit, 1e-3, 0) for unit in (1, 100)):
        findings.notes.append(
            f"The matrix of {title} has {diagonal[0]:.0f} all along its diagonal, like a correlation matrix. "
            "If it is one, multiply each entry by the errors of its row and its column."
        )
    return (matrix + matrix.T) / 2
