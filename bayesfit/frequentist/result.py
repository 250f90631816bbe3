"""The result of a fit: how it prints, and how it is stored."""

import json
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from bayesfit.display import Block, Displayed, Grid, counted, percent, probability, resolution, rounded
from bayesfit.errors import InputError
from bayesfit.files import PathLike, write_text
from bayesfit.inputs import decode_text
from bayesfit.native import Floats

if TYPE_CHECKING:
    import pandas as pd
    from iminuit import Minuit

    from bayesfit.optimize.search import Landscape

FORMAT = 1
EXPECTED = "Expected result, from Asimov data."

_MOST_ROWS = 30
"""A table with more parameters lists the unconstrained ones first, and sums up what does not fit."""
_MOST_SEGMENTS_SHOWN = 8
_LARGEST_SAVED_COVARIANCE = 1000


class CovarianceMatrix(NamedTuple):
    names: tuple[str, ...]
    values: Floats


@dataclass(frozen=True)
class Interval:
    """A confidence interval.

    Attributes
    ----------
    lower, upper
        The ends around the minimum, not distances. Infinite where there is none.
    method
        `"minos"` where MINOS gave ends that the profile confirms, else `"profile"`.
    at_bound
        For each end, whether it is a bound and not a crossing of the threshold.
    segments
        The whole confidence set, as sorted `(lower, upper)` pairs. With several minima it has several.
    """

    lower: float
    upper: float
    method: str
    at_bound: tuple[bool, bool]
    segments: tuple[tuple[float, float], ...] = ()

    def __post_init__(self) -> None:
        pairs = self.segments or [(self.lower, self.upper)]
        object.__setattr__(self, "segments", tuple((lower, upper) for lower, upper in pairs))

    def segments_text(self) -> str:
        """The whole confidence set, with each segment rounded to its own length."""
        texts = [
            f"[{', '.join(rounded(end, resolution(*pair) if math.isfinite(sum(pair)) else None) for end in pair)}]"
            for pair in self.segments[:_MOST_SEGMENTS_SHOWN]
        ]
        hidden = len(self.segments) - len(texts)
        return ", ".join(texts) + (f" and {hidden} more, up to {self.segments[-1][1]:.4g}" if hidden else "")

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
        The goodness of fit at the minimum, and its test. `p_value` is None without degrees of freedom, and
        for Asimov data.
    cost
        The minimum of what was minimised. It equals `statistic`, except that `statistic` leaves the marginal
        term out, and under `effective` is that of `poisson`.
    expected
        Whether the data were Asimov data, so that this is an expected result and no measurement.
    valid, notes
        Whether the result can be trusted, and sentences on anything unusual.
    fixed, constrained
        The names of the parameters that were held, and of those with a constraint.
    derived
        The value of each formula that was asked for; its interval is in `intervals`.
    other_minima
        Separate minima within 4 of the lowest: each a pair of its cost and its values.
    minuit
        The `Minuit` object at the minimum; None after loading. Beyond 400 parameters MIGRAD has not been run.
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
    _covariance: CovarianceMatrix | None = None
    fixed: tuple[str, ...] = ()
    derived: dict[str, float] = field(default_factory=dict)
    formulas: dict[str, str] = field(default_factory=dict)
    other_minima: list[tuple[float, dict[str, float]]] = field(default_factory=list)
    minuit: "Minuit | None" = None
    cost: float = math.nan
    constrained: tuple[str, ...] = ()
    expected: bool = False
    _knows_segments: bool = True
    """False for a file that was saved without them: saved again, it must not claim to list whole sets."""
    _landscape: ClassVar["Landscape | None"] = None
    """What the search found, which `fit` sets so that a report need not search again. It is never copied."""

    def __post_init__(self) -> None:
        if math.isnan(self.cost):
            object.__setattr__(self, "cost", self.statistic)
        if isinstance(rows := self._covariance, dict):
            values = np.array([[rows[a][b] for b in rows] for a in rows], dtype=np.float64)
            object.__setattr__(
                self, "_covariance", CovarianceMatrix(tuple(rows), values.reshape(len(rows), len(rows)))
            )

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_landscape"}

    @property
    def covariance(self) -> "pd.DataFrame | None":
        """Over the free parameters, from a smooth form of the statistic. None if there is none."""
        import pandas as pd

        if self._covariance is None:
            return None
        names = list(self._covariance.names)
        return pd.DataFrame(self._covariance.values, index=names, columns=names, copy=True)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FitResult) and self.to_json() == other.to_json()

    def _listed(self) -> list[str]:
        """The rows of the table."""
        names = [*self.values, *self.derived]
        if len(names) <= _MOST_ROWS:
            return names
        minor = {*self.constrained, *self.fixed}
        first = sorted(
            (name for name in names if name not in minor), key=lambda name: name not in self.intervals
        )
        asked = [name for name in self.constrained if name in self.intervals]
        shown = first if len(first) <= 2 * _MOST_ROWS else [*first[:_MOST_ROWS], *self.derived]
        return list(
            dict.fromkeys([*shown, *(asked if len(asked) <= _MOST_ROWS else asked[: _MOST_ROWS // 3])])
        )

    def _headline(self) -> str:
        text = f"{'Valid fit' if self.valid else 'INVALID FIT'} with the {self.statistic_name} statistic"
        if self.expected:
            text = f"{EXPECTED} {text}."
        else:
            differs = not math.isclose(self.cost, self.statistic, abs_tol=1e-6)
            text += f": minimum {self.cost:.2f}" + (f", statistic {self.statistic:.2f}" if differs else "")
            text += f", ndof {self.ndof}, p-value {probability(self.p_value)}."
        return f"{text} Intervals at {percent(self.cl)}." if self.intervals else text

    def _blocks(self) -> list[Block]:
        rows, listed, values = [], self._listed(), self.values | self.derived
        matrix = self._covariance
        errors = (
            dict(zip(matrix.names, np.sqrt(matrix.values.diagonal()).tolist(), strict=True)) if matrix else {}
        )
        for name in listed:
            if interval := self.intervals.get(name):
                *numbers, bounds = interval.cells(values[name])
                rows.append([name, *numbers, interval.method, f"{bounds} at bound" if bounds else ""])
            else:
                value = rounded(values[name], errors.get(name))
                rows.append([name, value, *[""] * 5, "fixed" if name in self.fixed else ""])
        header = ["parameter", "value", "minus", "plus", "lower", "upper", "method", ""]
        shown = [i for i in range(len(header)) if i < 2 or any(row[i] for row in rows)]
        blocks: list[Block] = [
            self._headline(),
            Grid([header[i] for i in shown], [[row[i] for i in shown] for row in rows]),
        ]
        if hidden := values.keys() - set(listed):
            constrained, fixed = (len(hidden.intersection(names)) for names in (self.constrained, self.fixed))
            counts = {"constrained": constrained, "fixed": fixed, "other": len(hidden) - constrained - fixed}
            kinds = [counted(count, f"{kind} parameter") for kind, count in counts.items() if count]
            blocks.append(
                f"Not listed: {', '.join(kinds)}. They are in values and intervals, and in the JSON."
            )
        return blocks + [
            f"The confidence set of {name} has {len(interval.segments)} segments: {interval.segments_text()}."
            for name in listed
            if (interval := self.intervals.get(name)) and len(interval.segments) > 1
        ]

    def _saved_interval(self, interval: Interval) -> dict[str, Any]:
        saved = {**vars(interval), "lower": _finite(interval.lower), "upper": _finite(interval.upper)}
        segments = [[_finite(end) for end in pair] for pair in saved.pop("segments")]
        return saved | {"segments": segments} if self._knows_segments else saved

    def _saved_covariance(self) -> dict[str, dict[str, float]] | None:
        if self._covariance is None:
            return None
        names, values = self._covariance
        if len(names) > _LARGEST_SAVED_COVARIANCE:
            constrained = set(self.constrained)
            kept = [i for i, name in enumerate(names) if name not in constrained or name in self.intervals]
            kept = sorted(sorted(kept, key=lambda i: names[i] in constrained)[:_LARGEST_SAVED_COVARIANCE])
            names, values = tuple(names[i] for i in kept), values[np.ix_(kept, kept)]
        return {
            name: dict(zip(names, row, strict=True)) for name, row in zip(names, values.tolist(), strict=True)
        }

    def to_json(self) -> str:
        """The text that `save` writes."""
        document = {
            "format": FORMAT,
            "values": self.values,
            "intervals": {name: self._saved_interval(interval) for name, interval in self.intervals.items()},
            "cl": self.cl,
            "statistic": _finite(self.statistic),
            "statistic_name": self.statistic_name,
            "ndof": self.ndof,
            "p_value": self.p_value,
            "valid": self.valid,
            "notes": self.notes,
            "covariance": self._saved_covariance(),
            "fixed": self.fixed,
            "derived": self.derived,
            "formulas": self.formulas,
            "other_minima": [{"statistic": cost, "values": values} for cost, values in self.other_minima],
        }
        if self._knows_segments:
            document |= {
                "cost": _finite(self.cost),
                "constrained": self.constrained,
                "expected": self.expected,
            }
        return json.dumps(document, indent=2, allow_nan=False) + "\n"

    def save(self, path: PathLike) -> None:
        """Write strict JSON, whole or not at all. An infinite end is `null`.

        Beyond 1,000 parameters, the covariance is saved for those that have an interval or no constraint.
        """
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
                tuple(
                    (_or(lower, -math.inf), _or(upper, math.inf)) for lower, upper in item.get("segments", ())
                ),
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
            cost=_or(saved.get("cost"), math.nan),
            constrained=tuple(saved.get("constrained", ())),
            expected=saved.get("expected", False),
            _knows_segments="cost" in saved,
        )


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _or(number: float | None, infinite: float) -> float:
    return infinite if number is None else float(number)
