"""The marginal term T = Σ ln(1 + q·cV/W): what integrating over each bin's true mean adds to minimising over it."""

import math
from typing import NamedTuple

import numpy as np

from bayesfit.likelihood.channel import BuiltChannel
from bayesfit.native import EntryPoint, Floats, Routine, floats_at, inner, read


class _Marginal(NamedTuple):
    offset: int
    precisions: Floats
    events: float
    """The total to which W is normalised, or 0 if it is not."""


@inner
def normalisation(events: float, sumw: Floats) -> tuple[float, float]:
    """The factor c, and ΣW."""
    total = 0.0
    for i in range(len(sumw)):
        total += sumw[i]
    return (events / total if events else 1.0), total


@EntryPoint
def _marginal(context: int, _parameters: int, workspace: int, _gradient: int) -> float:
    own = read(_Marginal, context)
    rows = floats_at(workspace + 8 * own.offset, (4, len(own.precisions)))
    sumw, sumw2, by_w, by_v = rows[0], rows[1], rows[2], rows[3]
    factor, total = normalisation(own.events, sumw)
    value = shares = 0.0
    for i in range(len(sumw)):
        if sumw[i] > 0:
            slope = own.precisions[i] * factor / sumw[i]
            ratio = slope * sumw2[i]
            value, shares = value + math.log1p(ratio), shares + ratio / (1 + ratio)
            by_w[i] -= ratio / (1 + ratio) / sumw[i]
            by_v[i] += slope / (1 + ratio)
        elif sumw2[i] != 0:
            return np.inf
    for i in range(len(sumw) if own.events else 0):
        by_w[i] -= shares / total
    return value


def marginal_term(channel: BuiltChannel, offset: int) -> Routine:
    events = 0.0 if channel.statistic.measures_yield else channel.counts.sum()
    return Routine(_marginal.address, _Marginal(offset, 1 / channel.data_weights(), events))
