"""Confidence and credible intervals side by side."""

import math
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from bayesfit.bayesian import compat
from bayesfit.bayesian.diagnosis import modes_in, piled_against, prior_pull, telling_apart
from bayesfit.bayesian.regions import Segments, credible_segments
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
_ROWS = 20
"""In a longer table, the constrained parameters are summed up."""
_ALIKE = 3
"""From this many on, the notes on constrained parameters are gathered."""
_MODES_NAMED = 6


def _cells(ends: Any, error: float | None) -> list[str]:
    return ["" if math.isnan(x) else rounded(x, error) for x in ends]


class IntervalTable(NotedFrame):
    """What `compare_intervals` returns."""

    def _rows(self, name: str, row: pd.Series) -> list[list[str]]:
        """The parameter's row, and below it the other pieces of either set."""
        error = resolution(row["estimate"], row["minos_lower"], row["minos_upper"])
        error = error or resolution(row["posterior_median"], row["credible_lower"], row["credible_upper"])
        rows = [[name, *_cells(row.iloc[:6], error), f"{row['r_hat']:.3f}", f"{row['ess_bulk']:.0f}"]]
        if math.isnan(row["minos_lower"]):  # the posterior's width says nothing of the estimate's digits
            rows[0][1] = f"{row['estimate']:.4g}"
        others = [
            [piece for piece in pieces if tuple(piece) != (row[f"{kind}_lower"], row[f"{kind}_upper"])]
            for kind, pieces in self.attrs.get("segments", {}).get(name, {}).items()
        ]
        for minos, credible in zip_longest(*others, fillvalue=(math.nan, math.nan)):
            ends = [_cells(piece, resolution(sum(piece) / 2, *piece) or error) for piece in (minos, credible)]
            rows.append(["  and", "", *ends[0], "", *ends[1], "", ""])
        return rows

    def _blocks(self) -> list[Block]:
        constrained = self.index.isin(self.attrs.get("constrained", []))
        summed = len(self) > _ROWS and constrained.sum() > _ALIKE and not constrained.all()
        shown = [self[~constrained]] if summed else [self[~constrained], self[constrained]]
        rows = [
            cells for part in shown for name, row in part.iterrows() for cells in self._rows(str(name), row)
        ]
        expected = ", expected from Asimov data" if self.attrs.get("expected") else ""
        blocks: list[Block] = [
            f"MINOS and {_KINDS[self.attrs['kind']]} credible intervals at {percent(self.attrs['cl'])}{expected}:",
            Grid(["parameter", "estimate", "lower", "upper", "median", "lower", "upper", "R̂", "ESS"], rows),
        ]
        if summed:
            rest = self[constrained]
            blocks.append(
                f"The DataFrame also holds {len(rest)} constrained parameters, with R̂ at most "
                f"{rest['r_hat'].max():.3f} and an ESS of at least {rest['ess_bulk'].min():.0f}."
            )
        return blocks


