"""The test of two histograms against each other, with no fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesfit.display import Block, Displayed, Grid, probability
from bayesfit.errors import InputError
from bayesfit.inputs import Binned, read_histogram
from bayesfit.model import Channel, Model, Template, built_of, reading_notes
from bayesfit.model.building import within
from bayesfit.native import Floats
from bayesfit.statistics.distribution import p_value

_MOST_ROWS = 60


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
        return [
            f"Homogeneity test with the {self.statistic_name} statistic: {self.statistic:.2f}, ndof {self.ndof}, "
            f"p-value {probability(self.p_value)}."
            + f" The {len(rows)} largest residuals:"
            * (len(rows) < len(flat)),
            Grid(["bin", "residual"], rows),
        ]


def homogeneity_test(data: Any, simulated: Any, *, statistic: str = "median") -> HomogeneityResult:
    """Test whether a histogram and a weighted one come from the same distribution.

    Parameters
    ----------
    data, simulated
        Each a `Binned`, a hist, boost-histogram or uproot histogram, or `"file.root:name"`. Either may be weighted.
    statistic
        As for `Model`.

    Examples
    --------
    >>> import bayesfit as bf
    >>> test = bf.homogeneity_test(bf.Binned([30, 50, 20]), bf.Binned([41, 37, 33], [52, 40, 45], entries=100))
    >>> round(test.statistic, 3), test.ndof, round(test.p_value, 3)
    (3.337, 1, 0.068)
    """
    with within("In the data"):
        first = read_histogram(data)
    with within("In the simulated histogram"):
        second = read_histogram(simulated)
    if first.values.shape != second.values.shape:
        raise InputError(
            f"The histograms need the same bins, but have the shapes {first.values.shape} and {second.values.shape}."
        )
    edges = first.edges or second.edges or [np.arange(size + 1) for size in first.values.shape]
    bins = {f"axis {number}": axis for number, axis in enumerate(edges)}
    plain = Binned(first.values, first.variances, entries=first.entries)
    model = Model(
        Channel(data=plain, bins=bins, samples={"simulated": Template(simulated)}),
        parameters={},
        statistic=statistic,
    )
    built = built_of(model)
    channel, value = built.channels["main"], model.cost({})
    residuals = np.where(channel.target >= 0, channel.residuals(built.space.start)[channel.target], 0.0)
    notes = [note.replace("Channel 'main'", "The comparison") for note in built.notes(built.space.start)]
    return HomogeneityResult(
        value,
        statistic,
        built.ndof,
        p_value(value, built.ndof),
        residuals.reshape(first.values.shape),
        [*first.notes, *reading_notes(model), *notes],
    )
