"""What a trace records about its run, and how it is stored."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayesfit.bayesian import compat
from bayesfit.errors import InputError, suggest
from bayesfit.files import PathLike, written_whole
from bayesfit.native import Floats

FORMAT = 2
_ATTRIBUTE = "bayesfit"


@dataclass(frozen=True)
class Record:
    """Kept as JSON in an attribute of the posterior. A trace from elsewhere has an empty one."""

    seed: int | None = None
    draws: int | None = None
    """How many draws in all were asked for."""
    bounds: dict[str, list[float | None]] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    priors: dict[str, str] = field(default_factory=dict)
    """Those that are neither flat nor a constraint alone."""
    constraints: dict[str, list[float]] = field(default_factory=dict)
    """The mean and the standard deviation of each constrained parameter, taken alone."""
    derived: dict[str, str] = field(default_factory=dict)
    definitions: dict[str, str] = field(default_factory=dict)
    modes: list[dict[str, Any]] = field(default_factory=list)
    """The heaviest first: `mass` and its `error`, `values` (medians), `spans` (central 90%), and `rise` in −2 log
    density. In format 1 the highest comes first, with `values`, `errors`, `rise` and `visits`, its share of the draws.
    """
    faults: list[str] = field(default_factory=list)
    unmeasurable: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    not_in_log_prior: list[str] = field(default_factory=list)
    """The parameters whose constraint, a correlated or a Poisson one, stands apart in `log_prior`."""
    expected: bool = False
    """Whether the model's data are Asimov data."""
    format: int = FORMAT

    def stamped(self, posterior: xr.Dataset) -> xr.Dataset:
        return posterior.assign_attrs({_ATTRIBUTE: json.dumps(asdict(self), allow_nan=False)})


def posterior_of(trace: Any) -> xr.Dataset:
    posterior = compat.group(trace, "posterior")
    if posterior is None:
        raise InputError(
            f"A trace with a posterior, as sample returns it, is needed here, not {type(trace).__name__}."
        )
    return posterior


def record_of(trace: Any) -> Record:
    saved = json.loads(posterior_of(trace).attrs.get(_ATTRIBUTE, "{}"))
    if saved.get("format", FORMAT) not in (1, FORMAT):
        raise InputError(
            f"The trace has format {saved['format']!r}, and this release reads up to {FORMAT}. Upgrade bayesfit."
        )
    return Record(**saved)


def scalars_of(trace: Any) -> dict[str, Floats]:
    """The posterior's numbers by name, each indexed by chain and draw. Elements of a vector are `x[0]`, …"""
    return scalars_in(posterior_of(trace))


def scalars_in(group: xr.Dataset) -> dict[str, Floats]:
    found = {}
    for name in group.data_vars:
        variable = group.variables[name]
        values = variable.transpose("chain", "draw", ...).to_numpy().astype(np.float64)
        for index in np.ndindex(values.shape[2:]):
            found[f"{name}{list(index) if index else ''}"] = values[(..., *index)]
    return found


def draws_of(trace: Any, name: str) -> Floats:
    """One parameter's draws, indexed by chain and draw."""
    scalars = scalars_of(trace)
    if name not in scalars:
        raise InputError(f"The trace has no parameter {name!r}. {suggest(name, scalars)}")
    return scalars[name]


def save_trace(trace: Any, path: PathLike) -> None:
    """Write NetCDF, whole or not at all."""
    with written_whole(path) as scratch:
        compat.write(trace, scratch)


def open_trace(path: PathLike) -> Any:
    file = Path(path)
    if not file.is_file():
        raise InputError(f"There is no file {file}.")
    try:
        trace = compat.read(file)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{file.name} is not a NetCDF trace, or is cut off: {error}.") from None
    record_of(trace)
    return trace
