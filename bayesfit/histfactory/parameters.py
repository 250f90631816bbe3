"""The parameters that a workspace's modifiers ask for, with pyhf's defaults and the measurement's settings."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bayesfit.errors import listed
from bayesfit.histfactory.documents import Entry
from bayesfit.histfactory.workspace import KINDS, Modifier, Sample, Workspace
from bayesfit.native import Floats

_NUISANCE_BOUNDS = (-5.0, 5.0)
_FACTOR_BOUNDS = (0.0, 10.0)
_STATISTICAL_BOUNDS = (1e-10, 10.0)
_INTERPOLATED = {"histosys", "normsys"}


@dataclass(frozen=True)
class ParameterSet:
    """One name's parameters, with an entry for each in every array.

    `auxdata` is the outside measurement: Gaussian with `sigmas`, or a Poisson count whose mean is the parameter
    times `factors`.
    """

    inits: Floats
    bounds: Floats
    fixed: np.ndarray
    auxdata: Floats | None = None
    sigmas: Floats | None = None
    factors: Floats | None = None
    offsets: dict[str, int] = field(default_factory=dict)
    """For per-bin parameters, the element of each channel's first bin."""
    is_statistical: bool = False


class _Use(NamedTuple):
    channel: str
    sample: Sample
    modifier: Modifier


def parameter_sets(workspace: Workspace) -> dict[str, ParameterSet]:
    """Every parameter by name, in pyhf's order."""
    everywhere = [
        _Use(channel, sample, modifier)
        for channel, region in sorted(workspace.regions.items())
        for _, sample in sorted(region.samples.items())
        for modifier in sorted(sample.modifiers, key=lambda modifier: modifier.name)
    ]

    def rank(use: _Use) -> tuple[int, str]:
        return KINDS.index(use.modifier.kind), use.modifier.name if use.modifier.kind == "staterror" else ""

    uses: dict[str, list[_Use]] = {}
    for use in sorted(everywhere, key=rank):
        uses.setdefault(use.modifier.name, []).append(use)
    return {name: _parameter_set(own, workspace.settings.get(name)) for name, own in uses.items()}


def _parameter_set(uses: list[_Use], settings: Entry | None) -> ParameterSet:
    first = uses[0].modifier
    for _, _, other in uses:
        if other.kind != first.kind and {other.kind, first.kind} != _INTERPOLATED:
            raise other.entry.error(
                f"This {other.kind} has the name of the {first.kind} at {first.entry.pointer}. Only a histosys "
                "and a normsys can share a parameter."
            )
    defaults, settable = _KINDS[first.kind]
    given = (
        {} if settings is None else settings.fields(["name"], ["inits", "bounds", "fixed", *_CONSTRAINT_KEYS])
    )
    for key in given.keys() & set(_CONSTRAINT_KEYS) - set(settable):
        raise given[key].error(f"A {first.kind} has no {key}.")
    if first.kind == "lumi" and (missing := [key for key in settable if key not in given]):
        raise (settings or first.entry).error(
            f"The measurement's parameters must give the lumi its {listed(missing)}."
        )
    return _with_settings(defaults(uses), given, settings or first.entry)


def _with_settings(defaults: ParameterSet, given: dict[str, Entry], place: Entry) -> ParameterSet:
    size = len(defaults.inits)
    changes = {key: given[key].numbers(size) for key in ("inits", *_CONSTRAINT_KEYS) if key in given}
    if "bounds" in given:
        changes["bounds"] = np.array([pair.numbers(2, finite=False) for pair in given["bounds"].sized(size)])
    if "fixed" in given:
        changes["fixed"] = np.full(size, given["fixed"].flag())
    if np.isnan(defaults.inits).any():
        changes.setdefault("inits", changes["auxdata"])
    found = replace(defaults, **changes)  # type: ignore[arg-type]
    low, high = found.bounds.T
    if (outside := ~((low <= found.inits) & (found.inits <= high))).any():
        i = int(outside.argmax())
        raise place.error(
            f"The start {found.inits[i]:g} is not within the bounds ({low[i]:g}, {high[i]:g}). Set inits and bounds."
        )
    found = replace(found, fixed=found.fixed | (low == high))
    if "sigmas" in given and ((changes["sigmas"] <= 0) & ~found.fixed).any():
        raise given["sigmas"].error("The sigmas must be positive. To hold a parameter, set fixed.")
    if "factors" in given and (changes["factors"] <= 0).any():
        raise given["factors"].error("The factors must be positive.")
    if found.factors is not None and "auxdata" in given and (changes["auxdata"] < 0).any():
        raise given["auxdata"].error("A Poisson measurement cannot be negative.")
    return found


