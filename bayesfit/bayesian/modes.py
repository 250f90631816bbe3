"""The posterior's modes, in the user's parameters and so without a Jacobian."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from bayesfit.bayesian.compat import compile_options
from bayesfit.bayesian.op import slot_for, term
from bayesfit.bayesian.priors import Prior, priors_of
from bayesfit.errors import InputError, listed
from bayesfit.model import BuiltModel, Model, built_of
from bayesfit.model.problem import problem_of
from bayesfit.native import Floats, Routine
from bayesfit.optimize.intervals import solve, suspected_runaways
from bayesfit.optimize.problem import Problem
from bayesfit.optimize.search import Landscape, search

Sloped = Callable[[Floats], Any]


def _compiled(built: BuiltModel, log_density: Callable[[dict[str, Any]], Any]) -> Sloped:
    """From the whole vector to −2 × a log density of the parameters, and its gradient."""
    vector = pt.dvector("parameters")
    cost = -2 * log_density({name: vector[j] for j, name in enumerate(built.parameters)})
    outputs: list[Any] = [cost, pytensor.grad(cost, vector)]
    return pytensor.function([vector], outputs, **compile_options({}))


def _sum(first: Routine | None, second: Sloped | None, size: int) -> Routine:
    def run(x: Floats, gradient: Floats) -> float:
        gradient[:] = 0.0
        value = first(x, gradient) if first else 0.0
        if second and value < math.inf:
            with np.errstate(all="ignore"):
                more, slopes = second(x.copy())
            value, gradient[:] = value + float(more), gradient + slopes
        # A density that is infinite at a bound is left to be approached from inside.
        return value if abs(value) < math.inf else math.inf

    return first if first and second is None else Routine.from_python(run, size, size)


class Posterior:
    """Turns the cost of a model, or of any toy of it, into −2 × the log posterior."""

    def __init__(self, built: BuiltModel, priors: list[Prior]) -> None:
        self.priors, self._indices = priors, built.space.indices(built.free)
        self._log_prior = (
            _compiled(built, self.log_prior) if any(p.dist is not None for p in priors) else None
        )

    def log_prior(self, variables: dict[str, Any]) -> Any:
        return sum(
            pm.logp(prior.dist, variables[prior.name]) for prior in self.priors if prior.dist is not None
        )

    def problem(self, built: BuiltModel) -> Problem:
        plain, size = problem_of(built), len(built.parameters)
        bounds, box, start = plain.bounds.copy(), plain.box.copy(), plain.start.copy()
        for j, prior in zip(self._indices, self.priors, strict=True):
            bounds[:, j] = prior.low, prior.high
            if prior.dist is not None:
                typical = np.quantile(prior.draw(np.random.default_rng(0), 200), [0.01, 0.5, 0.99])
                box[:, j] = min(box[0, j], typical[0]), max(box[1, j], typical[2])
                start[j] = start[j] if prior.low < start[j] < prior.high else typical[1]
            elif box[1, j] <= prior.low or box[0, j] >= prior.high:
                box[:, j] = np.sort(prior.bounded(np.array([-9.0, 2.0])))
            box[:, j], start[j] = box[:, j].clip(*bounds[:, j]), start[j].clip(*bounds[:, j])
        cost = _sum(plain.cost, self._log_prior, size)
        guide = cost if plain.guide is plain.cost else _sum(plain.guide, self._log_prior, size)
        moved = [j for j, prior in zip(self._indices, self.priors, strict=True) if prior.dist is not None]
        free = np.union1d(plain.free, np.array(moved, dtype=np.int64))
        return replace(plain, cost=cost, guide=guide, start=start, bounds=bounds, box=box, free=free)


def modes_of(problem: Problem) -> Landscape:
    landscape = search(problem)
    if landscape.best.value == math.inf:
        raise InputError(
            "The posterior is zero wherever it was tried: the priors allow no values at which every bin's "
            "prediction is positive. Check the priors against the start values."
        )
    return landscape


def find_map(model: Model) -> dict[str, float]:
    """The posterior's highest mode by name, fixed parameters included.

    It is found through the PyTensor term, with restarts across the bounds, and in the user's own
    parameters: with flat priors it is the best fit.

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
    posterior, slot = Posterior(built, priors_of(built)), slot_for(built, "cost")
    density = _compiled(
        built, lambda variables: term(built, variables, slot) + posterior.log_prior(variables)
    )
    problem = posterior.problem(built)
    cost = _sum(None, density, len(built.parameters))
    landscape = modes_of(
        replace(problem, cost=cost, guide=cost if problem.guide is problem.cost else problem.guide)
    )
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
    if not (solution.landscape.converged and solution.consistent):
        doubts.append("The search for the mode kept finding higher points. Try narrower bounds.")
    for doubt in doubts:
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    return built.named(solution.landscape.best.x)
