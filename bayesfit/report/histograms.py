"""The measured histogram against the fit, and against replicated data."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from bayesfit.errors import InputError, suggest
from bayesfit.frequentist import FitResult
from bayesfit.model import BuiltModel, Model, built_of
from bayesfit.native import Floats
from bayesfit.report import style
from bayesfit.report.arguments import chosen, levels_of, vector_of
from bayesfit.report.posterior import replicas_of
from bayesfit.report.style import Entry
from bayesfit.report.uncertainty import covariance_variances
from bayesfit.report.views import View, view_of
from bayesfit.statistics.distribution import ONE_SIGMA

_MOST_LAYERS = 8


class Stack(NamedTuple):
    """A channel's expected data along a view, as heights."""

    samples: Floats
    """A row for each."""
    total: Floats
    """With the shift that an absolute covariance's parameters add."""
    noise: Floats
    """The simulation's error."""

    @property
    def is_negative(self) -> bool:
        return bool((self.samples < 0).any() or (self.total < 0).any())


def stack_of(view: View, vector: Floats) -> Stack:
    channel = view.channel
    shares, (sumw, sumw2) = channel.prediction.by_sample(vector), view.regrouped.predicted(vector)
    with np.errstate(all="ignore"):
        factor = channel.normalisation(sumw)
    if not (np.isfinite(shares[:, :, channel.target >= 0]).all() and 0 < factor < np.inf):
        raise InputError(
            f"The prediction for channel {channel.name!r} is not finite and positive at these values."
        )
    unit = factor / view.widths
    samples = np.array([unit * view.sums(share[0]) for share in shares])
    return Stack(samples, unit * sumw[: view.size], unit * np.sqrt(np.maximum(sumw2[: view.size], 0)))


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
    Poisson (Garwood) error bars, and weighted data the root of their sum of squared weights. Under
    `gaussian`, the band and the residuals hold the covariances too.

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
    view = view_of(own, observable, at)
    stack, found, fitted = stack_of(view, vector), style.panels(axes), isinstance(fit, FitResult)
    entries = draw_stack(found[0], built, view, stack, "fit" if fitted else "prediction")
    systematic = covariance_variances(built, view.regrouped, vector)[: view.size] / view.widths**2
    if (error := np.sqrt(np.maximum(stack.noise**2 + systematic, 0))).any():
        sources = {"simulation error": stack.noise.any(), "covariances": systematic.any()}
        name = " and ".join(source for source, present in sources.items() if present)
        entries.append(error_band(found[0], view, stack.total, error, name))
    for bottom in found[1:]:
        residuals = view.residuals(built, vector)
        bottom.axhspan(-2, 2, color=style.PALE, alpha=0.5, lw=0)
        bottom.axhspan(-1, 1, color=style.PALE, lw=0)
        fill(bottom, view, np.zeros(view.size), residuals, "residuals", facecolor=style.GREY)
        _deviations(bottom, residuals, "residual / σ")
    finish(found, built, view, entries, negative=stack.is_negative)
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
    entries = [draw_data(found[0], built, view, bars=False), (line, "median"), *entries]
    for bottom in found[1:]:
        gaps = (view.sums(own.data.values) / view.widths - median) / spread
        bottom.plot(view.axis.middle(*view.spans), gaps, "o", color=style.INK, ms=_marker(view), gid="data")
        _deviations(bottom, gaps, "deviation / σ")
    finish(
        found,
        built,
        view,
        entries,
        negative=bool((np.quantile(replicas, (1 - levels[-1]) / 2, axis=0) < 0).any()),
        subject=f"{kind} predictive",
    )
    return found


def fill(ax: Axes, view: View, low: Floats, high: Floats, name: str, **look: Any) -> Any:
    """The area between two histograms."""
    low, high = view.steps(low), view.steps(high)
    gaps = ~(np.isfinite(low) & np.isfinite(high))
    edges, sides = np.repeat(view.axis.edges, 2)[1:-1], np.repeat([low, high], 2, axis=1)
    return ax.fill_between(edges, sides[0], sides[1], where=~np.repeat(gaps, 2), lw=0, gid=name, **look)


def error_band(ax: Axes, view: View, centre: Floats, error: Floats, name: str) -> Entry:
    band = fill(ax, view, centre - error, centre + error, name, facecolor="none", zorder=2)
    band.set(hatch="/////", edgecolor=style.HATCH)
    return band, name


def draw_stack(
    ax: Axes, built: BuiltModel, view: View, stack: Stack, name: str, beside: Sequence[Stack] = ()
) -> list[Entry]:
    """The data, the samples, and their total under this name. Stacks `beside` it show the same samples."""
    sizes = np.abs([item.samples for item in beside or [stack]]).sum(axis=(0, 2))
    samples = _layers(ax, built, view, stack.samples, sizes)
    line = ax.stairs(
        view.steps(stack.total),
        view.axis.edges,
        baseline=None,
        color=style.FIT,
        lw=1.2,
        zorder=3,
        gid="prediction",
    )
    return [draw_data(ax, built, view), (line, name), *samples]