def _alike(size: int, start: float, bounds: tuple[float, float]) -> ParameterSet:
    return ParameterSet(np.full(size, start), np.tile(bounds, (size, 1)), np.zeros(size, bool))


def _interpolated(_uses: list[_Use]) -> ParameterSet:
    return replace(_alike(1, 0.0, _NUISANCE_BOUNDS), auxdata=np.zeros(1), sigmas=np.ones(1))


def _lumi(_uses: list[_Use]) -> ParameterSet:
    return _alike(1, np.nan, (0.0, np.inf))


def _normfactor(_uses: list[_Use]) -> ParameterSet:
    return _alike(1, 1.0, _FACTOR_BOUNDS)


def _shapefactor(uses: list[_Use]) -> ParameterSet:
    """Channels share the factors bin by bin."""
    size = len(uses[0].sample.nominal)
    for use in uses:
        if len(use.sample.nominal) != size:
            raise use.modifier.entry.error(
                f"This shapefactor is also at {uses[0].modifier.entry.pointer}, in a channel with other bins. Give "
                "each its own name."
            )
    return replace(_alike(size, 1.0, _FACTOR_BOUNDS), offsets={use.channel: 0 for use in uses})


def _shapesys(uses: list[_Use]) -> ParameterSet:
    """A Poisson count of (yield/error)² for each bin. A bin without a yield or an error keeps its factor of 1."""
    (channel, sample, modifier), *others = uses
    if others:
        raise others[0].modifier.entry.error(
            f"A shapesys belongs to one sample, but this one is also at {modifier.entry.pointer}. Rename one."
        )
    measured = (sample.nominal > 0) & (modifier.data > 0)
    counts = np.divide(sample.nominal, modifier.data, out=np.ones(len(measured)), where=measured) ** 2
    plain = _alike(len(counts), 1.0, _STATISTICAL_BOUNDS)
    return replace(
        plain, fixed=~measured, auxdata=counts, factors=counts, offsets={channel: 0}, is_statistical=True
    )


def _staterror(uses: list[_Use]) -> ParameterSet:
    """The relative error of the samples' sum in each bin. Each channel has its own elements."""
    offsets, errors = {}, list[float]()
    for channel in dict.fromkeys(use.channel for use in uses):
        own = [use for use in uses if use.channel == channel]
        total = np.sum([use.sample.nominal for use in own], axis=0)
        error = np.hypot.reduce([use.modifier.data for use in own], axis=0)
        offsets[channel] = len(errors)
        errors += np.divide(error, total, out=np.zeros(len(total)), where=total > 0).tolist()
    sigmas = np.array(errors)
    return replace(
        _alike(len(sigmas), 1.0, _STATISTICAL_BOUNDS),
        fixed=sigmas == 0,
        auxdata=np.ones(len(sigmas)),
        sigmas=np.where(sigmas == 0, 1.0, sigmas),
        offsets=offsets,
        is_statistical=True,
    )


_CONSTRAINT_KEYS = ("auxdata", "sigmas", "factors")
# For each type of modifier: its defaults, and what of its constraint the measurement may set.
_KINDS: dict[str, tuple[Callable[[list[_Use]], ParameterSet], tuple[str, ...]]] = {
    "histosys": (_interpolated, ("auxdata",)),
    "lumi": (_lumi, ("auxdata", "sigmas")),
    "normfactor": (_normfactor, ()),
    "normsys": (_interpolated, ("auxdata",)),
    "shapefactor": (_shapefactor, ()),
    "shapesys": (_shapesys, ("auxdata", "factors")),
    "staterror": (_staterror, ("auxdata", "sigmas")),
}
