"""Confidence regions from scans, and credible regions from draws."""

from collections.abc import Collection, Sequence
from itertools import cycle, product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator

from bayesfit.bayesian.regions import credible_segments
from bayesfit.errors import InputError
from bayesfit.frequentist import FitResult
from bayesfit.frequentist.scanning import Scan
from bayesfit.native import Floats
from bayesfit.report import style
from bayesfit.report.arguments import levels_of, require, several
from bayesfit.report.posterior import Draws
from bayesfit.report.style import Entry
from bayesfit.statistics.distribution import ONE_SIGMA

_MOST_IN_A_CORNER, _LEADING_IN_A_CORNER = 12, 6
_GAP = 2
"""A step of a grid that is this many times its neighbours leaves out a range."""
_BEST: dict[str, Any] = {"marker": "P", "ms": 7, "mew": 0.6, "mec": "white", "color": style.FIT, "ls": ""}


def profile(scan: Scan, trace: Any = None, ax: Axes | None = None) -> Axes:
    """The profile of one parameter, alone or over its marginal posterior.

    Alone it is the cost's rise above the minimum. With a trace it is the likelihood ratio exp(−rise/2),
    over the posterior density scaled to the same peak, whose credible regions are shaded. Either way, a
    confidence interval ends where the profile crosses the line of its level. A range over decades gets a
    logarithmic axis, and the density is then per decade.

    Parameters
    ----------
    scan
        What `scan` returned for one parameter.
    trace
        What `sample` returned for the same model.
    ax
        Where to draw.

    Examples
    --------
    >>> import bayesfit as bf
    >>> found = bf.scan(bf.examples.example1(seed=1).model(), "a", points=21)
    >>> bf.plot.profile(found).get_xlabel()
    'a'
    """
    (name,), draws = _scanned(scan, 1, trace)
    ax, x, levels = style.one_axes(ax), scan.axes[name], sorted(scan.levels)
    logarithmic = _logarithmic(scan, draws)
    entries = [] if draws is None else marginal(ax, draws, name, levels, logarithmic)

    def height(rise: Any) -> Any:
        return rise if draws is None else np.exp(-rise / 2)

    x, rise = _with_gaps(x, scan.rise, logarithmic=name in scan.logarithmic)
    # The minimum seldom lies on the grid, and a kink there would be cut off.
    best = scan.values[name]
    if x[0] < best < x[-1]:
        index = np.searchsorted(x, best)
        x, rise = np.insert(x, index, best), np.insert(rise, index, 0.0)
    (line,) = ax.plot(x, height(rise), color=style.FIT, lw=1.6, gid="profile")
    for level, dashes in zip(levels, cycle(style.DASHES[1:])):
        y = height(scan.levels[level])
        ax.axhline(y, color=style.FIT, lw=0.7, ls=dashes, gid=f"level {style.level_text(level)}")
        place_at: dict[str, Any] = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
        words = f"{style.level_text(level)} CL"
        ax.annotate(words, (1, y), (-3, 2), ha="right", color=style.FIT, fontsize="small", **place_at)
    if draws is None:
        low, high = x[[0, -1]]
        ax.set(ylim=(0, 1.6 * max(scan.levels.values(), default=4)))
        ax.set_ylabel("rise of the cost, Δχ²")
    else:
        low, high = _extent(draws, name, x)
        ax.set(ylim=(0, 1.06), ylabel="relative to the peak")
    if logarithmic:
        style.logarithmic(ax.xaxis, low, high)
    ax.set(xlim=(low, high), xlabel=style.safe(scan.labels[name]))
    style.legend(ax, [(line, "profile" if draws is None else "profile likelihood"), *entries], _doubt(scan))
    return ax


def _with_gaps(x: Floats, rise: Floats, *, logarithmic: bool) -> tuple[Floats, Floats]:
    """The profile, broken off between separate regions, where the scan has no points."""
    steps = np.diff(np.log(x) if logarithmic else x)
    beside = np.maximum(np.r_[0, steps[:-1]], np.r_[steps[1:], 0])
    gaps = np.flatnonzero(steps > _GAP * beside) + 1
    return np.insert(x, gaps, (x[gaps - 1] + x[gaps]) / 2), np.insert(rise, gaps, np.nan)


