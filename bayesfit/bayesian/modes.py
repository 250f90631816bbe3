"""The posterior's modes, in the user's parameters and so without a Jacobian."""

import math
import warnings

from bayesfit.bayesian.density import Density
from bayesfit.bayesian.priors import priors_of
from bayesfit.errors import InputError, listed
from bayesfit.model import Model, built_of
from bayesfit.optimize.intervals import solve, suspected_runaways
from bayesfit.optimize.problem import Problem
from bayesfit.optimize.search import Landscape, search

_DEPTH = 40.0
"""Minima are kept up to this far above the lowest, since a wide one may still hold most of the mass."""


def modes_of(problem: Problem) -> Landscape:
    landscape = search(problem, depth=_DEPTH)
    if landscape.best.value == math.inf:
        raise InputError(
            "The posterior is zero wherever it was tried: the priors allow no values at which every bin's "
            "prediction is positive. Check the priors against the start values."
        )
    return landscape


def find_map(model: Model) -> dict[str, float]:
    """The posterior's highest mode by name, fixed parameters included.

    It is found by the search of `fit`, in the user's own parameters: with flat priors it is the best fit.

    Raises
    ------
    InputError
        If the posterior is zero everywhere, or has no highest point.

    Examples
    --------
    >>> import bayesfit as bf
    >>> model = bf.examples.example1(seed=1).model()
    >>> abs(model.cost(bf.find_map(model)) - bf.fit(model).statistic) < 0.02
    True
    """
    built = built_of(model)
    if not built.free:
        return built.named(built.space.start)
    landscape = modes_of(Density(built, priors_of(built), built.cost).problem)
    # Profiles are the best check of a minimum on a rough cost, as in the fit.
    checked = landscape.problem.free.tolist() if landscape.problem.rough else suspected_runaways(landscape)
    solution = solve(landscape, checked, 1.0)
    if runaways := [
        built.space.names[j]
        for j in solution.runaways()
        if built.space.names[j] not in built.measurability.entangled
    ]:
        raise InputError(
            f"The posterior has no mode: it levels off or rises as {listed(runaways)} runs to infinity. "
            "Give bounds or a prior."
        )
    doubts = built.compression_faults([solution.landscape.best.x]) + built.measurability.notes()
    if solution.landscape.only_blind:
        doubts.append("The simulation is blind at every mode. Use marginal=True, or simulate more events.")
    if not (solution.landscape.converged and solution.consistent):
        doubts.append("The search for the mode kept finding higher points. Try narrower bounds.")
    for doubt in doubts:
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    return built.named(solution.landscape.best.x)
