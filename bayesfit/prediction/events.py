"""Events sorted by bin, so that each bin is a plain sum over neighbouring rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayesfit.formulas.evaluation import evaluate
from bayesfit.formulas.expression import Expr
from bayesfit.native import Floats, Ints, compiled
from bayesfit.prediction import kernels
from bayesfit.prediction.binning import read_only


@compiled
def _count(index: Ints, offsets: Ints) -> None:
    for number in index:
        if number >= 0:
            offsets[number + 1] += 1
    for number in range(1, len(offsets)):
        offsets[number] += offsets[number - 1]


@compiled
def _scatter(values: Floats, index: Ints, next_row: Ints, out: Floats) -> None:
    for row in range(len(index)):
        if index[row] >= 0:
            out[next_row[index[row]]] = values[row]
            next_row[index[row]] += 1


@dataclass(frozen=True)
class Events:
    """Columns in which bin i has the rows from offsets[i] up to offsets[i + 1]."""

    columns: Mapping[str, Floats]
    offsets: Ints

    @classmethod
    def sorted(cls, columns: Mapping[str, Floats], index: Ints, bins: int) -> "Events":
        """The rows whose `index` names a bin, in their old order within each."""
        offsets = np.zeros(bins + 1, np.int64)
        _count(index, offsets)
        ordered = {key: np.empty(offsets[-1]) for key in columns}
        for key, values in columns.items():
            _scatter(read_only(values), index, offsets.copy(), ordered[key])
        return cls(ordered, offsets)

    @classmethod
    def joined(cls, pieces: Sequence["Events"]) -> "Events":
        if len(pieces) == 1:
            return pieces[0]
        offsets = np.sum([piece.offsets for piece in pieces], axis=0)
        columns = {key: np.empty(offsets[-1]) for key in pieces[0].columns}
        start = offsets.copy()
        for piece in pieces:
            index = piece.bin_numbers()
            for key, values in piece.columns.items():
                _scatter(read_only(values), index, start.copy(), columns[key])
            start[:-1] += piece.counts
        return cls(columns, offsets)

    @property
    def size(self) -> int:
        return int(self.offsets[-1])

    @property
    def counts(self) -> Ints:
        return np.diff(self.offsets)

    def bin_numbers(self) -> Ints:
        return np.repeat(np.arange(len(self.offsets) - 1), self.counts)

    def sums(self, values: Floats) -> Floats:
        """The sum per bin of one value per event."""
        filled = self.counts > 0
        totals = np.zeros(len(filled))
        totals[filled] = np.add.reduceat(values, self.offsets[:-1][filled])
        return totals

    def evaluate(self, expression: Expr) -> Floats:
        return evaluate(expression, self.columns, self.size)

    def block(self, expressions: Sequence[Expr]) -> Floats:
        """The expressions as the columns of a kernel, which may read one vector past the end."""
        columns = kernels.block(len(expressions), self.size + kernels.WIDTH)
        columns[:, self.size :] = 1.0
        for row, expression in zip(columns, expressions, strict=True):
            row[: self.size] = self.evaluate(expression)
        return columns

    def resampled(self, rng: np.random.Generator) -> "Events":
        """Another simulation of the same size, by the Poisson bootstrap."""
        rows = (
            np.sort(rng.integers(self.size, size=rng.poisson(self.size))) if self.size else np.empty(0, int)
        )
        return self.only(rows)

    def only(self, rows: Ints) -> "Events":
        """The events with these numbers, which must not decrease."""
        columns = {key: values[rows] for key, values in self.columns.items()}
        return Events(columns, np.searchsorted(rows, self.offsets).astype(np.int64))
