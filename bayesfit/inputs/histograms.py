"""Ready-made histograms: `Binned`, UHI objects, ROOT's TH1 to TH3, bare counts, and sums of them."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayesfit.errors import InputError
from bayesfit.inputs.alignment import Axis, align, unaligned, wrong_shape
from bayesfit.inputs.descriptions import Binned, BinnedTable, TextTable, first_bin
from bayesfit.inputs.paths import COMPRESSIONS, Location, format_of, locate
from bayesfit.inputs.root import HISTOGRAM_CLASSES, class_of, open_root, require_named
from bayesfit.inputs.sources import open_table
from bayesfit.inputs.text.bare import BareText
from bayesfit.inputs.uhi import axis_of, entries_of, flow_notes, is_uhi, is_weighted, with_flow

_IN_MEMORY = "the histogram in memory"


@dataclass(frozen=True, eq=False)
class Histogram:
    """A histogram without its flow bins. `variances` is None for plain counts, `axes` for bare arrays."""

    values: np.ndarray
    variances: np.ndarray | None
    entries: float | None
    axes: tuple[Axis, ...] | None
    name: str
    notes: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()

    @property
    def edges(self) -> tuple[np.ndarray, ...] | None:
        return None if self.axes is None else tuple(axis.edges for axis in self.axes)


def is_histogram(source: Any) -> bool:
    """Whether `source` is a histogram, or a list of them, and not a table. Files are opened to find out.

    A text file is one if it has a single row or column of numbers, and no header.
    """
    if isinstance(source, list | tuple):
        return bool(source) and is_histogram(source[0])
    if isinstance(source, dict):
        return False
    if isinstance(source, Binned | BinnedTable) or is_uhi(source):
        return True
    if not isinstance(source, str | os.PathLike | TextTable):
        return False
    path, inside = _located(source)[0]
    if inside is not None and format_of(path) == "ROOT":
        with open_root(path, path.name) as directory:
            return class_of(directory, inside, path.name).startswith(("TH1", "TH2", "TH3", "THn", "TProfile"))
    if not has_bare_counts(source):
        return False
    try:
        open_table(replace(source, file=path) if isinstance(source, TextTable) else path)
    except InputError:
        return True
    return False


def has_bare_counts(source: Any) -> bool:
    """Whether `source` is a text file with one row or column of numbers, under a title or not."""
    if not isinstance(source, str | os.PathLike | TextTable):
        return False
    path, inside = _located(source)[0]
    kind = format_of(path)
    if inside is not None or (kind != "text" and kind not in COMPRESSIONS):
        return False
    options = source if isinstance(source, TextTable) else TextTable(path)
    try:
        return BareText(path, path.name, kind, options, head_only=True).is_vector()
    except InputError:  # Reading it as a table says what is wrong.
        return False


def read_histogram(
    source: Any, axes: Mapping[str, ArrayLike] | None = None, *, prediction: bool = False
) -> Histogram:
    """The contents of a histogram, checked against the channel's `axes` and put in their order.

    A list of histograms adds up. With `prediction`, bare numbers that are no counts are taken as exact.

    >>> read_histogram([Binned([3, 5]), Binned([1, 0])], {"x": [0, 1, 2]}).values
    array([4., 5.])
    """
    return HistogramReader(axes).read(source, prediction=prediction)


class HistogramReader:
    """Reads histograms into the same bins: those of `axes`, or else those of the first that has any.

    The first to label its bins with words settles their order. `tables` reads a `BinnedTable`.
    """

    def __init__(
        self,
        axes: Mapping[str, ArrayLike] | None = None,
        tables: Callable[[BinnedTable], Histogram] | None = None,
    ) -> None:
        self._tables, self._reference = tables, "the channel"
        self.axes: tuple[Axis, ...] | None = None
        if axes is not None:
            self.axes = tuple(Axis((name,), np.asarray(edges, np.float64)) for name, edges in axes.items())

    def read(self, source: Any, *, prediction: bool = False) -> Histogram:
        """One histogram, or the sum of a list of them or of the files that a pattern matches."""
        parts, seen = [], set()
        for item in source if isinstance(source, list | tuple) else [source]:
            if not isinstance(item, str | os.PathLike | TextTable):
                parts.append(self._from_object(item, _IN_MEMORY))
                continue
            for location in _located(item):
                part = self._from_file(location, item if isinstance(item, TextTable) else None, prediction)
                identity = (location.path.resolve(), (location.inside or "").strip("/").partition(";")[0])
                if identity in seen:
                    raise InputError(f"{part.name} is listed twice, so its events would count twice.")
                seen.add(identity)
                parts.append(replace(part, files=(location.path,)))
        if not parts:
            raise InputError("The list of histograms is empty.")
        return parts[0] if len(parts) == 1 else _sum(parts)

    def _from_object(self, source: Any, name: str) -> Histogram:
        if isinstance(source, BinnedTable) and self._tables is not None:
            return self._tables(source)
        if isinstance(source, Binned):
            values, variances, notes = source.values, source.variances, tuple[str, ...]()
            if source.axes is None:
                self._require_shape(values.shape, name)
            else:
                own = [Axis((observable,), edges) for observable, edges in source.axes.items()]
                values, variances, notes = self._aligned(own, values, variances, name)
            axes = None if source.axes is None else self.axes
            return _checked(Histogram(values, variances, source.entries, axes, name, notes))
        if is_uhi(source):
            return self._from_uhi(source, name)
        raise InputError(
            f"This {type(source).__name__} is not a histogram. Give a Binned, a hist, boost-histogram or "
            "uproot histogram, 'file.root:name', or a text file of bare counts. Numbers go in as "
            "Binned(values)."
        )

    def _from_uhi(self, source: Any, name: str) -> Histogram:
        weighted = is_weighted(source, name)
        own, stored = [axis_of(axis) for axis in source.axes], with_flow(source.values)
        if stored.shape == tuple(axis.size for axis in own):
            own = [axis._replace(underflow=False, overflow=False) for axis in own]
        variances = with_flow(source.variances) if weighted else None
        values, variances, notes = self._aligned(own, stored, variances, name)
        left_out = flow_notes(source, values, name)
        entries = None if variances is None or left_out else entries_of(source, values, variances)
        try:
            contents = Binned(values, variances, entries=entries)
        except InputError as error:
            raise InputError(f"Cannot use {name}. {error}") from None
        return _checked(
            Histogram(contents.values, contents.variances, entries, self.axes, name, left_out + notes)
        )

    def _from_file(self, location: Location, options: TextTable | None, prediction: bool) -> Histogram:
        path, inside = location
        kind = format_of(path)
        if (kind == "text" or kind in COMPRESSIONS) and inside is None:
            return self._from_text(
                BareText(path, path.name, kind, options or TextTable(path)), path.name, prediction
            )
        if kind != "ROOT":
            raise InputError(
                f"{path.name} is not a ROOT file. For a table with a row per bin, use BinnedTable."
            )
        with open_root(path, path.name) as directory:
            inside = require_named(directory, inside, path.name, "histogram")
            kind, name = class_of(directory, inside, path.name), f"{path.name}:{inside}"
            if not HISTOGRAM_CLASSES.fullmatch(kind):
                raise InputError(f"{name} is a {kind}, but a TH1, TH2 or TH3 is needed here.")
            histogram = directory[inside]
        return self._from_uhi(histogram, name)

    def _from_text(self, text: BareText, name: str, prediction: bool) -> Histogram:
        values, notes, variances = text.vector(), text.notes, None
        events = "" if prediction else " If they are events, put their column's name above them."
        if self.axes is not None:
            shape = tuple(axis.size for axis in self.axes)
            if len(values) != math.prod(shape):
                raise InputError(
                    f"{name} holds {len(values):,} numbers and no header for the observables, so they are "
                    f"taken for the bins' contents, but {self._reference} has {math.prod(shape):,} bins.{events}"
                )
            values = values.reshape(shape)
            if len(shape) > 1:
                notes += (f"The numbers in {name} fill the bins with the last observable running fastest.",)
        if (bad := _not_counts(values)).any():
            if not prediction:
                index, words = first_bin(bad)
                raise InputError(
                    f"The bare numbers in {name} must be counts, which are whole and not negative, but {words} "
                    f"holds {float(values[index])}. For weighted data, use a BinnedTable with errors.{events}"
                )
            variances = np.zeros(values.shape)
            notes += (f"The numbers in {name} are no counts, so they are taken as an exact prediction.",)
        elif prediction:
            notes += (
                f"The numbers in {name} are whole, so they are taken as counts, with their statistical error. "
                "For an exact prediction, use Binned(values, 0).",
            )
        return Histogram(values, variances, None, None, name, notes)

    def _require_shape(self, shape: tuple[int, ...], name: str) -> None:
        if self.axes is not None and shape != tuple(axis.size for axis in self.axes):
            raise wrong_shape(shape, self.axes, name, self._reference)

    def _aligned(
        self, own: Sequence[Axis], values: np.ndarray, variances: np.ndarray | None, name: str
    ) -> tuple[np.ndarray, np.ndarray | None, tuple[str, ...]]:
        if self.axes is None:
            alignment, self._reference = unaligned(own), "the first histogram"
        else:
            alignment = align(own, self.axes, name, self._reference)
        self.axes = alignment.axes
        chosen = np.ix_(
            *(bins + own[i].underflow for i, bins in zip(alignment.order, alignment.bins, strict=True))
        )

        def taken(contents: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(contents.transpose(alignment.order)[chosen])

        return taken(values), None if variances is None else taken(variances), alignment.notes


def _located(source: str | os.PathLike[str] | TextTable) -> list[Location]:
    return locate(source.file if isinstance(source, TextTable) else source)


def _not_counts(values: np.ndarray) -> np.ndarray:
    return (values < 0) | (values != np.rint(values))


def _checked(histogram: Histogram) -> Histogram:
    if histogram.variances is None and (bad := _not_counts(histogram.values)).any():
        index, words = first_bin(bad)
        raise InputError(
            f"Without variances, {histogram.name} must hold counts, which are whole and not negative, but "
            f"{words} holds {float(histogram.values[index])}. If it is weighted, scaled or has a background "
            "subtracted, give its variances: Binned(values, variances), Sumw2 in ROOT, or Weight storage in "
            "hist. An exact prediction is Binned(values, 0)."
        )
    return histogram


def _sum(parts: list[Histogram]) -> Histogram:
    for part in parts:
        if part.values.shape != parts[0].values.shape:
            raise InputError(
                f"Histograms that add up need the same bins, but {parts[0].name} has the shape "
                f"{parts[0].values.shape} and {part.name} has {part.values.shape}."
            )
    variances = entries = None
    if any(part.variances is not None for part in parts):
        variances = np.sum(
            [part.values if part.variances is None else part.variances for part in parts], axis=0
        )
    if any(part.entries is not None for part in parts):
        entries = sum(map(_events, parts))
    return Histogram(
        np.sum([part.values for part in parts], axis=0),
        variances,
        entries,
        next((part.axes for part in reversed(parts) if part.axes is not None), None),
        f"the sum of {parts[0].name} and {len(parts) - 1} more",
        tuple(note for part in parts for note in part.notes),
        tuple(dict.fromkeys(file for part in parts for file in part.files)),
    )


def _events(histogram: Histogram) -> float:
    """The events behind a histogram, or the effective ones if their number is not known."""
    if histogram.entries is not None:
        return histogram.entries
    if histogram.variances is None:
        return float(histogram.values.sum())
    filled = histogram.variances > 0
    return float(np.sum(histogram.values[filled] ** 2 / histogram.variances[filled]))
