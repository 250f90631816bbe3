"""The folds that visit each event."""

import copy
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from bayesfit.formulas.evaluation import evaluate
from bayesfit.formulas.expression import column, substitute
from bayesfit.formulas.separation import event_parts
from bayesfit.native import Floats, Routine
from bayesfit.parameters.space import Space
from bayesfit.prediction import kernels
from bayesfit.prediction.cases import added, cases
from bayesfit.prediction.event_variations import EventVariation, names_with
from bayesfit.prediction.events import Events
from bayesfit.prediction.fold import Fold, by_differences
from bayesfit.prediction.jumps import jumping_parameters
from bayesfit.prediction.tiled import tiled_sums
from bayesfit.prediction.weight import Weight

# Past this many derivatives their sums no longer fit into registers, nor their columns into prefetch streams.
_MOST_FOR_REGISTERS = 14


def _kernel(weight: Weight, events: Events) -> Routine:
    parts, outputs = weight.kernel
    columns = events.block(parts)
    if not all(np.isfinite(row).all() for row in columns):
        del columns
        parts, outputs = weight.literal_kernel
        columns = events.block(parts)
    return kernels.per_bin(outputs, columns, events.offsets)


class EventFold(Fold):
    """One generated pass over the events for W, V and all derivatives."""

    description = "event kernel"

    def __init__(self, weight: Weight, events: Events, variations: Sequence[EventVariation] = ()) -> None:
        self.weight, self.events, self.variations = weight, events, tuple(variations)
        self.names, self.entries = names_with(weight.names, variations), events.counts.astype(float)
        self.stepped, self.nonlinear, self.visited = weight.stepped, weight.nonlinear, events.size

    def _bind(self) -> Routine:
        weight, count = self.weight, len(self.names)
        if self.variations or weight.indexed or count > _MOST_FOR_REGISTERS:
            return tiled_sums(weight, self.events, self.variations, self.names)
        return added(
            [_kernel(*case) for case in cases(weight, self.events)], 2 * (1 + count) * len(self.entries)
        )

    def variation_effects(
        self, values: Mapping[str, float]
    ) -> Iterator[tuple[str, Floats, Floats, Floats, Floats]]:
        events = self.events
        weights = (
            evaluate(self.weight.expression, events.columns, events.size, values)
            if self.variations
            else np.empty(0)
        )
        for variation in self.variations:
            up, middle, down = (weights * variation.factors(events, alpha) for alpha in (1, 0, -1))
            yield variation.name, *map(events.sums, (middle, up - middle, down - middle, (up - middle) ** 2))  # type: ignore[misc]

    def resampled(self, rng: np.random.Generator) -> Fold:
        twin = copy.copy(self)
        twin.events = self.events.resampled(rng)
        twin.entries, twin.visited = twin.events.counts.astype(float), twin.events.size
        return twin


class PythonFold(EventFold):
    """For a weight with a function that could not be traced."""

    description = "Python function, with numerical derivatives"
    calls_python = True

    def __init__(
        self, weight: Weight, events: Events, space: Space, variations: Sequence[EventVariation] = ()
    ) -> None:
        super().__init__(weight, events, variations)
        self.space = space.only(self.names)
        self.stepped = jumping_parameters(weight, events.columns, events.size, space.only(weight.names))

    def _bind(self) -> Routine:
        events, names, space = self.events, self.names, self.space
        parts = event_parts([self.weight.expression])
        columns = {index: events.evaluate(part) for index, part in enumerate(parts)}
        (rest,) = substitute(
            [self.weight.expression], {part: column(index) for index, part in enumerate(parts)}
        )

        def sums(values: Floats) -> Floats:
            named = dict(zip(names, values, strict=True))
            weights = evaluate(rest, columns, events.size, named)
            for variation in self.variations:
                weights = weights * variation.factors(events, named[variation.name])
            return np.array([events.sums(weights), events.sums(weights * weights)])

        return by_differences(sums, space, 2 * len(self.entries))
