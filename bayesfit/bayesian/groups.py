"""The groups that ArviZ expects in a trace, which a `pm.Potential` does not give."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesfit.bayesian import compat
from bayesfit.bayesian.predictive import Expectation
from bayesfit.bayesian.priors import Prior
from bayesfit.bayesian.traces import posterior_of
from bayesfit.errors import InputError, listed
from bayesfit.model import BuiltModel
from bayesfit.native import Floats

COUNTS = "counts"
"""The one variable of the groups over bins. All channels share it, so that `az.loo` takes them together."""

_PRIOR_DRAWS = 500


def bin_coordinates(built: BuiltModel) -> dict[str, Any]:
    """A label for each bin that the statistic sees, and the channel that it belongs to."""
    labels, owners = [], []
    for name, channel in built.channels.items():
        groups, first, sizes = np.unique(channel.target, return_index=True, return_counts=True)
        for index, size in zip(first[groups >= 0], sizes[groups >= 0], strict=True):
            labels.append(
                f"{name}: {channel.binning.label(int(index))}" + f" and {size - 1} more" * bool(size > 1)
            )
            owners.append(name)
    return {"bin": labels, "channel": ("bin", owners)}


def _over_draws(shape: tuple[int, ...]) -> dict[str, Any]:
    return {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}


def _over_bins(
    built: BuiltModel, parts: list[Floats], draws: Mapping[str, Any], *, whole: bool
) -> xr.Dataset:
    values = np.hstack(parts).reshape(*(len(axis) for axis in draws.values()), -1)
    if whole and not any(channel.data.weighted for channel in built.channels.values()):
        values = np.rint(values).astype(np.int64)
    return xr.Dataset({COUNTS: ((*draws, "bin"), values)}, {**draws, **bin_coordinates(built)})


def vectors_of(built: BuiltModel, posterior: xr.Dataset) -> Floats:
    """Every draw as a whole parameter vector, chain after chain."""
    vectors = np.tile(built.space.start, (posterior.sizes["chain"] * posterior.sizes["draw"], 1))
    for j, name in zip(built.space.indices(built.free), built.free, strict=True):
        vectors[:, j] = posterior[name].transpose("chain", "draw").to_numpy().ravel()
    return vectors


def observed_data(built: BuiltModel) -> xr.Dataset:
    return _over_bins(built, [channel.counts for channel in built.channels.values()], {}, whole=True)


def require_trace_of(built: BuiltModel, trace: Any, name: str) -> None:
    """Refuse a trace of other parameters or other data."""
    observed, posterior = compat.group(trace, "observed_data"), posterior_of(trace)
    if missing := [free for free in built.free if free not in posterior]:
        raise InputError(f"The trace {name!r} has no draws of {listed(missing)}. Sample this model.")
    if (
        observed is not None
        and COUNTS in observed
        and not np.array_equal(observed[COUNTS], observed_data(built)[COUNTS])
    ):
        raise InputError(f"The trace {name!r} was made from other data than the model has.")


def log_prior(priors: list[Prior], posterior: xr.Dataset) -> xr.Dataset:
    return xr.Dataset(
        {
            prior.name: posterior[prior.name].copy(data=prior.log_density(posterior[prior.name].to_numpy()))
            for prior in priors
        }
    )


def posterior_groups(
    built: BuiltModel, posterior: xr.Dataset, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """`log_likelihood`, and `posterior_predictive` with its p-value as an attribute."""
    vectors, draws = (
        vectors_of(built, posterior),
        {name: posterior[name].to_numpy() for name in ("chain", "draw")},
    )
    expectations = [Expectation.at(channel, vectors) for channel in built.channels.values()]
    replicas = [expectation.replicated(rng) for expectation in expectations]
    observed, replicated = np.sum(
        [e.discrepancies(r) for e, r in zip(expectations, replicas, strict=True)], axis=0
    )
    return {
        "log_likelihood": _over_bins(built, [e.log_density() for e in expectations], draws, whole=False),
        "posterior_predictive": _over_bins(built, replicas, draws, whole=True).assign_attrs(
            p_value=float(np.mean(replicated >= observed))
        ),
    }


def prior_vectors(built: BuiltModel, priors: list[Prior], rng: np.random.Generator, count: int) -> Floats:
    """Up to `count` draws of the prior at which every bin's prediction is positive, as the posterior demands."""
    found = np.empty((0, len(built.parameters)))
    for _ in range(10):
        vectors = np.tile(built.space.start, (count, 1))
        vectors[:, built.space.indices(built.free)] = np.transpose(
            [prior.draw(rng, count) for prior in priors]
        )
        found = np.vstack([found, vectors[[built.evaluate(vector)[0] < np.inf for vector in vectors]]])
        if len(found) >= count:
            break
    return found[:count]


def prior_groups(built: BuiltModel, priors: list[Prior], rng: np.random.Generator) -> dict[str, xr.Dataset]:
    """`prior` and `prior_predictive`; neither if the prior has next to nothing where the model is defined."""
    vectors = prior_vectors(built, priors, rng, _PRIOR_DRAWS)
    if not len(vectors):
        return {}
    draws = _over_draws((1, len(vectors)))
    columns = zip(built.free, vectors[:, built.space.indices(built.free)].T, strict=True)
    replicas = [Expectation.at(channel, vectors).replicated(rng) for channel in built.channels.values()]
    return {
        "prior": xr.Dataset({name: (tuple(draws), values[None]) for name, values in columns}, draws),
        "prior_predictive": _over_bins(built, replicas, draws, whole=True),
    }
