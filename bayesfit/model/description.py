"""What the user says about a measurement. Nothing is read until a Model is built from it."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from types import MappingProxyType
from typing import Any

import cloudpickle
import numpy as np

from bayesfit.errors import InputError
from bayesfit.formulas.parsing import parse
from bayesfit.formulas.scope import Formula
from bayesfit.model.axes import read_axes
from bayesfit.model.priors import parse_prior

DEFAULT_MERGE = 25.0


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


def number(value: Any, what: str) -> float:
    """The value as a float, if it is a real number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{what} must be a number, not {value!r}.")
    try:
        return float(value)
    except OverflowError:
        raise InputError(f"{what} is too large.") from None


def _pair(value: Any, what: str) -> tuple[Any, Any]:
    if isinstance(value, str | Mapping) or not hasattr(value, "__len__") or len(value) != 2:
        raise InputError(f"{what} must be a pair of numbers, not {value!r}.")
    return tuple(value)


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


def _own(table: Any) -> Any:
    """A list of paths that its owner can no longer change."""
    return list(table) if isinstance(table, list) else table


@dataclass(frozen=True)
class Parameter(Described):
    """A parameter of the true distribution or of the detector.

    Parameters
    ----------
    start
        Where searches begin. The prediction must be positive there.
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

    Examples
    --------
    >>> Parameter(1, constraint=(1, 0.05)).constraint
    (1.0, 0.05)
    """

    start: float
    _: KW_ONLY
    bounds: tuple[float, float] = (-math.inf, math.inf)
    constraint: tuple[float, float] | None = None
    prior: Any = None
    fixed: bool = False
    label: str | None = None

    def __post_init__(self) -> None:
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
        if self.label is not None and not isinstance(self.label, str):
            raise InputError(f"A label is text, not {self.label!r}.")


@dataclass(frozen=True, eq=False)
class Simulation(Described):
    """Simulated events, reweighted for each value of the parameters.

    Parameters
    ----------
    events
        A table: a path, a list of paths, or anything with named columns.
    weight
        A formula of columns and parameters.
    select
        A formula of columns; events for which it is false are dropped.
    scale
        A formula of parameters and of the columns of `per_bin`, which multiplies the binned result.
    per_bin
        A table with one row per bin, which its observable columns identify.

    Examples
    --------
    >>> Simulation("simulation.parquet", weight="1 + a * x_true").scale
    '1'
    """

    events: Any
    _: KW_ONLY
    weight: Formula = "1"
    select: Formula | None = None
    scale: Formula = "1"
    per_bin: Any = None

    def __post_init__(self) -> None:
        check_formula(self.weight, "weight")
        check_formula(self.scale, "scale")
        if self.select is not None:
            check_formula(self.select, "select")
        self._set(events=_own(self.events))


@dataclass(frozen=True, eq=False)
class Template(Described):
    """A ready-made histogram, such as a background. Variances of zero make it exact.

    Parameters
    ----------
    histogram
        A `Binned`, a `BinnedTable`, a hist, boost-histogram or uproot histogram, or `"file.root:name"`.
    scale, per_bin
        As for `Simulation`.

    Examples
    --------
    >>> from bayesfit import Binned
    >>> Template(Binned([40, 30, 20]), scale="background").scale
    'background'
    """

    histogram: Any
    _: KW_ONLY
    scale: Formula = "1"
    per_bin: Any = None

    def __post_init__(self) -> None:
        check_formula(self.scale, "scale")


@dataclass(frozen=True, eq=False, kw_only=True)
class Channel(Described):
    """One measured histogram and the samples that add up to its prediction.

    Parameters
    ----------
    data
        A table of events, or a histogram.
    bins
        Each observable's edges, `{"bins": 20, "range": (0, 1)}`, or hist axis. Bins are half-open.
    samples
        Simulations and templates by name.
    select
        A formula of columns that cuts data and simulated events alike.
    data_weight
        A formula of the data's columns, for weighted data.
    exclude
        Bins to leave out: an array shaped like the bins, or a formula of the bin centres.
    merge
        Merge thin bins with neighbours until each holds this many effective simulated events at the
        start values; `True` means 25. The data play no part in the choice.

    Examples
    --------
    >>> signal = Simulation("simulation.parquet", weight="1 + a * x_true")
    >>> bins = {"x": {"bins": 4, "range": (0, 1)}}
    >>> Channel(data="data.csv", bins=bins, samples={"signal": signal}).bins["x"]
    array([0.  , 0.25, 0.5 , 0.75, 1.  ])
    """

    data: Any
    bins: Mapping[str, Any]
    samples: Mapping[str, Simulation | Template]
    select: Formula | None = None
    data_weight: Formula | None = None
    exclude: Any = None
    merge: bool | float | None = None

    def __post_init__(self) -> None:
        self._set(data=_own(self.data), bins=read_axes(self.bins))
        self._set(samples=named(self.samples, (Simulation, Template), "samples"))
        for name in ("select", "data_weight"):
            if getattr(self, name) is not None:
                check_formula(getattr(self, name), name)
        if isinstance(self.exclude, str):
            parse(self.exclude)
        elif self.exclude is not None and not callable(self.exclude):
            self._set(exclude=self._mask())
        if self.merge is None or isinstance(self.merge, bool):
            self._set(merge=DEFAULT_MERGE if self.merge else None)
        elif not 0 < number(self.merge, "merge") < math.inf:
            raise InputError(f"merge is True or a positive number of effective events, not {self.merge!r}.")

    def _mask(self) -> np.ndarray:
        shape = tuple(len(edges) - 1 for edges in self.bins.values())
        try:
            mask = np.array(self.exclude)
        except ValueError:
            mask = np.empty(0)
        if mask.shape != shape or mask.dtype.kind not in "biuf" or not np.isin(mask, (0, 1)).all():
            raise InputError(
                f"exclude must be a formula, or true or false for each bin in the bins' shape {shape}; "
                f"it has the shape {mask.shape} and the type {mask.dtype}."
            )
        mask = mask.astype(bool)
        mask.flags.writeable = False
        return mask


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
