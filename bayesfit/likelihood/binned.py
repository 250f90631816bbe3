"""The term of one channel whose bins hold counted events."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from bayesfit.likelihood.channel import BuiltChannel, Observed
from bayesfit.likelihood.counts import Expectation, expected_by_bin, poisson_data
from bayesfit.likelihood.marginal import marginal_term
from bayesfit.likelihood.term import DataTerm, Errors, Form, Predictive, Streams
from bayesfit.native import EntryPoint, Floats, Routine, call, read
from bayesfit.parameters.space import Space
from bayesfit.statistics.table import STATISTICS

# A bin that expects less than this share of an event weighs as if it expected that.
_FEWEST_EXPECTED = 1e-3


class _Compared(NamedTuple):
    kernel: Routine
    offset: int
    groups: int


@EntryPoint
def _compare(context: int, _parameters: int, workspace: int, _gradient: int) -> float:
    own = read(_Compared, context)
    totals = workspace + 8 * own.offset
    return call(own.kernel, totals, totals + 16 * own.groups)


def compared(kernel: Routine, channel: BuiltChannel, offsets: Mapping[str, int]) -> Routine:
    """The routine that applies a statistic's kernel to a channel's W and V."""
    return Routine(_compare.address, _Compared(kernel, offsets[channel.name], channel.size))


class CountedChannel(DataTerm):
    def __init__(self, channel: BuiltChannel) -> None:
        self.channel, self.channels = channel, (channel,)

    def effective(self, form: Form) -> Form:
        statistic = self.channel.statistic
        return Form(
            smooth=form.smooth and statistic.smooth is not None,
            marginal=form.marginal and statistic.profiles_simulation and not self.channel.prediction.exact,
            tested=form.tested and statistic.tested_by is not None,
        )

    def routines(self, form: Form, space: Space, offsets: Mapping[str, int]) -> list[Routine]:
        channel, form = self.channel, self.effective(form)
        own = channel.statistic
        name = own.tested_by if form.tested else own.smooth if form.smooth else own.name
        routines = [compared(channel.kernel(STATISTICS[str(name)]), channel, offsets)]
        return [*routines, marginal_term(channel, offsets[channel.name])] if form.marginal else routines

    def errors(self, values: Floats) -> Errors:
        channel = self.channel
        (sumw, sumw2), weights = channel.predicted(values), channel.data_weights()
        factor = channel.normalisation(sumw)
        data = np.maximum(factor * sumw, _FEWEST_EXPECTED * weights) * weights
        return Errors(data, factor**2 * sumw2 if channel.statistic.sees_variance else 0 * data, {})

    def weighted(self, values: Floats, rows: Floats) -> Floats:
        variances = self.errors(values).variances
        weighted = rows / variances
        if self.channel.statistic.measures_yield:
            return weighted
        # The normalisation is free, and takes up whatever looks like it.
        sumw = self.channel.predicted(values)[0]
        return weighted - np.multiply.outer(weighted @ sumw, sumw / variances) / (sumw**2 / variances).sum()

    def residuals(self, values: Floats, channel: BuiltChannel) -> Floats:
        return channel.residuals(values)

    def predictive(self, vectors: Floats, threads: int) -> Predictive:
        return Expectation.at(self.channel, vectors, threads)

    def toy_drawer(self, truth: Floats) -> Callable[[Streams], dict[str, Observed]]:
        channel, means = self.channel, expected_by_bin(self.channel, truth)
        return lambda streams: {channel.name: poisson_data(channel, means, streams("data", channel.name))}

    def counted(self) -> bool:
        return not self.channel.data.weighted
