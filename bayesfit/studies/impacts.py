"""Pulls of the nuisance parameters, and how far each moves the parameter of interest."""

import math
from typing import Any

import numpy as np
import pandas as pd

from bayesfit import progress
from bayesfit.display import Block, Grid, rounded
from bayesfit.errors import listed
from bayesfit.machine import mapped, processors
from bayesfit.model import Model
from bayesfit.optimize.problem import Point
from bayesfit.optimize.profile import Profile
from bayesfit.studies.draws import draws_by_name
from bayesfit.studies.local_fit import LocalFit, local_fit
from bayesfit.studies.tables import NotedFrame, estimate_text

COLUMNS = ["pull", "width", "up", "down"]

_SHOWN = 20
_PULLED = 2.0


class Impacts(NotedFrame):
    """What `impacts` returns."""

    def _blocks(self) -> list[Block]:
        error, shown = self.attrs["error"], self.iloc[:_SHOWN]

        def cell(key: str, x: float) -> str:
            if math.isnan(x):
                return ""
            return f"{x:.2f}" if key.endswith(("pull", "width")) else rounded(x, error / 10)

        rows = [[str(name), *(cell(str(key), x) for key, x in row.items())] for name, row in shown.iterrows()]
        blocks: list[Block] = [
            f"Impacts on {estimate_text(self.attrs)}",
            Grid(["parameter", *self.columns], rows),
        ]
        if len(rest := self.iloc[_SHOWN:]):
            largest = rounded(float(rest[["up", "down"]].abs().max().max()), error / 10)
            blocks.append(f"The other {len(rest):,} rows have impacts of at most {largest}.")
        return blocks


def impacts(model: Model, name: str, *, trace: Any = None) -> pd.DataFrame:
    """Which nuisance parameters move a result most, and which of them the data pull or constrain.

    Each is held at its fitted value plus and minus its fitted error, and the others are fitted again. Impacts
    are correlated, so their squares do not add up to the error's: `breakdown` gives parts that do.

    Parameters
    ----------
    model, name
        The measurement, and the parameter of interest. If its best fit is at a bound, that is lifted, with a note.
    trace
        A trace of the same model, to set the posterior's figures beside the fit's.

    Returns
    -------
    DataFrame
        A row for every other free parameter, the largest impact first. `pull` is its distance from the outside
        measurement and `width` its error, both in units of its constraint, and NaN without one. `up` and
        `down` are how far `name` moves. With `trace` there are also `posterior_pull` and `posterior_width`, from
        the draws' mean and standard deviation, and `posterior_up` and `posterior_down`, from the regression
        of `name` on it. `attrs` has the `notes`, `valid`, and the `estimate` and `error` of `name`.

    Raises
    ------
    InputError
        If `name` cannot be measured, or has no minimum beyond the bound at which it lies, or if the trace is
        of another model.

    Examples
    --------
    >>> import bayesfit as bf
    >>> list(bf.impacts(bf.examples.example2(seed=8).model(statistic="all-bins"), "a2").columns)
    ['pull', 'width', 'up', 'down']
    """
    return impacts_of(local_fit(model, name), trace)


def impacts_of(fit: LocalFit, trace: Any = None) -> pd.DataFrame:
    """The same for a fit that is at hand."""
    built, name, best, errors = fit.built, fit.name, fit.landscape.best, fit.errors
    draws = None if trace is None else draws_by_name(built, trace)
    others = [other for other in built.free if other != name]
    constraints = np.array([built.constraints.get(other, (math.nan, math.nan)) for other in others]).reshape(
        -1, 2
    )
    indices, (means, sigmas) = built.space.indices(others), constraints.T
    shifts, notes = _shifts(fit, indices.tolist())
    columns = dict(
        zip(COLUMNS, [(best.x[indices] - means) / sigmas, errors[indices] / sigmas, *shifts.T], strict=True)
    )
    if draws is not None:
        own = np.array([draws[other] for other in others]).reshape(len(others), len(draws[name]))
        centres, spreads = own.mean(axis=1), own.std(axis=1)
        slopes = (own - centres[:, None]) @ (draws[name] - draws[name].mean()) / own.shape[1] / spreads
        found = [(centres - means) / sigmas, spreads / sigmas, slopes, -slopes]
        columns |= {f"posterior_{key}": values for key, values in zip(COLUMNS, found, strict=True)}
    order = np.argsort(-np.nan_to_num(np.abs(shifts)).max(axis=1), kind="stable")
    table = Impacts(pd.DataFrame(columns, index=pd.Index(others, name="parameter")).iloc[order])
    if pulled := list(table.index[table["pull"].abs() > _PULLED]):
        notes.append(f"Pulled by over {_PULLED:g} times the constraint's width: {listed(pulled)}.")
    labels = {other: built.parameters[other].label or other for other in built.free}
    table.attrs.update(fit.attributes(notes), columns=list(table.columns), labels=labels)
    return table


def _shifts(fit: LocalFit, indices: list[int]) -> tuple[np.ndarray, list[str]]:
    """For each parameter, the moves of the one of interest when it is held an error higher and lower."""
    landscape, errors, names, own = fit.landscape, fit.errors, fit.built.space.names, fit.index
    problem, best = landscape.problem, landscape.best
    shifts, shortened, stopped, impossible = np.zeros((len(indices), 2)), [], [], []

    def held(index: int) -> list[Point]:
        if math.isnan(errors[index]):
            return []
        profile, points = Profile(landscape, [index]), []
        for sign in (1, -1):
            point = profile.follow(
                np.clip([best.x[index] + sign * errors[index]], *problem.bounds[:, index]), best
            )
            points.append(profile.verify(point) if problem.rough or point.value == math.inf else point)
        return points

    with progress.task("Holding each parameter", len(indices)) as advance:
        found = mapped(held, indices, processors() if fit.built.worth_threads else 1, advance)
    for row, index, points in zip(shifts, indices, found, strict=True):
        for side, point in enumerate(points):
            wanted, (low, high) = best.x[index] + (1, -1)[side] * errors[index], problem.bounds[:, index]
            row[side] = point.x[own] - best.x[own] if point.value < math.inf else math.nan
            shortened += [] if low <= wanted <= high else [names[index]]
            stopped += [names[index]] if point.x[own] in problem.bounds[:, own] else []
            impossible += [names[index]] if point.value == math.inf else []
    remarks = {
        "Held at a bound, which is nearer than the error": shortened,
        f"These push {fit.name!r} to its bound, which cuts their impact short": stopped,
        "These make a bin's prediction negative, so an impact is missing": impossible,
    }
    notes = [f"{text}: {listed(dict.fromkeys(found))}." for text, found in remarks.items() if found]
    if problem.guide is not problem.cost and indices:
        notes.append(
            "The median's kinks add noise to each impact. With statistic='all-bins' they are smooth."
        )
    return shifts, notes
