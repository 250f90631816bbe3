"""Reading what a channel describes."""

import math
import weakref

import numpy as np

from bayesfit import progress
from bayesfit.errors import InputError
from bayesfit.formulas.evaluation import require_row_by_row
from bayesfit.formulas.expression import ONE
from bayesfit.inputs import Binned
from bayesfit.likelihood.channel import BuiltChannel, Comparison, Observed
from bayesfit.model.channel import Channel
from bayesfit.model.description import within
from bayesfit.model.notes import PREDICTION_AS_DATA
from bayesfit.model.sample_building import build_sample
from bayesfit.model.sources import ChannelSources, Settings
from bayesfit.prediction.channel import Prediction
from bayesfit.prediction.reading import Tally
from bayesfit.statistics.base import Statistic

PREDICTIONS: "weakref.WeakSet[Binned]" = weakref.WeakSet()
"""What `Model.predict` has handed out."""


def tolerance_for(events: float) -> float:
    """The relative error in W that keeps the cost within 1e-6 × (1 + cost), given the data's size."""
    return min(1e-9, 3e-7 / math.sqrt(max(events, 1)))


def build_channel(name: str, channel: Channel, statistic: Statistic, settings: Settings) -> BuiltChannel:
    if channel.counting != "expected" and not statistic.normal:
        raise InputError(
            f"In channel {name!r}: counting is for statistic='gaussian', and not for {statistic.name!r}."
        )
    sources = ChannelSources(name, channel, settings)
    with within(f"In the data of channel {name!r}"):
        data = _data(sources)
    tolerance, samples = tolerance_for(data.entries.sum()), []
    with progress.task(f"Reading channel {name}", len(channel.samples)) as advance:
        for own_name, sample in channel.samples.items():
            with within(f"In sample {own_name!r} of channel {name!r}"):
                samples.append(build_sample(sources, own_name, sample, tolerance, data.entries.sum()))
            advance()
    prediction = Prediction(
        samples, settings.space, sources.included, tolerance, settings.covariances.offset(name)
    )
    if any(sample.fold.fallback for sample in samples) and not prediction.is_compressed_at(
        settings.space.start
    ):
        prediction = prediction.with_folds([sample.fold.uncompressed() for sample in samples])
    comparison = Comparison(statistic, channel.counting, channel.merge, settings.covariances.uncertain(name))
    return BuiltChannel(name, sources.binning, data, prediction, comparison)


def _data(sources: ChannelSources) -> Observed:
    channel = sources.channel
    if channel.data is None:
        nothing = np.zeros(sources.binning.size)
        return Observed(nothing, nothing, nothing, missing=True)
    if isinstance(channel.data, Binned) and channel.data in PREDICTIONS:
        sources.findings.notes.append(PREDICTION_AS_DATA)
    if sources.histograms.holds(channel.data):
        if channel.data_weight is not None:
            raise InputError("data_weight needs a table of events. Give a weighted histogram its variances.")
        if channel.select is not None:
            sources.findings.notes.append(
                f"The data of channel {sources.name!r} are a histogram, so select cuts only the simulation."
            )
        return sources.histogram(channel.data)
    weight = "1" if channel.data_weight is None else channel.data_weight
    reader, tally = sources.reader(channel.data, None, weight, "data_weight"), Tally()
    values, variances, entries = np.zeros((3, sources.binning.size))
    positive = True
    for events in reader.chunks(tally):
        entries += events.counts
        if reader.weight is not ONE:
            require_row_by_row(reader.weight, events.columns, events.size, {})
            weights = events.evaluate(reader.weight)
            positive &= bool(np.all(weights >= 0))
            values += events.sums(weights)
            variances += events.sums(weights * weights)
    tally.require_usable(reader.table)
    sources.record(None, reader.table, tally)
    if reader.weight is ONE:
        if (entries[sources.included] == 1).all():
            sources.findings.notes.append(
                f"The data of channel {sources.name!r} ({reader.table.name}) are read as events, and have "
                "exactly one in each bin. If the rows are bins, give a BinnedTable with its column of "
                "values."
            )
        return Observed(entries, entries, entries)
    if (bad := ~np.isfinite(variances)).any():
        raise InputError(
            f"data_weight is NaN or infinite for events in {sources.binning.describe(int(bad.argmax()))}."
        )
    return Observed(values, variances, entries, counted=positive)
