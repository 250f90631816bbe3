"""The parts of a report: sections with their plots and tables, and the run that they describe."""

import base64
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from bayesfit.display import Grid
from bayesfit.errors import InputError
from bayesfit.frequentist import FitResult
from bayesfit.model import BuiltModel, Model, built_of
from bayesfit.report.pictures import figure, rendered
from bayesfit.report.posterior import Draws

# In events visited: what a bin of one sample costs, and what any evaluation costs.
_PER_BIN, _PER_EVALUATION = 100, 10_000


@dataclass(frozen=True)
class Run:
    model: Model
    fit: FitResult
    trace: Any
    table: Any
    """What `compare_intervals` returned."""
    sampled_well: bool

    @property
    def built(self) -> BuiltModel:
        return built_of(self.model)

    @cached_property
    def draws(self) -> Draws:
        return Draws.of(self.trace)

    @cached_property
    def leading(self) -> list[str]:
        """The free parameters, with those first that the analysis is most likely after."""
        built, intervals = self.built, self.fit.intervals
        asked = intervals if len(intervals) < len(built.free) - len(built.measurability.unmeasurable) else ()
        return sorted(
            built.free,
            key=lambda name: (
                name != self.model.poi,
                name not in asked,
                name in built.constraints,
                not built.parameters[name].label,
            ),
        )

    @cached_property
    def work(self) -> float:
        """What an evaluation of the cost takes, in events visited. No choice in a report depends on the clock."""
        bins = sum(own.binning.size * len(own.prediction.samples) for own in self.built.channels.values())
        return self.built.events_per_evaluation + _PER_BIN * bins + _PER_EVALUATION

    @property
    def can_refit(self) -> bool:
        """Whether profiles are worth drawing, and as quick as `work` suggests."""
        return self.fit.valid and not (self.built.calls_python or self.built.stepped)

    def label(self, name: str) -> str:
        return (name in self.built.parameters and self.built.parameters[name].label) or name


@dataclass(frozen=True)
class Picture:
    caption: str
    source: str
    size: tuple[float, float]


@dataclass
class Section:
    """Plots and tables under one heading, and remarks on those that are not there."""

    title: str
    text: str
    pictures: list[Picture] = field(default_factory=list)
    tables: list[tuple[str, Grid]] = field(default_factory=list)
    """Each with its caption."""
    remarks: list[str] = field(default_factory=list)
    small: bool = False
    """Whether the plots are drawn to stand three abreast."""

    @property
    def is_empty(self) -> bool:
        return not (self.pictures or self.tables or self.remarks)

    def add(self, caption: str, size: tuple[float, float], draw: Callable[..., Any], rows: int = 1) -> None:
        """`draw` takes one axes, a pair if `rows` is 2, or the figure if it is 0."""
        try:
            with figure(size) as drawn:
                draw(drawn.subplots(rows, sharex=True, height_ratios=(3, 1)[:rows]) if rows else drawn)
                content = base64.b64encode(rendered(drawn, "svg")).decode()
        except InputError as error:
            self.remarks.append(f"Not drawn: {caption} {error}")
        else:
            self.pictures.append(Picture(caption, f"data:image/svg+xml;base64,{content}", size))

    def first(self, items: list[Any], most: int, what: str) -> list[Any]:
        if len(items) > most:
            self.remarks.append(f"Shown are {most} of {len(items):,} {what}; bayesfit.plot draws any other.")
        return items[:most]

    def note(self, notes: list[str], known: list[str]) -> None:
        """Add the notes that the page does not have yet."""
        self.remarks += [note for note in notes if note not in self.remarks and note not in known]


def into(function: Callable[..., Any], keyword: str, *arguments: Any, **options: Any) -> Callable[[Any], Any]:
    """The call, waiting for its axes."""
    return lambda axes: function(*arguments, **options, **{keyword: axes})
