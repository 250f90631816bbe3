"""The expected data, their errors and their derivatives, over all channels' bins in a row. Searches steer by them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesfit.likelihood.channel import BuiltChannel
from bayesfit.likelihood.marginal import normalisation
from bayesfit.native import EntryPoint, Floats, Routine, call, floats_at, read
from bayesfit.statistics.base import Data
from bayesfit.statistics.gaussian import counting_variance

ROWS = 3
"""The expected data cW, the marginal term's tᵢ, and the variance of n − cW. Derivatives of cW follow them."""

_FEWEST_EXPECTED = 1e-3
_LARGEST_RATIO = 1e300


class _Part(NamedTuple):
    forward: Routine
    jacobian: Routine
    workspace: int
    first: int
    events: float
    sees_variance: bool
    profiles_simulation: bool
    systematic: Floats
    """What covariances add to each bin's variance, taken as constant."""


class _Expectation(NamedTuple):
    parts: Sequence[_Part]
    data: Sequence[Data]
    bins: int
    derivatives: int


@EntryPoint
def _expect(context: int, inputs: int, outputs: int) -> float:
    own = read(_Expectation, context)
    out, marginal = floats_at(outputs, (ROWS + own.derivatives, own.bins)), 0.0
    for k in range(len(own.parts)):
        part, data = read(_Part, own.parts[k]), read(Data, own.data[k])
        workspace, size = np.empty(part.workspace), len(data.counts)
        call(part.forward, inputs, workspace)
        sumw, sumw2 = workspace[:size], workspace[size : 2 * size]
        factor, total = normalisation(part.events, sumw)
        for i in range(size):
            expected, simulated = factor * sumw[i], factor**2 * sumw2[i] if part.sees_variance else 0.0
            counting = counting_variance(data, i, max(expected, 0.0))[0]
            measured = counting if counting > 0 else part.systematic[i]
            thinness = 0.0
            if part.profiles_simulation and simulated != 0:
                thinness = math.log1p(min(simulated / measured, _LARGEST_RATIO))
            variance = counting + simulated + part.systematic[i]
            floor = counting_variance(data, i, _FEWEST_EXPECTED / data.precisions[i])[0]
            column = part.first + i
            out[0, column], out[1, column], out[2, column] = expected, thinness, max(variance, floor)
            marginal += thinness
        if own.derivatives:
            call(part.jacobian, workspace, out[ROWS][part.first :], own.bins)
        for j in range(own.derivatives if part.events else 0):
            row = out[ROWS + j][part.first : part.first + size]
            change = normalisation(0.0, row)[1]
            for i in range(size):
                row[i] = factor * (row[i] - sumw[i] * change / total)
    return marginal


def expectation(channels: Sequence[BuiltChannel], systematic: Floats, derivatives: int) -> Routine:
    """A routine from the parameters to the rows above, with the derivatives by none or all of them. It returns T."""
    parts, first = [], 0
    for channel in channels:
        statistic, grouped = channel.statistic, channel.routines
        parts.append(
            _Part(
                grouped.forward,
                grouped.jacobian if derivatives else grouped.forward,
                grouped.size,
                first,
                0.0 if statistic.measures_yield else channel.counts.sum(),
                statistic.sees_variance,
                statistic.profiles_simulation,
                systematic[first : first + channel.size],
            )
        )
        first += channel.size
    return Routine(
        _expect.address, _Expectation(parts, [channel.record for channel in channels], first, derivatives)
    )
