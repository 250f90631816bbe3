"""Which channels make one term."""

from collections.abc import Mapping, Sequence

from bayesfit.likelihood.binned import CountedChannel
from bayesfit.likelihood.channel import BuiltChannel
from bayesfit.likelihood.covariance import BinCovariance
from bayesfit.likelihood.normal import NormalChannels
from bayesfit.likelihood.term import DataTerm


def data_terms(channels: Mapping[str, BuiltChannel], covariances: Sequence[BinCovariance]) -> list[DataTerm]:
    """One for each channel, but one for all that covariances link, also by way of others."""
    linked = {name: {name} for name in channels}
    for covariance in covariances:
        joined = set().union(*(linked[span.channel] for span in covariance.spans))
        linked |= dict.fromkeys(joined, joined)
    terms: list[DataTerm] = []
    for name, channel in channels.items():
        members = (
            [other for other in channels.values() if other.name in linked[name]] if covariances else [channel]
        )
        if not channel.statistic.normal:
            terms.append(CountedChannel(channel))
        elif channel is members[0]:
            own = [covariance for covariance in covariances if covariance.spans[0].channel in linked[name]]
            terms.append(NormalChannels(members, own))
    return terms
