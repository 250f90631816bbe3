"""A channel's bins along one axis: as they are, projected, sliced, or all in a row."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from bayesfit.errors import InputError
from bayesfit.model import BuiltChannel, BuiltModel
from bayesfit.native import Floats, Ints
from bayesfit.prediction.binning import Binning, finite_edges
from bayesfit.report import style
from bayesfit.report.arguments import chosen
from bayesfit.report.style import safe

_EDGES_NAMED = 7


@dataclass(frozen=True)
class Axis:
    """Bin edges, and how contents are turned into heights."""

    name: str
    true_edges: Floats
    """The outer two may be infinite."""

    @cached_property
    def logarithmic(self) -> bool:
        edges = self.true_edges[np.isfinite(self.true_edges)]
        positive = len(edges) > 2 and self.true_edges[0] > 0
        return bool(positive and not _even(edges) and _even(np.log(edges)))

    @cached_property
    def edges(self) -> Floats:
        """As they are drawn: an open bin is as wide as its neighbour."""
        if self.logarithmic and self.true_edges[-1] == np.inf:
            return np.exp(finite_edges(np.log(self.true_edges)))
        return finite_edges(self.true_edges)

    @property
    def even(self) -> bool:
        return self.logarithmic or _even(self.edges)

    @property
    def widths(self) -> Floats:
        """What contents are divided by. Unequal bins would otherwise distort the shape."""
        return np.ones(len(self.edges) - 1) if self.even else np.diff(self.edges)

    def unit(self, what: str = "events") -> str:
        return f"{what} per bin" if self.even else f"{what} per unit of {safe(self.name)}"

    def middle(self, low: Floats, high: Floats) -> Floats:
        return np.sqrt(low * high) if self.logarithmic else (low + high) / 2

    def apply(self, ax: Axes) -> None:
        low, high = self.edges[[0, -1]]
        if self.logarithmic:
            style.logarithmic(ax.xaxis, low, high)
        elif np.array_equal(self.true_edges, np.arange(len(self.edges)) - 0.5):
            ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
        ax.set_xlim(low, high)
        if np.isinf(self.true_edges).any():
            self._mark_open_ends(ax)

    def _mark_open_ends(self, ax: Axes) -> None:
        inner, is_open = self.true_edges[np.isfinite(self.true_edges)], np.isinf(self.true_edges[[0, -1]])
        ticks = [x for x in ax.get_xticks() if len(inner) and inner[0] <= x <= inner[-1]]
        words = {x: style.minus(f"{x:.6g}") for x in (ticks if len(inner) > _EDGES_NAMED else inner)}
        ends = zip(self.edges[[0, -1]], ("−∞", "∞"), is_open, strict=True)
        words |= {x: text for x, text, is_infinite in ends if is_infinite}
        ax.set_xticks(list(words), list(words.values()))


def _even(edges: Floats) -> bool:
    widths = np.diff(edges)
    return bool(np.allclose(widths, widths[0], rtol=1e-3, atol=0))


@dataclass(frozen=True)
class View:
    """Points along an axis, each the sum of some of the channel's bins."""

    channel: BuiltChannel
    axis: Axis
    of_bin: Ints
    """Each of the channel's bins' point, or −1."""
    of_step: Ints
    """Each of the axis's bins' point, or −1. Merged bins share one."""
    title: str

    @property
    def size(self) -> int:
        return int(self.of_step.max()) + 1

    def sums(self, per_bin: Floats) -> Floats:
        shown = self.of_bin >= 0
        return np.bincount(self.of_bin[shown], per_bin[shown], self.size).astype(np.float64)

    @cached_property
    def widths(self) -> Floats:
        shown = self.of_step >= 0
        return np.bincount(self.of_step[shown], self.axis.widths[shown]).astype(np.float64)

    def steps(self, per_point: Floats) -> Floats:
        """Values over the axis's bins, with gaps where nothing is fitted."""
        return np.where(self.of_step >= 0, per_point[self.of_step], np.nan)

    @cached_property
    def spans(self) -> Floats:
        """Two rows: where each point begins and ends. One that excluded bins split takes its longest part."""
        starts = np.flatnonzero(np.diff(self.of_step, prepend=-2))
        stops = np.append(starts[1:], len(self.of_step))
        spans = np.empty((2, self.size))
        for run in np.argsort(stops - starts, kind="stable"):
            if (point := self.of_step[starts[run]]) >= 0:
                spans[:, point] = self.axis.edges[[starts[run], stops[run]]]
        return spans

    @property
    def merged(self) -> bool:
        return self.size < (self.of_step >= 0).sum()

    @cached_property
    def regrouped(self) -> BuiltChannel:
        """The channel, had its bins been these points."""
        # The bins outside a slice form one more group, since they take part in the normalisation.
        outside = (self.of_bin < 0) & (self.channel.target >= 0)
        return self.channel.regrouped(np.where(outside, self.size, self.of_bin))

    def residuals(self, built: BuiltModel, vector: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return built.residuals(vector, self.regrouped)[: self.size]

    def of_groups(self, values: Floats) -> Floats:
        """Sums per point of rows over the bins that the statistic sees."""
        target, used = self.channel.target, self.channel.target >= 0
        point = np.full(self.channel.size, -1)
        point[target[used]] = self.of_bin[used]
        if (point[target[used]] != self.of_bin[used]).any():
            raise InputError(
                f"Merged bins of channel {self.channel.name!r} reach across this projection or slice, and "
                "replicated data exist only for whole ones. Leave out observable and at."
            )
        shown = point >= 0
        return np.array([np.bincount(point[shown], row[shown], self.size) for row in values])


def view_of(channel: BuiltChannel, observable: str | None, at: Mapping[str, float] | None) -> View:
    axes, used = channel.binning.axes, channel.target >= 0
    if at is not None and not isinstance(at, Mapping):
        raise InputError(f"at maps observables to values, as in {{'y': 0.5}}, and is not {at!r}.")
    held = {chosen(name, axes, "observable"): _bin_at(axes[name], name, x) for name, x in (at or {}).items()}
    rest = [name for name in axes if name not in held]
    if observable is None and not held and len(axes) > 1:
        name = "merged bin" if channel.size < used.sum() else f"bin of {' × '.join(axes)}"
        row = Axis(name, np.arange(channel.size + 1, dtype=np.float64) - 0.5)
        return View(channel, row, channel.target, np.arange(channel.size), "")
    if not rest or (isinstance(observable, str) and observable in held):
        raise InputError("The observable that is drawn cannot also be held at a value. Take it out of at.")
    name = chosen(observable, rest, "observable")
    if len(axes) == 1:
        return View(channel, Axis(name, axes[name]), channel.target, channel.target, "")

    places = dict(zip(axes, np.unravel_index(np.arange(len(used)), channel.binning.shape), strict=True))
    for other, place in held.items():
        used = used & (places[other] == place)
    if not used.any():
        raise InputError(f"No bin at {dict(at or {})} takes part in the fit.")
    filled = np.bincount(places[name][used], minlength=len(axes[name]) - 1) > 0
    of_step = np.where(filled, np.cumsum(filled) - 1, -1)
    words = [f"{axes[k][i]:.4g} ≤ {safe(k)} < {axes[k][i + 1]:.4g}" for k, i in held.items()]
    if summed := [safe(other) for other in rest if other != name]:
        words.append(f"summed over {', '.join(summed)}")
    of_bin = np.where(used, of_step[places[name]], -1)
    return View(channel, Axis(name, axes[name]), of_bin, of_step, "; ".join(words))


def _bin_at(edges: Floats, name: str, value: Any) -> int:
    if not isinstance(value, numbers.Real) or not edges[0] <= value < edges[-1] or np.isinf(float(value)):
        raise InputError(f"at needs a value of {name!r} in [{edges[0]:g}, {edges[-1]:g}), not {value!r}.")
    return int(Binning({name: edges}).locate([np.array([float(value)])])[0][0]) % (len(edges) - 1)
