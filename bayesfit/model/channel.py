"""One measured histogram, and the samples that predict it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesfit.errors import InputError, number, suggest
from bayesfit.formulas.parsing import parse
from bayesfit.formulas.scope import Formula
from bayesfit.model.axes import read_axes
from bayesfit.model.description import Described, check_formula, named, own_copy
from bayesfit.model.samples import SAMPLES
from bayesfit.statistics.gaussian import COUNTING
from bayesfit.statistics.table import statistic_named

DEFAULT_MERGE = 25.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Channel(Described):
    """One measured histogram and the samples that add up to its prediction.

    Parameters
    ----------
    data
        A table of events, or a histogram. `None` describes an experiment without data yet, for `Model.asimov`.
    bins
        Each observable's edges, `{"bins": 20, "range": (0, 1)}`, or hist axis. Bins are half-open.
    samples
        Simulations, templates and responses by name.
    select
        A formula of columns that cuts data and simulated events alike.
    data_weight
        A formula of the data's columns, for weighted data.
    exclude
        Bins to leave out: an array shaped like the bins, or a formula of the bin centres.
    merge
        Merge thin bins with neighbours until each holds this many effective simulated events at the
        start values; `True` means 25. The data play no part in the choice.
    statistic
        This channel's, in place of the model's.
    counting
        Under `gaussian`, the variance of a count: `"expected"`, `"observed"`, `"cnp"`, or `"none"` if a
        covariance holds it.

    References
    ----------
    `cnp` is the combined Neyman–Pearson form of Ji et al., arXiv:1903.07185.

    Examples
    --------
    >>> from bayesfit import Simulation
    >>> signal = Simulation("simulation.parquet", weight="1 + a * x_true")
    >>> bins = {"x": {"bins": 4, "range": (0, 1)}}
    >>> Channel(data="data.csv", bins=bins, samples={"signal": signal}).bins["x"]
    array([0.  , 0.25, 0.5 , 0.75, 1.  ])
    """

    data: Any
    bins: Mapping[str, Any]
    samples: Mapping[str, Any]
    select: Formula | None = None
    data_weight: Formula | None = None
    exclude: Any = None
    merge: bool | float | None = None
    statistic: str | None = None
    counting: str = "expected"

    def __post_init__(self) -> None:
        if self.statistic is not None:
            statistic_named(self.statistic)
        if not isinstance(self.counting, str) or self.counting not in COUNTING:
            raise InputError(f"There is no counting {self.counting!r}. {suggest(self.counting, COUNTING)}")
        self._set(data=own_copy(self.data), bins=read_axes(self.bins))
        self._set(samples=named(self.samples, SAMPLES, "samples"))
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
