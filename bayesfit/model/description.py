"""What the classes that describe a measurement share. They read nothing until a Model is built from them."""

import numbers
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import MappingProxyType
from typing import Any

import cloudpickle
import numpy as np

from bayesfit.errors import InputError, number
from bayesfit.formulas.parsing import parse


class Described:
    """A base for immutable objects that pickle even when they hold lambdas."""

    def _set(self, **fields: Any) -> None:
        for name, value in fields.items():
            object.__setattr__(
                self, name, MappingProxyType(dict(value)) if isinstance(value, dict) else value
            )

    def __getstate__(self) -> bytes:
        fields = vars(self).items()
        return cloudpickle.dumps({k: dict(v) if isinstance(v, MappingProxyType) else v for k, v in fields})

    def __setstate__(self, state: bytes) -> None:
        self._set(**cloudpickle.loads(state))


def check_formula(formula: Any, what: str) -> None:
    """Refuse at once what can be no formula, whatever its names mean."""
    if isinstance(formula, str):
        parse(formula)
    elif isinstance(formula, numbers.Real):
        number(formula + 0, what)
    elif not callable(formula):
        raise InputError(
            f"{what} must be a formula, as text or a function, not {type(formula).__name__}. "
            "Put an array into the table as a column, and give its name."
        )


def own_copy(table: Any) -> Any:
    """A list of paths that its owner can no longer change."""
    return list(table) if isinstance(table, list) else table


def named(items: Any, kinds: tuple[type, ...], what: str, *, may_be_empty: bool = False) -> dict[str, Any]:
    """A copy of a mapping from names to objects of the given classes."""
    wanted = " or ".join(kind.__name__ for kind in kinds)
    if not isinstance(items, Mapping) or not (items or may_be_empty):
        raise InputError(
            f"{what} must map names to {wanted} objects, as in {{'name': {kinds[0].__name__}(...)}}."
        )
    for name, item in items.items():
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"The names of {what} must be text, and {name!r} is not.")
        if not isinstance(item, kinds):
            raise InputError(f"In {what}, {name!r} must be a {wanted}, not {type(item).__name__}.")
    return dict(items)


def flag(value: Any, what: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{what} is true or false, not {value!r}.")
    return bool(value)


def is_list(value: Any) -> bool:
    return not isinstance(value, str | bytes | Mapping) and hasattr(value, "__len__") and np.iterable(value)


@contextmanager
def within(place: str) -> Iterator[None]:
    """Say in any error about input where it arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__
