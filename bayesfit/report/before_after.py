"""The data over the prediction before the fit and after it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bayesfit.frequentist import FitResult
from bayesfit.model import BuiltModel, Model, built_of
from bayesfit.native import Floats
from bayesfit.report import histograms, style
from bayesfit.report.arguments import chosen
from bayesfit.report.uncertainty import Knowledge, total_errors
from bayesfit.report.views import View, view_of

_SIZE = (10.8, 4.6)
_DECADES = 100
"""A prediction whose bins differ by this factor gets a logarithmic axis."""
_HIGHEST_RATIO = 4.0


def before_and_after(
    model: Model,
    fit: FitResult,
    *,
    channel: str | None = None,
    observable: str | None = None,
    at: Mapping[str, float] | None = None,
    axes: Any = None,
) -> np.ndarray:
    """The data over the stacked samples before the fit and after it, with a band of all uncertainties.

    Before the fit, constrained parameters are at their outside measurements, with those errors, and the others
    at their start, without one. After it, all have the fit's values and covariance. Errors are propagated
    linearly. Both bands also hold the simulation's error and the covariances under `gaussian`, which have no
    parameters and so do not shrink. The lower panels show the data over the prediction, or their difference if
    that is negative in some bin.

    Parameters
    ----------
    model, fit
        The measurement, and what `fit` returned for it.
    channel, observable, at
        As for `data_and_fit`.
    axes
        A 2 × 2 array of axes, or a pair to leave out the lower panels.

    Returns
    -------
    An array of the axes, with a column for each of the two.

    Examples
    --------
    >>> import bayesfit as bf
    >>> slope = bf.Parameter(0.5, bounds=(-0.9, 10), constraint=(0.8, 0.4))
    >>> model = bf.examples.example1(seed=1).model(parameters={"a": slope})
    >>> [ax.get_legend().get_title().get_text() for ax in bf.plot.before_and_after(model, bf.fit(model))[0]]
    ['before the fit', 'after the fit']
    """
    built = built_of(model)
    name, stages = (
        chosen(channel, built.channels, "channel"),
        [Knowledge.before(built), Knowledge.after(built, fit)],
    )
    return draw_stages(built, fit, stages, view_of(built.channels[name], observable, at), axes)


def draw_stages(
    built: BuiltModel, fit: FitResult, stages: list[Knowledge], view: View, axes: Any
) -> np.ndarray:
    if axes is None:
        axes = style.subplots(2, 2, _SIZE, sharex=True, height_ratios=(3, 1))
    grid = style.axes_array(axes, (2, 4), "a 2 × 2 array of Matplotlib Axes, or a pair").reshape(-1, 2)
    stacks = [histograms.stack_of(view, known.vector) for known in stages]
    totals = np.array([stack.total for stack in stacks])
    negative = any(stack.is_negative for stack in stacks)
    titles = "before the fit", style.title("after the fit", invalid=not fit.valid)
    for column, stack, known, subject in zip(grid.T, stacks, stages, titles, strict=True):
        error = total_errors(built, view.regrouped, known)[: view.size] / view.widths
        entries = histograms.draw_stack(column[0], built, view, stack, "total", stacks)
        entries.append(histograms.error_band(column[0], view, stack.total, error, "all uncertainties"))
        for bottom in column[1:]:
            _compare(bottom, built, view, stack.total, error, as_ratio=bool((totals >= 0).all()))
        histograms.finish(column, built, view, entries, negative=negative, subject=subject)
    for row in grid:
        limits = np.array([ax.get_ylim() for ax in row])
        for ax in row:
            ax.set_ylim(limits.min(), limits.max())
    if not negative and 0 < _DECADES * totals.min() < totals.max():
        for ax in grid[0]:
            ax.set(ylim=(0.1 * totals.min(), 2 * ax.get_ylim()[1]), yscale="log")
    return grid


def _compare(
    ax: Axes, built: BuiltModel, view: View, total: Floats, error: Floats, *, as_ratio: bool
) -> None:
    unit = np.where(total > 0, total, np.nan) if as_ratio else np.ones(view.size)
    centre, origin = (1.0, 0 * total) if as_ratio else (0.0, total)
    histograms.error_band(ax, view, centre + 0 * unit, error / unit, "all uncertainties")
    ax.axhline(centre, color=style.FIT, lw=1)
    histograms.draw_data(ax, built, view, origin=origin, unit=unit)
    ax.set_ylabel("data / total" if as_ratio else "data − total")
    if as_ratio:
        counts, errors = histograms.measured(view)
        ends = np.abs(np.array([counts - errors[0], counts + errors[1], total + error]) / unit - 1)
        # Bars in nearly empty bins would squeeze all else into a line.
        reach = max(
            1.15 * np.nanquantile([*ends.ravel(), 0], 0.9), 1.1 * np.nanmax([*abs(counts / unit - 1), 1e-3])
        )
        ax.set_ylim(max(1 - reach, 0), min(1 + reach, _HIGHEST_RATIO))
        beyond = view.axis.middle(*view.spans)[counts / unit > _HIGHEST_RATIO]
        ax.plot(beyond, np.full(len(beyond), 0.95 * _HIGHEST_RATIO), "^", color=style.INK, ms=4)
