"""A parameter's error, taken apart by the independent inputs that it comes from."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfit.display import Block, Grid, rounded
from bayesfit.errors import InputError, listed, suggest
from bayesfit.model import BuiltModel, Model, built_of
from bayesfit.native import Floats
from bayesfit.studies.local_fit import LocalFit, local_fit
from bayesfit.studies.tables import NotedFrame, estimate_text

DATA, SIMULATION, OTHER, TOTAL = "data", "simulation", "other", "total"

_SHOWN = 20
_AGREES = 1.2
"""The total and the error from the curvature may differ by this factor without a note."""


class Breakdown(NotedFrame):
    """What `breakdown` returns."""

    def _blocks(self) -> list[Block]:
        total, errors = self.attrs["total"], self["error"]
        sources = errors.drop([DATA, SIMULATION, TOTAL], errors="ignore")
        small = (
            sources.sort_values(ascending=False).iloc[_SHOWN:] if len(sources) > _SHOWN + 1 else sources[:0]
        )
        shown = list(errors.drop(small.index).items())
        if len(small):
            shown.insert(len(shown) - (TOTAL in errors), (f"{len(small):,} smaller ones", math.hypot(*small)))
        rows = [[str(label), rounded(x, total / 10), f"{(x / total) ** 2:.1%}"] for label, x in shown]
        return [
            f"The error of {estimate_text(self.attrs)}",
            Grid(["source", "error", "share of the variance"], rows),
        ]


class _Source(NamedTuple):
    """A constraint or a covariance."""

    label: str
    names: tuple[str, ...]
    """Its parameters, if it has any."""
    variance: float


def breakdown(
    model: Model, name: str, *, groups: Mapping[str, str | Sequence[str]] | None = None
) -> pd.DataFrame:
    """Where a parameter's error comes from: the data, the finite simulation, and each outside measurement.

    Each input's error is propagated linearly through the fit, so the squares add up to that of the total.

    Parameters
    ----------
    model, name
        The measurement, and the parameter. If its best fit is at a bound, that is lifted, with a note.
    groups
        Labels, each with names of parameters, constraints or covariances, or with patterns such as `"JET_*"`.
        What no group names is `other`.

    Returns
    -------
    DataFrame
        The column `error`, with the rows `data`, `simulation`, each constraint and covariance or each group,
        and `total`. `data` includes what the parameters without a constraint cost, and `simulation`
        HistFactory's per-bin factors. `attrs` has the `notes`, `valid`, and the `estimate` and `error` of `name`.

    Raises
    ------
    InputError
        If `name` cannot be measured or has no minimum beyond its bound, or if groups overlap, match nothing or
        split a `Constraint`.

    Examples
    --------
    >>> import bayesfit as bf
    >>> list(bf.breakdown(bf.examples.example1(seed=1).model(), "a").index)
    ['data', 'simulation', 'total']
    """
    return breakdown_of(local_fit(model, name), _checked(groups, built_of(model)))


def breakdown_of(fit: LocalFit, groups: Mapping[str, str | Sequence[str]] | None = None) -> pd.DataFrame:
    """The same for a fit that is at hand."""
    patterns = _checked(groups, fit.built)
    (variances, sources), notes = _propagated(fit), []
    if patterns is None:
        for source in sources:
            taken = source.label in (DATA, SIMULATION, TOTAL)
            variances[f"{source.label} (constraint)" if taken else source.label] += source.variance
    else:
        variances.update(dict.fromkeys(patterns, 0.0))
        labels = [_group_of(source, patterns) for source in sources]
        for label, source in zip(labels, sources, strict=True):
            variances[label] += source.variance
        if idle := [label for label in patterns if label not in labels]:
            notes.append(
                f"Nothing in {listed(idle)} has a row of its own. Parameters without a constraint count as data, "
                "per-bin statistical factors as simulation, and fixed ones not at all."
            )
    if negative := [
        label for label, variance in variances.items() if variance < -1e-6 * sum(variances.values())
    ]:
        notes.append(f"{listed(negative)} has negative eigenvalues that lower the error. Its row is 0.")
    errors = {label: math.sqrt(max(variance, 0.0)) for label, variance in variances.items()}
    errors[TOTAL] = total = math.sqrt(max(sum(variances.values()), 0.0))
    if not 1 / _AGREES < total / fit.errors[fit.index] < _AGREES:
        notes.append(
            f"The total differs from the fit's error of {fit.errors[fit.index]:.3g}: events are few, the model is far "
            "from linear, or the statistic ignores the simulation's error. Check with calibrate."
        )
    table = Breakdown({"error": list(errors.values())}, index=pd.Index(list(errors), name="source"))
    table.attrs.update(fit.attributes(notes), columns=["error"], total=total)
    return table


def _response(fit: LocalFit) -> Floats:
    """The covariance of every parameter with the one of interest. Those at a bound cannot move."""
    problem, x = fit.landscape.problem, fit.landscape.best.x
    moving = ~(x[problem.free] == problem.bounds[:, problem.free]).any(axis=0)
    covariance, scales = fit.covariance, np.sqrt(fit.covariance.diagonal())
    if not moving.all():
        precision = np.linalg.inv(covariance / np.outer(scales, scales))[np.ix_(moving, moving)]
        covariance = np.linalg.inv(precision) * np.outer(scales[moving], scales[moving])
    response = np.zeros(len(x))
    response[problem.free[moving]] = covariance[problem.free[moving] == fit.index][0]
    return response


def _propagated(fit: LocalFit) -> tuple[dict[str, float], list[_Source]]:
    """The variances from the data and the simulation, and those of all other sources."""
    built, x, response = fit.built, fit.landscape.best.x, _response(fit)
    slopes = built.weighted(x, response @ built.jacobian(x))  # ∂(estimate)/∂n
    variances, sources = defaultdict(float, {DATA: 0.0, SIMULATION: 0.0}), []
    for channel in built.channels.values():
        sumw, sumw2 = channel.predicted(x)
        variances[SIMULATION] += (
            channel.normalisation(sumw) ** 2 * slopes[built.bins_of([channel])] ** 2 @ sumw2
        )
    for term in built.data_terms:
        own, errors = slopes[built.bins_of(term.channels)], term.errors(x)
        variances[DATA] += float(own**2 @ errors.data)
        sources += [
            _Source(label, (), float(own @ matrix @ own)) for label, matrix in errors.covariances.items()
        ]
    covariances = {
        element: vector for vector in built.covariance_vectors for element in built.vectors[vector]
    }
    for block in built.constraint_blocks(x):
        scales = np.sqrt(block.covariance.diagonal())
        own = response[built.space.indices(block.names)] / scales
        variance = float(own @ np.linalg.solve(block.covariance / np.outer(scales, scales), own))
        if built.simulation_parameters.issuperset(block.names):
            variances[SIMULATION] += variance
        elif block.label in covariances:
            sources.append(_Source(covariances[block.label], (), variance))
        else:
            sources.append(_Source(block.label, block.names, variance))
    return variances, sorted(sources, key=lambda source: not source.names)


def _matches(pattern: str, names: Iterable[str]) -> bool:
    """`*` and `?` are wildcards. Brackets are not, since they are in the names of a vector's elements."""
    expression = re.compile(re.escape(pattern).replace(r"\*", ".*").replace(r"\?", ".") + r"(\[\d+\])?")
    return any(expression.fullmatch(name) for name in names)


