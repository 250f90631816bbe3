"""Pseudo-experiments: everything that was measured or simulated is drawn again."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesfit.errors import InputError
from bayesfit.model import BuiltModel
from bayesfit.model.channel import BuiltChannel, Observed
from bayesfit.model.summary import prior_text
from bayesfit.native import Floats
from bayesfit.prediction.channel import Prediction


def stream(seed: int, number: int, *purpose: str) -> np.random.Generator:
    """Random numbers that depend on the toy and on what they are for, and not on who asks when."""
    name = int.from_bytes(hashlib.blake2b(repr(purpose).encode(), digest_size=8).digest())
    return np.random.default_rng([seed, number, name])


def _expected(channel: BuiltChannel, truth: Floats) -> tuple[Floats, Floats]:
    """The mean of the data in every bin, and the weight of a data event there."""
    used = channel.target >= 0
    sumw = np.where(used, channel.prediction(truth)[0], 0.0)
    totals = channel.grouped(sumw)
    if not np.all((totals > 0) & (totals < np.inf)):
        bad = int(np.argmin((totals > 0) & (totals < np.inf)))
        raise InputError(
            f"No toys can be drawn at these values: in channel {channel.name!r} the prediction in "
            f"{channel.describe(bad)} is {totals[bad]:g}."
        )
    # A merged bin may have a part that is negative; the whole keeps its total.
    shares = np.maximum(sumw, 0) * (totals / channel.grouped(np.maximum(sumw, 0)))[channel.target]
    return shares * channel.normalisation(totals), channel.data_weights()[channel.target]


@dataclass(frozen=True)
class ToyGenerator:
    """A model taken as the truth at some parameter values, with its simulation as the true detector."""

    built: BuiltModel
    truth: Floats
    outside_measurements: bool = True
    """Whether the constraints' means are drawn again. They stay where they are the prior of `truth`."""

    @cached_property
    def expected(self) -> dict[str, tuple[Floats, Floats]]:
        return {name: _expected(channel, self.truth) for name, channel in self.built.channels.items()}

    def require_possible(self) -> None:
        """Refuse values at which no toy can be drawn, before any worker starts."""
        for channel in self.built.channels.values():
            _expected(channel, self.truth)

    def toy(self, seed: int, number: int, analysis: BuiltModel | None = None) -> BuiltModel:
        """The model as an analyst would hold it after another run of the experiment and of the simulation.

        Another `analysis` of the same data gets the same toy data and, by name, the same simulated events.
        """
        model, channels = analysis or self.built, {}
        for name, channel in model.channels.items():
            (means, unit), old = self.expected[name], channel.prediction
            counts = stream(seed, number, "data", name).poisson(means / unit).astype(np.float64)
            data = Observed(counts, counts, counts)
            if channel.data.weighted:
                per_count = channel.n_data / (channel.counts / channel.data_weights()).sum()
                data = Observed(counts * unit, counts * unit**2, counts * per_count)
            samples = [
                replace(sample, fold=sample.fold.resampled(stream(seed, number, "sample", name, sample.name)))
                for sample in old.samples
            ]
            channels[name] = channel.changed(
                data, Prediction(samples, old.space, old.included, old.tolerance)
            )
        truth, changes = self.built.named(self.truth), {}
        for name, (mean, sigma) in model.constraints.items() if self.outside_measurements else ():
            drawn = stream(seed, number, "constraint", name).normal(truth.get(name, mean), sigma)
            changes[name] = {"constraint": (drawn, sigma)}
        return measured_like(replace(model.with_parameters(changes), channels=channels), model)


def measured_like(built: BuiltModel, other: BuiltModel) -> BuiltModel:
    """The model, told what can be measured by another with the same formulas: that is slow to work out."""
    vars(built)["measurability"] = other.measurability
    return built


def fingerprint(built: BuiltModel) -> list[Any]:
    """Facts that change whenever the model does, for telling saved studies apart."""
    space = built.space
    points = [space.start, *np.random.default_rng(0).uniform(space.low, space.high, (3, len(space.names)))]
    facts: list[Any] = [built.statistic.name]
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
    return facts
