"""The notes of a study's result, and a DataFrame that prints them."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from bayesfit.display import Block, Grid, as_html, as_text, note_lines, rounded
from bayesfit.frequentist.notes import minimum_notes
from bayesfit.inputs import gathered
from bayesfit.model import BuiltModel, Model, reading_notes
from bayesfit.optimize.search import Landscape


def for_user(built: BuiltModel, notes: Iterable[str]) -> list[str]:
    """The notes with those of one kind gathered, and their remedies spelt as the model was written."""
    return [built.worded(note) for note in gathered(list(notes))]


def fit_notes(
    model: Model, built: BuiltModel, landscape: Landscape, *, second_minima: bool = True
) -> list[str]:
    """What `fit` would say of the minimum and the inputs, less its advice on bounds, which studies handle."""
    shown = landscape if second_minima else replace(landscape, others=[])
    return minimum_notes(built, shown, limits=False) + gathered(reading_notes(model))


def estimate_text(attrs: Mapping[Any, Any]) -> str:
    """The end of a sentence that names the parameter which a table is about."""
    error = attrs["error"]
    origin = ", as expected from Asimov data" if attrs["asimov"] else ""
    return f"{attrs['parameter']} = {rounded(attrs['estimate'], error)} ± {rounded(error, error)}{origin}:"


class NotedFrame(pd.DataFrame):
    """Prints rounded, with its notes. Whatever is computed from it is a plain DataFrame."""

    @property
    def notes(self) -> list[str]:
        """Sentences about the rows; the same as `attrs["notes"]`."""
        return self.attrs.get("notes", [])

    def _blocks(self) -> list[Block]:
        """What to show, notes aside."""
        rows = [[str(name), *map(str, row)] for name, row in self.iterrows()]
        return [Grid([str(self.index.name), *map(str, self.columns)], rows)]

    def _is_as_made(self) -> bool:
        return list(self.columns) == self.attrs.get("columns")

    def __repr__(self) -> str:
        return (
            as_text([*self._blocks(), *note_lines(self.notes)]) if self._is_as_made() else super().__repr__()
        )

    def _repr_html_(self) -> Any:
        return (
            as_html([*self._blocks(), *note_lines(self.notes)])
            if self._is_as_made()
            else super()._repr_html_()
        )
