"""Expressions compiled to vector machine code, and bound to their columns."""

import math
from collections.abc import Sequence

import numpy as np

from bayesfit.formulas.expression import Expr
from bayesfit.native import Floats, Ints, Routine
from bayesfit.prediction.kernels import generation
from bayesfit.prediction.kernels.cache import kernel
from bayesfit.prediction.kernels.generation import Columns
from bayesfit.prediction.kernels.lanes import WIDTH


def padded(size: int) -> int:
    """The size rounded up to whole vectors."""
    return -(-size // WIDTH) * WIDTH


def aligned(*shape: int) -> Floats:
    """An empty array that begins a cache line, so that no vector straddles two."""
    memory = np.empty(math.prod(shape) + WIDTH)
    return memory[-(memory.ctypes.data // 8) % WIDTH :][: math.prod(shape)].reshape(shape)


def block(count: int, size: int) -> Floats:
    """Room for `count` columns of `size` rows, padded with ones, which no function is slow on."""
    columns = aligned(count, padded(size))
    columns[:, size:] = 1.0
    return columns


def per_row(outputs: Sequence[Expr], columns: Floats) -> Routine:
    """A routine from parameters to one output column per expression, as long as the block's columns."""
    return Routine(kernel(generation.per_row, tuple(outputs)), Columns(columns, np.empty(0, np.int64)))


def per_bin(outputs: Sequence[Expr], columns: Floats, offsets: Ints) -> Routine:
    """A routine from parameters to the sums per bin of a weight and its derivatives.

    The block needs a vector's room after the last event.
    """
    address = kernel(generation.per_bin, tuple(outputs))
    return Routine(address, Columns(columns, offsets))


def tile_sums(outputs: Sequence[Expr]) -> Routine:
    """See `generation.tile_sums`."""
    return Routine(kernel(generation.tile_sums, tuple(outputs)))


def tile_rows(outputs: Sequence[Expr]) -> Routine:
    """See `generation.tile_rows`."""
    return Routine(kernel(generation.tile_rows, tuple(outputs)))
