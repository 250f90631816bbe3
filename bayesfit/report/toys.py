"""Plots of a calibration's pseudo-experiments."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from bayesfit.errors import InputError
from bayesfit.native import Floats
from bayesfit.report import style
from bayesfit.report.arguments import chosen, require
from bayesfit.statistics.distribution import threshold

if TYPE_CHECKING:
    from bayesfit.studies.calibration_result import Calibration

_LEVELS = np.linspace(0.005, 0.995, 199)


def coverage(calibration: "Calibration", parameter: str | None = None, *, ax: Axes | None = None) -> Axes:
    """How much more often than promised the intervals hold the truth, at every level.

    Below zero they are too narrow. At each level, exact intervals would fall in the grey band in 95% of
    such studies. The curves are for the set of values whose profile is below the threshold, and for
    equal-tailed credible intervals. The points are the intervals that the toys actually reported.

    Parameters
    ----------
    calibration
        What `calibrate` returned.
    parameter
        Its name, if several have intervals.
    ax
        Where to draw.

    Examples
    --------
    >>> import bayesfit as bf
    >>> study = bf.calibrate(bf.examples.example1(seed=1).model(), toys=20, seed=1, executor=1)
    >>> bf.plot.coverage(study).get_xlabel()
    'nominal level for a / %'
    """
    name = _parameter(calibration, parameter)
    ax, count = style.one_axes(ax), len(calibration.toys) - calibration.failed
    low, high = _binomial_range(count, _LEVELS) / count - _LEVELS
    band = ax.fill_between(100 * _LEVELS, 100 * low, 100 * high, color=style.PALE, lw=0, gid="expected")
    ax.axhline(0, color=style.GREY, lw=0.6)
    entries: list[tuple[Any, str]] = []

    def curve(covered: np.ndarray, colour: str, words: str) -> None:
        if len(covered):
            excess = 100 * (covered.mean(axis=0) - _LEVELS)
            entries.append((ax.plot(100 * _LEVELS, excess, color=colour, gid=words)[0], words))

    def points(kind: str, colour: str, marker: str, words: str) -> None:
        levels, row = np.array(calibration.levels), calibration.table.loc[name]
        keys = [key for key in row.index if key.startswith(f"{kind}coverage") and not key.endswith("_error")]
        excess = 100 * (row[keys].to_numpy() - levels)
        entries.append((ax.plot(100 * levels, excess, marker, color=colour, mec="w", gid=words)[0], words))

    rises = np.array([threshold(level) for level in _LEVELS.tolist()])
    curve(_column(calibration, f"{name}_rise")[:, None] <= rises, style.FIT, "profile")
    points("", style.FIT, "o", "profile intervals")
    if calibration.sampled:
        tails = np.abs(2 * _column(calibration, f"{name}_rank") - 1)
        curve(tails[:, None] <= _LEVELS, style.POSTERIOR, "equal-tailed credible")
        points("credible_", style.POSTERIOR, "s", "shortest credible")
    reach = np.abs(ax.get_ylim()).max()
    ax.set(xlim=(0, 100), ylim=(-reach, reach), ylabel="coverage − level / points")
    ax.set_xlabel(f"nominal level for {style.safe(calibration.labels[name])} / %")
    style.legend(ax, [*entries, (band, "95% range if exact")], _count(calibration))
    return ax


def ranks(calibration: "Calibration", parameter: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Where the truth falls among each toy's posterior draws: simulation-based calibration.

    With truths drawn from the prior, a right posterior gives a flat histogram. A ∪ means that it is too
    narrow, a ∩ too wide, and a slope that it is biased. At one fixed truth, flatness is not guaranteed.

    Parameters
    ----------
    calibration
        What `calibrate` returned with `sample=True`, and best with `values="prior"`.
    parameter
        Its name, if several have intervals.
    ax
        Where to draw.

    Examples
    --------
    >>> import bayesfit as bf
    >>> model = bf.examples.example1(seed=1).model()
    >>> study = bf.calibrate(model, toys=4, values="prior", sample=True, draws=50, tune=50, seed=1, executor=1)
    >>> bf.plot.ranks(study).get_ylabel()
    'toys'
    """
    name = _parameter(calibration, parameter)
    if not calibration.sampled:
        raise InputError("These toys were not sampled, so they have no ranks. Calibrate with sample=True.")
    ax, truth = style.one_axes(ax), "from the prior" if calibration.values is None else "fixed"
    _uniform(
        ax, _column(calibration, f"{name}_rank"), style.shade(0, 1), f"{_count(calibration)}; truth {truth}"
    )
    ax.set_xlabel(f"share of the draws of {style.safe(calibration.labels[name])} below the truth")
    return ax


