"""A sample's events: held in memory, or read again from their files when they are too many."""

import functools
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace

import numpy as np

from bayesfit.errors import InputError
from bayesfit.formulas.expression import Expr
from bayesfit.formulas.separation import event_parts
from bayesfit.machine import available_memory
from bayesfit.native import Floats, Routine
from bayesfit.prediction.event_folds import EventFold
from bayesfit.prediction.events import Events
from bayesfit.prediction.reading import Reader, Tally
from bayesfit.prediction.weight import Weight

KEPT_BYTES = 200_000_000
"""Events from files stay in memory up to this size, even where the fold does not need them."""

_CHUNK_ROWS = 1_000_000

Summary = Callable[[Events], Floats]


@dataclass
class Survey:
    """What a first reading finds."""

    counts: Floats
    low: Floats
    high: Floats
    """The range of each variable that was asked about."""
    tally: Tally = field(default_factory=Tally)
    pieces: list[Events] | None = field(default_factory=list)
    """The events, unless they took more memory than was allowed."""


def _nothing_yet(variables: Sequence[Expr], reader: Reader) -> Survey:
    return Survey(
        np.zeros(reader.binning.size), np.full(len(variables), np.inf), np.full(len(variables), -np.inf)
    )


def _range(values: Floats) -> tuple[float, float]:
    finite = np.isfinite(values)
    return values.min(initial=np.inf, where=finite), values.max(initial=-np.inf, where=finite)


def _survey_part(variables: Sequence[Expr], budget: float, reader: Reader) -> Survey:
    survey = _nothing_yet(variables, reader)
    for events in reader.chunks(survey.tally):
        survey.counts += events.counts
        for index, variable in enumerate(variables):
            low, high = _range(events.evaluate(variable))
            survey.low[index], survey.high[index] = min(survey.low[index], low), max(survey.high[index], high)
        budget -= 8 * (events.size * len(events.columns) + len(events.offsets))
        if budget < 0:
            survey.pieces = None
        elif survey.pieces is not None:
            survey.pieces.append(events)
    return survey


def survey(reader: Reader, variables: Sequence[Expr], budget: float, executor: Executor | None) -> Survey:
    """Read and check every row, and keep the events if they fit into `budget` bytes."""
    parts = reader.map(
        functools.partial(_survey_part, variables, budget / len(reader.table.parts())), executor
    )
    whole = _nothing_yet(variables, reader)
    for part in parts:
        whole.counts += part.counts
        whole.low, whole.high = np.minimum(whole.low, part.low), np.maximum(whole.high, part.high)
        whole.tally.add(part.tally)
        whole.pieces = None if whole.pieces is None or part.pieces is None else whole.pieces + part.pieces
    whole.tally.require_usable(reader.table)
    return whole


class Held:
    """Events in memory."""

    place, streamed = "", False

    def __init__(self, events: Events) -> None:
        self.events = events
        self.counts = events.counts.astype(float)

    def total(self, summary: Summary, _executor: Executor | None = None) -> Floats:
        """The sum of `summary` over chunks, which bound the memory for its temporary arrays."""
        events = self.events
        if events.size <= _CHUNK_ROWS:
            return summary(events)
        chunks = (
            Events(
                {key: values[start : start + _CHUNK_ROWS] for key, values in events.columns.items()},
                np.clip(events.offsets - start, 0, _CHUNK_ROWS),
            )
            for start in range(0, events.size, _CHUNK_ROWS)
        )
        return functools.reduce(np.add, map(summary, chunks))

    def ranges(self, variables: Sequence[Expr], _executor: Executor | None) -> list[tuple[float, float]]:
        return [_range(self.events.evaluate(variable)) for variable in variables]

    def routine(self, weight: Weight) -> Routine:
        return EventFold(weight, self.events).routine

    def load(self, _weight: Weight, _executor: Executor | None = None) -> Events:
        return self.events

    def resampled(self, rng: np.random.Generator) -> "Held":
        return Held(self.events.resampled(rng))


def _total_of_part(summary: Summary, reader: Reader) -> Floats:
    nothing = Events.sorted(
        {key: np.empty(0) for key in reader.kept},
        np.empty(0, np.int64),
        reader.binning.size,
    )
    return functools.reduce(np.add, map(summary, reader.chunks()), summary(nothing))


def _counts(events: Events) -> Floats:
    return events.counts.astype(float)


def exact_sums(weight: Weight, points: Floats, events: Events) -> Floats:
    """W, V and their derivatives at each point, by the event kernel."""
    fold = EventFold(weight, events)
    return np.array([fold(point)[:-1] for point in points])


class Streamed:
    """Events that stay in their files."""

    place, streamed = ", streamed", True

    def __init__(self, reader: Reader, counts: Floats) -> None:
        self.reader, self.counts = reader, counts
        self._stamps = self._file_stamps()

    def _file_stamps(self) -> list[tuple[int, int] | None]:
        states = [path.stat() if path.exists() else None for path in self.reader.table.files]
        return [state and (state.st_size, state.st_mtime_ns) for state in states]

    def _unchanged_reader(self) -> Reader:
        if self._file_stamps() != self._stamps:
            raise InputError(
                f"{self.reader.table.name} has changed or moved since the model was built, and the model "
                "needs to read it again. Build the model anew."
            )
        return self.reader

    def total(self, summary: Summary, executor: Executor | None = None) -> Floats:
        parts = self._unchanged_reader().map(functools.partial(_total_of_part, summary), executor)
        return functools.reduce(np.add, parts)

    def ranges(self, variables: Sequence[Expr], executor: Executor | None) -> list[tuple[float, float]]:
        found = survey(self._unchanged_reader(), variables, 0, executor)
        return list(zip(found.low, found.high, strict=True))

    def routine(self, weight: Weight) -> Routine:
        def run(values: Floats, out: Floats) -> float:
            warnings.warn(
                f"The compressed form of {self.reader.table.name} is not accurate enough at some parameter "
                "values, so each evaluation there reads the events again. Bounds on the parameters avoid "
                "that.",
                RuntimeWarning,
                stacklevel=1,
            )
            out[:] = self.total(functools.partial(exact_sums, weight, values[None])).ravel()
            return 0.0

        return Routine.from_python(run, len(weight.names), 2 * (1 + len(weight.names)) * len(self.counts))

    def load(self, weight: Weight, executor: Executor | None = None) -> Events:
        raw = len(self.reader.kept)
        worked_out = 6 if weight.opaque else len(event_parts([weight.expression])) + 2
        needed, free = 8 * self.counts.sum() * max(2 * raw, raw + worked_out), available_memory()
        if needed > free:
            raise InputError(
                f"The weight is not compressed, so all {self.counts.sum():,.0f} events of "
                f"{self.reader.table.name} must be held in memory. That takes about {needed / 1e9:.2g} GB, "
                f"and {free / 1e9:.2g} GB are free. Select fewer events, or, with fold='auto', narrow the "
                "parameters' bounds or write the weight so that it is smooth in one or two true variables."
            )
        return Events.joined(survey(self._unchanged_reader(), [], np.inf, executor).pieces or [])

    def resampled(self, rng: np.random.Generator) -> "Streamed":
        reader = replace(self._unchanged_reader(), seeds=(*self.reader.seeds, int(rng.integers(2**62))))
        return Streamed(reader, Streamed(reader, self.counts).total(_counts))


Source = Held | Streamed
