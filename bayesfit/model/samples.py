"""The kinds of sample that add up to a channel's prediction."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from bayesfit.formulas.scope import Formula
from bayesfit.model.description import Described, check_formula, flag, own_copy
from bayesfit.model.variation import Variation, checked_systematics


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
    systematics
        A `Variation` by the name of its nuisance parameter. One that the model's `parameters` lack starts at 0
        with the constraint (0, 1).
    exact
        Whether to ignore the sample's statistical error.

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
    systematics: Mapping[str, Variation] | None = None
    exact: bool = False

    def __post_init__(self) -> None:
        check_formula(self.weight, "weight")
        check_formula(self.scale, "scale")
        if self.select is not None:
            check_formula(self.select, "select")
        self._set(
            events=own_copy(self.events),
            exact=flag(self.exact, "exact"),
            systematics=checked_systematics(self.systematics),
        )


@dataclass(frozen=True, eq=False)
class Template(Described):
    """A ready-made histogram, such as a background. Variances of zero make it exact.

    Parameters
    ----------
    histogram
        A `Binned`, a `BinnedTable`, a hist, boost-histogram or uproot histogram, `"file.root:name"`, a text file
        of bare numbers, or a list of these, which add up.
    scale, per_bin, systematics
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
    systematics: Mapping[str, Variation] | None = None

    def __post_init__(self) -> None:
        check_formula(self.scale, "scale")
        self._set(histogram=own_copy(self.histogram), systematics=checked_systematics(self.systematics))


SAMPLES = (Simulation, Template)
