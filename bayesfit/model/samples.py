"""The kinds of sample that add up to a channel's prediction."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from bayesfit.errors import InputError
from bayesfit.formulas.scope import Formula
from bayesfit.model.axes import read_axes
from bayesfit.model.description import Described, check_formula, flag, own_copy, within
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
    observables
        For some of the channel's observables, a formula of columns and parameters that takes its place in this
        sample, as in `{"m": "k * m"}`. Events then move between bins, and in and out of the range. In `weight` and
        `select` the columns keep their values.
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
    observables: Mapping[str, Formula] | None = None
    exact: bool = False

    def __post_init__(self) -> None:
        check_formula(self.weight, "weight")
        check_formula(self.scale, "scale")
        if self.select is not None:
            check_formula(self.select, "select")
        if self.observables is not None:
            if not isinstance(self.observables, Mapping) or not all(
                isinstance(k, str) for k in self.observables
            ):
                raise InputError("observables maps an observable's name to a formula, as in {'m': 'k * m'}.")
            for name, formula in self.observables.items():
                check_formula(formula, f"The observable {name!r}")
            self._set(observables=dict(self.observables))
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


@dataclass(frozen=True, eq=False)
class Response(Described):
    """A detector given as a matrix, and the true distribution that it sees. It has no statistical error.

    Parameters
    ----------
    matrix
        A row for each true bin and a column for each measured one, those of several observables in C order: what
        one unit of the integrated density adds to each bin. An array, a SciPy sparse matrix, a text file of bare
        numbers, a `.npy` or `.npz` file, or `"file.root:name"` of a TMatrix or of a TH2 with the true variable on x.
    true
        The true variable's name and its finite edges, as in `{"E": [1, 2, 5, 10]}`.
    density
        A formula of the true variable and of parameters. It is integrated over each true bin.
    scale, per_bin
        As for `Simulation`.
    systematics
        As for `Simulation`; a `Variation` takes numbers, or formulas of the true variable.

    Raises
    ------
    InputError
        If `true` is not one variable with finite, rising edges.

    Examples
    --------
    >>> detector = Response([[0.8, 0.1], [0.2, 0.7]], true={"E": [1, 3, 10]}, density="norm * E**-index")
    >>> detector.true["E"]
    array([ 1.,  3., 10.])
    """

    matrix: Any
    _: KW_ONLY
    true: Mapping[str, Any]
    density: Formula
    scale: Formula = "1"
    per_bin: Any = None
    systematics: Mapping[str, Variation] | None = None

    def __post_init__(self) -> None:
        check_formula(self.density, "density")
        check_formula(self.scale, "scale")
        if not isinstance(self.true, Mapping) or [type(name) for name in self.true] != [str]:
            raise InputError(
                "true maps the name of one true variable to its edges, as in {'E': [1, 2, 5, 10]}."
            )
        with within("In true"):
            true = read_axes(self.true)
        if not np.isfinite(*true.values()).all():
            raise InputError(
                "The true edges must be finite, since the density is integrated between them. End an open bin "
                "where the density has died out."
            )
        self._set(true=true, systematics=checked_systematics(self.systematics))


SAMPLES = (Simulation, Template, Response)
