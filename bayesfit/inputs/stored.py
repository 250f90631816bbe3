"""Columns that files keep in plain arrays."""

from collections.abc import Sequence
from typing import NamedTuple

from bayesfit.errors import InputError
from bayesfit.inputs.memory import common_length
from bayesfit.inputs.names import Request
from bayesfit.inputs.table import Table


class Stored(NamedTuple):
    """Where a column is: an array, and a field of its records or an index along its rows.

    With `levels`, the array holds indices into that other array, and −1 where a value is missing.
    """

    array: str
    length: int | None
    part: str | int | None = None
    levels: str | None = None


def in_use(table: Table, stored: list[Stored], requests: Sequence[Request]) -> tuple[dict[str, Stored], int]:
    """The columns asked for and their length. Such files often hold other arrays too, such as bin edges."""
    used = {request.column: stored[table.columns.index(request.column)] for request in requests}
    for name, place in used.items():
        if place.length is None:
            raise InputError(f"{name!r} in {table.name} is a single value, not a column.")
    measured = used or dict(zip(table.columns, stored, strict=True))
    return used, common_length({name: place.length for name, place in measured.items()}, table.name)
