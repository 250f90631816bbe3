"""Plots with a row for each parameter: intervals, pulls and correlations."""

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
from bayesfit.model import Model, built_of
from bayesfit.report import style
from bayesfit.report.arguments import labels_of, require, several, vector_of
from bayesfit.report.posterior import Draws

_MOST_NUMBERED = 12


@dataclass(frozen=True)
class _Bar:
    centre: float
    lower: float = math.nan
    upper: float = math.nan
    at_bound: tuple[bool, bool] = (False, False)

    @property
    def numbers(self) -> np.ndarray:
        return np.array([self.centre, self.lower, self.upper])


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
    it. An upright stroke marks an end at a bound, and an arrow one that does not exist.

    Parameters
    ----------
    fit, trace
        What `fit` and `sample` returned for one model.
    parameters
        Which to draw. By default all that are free, and derived quantities.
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
    names = several(parameters, [name for name in fit.values | fit.derived if name not in fit.fixed])
    rows, words = _rows(fit, trace, names, kind), _labels(names, trace, labels)
    origins = [row[0].centre for row in rows]
    ax = style.one_axes(ax, rows_size(len(names)))
    ax.axvline(0, color=style.GREY, lw=0.6)
    _draw_rows(ax, rows, origins, [_half_width(row) for row in rows], words, numbered=True)
    ax.set_xlabel("distance from the best fit / half-width")
    _legend(ax, fit, trace, kind)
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
    the parameter too.

    Parameters
    ----------
    model, fit, trace
        The measurement, and what `fit` and `sample` returned for it.
    parameters
        Which to draw. By default all that are free and have a constraint.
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
    names = several(parameters, built.constraints)
    rows, words = _rows(fit, trace, names, "hdi"), _labels(names, None, labels_of(built))
    means, sigmas = zip(*(built.constraints[name] for name in names), strict=True)
    ax = style.one_axes(ax, rows_size(len(names)))
    ax.axvspan(-2, 2, color=style.PALE, alpha=0.5, lw=0)
    ax.axvspan(-1, 1, color=style.PALE, lw=0)
    ax.axvline(0, color=style.GREY, lw=0.6)
    _draw_rows(ax, rows, means, sigmas, words, numbered=False)
    ax.set_xlabel("(value − constraint) / σ of the constraint")
    _legend(ax, fit, trace, "hdi")
    return ax


