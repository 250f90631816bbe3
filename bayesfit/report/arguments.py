"""Checking what a plot is given."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from bayesfit.errors import InputError, listed, suggest
from bayesfit.frequentist import FitResult
from bayesfit.model import BuiltModel
from bayesfit.native import Floats
from bayesfit.statistics.distribution import threshold


def require(value: Any, kind: type, maker: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"The result of {maker} is needed here, not {type(value).__name__}.")


def chosen(name: Any, choices: Collection[str], what: str) -> str:
    """The name, which may be left out where there is only one."""
    if name is None and len(choices) == 1:
        return next(iter(choices))
    if name is None:
        raise InputError(f"Say which {what} to draw: one of {listed(choices)}.")
    if not isinstance(name, str) or name not in choices:
        raise InputError(f"There is no {what} {name!r}. {suggest(name, choices)}")
    return name


def several(names: str | Iterable[str] | None, choices: Collection[str]) -> list[str]:
    """The parameters that were named, or else all. A vector's name stands for its elements."""
    if names is not None and not isinstance(names, Iterable):
        raise InputError(f"parameters is a list of names, not {names!r}.")
    asked = choices if names is None else [names] if isinstance(names, str) else names
    found = list(dict.fromkeys(element for name in asked for element in _elements(name, choices)))
    if not found:
        raise InputError("There are no parameters to draw.")
    return found


def _elements(name: Any, choices: Collection[str]) -> list[str]:
    is_vector = isinstance(name, str) and name not in choices
    elements = [item for item in choices if item.startswith(f"{name}[")] if is_vector else []
    return elements or [chosen(name, choices, "parameter")]


def levels_of(cl: float | Sequence[float]) -> list[float]:
    """One level or several, the lowest first."""
    levels: list[Any] = list(cl) if isinstance(cl, list | tuple | np.ndarray) else [cl]
    if not levels:
        raise InputError("cl needs at least one level, such as 0.95.")
    for level in levels:
        threshold(level)
    return sorted(set(levels))


def vector_of(built: BuiltModel, fit: FitResult | Mapping[str, float]) -> Floats:
    if not isinstance(fit, FitResult | Mapping):
        raise InputError(f"The result of fit, or values by name, is needed here, not {type(fit).__name__}.")
    return built.vector(fit.values if isinstance(fit, FitResult) else fit)


def labels_of(built: BuiltModel) -> dict[str, str]:
    return {name: parameter.label for name, parameter in built.parameters.items() if parameter.label}
