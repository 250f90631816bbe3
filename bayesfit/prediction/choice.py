"""Reading a simulated sample, and choosing how to fold it."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from bayesfit.formulas.evaluation import require_row_by_row
from bayesfit.formulas.expression import ZERO, Expr
from bayesfit.native import Floats
from bayesfit.parameters.space import Space
from bayesfit.prediction import source as sources
from bayesfit.prediction.binning import Binning
from bayesfit.prediction.compressed import Compressed, MomentFold
from bayesfit.prediction.event_folds import EventFold, PythonFold
from bayesfit.prediction.event_variations import FactorFormulas, read_variations
from bayesfit.prediction.events import Events
from bayesfit.prediction.fold import Fold
from bayesfit.prediction.grid import plan
from bayesfit.prediction.interpolation import InterpolatedFold, matrix_terms
from bayesfit.prediction.moving import MovingFold
from bayesfit.prediction.reading import Reader, Tally
from bayesfit.prediction.source import Held, Source, Streamed
from bayesfit.prediction.weight import Weight, weight_of

# A matrix entry costs about a quarter of an event. Below 100,000 events neither cost matters.
_ENTRIES_PER_EVENT = 4
_FEW_EVENTS = 100_000
_MOST_ENTRIES = 10_000_000
# With the events at hand, a grid for the neighbourhood of the start is worth having.
_SHARES_OF_THE_BOX = (1, 0.2)
_EVERYTHING = np.array([-np.inf, np.inf])


def fold_events(
    reader: Reader,
    space: Space,
    *,
    compress: bool,
    tolerance: float,
    executor: Executor | None,
    variations: Sequence[FactorFormulas] = (),
) -> tuple[Fold, Tally]:
    """The fastest fold that keeps W to the relative `tolerance`, and what became of the rows."""
    weight = weight_of(reader.weight)
    reader = replace(reader, extras=[factor for item in variations for factor in item.factors])
    whole, space = space, space.only(weight.names)
    compress = compress and not (variations or weight.indexed)
    variables = [*weight.conditions, *_variables(weight)] if compress else []
    found = sources.survey(reader, variables, sources.KEPT_BYTES if reader.table.files else np.inf, executor)
    source: Source = (
        Streamed(reader, found.counts) if found.pieces is None else Held(Events.joined(found.pieces))
    )
    found.pieces = None

    first = source.events if isinstance(source, Held) else next(reader.chunks())
    require_row_by_row(
        weight.expression, first.columns, first.size, dict(zip(space.names, space.start, strict=True))
    )

    fold: Fold | None = None
    if compress or not (weight.names or variations):
        ranges = dict(zip(variables, zip(found.low, found.high, strict=True), strict=True))
        # A sample often takes just one branch of a definition that several share, and that may compress.
        for condition in weight.conditions:
            if ranges[condition][0] == ranges[condition][1]:
                weight = weight.given(condition, ranges[condition][0] != 0)
        if missing := [variable for variable in _variables(weight) if variable not in ranges]:
            ranges |= dict(zip(missing, source.ranges(missing, executor), strict=True))
        fold = _compressed(weight, source, ranges, space, tolerance, executor)
    if fold is None:
        events, varied = read_variations(source.load(weight, executor), variations, [weight.expression])
        fold = (
            PythonFold(weight, events, whole, varied) if weight.opaque else EventFold(weight, events, varied)
        )
    return fold, found.tally


def fold_moving_events(
    reader: Reader, space: Space, *, executor: Executor | None, variations: Sequence[FactorFormulas] = ()
) -> tuple[Fold, Tally]:
    """The fold for a reader some of whose observables hold parameters."""
    axes = reader.binning.axes
    moving = {name: item for name, item in zip(axes, reader.observables, strict=True) if item.has_parameter}
    # An event may move in from anywhere, so a moving axis cuts nothing.
    wide = replace(
        reader,
        binning=Binning({name: _EVERYTHING if name in moving else edges for name, edges in axes.items()}),
        observables=[ZERO if item.has_parameter else item for item in reader.observables],
        extras=[*moving.values(), *(factor for item in variations for factor in item.factors)],
    )
    found = sources.survey(wide, [], sources.KEPT_BYTES if reader.table.files else np.inf, executor)
    events = (
        Streamed(wide, found.counts).load(weight_of(sum(moving.values(), reader.weight)), executor)
        if found.pieces is None
        else Events.joined(found.pieces)
    )
    found.pieces = None
    fold = MovingFold(reader.weight, moving, reader.binning, events, variations, space)
    found.tally.outside += events.size - int(fold.entries.sum())
    return fold, found.tally


def _variables(weight: Weight) -> list[Expr]:
    return list(dict.fromkeys(variable for form in weight.smooth for variable in form.variables))


def _compressed(
    weight: Weight,
    source: Source,
    ranges: dict[Expr, tuple[float, float]],
    space: Space,
    tolerance: float,
    executor: Executor | None,
) -> Compressed | None:
    bins = len(source.counts)
    if weight.linear:
        if len(weight.linear.factors) ** 2 * bins > _MOST_ENTRIES:
            return None
        exact = MomentFold(weight, weight.linear, source, executor)
        return exact if np.isfinite(exact.moments).all() or not weight.names else None
    entries = min(_ENTRIES_PER_EVENT * max(source.counts.sum(), _FEW_EVENTS), _MOST_ENTRIES)
    for share in _SHARES_OF_THE_BOX if isinstance(source, Held) else (1,):
        for form in weight.smooth:
            low, high = np.array([ranges[variable] for variable in form.variables]).T
            most_nodes = entries / len(matrix_terms(len(form.factors))) / max(bins, 16)
            if grid := plan(form, low, high, space.shrunk(share), tolerance, most_nodes):
                fold = InterpolatedFold(weight, form, grid, source, executor)
                if not (fold.moments.any() and np.isfinite(fold.moments).all()):
                    return None
                points: Floats = np.vstack([space.start, space.draw(np.random.default_rng(1), 2)])
                return fold if fold.agrees_with_events(points, executor) else None
    return None