def correlations(
    result: Any,
    *,
    parameters: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The matrix of correlation coefficients, from a fit's covariance or from a trace's draws.

    Parameters
    ----------
    result
        What `fit` or `sample` returned.
    parameters
        Which to draw; by default all.
    labels
        Text in place of names. By default the labels that a trace records.
    ax
        Where to draw.

    Examples
    --------
    >>> import bayesfit as bf
    >>> best = bf.fit(bf.examples.example2(seed=8).model(), intervals=False)
    >>> bf.plot.correlations(best).images[0].get_array().shape
    (3, 3)
    """
    if isinstance(result, FitResult):
        if (table := result.covariance) is None:
            raise InputError("The fit has no covariance. Its notes may say why; or give a trace.")
        names = several(parameters, list(table))
        covariance, words = table.loc[names, names].to_numpy(), _labels(names, None, labels)
    else:
        draws = Draws.of(result)
        names = several(parameters, draws.chains)
        if (points := draws.points(names)).shape[1] < 2:
            raise InputError("Correlations need at least two draws in which every parameter is finite.")
        # Without the shift, rounding gives a parameter that never moved a variance.
        covariance, words = np.atleast_2d(np.cov(points - points[:, :1])), _labels(names, result, labels)
    with np.errstate(all="ignore"):
        matrix = covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    count, ax = len(names), style.one_axes(ax, matrix_size(len(names)))
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="none")
    size = "medium" if count <= 6 else "small" if count <= 30 else "xx-small"
    ax.set_xticks(range(count), words, rotation=45 if count <= 30 else 90, ha="right", rotation_mode="anchor")
    ax.set_yticks(range(count), words)
    ax.tick_params(length=0, labelsize=size)
    for i, j in np.ndindex(matrix.shape if count <= _MOST_NUMBERED else (0, 0)):
        if i != j and np.isfinite(value := matrix[i, j]):
            text, colour = (
                f"{round(value, 2) + 0:.2f}".replace("-", "−"),
                "w" if abs(value) > 0.6 else style.INK,
            )
            font = "medium" if count <= 6 else "x-small"
            ax.text(j, i, text, ha="center", va="center", color=colour, fontsize=font, in_layout=False)
    source = "fit" if isinstance(result, FitResult) else "posterior"
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.035, 1)), label=f"correlation in the {source}")
    return ax


def rows_size(count: int) -> tuple[float, float]:
    return style.SIZE[0], 1.3 + (0.42 if count <= 30 else 0.3) * max(count, 2)


def matrix_size(count: int) -> tuple[float, float]:
    side = 4.2 if count <= 6 else 5.4 if count <= 30 else 2 + 0.1 * count
    return side + 1, side


def _labels(names: list[str], trace: Any, given: Mapping[str, str] | None) -> list[str]:
    if given is not None and not (
        isinstance(given, Mapping) and all(isinstance(x, str) for x in given.values())
    ):
        raise InputError(f"labels maps names to text, and is not {given!r}.")
    known = {**({} if trace is None else Draws.of(trace).labels), **(given or {})}
    return [style.safe(known.get(name, name)) for name in names]


def _rows(fit: FitResult, trace: Any, names: list[str], kind: str) -> list[list[_Bar]]:
    """For each name the fit's bar, then the posterior's."""
    rows, values = [], fit.values | fit.derived
    for name in names:
        found = fit.intervals.get(name)
        rows.append(
            [_Bar(values[name], found.lower, found.upper, found.at_bound) if found else _Bar(values[name])]
        )
    if trace is not None:
        from bayesfit.studies.comparison import compare_intervals

        table = compare_intervals(fit, trace, kind=kind)
        for name, row in zip(names, rows, strict=True):
            row.append(_Bar(*table.loc[name, ["posterior_median", "credible_lower", "credible_upper"]]))
    return rows


def _half_width(row: list[_Bar]) -> float:
    """That of the first interval that has one; failing that, the distance to any end."""
    halves = [(bar.upper - bar.lower) / 2 for bar in row]
    reaches = [abs(x - row[0].centre) for bar in row for x in bar.numbers]
    return next((size for size in (*halves, *reaches) if 0 < size < math.inf), 1.0)


def _draw_rows(
    ax: Axes,
    rows: list[list[_Bar]],
    origins: Sequence[float],
    scales: Sequence[float],
    words: list[str],
    *,
    numbered: bool,
) -> None:
    numbers = np.array([[bar.numbers for bar in row] for row in rows])
    places = (numbers - np.reshape(origins, (-1, 1, 1))) / np.reshape(scales, (-1, 1, 1))
    reach = max(1.5 if numbered else 2.2, 1.08 * np.abs(places[np.isfinite(places)]).max(initial=0))
    for i, row in enumerate(rows):
        error = next(filter(None, (resolution(*bar.numbers) for bar in row)), None)
        for k, (bar, colour, marker) in enumerate(zip(row, (style.FIT, style.POSTERIOR), "os", strict=False)):
            y, (centre, *ends) = i + 0.36 * (k - (len(row) - 1) / 2), np.clip(places[i, k], -reach, reach)
            name = ("confidence", "credible")[k]
            ax.plot(ends, [y, y], color=colour, lw=2, solid_capstyle="butt", gid=f"{name} {i}")
            ax.plot(centre, y, marker, color=colour, ms=5, gid=f"{name} centre {i}")
            for side, x, end, stops in zip((-1, 1), ends, bar.numbers[1:], bar.at_bound, strict=True):
                if stops or math.isinf(end):
                    ax.plot(
                        x, y, "|" if stops else "<>"[side > 0], color=colour, ms=9 if stops else 5, mew=1.8
                    )
                if numbered and math.isfinite(end):
                    _write(ax, rounded(end, error), x, y, side, colour)
            if numbered and math.isnan(bar.lower) and math.isfinite(centre):
                _write(ax, f"{rounded(bar.centre, error)}, no interval", centre, y, 1, colour)
        if i:
            ax.axhline(i - 0.5, color=style.PALE if numbered else "white", lw=0.7, zorder=1.5)
    reach *= 1.4 if numbered else 1.05
    ax.set(xlim=(-reach, reach), ylim=(len(rows) - 0.5, -0.5))
    ax.set_yticks(range(len(rows)), words)
    ax.tick_params(axis="y", length=0)


def _write(ax: Axes, text: str, x: float, y: float, side: int, colour: str) -> None:
    look: dict[str, Any] = {"va": "center", "color": colour, "fontsize": "small", "in_layout": False}
    align = "left" if side > 0 else "right"
    ax.annotate(text.replace("-", "−"), (x, y), (5 * side, 0), textcoords="offset points", ha=align, **look)


def _legend(ax: Axes, fit: FitResult, trace: Any, kind: str) -> None:
    level = style.level_text(fit.cl)
    entries = [(Line2D([], [], color=style.FIT, lw=2, marker="o", ms=5), f"best fit, {level} confidence")]
    if trace is not None:
        handle = Line2D([], [], color=style.POSTERIOR, lw=2, marker="s", ms=5)
        entries.append((handle, f"median, {level} credible" + " (equal tails)" * (kind == "eti")))
    style.legend(ax, entries, "" if fit.valid else "INVALID FIT")
