"""A model once everything is read: the one compiled cost that both kinds of inference call."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesfit.errors import InputError, listed, suggest
from bayesfit.model.channel import BuiltChannel
from bayesfit.model.description import Parameter, number
from bayesfit.model.measurability import Measurability, measurability
from bayesfit.native import EntryPoint, Floats, Rebuilt, Routine, call, floats_at, ints_at
from bayesfit.parameters.space import Space
from bayesfit.prediction.channel import Sample
from bayesfit.prediction.compressed import Compressed
from bayesfit.prediction.fold import EventFold, PythonFold
from bayesfit.statistics.base import Statistic
from bayesfit.statistics.table import STATISTICS

_MANY_CHANNELS = 3


def space_of(parameters: Mapping[str, Parameter]) -> Space:
    """The box in which searches look first. On an open side it is a guess, and no limit."""
    rows = []
    for parameter in parameters.values():
        start, (low, high) = parameter.start, parameter.bounds
        if parameter.fixed:
            low = high = start
        elif parameter.constraint:
            mean, sigma = parameter.constraint
            low, high = max(low, min(mean, start) - 5 * sigma), min(high, max(mean, start) + 5 * sigma)
        else:
            reach = 3 * (
                max([abs(start), *(abs(start - end) for end in (low, high) if np.isfinite(end))]) or 1
            )
            low, high = (
                low if np.isfinite(low) else start - reach,
                high if np.isfinite(high) else start + reach,
            )
        rows.append((start, low, high))
    return Space(tuple(parameters), *np.array(rows, dtype=np.float64).reshape(-1, 3).T.copy())


@EntryPoint
def _total(context: int, inputs: int, outputs: int) -> float:
    """The sum of the channels' statistics and the constraint terms, with its gradient."""
    _, size, count, channels_at, constraints_at = ints_at(context, 5)
    values, gradient = floats_at(inputs, size), floats_at(outputs, size)
    constraints, cost = floats_at(constraints_at, (2, size)), 0.0
    for j in range(size):
        pull = (values[j] - constraints[0, j]) * constraints[1, j] if constraints[1, j] else 0.0
        cost += pull * pull
        gradient[j] = 2 * pull * constraints[1, j]
    for channel in ints_at(channels_at, count):
        cost += call(channel, values, gradient)
    if cost < np.inf:
        return cost
    for j in range(size):
        gradient[j] = 0.0
    return np.inf


