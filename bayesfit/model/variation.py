"""What a sample becomes when a nuisance parameter moves."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from bayesfit.errors import InputError, number
from bayesfit.model.description import Described, named


@dataclass(frozen=True, eq=False)
class Variation(Described):
    """What a sample becomes when a nuisance parameter is +1 and −1.

    Parameters
    ----------
    up, down
        A number is a factor on the yield. On a `Template`, a histogram is the varied sample. On a `Simulation`
        or a `Response`, a formula of columns is each event's factor. Without `down` it is symmetric.
    at
        The same at any values of the parameter, in place of `up` and `down`. A natural cubic spline joins
        them, through the nominal at 0 unless that is given.

    Raises
    ------
    InputError
        If neither or both forms are given, or a knot is no finite number.

    References
    ----------
    Between `up` and `down` the interpolations are those of HistFactory that pyhf calls `code4` and `code4p`.

    Examples
    --------
    >>> Variation(1.02, 0.97).values
    (1.02, 0.97)
    >>> Variation(at={1: "w_up", -1: "w_down", 2: "w_up2"}).knots
    (-1.0, 1.0, 2.0)
    """

    up: Any = None
    down: Any = None
    _: KW_ONLY
    at: Mapping[Any, Any] | None = None

    def __post_init__(self) -> None:
        if (self.at is None) == (self.up is None) or (self.at is not None and self.down is not None):
            raise InputError("A Variation takes up, with or without down, or else at.")
        if self.at is not None:
            if not isinstance(self.at, Mapping):
                raise InputError(
                    "at maps values of the parameter to the sample there, as in {-1: ..., 1: ...}."
                )
            knots = {_knot(key): value for key, value in self.at.items()}
            if len(knots) < len(self.at) or not any(knots):
                raise InputError("at needs a knot other than 0, and each knot once.")
            self._set(at=dict(sorted(knots.items())))
        if any(value is None or isinstance(value, bool) for value in self.values):
            raise InputError(f"A variation is a number, a histogram or a formula, not one of {self.values}.")

    @property
    def knots(self) -> tuple[float, ...]:
        """Those of `at` in rising order, or none."""
        return tuple(self.at or ())

    @property
    def values(self) -> tuple[Any, ...]:
        """The sample at each knot; or at +1 and, if that is given, at −1."""
        if self.at:
            return tuple(self.at.values())
        return (self.up,) if self.down is None else (self.up, self.down)


def _knot(key: Any) -> float:
    try:
        knot = float(key) if isinstance(key, str) else number(key, "A knot")
    except ValueError:
        knot = math.nan
    if not math.isfinite(knot):
        raise InputError(f"A knot is a finite value of the parameter, not {key!r}.")
    return knot + 0.0


def checked_systematics(systematics: Any) -> dict[str, Any] | None:
    """A copy of a sample's `systematics`. A tuple holds several variations with one parameter."""
    if systematics is None:
        return None
    for name, item in systematics.items() if isinstance(systematics, Mapping) else ():
        for part in item if isinstance(item, tuple) and item else [item]:
            named({name: part}, (Variation,), "systematics")
    return named(systematics, (Variation, tuple), "systematics", may_be_empty=True)


def variations_of(sample: Any) -> list[tuple[str, Variation]]:
    """A described sample's variations, each with its parameter's name."""
    items = (sample.systematics or {}).items()
    return [(name, part) for name, item in items for part in (item if isinstance(item, tuple) else [item])]
