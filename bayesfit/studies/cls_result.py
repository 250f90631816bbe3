"""What `cls` and `upper_limit` return."""

import math
from dataclasses import dataclass

import pandas as pd

from bayesfit.display import Block, Displayed, Grid, percent, rounded

BANDS = ("expected_minus2", "expected_minus1", "expected_median", "expected_plus1", "expected_plus2")
_TITLES = ("expected −2σ", "expected −1σ", "expected", "expected +1σ", "expected +2σ")

Five = tuple[float, float, float, float, float]


def _origin(method: str, seed: int | None, asimov: bool) -> str:
    words = {"asymptotic": "the asymptotic formulae", "exact": "the sum over all outcomes"}
    text = "from " + words.get(method, f"toys (seed {seed})")
    return f"{text}. These are expected results, from Asimov data." if asimov else f"{text}."


def _cell(value: float, error: float) -> str:
    if math.isfinite(value) and error > 1e-3 * value:
        return f"{rounded(value, error)} ± {rounded(error, error)}"
    return f"{value:#.4g}".rstrip(".")


@dataclass(frozen=True, repr=False, eq=False)
class CLs(Displayed):
    """The test of one value of a parameter against zero. Below 0.05, the value is excluded at 95%.

    Attributes
    ----------
    parameter, value
        What was tested.
    observed, error
        CLs of the data, and its Monte Carlo error; 0 for the asymptotic formulae.
    expected
        CLs if the parameter is zero: the median with its 1σ and 2σ bands, in rising order.
    clsb, clb
        The probabilities of a statistic at least as high as the data's, at the value and at zero.
    method, seed
        `"asymptotic"`, `"toys"`, or `"exact"` for a sum over all outcomes; and the seed that repeats toys.
    asimov
        Whether the model's data are Asimov data, so that `observed` is an expectation too.
    valid, notes
        Whether it can be trusted, and sentences on anything unusual.
    """

    parameter: str
    value: float
    observed: float
    error: float
    expected: Five
    clsb: float
    clb: float
    method: str
    seed: int | None
    asimov: bool
    valid: bool
    notes: list[str]

    def _blocks(self) -> list[Block]:
        rows = [["Asimov data" if self.asimov else "observed", _cell(self.observed, self.error)]]
        rows += [[title, _cell(x, 0)] for title, x in zip(_TITLES, self.expected, strict=True)]
        origin = _origin(self.method, self.seed, self.asimov)
        return [f"CLs for {self.parameter} = {self.value:.6g}, {origin}", Grid(["", "CLs"], rows)]


@dataclass(frozen=True, repr=False, eq=False)
class UpperLimit(Displayed):
    """The value of a parameter above which CLs excludes it. A limit beyond the parameter's bound is infinite.

    Attributes
    ----------
    parameter, label, cl
        What was asked for, and the parameter's label for plots.
    observed, error
        The data's limit, and its Monte Carlo error; 0 for the asymptotic formulae.
    expected, expected_errors
        The limit if the parameter is zero: the median with its 1σ and 2σ bands, in rising order.
    credible
        The posterior's quantile at `cl` among values from 0 up, if a trace was given.
    curve
        CLs by `value`: `observed` with its `observed_error`, then `expected_minus2`, `expected_minus1`,
        `expected_median`, `expected_plus1` and `expected_plus2`.
    method, seed, asimov, valid, notes
        As for `CLs`.
    """

    parameter: str
    label: str
    cl: float
    observed: float
    error: float
    expected: Five
    expected_errors: Five
    credible: float | None
    curve: pd.DataFrame
    method: str
    seed: int | None
    asimov: bool
    valid: bool
    notes: list[str]

    def _blocks(self) -> list[Block]:
        rows = [["Asimov data" if self.asimov else "observed", _cell(self.observed, self.error)]]
        bands = zip(_TITLES, self.expected, self.expected_errors, strict=True)
        rows += [[title, _cell(x, error)] for title, x, error in bands]
        if self.credible is not None:
            rows.append(["credible", f"{self.credible:#.3g}".rstrip(".")])
        origin = _origin(self.method, self.seed, self.asimov)
        return [
            f"{percent(self.cl)} CLs upper limit on {self.parameter}, {origin}",
            Grid(["", "limit"], rows),
        ]
