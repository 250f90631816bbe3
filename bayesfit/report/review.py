"""Impacts, the breakdown of an error, and the CLs curve."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from bayesfit.display import rounded
from bayesfit.errors import InputError, whole_number
from bayesfit.report import style
from bayesfit.report.arguments import require

if TYPE_CHECKING:
    from bayesfit.studies.cls_result import UpperLimit

_MOST_RANKED, _MOST_SOURCES = 20, 12
_UP, _DOWN = "#f0b27a", "#a8d5c2"
_GREEN, _YELLOW = "#4cbb5c", "#ffdd44"
_NOT_SOURCES = ("data", "simulation", "total")


def ranking_size(rows: int) -> tuple[float, float]:
    return 6.4, 2.0 + 0.27 * max(min(rows, _MOST_RANKED), 4)


def breakdown_size(rows: int) -> tuple[float, float]:
    return style.SIZE[0], 1.2 + 0.27 * max(min(rows, _MOST_SOURCES + 4), 4)


def _require_table(table: Any, columns: list[str], maker: str) -> None:
    require(table, pd.DataFrame, maker)
    if not set(columns) <= set(table.columns) or "estimate" not in table.attrs:
        raise InputError(f"The result of {maker} is needed here, with its columns and its attrs.")


def _name(attrs: dict[Any, Any]) -> str:
    return style.safe(attrs.get("labels", {}).get(attrs["parameter"], attrs["parameter"]), 24)


def _estimate(attrs: dict[Any, Any]) -> str:
    error = attrs["error"]
    text = f"{_name(attrs)} = {style.minus(rounded(attrs['estimate'], error))} ± {rounded(error, error)}"
    return style.title(text, invalid=not attrs["valid"], expected=attrs["asimov"])


def impacts(table: pd.DataFrame, *, most: int = _MOST_RANKED, ax: Axes | None = None) -> Axes:
    """The ranking: each nuisance parameter's pull, over bars for how far it moves the parameter of interest.

    Pulls are read on the lower axis and impacts on the upper one. A parameter without a constraint has no pull.
    The posterior's figures stand beside the fit's, if the table has them.

    Parameters
    ----------
    table
        What `impacts` returned, or some of its rows.
    most
        How many rows to draw. The rest is summed up.
    ax
        Where to draw.

    Returns
    -------
    The axes of the pulls.

    Examples
    --------
    >>> import bayesfit as bf
    >>> ranking = bf.impacts(bf.examples.example2(seed=8).model(statistic="all-bins"), "a2")
    >>> sorted(label.get_text() for label in bf.plot.impacts(ranking).get_yticklabels())
    ['a1', 'a3']
    """
    _require_table(table, ["pull", "width", "up", "down"], "impacts")
    if not len(table):
        raise InputError("There is no other free parameter, so there are no impacts to draw.")
    shown, rest, attrs = table.iloc[: whole_number(most, "most", 1)], table.iloc[most:], table.attrs
    ax, y = style.one_axes(ax, (6.4, 2.0 + 0.27 * max(len(shown), 4))), np.arange(len(shown))
    sampled = "posterior_pull" in shown
    pulls = shown.filter(like="pull").abs().to_numpy() + shown.filter(like="width").to_numpy()
    reach = max(2.2, 1.05 * np.nanmax(pulls, initial=0))
    # The bars are drawn in the units of the pulls, and the upper axis undoes that.
    largest = np.nanmax(shown.filter(regex="up$|down$").abs().to_numpy(), initial=0) or attrs["error"]
    scale = 0.92 * reach / largest
    entries: list[style.Entry] = []
    for side, colour, sign in (("up", _UP, "+"), ("down", _DOWN, "−")):
        widths = shown[side].fillna(0).to_numpy()
        bars = ax.barh(y, scale * widths, 0.8, color=colour, lw=0)
        other = shown["down" if side == "up" else "up"].fillna(0).to_numpy()
        for row, bar in enumerate(bars):
            # Where both go the same way, the shorter one is in front.
            bar.set(gid=f"{side} {row}", zorder=1.2 if abs(widths[row]) < abs(other[row]) else 1.1)
        entries.append((Patch(color=colour), f"impact of {sign}1σ"))
    for x in (-1, 0, 1):
        ax.axvline(x, color=style.GREY, lw=0.6, ls="--" if x else "-", zorder=1.5)
    kinds = [
        ("", style.INK, "o", "pull in the fit"),
        ("posterior_", style.POSTERIOR, "s", "pull in the posterior"),
    ]
    for number, (prefix, colour, marker, words) in enumerate(kinds[: 1 + sampled]):
        heights = y + (0.34 * (number - 0.5) if sampled else 0)
        points = ax.errorbar(
            shown[f"{prefix}pull"],
            heights,
            xerr=shown[f"{prefix}width"],
            fmt=marker,
            color=colour,
            ms=3.5,
            lw=1.1,
        )
        points.lines[0].set_gid(f"{prefix}pull")
        entries += [(points, words)] if shown["pull"].notna().any() else []
    if sampled:
        for side in ("up", "down"):
            (ticks,) = ax.plot(
                scale * shown[f"posterior_{side}"],
                y,
                "|",
                color=style.POSTERIOR,
                ms=11,
                mew=1.2,
                gid=f"posterior_{side}",
            )
        entries.append((ticks, "impact in the posterior"))
    ax.set(
        xlim=(-reach, reach),
        ylim=(len(shown) - 0.5, -0.5),
        xlabel="(value − constraint) / σ of the constraint",
    )
    ax.set_yticks(
        y,
        [style.safe(attrs.get("labels", {}).get(name, str(name)), 36) for name in shown.index],
        fontsize="small",
    )
    ax.tick_params(axis="y", length=0)
    upper = ax.secondary_xaxis("top", functions=(lambda x: x / scale, lambda x: x * scale))
    upper.set_xlabel(f"change of {_name(attrs)}")
    upper.xaxis.set_major_locator(MaxNLocator(5))
    upper.set_gid("impact axis")
    title = _estimate(attrs)
    if len(rest):
        smaller = rounded(float(rest[["up", "down"]].abs().max().max()), attrs["error"] / 10)
        title += f"\n{len(rest):,} more, with impacts up to {smaller}"
    style.legend(ax, entries, title, raised=3.2, inches=0.8 * style.width_of(ax))
    return ax


def breakdown(table: pd.DataFrame, *, most: int = _MOST_SOURCES, ax: Axes | None = None) -> Axes:
    """The sources of a parameter's error as bars, whose squares add up to that of the total.

    Parameters
    ----------
    table
        What `breakdown` returned.
    most
        How many constraints or groups to draw. The rest are added in quadrature.
    ax
        Where to draw.

    Examples
    --------
    >>> import bayesfit as bf
    >>> ax = bf.plot.breakdown(bf.breakdown(bf.examples.example1(seed=1).model(), "a"))
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['total', 'data', 'simulation']
    """
    _require_table(table, ["error"], "breakdown")
    errors, total = table["error"], table.attrs["total"]
    sources = errors.drop(list(_NOT_SOURCES), errors="ignore").sort_values(ascending=False, kind="stable")
    kept = whole_number(most, "most", 1) + (len(sources) == most + 1)
    rows = [
        (name, errors[name], style.GREY if name == "total" else style.SAMPLES[1])
        for name in ("total", "data", "simulation")
        if name in errors
    ]
    rows += [(style.safe(str(name), 36), error, _UP) for name, error in sources.iloc[:kept].items()]
    if len(rest := sources.iloc[kept:]):
        rows.append((f"{len(rest):,} smaller ones", math.hypot(*rest), _UP))
    ax = style.one_axes(ax, (style.SIZE[0], 1.2 + 0.27 * max(len(rows), 4)))
    words, sizes, colours = zip(*rows, strict=True)
    bars = ax.barh(range(len(rows)), sizes, 0.8, color=colours)
    ax.bar_label(bars, [rounded(size, total / 10) for size in sizes], padding=3, fontsize="small")
    ax.set_yticks(range(len(rows)), words, fontsize="small")
    ax.tick_params(axis="y", length=0)
    ax.set(
        xlim=(0, 1.25 * max(sizes) or 1),
        ylim=(len(rows) - 0.5, -0.5),
        xlabel=f"error of {_name(table.attrs)}",
    )
    ax.set_title(_estimate(table.attrs), loc="left", fontsize="small", wrap=True)
    return ax


def cls(limit: "UpperLimit", *, ax: Axes | None = None) -> Axes:
    """CLs against the parameter, over what is expected without a signal: its median, and its 1σ and 2σ bands.

    Each limit lies where its curve falls through the line at 1 − `cl`.

    Parameters
    ----------
    limit
        What `upper_limit` returned.
    ax
        Where to draw.

    Examples
    --------
    >>> import bayesfit as bf
    >>> bf.plot.cls(bf.upper_limit(bf.examples.example1(seed=1).model(), "a")).get_xlabel()
    'a'
    """
    from bayesfit.studies.cls_result import BANDS, UpperLimit

    require(limit, UpperLimit, "upper_limit")
    ax, curve = style.one_axes(ax), limit.curve
    x, lines = curve.index.to_numpy(), curve[list(BANDS)].to_numpy().T
    outer = ax.fill_between(x, lines[0], lines[4], color=_YELLOW, lw=0, gid="2σ")
    inner = ax.fill_between(x, lines[1], lines[3], color=_GREEN, lw=0, gid="1σ")
    (median,) = ax.plot(x, lines[2], "--", color=style.INK, lw=1.2, gid="expected")
    (observed,) = ax.plot(x, curve["observed"], color=style.INK, lw=1.6, gid="observed")
    if limit.method == "toys":
        ax.errorbar(x, curve["observed"], curve["observed_error"], fmt="o", color=style.INK, ms=2.5, lw=0.8)
    level = ax.axhline(1 - limit.cl, color=style.FIT, lw=1, gid="level")

    def below(value: float, error: float) -> str:
        return f"< {rounded(value, max(error, value / 10))}" if math.isfinite(value) else "no limit"

    entries: list[style.Entry] = [
        (observed, f"{'Asimov data' if limit.asimov else 'observed'}: {below(limit.observed, limit.error)}"),
        (median, f"expected: {below(limit.expected[2], limit.expected_errors[2])}"),
        (inner, "±1σ"),
        (outer, "±2σ"),
        (level, f"{style.level_text(limit.cl)} CL"),
    ]
    if limit.credible is not None:
        line = ax.axvline(limit.credible, color=style.POSTERIOR, lw=1, ls=":", gid="credible")
        entries.append((line, f"credible: {below(limit.credible, 0)}"))
    if x[0] < limit.observed < x[-1]:
        ax.plot(limit.observed, 1 - limit.cl, "o", color=style.FIT, ms=5, gid="limit")
    end = max(x[-1], 1.03 * (limit.credible or 0))
    ax.set(xlim=(x[0], end), ylim=(0, 1.02), xlabel=style.safe(limit.label), ylabel="CLs")
    method = {"asymptotic": "asymptotic formulae", "exact": "sum over all outcomes"}.get(limit.method, "toys")
    style.legend(ax, entries, style.title(method, invalid=not limit.valid, expected=limit.asimov))
    return ax