def p_values(calibration: "Calibration", ax: Axes) -> None:
    """The toys' p-values, which are uniform if the χ² law holds."""
    size = f"a 5% test rejects {calibration.size:.1%} ± {100 * calibration.size_error:.1f}"
    _uniform(ax, _column(calibration, "p_value"), style.SAMPLES[0], f"{_count(calibration)}; {size}")
    ax.set_xlabel("p-value from the χ² law")


def toy_pulls(calibration: "Calibration", name: str, ax: Axes) -> None:
    """The toys' misses in units of their errors, against a standard Gaussian."""
    values, edges = calibration.pulls(name), np.linspace(-4, 4, 25)
    counts = np.histogram(np.clip(values, -4, 4), edges)[0]
    area = ax.stairs(counts, edges, fill=True, color=style.SAMPLES[0], gid="toys")
    x = np.linspace(-4, 4, 161)
    gaussian = len(values) * (edges[1] - edges[0]) * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
    (line,) = ax.plot(x, gaussian, color=style.INK, lw=1)
    ax.set(xlim=(-4, 4), xlabel=f"(estimate − truth) / error of {style.safe(calibration.labels[name])}")
    ax.set_ylabel("toys")
    row = calibration.table.loc[name]
    words = ", ".join(f"{k} {row[f'pull_{k}']:.2f} ± {row[f'pull_{k}_error']:.2f}" for k in ("mean", "width"))
    style.legend(ax, [(area, "toys"), (line, "standard Gaussian")], words)


def _uniform(ax: Axes, values: Floats, colour: Any, title: str) -> None:
    bins = 20 if len(values) >= 400 else 10 if len(values) >= 100 else 5
    counts, edges = np.histogram(values, bins, (0, 1))
    area = ax.stairs(counts, edges, fill=True, color=colour, gid="toys")
    low, high = _binomial_range(len(values), np.array([1 / bins]))[:, 0]
    band = ax.axhspan(low, high, color=style.GREY, alpha=0.2, lw=0, gid="expected")
    line = ax.axhline(len(values) / bins, color=style.INK, lw=1)
    ax.set(xlim=(0, 1), ylim=(0, 1.15 * max(high, counts.max(), 1)), ylabel="toys")
    style.legend(ax, [(area, "toys"), (line, "uniform"), (band, "95% range if uniform")], title)


def _binomial_range(count: int, chances: Floats) -> Floats:
    """Two rows: the 2.5% and 97.5% quantiles of the number of successes."""
    from scipy.stats import binom

    return binom.ppf([[0.025], [0.975]], count, chances)


def require_toys(calibration: "Calibration") -> None:
    from bayesfit.studies.calibration_result import Calibration

    require(calibration, Calibration, "calibrate")
    if calibration.failed == len(calibration.toys):
        raise InputError("Every toy failed, so there is nothing to draw. toys['failure'] says why.")


def _parameter(calibration: "Calibration", parameter: str | None) -> str:
    require_toys(calibration)
    if not calibration.names:
        raise InputError("These toys have no intervals. Calibrate with intervals=True.")
    return chosen(parameter, calibration.names, "parameter")


def _column(calibration: "Calibration", key: str) -> Floats:
    toys = calibration.toys
    return toys.loc[toys["valid"], key].dropna().to_numpy(np.float64) if key in toys else np.empty(0)


def _count(calibration: "Calibration") -> str:
    failed = calibration.failed
    return f"{len(calibration.toys) - failed:,} toys" + (
        f", without {failed:,} that failed" if failed else ""
    )
