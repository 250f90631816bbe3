"""From FILE and its options to a model."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import bayesfit as bf
from bayesfit.cli import options
from bayesfit.cli.output import say
from bayesfit.errors import InputError

if TYPE_CHECKING:
    from bayesfit.model import Model


def is_workspace(file: Path) -> bool:
    from bayesfit import histfactory

    return histfactory.is_workspace(file)


@dataclass(frozen=True)
class Source:
    """An analysis file or a workspace, and whether its data give way to Asimov data."""

    file: Path
    patch: Sequence[str] | None = None
    measurement: str | None = None
    asimov: bool = False
    at: list[str] | None = None
    events: list[str] | None = None

    def described(self) -> "Model":
        """The model as the file has it, perhaps without data."""
        if (self.at or self.events) and not self.asimov:
            raise InputError(f"{'--at' if self.at else '--events'} describes Asimov data. Add --asimov.")
        if is_workspace(self.file):
            from bayesfit.histfactory import from_histfactory

            return from_histfactory(
                self.file, patch=list(self.patch or ()) or None, measurement=self.measurement
            )
        if (self.patch or self.measurement) and self.file.is_file():
            raise InputError(
                f"--patch and --measurement are for a HistFactory workspace, and {self.file.name} is not JSON."
            )
        return bf.load(self.file)

    def with_data(self, model: "Model", zero: str | None = None) -> "Model":
        """The model to work on. In Asimov data, the parameter `zero` is 0 unless --at gives it a value."""
        from bayesfit.model import built_of

        built = built_of(model, needs_data=not self.asimov)
        if not self.asimov:
            return model
        truth = ({zero: 0.0} if zero else {}) | options.assignments(self.at or [], "--at", model.poi)
        built.require_known(truth, "--at")
        expected = model.asimov(truth, events=self._totals())
        values = ", ".join(f"{name} = {value:g}" for name, value in truth.items())
        others = "" if truth.keys() >= set(built.free) else ", and otherwise the start values"
        say(f"Expected results, from Asimov data at {values + others if truth else 'the start values'}.")
        return expected

    def model(self) -> "Model":
        return self.with_data(self.described())

    def _totals(self) -> float | dict[str, float] | None:
        if not self.events:
            return None
        totals = options.assignments(self.events, "--events", "")
        if "" in totals and len(self.events) > 1:
            raise InputError("--events takes one number for all channels, or CHANNEL=NUMBER for each.")
        return totals.get("", totals)

    @property
    def arguments(self) -> list[str]:
        """The words that give this source on the command line."""
        lists = {"patch": self.patch, "measurement": [self.measurement], "at": self.at, "events": self.events}
        flags = [f"--{key}={item}" for key, items in lists.items() for item in items or () if item]
        return [str(self.file), *flags, *(["--asimov"] if self.asimov else [])]


def parameter_of(model: "Model", name: str | None) -> str:
    """The parameter that was named, or else the workspace's parameter of interest."""
    from bayesfit.errors import listed
    from bayesfit.model import built_of

    if found := name or model.poi:
        return found
    built = built_of(model, needs_data=False)
    choices = sorted(built.free, key=built.constraints.__contains__)
    raise InputError(f"Name a parameter after the file. The free ones are {listed(choices) or 'none'}.")