@dataclass(frozen=True, eq=False)
class BuiltModel(Rebuilt):
    """Parameters travel as one vector in the model's order, fixed ones included."""

    parameters: dict[str, Parameter]
    channels: dict[str, BuiltChannel]
    statistic: Statistic

    @cached_property
    def space(self) -> Space:
        return space_of(self.parameters)

    @cached_property
    def free(self) -> tuple[str, ...]:
        return tuple(name for name, parameter in self.parameters.items() if not parameter.fixed)

    @property
    def samples(self) -> list[Sample]:
        return [sample for channel in self.channels.values() for sample in channel.prediction.samples]

    @property
    def stepped(self) -> tuple[str, ...]:
        """The parameters that move a jump in a weight or scale, which the gradient cannot see."""
        return tuple(
            dict.fromkeys(name for item in self.samples for name in item.fold.stepped + item.scale.stepped)
        )

    @property
    def calls_python(self) -> bool:
        return any(isinstance(item.fold, PythonFold) or item.scale.formula.opaque for item in self.samples)

    @property
    def events_per_evaluation(self) -> float:
        return sum(item.fold.entries.sum() for item in self.samples if isinstance(item.fold, EventFold))

    @property
    def constraints(self) -> dict[str, tuple[float, float]]:
        return {name: constraint for name in self.free if (constraint := self.parameters[name].constraint)}

    def with_parameters(self, changes: Mapping[str, Mapping[str, Any]]) -> "BuiltModel":
        """The model with some fields of some parameters changed, such as `{"a": {"fixed": True}}`."""
        parameters = {
            name: replace(parameter, **changes[name]) if name in changes else parameter
            for name, parameter in self.parameters.items()
        }
        return replace(self, parameters=parameters)

    def require_known(self, names: Any, what: str = "values") -> None:
        for name in names:
            if name not in self.parameters:
                raise InputError(
                    f"In {what}: there is no parameter {name!r}. {suggest(name, self.parameters)}"
                )

    def vector(self, values: Mapping[str, float], *, complete: bool = True) -> Floats:
        """The vector for values by name. Unless `complete`, free parameters too default to their start."""
        if not hasattr(values, "keys"):
            raise InputError(f"Values must map parameter names to numbers, not be a {type(values).__name__}.")
        self.require_known(values.keys())
        if complete and (missing := [name for name in self.free if name not in values]):
            raise InputError(
                f"A value is missing for the free parameter{'s' * (len(missing) > 1)} {listed(missing)}."
            )
        items = ((name, values.get(name, parameter.start)) for name, parameter in self.parameters.items())
        return np.array(
            [x if isinstance(x, float) else number(x, f"The value of {name!r}") for name, x in items]
        )

    def named(self, vector: Floats) -> dict[str, float]:
        return dict(zip(self.parameters, vector.tolist(), strict=True))

    def _bind(self, statistic: Statistic, constraints: Mapping[str, tuple[float, float]]) -> Routine:
        channels = [channel.routine(statistic) for channel in self.channels.values()]
        terms = np.zeros((2, len(self.parameters)))
        for place, (mean, sigma) in zip(
            self.space.indices(list(constraints)), constraints.values(), strict=True
        ):
            terms[:, place] = mean, 1 / sigma
        addresses = np.array([channel.address for channel in channels], dtype=np.int64)
        return Routine(_total.address, len(self.parameters), len(channels), addresses, terms, keep=channels)

    @cached_property
    def cost(self) -> Routine:
        """From the vector to the statistic plus constraint terms, and its gradient."""
        return self._bind(self.statistic, self.constraints)

    @cached_property
    def smooth_cost(self) -> Routine:
        """The cost with a statistic that has no kinks; the same object if the model's own has none."""
        smooth = STATISTICS[self.statistic.smooth]
        return self.cost if smooth is self.statistic else self._bind(smooth, self.constraints)

    @cached_property
    def data_cost(self) -> Routine:
        """The statistic alone, without constraint terms."""
        return self._bind(self.statistic, {})

    def evaluate(self, vector: Floats) -> tuple[float, Floats]:
        gradient = np.empty(len(self.parameters))
        return self.cost(
            np.ascontiguousarray(vector, dtype=np.float64).reshape(gradient.shape), gradient
        ), gradient

    @cached_property
    def measurability(self) -> Measurability:
        return measurability(list(self.channels.values()), self.parameters, self.space, self.stepped)

    @property
    def ndof(self) -> int:
        from_bins = sum(channel.size - self.statistic.lost_dof for channel in self.channels.values())
        return from_bins - self.measurability.rank + len(self.constraints)

    def notes(self, vector: Floats) -> list[str]:
        """What a user should know about the statistic and the parameters at these values."""
        notes = [note for channel in self.channels.values() for note in channel.notes(vector)]
        notes += self.measurability.notes()
        if self.ndof <= 0:
            notes.append(
                f"There is no p-value: the bins leave {self.ndof} degrees of freedom (ndof). Use more bins."
            )
        if self.statistic.name == "median" and len(self.channels) >= _MANY_CHANNELS:
            notes.append(
                f"With {len(self.channels)} channels the median's p-value is too small, because its excess "
                "over ndof adds up. Use statistic='all-bins', or the p-value from calibrate."
            )
        notes += [
            f"Sample {sample.name!r} has a Python function that could not be traced, so its derivatives are "
            "numerical and it is slower than a formula."
            for sample in self.samples
            if isinstance(sample.fold, PythonFold) or sample.scale.formula.opaque
        ]
        if stepped := [name for name in self.stepped if name in self.free]:
            notes.append(
                f"A threshold moves with {listed(stepped)}. Where the weight jumps there, the cost is a "
                "staircase that gradients do not see: the fit searches without them, and NUTS is slow. A "
                "smooth step avoids that."
            )
        return notes

    def compression_faults(self, vectors: Sequence[Floats]) -> list[str]:
        """Check compressed samples against their events at points about to be reported."""
        points = np.array(vectors)
        return [
            f"The compressed form of sample {sample.name!r} disagrees with its events at the reported "
            "values. Build the model with fold='events'."
            for sample in self.samples
            if isinstance(sample.fold, Compressed)
            and sample.fold.names
            and not sample.fold.agrees_with_events(points[:, self.space.indices(sample.fold.names)])
        ]
