"""A model's assumptions, as tables."""

from collections.abc import Mapping
from typing import Any

from bayesfit.display import Block, Grid, counted
from bayesfit.errors import listed
from bayesfit.likelihood.channel import BuiltChannel
from bayesfit.model.built import BuiltModel
from bayesfit.model.channel import Channel
from bayesfit.model.priors import prior_text
from bayesfit.model.variation import variations_of

_MOST_ROWS = 30
_LONGEST_FORMULA = 200


def formula_text(formula: Any) -> str:
    if callable(formula):
        code = getattr(formula, "__code__", None)
        return f"function({', '.join(code.co_varnames[: code.co_argcount]) if code else '…'})"
    text = " ".join(str(formula).split())
    return (
        text if len(text) <= _LONGEST_FORMULA else f"{text[:_LONGEST_FORMULA]} … ({len(text):,} characters)"
    )


def summary(
    built: BuiltModel,
    channels: Mapping[str, Channel],
    definitions: Mapping[str, Any],
    outside: Mapping[tuple[str, str | None], int],
) -> list[Block]:
    kind = "Asimov model, whose data are the expected ones," if built.is_asimov else "Model"
    marginal = " and the marginal term" if built.marginal else ""
    blocks: list[Block] = [
        f"{kind} with the {built.statistic_name} statistic{marginal}: {counted(len(built.free), 'free parameter')}, "
        f"{built.ndof} degrees of freedom (ndof)",
        *_parameters(built),
    ]
    for block in built.constraint_blocks(built.space.start):
        if block.label not in built.parameters:
            blocks.append(f"Constraint {block.label}: correlated, on {listed(block.names)}")
    for covariance in built.covariances:
        kind = "fractional" if covariance.fractional else "absolute"
        over = (
            span.channel if span.sample is None else f"{span.channel}.{span.sample}"
            for span in covariance.spans
        )
        blocks.append(f"Covariance {covariance.name}: {kind}, over {listed(over)}")
    blocks += [
        f"Covariance {name}: as {counted(len(built.vectors[name]), 'nuisance parameter')}"
        for name in built.covariance_vectors
    ]
    if definitions:
        blocks.append(Grid(["definition", "formula"], [[k, formula_text(v)] for k, v in definitions.items()]))
    for name, channel in built.channels.items():
        blocks += _channel(channel, channels[name], outside)
    return blocks


def _parameters(built: BuiltModel) -> list[Block]:
    """All of a few. Of many, the unconstrained ones come first, and the rest is summed up."""
    names, rows = list(built.parameters), []
    if len(names) > _MOST_ROWS:
        names.sort(key=lambda name: (name not in built.free, name in built.constraints))
    for name in names[:_MOST_ROWS]:
        parameter, constraint = (
            built.parameters[name],
            built.constraints.get(name, built.parameters[name].constraint),
        )
        rows.append(
            [
                name,
                f"{parameter.start:g}",
                "[{:g}, {:g}]".format(*parameter.bounds),
                "{:g} ± {:g}".format(*constraint) if constraint else "",
                prior_text(parameter, name in built.constraints),
            ]
        )
    blocks: list[Block] = (
        [Grid(["parameter", "start", "bounds", "constraint", "prior"], rows)] if rows else []
    )
    if rest := names[_MOST_ROWS:]:
        constrained, fixed = sum(name in built.constraints for name in rest), len(set(rest) - set(built.free))
        blocks.append(
            f"And {len(rest):,} more parameters, of which {constrained:,} are constrained and {fixed:,} fixed."
        )
    return blocks


def _channel(
    built: BuiltChannel, channel: Channel, outside: Mapping[tuple[str, str | None], int]
) -> list[Block]:
    axes = " × ".join(
        f"{name} ({len(e) - 1} bins, {e[0]:g} to {e[-1]:g})" for name, e in built.binning.axes.items()
    )
    facts = [f"Channel {built.name}: {axes}", f"{built.size} of {built.binning.size} bins used"]
    if channel.statistic or built.statistic.normal:
        facts.append(
            f"statistic {built.statistic.name}"
            + (f", counting {channel.counting}" if built.statistic.normal else "")
        )
    if excluded := int((~built.prediction.included).sum()):
        facts.append(f"{excluded} excluded")
    if built.merge:
        facts.append(f"merged to at least {built.merge:g} effective simulated events each")
    if channel.select is not None:
        facts.append(f"select {formula_text(channel.select)}")

    def counts(sample: str | None, entries: Any) -> list[str]:
        lost = outside.get((built.name, sample))
        return [
            f"{built.grouped(entries).sum():,.0f}" if entries.any() or sample is None else "",
            "" if lost is None else f"{lost:,}",
        ]

    weight = "" if channel.data_weight is None else formula_text(channel.data_weight)
    rows = [
        [
            "data",
            *counts(None, built.data.entries),
            "none yet" if built.data.missing else "weighted" if built.data.weighted else "counts",
            weight,
            "",
            "",
            "",
            "",
        ]
    ]
    for sample in built.prediction.samples:
        given = channel.samples[sample.name]
        own = (
            getattr(given, "weight", getattr(given, "density", None)),
            given.scale,
            getattr(given, "select", None),
        )
        formulas = ["" if item is None else formula_text(item) for item in own]
        varied = list(dict.fromkeys(name for name, _ in variations_of(given)))
        formulas.append(", ".join(varied) if len(varied) <= 3 else counted(len(varied), "parameter"))
        moved = getattr(given, "observables", None) or {}
        formulas.append(", ".join(f"{name} = {formula_text(formula)}" for name, formula in moved.items()))
        rows.append(
            [sample.name, *counts(sample.name, sample.fold.entries), sample.fold.description, *formulas]
        )
    header = [
        "sample",
        "events",
        "outside",
        "folded by",
        "weight",
        "scale",
        "select",
        "varied by",
        "moved by",
    ]
    shown = [index for index in range(len(header)) if any(row[index] for row in rows)]
    return ["; ".join(facts), Grid([header[i] for i in shown], [[row[i] for i in shown] for row in rows])]
