"""What a user should know about a model at some parameter values."""

from typing import TYPE_CHECKING

import numpy as np

from bayesfit.display import counted
from bayesfit.errors import listed
from bayesfit.inputs import Note
from bayesfit.likelihood.channel import BuiltChannel
from bayesfit.likelihood.merging import effective_events
from bayesfit.model.bias import bias_notes
from bayesfit.model.moving_checks import moving_notes
from bayesfit.native import Floats

if TYPE_CHECKING:
    from bayesfit.model.built import BuiltModel

EXPECTED_RESULTS = "For expected results, use model.asimov(), or --asimov on the command line."
PREDICTION_AS_DATA = (
    "The data look like a prediction, not like a measurement. A prediction's variances are those of the "
    f"simulation, so the errors come out wrong. {EXPECTED_RESULTS}"
)

_THIN_WEIGHTED_DATA = 25
_THIN_SIMULATION = 10
_TOO_GOOD = 1e-7
_FEWEST_DEGREES = 3


def _thin_bins(channel: BuiltChannel, values: Floats) -> list[str]:
    sumw, sumw2 = channel.predicted(values)
    expected = sumw * channel.normalisation(sumw)
    if channel.data.weighted and channel.variances.any():
        expected = expected * channel.counts.sum() / channel.variances.sum()
    known = not channel.data.missing or channel.statistic.measures_yield
    counts_events = known and channel.counts_events
    doubts = []
    if counts_events and (few := (expected < 1).sum()) > 0:
        doubts.append(f"{counted(few, 'bin')} with an expected count below 1")
    if counts_events and (few := (expected < 5).sum()) > 0.2 * channel.size:
        doubts.append(f"{few} of {channel.size} bins with an expected count below 5")
    if (few := ((effective_events(np.abs(sumw), sumw2) < _THIN_SIMULATION) & (sumw2 > 0)).sum()) > 0:
        doubts.append(f"{counted(few, 'bin')} with fewer than {_THIN_SIMULATION} effective simulated events")
    thin = effective_events(channel.counts, channel.variances) < _THIN_WEIGHTED_DATA
    if counts_events and channel.data.weighted and thin.any():
        doubts.append(
            f"{counted(thin.sum(), 'bin')} with fewer than {_THIN_WEIGHTED_DATA} effective data events"
        )
    return doubts


def _channel_notes(channel: BuiltChannel, values: Floats) -> list[Note]:
    found, name = [], repr(channel.name)
    if channel.data.missing:
        found.append(
            Note(
                f"Channel {name} has no data yet. {EXPECTED_RESULTS}",
                kind="no data",
                about=name,
            )
        )
    if empty := int((channel.prediction.included & (channel.target < 0)).sum()):
        text = (
            f"Channel {name} has {counted(empty, 'bin')} empty in both data and simulation, "
            "left out of the fit and of ndof."
        )
        found.append(Note(text, kind="empty bins", about=name))
    if doubts := _thin_bins(channel, values):
        text = (
            f"Channel {name} has thin bins, for which the χ² approximation is doubtful: {'; '.join(doubts)}. "
            "Merge bins, or check the fit with calibrate."
        )
        found.append(Note(text, kind="thin bins", about=name))
    return found


def _fits_too_well(built: "BuiltModel", values: Floats) -> bool:
    """Whether data that claim errors of their own lie far closer to the prediction than those allow."""
    channels = built.channels.values()
    if (
        built.is_asimov
        or built.ndof < _FEWEST_DEGREES
        or not any(item.data.weighted for item in channels)
        or built.lacks_data
    ):
        return False
    from scipy.special import chdtr

    return bool(chdtr(built.ndof, max(built.tested(values), 0)) < _TOO_GOOD)


def notes_at(built: "BuiltModel", values: Floats) -> list[str]:
    notes: list[str] = [
        note for channel in built.channels.values() for note in _channel_notes(channel, values)
    ]
    notes += built.measurability.notes()
    own_errors = [
        name
        for name, item in built.channels.items()
        if item.comparison.counting == "observed" and not item.counts_events
    ]
    if built.is_asimov and own_errors:
        notes.append(
            f"The expected data in channel {listed(own_errors)} keep the real data's errors. If those are errors of "
            "counting, they hold only near the measured yield."
        )
    if built.ndof <= 0:
        notes.append(
            f"There is no p-value: the bins leave {built.ndof} degrees of freedom (ndof). Use more bins."
        )
    statistics = [channel.statistic for channel in built.channels.values()]
    notes += [
        f"With {count} channels the {statistic.name}'s p-value is too small, because its excess "
        f"over ndof adds up. Use statistic={statistic.smooth!r}, or the p-value from calibrate."
        for statistic in dict.fromkeys(statistics)
        if (count := statistics.count(statistic)) > statistic.most_channels
    ]
    if _fits_too_well(built, values):
        notes.append(PREDICTION_AS_DATA)
    notes += [
        f"Sample {sample.name!r} has a Python function that could not be traced, so its derivatives are "
        "numerical and it is slower than a formula."
        for sample in built.samples
        if any(stage.calls_python for stage in sample.stages)
    ]
    notes += moving_notes(built, values) + bias_notes(built, values)
    if stepped := [name for name in built.stepped if name in built.free]:
        notes.append(
            f"A threshold moves with {listed(stepped)}. Where the weight jumps there, the cost is a "
            "staircase that gradients do not see: the fit searches without them, and NUTS is slow. A "
            "smooth step avoids that."
        )
    return notes
