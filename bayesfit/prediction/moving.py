"""The fold of events whose observables depend on parameters."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from bayesfit.display import counted
from bayesfit.errors import InputError
from bayesfit.formulas.evaluation import evaluate, require_row_by_row
from bayesfit.formulas.expression import ZERO, Expr, column, parameters_of, substitute
from bayesfit.formulas.separation import event_parts
from bayesfit.native import Floats, Ints, Routine
from bayesfit.native.records import Context
from bayesfit.parameters.space import Space
from bayesfit.prediction import kernels, smoothing, spreading
from bayesfit.prediction.binning import Binning
from bayesfit.prediction.event_variations import FactorFormulas, read_variations
from bayesfit.prediction.events import Events
from bayesfit.prediction.fold import Fold, by_differences
from bayesfit.prediction.jumps import jumping_parameters
from bayesfit.prediction.template import TemplateFold
from bayesfit.prediction.tiled import batches_of
from bayesfit.prediction.tiles import Tiles
from bayesfit.prediction.weight import weight_of

_NEARBY = 0.1

FLOOR = 1e-40
"""A bin that its last event leaves keeps this share of the sample. With none, the cost would jump to infinity."""


class MovingFold(Fold):
    """Each event is shared between the bins around it, so that the sums have gradients.

    Its events are grouped by their cell at the start values: their bin, where each moving axis has one more at
    either end for what lies outside.
    """

    def __init__(
        self,
        weight: Expr,
        observables: Mapping[str, Expr],
        binning: Binning,
        events: Events,
        variations: Sequence[FactorFormulas],
        space: Space,
    ) -> None:
        """`observables` are the moving ones, and `events` are grouped by their bin on the other axes."""
        self.binning, self.observables, self.formulas = (
            binning,
            dict(observables),
            [weight, *observables.values()],
        )
        self.moving_names: tuple[str, ...] = parameters_of(observables.values())
        self.names = tuple(
            dict.fromkeys([*parameters_of(self.formulas), *(item.name for item in variations)])
        )
        self.space, forms = space.only(self.names), [weight_of(formula) for formula in self.formulas]
        self.calls_python = any(form.opaque for form in forms)
        self.nonlinear = tuple(dict.fromkeys([*forms[0].nonlinear, *self.moving_names]))
        weights, *positions = self._checked(events)
        weights = np.abs(weights) + self._weights_elsewhere(events)
        self.stepped = tuple(
            dict.fromkeys(
                name
                for form in forms
                for name in jumping_parameters(form, events.columns, events.size, space.only(form.names))
            )
        )
        # In several dimensions one axis alone may look smooth although a ridge runs across the bins.
        self.half_widths = {
            name: smoothing.half_widths(binning.axes[name], x, weights, may_grow=len(binning.axes) == 1)
            for name, x in zip(observables, positions, strict=True)
        }
        events, self.variations = read_variations(
            self._in_cells(events, positions), variations, self.formulas
        )
        self._hold(events)
        smooth, sharp = self.smoothed(self.space.start)[0], self.sharp(self.space.start)
        self.smoothing = float(np.abs(smooth - sharp).sum() / (np.abs(sharp).sum() or 1))
        """By how much the bins differ from the plain histogram at the start values, as a share of it."""

    def _named(self, values: Floats) -> dict[str, float]:
        return dict(zip(self.names, values, strict=True))

    def _checked(self, events: Events) -> list[Floats]:
        """The weights and the positions at the start values."""
        start, rows = self._named(self.space.start), []
        titles = ["the weight", *(f"the observable {name!r}" for name in self.observables)]
        for title, formula in zip(titles, self.formulas, strict=True):
            require_row_by_row(formula, events.columns, events.size, start)
            rows.append(evaluate(formula, events.columns, events.size, start))
            if bad := int((~np.isfinite(rows[-1])).sum()):
                raise InputError(
                    f"At the start values {title} is NaN or infinite for {counted(bad, 'event')}. Events outside "
                    "the bins count too, since they may move in. Mend the formula, or remove them with select."
                )
        return rows

    def _weights_elsewhere(self, events: Events) -> Floats:
        """Their sizes a little way from the start, since an amplitude that starts at zero hides its peak."""
        box = self.space.shrunk(_NEARBY)
        values = np.where(box.high - box.start >= box.start - box.low, box.high, box.low)
        with suppress(InputError):  # a Python function need not be defined there
            weights = evaluate(self.formulas[0], events.columns, events.size, self._named(values))
            return np.where(np.isfinite(weights), np.abs(weights), 0.0)
        return np.zeros(events.size)

    def _in_cells(self, events: Events, positions: Sequence[Floats]) -> Events:
        shape, moves = np.array(self.binning.shape), np.isin(list(self.binning.axes), list(self.observables))
        places = list(np.unravel_index(events.bin_numbers(), np.where(moves, 1, shape)))
        for axis, name, x in zip(np.flatnonzero(moves), self.observables, positions, strict=True):
            edges = self.binning.axes[name]
            inside = Binning({name: edges}).locate([x])[0]
            places[axis] = np.where(inside >= 0, 1 + inside, np.where(x < edges[0], 0, len(edges)))
        cells = np.ravel_multi_index(places, shape + 2 * moves)
        order = np.lexsort([positions[0], cells])
        used, first = np.unique(cells[order], return_index=True)
        place = np.array(np.unravel_index(used, shape + 2 * moves)).T - moves
        self._origins: Ints = np.ravel_multi_index(tuple(np.where(moves, 0, place).T), shape)
        is_bin = ((place >= 0) & (place < shape)).all(axis=1)
        self._bins: Ints = np.where(is_bin, np.ravel_multi_index(tuple(place.T), shape, mode="clip"), -1)
        columns = {key: values[order] for key, values in events.columns.items()}
        return Events(columns, np.append(first, events.size))

    def _hold(self, events: Events) -> None:
        self.events, self.visited = events, events.size * 3 ** len(self.observables)
        self.entries = np.bincount(self._bins + 1, events.counts, self.binning.size + 1)[1:].astype(float)

    def with_events(self, events: Events) -> "MovingFold":
        """The fold of other events in the same cells, which are shared in the same way."""
        twin = copy.copy(self)
        twin._hold(events)
        return twin

    def resampled(self, rng: np.random.Generator) -> Fold:
        return self.with_events(self.events.resampled(rng))

    @property
    def moving(self) -> "MovingFold":
        return self

    @property
    def description(self) -> str:
        python = " by a Python function" if self.calls_python else ""
        return f"events moved{python}; smoothing changes the bins by {100 * self.smoothing:.2g}%"

    def _stride(self, name: str) -> int:
        return math.prod(self.binning.shape[list(self.binning.axes).index(name) + 1 :])

    @cached_property
    def _grid(self) -> Context:
        axes = [
            spreading.axis_of(self.binning.axes[name], widths, self._stride(name))
            for name, widths in self.half_widths.items()
        ]
        filled = np.isin(np.arange(self.binning.size), self._origins).reshape(self.binning.shape)
        moving = tuple(list(self.binning.axes).index(name) for name in self.observables)
        floors = np.where(filled.any(axis=moving, keepdims=True), FLOOR, np.zeros(filled.shape))
        return Context(0, spreading.Grid(axes, self.binning.size, floors.ravel()))

    def _bind(self) -> Routine:
        if self.calls_python:
            # The routine holds a twin, since a circle of references would keep each toy's events alive.
            return by_differences(self.with_events(self.events).smoothed, self.space, 2 * self.binning.size)
        tiles = Tiles(self.formulas, self.events, self.names, spreading.RUN)
        each = len(tiles.outputs) // len(self.formulas)
        slopes = {
            (place % each - 1, place // each - 1): output
            for place, output in enumerate(tiles.outputs)
            if place % each and output is not ZERO
        }
        moving = spreading.Moving(
            kernels.tile_rows([*tiles.outputs[::each], *slopes.values()]),
            batches_of(tiles, self.events, self.variations, self.names),
            self._grid,
            np.array(list(slopes), np.int64).reshape(-1, 2),
            self._origins,
            len(self.names),
        )
        return Routine(spreading.spread_tiles.address, moving)

    @cached_property
    def _worked_out(self) -> tuple[list[Expr], dict[int, Floats]]:
        """The formulas in terms of their parts without parameters, and those parts."""
        parts = event_parts(self.formulas) if self.calls_python else []
        rest = substitute(self.formulas, {part: column(index) for index, part in enumerate(parts)})
        return rest, {index: self.events.evaluate(part) for index, part in enumerate(parts)}

    def rows(self, values: Floats) -> Floats:
        """Each event's weight, then its position on each moving axis."""
        named, (formulas, parts) = self._named(values), self._worked_out
        columns: dict[Any, Floats] = {**self.events.columns, **parts}
        rows = np.array([evaluate(formula, columns, self.events.size, named) for formula in formulas])
        for variation in self.variations:
            rows[0] *= variation.factors(self.events, named[variation.name])
        return rows

    def smoothed(self, values: Floats) -> Floats:
        """The rows W and V."""
        out = np.empty((1, 2, self.binning.size))
        spreading.spread_events(
            self._grid.address, self.rows(values), self.events.offsets, self._origins, out
        )
        return out[0]

    def _sharp_bins(self, positions: Floats) -> Ints:
        """One more than each event's bin, and 0 outside."""
        bins = self._origins[self.events.bin_numbers()] + 1
        for name, x in zip(self.observables, positions, strict=True):
            own = Binning({name: self.binning.axes[name]}).locate([x])[0]
            bins = np.where((own >= 0) & (bins > 0), bins + own * self._stride(name), 0)
        return bins

    def sharp(self, values: Floats) -> Floats:
        """W of the plain histogram, in which each event lies wholly in one bin."""
        rows = self.rows(values)
        return np.bincount(self._sharp_bins(rows[1:]), rows[0], self.binning.size + 1)[1:].astype(float)

    def variation_effects(
        self, values: Mapping[str, float]
    ) -> Iterator[tuple[str, Floats, Floats, Floats, Floats]]:
        events, bins = self.events, self._bins[self.events.bin_numbers()] + 1
        weights = evaluate(self.formulas[0], events.columns, events.size, values)
        for variation in self.variations:
            up, middle, down = (weights * variation.factors(events, alpha) for alpha in (1, 0, -1))
            rows = (middle, up - middle, down - middle, (up - middle) ** 2)
            yield variation.name, *(np.bincount(bins, row, self.binning.size + 1)[1:] for row in rows)  # type: ignore[misc]

    def as_tested(self, values: Floats, groups: Ints) -> Fold:
        """Smoothing shares the simulation's noise between neighbouring bins.

        A parameter sees all of it, so the cost has V = Σw²f. The residual of a single bin sees only the part
        Σ(wf)², and the goodness of fit sums those.
        """
        sumw, sumw2 = self(values)[0]
        return TemplateFold(sumw, sumw2 * self.variance_shares(groups), self.entries)

    def variance_shares(self, groups: Ints) -> Floats:
        """For each bin, how much of V is the variance of its group of bins. The rest is shared with neighbours."""
        result = np.ones(self.binning.shape)
        for name, widths in self.half_widths.items():
            axis = list(self.binning.axes).index(name)
            lines = np.moveaxis(groups.reshape(self.binning.shape), axis, -1)
            is_border, numbers = np.diff(lines, prepend=-2, append=-2) != 0, np.arange(len(widths))
            low = np.maximum.accumulate(np.where(is_border, numbers, 0), axis=-1)[..., :-1]
            high = np.minimum.accumulate(np.where(is_border, numbers, len(widths))[..., ::-1], axis=-1)
            shares = smoothing.variance_shares(self.binning.axes[name], widths, low, high[..., -2::-1])
            result *= np.moveaxis(shares, -1, axis)
        return result.ravel()
