"""What is given for each bin: histograms, and tables with one row per bin."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from bayesfit.display import counted
from bayesfit.errors import InputError, suggest
from bayesfit.formulas.evaluation import evaluate
from bayesfit.formulas.expression import Expr, column, leaves
from bayesfit.formulas.scope import Formula, Scope
from bayesfit.inputs import (
    BinnedTable,
    Histogram,
    HistogramReader,
    Table,
    has_bare_counts,
    is_histogram,
    open_table,
)
from bayesfit.native import Floats
from bayesfit.prediction.binning import Binning


class ChannelHistograms:
    """Reads every kind of histogram into one channel's bins, with labelled bins in one order."""

    def __init__(self, binning: Binning, included: np.ndarray, definitions: Mapping[str, Formula]) -> None:
        self._binning, self._included, self._definitions = binning, included, definitions
        self._reader = HistogramReader(binning.axes, self._from_table)

    def holds(self, source: Any) -> bool:
        """Whether a channel's data are a histogram, and not events."""
        if is_histogram(source):
            return True
        if not has_bare_counts(source):
            return False
        # A title above bare counts looks like a header, but does not lead to the observables.
        try:
            _observables(open_table(source), self._binning, self._definitions)
        except InputError:
            try:
                self.read(source)
            except InputError:
                return False
            return True
        return False

    def read(self, source: Any, *, prediction: bool = False) -> Histogram:
        """The histogram, shaped like the bins. With `prediction`, bare numbers need not be counts."""
        return self._reader.read(source, prediction=prediction)

    def _from_table(self, source: BinnedTable) -> Histogram:
        table, binning, notes = open_table(source.table), self._binning, list[str]()
        keys = [find_column(table, name) for name in (source.values, source.errors) if name is not None]
        columns = read_per_bin(table, keys, binning, self._included, self._definitions, notes)
        values, variances = (
            a.reshape(binning.shape) for a in checked_columns(table, keys, columns, binning.describe)
        )
        own = None if source.errors is None else variances
        return Histogram(values, own, source.entries, None, table.name, tuple(notes), table.files)


def _observables(table: Table, binning: Binning, definitions: Mapping[str, Formula]) -> list[Expr]:
    scope = Scope((), definitions, table)
    return [column(key) if (key := table.find(name)) else scope.observable(name) for name in binning.axes]


def find_column(table: Table, name: str) -> str:
    found = table.find(name) if isinstance(name, str) else None
    if found is None:
        raise InputError(f"There is no column {name!r} in {table.name}. {suggest(name, table.columns)}")
    return found


def read_per_bin(
    table: Table,
    keys: Sequence[str],
    binning: Binning,
    included: np.ndarray,
    definitions: Mapping[str, Formula],
    notes: list[str],
) -> dict[str, Floats]:
    """The columns in the order of the bins. Only an excluded bin may lack its row, and is NaN then."""
    observables = _observables(table, binning, definitions)
    rows = table.read(list(dict.fromkeys([*leaves(observables, "column"), *keys])))
    notes += table.notes
    coordinates = [evaluate(observable, rows.columns, rows.size) for observable in observables]
    for name, values in zip(binning.axes, coordinates, strict=True):
        # The centre of a bin with an infinite edge is infinite.
        bad = ~np.isfinite(values) & ~np.isin(values, binning.axes[name][[0, -1]])
        _require_finite(f"The observable {name!r}", bad, rows.where)
    index, _ = binning.locate([np.nan_to_num(values) for values in coordinates])
    inside = index >= 0

    hits = np.bincount(index[inside], minlength=binning.size)
    advice = "Each bin needs exactly one row, whose observables lie inside it, best at its centre."
    if (hits > 1).any():
        first, second = np.flatnonzero(index == (hits > 1).argmax())[:2]
        raise InputError(
            f"In {table.name}, {binning.describe(int(index[first]))} has more than one row: "
            f"{rows.where(int(first))} and {rows.where(int(second))}. {advice}"
        )
    if (missing := included & (hits == 0)).any():
        raise InputError(
            f"In {table.name}, a row is missing for {counted(missing.sum(), 'bin')}; "
            f"the first is {binning.describe(int(missing.argmax()))}. {advice}"
        )
    if not inside.all():
        notes.append(f"Left out of {table.name}: {counted((~inside).sum(), 'row')} outside the bins.")

    columns = {key: np.full(binning.size, np.nan) for key in keys}
    for key, target in columns.items():
        bad = inside & included[index] & ~np.isfinite(rows.columns[key])
        _require_finite(f"The column {key!r}", bad, rows.where)
        target[index[inside]] = rows.columns[key][inside]
    return columns


def _require_finite(what: str, bad: np.ndarray, where: Callable[[int], str]) -> None:
    if bad.any():
        raise InputError(
            f"{what} is missing, NaN or infinite in {counted(bad.sum(), 'row')}; the first is "
            f"{where(int(bad.argmax()))}."
        )


def checked_columns(
    table: Table, keys: Sequence[str], columns: Mapping[str, Floats], describe: Callable[[int], str]
) -> tuple[Floats, Floats]:
    """Values and variances from a column of values and perhaps one of errors. `describe` names a bin."""
    values, *errors = (np.where(np.isfinite(columns[key]), columns[key], 0.0) for key in keys)
    if errors:
        if (bad := errors[0] < 0).any():
            raise InputError(
                f"The error {keys[1]!r} in {table.name} is negative for {describe(int(bad.argmax()))}."
            )
        return values, errors[0] ** 2
    if (bad := (values < 0) | (values != np.rint(values))).any():
        raise InputError(
            f"Without errors, {keys[0]!r} in {table.name} must hold counts, which are whole and not "
            f"negative, but it is {float(values[bad][0])} for {describe(int(bad.argmax()))}. If it is "
            "weighted, name its column of errors."
        )
    return values, values