def compare_intervals(fit: FitResult, trace: Any, *, kind: str = "hdi") -> pd.DataFrame:
    """The fit's intervals beside the posterior's, at the fit's level.

    Parameters
    ----------
    fit, trace
        What `fit` and `sample` returned for one model.
    kind
        `"hdi"` for the shortest credible region, which may have several pieces; `"eti"` for the interval
        with equal tails.

    Returns
    -------
    A DataFrame by parameter with `estimate`, `minos_lower`, `minos_upper`, `posterior_median`,
    `credible_lower`, `credible_upper`, `r_hat` and `ess_bulk`. It prints with its `notes`, which say where
    the two differ and why that is likely, and name the posterior's modes. The columns hold the piece around the
    estimate and the credible piece with the most mass. `attrs["segments"][name]` has both whole sets, as sorted
    (lower, upper) pairs under `"minos"` and `"credible"`.

    Raises
    ------
    InputError
        If the trace lacks one of the fit's free parameters.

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
    rows, segments, notes, differing = {}, {}, _mode_notes(fit, record), []
    for name in [*free, *fit.derived]:
        draws = scalars[name] if name in free else _derived_draws(fit, record, scalars, name, notes)
        interval, estimate = fit.intervals.get(name), (fit.values | fit.derived)[name]
        rows[name] = [estimate, *((interval.lower, interval.upper) if interval else (math.nan, math.nan))]
        minos = [(float(a), float(b)) for a, b in interval.segments] if interval else []
        credible = [] if draws is None else _credible(draws, fit.cl, kind)
        segments[name] = {"minos": minos, "credible": credible}
        if draws is None:
            rows[name] += [math.nan] * 5
            continue
        heaviest = max(credible, key=lambda piece: np.mean((piece[0] <= draws) & (draws <= piece[1])))
        ess = compat.ess_bulk(draws)
        rows[name] += [np.median(draws), *heaviest, compat.r_hat(draws), ess]
        if len(credible) > 1:
            pieces = " and ".join(
                "[{}, {}]".format(*_cells(ends, (ends[1] - ends[0]) / 2)) for ends in credible
            )
            notes.append(f"The credible region of {name!r} has {len(credible)} pieces: {pieces}.")
        if minos and (how := _difference(minos, credible, ess, kind)):
            differing.append((name, how, draws))
    gathered = [name for name, _, _ in differing if name in record.constraints]
    gathered = gathered if len(gathered) >= _ALIKE else []
    notes += [
        f"The intervals of {name!r} differ {how}. Likely cause: {_cause(fit, record, scalars, pulls, name, draws)}."
        for name, how, draws in differing
        if name not in gathered
    ]
    if gathered:
        notes.append(
            f"The intervals also differ for the constrained {listed(gathered)}. Likely cause: the posterior "
            "integrates over the other parameters where the profile minimises."
        )
    if record.unmeasurable:
        notes.append(
            f"The data cannot measure {listed(record.unmeasurable)}: the posterior there reflects the prior."
        )
    table = IntervalTable(pd.DataFrame.from_dict(rows, orient="index", columns=COLUMNS, dtype=np.float64))
    table.index.name = "parameter"
    table.attrs.update(notes=notes, cl=fit.cl, kind=kind, columns=COLUMNS, segments=segments)
    table.attrs.update(
        constrained=[name for name in free if name in record.constraints], expected=record.expected
    )
    return table


def _credible(draws: Floats, level: float, kind: str) -> Segments:
    if kind == "hdi":
        return credible_segments(draws, level)
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2]).tolist()
    return [(lower, upper)]


def _difference(minos: Segments, credible: Segments, ess: float, kind: str) -> str:
    """In words, how two sets differ by more than the sampling's noise; empty if they do not."""
    if len(minos) != len(credible):
        return f"in their pieces, {len(minos)} from MINOS and {len(credible)} from the posterior"
    halves = np.diff(credible) / 2
    gap = float((np.abs(np.subtract(credible, minos)) / halves).max()) if halves.min() > 0 else 0.0
    ess /= len(credible) ** 2
    # The shortest interval's ends settle more slowly than quantiles do.
    if not gap > max(_APART, 2.5 * ess ** (-1 / 3) if kind == "hdi" else 5 * ess**-0.5):
        return ""
    return f"by {gap:.0%} of the half-width" if math.isfinite(gap) else "since one has no end"


def _mode_notes(fit: FitResult, record: Record) -> list[str]:
    modes = modes_in(record)
    if len(modes) > 1:
        names = telling_apart(modes)
        places = [
            f"{mode.mass:.1%} at " + ", ".join(f"{n} = {mode.place(n)}" for n in names) for mode in modes
        ]
        if rest := modes[_MODES_NAMED:]:
            places[_MODES_NAMED:] = [f"{sum(mode.mass for mode in rest):.1%} in {len(rest)} more"]
        return [f"The posterior has {len(modes)} modes: {'; '.join(places)}."]
    if not modes and (fit.other_minima or len(record.modes) > 1):
        return [
            "The cost has several minima, and the run that made this trace did not weigh them: the credible "
            "intervals may miss a mode. Use a trace of `sample`."
        ]
    return []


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
    if fit.other_minima or len(record.modes) > 1:
        causes.append(
            "a second minimum, which the posterior weighs by its volume and the profile by its depth"
        )
    skew = float(np.mean((draws - draws.mean()) ** 3) / draws.std() ** 3)
    if abs(skew) > 0.3 and name not in piled:
        causes.append(
            f"skew ({skew:+.1f}), since the posterior weighs a long tail that the profile only crosses"
        )
    kinks = ", and follows the median's kinks less closely" if "median" in fit.statistic_name else ""
    return (
        "; ".join(causes)
        or f"the posterior integrates over the other parameters where the profile minimises{kinks}"
    )
