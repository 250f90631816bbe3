"""A parameter, or a vector of them."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from bayesfit import limits
from bayesfit.errors import InputError, number
from bayesfit.model.description import Described, is_list, within
from bayesfit.model.priors import parse_prior
from bayesfit.parameters.names import element_names

_BY_ELEMENT = ("bounds", "constraint", "fixed")


def _pair(value: Any, what: str) -> tuple[Any, Any]:
    if isinstance(value, str | Mapping) or not hasattr(value, "__len__") or len(value) != 2:
        raise InputError(f"{what} must be a pair of numbers, not {value!r}.")
    return tuple(value)


@dataclass(frozen=True)
class Parameter(Described):
    """A parameter of the true distribution or of the detector.

    Parameters
    ----------
    start
        Where searches begin. The prediction must be positive there. A list makes a vector, whose elements
        are `flux[0]`, `flux[1]`, …; `bounds`, `constraint` and `fixed` then hold for all, or are lists too.
    bounds
        The allowed range; an open side is `inf`. Bounds truncate the prior.
    constraint
        An outside measurement `(mean, sigma)`, which both the fit and the posterior use.
    prior
        A PyMC `.dist()`, or text such as `"LogNormal(0, 1)"`. Only the posterior uses it. Flat by default.
    fixed
        Hold the parameter at `start`.
    label
        Its name in plots and reports.

    Raises
    ------
    InputError
        If the start lies outside the bounds, or a list has the wrong length.

    Examples
    --------
    >>> Parameter(1, constraint=(1, 0.05)).constraint
    (1.0, 0.05)
    >>> Parameter([1, 1, 1], bounds=(0, 2), fixed=[True, False, False]).start
    (1.0, 1.0, 1.0)
    """

    start: Any
    _: KW_ONLY
    bounds: Any = (-math.inf, math.inf)
    constraint: Any = None
    prior: Any = None
    fixed: Any = False
    label: str | None = None

    def __post_init__(self) -> None:
        if self.label is not None and not isinstance(self.label, str):
            raise InputError(f"A label is text, not {self.label!r}.")
        if is_list(self.start):
            self._check_vector()
        else:
            self._check_scalar()

    def elements(self, name: str) -> dict[str, "Parameter"]:
        """Its scalars by name: the parameter itself, or each element of a vector."""
        if not isinstance(self.start, tuple):
            return {name: self}
        return dict(zip(element_names(name, len(self.start)), self._elements(), strict=True))

    def _per_element(self, field: str) -> bool:
        value = getattr(self, field)
        return is_list(value) and (
            field == "fixed"
            or any(map(is_list, value))
            or (field == "constraint" and all(item is None for item in value))
        )

    def _elements(self) -> list["Parameter"]:
        size, columns, elements = len(self.start), {}, []
        for field in _BY_ELEMENT:
            value = getattr(self, field)
            columns[field] = list(value) if self._per_element(field) else [value] * size
            if len(columns[field]) != size:
                raise InputError(f"{field} has {len(value)} entries, and the vector has {size} elements.")
        for index, start in enumerate(self.start):
            own = {field: column[index] for field, column in columns.items()}
            if is_list(own["constraint"]) and not len(own["constraint"]):
                own["constraint"] = None  # TOML has no word for nothing
            with within(f"In element {index}"):
                label = self.label and f"{self.label}[{index}]"
                elements.append(Parameter(number(start, "A start"), **own, prior=self.prior, label=label))
        return elements

    def _check_vector(self) -> None:
        if not 0 < len(self.start) <= limits.PARAMETERS:
            raise InputError(
                f"A vector has from 1 element up to the limit of {limits.PARAMETERS:,}, not {len(self.start):,}."
            )
        elements = self._elements()
        self._set(start=tuple(element.start for element in elements))
        for field in _BY_ELEMENT:
            values = tuple(getattr(element, field) for element in elements)
            self._set(**{field: values if self._per_element(field) else values[0]})

    def _check_scalar(self) -> None:
        start = number(self.start, "A parameter's start")
        ends = zip(_pair(self.bounds, "bounds"), (-math.inf, math.inf), strict=True)
        low, high = (side if end is None else number(end, "A bound") for end, side in ends)
        if not low < high:
            raise InputError(
                f"The bounds ({low:g}, {high:g}) must increase. To hold a parameter, use fixed=True."
            )
        if not (low <= start <= high and math.isfinite(start)):
            raise InputError(
                f"The start {start:g} must be finite and lie within the bounds ({low:g}, {high:g})."
            )
        self._set(start=start, bounds=(low, high))
        if self.constraint is not None:
            mean, sigma = (number(item, "A constraint") for item in _pair(self.constraint, "constraint"))
            if not (math.isfinite(mean) and 0 < sigma < math.inf):
                raise InputError(
                    f"A constraint is (mean, sigma), finite and with sigma > 0, not ({mean:g}, {sigma:g})."
                )
            self._set(constraint=(mean, sigma))
        if isinstance(self.prior, str):
            parse_prior(self.prior)
        elif self.prior is not None and getattr(self.prior, "owner", None) is None:
            raise InputError(
                f"A prior is text such as 'Normal(0, 1)' or pm.Normal.dist(0, 1), not {self.prior!r}."
            )
        if not isinstance(self.fixed, bool | np.bool_):
            raise InputError(
                f"fixed is true or false, not {self.fixed!r}. The parameter is held at its start."
            )
