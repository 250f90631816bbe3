"""The test of two histograms against each other, with no fit."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesfit.display import Block, Displayed, Grid, probability
from bayesfit.errors import InputError
from bayesfit.inputs import Binned, Histogram, HistogramReader
from bayesfit.inputs.descriptions import first_bin
from bayesfit.model import Channel, Model, Template, built_of
from bayesfit.model.description import within
from bayesfit.native import Floats
from bayesfit.statistics.distribution import p_value

_MOST_ROWS = 60
# An empty bin of counts is the limit of one with next to no events, since their weight is known.
_NEXT_TO_NOTHING = 1e-12
_WIDER_BINS = "Add it to a neighbouring bin in both histograms, or fill them with wider bins."


@dataclass(frozen=True, repr=False, eq=False)
class HomogeneityResult(Displayed):
    """Whether two histograms have the same shape.

    Attributes
    ----------
    statistic, statistic_name, ndof, p_value
        The statistic and its χ² test.
    residuals
        Per bin, data minus simulation in standard deviations of that difference, shaped like the
        histograms. Zero for a bin that is empty in both.
    notes
        Sentences on what was left out or is doubtful.
    """

    statistic: float
    statistic_name: str
    ndof: int
    p_value: float | None
    residuals: Floats
    notes: list[str]

    def _blocks(self) -> list[Block]:
        flat = self.residuals.ravel()
        shown = np.sort(np.argsort(-np.abs(flat))[:_MOST_ROWS])
        rows = [
            [", ".join(map(str, np.unravel_index(i, self.residuals.shape))), f"{flat[i]:+.2f}"] for i in shown
        ]
        only = f" The {len(rows)} largest residuals:" if len(rows) < len(flat) else ""
        return [
            f"Homogeneity test with the {self.statistic_name} statistic: {self.statistic:.2f}, ndof {self.ndof}, "
            f"p-value {probability(self.p_value)}.{only}",
            Grid(["bin", "residual"], rows),
        ]


def homogeneity_test(data: Any, simulated: Any, *, statistic: str = "median") -> HomogeneityResult:
    """Test whether a histogram and a weighted one come from the same distribution.

    Parameters
    ----------
    data, simulated
        Each a `Binned`, a hist, boost-histogram or uproot histogram, `"file.root:name"`, a text file of bare
        counts, or a list of these. Either may be weighted. Axes are matched by name, and categories by label.
    statistic
        As for `Model`.

    Returns
    -------
    HomogeneityResult
        With the bins in the order of `data`.

    Raises
    ------
    InputError
        If the bins differ, or a weighted histogram has a bin that the statistic cannot take.

    References
    ----------
    N. D. Gagunashvili, arXiv:1011.0662.

    Examples
    --------
    >>> import bayesfit as bf
    >>> test = bf.homogeneity_test(bf.Binned([30, 50, 20]), bf.Binned([41, 37, 33], [52, 40, 45], entries=100))
    >>> round(test.statistic, 3), test.ndof, round(test.p_value, 3)
    (3.337, 1, 0.068)
    """
    reader = HistogramReader()
    with within("In the data"):
        first = reader.read(data)
    with within("In the simulated histogram"):
        second = reader.read(simulated, prediction=True)
    if first.values.shape != second.values.shape:
        raise InputError(
            f"The histograms need the same bins, but have the shapes {first.values.shape} and {second.values.shape}."
        )
    _require_positive(first, "the data")
    _require_positive(second, "the simulated histogram")
    lacking = (second.values == 0) & (first.values > 0)
    model = _model(first, _filled(second, lacking, _NEXT_TO_NOTHING), statistic)
    value = model.cost({})
    if lacking.any():
        nearby = _model(first, _filled(second, lacking, 100 * _NEXT_TO_NOTHING), statistic).cost({})
        if not math.isclose(value, nearby, rel_tol=1e-4, abs_tol=1e-4):
            raise InputError(
                f"The simulated histogram is empty in {first_bin(lacking)[1]}, where the data are not, which "
                f"the statistic {statistic!r} cannot take. Use 'median' or 'all-bins'."
            )
    built = built_of(model)
    channel = built.channels["main"]
    residuals = np.where(channel.target >= 0, channel.residuals(built.space.start)[channel.target], 0.0)
    notes = [
        re.sub(
            r"Merge bins.*", "Wider bins would mend that.", note.replace("Channel 'main'", "The comparison")
        )
        for note in built.notes(built.space.start)
    ]
    return HomogeneityResult(
        value,
        statistic,
        built.ndof,
        p_value(value, built.ndof),
        residuals.reshape(first.values.shape),
        [*first.notes, *second.notes, *notes],
    )


def _model(data: Histogram, simulated: Binned, statistic: str) -> Model:
    bins = {f"axis {number}": axis for number, axis in enumerate(np.arange(n + 1) for n in data.values.shape)}
    measured = Binned(data.values, data.variances, entries=data.entries)
    channel = Channel(data=measured, bins=bins, samples={"simulated": Template(simulated)})
    return Model(channel, parameters={}, statistic=statistic)


def _require_positive(histogram: Histogram, what: str) -> None:
    values, variances = histogram.values, histogram.variances
    if variances is not None and (bad := (values < 0) | ((values == 0) & (variances > 0))).any():
        index, words = first_bin(bad)
        raise InputError(
            f"The weights of {what} sum to {values[index]:g} in {words}, and the statistic needs a positive "
            f"sum. {_WIDER_BINS}"
        )
    if not values.any():
        raise InputError(f"There are no events in {what}.")


def _filled(histogram: Histogram, lacking: np.ndarray, events: float) -> Binned:
    """The histogram with so many events in each `lacking` bin, if all its events have one weight."""
    values = histogram.values
    variances = values if histogram.variances is None else histogram.variances
    weights = variances[values > 0] / values[values > 0]
    if lacking.any() and not (weights[0] > 0 and np.allclose(weights, weights[0], rtol=1e-5, atol=0)):
        raise InputError(
            f"The simulated histogram is empty in {first_bin(lacking)[1]}, where the data are not, and what "
            f"an event would weigh there is unknown. {_WIDER_BINS}"
        )
    added = lacking * events * weights[0]
    return Binned(values + added, variances + added * weights[0], entries=histogram.entries)
