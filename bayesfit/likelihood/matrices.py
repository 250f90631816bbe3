"""Symmetric matrices whose rows may have very different units."""

import numpy as np

from bayesfit.native import Floats, Ints

_SINGULAR = 1e-12
_MOST_BLAMED = 6


def _scaled(matrix: Floats) -> tuple[Floats, Floats]:
    """The matrix in units of its diagonal, and those units."""
    units = np.sqrt(np.abs(np.diag(matrix)))
    units = np.where(units > 0, units, 1.0)
    return matrix / np.outer(units, units), units


def indefinite_rows(matrix: Floats) -> Ints:
    """The rows that do most to keep a matrix from being positive definite; none if it is."""
    if (bad := ~(np.diag(matrix) > 0)).any():
        return np.flatnonzero(bad)
    scaled = _scaled(matrix)[0]
    try:
        if np.diag(np.linalg.cholesky(scaled)).min(initial=1) ** 2 > _SINGULAR:
            return np.empty(0, np.int64)
    except np.linalg.LinAlgError:
        pass
    worst = np.abs(np.linalg.eigh(scaled)[1][:, 0])
    largest = np.argsort(-worst, kind="stable")[:_MOST_BLAMED]
    return np.sort(largest[worst[largest] > 0.3 * worst.max()])


def inverse(matrix: Floats) -> Floats:
    """Of a positive definite matrix."""
    scaled, units = _scaled(matrix)
    result = np.linalg.inv(scaled) / np.outer(units, units)
    return np.asarray((result + result.T) / 2, dtype=np.float64)


def pseudo_inverse(matrix: Floats) -> Floats:
    """Of a curvature that may be flat in some directions; NaN if it is not finite."""
    if not np.isfinite(matrix).all():
        return np.full(matrix.shape, np.nan)
    scaled, units = _scaled(matrix)
    return np.linalg.pinv(scaled, _SINGULAR, hermitian=True) / np.outer(units, units)


def loadings(matrix: Floats) -> Floats:
    """Lᵀ with LLᵀ equal to the matrix without its negative eigenvalues: a row for each direction, the largest first."""
    scaled, units = _scaled(matrix)
    strengths, axes = np.linalg.eigh(scaled)
    if strengths[0] < -1e-9 * strengths[-1]:
        (strengths, axes), units = np.linalg.eigh(matrix), np.ones(len(matrix))
    kept = strengths > 1e-11 * max(strengths[-1], 0)
    rows = (axes[:, kept] * np.sqrt(strengths[kept])).T[::-1] * units
    # An eigenvector's sign is arbitrary, and would otherwise differ between machines.
    signs = np.sign(
        rows[
            np.arange(len(rows)),
            (np.abs(rows) >= 0.999 * np.abs(rows).max(axis=1, keepdims=True)).argmax(axis=1),
        ]
    )
    return rows * signs[:, None]
