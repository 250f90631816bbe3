"""The fitted distribution of a true variable."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bayesfit.errors import InputError
from bayesfit.formulas.scope import Formula
from bayesfit.frequentist import FitResult
from bayesfit.model import BuiltModel, Model, built_of
from bayesfit.native import Floats
from bayesfit.report import style
from bayesfit.report.arguments import vector_of
from bayesfit.report.posterior import vectors_of
from bayesfit.report.reweighting import Reweighting
from bayesfit.report.views import Axis
from bayesfit.statistics.distribution import ONE_SIGMA, threshold

_MOST_BINS = 10_000
_DECADES = 1000
"""A density whose bins differ by this factor gets a logarithmic axis."""


def true_distribution(
    model: Model,
    result: Any,
    variable: Formula,
    *,
    channel: str | None = None,
    sample: str | None = None,
    bins: int | Sequence[float] = 30,
    events: Any = None,
    cl: float = ONE_SIGMA,
    draws: int = 400,
    ax: Axes | None = None,
) -> Axes:
    """A sample's events, reweighted to the result and histogrammed in a true variable, with a band.

    This is the fitted model, not an unfolding. By default it holds only the simulated events that
    take part in the fit: detected, selected and inside the bins that are used. So it is the true
    distribution times the acceptance, and adds up to the sample's share of the data. Give the generated
    events as `events` to take the acceptance out. For a `Response` it is the density itself, in the true bins.

    The band is the parameters' uncertainty, bin by bin, at a fixed total of measured events unless the
    statistic measures yields. The bars are the histogram's own noise, from the finite simulation.

    Parameters
    ----------
    model
        The measurement. The sample's table is read again.
    result
        What `fit` returned, whose covariance is propagated linearly; or what `sample` returned, for the
        median and equal-tailed band of the draws. Near a bound, prefer the trace.
    variable
        A column of the sample, or a formula of its columns; or a true variable of a `Response`.
    channel, sample
        Their names, if there are several.
    bins
        Their edges, or a number of them over the events' whole range. A `Response` keeps its own.
    events
        A table of all the generated events from which the sample was made, detected or not, with the
        columns that the weight and the variable need. No selection is applied to it.
    cl
        The band's level.
    draws
        At most this many of a trace's draws are used.
    ax
        Where to draw.

    Examples
    --------
    >>> import bayesfit as bf
    >>> example = bf.examples.example1(seed=1)
    >>> model, generated = example.model(), {"x_true": example.true_simulation}
    >>> bf.plot.true_distribution(model, bf.fit(model), "x_true", events=generated).get_ylabel()
    'generated events per bin'
    """
    built, sigmas = built_of(model), math.sqrt(threshold(cl))
    if isinstance(draws, bool) or not isinstance(draws, numbers.Integral) or draws < 1:
        raise InputError(f"draws must be a whole number from 1 up, not {draws!r}.")
    if not isinstance(variable, str) and not callable(variable):
        raise InputError(f"The variable is a column's name or a formula, not {type(variable).__name__}.")
    source = Reweighting(model, variable, channel, sample, events)
    axis = Axis(variable if isinstance(variable, str) else "true variable", _edges(source, bins))
    if isinstance(result, FitResult):
        centre, variance, error = _propagated(built, source, axis.edges, result)
        ends = None if error is None else np.array([centre - sigmas * error, centre + sigmas * error])
        colour, words, kind = style.FIT, "best fit" if result.valid else "INVALID FIT", "from the covariance"
    else:
        sums, variances = source.histograms(axis.edges, vectors_of(built, result, draws))
        centre, variance = np.median(sums, axis=0), np.median(variances, axis=0)
        ends = np.quantile(sums, [(1 - cl) / 2, (1 + cl) / 2], axis=0)
        colour, words, kind = style.POSTERIOR, "posterior median", "credible"

    ax, edges = style.one_axes(ax), axis.edges
    widths = np.diff(edges) if source.is_response else axis.widths
    line = ax.stairs(centre / widths, edges, baseline=None, color=colour, lw=1.3, zorder=3, gid="centre")
    entries: list[tuple[Any, str]] = [
        (line, f"{words} (no covariance for a band)" if ends is None else words)
    ]
    if ends is not None:
        low, high = ends / widths
        band = ax.stairs(high, edges, baseline=low, fill=True, color=colour, alpha=0.3, lw=0, gid="band")
        band.sticky_edges.y.clear()
        entries.append((band, f"{style.level_text(cl)} {kind}"))
    x, noise = axis.middle(edges[:-1], edges[1:]), np.sqrt(variance)
    if noise.any():
        bars = ax.errorbar(x, centre / widths, noise / widths, fmt="none", color=style.GREY, elinewidth=0.9)
        entries.append((bars, "simulation error"))
    axis.apply(ax)
    if source.is_response and 0 < _DECADES * (centre / widths).min() < (centre / widths).max():
        ax.set_yscale("log")
    elif (centre >= 0).all():
        ax.set_ylim(bottom=0)
    ax.set_xlabel(style.safe(axis.name))
    unit = axis.unit("accepted events" if source.accepted else "generated events")
    ax.set_ylabel("density" if source.is_response else unit)
    channel_name = source.channel.name if len(built.channels) > 1 else ""
    sample_name = source.name if len(source.channel.prediction.samples) > 1 else ""
    style.legend(
        ax, entries, style.title(style.safe(channel_name), style.safe(sample_name), expected=built.is_asimov)
    )
    return ax


def _edges(source: Reweighting, bins: Any) -> Floats:
    if source.is_response:
        return source.edges(0)
    if isinstance(bins, numbers.Integral) and not isinstance(bins, bool) and 1 <= int(bins) <= _MOST_BINS:
        return source.edges(int(bins))
    try:
        edges = np.array(bins, dtype=np.float64)
    except (TypeError, ValueError):
        edges = np.empty(0)
    if edges.ndim != 1 or len(edges) < 2 or not np.isfinite(edges).all() or not (np.diff(edges) > 0).all():
        raise InputError(
            f"bins is a number from 1 to {_MOST_BINS:,}, or finite edges that increase; not {bins!r}."
        )
    return edges


def _propagated(
    built: BuiltModel, source: Reweighting, edges: Floats, fit: FitResult
) -> tuple[Floats, Floats, Floats | None]:
    """The histogram at the best fit, the simulation's variance, and the error from the covariance."""
    best, covariance = vector_of(built, fit), fit.covariance
    if covariance is not None and source.channel.statistic.measures_yield:
        own = [name for name in covariance if name in source.sample.names]
        covariance = covariance.loc[own, own]
    names = [] if covariance is None else list(covariance)
    errors = [] if covariance is None else np.sqrt(np.diag(covariance)).tolist()
    vectors, steps = np.tile(best, (1 + len(names), 1)), np.empty(len(names))
    for row, (name, place) in enumerate(zip(names, built.space.indices(names), strict=True)):
        low, high = built.parameters[name].bounds
        # A jump in the weight has no slope, and shows only over a step as long as the error.
        size = (1 if name in built.stepped else 1e-3) * errors[row]
        value = float(best[place])
        room = high - value if high - value >= value - low else low - value
        steps[row] = math.copysign(min(size, abs(room)), room)
        vectors[1 + row, place] += steps[row]
    sums, variances = source.histograms(edges, vectors)
    if covariance is None:
        return sums[0], variances[0], None
    slopes = (sums[1:] - sums[0]) / steps[:, None]
    return (
        sums[0],
        variances[0],
        np.sqrt(np.maximum((slopes * (covariance.to_numpy() @ slopes)).sum(axis=0), 0)),
    )
