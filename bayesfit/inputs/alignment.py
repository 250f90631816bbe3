"""Which bin of a histogram is which bin of a channel, or of another histogram."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from bayesfit.errors import InputError, listed
from bayesfit.inputs.names import stem_and_unit

_FLOAT32 = 2 * float(np.finfo(np.float32).eps)


class Axis(NamedTuple):
    """One axis: what it is called, its edges, any label of each bin, and which flow bins it has."""

    names: tuple[str, ...]
    edges: np.ndarray
    categories: tuple[Any, ...] | None = None
    underflow: bool = False
    overflow: bool = False
    in_root: bool = False

    @property
    def size(self) -> int:
        return len(self.edges) - 1

    @property
    def has_words(self) -> bool:
        """Whether its labels are text, which says nothing about the value of an observable."""
        return any(isinstance(label, str) and label for label in self.categories or ())


class Alignment(NamedTuple):
    """For each wanted axis: the histogram's own, and which of its bins, counting an underflow as −1."""

    order: list[int]
    bins: list[np.ndarray]
    axes: tuple[Axis, ...]
    notes: tuple[str, ...] = ()


def unaligned(own: Sequence[Axis]) -> Alignment:
    """A histogram's bins as they are stored."""
    return Alignment(list(range(len(own))), [np.arange(axis.size) for axis in own], tuple(own))


def align(own: Sequence[Axis], wanted: Sequence[Axis], name: str, other: str) -> Alignment:
    """Match axes by name and categories by label. `name` and `other` are what messages call the two."""
    if len(own) != len(wanted):
        raise wrong_shape([axis.size for axis in own], wanted, name, other)
    order, notes = _order(own, wanted, name, other)
    pairs = [(own[i], target) for i, target in zip(order, wanted, strict=True)]
    bins, axes = [], []
    for position, (axis, target) in enumerate(pairs):
        called = repr(target.names[0]) if target.names else f"axis {position}"
        if axis.categories is not None and target.categories is not None:
            indices = _by_label(axis, target, called, name, other)
        elif axis.categories is not None and not axis.has_words:
            indices = _by_value(axis, target, called, name, other)
        else:
            if axis.has_words and not axis.in_root:
                raise _stray_category(next(iter(axis.categories or ())), called, name, other)
            extended, indices = _with_open_ends(axis, target)
            if len(indices) != target.size:
                raise wrong_shape([axis.size for axis, _ in pairs], wanted, name, other)
            _check_edges(extended, target.edges, called, name, other)
            if axis.has_words:
                notes += (
                    f"The bins of {called} are taken in the order of the labels of {name}: "
                    f"{listed(axis.categories or ())}. Other histograms with labels are matched to these.",
                )
        bins.append(indices)
        labels = axis.categories if axis.has_words and len(indices) == axis.size else None
        axes.append(target if target.categories is not None else target._replace(categories=labels))
    return Alignment(order, bins, tuple(axes), notes)


def wrong_shape(shape: Sequence[int], wanted: Sequence[Axis], name: str, other: str) -> InputError:
    names = listed(axis.names[0] for axis in wanted if axis.names)
    return InputError(
        f"The shape of {name} is {tuple(shape)}, but the bins of {other}{f' in {names}' if names else ''} have "
        f"the shape {tuple(axis.size for axis in wanted)}. Give both the same bins, without underflow and "
        "overflow."
    )


def _order(
    own: Sequence[Axis], wanted: Sequence[Axis], name: str, other: str
) -> tuple[list[int], tuple[str, ...]]:
    """For each wanted axis, the histogram's: by name where the names tell, and otherwise by position."""
    named: dict[int, int] = {}
    for position, target in enumerate(wanted):
        stems = {stem_and_unit(text)[0] for text in target.names}
        for matches in (
            [i for i, axis in enumerate(own) if axis.names and axis.names[:1] == target.names[:1]],
            [i for i, axis in enumerate(own) if any(stem_and_unit(text)[0] in stems for text in axis.names)],
        ):
            if len(matches) == 1:
                named[position] = matches[0]
                break
    ours, theirs = (listed(axis.names[-1] if axis.names else "" for axis in axes) for axes in (own, wanted))
    if all(position == axis for position, axis in named.items()):
        could_be_swapped = any(
            a not in named and b not in named and np.array_equal(own[a].edges, own[b].edges)
            for a, b in combinations(range(len(own)), 2)
        )
        if could_be_swapped and all(axis.names for axis in (*own, *wanted)):
            return list(range(len(own))), (
                f"The axes {ours} of {name} are taken for {theirs}, in that order.",
            )
        return list(range(len(own))), ()
    if len(set(named.values())) == len(own):
        return [named[position] for position in range(len(own))], ()
    raise InputError(
        f"The axes of {name} are called {ours}, which only partly match those of {other}, {theirs}, and in "
        "another order. Name them alike."
    )


