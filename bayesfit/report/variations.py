"""What each nuisance parameter does to a sample."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from bayesfit.errors import InputError
from bayesfit.frequentist import FitResult
from bayesfit.model import BuiltModel, Model, built_of
from bayesfit.model.variation import variations_of
from bayesfit.native import Floats
from bayesfit.prediction.channel import Sample
from bayesfit.report import histograms, style
from bayesfit.report.arguments import chosen, labels_of, several, vector_of
from bayesfit.report.uncertainty import Knowledge, alone
from bayesfit.report.views import view_of

_NEARLY_EMPTY = 1e-3
"""A bin with less than this share of the mean bin does not set the range of the axis."""


def varied_by(model: Model, channel: str, sample: Sample) -> dict[str, tuple[float, float]]:
    """The nuisance parameters of a sample, each with its nominal value and its σ."""
    built = built_of(model, needs_data=False)
    own = {name: (0.0, 1.0) for name, _ in variations_of(model.channels[channel].samples[sample.name])}
    known = own | built.constraints
    return {
        name: known[name]
        for name in sample.names
        if name in known and name not in built.simulation_parameters
    }


def variations(
    model: Model,
    values: FitResult | Mapping[str, float] | None = None,
    *,
    channel: str | None = None,
    sample: str | None = None,
    parameters: Sequence[str] | None = None,
    observable: str | None = None,
    at: Mapping[str, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The relative change of a sample when each nuisance parameter in turn is at +1σ and at −1σ.

    It covers every `Variation`, and every parameter with a constraint, whether it acts through a weight, a scale,
    a covariance or by moving events. σ is the constraint's, cut short at a bound. The grey band is the sample's own
    statistical error, with HistFactory's per-bin factors. The model needs no data.

    Parameters
    ----------
    model
        The measurement.
    values
        What `fit` returned, or values by name, for the other parameters. By default they are at their start.
    channel, sample
        Their names, if there are several.
    parameters
        Which to draw. By default the six that change the sample most.
    observable, at
        As for `data_and_fit`.
    ax
        Where to draw.

    Raises
    ------
    InputError
        If no nuisance parameter changes the sample, or the sample is empty at these values.

    Examples
    --------
    >>> import bayesfit as bf
    >>> varied = bf.Template(bf.Binned([40, 20]), systematics={"shape": bf.Variation(bf.Binned([44, 19]))})
    >>> channel = bf.Channel(data=None, bins={"x": [0, 1, 2]}, samples={"background": varied})
    >>> bf.plot.variations(bf.Model(channel, parameters={}, statistic="poisson")).get_ylabel()
    'change / %'
    """
    built = built_of(model, needs_data=False)
    own = built.channels[chosen(channel, built.channels, "channel")]
    samples = {item.name: item for item in own.prediction.samples}
    part = samples[chosen(sample, samples, "sample")]
    if not (known := varied_by(model, own.name, part)):
        raise InputError(f"Sample {part.name!r} has no variation, and no parameter with a constraint.")
    view, prediction = view_of(own, observable, at), alone(own, part)
    vector = _nominal(built, values, known)
    nominal, variances = (view.sums(row) for row in prediction(vector))
    if not np.nan_to_num(nominal).any():
        raise InputError(f"Sample {part.name!r} is empty at these values. Give others, at which it is not.")

    def shift(name: str, sigmas: float) -> Floats:
        (mean, sigma), moved = (known | built.constraints)[name], vector.copy()
        moved[built.space.indices([name])] = np.clip(mean + sigmas * sigma, *built.parameters[name].bounds)
        return view.sums(prediction(moved)[0]) - nominal

    names = several(parameters, known)
    shifts = {name: np.array([shift(name, 1), shift(name, -1)]) for name in names}
    if parameters is None:
        names = sorted(names, key=lambda name: -np.nansum(np.abs(shifts[name])))[: len(style.LINES)]
    variances += sum(
        shift(name, 1) ** 2
        for name in part.names
        if name in built.simulation_parameters and name in built.constraints
    )
    per_cent, labels = 100 / np.where(nominal != 0, np.abs(nominal), np.nan), labels_of(built)

    ax, entries = style.one_axes(ax), list[style.Entry]()
    ax.axhline(0, color=style.INK, lw=0.6)
    for number, name in enumerate(names):
        colour = style.LINES[number % len(style.LINES)]
        for row, side, dashes in zip(shifts[name], ("up", "down"), style.DASHES, strict=False):
            ax.stairs(
                view.steps(row * per_cent),
                view.axis.edges,
                baseline=None,
                color=colour,
                ls=dashes,
                lw=1.3,
                zorder=3,
                gid=f"{side} {style.safe(name)}",
            )
        entries.append((Line2D([], [], color=colour), style.safe(labels.get(name, name), 32)))
    filled = np.abs(nominal) > _NEARLY_EMPTY * np.nanmean(np.abs(nominal))
    changes = np.array([shifts[name] * per_cent for name in names])[..., filled]
    low, high = np.nanmin(changes, initial=0), np.nanmax(changes, initial=0)
    margin = 0.08 * (high - low) or 1
    if (noise := np.sqrt(np.maximum(variances, 0)) * per_cent)[np.isfinite(per_cent)].any():
        band = histograms.fill(ax, view, -noise, noise, "simulation error", facecolor=style.PALE)
        entries.append((band, "simulation error"))
    view.axis.apply(ax)
    ax.set(xlabel=style.safe(view.axis.name), ylabel="change / %", ylim=(low - margin, high + margin))
    where = style.safe(part.name) + (f" in {style.safe(own.name)}" if len(built.channels) > 1 else "")
    share = (
        f"the largest {len(names)} of {len(known)}" if parameters is None and len(names) < len(known) else ""
    )
    style.legend(
        ax, entries, style.title(where, view.title) + "\n" + style.title("+1σ solid, −1σ dashed", share)
    )
    return ax


def _nominal(
    built: BuiltModel,
    values: FitResult | Mapping[str, float] | None,
    known: Mapping[str, tuple[float, float]],
) -> Floats:
    vector = Knowledge.before(built).vector
    if isinstance(values, Mapping):
        values = built.named(built.vector(values, complete=False))
    if values is not None:
        others = built.space.indices([name for name in built.parameters if name not in built.constraints])
        vector[others] = vector_of(built, values)[others]
    for name, (mean, _) in known.items():
        vector[built.space.indices([name])] = np.clip(mean, *built.parameters[name].bounds)
    return vector
