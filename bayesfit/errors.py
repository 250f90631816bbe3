"""The error for bad input, and help with wording it."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any

_CHOICES_SHOWN = 12


class InputError(ValueError):
    """Bad input. The message names the file, column, row or bin, and the remedy."""


def suggest(name: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to `name`, or else lists the choices."""
    known = [str(choice) for choice in choices]
    by_lower_case = {choice.lower(): choice for choice in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"Choose from {listed(known)}." if known else "There is nothing to choose from."


def listed(names: Iterable[str]) -> str:
    """The names, quoted and joined by commas; a long list is cut short."""
    quoted = [repr(name) for name in names]
    hidden = len(quoted) - _CHOICES_SHOWN
    return ", ".join(quoted[:_CHOICES_SHOWN]) + (f" and {hidden} more" if hidden > 0 else "")


def whole_number(value: Any, what: str, least: int) -> int:
    """The value as an int, if it is a whole number from `least` up."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise InputError(f"{what} must be a whole number from {least} up, not {value!r}.")
    return int(value)


def number(value: Any, what: str) -> float:
    """The value as a float, if it is a real number."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{what} must be a number, not {value!r}.")
    try:
        return float(value)
    except OverflowError:
        raise InputError(f"{what} is too large.") from None
