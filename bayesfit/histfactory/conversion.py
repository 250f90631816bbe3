"""From a checked workspace to a `Model`."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from bayesfit.errors import InputError, listed
from bayesfit.histfactory.documents import Entry, from_file, from_memory
from bayesfit.histfactory.parameters import ParameterSet, parameter_sets
from bayesfit.histfactory.patches import patched
from bayesfit.histfactory.workspace import Region, Sample, read_workspace
from bayesfit.inputs import Binned
from bayesfit.inputs.paths import locate
from bayesfit.model import Channel, Model, Parameter, Template, Variation
from bayesfit.model.constraints import PoissonConstraint
from bayesfit.model.description import within
from bayesfit.model.model import annotate
from bayesfit.parameters.names import element_names


def from_histfactory(workspace: Any, *, patch: Any = None, measurement: str | None = None) -> Model:
    """The model in a HistFactory JSON workspace, with pyhf's names, start values and bounds.

    Parameters
    ----------
    workspace
        A path or a dict.
    patch
        A JSON patch as a path or a list of operations, `"patchset.json:name"`, or a list of these, which are
        applied in turn.
    measurement
        The name of the measurement whose settings apply. By default the first.

    Returns
    -------
    A `Model` with the statistic `poisson`, whose cost differs from pyhf's `twice_nll` by a constant. Its `poi`
    is the workspace's parameter of interest.

    Raises
    ------
    InputError
        If the workspace or a patch is malformed. The message gives the place as a JSON pointer.

    References
    ----------
    The format and its defaults are those of pyhf 0.7, with its interpolations `code4` and `code4p`.

    Examples
    --------
    >>> signal = {"name": "signal", "data": [5], "modifiers": [{"name": "mu", "type": "normfactor", "data": None}]}
    >>> background = {"name": "other", "data": [50], "modifiers": [{"name": "b", "type": "shapesys", "data": [5]}]}
    >>> model = from_histfactory({
    ...     "channels": [{"name": "SR", "samples": [signal, background]}],
    ...     "observations": [{"name": "SR", "data": [60]}],
    ...     "measurements": [{"name": "search", "config": {"poi": "mu", "parameters": []}}],
    ...     "version": "1.0.0",
    ... })
    >>> model.poi, round(model.cost({"mu": 2, "b": [1]}), 6)
    ('mu', 0.0)
    """
    document, files = _document(workspace)
    document, patch_files = patched(document, patch, measurement)
    checked = read_workspace(document, measurement)
    sets, notes = parameter_sets(checked), list(checked.notes)
    if unused := [name for name in checked.settings if name not in sets]:
        notes.append(f"No modifier uses {listed(unused)}, so the measurement's settings there are ignored.")
    poi = _poi(checked.poi, sets, notes)
    observable = "bin"
    while observable in sets:
        observable += "_"
    counts: dict[str, Any] = {
        name: _counts(name, item) for name, item in sets.items() if item.factors is not None
    }
    with within(f"In {document.document}"):
        model = Model(
            {name: _channel(region, name, observable, sets) for name, region in checked.regions.items()},
            parameters={name: _parameter(item) for name, item in sets.items()},
            constraints=counts,
            statistic="poisson",
        )
    statistical = frozenset(
        element
        for name, item in sets.items()
        if item.is_statistical
        for element in element_names(name, len(item.inits))
    )
    return annotate(
        model, files=[*files, *patch_files], notes=notes, poi=poi, simulation_parameters=statistical
    )


def _document(workspace: Any) -> tuple[Entry, list[Path]]:
    if isinstance(workspace, dict):
        return from_memory(workspace, "the workspace"), []
    if not isinstance(workspace, str | os.PathLike):
        raise InputError(f"A workspace is a path or a dict, not a {type(workspace).__name__}.")
    if os.fsdecode(workspace).lstrip().startswith("{"):
        raise InputError("A workspace is a path or a dict. For JSON text, give json.loads(text).")
    (path, inside), *others = locate(workspace)
    if others or inside is not None:
        raise InputError(
            f"{workspace} is not the path of one file. A measurement or a patch is named on its own."
        )
    return from_file(path), [path]


def _poi(entry: Entry, sets: dict[str, ParameterSet], notes: list[str]) -> str | None:
    if entry.value == "":
        return None
    name = entry.name()
    if name not in sets:
        notes.append(
            f"No modifier uses the parameter of interest {name!r}, so the model has none. A signal comes with a patch."
        )
        return None
    if len(sets[name].inits) > 1:
        raise entry.error(f"{name!r} stands for several parameters, and the parameter of interest is one.")
    return element_names(name, 1)[0] if sets[name].offsets else name


def _parameter(item: ParameterSet) -> Parameter:
    # Bounds that coincide hold a parameter, which `fixed` does here.
    bounds = [(low, high) if low < high else (-math.inf, math.inf) for low, high in item.bounds.tolist()]
    fields: dict[str, list[Any]] = {
        "start": item.inits.tolist(),
        "bounds": bounds,
        "fixed": item.fixed.tolist(),
    }
    if item.auxdata is not None and item.sigmas is not None:
        pairs = zip(item.auxdata.tolist(), item.sigmas.tolist(), strict=True)
        fields["constraint"] = [(mean, sigma) if sigma > 0 else None for mean, sigma in pairs]
    given: dict[str, Any] = {key: values if item.offsets else values[0] for key, values in fields.items()}
    return Parameter(**given)


def _counts(name: str, item: ParameterSet) -> PoissonConstraint:
    assert item.auxdata is not None and item.factors is not None
    return PoissonConstraint([name], item.auxdata.tolist(), item.factors.tolist())


def _channel(region: Region, name: str, observable: str, sets: dict[str, ParameterSet]) -> Channel:
    return Channel(
        # Variances equal to the values make any observation unweighted, whole or not.
        data=Binned(region.observed, region.observed),
        bins={observable: np.arange(len(region.observed) + 1) - 0.5},
        samples={key: _template(sample, name, observable, sets) for key, sample in region.samples.items()},
    )


def _template(sample: Sample, channel: str, observable: str, sets: dict[str, ParameterSet]) -> Template:
    """The format keeps the simulation's errors in parameters, so the histograms themselves are exact."""
    factors, per_bin = [], None
    systematics: dict[str, Any] = {}
    for modifier in sample.modifiers:
        name, offsets = modifier.name, sets[modifier.name].offsets
        if modifier.kind in ("histosys", "normsys"):
            ends = [Binned(end, 0) if modifier.kind == "histosys" else end for end in modifier.data]
            systematics[name] = (
                (systematics[name], Variation(*ends)) if name in systematics else Variation(*ends)
            )
        elif offsets:
            factors.append(
                f"`{name}`[{observable} + {offsets[channel]}]"
                if offsets[channel]
                else f"`{name}`[{observable}]"
            )
            per_bin = {observable: np.arange(len(sample.nominal))}
        else:
            factors.append(f"`{name}`")
    scale = " * ".join(factors) or "1"
    return Template(Binned(sample.nominal, 0), scale=scale, per_bin=per_bin, systematics=systematics or None)