def _by_label(axis: Axis, target: Axis, called: str, name: str, other: str) -> np.ndarray:
    ours, theirs = axis.categories or (), target.categories or ()
    if ours == theirs:
        return np.arange(axis.size)
    # Bins without a label pair up in their order.
    own_order, their_order = (sorted(range(len(x)), key=lambda i: str(x[i])) for x in (ours, theirs))
    if [ours[i] for i in own_order] != [theirs[i] for i in their_order]:
        raise InputError(
            f"The categories of {called} are {listed(ours)} in {name}, but {listed(theirs)} in {other}. Give "
            "both the same categories, or Binned(h.values(), h.variances()) to match bins by position."
        )
    indices = np.empty(axis.size, np.int64)
    indices[their_order] = own_order
    return indices


def _by_value(axis: Axis, target: Axis, called: str, name: str, other: str) -> np.ndarray:
    """For each wanted bin, the one category whose number lies in it."""
    categories = axis.categories or ()
    indices = np.full(target.size, -1)
    for index, category in enumerate(categories):
        if category == "":
            continue
        place = int(np.searchsorted(target.edges, category, side="right")) - 1
        if not 0 <= place < target.size or indices[place] >= 0:
            raise _stray_category(category, called, name, other)
        indices[place] = index
    # In ROOT, a bin without a label stands for its own range.
    for place in np.flatnonzero(indices < 0).tolist():
        if axis.size != target.size or categories[place] != "":
            raise InputError(
                f"No category of {name} lies in the bin [{target.edges[place]:g}, {target.edges[place + 1]:g}) "
                f"of {called} in {other}. Give the histogram a category for each bin."
            )
        indices[place] = place
    return indices


def _stray_category(category: Any, called: str, name: str, other: str) -> InputError:
    return InputError(
        f"The category {category!r} of {name} has no bin of its own in {called} of {other}. Give a bin around "
        "each category's number, or Binned(h.values(), h.variances()) to match bins by position."
    )


def _with_open_ends(axis: Axis, target: Axis) -> tuple[np.ndarray, np.ndarray]:
    """The axis' edges and bins, with the flow bins that infinite edges of the target ask for."""
    edges, first, stop = axis.edges, 0, axis.size
    if axis.size < target.size:
        if axis.underflow and target.edges[0] == -np.inf != edges[0]:
            edges, first = np.append(-np.inf, edges), -1
        if axis.overflow and target.edges[-1] == np.inf != edges[-1]:
            edges, stop = np.append(edges, np.inf), stop + 1
    return edges, np.arange(first, stop)


def _check_edges(own: np.ndarray, edges: np.ndarray, called: str, name: str, other: str) -> None:
    if np.array_equal(own, edges):
        return
    finite = np.where(np.isfinite(edges), edges, 0.0)
    widths = np.diff(edges)
    nearest = np.minimum(np.append(widths, np.inf), np.append(np.inf, widths))
    # An edge near zero inherits the rounding of the range's ends; but narrow bins must still be told apart.
    inherited = np.minimum(_FLOAT32 * np.abs(finite).max(), 1e-4 * nearest)
    tolerance = np.minimum(_FLOAT32 * np.abs(finite) + inherited, 0.05 * nearest)
    with np.errstate(invalid="ignore"):
        differs = (own != edges) & ~(np.abs(own - edges) <= tolerance)
    if differs.any():
        i = int(differs.argmax())
        raise InputError(
            f"Edge {i} of {called} is {edges[i]:.9g} in {other} but {own[i]:.9g} in {name}. "
            "Give both the same edges, or rebin the histogram."
        )