def _layers(ax: Axes, built: BuiltModel, view: View, heights: Floats, sizes: Floats) -> list[Entry]:
    """Of many samples, those with the largest `sizes` are drawn by themselves."""
    names = [sample.name for sample in view.channel.prediction.samples]
    everywhere = list(dict.fromkeys(sample.name for sample in built.samples))
    order = np.argsort(-sizes, kind="stable")
    large, small = np.split(order, [len(names) if len(names) <= len(style.SAMPLES) else _MOST_LAYERS])
    large.sort()
    # A sample has one colour in all channels, if there are enough.
    coloured = everywhere if len(everywhere) <= len(style.SAMPLES) else [names[i] for i in large]
    layers = [(names[i], [i], style.SAMPLES[coloured.index(names[i])]) for i in large]
    layers += [(f"{len(small)} others", list(small), style.OTHERS)] if len(small) else []
    entries, roof, floor = [], np.zeros(view.size), np.zeros(view.size)
    for name, rows, colour in layers:
        up, down = np.maximum(heights[rows], 0).sum(axis=0), np.minimum(heights[rows], 0).sum(axis=0)
        area = fill(ax, view, roof, roof + up, f"sample {style.safe(name)}", facecolor=colour)
        if down.any():
            fill(ax, view, floor + down, floor, f"negative {style.safe(name)}", facecolor=colour)
        roof, floor = roof + up, floor + down
        entries.append((area, style.safe(name, 28)))
    return entries


def _marker(view: View) -> float:
    return 3.5 if len(view.of_step) <= 60 else 2.2 if len(view.of_step) <= 300 else 1.0


def count_errors(counts: Floats) -> Floats:
    """Two rows: the distances to the ends of the central 68.27% Poisson interval."""
    tail = (1 - ONE_SIGMA) / 2
    low = np.where(counts > 0, special.gammaincinv(np.maximum(counts, 1e-9), tail), 0.0)
    return np.array([counts - low, special.gammaincinv(counts + 1, 1 - tail) - counts])


def measured(view: View) -> tuple[Floats, Floats]:
    """The data's heights, and two rows of distances to the ends of their error bars."""
    data, counts = view.channel.data, view.sums(view.channel.data.values)
    if view.channel.comparison.counting == "none":  # their error is part of a covariance
        errors = np.zeros((2, view.size))
    elif data.weighted or (counts < 0).any():
        errors = np.tile(np.sqrt(np.abs(view.sums(data.variances))), (2, 1))
    else:
        errors = count_errors(counts)
    return counts / view.widths, errors / view.widths


def draw_data(
    ax: Axes, built: BuiltModel, view: View, *, bars: bool = True, origin: Any = 0.0, unit: Any = 1.0
) -> Entry:
    """The data, as distances from `origin` in `unit`."""
    (heights, errors), x = measured(view), view.axis.middle(*view.spans)
    points = ax.errorbar(
        x,
        (heights - origin) / unit,
        yerr=errors / unit if bars and errors.any() else None,
        xerr=np.abs(view.spans - x) if view.merged or not view.axis.even else None,
        fmt="o",
        color=style.INK,
        ms=_marker(view),
        elinewidth=0.9 if len(x) <= 300 else 0.3,
        zorder=4,
    )
    points.lines[0].set_gid("data")
    return points, "Asimov data" if built.is_asimov else "weighted data" if _has_weights(view) else "data"


def _has_weights(view: View) -> bool:
    """Under `gaussian`, data with errors of their own need not be weighted events."""
    return view.channel.data.weighted and view.channel.needs_positive


def _deviations(ax: Axes, values: Floats, label: str) -> None:
    reach = max(3.4, 1.15 * np.abs(values[np.isfinite(values)]).max(initial=0))
    ax.axhline(0, color=style.INK, lw=0.6)
    ax.set(ylim=(-reach, reach), ylabel=label)
    if reach < 5:
        ax.set_yticks([-2, 0, 2])


def finish(
    found: np.ndarray,
    built: BuiltModel,
    view: View,
    entries: list[Entry],
    *,
    negative: bool,
    subject: str = "",
) -> None:
    """Axes, labels and the legend. `negative` says whether anything but the data lies below zero."""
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
    if negative or (view.sums(view.channel.data.values) < 0).any():
        top.axhline(0, color=style.INK, lw=0.6)
    else:
        top.set_ylim(bottom=0)
    top.set_ylabel(view.axis.unit("sum of weights" if _has_weights(view) else "events"))
    top.tick_params(labelbottom=len(found) == 1)
    found[-1].set_xlabel(style.safe(view.axis.name))
    name = style.safe(view.channel.name) if len(built.channels) > 1 else ""
    style.legend(top, entries, style.title(name, subject, view.title, expected=built.is_asimov))
