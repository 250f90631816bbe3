"""A model as a PyMC model."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesfit.bayesian.density import bounded
from bayesfit.bayesian.layout import LIKELIHOOD, dimension_of, require_storable, variables_of
from bayesfit.bayesian.op import term
from bayesfit.bayesian.priors import Priors, priors_of
from bayesfit.bayesian.variables import Block
from bayesfit.model import BuiltModel, Model, built_of
from bayesfit.native import Floats


def blocks_of(built: BuiltModel, priors: Priors) -> list[Block]:
    """The random variables. One that is a whole parameter has its name."""
    variables, indices = variables_of(built), built.space.indices(built.free)
    owner = {j: name for name, own in variables.items() for j in own.ravel()}
    owners = np.array([owner[j] for j in indices], dtype=object)
    leaders = owners.copy()
    for tied in priors.correlated:
        together = np.isin(leaders, leaders[tied.positions])
        leaders[together] = leaders[together][0]

    blocks = []
    for name in dict.fromkeys(leaders):
        positions: np.ndarray = np.flatnonzero(leaders == name)
        own = Priors(
            [priors.each[j] for j in positions],
            [
                replace(tied, positions=np.searchsorted(positions, tied.positions))
                for tied in priors.correlated
                if tied.positions[0] in positions
            ],
        )
        texts = [given if isinstance(given := built.parameters[p.name].prior, str) else None for p in own]
        if (owners[positions] != name).any():
            name = f"{name} and those constrained with it"
        elif len(positions) < variables[name].size:
            name = f"free elements of {name}"
        else:
            positions = positions.reshape(variables[name].shape)
        blocks.append(Block(name, positions, own, texts))
    return blocks


def _starts(built: BuiltModel, priors: Priors) -> Floats:
    """The free parameters' start values, or a value inside for one that lies on or beyond a bound."""
    starts = built.space.start[built.space.indices(built.free)]
    for j, prior in enumerate(priors):
        if not prior.low < starts[j] < prior.high or prior.log_distribution(starts[j]) == -np.inf:
            proper = prior.log_mass < np.inf
            starts[j] = (
                prior.quantiles(np.array(0.5)) if proper else bounded(np.zeros(1), priors.bounds[:, [j]])[0]
            )
    return starts


def pymc_model(built: BuiltModel, priors: Priors) -> pm.Model:
    """The priors, with the constraints among them, and the likelihood term."""
    require_storable(built)
    variables, indices, starts = variables_of(built), built.space.indices(built.free), _starts(built, priors)
    dims = {name: (dimension_of(name),) for name, own in variables.items() if own.ndim}
    with pm.Model(
        coords={dim: range(len(variables[name])) for name, (dim,) in dims.items()}, model=None
    ) as graph:
        for block in blocks_of(built, priors):
            rv = block.variable(starts[block.positions], dims.get(block.name))
            if block.name not in variables:
                whole = pt.as_tensor(built.space.start.astype(rv.dtype))[indices[block.positions]].set(rv)
                for name, own in variables.items():
                    if np.isin(own, indices[block.positions]).any():
                        pm.Deterministic(name, whole[own if own.ndim else int(own)], dims=dims.get(name))
        pm.Potential(LIKELIHOOD, term(built, {name: graph[name] for name in variables}))
    return graph


def to_pymc(model: Model) -> pm.Model:
    """A PyMC model with the priors, the constraints and the likelihood term.

    Each free parameter is a random variable, a vector one with a dimension, and a constraint is part of its
    prior. A vector with fixed elements, and parameters that share a `Constraint`, are deterministic functions
    of one random variable. Samplers start at the model's start values, unless those lie on a bound.

    Raises
    ------
    InputError
        If a prior is not valid, or PyMC reserves a parameter's name.

    Examples
    --------
    >>> import bayesfit as bf
    >>> bf.to_pymc(bf.examples.example2(seed=1).model()).free_RVs
    [a1, a2, a3]
    """
    built = built_of(model)
    return pymc_model(built, priors_of(built))
