"""Confidence and credible intervals side by side."""

import math
from typing import Any

import numpy as np
import pandas as pd

from bayesfit.bayesian import compat
from bayesfit.bayesian.diagnosis import piled_against, prior_pull
from bayesfit.bayesian.traces import Record, record_of, scalars_of
from bayesfit.display import Block, Grid, percent, resolution, rounded
from bayesfit.errors import InputError, listed, suggest
from bayesfit.formulas.evaluation import evaluate
from bayesfit.formulas.scope import Scope
from bayesfit.frequentist import FitResult
from bayesfit.native import Floats
from bayesfit.studies.tables import NotedFrame

COLUMNS = [
    "estimate",
    "minos_lower",
    "minos_upper",
    "posterior_median",
    "credible_lower",
    "credible_upper",
    "r_hat",
    "ess_bulk",
]
_KINDS = {"hdi": "highest-density", "eti": "equal-tailed"}
# Ends differ if they are this share of the half-width apart, and the sampling's noise cannot explain it.
_APART = 0.2


class IntervalTable(NotedFrame):
    """What `compare_intervals` returns."""

    def _blocks(self) -> list[Block]:
        rows = []
        for name, row in self.iterrows():
            error = resolution(row["estimate"], row["minos_lower"], row["minos_upper"])
            error = error or resolution(row["posterior_median"], row["credible_lower"], row["credible_upper"])
            ends = ["" if math.isnan(x) else rounded(x, error) for x in row.iloc[:6]]
            rows.append([str(name), *ends, f"{row['r_hat']:.3f}", f"{row['ess_bulk']:.0f}"])
        return [
            f"MINOS and {_KINDS[self.attrs['kind']]} credible intervals at {percent(self.attrs['cl'])}:",
            Grid(["parameter", "estimate", "lower", "upper", "median", "lower", "upper", "R̂", "ESS"], rows),
        ]


def compare_intervals(fit: FitResult, trace: Any, *, kind: str = "hdi") -> pd.DataFrame:
    """The fit's intervals beside the posterior's, at the fit's level.

    Parameters
    ----------
    fit, trace
        What `fit` and `sample` returned for one model.
    kind
        `"hdi"` for the shortest credible interval, `"eti"` for the one with equal tails.

    Returns
    -------
    A DataFrame by parameter with `estimate`, `minos_lower`, `minos_upper`, `posterior_median`,
    `credible_lower`, `credible_upper`, `r_hat` and `ess_bulk`. It prints with its `notes`, which say where
    the two differ and why that is likely.

    Examples
    --------
    >>> import bayesfit as bf
    >>> model = bf.examples.example1(seed=1).model()
    >>> trace = bf.sample(model, draws=300, tune=200, chains=2, seed=1, progressbar=False)
    >>> row = bf.compare_intervals(bf.fit(model), trace).loc["a"]
    >>> bool(row["credible_lower"] < row["estimate"] < row["credible_upper"])
    True
    """
    if not isinstance(fit, FitResult):
        raise InputError(f"The first argument is the result of fit, not {type(fit).__name__}.")
    if kind not in _KINDS:
        raise InputError(f"There is no kind {kind!r}. {suggest(kind, _KINDS)}")
    record, scalars, pulls = record_of(trace), scalars_of(trace), prior_pull(trace)
    free = [name for name in fit.values if name not in fit.fixed]
    if missing := [name for name in free if name not in scalars]:
        raise InputError(
            f"The trace has no draws of {listed(missing)}. Give a fit and a trace of the same model."
        )
    rows, notes = {}, list[str]()
    for name in [*free, *fit.derived]:
        draws = scalars[name] if name in free else _derived_draws(fit, record, scalars, name, notes)
        interval, estimate = fit.intervals.get(name), (fit.values | fit.derived)[name]
        rows[name] = [estimate, *((interval.lower, interval.upper) if interval else (math.nan, math.nan))]
        if draws is None:
            rows[name] += [math.nan] * 5
            continue
        ends = (
            compat.hdi(draws, fit.cl)
            if kind == "hdi"
            else np.quantile(draws, [(1 - fit.cl) / 2, (1 + fit.cl) / 2])
        )
        ess = compat.ess_bulk(draws)
        rows[name] += [np.median(draws), *ends, compat.r_hat(draws), ess]
        half = (ends[1] - ends[0]) / 2
        gap = np.max(np.abs(ends - rows[name][1:3])) / half if half > 0 else 0.0
        # The shortest interval's ends settle more slowly than quantiles do.
        if gap > max(_APART, 2.5 * ess ** (-1 / 3) if kind == "hdi" else 5 * ess**-0.5):
            by = f"by {gap:.0%} of the half-width" if math.isfinite(gap) else "since one has no end"
            notes.append(
                f"The intervals of {name!r} differ {by}. Likely cause: "
                f"{_cause(fit, record, scalars, pulls, name, draws)}."
            )
    if record.unmeasurable:
        notes.append(
            f"The data cannot measure {listed(record.unmeasurable)}: the posterior there reflects the prior."
        )
    table = IntervalTable(pd.DataFrame.from_dict(rows, orient="index", columns=COLUMNS, dtype=np.float64))
    table.index.name = "parameter"
    table.attrs.update(notes=notes, cl=fit.cl, kind=kind, columns=COLUMNS)
    return table


def _derived_draws(
    fit: FitResult, record: Record, scalars: dict[str, Floats], name: str, notes: list[str]
) -> Floats | None:
    if name in scalars and record.derived.get(name) == fit.formulas[name]:
        draws = scalars[name]
    else:
        shape = next(iter(scalars.values())).shape
        values = {**fit.values, **{key: x.ravel() for key, x in scalars.items() if key in fit.values}}
        try:
            expression = Scope(fit.values, record.definitions).expression(fit.formulas[name], repr(name))
        except InputError:
            notes.append(f"{name!r} uses a definition that the trace lacks. Give it to the Model as derived.")
            return None
        draws = evaluate(expression, {}, math.prod(shape), values).reshape(shape)
    if np.isfinite(draws).all():
        return draws
    notes.append(f"{name!r} has no credible interval: it is not finite in some draws.")
    return None


def _cause(
    fit: FitResult,
    record: Record,
    scalars: dict[str, Floats],
    pulls: dict[str, tuple[float, float]],
    name: str,
    draws: Floats,
) -> str:
    causes = []
    if name in pulls:
        causes.append("an informative prior, which only the posterior uses")
    piled = [
        other
        for other, bounds in record.bounds.items()
        if other in scalars and piled_against(scalars[other], bounds)
    ]
    if name in piled or any(fit.intervals[name].at_bound):
        causes.append(
            "a bound, which cuts the profile's interval short but moves the posterior's weight inwards"
        )
    elif tied := [
        other for other in piled if abs(np.corrcoef(draws.ravel(), scalars[other].ravel())[0, 1]) > 0.3
    ]:
        causes.append(f"the bound of {listed(tied)}, with which it is correlated")
    if fit.other_minima:
        causes.append("a second minimum, which the posterior takes in and the connected interval does not")
    skew = float(np.mean((draws - draws.mean()) ** 3) / draws.std() ** 3)
    if abs(skew) > 0.3 and name not in piled:
        causes.append(
            f"skew ({skew:+.1f}), since the posterior weighs a long tail that the profile only crosses"
        )
    return "; ".join(causes) or (
        "the posterior integrates over the other parameters where the profile minimises"
        + ", and follows the median's kinks less closely" * (fit.statistic_name == "median")
    )
