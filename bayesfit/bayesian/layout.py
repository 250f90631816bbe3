"""A model's free parameters as the variables of a trace or a PyMC model, where a vector is one variable."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesfit.bayesian.traces import scalars_in
from bayesfit.errors import InputError
from bayesfit.model import BuiltModel
from bayesfit.native import Floats

LIKELIHOOD = "bayesfit likelihood"


def variables_of(built: BuiltModel) -> dict[str, np.ndarray]:
    """For each variable with a free element, its indices in the whole vector. A scalar's have no dimension."""
    owners = {element: name for name, elements in built.vectors.items() for element in elements}
    index = {name: j for j, name in enumerate(built.parameters)}
    return {
        name: np.array(
            [index[element] for element in built.vectors[name]] if name in built.vectors else index[name]
        )
        for name in dict.fromkeys(owners.get(element, element) for element in built.free)
    }


def dimension_of(vector: str) -> str:
    """The name that ArviZ would choose."""
    return f"{vector}_dim_0"


def require_storable(built: BuiltModel, others: Iterable[str] = ()) -> None:
    reserved = {"chain", "draw", LIKELIHOOD, *map(dimension_of, built.vectors)}
    for name in (*variables_of(built), *others):
        if name in reserved or name.endswith("__") or "/" in name or ":" in name:
            raise InputError(
                f"PyMC and ArviZ cannot hold a variable named {name!r}: they reserve 'chain', 'draw', '/', ':', "
                "a final '__' and a vector's name with '_dim_0'. Rename it; its label may stay."
            )


def over_draws(chains: int, draws: int) -> dict[str, Any]:
    return {"chain": np.arange(chains), "draw": np.arange(draws)}


def dataset_of(built: BuiltModel, vectors: Floats, draws: Mapping[str, Any]) -> xr.Dataset:
    """The variables from rows of whole vectors. `draws` holds the coordinates `chain` and `draw`."""
    vectors, variables = vectors.reshape(len(draws["chain"]), len(draws["draw"]), -1), variables_of(built)
    arrays = {
        name: (("chain", "draw", dimension_of(name))[: 2 + indices.ndim], np.take(vectors, indices, axis=2))
        for name, indices in variables.items()
    }
    elements = {
        dimension_of(name): np.arange(len(indices)) for name, indices in variables.items() if indices.ndim
    }
    return xr.Dataset(arrays, {**draws, **elements})


def vectors_of(built: BuiltModel, posterior: xr.Dataset) -> Floats:
    """Every draw as a whole parameter vector, chain after chain."""
    scalars = scalars_in(posterior)
    vectors = np.tile(built.space.start, (posterior.sizes["chain"] * posterior.sizes["draw"], 1))
    for j, name in zip(built.space.indices(built.free), built.free, strict=True):
        vectors[:, j] = scalars[name].ravel()
    return vectors
