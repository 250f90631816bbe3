"""One evaluation, without leaving compiled code: predictions, then terms, then the chain rule backwards."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesfit.likelihood.channel import BuiltChannel
from bayesfit.likelihood.term import Form, Term
from bayesfit.native import EntryPoint, Ints, Routine, call, floats_at, read
from bayesfit.parameters.space import Space


class _Total(NamedTuple):
    forwards: Sequence[Routine]
    terms: Sequence[Routine]
    pullbacks: Sequence[Routine]
    offsets: Ints
    """Where each channel's part of the workspace begins, and the last one's ends."""
    parameters: int


@EntryPoint
def _evaluate(context: int, inputs: int, outputs: int) -> float:
    own = read(_Total, context)
    workspace, gradient, cost = np.empty(own.offsets[-1]), floats_at(outputs, own.parameters), 0.0
    for j in range(own.parameters):
        gradient[j] = 0.0
    for k in range(len(own.forwards)):
        call(own.forwards[k], inputs, workspace[own.offsets[k] :])
    for term in own.terms:
        cost += call(term, inputs, workspace, gradient)
        if not abs(cost) < np.inf:
            for j in range(own.parameters):
                gradient[j] = 0.0
            return np.inf
    for k in range(len(own.pullbacks)):
        call(own.pullbacks[k], workspace[own.offsets[k] :], gradient)
    return cost


def total(channels: Sequence[BuiltChannel], terms: Sequence[Term], form: Form, space: Space) -> Routine:
    """A routine from the parameters to the sum of the terms, and its gradient. Any number of threads may call it."""
    grouped = [channel.routines for channel in channels]
    ends = np.cumsum([0, *(item.size for item in grouped)])
    offsets = {channel.name: int(start) for channel, start in zip(channels, ends, strict=False)}
    routines = [routine for term in terms for routine in term.routines(form, space, offsets)]
    forwards, pullbacks = [item.forward for item in grouped], [item.pullback for item in grouped]
    return Routine(_evaluate.address, _Total(forwards, routines, pullbacks, ends, len(space.names)))
