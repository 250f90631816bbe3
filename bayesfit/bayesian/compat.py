"""All that differs between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pytensor
import xarray as xr
from pytensor.graph.op import Op

from bayesfit.native import Floats

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0.23 announces its successor once a day
    import arviz as az

NEWER = not az.__version__.startswith("0.")


class Differentiable(Op):
    """An Op that defines `backward`, which either PyTensor finds under its own name for it."""

    def backward(self, outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        """The cotangents of the inputs."""
        return []


setattr(
    Differentiable,
    "pullback" if hasattr(Op, "pullback") else "L_op",
    lambda self, _inputs, outputs, cotangents: self.backward(outputs, cotangents),
)


def compile_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """PyTensor's options for a call of `pm.sample`. Without a C compiler, the older one needs Numba."""
    chosen = dict(options.get("compile_kwargs") or {})
    if backend := options.get("backend"):
        chosen.setdefault("mode", {"c": "CVM"}.get(backend, backend.upper()))
    elif not NEWER and not pytensor.config.cxx:
        chosen.setdefault("mode", "NUMBA")
    return chosen


def begin_chain(step: Any, rng: np.random.Generator, tune: int, draws: int) -> None:
    """Prepare a step method for a chain that is run without `pm.sample`."""
    if hasattr(step, "setup_chain"):
        step.setup_chain(rng, tune, draws)
    else:
        step.set_rng(rng)


def is_trace(trace: Any) -> bool:
    return group(trace, "posterior") is not None


def group(trace: Any, name: str) -> xr.Dataset | None:
    """One group of a trace, if it has it."""
    if isinstance(trace, xr.DataTree):
        return trace[name].to_dataset() if name in trace.children else None
    found = getattr(trace, name, None)
    return found if isinstance(found, xr.Dataset) else None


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


def _of_array(function: Any, draws: Floats, **options: Any) -> Any:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return function(xr.Dataset({"x": (("chain", "draw"), draws)}), **options)["x"].to_numpy()


def hdi(draws: Floats, level: float) -> Floats:
    """The shortest interval of draws indexed by chain and draw."""
    return _of_array(az.hdi, draws, **{"prob" if NEWER else "hdi_prob": level})


def r_hat(draws: Floats) -> float:
    """The rank-normalised split R̂. A lone chain is compared with itself, half against half."""
    half = draws.shape[1] // 2
    chains = draws if len(draws) > 1 else draws[0, : 2 * half].reshape(2, half)
    return float(_of_array(az.rhat, chains)) if chains.shape[1] >= 4 else np.nan


def ess_bulk(draws: Floats) -> float:
    return float(_of_array(az.ess, draws, method="bulk")) if draws.shape[1] >= 4 else np.nan


def loo(trace: Any) -> tuple[Floats, Floats]:
    """Each bin's leave-one-out log density by Pareto-smoothed importance sampling, and its Pareto k."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = az.loo(trace, pointwise=True)
    return np.asarray(found.elpd_i if NEWER else found.loo_i), np.asarray(found.pareto_k)
