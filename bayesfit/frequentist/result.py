"""The result of a fit: how it prints, and how it is stored."""

import json
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesfit.display import Block, Displayed, Grid, percent, probability, resolution, rounded
from bayesfit.errors import InputError
from bayesfit.files import PathLike, write_text
from bayesfit.inputs import decode_text

if TYPE_CHECKING:
    import pandas as pd
    from iminuit import Minuit

FORMAT = 1


@dataclass(frozen=True)
class Interval:
    """A confidence interval.

    Attributes
    ----------
    lower, upper
        The ends, not distances. Infinite where there is none.
    method
        `"minos"` where MINOS gave ends that the profile confirms, else `"profile"`.
    at_bound
        For each end, whether it is a bound and not a crossing of the threshold.
    """

    lower: float
    upper: float
    method: str
    at_bound: tuple[bool, bool]

    def cells(self, value: float) -> list[str]:
        """The value, its distances to the ends, the ends, and which of them are bounds, as text."""
        error = resolution(value, self.lower, self.upper)
        minus, plus = (rounded(abs(end - value), error) for end in (self.lower, self.upper))
        bounds = " and ".join(
            side for side, flag in zip(("lower", "upper"), self.at_bound, strict=True) if flag
        )
        return [
            rounded(value, error),
            f"-{minus}",
            f"+{plus}",
            rounded(self.lower, error),
            rounded(self.upper, error),
            bounds,
        ]


@dataclass(frozen=True, repr=False, eq=False)
class FitResult(Displayed):
    """The minimum of the cost, its test, and confidence intervals.

    Attributes
    ----------
    values
        By name, fixed parameters included.
    intervals, cl
        An `Interval` for each parameter that was asked for and can be measured, and their level.
    statistic, statistic_name, ndof, p_value
        The minimum of the cost and its test. `p_value` is None without degrees of freedom.
    valid, notes
        Whether the result can be trusted, and sentences on anything unusual.
    fixed
        The names of the parameters that were held.
    derived
        The value of each formula that was asked for; its interval is in `intervals`.
    other_minima
        Separate minima within 4 of the lowest: each a pair of its cost and its values.
    minuit
        The `Minuit` object at the minimum; None after loading.
    """

    values: dict[str, float]
    intervals: dict[str, Interval]
    cl: float
    statistic: float
    statistic_name: str
    ndof: int
    p_value: float | None
    valid: bool
    notes: list[str]
    _covariance: dict[str, dict[str, float]] | None = None
    fixed: tuple[str, ...] = ()
    derived: dict[str, float] = field(default_factory=dict)
    formulas: dict[str, str] = field(default_factory=dict)
    other_minima: list[tuple[float, dict[str, float]]] = field(default_factory=list)
    minuit: "Minuit | None" = None

    @property
    def covariance(self) -> "pd.DataFrame | None":
        """Over the free parameters, from a smooth form of the statistic. None if there is none."""
        import pandas as pd

        return None if self._covariance is None else pd.DataFrame(self._covariance, dtype=np.float64)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FitResult) and self.to_json() == other.to_json()

    def _blocks(self) -> list[Block]:
        rows = []
        for name, value in (self.values | self.derived).items():
            if interval := self.intervals.get(name):
                *numbers, bounds = interval.cells(value)
                rows.append([name, *numbers, interval.method, f"{bounds} at bound" if bounds else ""])
            else:
                error = math.sqrt((self._covariance or {}).get(name, {}).get(name, 0.0))
                rows.append([name, rounded(value, error), *[""] * 5, "fixed" if name in self.fixed else ""])
        header = ["parameter", "value", "minus", "plus", "lower", "upper", "method", ""]
        shown = [i for i in range(len(header)) if i < 2 or any(row[i] for row in rows)]
        return [
            f"{'Valid fit' if self.valid else 'INVALID FIT'} with the {self.statistic_name} statistic: minimum "
            f"{self.statistic:.2f}, ndof {self.ndof}, p-value {probability(self.p_value)}."
            + f" Intervals at {percent(self.cl)}."
            * bool(self.intervals),
            Grid([header[i] for i in shown], [[row[i] for i in shown] for row in rows]),
        ]

    def to_json(self) -> str:
        """The text that `save` writes."""
        document = {
            "format": FORMAT,
            "values": self.values,
            "intervals": {
                name: {**vars(interval), "lower": _finite(interval.lower), "upper": _finite(interval.upper)}
                for name, interval in self.intervals.items()
            },
            "cl": self.cl,
            "statistic": _finite(self.statistic),
            "statistic_name": self.statistic_name,
            "ndof": self.ndof,
            "p_value": self.p_value,
            "valid": self.valid,
            "notes": self.notes,
            "covariance": self._covariance,
            "fixed": self.fixed,
            "derived": self.derived,
            "formulas": self.formulas,
            "other_minima": [{"statistic": cost, "values": values} for cost, values in self.other_minima],
        }
        return json.dumps(document, indent=2, allow_nan=False) + "\n"

    def save(self, path: PathLike) -> None:
        """Write strict JSON, whole or not at all. An infinite end is `null`."""
        write_text(path, self.to_json())

    @classmethod
    def load(cls, path: PathLike) -> "FitResult":
        """Read what `save` wrote."""
        file = Path(path)
        try:
            document = json.loads(decode_text(file.read_bytes(), file.name))
        except OSError as error:
            raise InputError(f"Cannot read {file}: {error.strerror}.") from error
        except (json.JSONDecodeError, RecursionError) as error:
            raise InputError(f"{file.name} is not JSON, or is cut off: {error}.") from None
        if not isinstance(document, dict) or "format" not in document:
            raise InputError(f"{file.name} is not a saved fit result: it has no format.")
        if document["format"] != FORMAT:
            raise InputError(
                f"{file.name} has format {document['format']!r}, and this release reads {FORMAT}. Upgrade bayesfit."
            )
        try:
            return cls._from_document(document)
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"{file.name} is not a whole fit result ({type(error).__name__}: {error})."
            ) from None

    @classmethod
    def _from_document(cls, saved: dict[str, Any]) -> "FitResult":
        intervals = {
            name: Interval(
                _or(item["lower"], -math.inf),
                _or(item["upper"], math.inf),
                item["method"],
                tuple(item["at_bound"]),
            )
            for name, item in saved["intervals"].items()
        }
        return cls(
            {name: float(value) for name, value in saved["values"].items()},
            intervals,
            saved["cl"],
            _or(saved["statistic"], math.inf),
            _covariance=saved["covariance"],
            **{key: saved[key] for key in ("statistic_name", "ndof", "p_value", "valid", "notes")},
            fixed=tuple(saved.get("fixed", ())),
            derived=saved.get("derived", {}),
            formulas=saved.get("formulas", {}),
            other_minima=[(item["statistic"], item["values"]) for item in saved.get("other_minima", [])],
        )


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _or(number: float | None, infinite: float) -> float:
    return infinite if number is None else float(number)