def contours(scan: Scan, trace: Any = None, ax: Axes | None = None) -> Axes:
    """Confidence contours of two parameters, over the posterior's credible regions at the same levels.

    Each credible region is the one of highest density that holds its share of the draws. It reaches a
    bound against which the posterior is piled, and never crosses one. A range over decades gets a logarithmic
    axis, and the density is then per decade.

    Parameters
    ----------
    scan
        What `scan` returned for two parameters. The first runs along the horizontal axis.
    trace
        What `sample` returned for the same model.
    ax
        Where to draw.

    Examples
    --------
    >>> import bayesfit as bf
    >>> found = bf.scan(bf.examples.example2(seed=1).model(), ["a1", "a2"], cl=0.9, points=9)
    >>> [text.get_text() for text in bf.plot.contours(found).get_legend().get_texts()]
    ['90% confidence', 'best fit']
    """
    names, draws = _scanned(scan, 2, trace)
    ax, levels, entries = style.one_axes(ax, style.TALL), sorted(scan.levels), list[Entry]()
    logarithmic = _logarithmic(scan, draws)
    credible = [] if draws is None else joint(ax, draws, names, levels, logarithmic)
    # The root of a parabola is straight, so that contours fall right between the nodes of a coarse grid.
    root = np.sqrt(np.clip(np.nan_to_num(scan.rise, nan=np.inf), 0, 1e4)).T
    for level, dashes in zip(levels, cycle(style.DASHES)):
        words, edge = f"{style.level_text(level)} confidence", np.sqrt(scan.levels[level])
        if root.min() < edge < root.max():
            lines = ax.contour(*scan.axes.values(), root, [edge], colors=style.FIT, linestyles=dashes)
            lines.set(gid=words, linewidth=1.5)
        else:
            words += " (off the grid)"
        entries.append((Line2D([], [], color=style.FIT, ls=dashes), words))
    spans = [
        (axis[0], axis[-1]) if draws is None else _extent(draws, k, axis) for k, axis in scan.axes.items()
    ]
    best = [scan.values[name] for name in names]
    inside = all(low <= x <= high for x, (low, high) in zip(best, spans, strict=True))
    (marker,) = ax.plot(*best, **_BEST, clip_on=not inside, zorder=5, gid="best fit")
    labels = [style.safe(scan.labels[name]) for name in names]
    for name, axis, span in zip(names, (ax.xaxis, ax.yaxis), spans, strict=True):
        if name in logarithmic:
            style.logarithmic(axis, *span)
    ax.set(xlim=spans[0], ylim=spans[1], xlabel=labels[0], ylabel=labels[1])
    style.legend(ax, [*entries, *credible, (marker, "best fit")], _doubt(scan))
    return ax


