"""A model's assumptions, as tables."""

from collections.abc import Mapping
from typing import Any

from bayesfit.display import Block, Grid, counted
from bayesfit.model.built import BuiltModel
from bayesfit.model.channel import BuiltChannel
from bayesfit.model.description import Channel, Parameter, Simulation


def formula_text(formula: Any) -> str:
    if callable(formula):
        code = getattr(formula, "__code__", None)
        return f"function({', '.join(code.co_varnames[: code.co_argcount]) if code else '…'})"
    return " ".join(str(formula).split())


def prior_text(parameter: Parameter) -> str:
    prior = parameter.prior
    if parameter.fixed:
        return "fixed"
    if prior is None:
        return "the constraint" if parameter.constraint else "flat"
    if not isinstance(prior, str):
        op = prior.owner.op
        arguments = op.dist_params(prior.owner) if hasattr(op, "dist_params") else ()
        shown = ", ".join(f"{float(item.data):g}" if hasattr(item, "data") else "…" for item in arguments)
        prior = f"{getattr(op, '_print_name', [type(op).__name__])[0]}({shown})"
    return prior + " × the constraint" * bool(parameter.constraint)


def summary(
    built: BuiltModel,
    channels: Mapping[str, Channel],
    definitions: Mapping[str, Any],
    outside: Mapping[tuple[str, str | None], int],
) -> list[Block]:
    blocks: list[Block] = [
        f"Model with the {built.statistic.name} statistic: {counted(len(built.free), 'free parameter')}, "
        f"{built.ndof} degrees of freedom (ndof)"
    ]
    rows = [
        [
            name,
            f"{parameter.start:g}",
            "[{:g}, {:g}]".format(*parameter.bounds),
            "{:g} ± {:g}".format(*parameter.constraint) if parameter.constraint else "",
            prior_text(parameter),
        ]
        for name, parameter in built.parameters.items()
    ]
    if rows:
        blocks.append(Grid(["parameter", "start", "bounds", "constraint", "prior"], rows))
    if definitions:
        blocks.append(Grid(["definition", "formula"], [[k, formula_text(v)] for k, v in definitions.items()]))
    for name, channel in built.channels.items():
        blocks += _channel(channel, channels[name], outside)
    return blocks


def _channel(
    built: BuiltChannel, channel: Channel, outside: Mapping[tuple[str, str | None], int]
) -> list[Block]:
    axes = " × ".join(
        f"{name} ({len(e) - 1} bins, {e[0]:g} to {e[-1]:g})" for name, e in built.binning.axes.items()
    )
    facts = [f"Channel {built.name}: {axes}", f"{built.size} of {built.binning.size} bins used"]
    if excluded := int((~built.prediction.included).sum()):
        facts.append(f"{excluded} excluded")
    if built.merge:
        facts.append(f"merged to at least {built.merge:g} effective simulated events each")
    if channel.select is not None:
        facts.append(f"select {formula_text(channel.select)}")

    def counts(sample: str | None, entries: Any) -> list[str]:
        lost = outside.get((built.name, sample))
        return [f"{built.grouped(entries).sum():,.0f}", "" if lost is None else f"{lost:,}"]

    weight = "" if channel.data_weight is None else formula_text(channel.data_weight)
    rows = [
        [
            "data",
            *counts(None, built.data.entries),
            "weighted" if built.data.weighted else "counts",
            weight,
            "",
            "",
        ]
    ]
    for sample in built.prediction.samples:
        given = channel.samples[sample.name]
        own = (given.weight, given.select) if isinstance(given, Simulation) else (None, None)
        formulas = ["" if item is None else formula_text(item) for item in (own[0], given.scale, own[1])]
        rows.append(
            [sample.name, *counts(sample.name, sample.fold.entries), sample.fold.description, *formulas]
        )
    header = ["sample", "events", "outside", "folded by", "weight", "scale", "select"]
    shown = [index for index in range(len(header)) if any(row[index] for row in rows)]
    return ["; ".join(facts), Grid([header[i] for i in shown], [[row[i] for i in shown] for row in rows])]
