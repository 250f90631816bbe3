"""Putting a model together from its descriptions."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

from bayesfit import limits
from bayesfit.errors import InputError, listed
from bayesfit.formulas.scope import Formula, check_definitions
from bayesfit.model import variation_notes
from bayesfit.model.building import build_channel
from bayesfit.model.built import BuiltModel
from bayesfit.model.channel import Channel
from bayesfit.model.constraints import constraint_terms
from bayesfit.model.covariances import Covariance, Covariances
from bayesfit.model.findings import Findings
from bayesfit.model.parameter import Parameter
from bayesfit.model.sources import Settings
from bayesfit.model.variation import variations_of
from bayesfit.model.vector import layout_of, space_of
from bayesfit.statistics.table import statistic_named


def _with_nuisances(
    given: Mapping[str, Parameter],
    channels: Mapping[str, Channel],
    constraints: Mapping[str, Any],
    covariances: Covariances,
) -> dict[str, Parameter]:
    """The user's parameters, then those that variations and covariances bring."""
    parameters = dict(given)
    known = {element for name, parameter in given.items() for element in parameter.elements(name)}
    measured = {name for constraint in constraints.values() for name in constraint.names}
    for channel in channels.values():
        for name, _ in (item for sample in channel.samples.values() for item in variations_of(sample)):
            if name in given and name not in known:
                raise InputError(
                    f"The variation {name!r} has the name of a vector. Name one element, as in '{name}[0]'."
                )
            if name not in known and name not in parameters:
                parameters[name] = Parameter(0, constraint=None if name in measured else (0, 1))
    for name in covariances.loadings.keys() & parameters.keys():
        raise InputError(
            f"The name {name!r} is both a parameter and a covariance, which becomes a vector of parameters with its "
            "name. Rename one."
        )
    return parameters | covariances.parameters


def _scalars(parameters: Mapping[str, Parameter]) -> tuple[dict[str, Parameter], dict[str, tuple[str, ...]]]:
    """Every scalar by name, and each vector's elements."""
    count = sum(len(item.start) if isinstance(item.start, tuple) else 1 for item in parameters.values())
    if count > limits.PARAMETERS:
        raise InputError(f"The model has {count:,} parameters; the limit is {limits.PARAMETERS:,}.")
    scalars, vectors = dict[str, Parameter](), {}
    for name, parameter in parameters.items():
        elements = parameter.elements(name)
        for twice in elements.keys() & scalars.keys():
            raise InputError(f"{twice!r} is both a parameter and an element of a vector. Rename one.")
        scalars |= elements
        if name not in elements:
            vectors[name] = tuple(elements)
    return scalars, vectors


def _require_used(
    built: BuiltModel, parameters: Mapping[str, Parameter], constraints: Mapping[str, Any]
) -> None:
    used = {name for sample in built.samples for name in sample.names}
    # A measurement may cover more than this model needs.
    for constraint in constraints.values():
        if not used.isdisjoint(names := built.expanded(constraint.names)):
            used.update(names)
    if unused := [
        name
        for name in parameters
        if used.isdisjoint(built.expanded([name])) and name not in built.covariance_vectors
    ]:
        subject = f"parameters {listed(unused)} are" if len(unused) > 1 else f"parameter {listed(unused)} is"
        raise InputError(
            f"The {subject} unused: not in any weight, density, observable or scale. Use or remove each."
        )


def assemble(
    channels: Mapping[str, Channel],
    given: Mapping[str, Parameter],
    *,
    define: Mapping[str, Formula],
    statistic: str,
    constraints: Mapping[str, Any],
    covariances: Mapping[str, Covariance],
    marginal: bool,
    compress: bool,
    executor: Executor | None,
) -> tuple[BuiltModel, dict[str, Parameter], Findings]:
    """The built model, all its parameters with vectors kept whole, and what reading found."""
    findings, default = Findings(), statistic_named(statistic)
    statistics = {
        name: statistic_named(item.statistic) if item.statistic else default
        for name, item in channels.items()
    }
    matrices = Covariances.read(covariances, channels, statistics, findings)
    parameters = _with_nuisances(given, channels, constraints, matrices)
    scalars, vectors = _scalars(parameters)
    check_definitions(define, parameters)
    measurements = constraint_terms(scalars, constraints, layout_of(scalars, vectors), findings)
    settings = Settings(space_of(scalars, measurements), define, compress, executor, matrices, findings)
    read = {
        name: build_channel(name, channel, statistics[name], settings) for name, channel in channels.items()
    }
    built = BuiltModel(
        scalars,
        read,
        vectors,
        measurements,
        tuple(matrices.normal),
        tuple(matrices.loadings),
        marginal=marginal,
    )
    _require_used(built, parameters, constraints)
    for term in built.data_terms if not built.lacks_data else ():
        term.require_defined(built.space.start)
    findings.notes += variation_notes.worded(findings.doubts)
    return built, parameters, findings
