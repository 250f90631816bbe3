"""Plots with a row for each parameter: intervals and pulls."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from bayesfit.display import resolution, rounded
from bayesfit.errors import InputError
from bayesfit.frequentist import FitResult
from bayesfit.model import BuiltModel, Model, built_of
from bayesfit.report import style
from bayesfit.report.arguments import labels_of, require, several, vector_of
from bayesfit.report.posterior import Draws
from bayesfit.statistics.distribution import threshold

MOST_ROWS = 30

_FARTHEST = 3
"""How many units a row reaches at most."""
_DECADES = 100
"""A row whose ends are positive, and differ by this factor, is logarithmic."""


@dataclass(frozen=True)
class _Bar:
    centre: float
    segments: Sequence[tuple[float, float]] = ()
    bounds: Sequence[float] = ()
    """The ends that are at a bound."""

    @property
    def numbers(self) -> np.ndarray:
        """The centre, and the outermost ends."""
        ends = (self.segments[0][0], self.segments[-1][1]) if self.segments else (math.nan, math.nan)
        return np.array([self.centre, *ends])


@dataclass(frozen=True)
class _Scale:
    """From a row's values to positions on the axis."""

    origin: float
    unit: float
    logarithmic: bool = False

    def __call__(self, values: Any) -> np.ndarray:
        values = np.asarray(values, dtype=np.float64)
        return (np.log(values / self.origin) if self.logarithmic else values - self.origin) / self.unit


