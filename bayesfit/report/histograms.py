"""The measured histogram against the fit, and against replicated data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from bayesfit.errors import InputError, suggest
from bayesfit.frequentist import FitResult
from bayesfit.model import Model, built_of
from bayesfit.native import Floats
from bayesfit.report import style
from bayesfit.report.arguments import chosen, levels_of, vector_of
from bayesfit.report.posterior import replicas_of
from bayesfit.report.views import View, view_of
from bayesfit.statistics.distribution import ONE_SIGMA

Entry = tuple[Any, str]


def data_and_fit(
    model: Model,
    fit: FitResult | Mapping[str, float],
    *,
    channel: str | None = None,
    observable: str | None = None,
    at: Mapping[str, float] | None = None,
    axes: Any = None,
) -> np.ndarray:
    """The data over the stacked samples and the simulation's error band, with residuals below.

    The prediction is normalised to the data unless the statistic measures yields. Negative shares hang
    below zero. Merged bins show their mean, and bins that are left out of the fit stay blank. Counts have
    Poisson (Garwood) error bars, and weighted data the root of their sum of squared weights.

    Parameters
    ----------
    model
        The measurement.
    fit
        What `fit` returned, or values by name.
    channel
        Its name, if there are several.
    observable
        In several dimensions, the one to project on. By default every bin is drawn, in a row.
    at
        A slice: for other observables, a value in the one bin to keep.
    axes
        A pair of axes, or one to leave out the residuals.

    Returns
    -------
    An array of the axes.

    Examples
    --------
    >>> import bayesfit as bf
    >>> model = bf.examples.example1(seed=1).model()
    >>> top, bottom = bf.plot.data_and_fit(model, bf.fit(model))
    >>> top.get_ylabel(), bottom.get_xlabel()
    ('events per bin', 'x')
    """
    built = built_of(model)
    own, vector = built.channels[chosen(channel, built.channels, "channel")], vector_of(built, fit)
    view, shares = view_of(own, observable, at), own.prediction.by_sample(vector)
    with np.errstate(all="ignore"):
        factor = own.normalisation(own.grouped(shares[:, 0].sum(axis=0)))
    if not (np.isfinite(shares[:, :, own.target >= 0]).all() and 0 < factor < np.inf):
        raise InputError(
            f"The prediction for channel {own.name!r} is not finite and positive at these values."
        )
    heights = np.array([factor * view.sums(share[0]) / view.widths for share in shares])
    error = factor * np.sqrt(np.maximum(view.sums(shares[:, 1].sum(axis=0)), 0)) / view.widths

    found = style.panels(axes)
    top, edges, total = found[0], view.axis.edges, heights.sum(axis=0)
    stacked = _stack(top, view, [sample.name for sample in own.prediction.samples], heights)
    line = top.stairs(view.steps(total), edges, baseline=None, color=style.FIT, lw=1.2, gid="prediction")
    entries = [_data(top, view), (line, "fit" if isinstance(fit, FitResult) else "prediction"), *stacked]
    if error.any():
        band = fill(top, view, total - error, total + error, "simulation error", facecolor="none")
        band.set(hatch="//////", edgecolor=style.GREY)
        entries.append((band, "simulation error"))
    for bottom in found[1:]:
        residuals = view.residuals(built, vector)
        bottom.axhspan(-2, 2, color=style.PALE, alpha=0.5, lw=0)
        bottom.axhspan(-1, 1, color=style.PALE, lw=0)
        fill(bottom, view, np.zeros(view.size), residuals, "residuals", facecolor=style.GREY)
        _deviations(bottom, residuals, "residual / σ")
    _finish(found, view, entries, len(built.channels) > 1, negative=bool((heights < 0).any()))
    return found


def predictive(
    model: Model,
    trace: Any,
    *,
    kind: str = "posterior",
    cl: float | Sequence[float] = (ONE_SIGMA, 0.95),
    channel: str | None = None,
    observable: str | None = None,
    at: Mapping[str, float] | None = None,
    axes: Any = None,
) -> np.ndarray:
    """The data over bands of replicated data, and below, both in standard deviations from the median.

    The bands hold the uncertainty of the parameters, of the counts and of the simulation, so the data need
    no error bars.

    Parameters
    ----------
    model, trace
        The measurement, and what `sample` returned for it.
    kind
        `"posterior"` or `"prior"`.
    cl
        The share of the replicas in each bin that a band holds, with equal tails; one or several.
    channel, observable, at, axes
        As for `data_and_fit`.

    Returns
    -------
    An array of the axes.

    Examples
    --------
    >>> import bayesfit as bf
    >>> model = bf.examples.example1(seed=1).model()
    >>> trace = bf.sample(model, draws=100, tune=100, chains=1, seed=1, progressbar=False)
    >>> top, bottom = bf.plot.predictive(model, trace, kind="prior")
    >>> top.get_legend().get_title().get_text()
    'prior predictive'
    """
    built, levels = built_of(model), levels_of(cl)
    if kind not in ("posterior", "prior"):
        raise InputError(f"There is no kind {kind!r}. {suggest(kind, ('posterior', 'prior'))}")
    own = built.channels[chosen(channel, built.channels, "channel")]
    view = view_of(own, observable, at)
    replicas = view.of_groups(replicas_of(built, trace, own.name, kind)) / view.widths
    median, spread = np.median(replicas, axis=0), replicas.std(axis=0)
    spread[spread == 0] = np.nan

    found, entries = style.panels(axes), list[Entry]()
    for rank, level in reversed(list(enumerate(levels))):
        ends = np.quantile(replicas, [(1 - level) / 2, (1 + level) / 2], axis=0)
        name, colour = style.level_text(level), style.shade(rank, len(levels))
        for ax, (low, high) in zip(found, (ends, (ends - median) / spread), strict=False):
            band = fill(ax, view, low, high, f"band {name}", facecolor=colour)
        entries.insert(0, (band, name))
    line = found[0].stairs(view.steps(median), view.axis.edges, baseline=None, color=style.POSTERIOR)
    entries = [_data(found[0], view, bars=False), (line, "median"), *entries]
    for bottom in found[1:]:
        gaps = (view.sums(own.data.values) / view.widths - median) / spread
        bottom.plot(view.axis.middle(*view.spans), gaps, "o", color=style.INK, ms=_marker(view), gid="data")
        _deviations(bottom, gaps, "deviation / σ")
    _finish(found, view, entries, len(built.channels) > 1, negative=False, subject=f"{kind} predictive")
    return found


def fill(ax: Axes, view: View, low: Floats, high: Floats, name: str, **look: Any) -> Any:
    """The area between two histograms."""
    low, high = view.steps(low), view.steps(high)
    gaps = ~(np.isfinite(low) & np.isfinite(high))
    edges, sides = np.repeat(view.axis.edges, 2)[1:-1], np.repeat([low, high], 2, axis=1)
    return ax.fill_between(edges, sides[0], sides[1], where=~np.repeat(gaps, 2), lw=0, gid=name, **look)


def _stack(ax: Axes, view: View, names: list[str], heights: Floats) -> list[Entry]:
    above, below = np.maximum(heights, 0), np.minimum(heights, 0)
    layers = [(name, above[i], below[i]) for i, name in enumerate(names)]
    if len(layers) > len(style.SAMPLES):
        order = np.argsort(-np.abs(heights).sum(axis=1), kind="stable")
        large, small = np.split(order, [len(style.SAMPLES) - 1])
        others = (f"{len(small)} others", above[small].sum(axis=0), below[small].sum(axis=0))
        layers = [*(layers[i] for i in sorted(large)), others]
    entries, roof, floor = [], np.zeros(view.size), np.zeros(view.size)
    for (name, up, down), colour in zip(layers, style.SAMPLES, strict=False):
        area = fill(ax, view, roof, roof + up, f"sample {style.safe(name)}", facecolor=colour)
        if down.any():
            fill(ax, view, floor + down, floor, f"negative {style.safe(name)}", facecolor=colour)
        roof, floor = roof + up, floor + down
        entries.append((area, style.safe(name)))
    return entries


def _marker(view: View) -> float:
    return 3.5 if len(view.of_step) <= 60 else 2.2 if len(view.of_step) <= 300 else 1.0


def count_errors(counts: Floats) -> Floats:
    """Two rows: the distances to the ends of the central 68.27% Poisson interval."""
    tail = (1 - ONE_SIGMA) / 2
    low = np.where(counts > 0, special.gammaincinv(np.maximum(counts, 1e-9), tail), 0.0)
    return np.array([counts - low, special.gammaincinv(counts + 1, 1 - tail) - counts])


def _data(ax: Axes, view: View, *, bars: bool = True) -> Entry:
    data, x = view.channel.data, view.axis.middle(*view.spans)
    counts = view.sums(data.values)
    errors = np.sqrt(view.sums(data.variances)) if data.weighted else count_errors(counts)
    points = ax.errorbar(
        x,
        counts / view.widths,
        yerr=errors / view.widths if bars else None,
        xerr=np.abs(view.spans - x) if view.merged or not view.axis.even else None,
        fmt="o",
        color=style.INK,
        ms=_marker(view),
        elinewidth=0.9 if len(x) <= 300 else 0.3,
        zorder=4,
    )
    points.lines[0].set_gid("data")
    return points, "weighted data" if data.weighted else "data"


def _deviations(ax: Axes, values: Floats, label: str) -> None:
    reach = max(3.4, 1.15 * np.abs(values[np.isfinite(values)]).max(initial=0))
    ax.axhline(0, color=style.INK, lw=0.6)
    ax.set(ylim=(-reach, reach), ylabel=label)
    if reach < 5:
        ax.set_yticks([-2, 0, 2])


def _finish(
    found: np.ndarray, view: View, entries: list[Entry], named: bool, *, negative: bool, subject: str = ""
) -> None:
    top, edges = found[0], view.axis.edges
    if (view.of_step < 0).any():
        for ax in found:
            gaps = ax.fill_between(
                np.repeat(edges, 2)[1:-1],
                0,
                1,
                where=np.repeat(view.of_step < 0, 2),
                transform=ax.get_xaxis_transform(),
                facecolor="#f1f1f1",
                lw=0,
                zorder=1.5,
            )
        entries = [*entries, (gaps, "not fitted")]
    for ax in found:
        view.axis.apply(ax)
    if negative:
        top.axhline(0, color=style.INK, lw=0.6)
    else:
        top.set_ylim(bottom=0)
    top.set_ylabel(view.axis.unit("sum of weights" if view.channel.data.weighted else "events"))
    top.tick_params(labelbottom=len(found) == 1)
    found[-1].set_xlabel(style.safe(view.axis.name))
    words = [style.safe(view.channel.name) * named, subject, view.title]
    style.legend(top, entries, "; ".join(word for word in words if word))
