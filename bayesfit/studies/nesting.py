"""What two models must share for the difference of their minima to be a test."""

import numpy as np

from bayesfit.errors import InputError, listed
from bayesfit.inputs import read_matrix
from bayesfit.model import BuiltModel, Model, built_of
from bayesfit.native import Floats
from bayesfit.prediction.fold import Fold
from bayesfit.prediction.moving import MovingFold
from bayesfit.prediction.template import TemplateFold
from bayesfit.studies.ranking import require_same_data

_REMEDY = "Give both the same, or give the null as values of the alternative's parameters."


def require_same_likelihood(null: Model, alternative: Model) -> None:
    """Refuse models that differ in more than their predictions and their free parameters."""
    narrow, wide = built_of(null), built_of(alternative)
    require_same_data({"null": narrow, "alternative": wide})
    if narrow.marginal != wide.marginal:
        raise InputError(f"Nested models need the same `marginal`. {_REMEDY}")
    for name, own in narrow.channels.items():
        other = wide.channels[name]
        if own.statistic is not other.statistic or own.counting != other.counting:
            raise InputError(
                f"Nested models need the same statistic and counting, unlike in channel {name!r}. {_REMEDY}"
            )
        if not np.allclose(own.variances, other.variances, rtol=1e-9, atol=0):
            raise InputError(
                f"Nested models need the same errors of the data, unlike in channel {name!r}. {_REMEDY}"
            )
    shared = {name: pair for name, pair in narrow.constraints.items() if name in wide.constraints}
    if changed := [
        name for name, pair in shared.items() if not np.allclose(pair, wide.constraints[name], 1e-9, 0)
    ]:
        raise InputError(
            f"Nested models need the same constraints, unlike those of {listed(changed)}. {_REMEDY}"
        )
    first, second = (_covariances(model, narrow) for model in (null, alternative))
    if first.keys() != second.keys() or not all(
        np.allclose(first[key], second[key], 1e-9, 0) for key in first
    ):
        raise InputError(
            f"Nested models need the same covariances, over the samples that both have. {_REMEDY}"
        )


def _covariances(model: Model, null: BuiltModel) -> dict[tuple[bool, str, str], Floats]:
    """The blocks of all covariances, by kind and by the two channels or samples, as far as the null has those."""
    sizes = {
        place: channel.binning.size
        for name, channel in built_of(model).channels.items()
        for place in (name, *(f"{name}.{sample.name}" for sample in channel.prediction.samples))
    }
    known = {*null.channels} | {
        f"{name}.{sample.name}"
        for name, channel in null.channels.items()
        for sample in channel.prediction.samples
    }
    blocks: dict[tuple[bool, str, str], Floats] = {}
    for covariance in model.covariances.values():
        matrix, ends = (
            read_matrix(covariance.matrix).values,
            np.cumsum([sizes[place] for place in covariance.over]),
        )
        matrix = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
        spans = [
            (place, slice(end - sizes[place], end)) for place, end in zip(covariance.over, ends, strict=True)
        ]
        for first, rows in spans:
            for second, columns in spans:
                if first in known and second in known and matrix[rows, columns].any():
                    key = covariance.fractional, first, second
                    blocks[key] = blocks.get(key, 0) + matrix[rows, columns]
    return blocks


def _resampling(fold: Fold) -> tuple[bool, ...]:
    return isinstance(fold, TemplateFold), isinstance(fold, MovingFold), fold.streamed, fold.exact


def require_same_simulation(null: BuiltModel, wider: BuiltModel) -> None:
    """Toys must resample the events that the models share in the same way."""
    for name, channel in null.channels.items():
        others = {sample.name: sample.fold for sample in wider.channels[name].prediction.samples}
        for sample in channel.prediction.samples:
            own, other = sample.fold, others.get(sample.name)
            if (
                other is None
                or _resampling(own) != _resampling(other)
                or not np.array_equal(own.entries, other.entries)
            ):
                raise InputError(
                    f"For toys, the alternative needs the null's sample {sample.name!r} under the same name "
                    "and with the same events. Or give the null as values of the alternative's parameters."
                )
