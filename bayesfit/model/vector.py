"""From a model's parameters to the one vector that compiled code sees: its layout, and the box to search."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from bayesfit.likelihood.constraints.base import ConstraintTerm
from bayesfit.model.parameter import Parameter
from bayesfit.parameters.layout import Layout
from bayesfit.parameters.space import Space


def marginals(terms: Iterable[ConstraintTerm]) -> dict[str, tuple[float, float]]:
    """The mean and the error of each constrained parameter."""
    rows = (
        row
        for term in terms
        for row in zip(term.names, term.means.tolist(), term.sigmas.tolist(), strict=True)
    )
    return {name: (mean, sigma) for name, mean, sigma in rows}


def layout_of(parameters: Mapping[str, Parameter], vectors: Mapping[str, tuple[str, ...]]) -> Layout:
    free = tuple(name for name, parameter in parameters.items() if not parameter.fixed)
    return Layout({name: parameter.start for name, parameter in parameters.items()}, free, vectors)


def space_of(parameters: Mapping[str, Parameter], measurements: Sequence[ConstraintTerm]) -> Space:
    """The box in which searches look first. On an open side it is a guess, and no limit."""
    rows, constraints = [], marginals(measurements)
    for name, parameter in parameters.items():
        start, (low, high) = parameter.start, parameter.bounds
        if parameter.fixed:
            low = high = start
        elif name in constraints:
            mean, sigma = constraints[name]
            low, high = max(low, min(mean, start) - 5 * sigma), min(high, max(mean, start) + 5 * sigma)
        else:
            reach = 3 * (
                max([abs(start), *(abs(start - end) for end in (low, high) if np.isfinite(end))]) or 1
            )
            low, high = (
                low if np.isfinite(low) else start - reach,
                high if np.isfinite(high) else start + reach,
            )
        rows.append((start, low, high))
    return Space(tuple(parameters), *np.array(rows, dtype=np.float64).reshape(-1, 3).T.copy())
