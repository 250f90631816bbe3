"""Data that are exactly what is expected."""

from collections.abc import Mapping

import numpy as np

from bayesfit.errors import InputError
from bayesfit.likelihood.channel import BuiltChannel, Observed
from bayesfit.likelihood.counts import expected_by_bin
from bayesfit.native import Floats

_FEW_EVENTS = 0.01
_AT_A_WALL = 1e-5
"""Of what one standard deviation of a parameter adds to the bin."""
_ROUNDING = 1e-10
"""Of the terms that cancel in the bin."""


def asimov_channels(
    channels: Mapping[str, BuiltChannel], values: Floats, widths: Floats, events: Mapping[str, float]
) -> dict[str, BuiltChannel]:
    """`events` has the totals of channels that measure only shapes, where those are not the data's.

    `widths` are those of the parameters' constraints: infinite without one, and 0 for a fixed parameter.
    """
    expected = {
        name: channel.changed(_expected(channel, values, events.get(name)), channel.prediction)
        for name, channel in channels.items()
    }
    return {name: _emptied_at_walls(channel, values, widths) for name, channel in expected.items()}


@np.errstate(all="ignore")
def _emptied_at_walls(channel: BuiltChannel, values: Floats, widths: Floats) -> BuiltChannel:
    """The channel with no data in the bins whose prediction is as good as zero.

    A search follows the wall of an empty bin. A trace of an event would make it a spike, on which descents stall.
    """
    units = channel.data_weights()
    counts = channel.counts / units
    if not (channel.needs_positive and (few := (counts > 0) & (counts < _FEW_EVENTS)).any()):
        return channel
    scale = channel.normalisation(channel.predicted(values)[0]) / units
    slopes = np.nan_to_num(np.abs(channel.routines.slopes(values)) * scale, posinf=0)
    errors = np.nan_to_num((slopes**2 @ (1 / np.maximum(counts, 1)) + widths**-2.0) ** -0.5, posinf=0)
    least = (
        _AT_A_WALL * (errors[:, None] * slopes).max(axis=0, initial=0) + _ROUNDING * np.abs(values) @ slopes
    )
    return channel.emptied(few & (counts < least))


def _expected(channel: BuiltChannel, values: Floats, events: float | None) -> Observed:
    if not channel.statistic.measures_yield:
        if events is None and channel.data.missing:
            raise InputError(
                f"Channel {channel.name!r} has no data, and its statistic {channel.statistic.name!r} sees only shapes. "
                "Say how many events to expect."
            )
        if events is not None:
            flat = np.where(channel.target >= 0, events / (channel.target >= 0).sum(), 0.0)
            scaled = channel.changed(_counts(channel, flat), channel.prediction)
            return _counts(channel, expected_by_bin(scaled, values))
    means = expected_by_bin(channel, values)
    if channel.data.weighted and not channel.counts_events:
        # These data come with errors of their own, which do not follow from the counts.
        return Observed(means, channel.data.variances, channel.data.entries)
    return _counts(channel, means)


def _counts(channel: BuiltChannel, means: Floats) -> Observed:
    if not channel.data.weighted or channel.counts.sum() <= 0:
        return Observed(means, np.abs(means), np.abs(means))
    total = channel.counts.sum()
    return Observed(
        means, means * (channel.variances.sum() / total), means * (channel.n_data / total), counted=True
    )
