"""The ways to give a channel's bins."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesfit import limits
from bayesfit.errors import InputError, suggest
from bayesfit.native import Floats
from bayesfit.prediction.binning import read_only

_FORMS = "Give the edges, or {'bins': 20, 'range': (0, 1)}, or a hist axis."


def read_axes(bins: Any) -> dict[str, Floats]:
    """Each observable's checked edges."""
    if not isinstance(bins, Mapping) or not bins or not all(isinstance(name, str) for name in bins):
        raise InputError("bins maps each observable's name to its edges, as in {'x': [0, 1, 2, 5]}.")
    axes = {name: _edges(name, axis) for name, axis in bins.items()}
    _require_few(math.prod(len(edges) - 1 for edges in axes.values()))
    return axes


def _require_few(count: int) -> None:
    if count > limits.BINS:
        raise InputError(f"The channel has {count:,} bins; the limit is {limits.BINS:,}.")


def _edges(name: str, axis: Any) -> Floats:
    if isinstance(axis, Mapping):
        axis = _regular(name, axis)
    elif hasattr(axis, "traits"):
        if "Category" in type(axis).__name__:
            raise InputError(
                f"The axis of {name!r} has categories. Give edges between them, or a channel for each."
            )
        axis = axis.edges() if callable(axis.edges) else axis.edges
    try:
        edges = np.array(axis, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        edges = np.empty(0)
    if edges.ndim != 1 or len(edges) < 2:
        raise InputError(f"The bins of {name!r} are not a list of two or more numbers. {_FORMS}")
    if np.isnan(edges).any() or not np.isfinite(edges[1:-1]).all():
        raise InputError(f"The edges of {name!r} must be finite numbers; only the outer two may be infinite.")
    if (falling := edges[1:] <= edges[:-1]).any():
        i = int(falling.argmax())
        raise InputError(
            f"The edges of {name!r} are out of order: {edges[i]:g} is followed by {edges[i + 1]:g}. "
            "They must be strictly increasing."
        )
    return read_only(edges)


def _regular(name: str, axis: Mapping[str, Any]) -> Floats:
    for key in axis.keys() - {"bins", "range"}:
        raise InputError(
            f"The bins of {name!r} have the unknown key {key!r}. {suggest(key, ['bins', 'range'])}"
        )
    count: Any = axis.get("bins")
    is_number = isinstance(count, numbers.Real) and not isinstance(count, bool)
    if not is_number or not count >= 1 or count % 1:
        raise InputError(
            f"The number of bins of {name!r} must be a whole number from 1 up, not {count!r}. {_FORMS}"
        )
    _require_few(int(count))
    try:
        low, high = (float(end) for end in axis["range"])
    except (KeyError, TypeError, ValueError, OverflowError):
        raise InputError(f"The range of {name!r} must be two numbers. {_FORMS}") from None
    if not 0 < high - low < math.inf:
        raise InputError(
            f"The range of {name!r} must be finite and increasing, but is ({low:g}, {high:g}). For an open "
            "bin, list the edges, as in [0, 1, 2, inf]."
        )
    return np.linspace(low, high, int(count) + 1)
