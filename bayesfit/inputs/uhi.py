"""Histograms of other libraries: hist, boost-histogram and ROOT's, through their common protocol, UHI."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from bayesfit.errors import InputError
from bayesfit.inputs.alignment import Axis
from bayesfit.inputs.convert import library_of

_DEFAULT_NAME = re.compile(r"[xyz]axis|Axis \d+|")
_WHOLE_NUMBER = re.compile(r"\s*[+-]?\d{1,15}(?:\.0*)?\s*")


def is_uhi(source: Any) -> bool:
    # On the type, because data frames offer their columns as attributes.
    return all(hasattr(type(source), name) for name in ("values", "variances")) and hasattr(source, "axes")


def is_weighted(source: Any, name: str) -> bool:
    """Whether a histogram has variances of its own. One that cannot be fitted is refused."""
    if getattr(source, "kind", "COUNT") == "MEAN":
        raise InputError(
            f"Cannot fit {name}: it is a profile, which holds means and not counts. "
            "Give a histogram of the events."
        )
    if source.variances() is None:
        raise InputError(
            f"The variances of {name} are unknown: it was weighted or scaled without keeping the sums of "
            "squared weights. Fill it with storage=hist.storage.Weight()."
        )
    if library_of(source) == "uproot":
        return bool(source.weighted)
    storage = getattr(getattr(source, "storage_type", None), "__name__", "")
    return storage == "Weight" or not np.array_equal(source.values(), source.variances())


def with_flow(contents: Callable[..., Any]) -> np.ndarray:
    """A histogram's `values` or `variances`, with whatever flow bins it has."""
    try:
        return np.asarray(contents(flow=True), dtype=np.float64)
    except TypeError:  # Flow bins are not part of the protocol.
        return np.asarray(contents(), dtype=np.float64)


def flow_notes(source: Any, kept: np.ndarray, name: str) -> tuple[str, ...]:
    """A note on what the histogram holds beyond the values that are kept."""
    everything = with_flow(source.values)
    if np.count_nonzero(everything) == np.count_nonzero(kept):
        return ()
    outside = everything.sum() - np.sum(kept, dtype=np.float64)
    return (f"The underflow and overflow bins of {name} hold {outside:.7g}, which is left out.",)


def entries_of(source: Any, values: np.ndarray, variances: np.ndarray) -> float | None:
    """ROOT's number of entries, if it counts fills.

    SetBinContent counts its own calls there and zeroes fTsumw; Add, ResetStats and uproot's writer leave
    the effective entries or the sum of weights there.
    """
    if library_of(source) != "uproot":
        return None
    entries, total = float(source.member("fEntries")), float(np.sum(values, dtype=np.float64))
    filled = variances > 0
    if not filled.any() or not entries.is_integer() or np.isclose(entries, total, rtol=1e-6):
        return None
    fewest = np.sum(np.square(values[filled], dtype=np.float64) / variances[filled])
    consistent = np.isclose(source.member("fTsumw"), total, rtol=1e-4, atol=0)
    return entries if consistent and entries >= fewest * (1 - 1e-6) else None


def axis_of(axis: Any) -> Axis:
    if library_of(axis) == "uproot":
        names = _names(axis.member("fName"), axis.member("fTitle"))
        edges = np.array(axis.edges(), dtype=np.float64)
        return Axis(names, edges, _root_labels(axis), underflow=True, overflow=True, in_root=True)
    names = _names(getattr(axis, "name", None), getattr(axis, "label", None))
    under, over = (bool(getattr(axis.traits, side, False)) for side in ("underflow", "overflow"))
    bins = list(axis)
    if not axis.traits.discrete:
        edges = np.array([*(low for low, _ in bins), bins[-1][1]], dtype=np.float64)
        return Axis(names, edges, None, under, over)
    edges = np.array(getattr(axis, "edges", range(len(bins) + 1)), np.float64)
    return Axis(names, edges, _categories(bins), under, over)


def _names(*given: Any) -> tuple[str, ...]:
    return tuple(str(name) for name in given if not _DEFAULT_NAME.fullmatch(str(name or "")))


def _root_labels(axis: Any) -> tuple[Any, ...] | None:
    """The label of each bin, "" where it has none. A label's unique ID is its bin's number."""
    labels, size = axis.member("fLabels", none_if_missing=True), axis.member("fNbins")
    if labels is None or not len(labels):
        return None
    numbers = [label.member("@fUniqueID", none_if_missing=True) or 0 for label in labels]
    if len(set(numbers)) < len(numbers) or not all(1 <= number <= size for number in numbers):
        numbers = list(range(1, len(labels) + 1))
    by_bin = dict(zip(numbers, map(str, labels), strict=True))
    return _categories([by_bin.get(number, "") for number in range(1, size + 1)])


def _categories(labels: list[Any]) -> tuple[Any, ...]:
    """Labels that all spell whole numbers are those numbers: ROOT stores nothing but text."""
    if all(isinstance(label, str) and (not label or _WHOLE_NUMBER.fullmatch(label)) for label in labels):
        return tuple(int(float(label)) if label else "" for label in labels)
    return tuple(labels)
