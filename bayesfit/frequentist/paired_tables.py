"""Two tables with a row for each bin, as histograms for the homogeneity test."""

from typing import Any

import numpy as np

from bayesfit.errors import InputError, listed
from bayesfit.inputs import Binned, Table, open_table
from bayesfit.model.per_bin import checked_columns, find_column
from bayesfit.native import Floats


def _histogram(table: Table, keys: list[str], order: np.ndarray | None, entries: float | None) -> Binned:
    rows = table.read(keys)
    for key in keys:
        if (bad := ~np.isfinite(rows.columns[key])).any():
            raise InputError(
                f"The column {key!r} is missing, NaN or infinite in {rows.where(int(bad.argmax()))}."
            )
    values, variances = checked_columns(table, keys, rows.columns, rows.where)
    order = np.arange(rows.size) if order is None else order
    return Binned(values[order], variances[order] if len(keys) > 1 else None, entries=entries)


def _numeric(table: Table, key: str) -> Floats | None:
    try:
        values = table.read([key]).columns[key]
    except InputError:
        return None
    return None if np.isnan(values).any() else values


def _matching(first: Table, second: Table, used: list[str], notes: list[str]) -> np.ndarray | None:
    """For each row of the first table its row in the second, by the other columns that both have."""
    labels, differing = [], []
    for key in first.columns:
        other = second.find(key) if key not in used else None
        own, theirs = (None, None) if other is None else (_numeric(first, key), _numeric(second, other))
        if own is None or theirs is None or len(own) != len(theirs):
            continue
        if np.allclose(
            np.sort(own), np.sort(theirs), rtol=1e-5, atol=1e-9 * np.abs(own[np.isfinite(own)]).max(initial=0)
        ):
            labels.append((own, theirs))
        else:
            differing.append(key)
    if differing:
        notes.append(
            f"The tables differ in {listed(differing)}. If that gives the bins, they are not the same bins."
        )
    if not labels:
        return None
    own_order, their_order = (np.lexsort(columns) for columns in zip(*labels, strict=True))
    if len(np.unique(np.transpose([own for own, _ in labels]), axis=0)) < len(own_order):
        return None
    order = np.empty_like(own_order)
    order[own_order] = their_order
    if (order != np.arange(len(order))).any():
        notes.append(
            "The tables list their bins in different orders, and were matched by their other columns."
        )
    return order


def paired_histograms(
    data: Any, simulated: Any, values: str, errors: str | None, entries: float | None
) -> tuple[Binned, Binned, list[str]]:
    """Both histograms in the order of the data's rows, and notes. The data need no column of errors."""
    first, second, notes = open_table(data), open_table(simulated), list[str]()
    own = [find_column(first, values), *([key] if errors and (key := first.find(errors)) else [])]
    theirs = [find_column(second, name) for name in (values, errors) if name]
    pair = (
        _histogram(first, own, None, None),
        _histogram(second, theirs, _matching(first, second, own, notes), entries),
    )
    return *pair, [*notes, *first.notes, *second.notes]