def _checked(
    groups: Mapping[str, str | Sequence[str]] | None, built: BuiltModel
) -> dict[str, list[str]] | None:
    if groups is None:
        return None
    if not isinstance(groups, Mapping):
        raise InputError(
            f"groups maps labels to names or patterns, such as {{'jets': 'JET_*'}}; not {groups!r}."
        )
    known = [*built.parameters, *(block.label for block in built.constraint_blocks(built.space.start))]
    known += [covariance.name for covariance in built.covariances]
    patterns = {}
    for label, given in groups.items():
        if not isinstance(label, str) or label in (DATA, SIMULATION, OTHER, TOTAL):
            raise InputError(f"A group cannot be called {label!r}. Give it another label.")
        patterns[label] = (
            list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        )
        for pattern in patterns[label]:
            if not isinstance(pattern, str) or not _matches(pattern, known):
                raise InputError(
                    f"In group {label!r}: nothing matches {pattern!r}. {suggest(pattern, dict.fromkeys(known))}"
                )
    return patterns


def _group_of(source: _Source, patterns: dict[str, list[str]]) -> str:
    found = set()
    for name in source.names or (source.label,):
        labels = [
            label for label, own in patterns.items() if any(_matches(p, (name, source.label)) for p in own)
        ]
        if len(labels) > 1:
            raise InputError(
                f"{name!r} is in the groups {listed(labels)}, and would count twice. Leave it in one."
            )
        found.add(labels[0] if labels else OTHER)
    if len(found) > 1:
        raise InputError(
            f"The groups split the constraint {source.label!r} among {listed(sorted(found))}, but its parameters are "
            f"correlated. Put {source.label!r} in one group."
        )
    return found.pop()
