"""Data that are exactly what is expected."""

from collections.abc import Mapping

import numpy as np

from bayesfit.errors import InputError
from bayesfit.likelihood.channel import BuiltChannel, Observed
from bayesfit.likelihood.counts import expected_by_bin
from bayesfit.native import Floats


def asimov_channels(
    channels: Mapping[str, BuiltChannel], values: Floats, events: Mapping[str, float]
) -> dict[str, BuiltChannel]:
    """`events` has the totals of channels that measure only shapes, where those are not the data's."""
    return {
        name: channel.changed(_expected(channel, values, events.get(name)), channel.prediction)
        for name, channel in channels.items()
    }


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
