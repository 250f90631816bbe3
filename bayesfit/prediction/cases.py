"""Sorting events into the cases of a weight's `where`, so that each kernel computes only its own branch."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesfit.native import EntryPoint, Routine, call, floats_at, read
from bayesfit.prediction.events import Events
from bayesfit.prediction.weight import Weight

# With fewer events a further kernel is not worth compiling, and its vectors would be half empty.
_FEWEST_EVENTS = 5000
_FEWEST_PER_BIN = 32
_MOST_CASES = 8


def cases(weight: Weight, events: Events) -> list[tuple[Weight, Events]]:
    """Simpler weights, each with the events for which it equals the whole one."""
    fewest = max(_FEWEST_EVENTS, _FEWEST_PER_BIN * len(events.counts))
    found = [(weight, events)]
    for condition in weight.conditions if events.size >= fewest else ():
        for number, (own, part) in enumerate(list(found)):
            if condition not in own.conditions:
                continue
            holds = part.evaluate(condition) != 0
            count = int(holds.sum())
            if count in (0, part.size):
                found[number] = own.given(condition, count > 0), part
            elif len(found) < _MOST_CASES and min(count, part.size - count) >= fewest:
                found[number] = own.given(condition, True), part.only(np.flatnonzero(holds))
                found.append((own.given(condition, False), part.only(np.flatnonzero(~holds))))
    return found


class _Parts(NamedTuple):
    routines: Sequence[Routine]
    size: int


@EntryPoint
def _add(context: int, inputs: int, outputs: int) -> float:
    parts = read(_Parts, context)
    total, share = floats_at(outputs, parts.size), np.empty(parts.size)
    call(parts.routines[0], inputs, total)
    for routine in parts.routines[1:]:
        call(routine, inputs, share)
        for i in range(parts.size):
            total[i] += share[i]
    return 0.0


def added(routines: Sequence[Routine], size: int) -> Routine:
    """A routine that writes the sum of the `size` results of several."""
    if len(routines) == 1:
        return routines[0]
    return Routine(_add.address, _Parts(routines, size))
