"""A workspace's channels, samples and modifiers, checked against the format."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesfit.errors import InputError, listed, suggest
from bayesfit.histfactory.documents import Entry
from bayesfit.native import Floats

_VERSION = "1.0.0"


@dataclass(frozen=True)
class Modifier:
    """`data` is (up, down) for histosys and normsys, the errors for shapesys and staterror, and else None."""

    kind: str
    name: str
    data: Any
    entry: Entry


@dataclass(frozen=True)
class Sample:
    nominal: Floats
    modifiers: list[Modifier]


@dataclass(frozen=True)
class Region:
    """What the format calls a channel, with its observation."""

    observed: Floats
    samples: dict[str, Sample]


@dataclass(frozen=True)
class Workspace:
    """The regions, and the chosen measurement's parameter of interest and settings by parameter."""

    regions: dict[str, Region]
    poi: Entry
    settings: dict[str, Entry]
    notes: list[str]


def read_workspace(document: Entry, measurement: str | None) -> Workspace:
    _refuse_other_documents(document)
    fields, notes = document.fields(["channels", "observations", "measurements"], ["version"]), list[str]()
    if "version" in fields and fields["version"].value != _VERSION:
        raise fields["version"].error(
            f"The version is {fields['version'].value!r}, and only {_VERSION!r} is read."
        )
    observations, channels = fields["observations"].named("observation"), fields["channels"].named("channel")
    regions = {}
    for name, channel in channels.items():
        if name not in observations:
            raise fields["observations"].error(
                f"The channel {name!r} has no observation. {suggest(name, observations)}"
            )
        regions[name] = _region(channel, observations[name], notes)

    measurements = fields["measurements"].named("measurement")
    if measurement is None:
        measurement = next(iter(measurements))
        if len(measurements) > 1:
            notes.append(f"Of the measurements {listed(measurements)}, the first is used.")
    elif not isinstance(measurement, str) or measurement not in measurements:
        raise InputError(
            f"There is no measurement {measurement!r} in {document.document}. {suggest(measurement, measurements)}"
        )
    config = measurements[measurement].fields(["name", "config"])["config"].fields(["poi", "parameters"])
    return Workspace(
        regions, config["poi"], config["parameters"].named("parameter", may_be_empty=True), notes
    )


def _refuse_other_documents(document: Entry) -> None:
    value = document.value
    is_patch = isinstance(value, list) and bool(value) and isinstance(value[0], dict) and "op" in value[0]
    if is_patch or (isinstance(value, dict) and "patches" in value):
        raise document.error("This is a patch or a patchset. Give the workspace, and this as its patch.")
    if not isinstance(value, dict) or not value.keys() & {"channels", "observations", "measurements"}:
        raise document.error(
            "This is JSON, but no HistFactory workspace, which has channels, observations and measurements."
        )
    if "channels" in value and value.keys() <= {"channels", "parameters"}:
        raise document.error(
            "This is a model without observations and measurements. pyhf.Workspace.build adds them."
        )


def _region(channel: Entry, observation: Entry, notes: list[str]) -> Region:
    data = observation.fields(["name", "data"])["data"]
    observed = data.numbers()
    if (observed < 0).any():
        raise data.items()[int(observed.argmin())].error(f"An observation cannot be {observed.min():g}.")
    samples = {}
    for name, entry in channel.fields(["name", "samples"])["samples"].named("sample").items():
        fields = entry.fields(["name", "data", "modifiers"])
        nominal = fields["data"].numbers()
        if len(nominal) != len(observed):
            raise fields["data"].error(
                f"The sample has the length {len(nominal)}, but its observation, {data.pointer}, has {len(observed)}."
            )
        modifiers: dict[tuple[str, str], Modifier] = {}
        for item in fields["modifiers"].items("modifier", may_be_empty=True):
            modifier = _modifier(item, len(nominal))
            if (modifier.kind, modifier.name) in modifiers:
                notes.append(
                    f"In {', '.join(entry.owners)}, the {modifier.kind} {modifier.name!r} is listed twice. As in "
                    "pyhf, only the last counts."
                )
            modifiers[modifier.kind, modifier.name] = modifier
        samples[name] = Sample(nominal, list(modifiers.values()))
    return Region(observed, samples)


def _modifier(entry: Entry, size: int) -> Modifier:
    fields = entry.fields(["name", "type"], ["data"])
    kind, name = fields["type"].name(), fields["name"].name()
    if kind not in _DATA:
        raise fields["type"].error(f"The modifier type {kind!r} is unknown. {suggest(kind, _DATA)}")
    if "`" in name or not name.isprintable():
        raise fields["name"].error("A parameter's name cannot hold a backtick or a control character.")
    if _DATA[kind] is not _nothing:
        entry.fields(["name", "type", "data"])
    return Modifier(kind, name, _DATA[kind](fields["data"], size) if "data" in fields else None, entry)


def _histograms(data: Entry, size: int) -> tuple[Floats, Floats]:
    fields = data.fields(["hi_data", "lo_data"])
    return fields["hi_data"].numbers(size), fields["lo_data"].numbers(size)


def _factors(data: Entry, _size: int) -> tuple[float, float]:
    fields = data.fields(["hi", "lo"])
    for entry in fields.values():
        if entry.number() <= 0:
            raise entry.error(
                f"A normsys factor is raised to a power and must be positive, not {entry.value}. A histosys "
                "can take a sample to zero."
            )
    return fields["hi"].number(), fields["lo"].number()


def _errors(data: Entry, size: int) -> Floats:
    errors = data.numbers(size)
    if (errors < 0).any():
        raise data.items()[int(np.argmin(errors))].error(f"An uncertainty cannot be {errors.min():g}.")
    return errors


def _nothing(data: Entry, _size: int) -> None:
    if data.value is not None:
        raise data.error("This type of modifier has no data, so there must be null.")


_DATA: dict[str, Callable[[Entry, int], Any]] = {
    "histosys": _histograms,
    "lumi": _nothing,
    "normfactor": _nothing,
    "normsys": _factors,
    "shapefactor": _nothing,
    "shapesys": _errors,
    "staterror": _errors,
}
KINDS = tuple(_DATA)
"""The types of modifier, in the order in which pyhf lists their parameters."""
