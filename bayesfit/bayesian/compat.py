"""All that differs between ArviZ 0 and ArviZ 1."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayesfit.bayesian import mixing
from bayesfit.native import Floats

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0.23 announces its successor once a day
    import arviz as az

NEWER = not az.__version__.startswith("0.")


def is_trace(trace: Any) -> bool:
    return group(trace, "posterior") is not None


def group(trace: Any, name: str) -> xr.Dataset | None:
    """One group of a trace, if it has it."""
    if isinstance(trace, xr.DataTree):
        return trace[name].to_dataset() if name in trace.children else None
    found = getattr(trace, name, None)
    return found if isinstance(found, xr.Dataset) else None


def new_trace(groups: Mapping[str, xr.Dataset]) -> Any:
    """A trace of the type that `pm.sample` returns."""
    return xr.DataTree.from_dict(dict(groups)) if NEWER else az.InferenceData(**dict[str, Any](groups))


def set_group(trace: Any, name: str, dataset: xr.Dataset) -> None:
    if isinstance(trace, xr.DataTree):
        trace[name] = xr.DataTree(dataset)
    elif name in trace.groups():
        setattr(trace, name, dataset)
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # its scheme of groups is older than log_prior
            trace.add_groups({name: dataset})


def write(trace: Any, path: Path) -> None:
    trace.to_netcdf(str(path), engine="h5netcdf")


def read(path: Path) -> Any:
    """The whole trace in memory, with the file closed."""
    if NEWER:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            return tree.load()
    with az.rc_context({"data.load": "eager"}):
        return az.from_netcdf(str(path))


def hdi(draws: Floats, level: float) -> Floats:
    """The shortest interval of draws indexed by chain and draw."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        found = az.hdi(
            xr.Dataset({"x": (("chain", "draw"), draws)}), **{"prob" if NEWER else "hdi_prob": level}
        )
    return found["x"].to_numpy()


def r_hat(draws: Floats) -> float:
    """Of one quantity's draws, indexed by chain and draw."""
    return float(mixing.r_hat(draws))


def ess_bulk(draws: Floats) -> float:
    return float(mixing.ess_bulk(draws))


def loo(trace: Any) -> tuple[Floats, Floats]:
    """Each bin's leave-one-out log density by Pareto-smoothed importance sampling, and its Pareto k."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # ArviZ 0 would take the scale from the user's settings. ArviZ 1 has only this one.
        found = az.loo(trace, pointwise=True, **({} if NEWER else {"scale": "log"}))
    return np.asarray(found.elpd_i if NEWER else found.loo_i), np.asarray(found.pareto_k)
