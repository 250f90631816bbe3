"""A covariance between bins, once it is read."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesfit.likelihood.channel import BuiltChannel
from bayesfit.native import Floats


class Span(NamedTuple):
    """A run of a matrix's rows: all bins of a channel, for one sample or for their sum."""

    channel: str
    sample: str | None
    rows: slice


@dataclass(frozen=True, eq=False)
class BinCovariance:
    name: str
    matrix: Floats
    spans: tuple[Span, ...]
    fractional: bool

    def samples(self, span: Span, channel: BuiltChannel) -> Iterator[int]:
        """The numbers of the samples that a span's rows stand for."""
        return (
            k for k, sample in enumerate(channel.prediction.samples) if span.sample in (None, sample.name)
        )

    def groups(self, channels: Mapping[str, BuiltChannel], firsts: Mapping[str, int]) -> np.ndarray:
        """Each row's group, counted from its channel's entry in `firsts`; or −1 if it has none."""
        groups = np.full(len(self.matrix), -1)
        for span in self.spans:
            if span.channel in channels:
                target = channels[span.channel].target
                groups[span.rows] = np.where(target >= 0, target + firsts[span.channel], -1)
        return groups

    def grouped(
        self, channels: Mapping[str, BuiltChannel], firsts: Mapping[str, int], values: Floats
    ) -> Floats:
        """The absolute covariance of these channels' groups, at some parameter values."""
        groups, size = self.groups(channels, firsts), sum(channel.size for channel in channels.values())
        scales = np.ones(len(self.matrix))
        if self.fractional:
            shares = {name: channel.routines.shares(values)[:, 0] for name, channel in channels.items()}
            for span in (span for span in self.spans if span.channel in channels):
                scales[span.rows] = shares[span.channel][
                    list(self.samples(span, channels[span.channel]))
                ].sum(axis=0)
        used = np.flatnonzero(groups >= 0)
        cells = np.add.outer(groups[used] * size, groups[used]).ravel()
        entries = self.matrix[np.ix_(used, used)] * np.outer(scales[used], scales[used])
        return np.bincount(cells, entries.ravel(), size * size).reshape(size, size).astype(np.float64)