def corner(
    trace: Any,
    fit: FitResult | None = None,
    *,
    parameters: Sequence[str] | None = None,
    cl: float | Sequence[float] = (ONE_SIGMA, 0.95),
    axes: Any = None,
) -> np.ndarray:
    """Each parameter's marginal posterior, and the credible regions of each pair.

    Parameters
    ----------
    trace
        What `sample` returned, or any other trace with a posterior.
    fit
        Adds the best fit, and on the diagonal the confidence intervals.
    parameters
        Which to draw, at most 12. By default all, derived quantities too; or of more than 12, the first six
        without a constraint.
    cl
        The share of the draws that a region holds; one or several. For a pair it is the joint share.
    axes
        A square array of axes, with a row for each parameter.

    Returns
    -------
    The square array of axes. Those above the diagonal are switched off.

    Examples
    --------
    >>> import bayesfit as bf
    >>> model = bf.examples.example1(seed=1).model(derived={"mean": "(3 + 2 * a) / (6 + 3 * a)"})
    >>> trace = bf.sample(model, draws=100, tune=100, chains=1, seed=1, progressbar=False)
    >>> bf.plot.corner(trace, bf.fit(model)).shape
    (2, 2)
    """
    draws, levels = Draws.of(trace), levels_of(cl)
    if fit is not None:
        require(fit, FitResult, "fit")
    names = several(parameters, draws.chains)
    if parameters is None and len(names) > _MOST_IN_A_CORNER:
        names = ([name for name in names if name not in draws.constrained] or names)[:_LEADING_IN_A_CORNER]
    logarithmic = [name for name in names if draws.spans_decades(name)]
    if (n := len(names)) > _MOST_IN_A_CORNER:
        raise InputError(f"A corner plot takes up to {_MOST_IN_A_CORNER} parameters, not {n}. Name some.")
    if axes is None:
        axes = style.subplots(n, n, corner_size(n))
    grid = style.axes_array(axes, [n * n], f"a {n} × {n} array of Matplotlib Axes").reshape(n, n)
    best = {} if fit is None else fit.values | fit.derived
    spans, entries = [], list[Entry]()
    for i, name in enumerate(names):
        own = marginal(grid[i, i], draws, name, levels, logarithmic) + fit_marks(grid[i, i], fit, name)
        entries = max(entries, own, key=len)
        grid[i, i].set_yticks([])
        spans.append(grid[i, i].get_xlim())
    for i, j in product(range(n), repeat=2):
        ax: Axes = grid[i, j]
        if j > i:
            ax.set_axis_off()
            continue
        if j < i:
            joint(ax, draws, [names[j], names[i]], levels, logarithmic)
            if names[i] in best and names[j] in best:
                ax.plot(best[names[j]], best[names[i]], **_BEST, clip_on=False, zorder=5, gid="best fit")
            _few_ticks(ax.yaxis, spans[i], names[i] in logarithmic)
            ax.set_ylim(spans[i])
        if n > 1:
            _few_ticks(ax.xaxis, spans[j], names[j] in logarithmic)
        ax.set_xlim(spans[j])
        ax.tick_params(labelbottom=i == n - 1, labelleft=j == 0, labelsize="small")
        ax.tick_params(axis="x", labelrotation=45 * (n > 2))
        ax.set_xlabel(
            style.safe(draws.labels.get(names[j], names[j]), 48 if n < 3 else 18) if i == n - 1 else ""
        )
        ax.set_ylabel(
            style.safe(draws.labels.get(names[i], names[i]), 48 if n < 3 else 18) if j == 0 < i else ""
        )
    if logarithmic and n > 1:
        entries[0] = entries[0][0], "posterior (on a logarithmic\naxis, per decade)"
    if n == 1:
        style.legend(grid[0, 0], entries, style.title(expected=draws.expected))
    else:
        box = grid[0, -1].legend(
            *zip(*entries, strict=True),
            loc="upper right",
            frameon=False,
            fontsize="small",
            title=style.title(expected=draws.expected) or None,
            title_fontsize="small",
        )
        box.set_in_layout(False)
    return grid


def _few_ticks(axis: Axis, span: tuple[float, float], logarithmic: bool) -> None:
    if logarithmic:
        style.logarithmic(axis, *span)
    steps = (1,) if span[1] > 100 * span[0] else (1, 3)
    axis.set_major_locator(LogLocator(subs=steps, numticks=5) if logarithmic else MaxNLocator(4))


def corner_size(count: int) -> tuple[float, float]:
    side = max(5.4, 1.35 * count + 0.8)
    return style.SIZE if count == 1 else (side, side)