def intervals(
    fit: FitResult,
    trace: Any = None,
    *,
    parameters: Sequence[str] | None = None,
    kind: str = "hdi",
    labels: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each parameter's confidence interval above its credible interval, at the fit's level.

    Every row is centred on the best fit and scaled to its own interval, with the ends written beside
    it. An upright stroke marks an end at a bound, and an arrow one that does not exist. A set of several
    pieces is drawn whole, and a row over decades is logarithmic.

    Parameters
    ----------
    fit, trace
        What `fit` and `sample` returned for one model.
    parameters
        Which to draw. By default all that are free, and derived quantities; of over 30, those without a constraint.
    kind
        `"hdi"` for the shortest credible interval, `"eti"` for the one with equal tails.
    labels
        Text in place of names. By default the labels that the trace records.
    ax
        Where to draw.

    Examples
    --------
    >>> import bayesfit as bf
    >>> ax = bf.plot.intervals(bf.fit(bf.examples.example1(seed=1).model()), labels={"a": "slope"})
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['slope']
    """
    require(fit, FitResult, "fit")
    known = [name for name in fit.values | fit.derived if name not in fit.fixed]
    names = leading_names(fit) if parameters is None and known else several(parameters, known)
    table = _compared(fit, trace, kind)
    rest = f"{len(known) - len(names):,} more are not drawn" if parameters is None and names != known else ""
    return draw_intervals(fit, table, names, label_texts(names, trace, labels), ax, rest)


def leading_names(fit: FitResult, most: int = MOST_ROWS) -> list[str]:
    """All of a few parameters and derived quantities. Of many, those without a constraint, or asked for by name."""
    names = [name for name in fit.values | fit.derived if name not in fit.fixed]
    if len(names) <= most:
        return names
    constrained = set(fit.constrained)
    asked = set(fit.intervals) if len(fit.intervals) <= most else set()
    leading = [name for name in names if name not in constrained or name in asked] or names
    return (
        sorted(leading, key=lambda name: (name not in asked, name not in fit.derived))[:MOST_ROWS]
        if len(leading) > MOST_ROWS
        else leading
    )


def draw_intervals(
    fit: FitResult, table: Any, names: list[str], words: list[str], ax: Axes | None, remark: str = ""
) -> Axes:
    """`table` is what `compare_intervals` returned, or None."""
    rows, ax = _rows(fit, table, names), style.one_axes(ax, rows_size(len(names)))
    scales = [_own_scale(row) for row in rows]
    words = [
        f"{word} (log)" if scale.logarithmic else word for word, scale in zip(words, scales, strict=True)
    ]
    ax.axvline(0, color=style.GREY, lw=0.6)
    _draw_rows(ax, rows, scales, words, numbered=True)
    ax.set_xlabel("distance from the best fit / half-width")
    _legend(ax, fit, table, remark)
    return ax


def pulls(
    model: Model,
    fit: FitResult,
    trace: Any = None,
    *,
    parameters: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """How far each constrained parameter has moved from its outside measurement, in units of its error.

    The bands are one and two standard deviations of the constraint, and the bars are the intervals at
    the fit's level. At 68.3%, a bar that is narrower than the inner band means that the data measure
    the parameter too. Where the fit has no interval, the bar is from its covariance.

    Parameters
    ----------
    model, fit, trace
        The measurement, and what `fit` and `sample` returned for it.
    parameters
        Which to draw. By default all that are free and have a constraint; of over 30, those pulled most.
    ax
        Where to draw.

    Examples
    --------
    >>> import bayesfit as bf
    >>> slope = bf.Parameter(0.5, bounds=(-0.9, 10), constraint=(0.8, 0.2))
    >>> model = bf.examples.example1(seed=1).model(parameters={"a": slope})
    >>> bf.plot.pulls(model, bf.fit(model)).get_xlabel()
    '(value − constraint) / σ of the constraint'
    """
    built = built_of(model)
    require(fit, FitResult, "fit")
    vector_of(built, fit)
    if not built.constraints:
        raise InputError("The model has no free parameter with a constraint, so there are no pulls.")
    names = None if parameters is None else several(parameters, built.constraints)
    return draw_pulls(built, fit, _compared(fit, trace, "hdi"), names, ax)


def pulls_of(built: BuiltModel, fit: FitResult) -> dict[str, float]:
    return {name: (fit.values[name] - mean) / sigma for name, (mean, sigma) in built.constraints.items()}


def draw_pulls(
    built: BuiltModel,
    fit: FitResult,
    table: Any,
    names: list[str] | None,
    ax: Axes | None,
    most: int = MOST_ROWS,
) -> Axes:
    """`table` is what `compare_intervals` returned, or None."""
    remark = ""
    if names is None:
        sizes = {name: abs(pull) for name, pull in pulls_of(built, fit).items()}
        names = list(sizes)
        if len(names) > most:
            names.sort(key=lambda name: -sizes[name])
            remark = f"the other {len(names) - most:,} are pulled by at most {sizes[names[most]]:.2f}σ"
            del names[most:]
    rows, covariance = _rows(fit, table, names), fit.covariance
    for name, row in zip(names, rows, strict=True):
        if not row[0].segments and covariance is not None and name in covariance:
            error, centre = math.sqrt(threshold(fit.cl) * covariance[name][name]), row[0].centre
            low, high = built.parameters[name].bounds
            row[0] = _Bar(centre, [(max(centre - error, low), min(centre + error, high))])
    ax = style.one_axes(ax, rows_size(len(names)))
    ax.axvspan(-2, 2, color=style.PALE, alpha=0.5, lw=0)
    ax.axvspan(-1, 1, color=style.PALE, lw=0)
    ax.axvline(0, color=style.GREY, lw=0.6)
    scales = [_Scale(*built.constraints[name]) for name in names]
    _draw_rows(ax, rows, scales, label_texts(names, None, labels_of(built)), numbered=False)
    ax.set_xlabel("(value − constraint) / σ of the constraint")
    _legend(ax, fit, table, remark)
    return ax


def rows_size(count: int) -> tuple[float, float]:
    return style.SIZE[0], 1.3 + (0.42 if count <= 15 else 0.3) * max(count, 2)


def label_texts(names: list[str], trace: Any, given: Mapping[str, str] | None) -> list[str]:
    if given is not None and not (
        isinstance(given, Mapping) and all(isinstance(x, str) for x in given.values())
    ):
        raise InputError(f"labels maps names to text, and is not {given!r}.")
    known = {**({} if trace is None else Draws.of(trace).labels), **(given or {})}
    return [style.safe(known.get(name, name), 32) for name in names]


def _compared(fit: FitResult, trace: Any, kind: str) -> Any:
    if trace is None:
        return None
    from bayesfit.studies.comparison import compare_intervals

    return compare_intervals(fit, trace, kind=kind)


def _rows(fit: FitResult, table: Any, names: list[str]) -> list[list[_Bar]]:
    """For each name the fit's bar, then the posterior's."""
    rows, values = [], fit.values | fit.derived
    for name in names:
        row = [_Bar(values[name])]
        if found := fit.intervals.get(name):
            ends = zip((found.lower, found.upper), found.at_bound, strict=True)
            row = [_Bar(values[name], found.segments, [end for end, stops in ends if stops])]
        if table is not None:
            row.append(_Bar(table["posterior_median"][name], table.attrs["segments"][name]["credible"]))
        rows.append(row)
    return rows


def _own_scale(row: list[_Bar]) -> _Scale:
    """The unit is half the first set that has a width; failing that, the distance to any end."""
    numbers = np.array([bar.numbers for bar in row])
    known, origin = numbers[np.isfinite(numbers)], row[0].centre
    logarithmic = bool(len(known) and 0 < _DECADES * known.min() < known.max() and -np.inf not in numbers)
    logarithmic &= any(len(bar.segments) > 1 for bar in row) or known.max(initial=0) > _DECADES * origin
    positions = _Scale(origin, 1.0, logarithmic)(numbers)
    with np.errstate(invalid="ignore"):
        halves, reaches = (positions[:, 2] - positions[:, 1]) / 2, np.abs(positions).ravel()
    unit = next((size for size in (*halves, *reaches) if 0 < size < math.inf), 1.0)
    # One row with a distant piece must not squeeze all the others.
    return _Scale(origin, max(unit, reaches[np.isfinite(reaches)].max(initial=0) / _FARTHEST), logarithmic)


def _draw_rows(
    ax: Axes, rows: list[list[_Bar]], scales: list[_Scale], words: list[str], *, numbered: bool
) -> None:
    extents = np.array([scale([bar.numbers for bar in row]) for row, scale in zip(rows, scales, strict=True)])
    reach = max(1.5 if numbered else 2.2, 1.08 * np.abs(extents[np.isfinite(extents)]).max(initial=0))
    for i, (row, scale) in enumerate(zip(rows, scales, strict=True)):
        error = next(filter(None, (resolution(*bar.numbers) for bar in row)), None)
        for k, (bar, colour, marker) in enumerate(zip(row, (style.FIT, style.POSTERIOR), "os", strict=False)):
            y, (centre, *ends) = i + 0.36 * (k - (len(row) - 1) / 2), np.clip(extents[i, k], -reach, reach)
            name, pieces = (
                ("confidence", "credible")[k],
                np.clip(scale(style.broken(bar.segments)), -reach, reach),
            )
            # A piece may be too short to see without its ends.
            caps = "|" if len(bar.segments) > 1 else ""
            ax.plot(
                pieces,
                np.full(len(pieces), y),
                color=colour,
                lw=2,
                solid_capstyle="butt",
                marker=caps,
                ms=2,
                gid=f"{name} {i}",
            )
            ax.plot(centre, y, marker, color=colour, ms=5, gid=f"{name} centre {i}")
            for x in scale(bar.bounds):
                ax.plot(x, y, "|", color=colour, ms=9, mew=1.8)
            for side, x, end in zip((-1, 1), ends, bar.numbers[1:], strict=True):
                if math.isinf(end):
                    ax.plot(x, y, "<>"[side > 0], color=colour, ms=5, mew=1.8)
                elif numbered and math.isfinite(end):
                    piece = bar.segments[0 if side < 0 else -1]
                    # A piece much longer than the fit's interval has fewer digits to show.
                    length = piece[1] - piece[0] if math.isfinite(sum(piece)) else 0.0
                    digits = abs(end) / 10 if scale.logarithmic else max(error or 0.0, length / 20)
                    _write(ax, rounded(end, digits), x, y, side, colour)
            if numbered and not bar.segments and math.isfinite(centre):
                _write(ax, f"{rounded(bar.centre, error)}, no interval", centre, y, 1, colour)
        if i:
            ax.axhline(i - 0.5, color=style.PALE if numbered else "white", lw=0.7, zorder=1.5)
    reach *= 1.4 if numbered else 1.05
    ax.set(xlim=(-reach, reach), ylim=(len(rows) - 0.5, -0.5))
    ax.set_yticks(range(len(rows)), words)
    ax.tick_params(axis="y", length=0, labelsize="small" if max(map(len, words)) > 16 else None)


def _write(ax: Axes, text: str, x: float, y: float, side: int, colour: str) -> None:
    look: dict[str, Any] = {"va": "center", "color": colour, "fontsize": "small", "in_layout": False}
    align = "left" if side > 0 else "right"
    ax.annotate(style.minus(text), (x, y), (5 * side, 0), textcoords="offset points", ha=align, **look)


def _legend(ax: Axes, fit: FitResult, table: Any, remark: str) -> None:
    level = style.level_text(fit.cl)
    entries = [(Line2D([], [], color=style.FIT, lw=2, marker="o", ms=5), f"best fit, {level} confidence")]
    if table is not None:
        handle = Line2D([], [], color=style.POSTERIOR, lw=2, marker="s", ms=5)
        entries.append(
            (handle, f"median, {level} credible{' (equal tails)' if table.attrs['kind'] == 'eti' else ''}")
        )
    inches = style.width_of(ax) - 0.06 * max(len(label.get_text()) - 8 for label in ax.get_yticklabels())
    style.legend(
        ax,
        entries,
        style.title(remark, invalid=not fit.valid, expected=fit.expected),
        inches=min(inches, style.width_of(ax)),
    )
