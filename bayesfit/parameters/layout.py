"""Values by name ↔ the flat vector that all compiled code works on."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesfit.errors import InputError, listed, number, suggest
from bayesfit.native import Floats


@dataclass(frozen=True)
class Layout:
    """The scalar parameters in their order, with the elements of a vector side by side."""

    starts: Mapping[str, float]
    free: tuple[str, ...]
    vectors: Mapping[str, tuple[str, ...]]

    def expanded(self, names: Iterable[str]) -> list[str]:
        """The names, with each vector's replaced by those of its elements."""
        return [element for name in names for element in self.vectors.get(name, (name,))]

    def require_known(self, names: Iterable[str], what: str = "values") -> None:
        for name in names:
            if name not in self.starts and name not in self.vectors:
                choices = [*self.vectors, *self.starts]
                raise InputError(f"In {what}: there is no parameter {name!r}. {suggest(name, choices)}")

    def scalars(self, values: Mapping[str, Any]) -> dict[str, float]:
        """Checked values by element, from ones that may give a vector a list."""
        if not hasattr(values, "keys"):
            raise InputError(f"Values must map parameter names to numbers, not be a {type(values).__name__}.")
        self.require_known(values.keys())
        found: dict[str, float] = {}
        for key in values.keys():  # noqa: SIM118 (a pandas Series iterates over its values)
            for name, value in self._pairs(key, values[key]):
                if name in found:
                    raise InputError(f"{name!r} is given twice: alone, and in its vector's list.")
                found[name] = value if isinstance(value, float) else number(value, f"The value of {name!r}")
        return found

    def _pairs(self, name: str, value: Any) -> Iterable[tuple[str, Any]]:
        if name not in self.vectors:
            return [(name, value)]
        elements = self.vectors[name]
        if isinstance(value, str | Mapping) or not np.iterable(value) or len(list(value)) != len(elements):
            raise InputError(f"{name!r} is a vector, and needs a list of {len(elements)} numbers.")
        return zip(elements, value, strict=True)

    def vector(self, values: Mapping[str, Any], *, complete: bool = True) -> Floats:
        """The vector for values by name. Unless `complete`, free parameters too default to their start."""
        given = self.scalars(values)
        if complete and (missing := [name for name in self.free if name not in given]):
            plural = "s" if len(missing) > 1 else ""
            raise InputError(f"A value is missing for the free parameter{plural} {listed(missing)}.")
        return np.array([given.get(name, start) for name, start in self.starts.items()], dtype=np.float64)

    def named(self, vector: Floats) -> dict[str, float]:
        return dict(zip(self.starts, vector.tolist(), strict=True))