def marginal(
    ax: Axes, draws: Draws, name: str, levels: list[float], logarithmic: Collection[str]
) -> list[Entry]:
    """One parameter's density, with a peak of one, and its credible regions as the tables give them."""
    density, (values,) = draws.density([name], logarithmic), draws.points([name])
    ax.set_ylim(0, 1.06)
    if density is None:
        return [(ax.vlines(np.unique(values), 0, 1, color=style.POSTERIOR, lw=0.8), "draws (too few differ)")]
    (x,), y, entries = density.axes, density.values, list[Entry]()
    for rank, level in reversed(list(enumerate(levels))):
        words, colour = f"{style.level_text(level)} credible", style.shade(rank, len(levels))
        ends = np.clip(credible_segments(values, level), x[0], x[-1])
        nodes = np.union1d(x, ends)
        inside = ((ends[:, :1] <= nodes) & (nodes <= ends[:, 1:])).any(axis=0)
        area = ax.fill_between(nodes, np.interp(nodes, x, y), where=inside, color=colour, lw=0, gid=words)
        entries.insert(0, (area, words))
    (line,) = ax.plot(x, y, color=style.POSTERIOR, lw=1.2, gid="posterior")
    if name in logarithmic:
        style.logarithmic(ax.xaxis, x[0], x[-1])
    ax.set_xlim(x[0], x[-1])
    return [(line, "posterior per decade" if name in logarithmic else "posterior"), *entries]


def joint(
    ax: Axes, draws: Draws, names: list[str], levels: list[float], logarithmic: Collection[str]
) -> list[Entry]:
    """Two parameters' credible regions."""
    density, entries = draws.density(names, logarithmic), list[Entry]()
    if density is None:
        (dots,) = ax.plot(*np.unique(draws.points(names), axis=1), ".", color=style.POSTERIOR, ms=3)
        return [(dots, "draws (too few differ)")]
    for rank, level in reversed(list(enumerate(levels))):
        words, colour = f"{style.level_text(level)} credible", style.shade(rank, len(levels))
        ax.contourf(*density.axes, density.values.T, [density.height(level), 2], colors=[colour]).set_gid(
            words
        )
        entries.insert(0, (Patch(color=colour), words))
    return entries


def fit_marks(ax: Axes, fit: FitResult | None, name: str) -> list[Entry]:
    """The best fit and its confidence interval, across a marginal posterior."""
    if fit is None or (best := (fit.values | fit.derived).get(name)) is None:
        return []
    interval, floor = fit.intervals.get(name), 0 if ax.get_xscale() == "log" else -np.inf
    segments = np.reshape(interval.segments if interval else [], (-1, 2))
    shown = [x for x in (*ax.get_xlim(), best, *segments.ravel()) if floor < x < np.inf]
    ax.set_xlim(min(shown), max(shown))
    (marker,) = ax.plot(max(best, min(shown)), 0.3, **_BEST, clip_on=False, zorder=5, gid="best fit")
    if not interval:
        return [(marker, "best fit")]
    ends = style.broken(np.clip(segments, *ax.get_xlim()))
    (bar,) = ax.plot(ends, np.full(len(ends), 0.3), color=style.FIT, lw=1.8, gid="confidence")
    return [(marker, "best fit"), (bar, f"{style.level_text(fit.cl)} confidence")]


def _scanned(scan: Scan, count: int, trace: Any) -> tuple[list[str], Draws | None]:
    require(scan, Scan, "scan")
    if len(scan.axes) != count:
        right = ("two parameters. Use contours", "one parameter. Use profile")[count - 1]
        raise InputError(f"This scan is of {right}.")
    draws = None if trace is None else Draws.of(trace)
    if draws is not None:
        draws.points(list(scan.axes))
    return list(scan.axes), draws


def _extent(draws: Draws, name: str, axis: np.ndarray) -> tuple[float, float]:
    """The scan's range, widened to hold nearly all the draws."""
    (values,) = draws.points([name])
    low, high = np.quantile(values, [0.002, 0.998]) if len(values) else axis[[0, -1]]
    return min(low, axis[0]), max(high, axis[-1])


def _doubt(scan: Scan) -> str:
    return style.title(invalid=not scan.valid, expected=scan.expected)


def _logarithmic(scan: Scan, draws: Draws | None) -> list[str]:
    """The axes over decades, in the scan or in the draws, on which all that is drawn is positive."""
    if draws is None:
        return list(scan.logarithmic)
    positive = [name for name, axis in scan.axes.items() if axis[0] > 0 and draws.is_positive(name)]
    return [name for name in positive if name in scan.logarithmic or draws.spans_decades(name)]
