"""Pseudo-experiments: everything that was measured or simulated is drawn again."""

import functools
import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesfit.likelihood.channel import Observed
from bayesfit.likelihood.counts import expected_by_bin
from bayesfit.likelihood.term import Streams
from bayesfit.model import BuiltModel
from bayesfit.model.priors import prior_text
from bayesfit.native import Floats, Rebuilt


def stream(seed: int, number: int, *purpose: str) -> np.random.Generator:
    """Random numbers that depend on the toy and on what they are for, and not on who asks when."""
    name = int.from_bytes(hashlib.blake2b(repr(purpose).encode(), digest_size=8).digest())
    return np.random.default_rng([seed, number, name])


@dataclass(frozen=True)
class ToyGenerator(Rebuilt):
    """A model taken as the truth at some parameter values, with its simulation as the true detector."""

    built: BuiltModel
    truth: Floats
    outside_measurements: bool = True
    """Whether the constraints' means are drawn again. They stay where they are the prior of `truth`."""

    @cached_property
    def _drawers(self) -> list[Callable[[Streams], dict[str, Observed]]]:
        return [term.toy_drawer(self.truth) for term in self.built.data_terms]

    def require_possible(self) -> None:
        """Refuse values at which no toy can be drawn, before any worker starts."""
        for term in self.built.data_terms:
            term.toy_drawer(self.truth)

    @cached_property
    def discrete_means(self) -> Floats | None:
        """The Poisson mean of every used bin, if the counts are all that a toy draws again."""
        built, channels = self.built, self.built.channels.values()
        if built.constraint_terms and self.outside_measurements:
            return None
        if not (
            all(term.counted() for term in built.data_terms)
            and all(item.prediction.exact for item in channels)
        ):
            return None
        return np.concatenate([channel.grouped(expected_by_bin(channel, self.truth)) for channel in channels])

    def toy(self, seed: int, number: int, analysis: BuiltModel | None = None) -> BuiltModel:
        """The model as an analyst would hold it after another run of the experiment and of the simulation.

        Another `analysis` of the same data gets the same toy data and, by name, the same simulated events.
        """
        model, streams = analysis or self.built, functools.partial(stream, seed, number)
        data, channels = {name: drawn for draw in self._drawers for name, drawn in draw(streams).items()}, {}
        for name, channel in model.channels.items():
            folds = [
                sample.fold
                if sample.fold.exact
                else sample.fold.resampled(streams("sample", name, sample.name))
                for sample in channel.prediction.samples
            ]
            channels[name] = channel.changed(data[name], channel.prediction.with_folds(folds))
        if not self.outside_measurements:
            return model.remeasured(channels)
        truth, terms = self.built.named(self.truth), []
        for term in model.constraint_terms:
            values = [truth.get(name, mean) for name, mean in zip(term.names, term.means, strict=True)]
            terms.append(term.redrawn(np.array(values), streams))
        return model.remeasured(channels, terms)


def measured_like(built: BuiltModel, other: BuiltModel) -> BuiltModel:
    """The model, told what can be measured by another with the same formulas: that is slow to work out."""
    return replace(built, like=other)


def fingerprint(built: BuiltModel) -> list[Any]:
    """Facts that change whenever the model does, for telling saved studies apart."""
    space = built.space
    points = [space.start, *np.random.default_rng(0).uniform(space.low, space.high, (3, len(space.names)))]
    facts: list[Any] = [built.statistic_name]
    facts += [(name, p.start, p.bounds, p.constraint, prior_text(p)) for name, p in built.parameters.items()]
    for name, channel in built.channels.items():
        ramp = np.arange(1, channel.size + 1)
        rows = [
            channel.counts,
            channel.variances,
            *(row for point in points for row in channel.predicted(point)),
        ]
        facts += [
            name,
            channel.merge,
            channel.n_simulated,
            [sample.name for sample in channel.prediction.samples],
        ]
        facts += [f"{row @ ramp:.9g}" for row in rows]
    return facts + _further_facts(built, points[-1])


def _further_facts(built: BuiltModel, point: Floats) -> list[Any]:
    """None for a model without any of these features, so that its toys of format 1 are still found."""
    facts: list[Any] = [("marginal", True)] if built.marginal else []
    if len({channel.statistic.name for channel in built.channels.values()}) > 1 or built.covariances:
        facts += [channel.statistic.name for channel in built.channels.values()]
    facts += [
        (name, item.comparison.counting) for name, item in built.channels.items() if item.statistic.normal
    ]
    facts += [
        (block.names, f"{block.covariance.sum():.9g}", f"{np.trace(block.covariance):.9g}")
        for block in built.constraint_blocks(point)
        if len(block.names) > 1
    ]
    facts += [
        (name, pair) for name, pair in built.constraints.items() if pair != built.parameters[name].constraint
    ]
    for item in built.covariances:
        ramp = np.arange(1, len(item.matrix) + 1)
        facts += [item.spans, item.fractional, f"{ramp @ item.matrix @ ramp:.9g}"]
    return facts
