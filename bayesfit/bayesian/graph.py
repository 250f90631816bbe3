"""A model as a PyMC model."""

import pymc as pm

from bayesfit.bayesian.op import slot_for, term
from bayesfit.bayesian.priors import Prior, priors_of
from bayesfit.bayesian.registry import Slot
from bayesfit.errors import InputError
from bayesfit.model import BuiltModel, Model, built_of

LIKELIHOOD = "bayesfit likelihood"


def require_storable(name: str) -> None:
    if name in ("chain", "draw", LIKELIHOOD) or name.endswith("__") or "/" in name or ":" in name:
        raise InputError(
            f"PyMC and ArviZ cannot hold a variable named {name!r}: they reserve 'chain', 'draw', '/', ':' and "
            "a final '__'. Rename it; its label may stay."
        )


def pymc_model(built: BuiltModel, priors: list[Prior], whole_cost: Slot | None = None) -> pm.Model:
    """Priors and the likelihood term. With `whole_cost`, the constraints are in that term, not in the priors."""
    for prior in priors:
        require_storable(prior.name)
    with pm.Model(model=None) as graph:
        variables = {prior.name: prior.variable(constrained=whole_cost is None) for prior in priors}
        pm.Potential(LIKELIHOOD, term(built, variables, whole_cost or slot_for(built, "data_cost")))
    return graph


def to_pymc(model: Model) -> pm.Model:
    """A PyMC model with the priors, the constraints and the likelihood term.

    Its samplers start at the model's start values, unless those lie on a bound.

    Examples
    --------
    >>> import bayesfit as bf
    >>> bf.to_pymc(bf.examples.example2(seed=1).model()).free_RVs
    [a1, a2, a3]
    """
    built = built_of(model)
    priors = priors_of(built)
    graph = pymc_model(built, priors)
    for prior in priors:
        if prior.low < (start := built.parameters[prior.name].start) < prior.high:
            graph.set_initval(graph[prior.name], start)
    return graph
