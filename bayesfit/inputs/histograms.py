"""Ready-made histograms: `Binned`, UHI objects and ROOT's TH1, TH2 and TH3."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayesfit.errors import InputError, listed
from bayesfit.inputs.convert import library_of
from bayesfit.inputs.descriptions import Binned, BinnedTable, first_bin
from bayesfit.inputs.names import stem_and_unit
from bayesfit.inputs.paths import format_of, locate
from bayesfit.inputs.root import HISTOGRAM_CLASSES, class_of, open_root

_IN_MEMORY = "the histogram in memory"
_FLOAT32 = 2 * float(np.finfo(np.float32).eps)


@dataclass(frozen=True, eq=False)
class Histogram:
    """A histogram without its flow bins. `variances` is None for plain counts."""

    values: np.ndarray
    variances: np.ndarray | None
    entries: float | None
    edges: tuple[np.ndarray, ...] | None
    name: str
    notes: tuple[str, ...] = ()


class _Axis(NamedTuple):
    names: tuple[str, ...]
    edges: np.ndarray
    categories: tuple[Any, ...] | None = None


def is_histogram(source: Any) -> bool:
    """Whether `source` is a histogram and not a table. A ROOT file is opened to find out."""
    if isinstance(source, dict):
        return False
    if isinstance(source, Binned | BinnedTable) or _is_uhi(source):
        return True
    if not isinstance(source, str | os.PathLike) or ":" not in os.fsdecode(source):
        return False
    path, inside = locate(source)[0]
    if inside is None or format_of(path) != "ROOT":
        return False
    with open_root(path, path.name) as directory:
        return class_of(directory, inside, path.name).startswith(("TH1", "TH2", "TH3", "THn", "TProfile"))


def read_histogram(source: Any, axes: Mapping[str, ArrayLike] | None = None) -> Histogram:
    """The contents of a histogram, checked against the channel's `axes` and put in their order.

    >>> read_histogram(Binned([3, 5]), {"x": [0, 1, 2]}).values
    array([3., 5.])
    """
    if isinstance(source, Binned):
        own = source.axes and [_Axis((name,), edges) for name, edges in source.axes.items()]
        return _checked(source, own or None, axes, _IN_MEMORY, ())
    if _is_uhi(source):
        return _from_uhi(source, axes, _IN_MEMORY)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"This {type(source).__name__} is not a histogram. Give a Binned, a hist, boost-histogram or "
            "uproot histogram, or 'file.root:name'."
        )
    (path, inside), *others = locate(source)
    if others:
        raise InputError(f"{source} matches {len(others) + 1} files. Add their histograms up, as hadd does.")
    if format_of(path) != "ROOT":
        raise InputError(f"{path.name} is not a ROOT file. For a table with a row per bin, use BinnedTable.")
    with open_root(path, path.name) as directory:
        if inside is None:
            held = listed(directory.keys(cycle=False))
            raise InputError(f"Name the histogram, as in '{path.name}:name'. The file holds {held}.")
        kind, name = class_of(directory, inside, path.name), f"{path.name}:{inside}"
        if not HISTOGRAM_CLASSES.fullmatch(kind):
            raise InputError(f"{name} is a {kind}, but a TH1, TH2 or TH3 is needed here.")
        histogram = directory[inside]
    return _from_uhi(histogram, axes, name)


def _is_uhi(source: Any) -> bool:
    # On the type, because data frames offer their columns as attributes.
    return all(hasattr(type(source), name) for name in ("values", "variances")) and hasattr(source, "axes")


def _from_uhi(source: Any, axes: Mapping[str, ArrayLike] | None, name: str) -> Histogram:
    if getattr(source, "kind", "COUNT") == "MEAN":
        raise InputError(
            f"Cannot fit {name}: it is a profile, which holds means and not counts. "
            "Give a histogram of the events."
        )
    values, variances = source.values(), source.variances()
    if variances is None:
        raise InputError(
            f"The variances of {name} are unknown: it was weighted or scaled without keeping the sums of "
            "squared weights. Fill it with storage=hist.storage.Weight()."
        )
    in_root = library_of(source) == "uproot"
    if in_root:
        weighted = source.weighted
    else:
        storage = getattr(getattr(source, "storage_type", None), "__name__", "")
        weighted = storage == "Weight" or not np.array_equal(values, variances)
    notes = _flow_notes(source, values, name)
    entries = _root_entries(source, values, variances) if in_root and weighted and not notes else None
    try:
        contents = Binned(values, variances if weighted else None, entries=entries)
    except InputError as error:
        raise InputError(f"Cannot use {name}. {error}") from None
    return _checked(contents, [_axis(axis) for axis in source.axes], axes, name, notes)


def _flow_notes(source: Any, values: np.ndarray, name: str) -> tuple[str, ...]:
    try:
        everything = np.asarray(source.values(flow=True), dtype=np.float64)
    except TypeError:  # Flow bins are not part of the protocol.
        return ()
    if np.count_nonzero(everything) == np.count_nonzero(values):
        return ()
    outside = everything.sum() - np.sum(values, dtype=np.float64)
    return (f"The underflow and overflow bins of {name} hold {outside:.7g}, which is left out.",)


def _root_entries(source: Any, values: np.ndarray, variances: np.ndarray) -> float | None:
    """ROOT's number of entries, if it counts fills.

    SetBinContent counts its own calls there and zeroes fTsumw; Add, ResetStats and uproot's writer leave
    the effective entries or the sum of weights there.
    """
    entries, total = float(source.member("fEntries")), float(np.sum(values, dtype=np.float64))
    filled = variances > 0
    if not filled.any() or not entries.is_integer() or np.isclose(entries, total, rtol=1e-6):
        return None
    fewest = np.sum(np.square(values[filled], dtype=np.float64) / variances[filled])
    consistent = np.isclose(source.member("fTsumw"), total, rtol=1e-4, atol=0)
    return entries if consistent and entries >= fewest * (1 - 1e-6) else None


def _axis(axis: Any) -> _Axis:
    if library_of(axis) == "uproot":
        return _Axis((axis.member("fName"), axis.member("fTitle")), np.array(axis.edges(), dtype=np.float64))
    names = tuple(str(getattr(axis, attribute, None) or "") for attribute in ("name", "label"))
    bins = list(axis)
    if not axis.traits.discrete:
        return _Axis(names, np.array([*(low for low, _ in bins), bins[-1][1]], dtype=np.float64))
    return _Axis(names, np.array(getattr(axis, "edges", range(len(bins) + 1)), np.float64), tuple(bins))


def _checked(
    contents: Binned,
    own: list[_Axis] | None,
    axes: Mapping[str, ArrayLike] | None,
    name: str,
    notes: tuple[str, ...],
) -> Histogram:
    values, variances = contents.values, contents.variances
    if variances is None:
        _check_counts(values, name)
    if axes is not None:
        wanted = {observable: np.asarray(edges, dtype=np.float64) for observable, edges in axes.items()}
        if own is not None and len(own) == len(wanted) > 1:
            order = _order(own, list(wanted), name)
            own = [own[i] for i in order]
            values = np.ascontiguousarray(values.transpose(order))
            variances = None if variances is None else np.ascontiguousarray(variances.transpose(order))
        shape = tuple(len(edges) - 1 for edges in wanted.values())
        if values.shape != shape:
            raise InputError(
                f"The shape of {name} is {values.shape}, but the channel's bins in {listed(wanted)} have the "
                f"shape {shape}. Give both the same bins, without underflow and overflow."
            )
        for axis, (observable, edges) in zip(own or (), wanted.items(), strict=False):
            _check_edges(axis, edges, observable, name)
    own_edges = None if own is None else tuple(axis.edges for axis in own)
    return Histogram(values, variances, contents.entries, own_edges, name, notes)


def _check_counts(values: np.ndarray, name: str) -> None:
    bad = (values < 0) | (values != np.rint(values))
    if bad.any():
        index, words = first_bin(bad)
        raise InputError(
            f"Without variances, {name} must hold counts, which are whole and not negative, but {words} "
            f"holds {float(values[index])}. If it is weighted, scaled or has a background subtracted, give "
            "its variances: Binned(values, variances), Sumw2 in ROOT, or Weight storage in hist."
        )


def _order(own: Sequence[_Axis], observables: list[str], name: str) -> list[int]:
    """For each observable, its axis: by name where the names tell, and otherwise by position."""
    named: dict[int, int] = {}
    for position, observable in enumerate(observables):
        stem = stem_and_unit(observable)[0]
        for matches in (
            [i for i, axis in enumerate(own) if axis.names[0] == observable],
            [i for i, axis in enumerate(own) if stem in (stem_and_unit(n)[0] for n in axis.names)],
        ):
            if len(matches) == 1:
                named[position] = matches[0]
                break
    if all(position == axis for position, axis in named.items()):
        return list(range(len(own)))
    if len(set(named.values())) == len(own):
        return [named[position] for position in range(len(own))]
    raise InputError(
        f"The axes of {name} are called {listed(axis.names[-1] or axis.names[0] for axis in own)}, which "
        f"only partly match the observables {listed(observables)}, and in another order. Name them alike."
    )


def _check_edges(axis: _Axis, edges: np.ndarray, observable: str, name: str) -> None:
    if axis.categories is not None:
        for category, low, high in zip(axis.categories, edges, edges[1:], strict=False):
            if isinstance(category, str) or not low <= category < high:
                raise InputError(
                    f"The category {category!r} of {name} is not in the channel's bin [{low:g}, {high:g}) "
                    f"of {observable!r}. Give the same bins, or Binned(h.values(), h.variances())."
                )
        return
    if np.array_equal(axis.edges, edges):
        return
    finite = np.where(np.isfinite(edges), edges, 0.0)
    widths = np.diff(edges)
    nearest = np.minimum(np.append(widths, np.inf), np.append(np.inf, widths))
    # An edge near zero inherits the rounding of the range's ends; but narrow bins must still be told apart.
    inherited = np.minimum(_FLOAT32 * np.abs(finite).max(), 1e-4 * nearest)
    tolerance = np.minimum(_FLOAT32 * np.abs(finite) + inherited, 0.05 * nearest)
    with np.errstate(invalid="ignore"):
        differs = (axis.edges != edges) & ~(np.abs(axis.edges - edges) <= tolerance)
    if differs.any():
        i = int(differs.argmax())
        raise InputError(
            f"Edge {i} of {observable!r} is {edges[i]:.9g} in the channel but {axis.edges[i]:.9g} in {name}. "
            "Give the channel the histogram's edges, or rebin the histogram."
        )
