"""rᵀC⁻¹r and ln det C over channels that covariances link, with their derivatives."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesfit.native import EntryPoint, Floats, Ints, Matrix, call_library, floats_at, inner, read
from bayesfit.statistics.base import Data
from bayesfit.statistics.gaussian import counting_variance

_LOWER = ord("L")


class Link(NamedTuple):
    """One channel."""

    offset: int
    """Where its part of the workspace begins."""
    first: int
    """Its first row of C."""


class Fractional(NamedTuple):
    """A matrix F, which adds Fᵢⱼpᵢpⱼ to C at the rows of i and j."""

    matrix: Matrix
    rows: Ints
    owners: Ints
    """For each sample's W in a bin that is part of some pᵢ, that i."""
    shares: Ints
    by_shares: Ints
    """Where that W lies in the workspace, and where the derivative by it does."""


class Lapack(NamedTuple):
    potrf: int
    potrs: int
    potri: int


@functools.cache
def lapack() -> Lapack:
    from numba.extending import get_cython_function_address

    return Lapack(
        *(get_cython_function_address("scipy.linalg.cython_lapack", f"d{name}") for name in Lapack._fields)
    )


class Linked(NamedTuple):
    links: Sequence[Link]
    data: Sequence[Data]
    fractional: Sequence[Fractional]
    absolute: Matrix
    """The absolute covariances; or, if `constant`, the inverse of all of C."""
    constant: bool
    log_determinant: float
    """Of C, if that is constant."""
    normalised: bool
    lapack: Sequence[Lapack]


@inner
def _predictions(part: Fractional, workspace: int) -> Floats:
    p = np.zeros(len(part.rows))
    for k in range(len(part.owners)):
        p[part.owners[k]] += floats_at(workspace + 8 * part.shares[k], 1)[0]
    return p


@inner
def _solve(routines: int, matrix: Matrix, pulls: Floats, invert: bool) -> float:
    """Turn r into C⁻¹r, and on request C into C⁻¹. Returns ln det C, or NaN unless C is positive definite."""
    library, size = read(Lapack, routines), len(pulls)
    words = np.empty(4, np.int32)
    words[0], words[1], words[2], words[3] = _LOWER, size, 1, 0
    side, count, one, status = words[0:], words[1:], words[2:], words[3:]
    call_library(library.potrf, side, count, matrix, count, status)
    logarithm = 0.0
    for i in range(size):
        logarithm += 2 * math.log(matrix[i, i])
    if words[3] or not abs(logarithm) < np.inf:
        return np.nan
    call_library(library.potrs, side, count, one, matrix, count, pulls, count, status)
    if invert:
        call_library(library.potri, side, count, matrix, count, status)
        for i in range(size):
            for j in range(i):
                matrix[i, j] = matrix[j, i]
    return np.nan if words[3] else logarithm


@EntryPoint
def linked(context: int, _parameters: int, workspace: int, _gradient: int) -> float:
    own = read(Linked, context)
    size, varies = len(own.absolute), not own.constant
    residuals, pulls, slopes = np.empty(size), np.empty(size), np.zeros(size)
    matrix = own.absolute.copy() if varies else own.absolute
    for k in range(len(own.links)):
        link, data = read(Link, own.links[k]), read(Data, own.data[k])
        totals = floats_at(workspace + 8 * link.offset, (2, len(data.counts)))
        for i in range(len(data.counts)):
            row = link.first + i
            pulls[row] = residuals[row] = data.counts[i] - totals[0, i]
            if varies:
                variance, slopes[row] = counting_variance(data, i, totals[0, i])
                matrix[row, row] += variance + totals[1, i]
    for address in own.fractional:
        part = read(Fractional, address)
        p = _predictions(part, workspace)
        for i in range(len(p)):
            for j in range(len(p)):
                matrix[part.rows[i], part.rows[j]] += part.matrix[i, j] * p[i] * p[j]

    logarithm = _solve(own.lapack[0], matrix, pulls, own.normalised) if varies else own.log_determinant
    value = logarithm if own.normalised else 0.0
    for i in range(size):
        if not varies:
            total = 0.0
            for j in range(size):
                total += matrix[i, j] * residuals[j]
            pulls[i] = total
        value += residuals[i] * pulls[i]
    if not abs(value + logarithm) < np.inf:
        return np.inf

    # The derivative by C is C⁻¹ − uuᵀ with u = C⁻¹r; without ln det C, only its second part.
    inverse = 1.0 if own.normalised and varies else 0.0
    for k in range(len(own.links)):
        link, groups = read(Link, own.links[k]), len(read(Data, own.data[k]).counts)
        by_totals = floats_at(workspace + 8 * (link.offset + 2 * groups), (2, groups))
        for i in range(groups):
            row = link.first + i
            by_totals[1, i] = inverse * matrix[row, row] - pulls[row] ** 2
            by_totals[0, i] = by_totals[1, i] * slopes[row] - 2 * pulls[row]
    for address in own.fractional:
        part = read(Fractional, address)
        p, by_p = _predictions(part, workspace), np.zeros(len(part.rows))
        for i in range(len(p)):
            for j in range(len(p)):
                a, b = part.rows[i], part.rows[j]
                by_p[i] += 2 * (inverse * matrix[a, b] - pulls[a] * pulls[b]) * part.matrix[i, j] * p[j]
        for k in range(len(part.owners)):
            floats_at(workspace + 8 * part.by_shares[k], 1)[0] += by_p[part.owners[k]]
    return value
