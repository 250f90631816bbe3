"""A sample of a built model, read once more into other bins."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from bayesfit.formulas.scope import Formula
from bayesfit.model.channel import Channel
from bayesfit.model.covariances import Covariances
from bayesfit.model.findings import Findings
from bayesfit.model.model import Model, built_of
from bayesfit.model.sample_building import build_sample
from bayesfit.model.sources import ChannelSources, Settings
from bayesfit.prediction.channel import Prediction

_TOLERANCE = 1e-7


def sources_of(
    model: Model, channel: Channel, define: Mapping[str, Formula], *, compress: bool = False
) -> ChannelSources:
    """What reads any channel with the model's parameters, and with its definitions and these."""
    space = built_of(model, needs_data=False).space
    settings = Settings(space, {**model.define, **define}, compress, None, Covariances(), Findings())
    return ChannelSources("", channel, settings)


def refolded(sources: ChannelSources, name: str, sample: Any) -> Prediction:
    """W and V of a sample's fold in these bins, before its scale and its other modifiers."""
    fold_alone = replace(
        build_sample(sources, name, replace(sample, scale="1", per_bin=None), _TOLERANCE), modifiers=()
    )
    return Prediction([fold_alone], sources.settings.space, sources.included, _TOLERANCE)
