"""The groups that ArviZ expects in a trace, which a `pm.Potential` does not give."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesfit.bayesian import compat
from bayesfit.bayesian.layout import dataset_of, over_draws
from bayesfit.bayesian.layout import vectors_of as vectors_of
from bayesfit.bayesian.predictive import Replicas
from bayesfit.bayesian.priors import Priors
from bayesfit.bayesian.traces import scalars_of
from bayesfit.errors import InputError, listed
from bayesfit.model import BuiltModel
from bayesfit.native import Floats, raise_pending
from bayesfit.optimize.descent import values_at

COUNTS = "counts"
"""The one variable of the groups over bins. All channels share it, so that `az.loo` takes them together."""

OTHER_CONSTRAINTS = "correlated and Poisson constraints"
"""In `log_prior`, the variable for those. A Gaussian constraint on one parameter is part of that parameter's."""

_PRIOR_DRAWS = 500


def bin_coordinates(built: BuiltModel) -> dict[str, Any]:
    """A label for each bin that the statistic sees, and the channel that it belongs to."""
    labels, owners = [], []
    for name, channel in built.channels.items():
        groups, first, sizes = np.unique(channel.target, return_index=True, return_counts=True)
        for index, size in zip(first[groups >= 0], sizes[groups >= 0], strict=True):
            merged = f" and {size - 1} more" if size > 1 else ""
            labels.append(f"{name}: {channel.binning.label(int(index))}{merged}")
            owners.append(name)
    return {"bin": labels, "channel": ("bin", owners)}


def _over_bins(built: BuiltModel, values: Floats, draws: Mapping[str, Any], *, counts: bool) -> xr.Dataset:
    values = values.reshape(*(len(axis) for axis in draws.values()), -1)
    if counts and not any(channel.data.weighted for channel in built.channels.values()):
        whole = np.rint(values)  # Asimov data and a workspace's observations need not be whole
        values = whole.astype(np.int64) if np.allclose(values, whole, rtol=0, atol=1e-9) else values
    return xr.Dataset({COUNTS: ((*draws, "bin"), values)}, {**draws, **bin_coordinates(built)})


def observed_data(built: BuiltModel) -> xr.Dataset:
    return _over_bins(built, built.counts, {}, counts=True)


def require_trace_of(built: BuiltModel, trace: Any, name: str) -> None:
    """Refuse a trace of other parameters or other data."""
    observed, scalars = compat.group(trace, "observed_data"), scalars_of(trace)
    if missing := [free for free in built.free if free not in scalars]:
        raise InputError(f"The trace {name!r} has no draws of {listed(missing)}. Sample this model.")
    if observed is not None and COUNTS in observed:
        stored = observed[COUNTS].to_numpy()
        if stored.shape != built.counts.shape or not np.allclose(stored, built.counts, rtol=1e-9, atol=0):
            raise InputError(f"The trace {name!r} was made from other data than the model has.")


def constrained_apart(priors: Priors) -> list[str]:
    """The parameters whose constraints make up `OTHER_CONSTRAINTS`."""
    return [
        prior.name
        for j, prior in enumerate(priors)
        if j not in priors.separate or (prior.constraint and prior.constraint.kind != "Normal")
    ]


def log_prior(built: BuiltModel, priors: Priors, vectors: Floats, draws: Mapping[str, Any]) -> xr.Dataset:
    indices, apart = built.space.indices(built.free), set(constrained_apart(priors))
    logs, others = np.zeros(vectors.shape), np.zeros(len(vectors))
    for j, prior in zip(indices, priors, strict=True):
        x = vectors[:, j]
        if prior.name in apart:
            logs[:, j] = prior.log_distribution(x)
            others += prior.constraint.log_density(x) if prior.constraint else 0
        else:
            logs[:, j] = prior.log_density(x) if prior.table or prior.constraint else -prior.log_mass
    for block in priors.correlated:
        others += block.log_gaussian(vectors[:, indices[block.positions]])
    dataset = dataset_of(built, logs, draws)
    if apart:
        dataset[OTHER_CONSTRAINTS] = ("chain", "draw"), others.reshape(len(draws["chain"]), -1)
    return dataset


def posterior_groups(
    built: BuiltModel, vectors: Floats, draws: Mapping[str, Any], rng: np.random.Generator, cores: int = 1
) -> dict[str, xr.Dataset]:
    """`log_likelihood`, and `posterior_predictive` with its p-value as an attribute."""
    expected = Replicas.at(built, vectors, cores)
    replicas = expected.replicated(rng)
    observed, replicated = expected.discrepancies(replicas)
    return {
        "log_likelihood": _over_bins(built, expected.log_density(), draws, counts=False),
        "posterior_predictive": _over_bins(built, replicas, draws, counts=True).assign_attrs(
            p_value=float(np.mean(replicated >= observed))
        ),
    }


def prior_vectors(built: BuiltModel, priors: Priors, rng: np.random.Generator, count: int) -> Floats:
    """Up to `count` draws of the prior at which every bin's prediction is positive, as the posterior demands."""
    found = np.empty((0, len(built.parameters)))
    for _ in range(10):
        vectors, costs = np.tile(built.space.start, (count, 1)), np.empty(count)
        vectors[:, built.space.indices(built.free)] = priors.draw(rng, count)
        values_at(built.cost.address, vectors, np.empty(len(built.parameters)), costs)
        raise_pending()
        found = np.vstack([found, vectors[costs < np.inf]])
        if len(found) >= count:
            break
    return found[:count]


def prior_groups(
    built: BuiltModel, priors: Priors, rng: np.random.Generator, cores: int = 1
) -> dict[str, xr.Dataset]:
    """`prior` and `prior_predictive`; neither if the prior has next to nothing where the model is defined."""
    vectors = prior_vectors(built, priors, rng, _PRIOR_DRAWS)
    if not len(vectors):
        return {}
    draws = over_draws(1, len(vectors))
    return {
        "prior": dataset_of(built, vectors, draws),
        "prior_predictive": _over_bins(
            built, Replicas.at(built, vectors, cores).replicated(rng), draws, counts=True
        ),
    }
