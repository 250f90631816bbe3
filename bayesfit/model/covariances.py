"""Systematic errors between bins: as part of `gaussian`, or as nuisance parameters under any other statistic."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from bayesfit import limits
from bayesfit.errors import InputError, listed, suggest
from bayesfit.likelihood.covariance import BinCovariance, Span
from bayesfit.likelihood.matrices import loadings
from bayesfit.model.channel import Channel
from bayesfit.model.description import Described, flag, is_list, within
from bayesfit.model.findings import Findings
from bayesfit.model.matrices import read_covariance
from bayesfit.model.parameter import Parameter
from bayesfit.native import Floats
from bayesfit.parameters.names import element_names
from bayesfit.prediction.channel import Offset
from bayesfit.prediction.modifiers.linear import LinearFactor
from bayesfit.statistics.base import Statistic

# Dropping negative eigenvalues matters if it raises a variance by this share.
_MATTERS = 0.01


@dataclass(frozen=True, eq=False)
class Covariance(Described):
    """Systematic errors between bins, as experiments publish them.

    Under `gaussian` it adds to the data's covariance. Under any other statistic it becomes a vector of unit
    normal nuisance parameters, which has its name.

    Parameters
    ----------
    matrix
        An array, a text file of bare numbers, a `.npy` file or `"file.root:name"`.
    over
        `"channel"` or `"channel.sample"` for each run of rows. A run has all of the channel's bins, excluded
        ones too, with the last observable changing fastest.
    fractional
        Whether each entry is to be multiplied by the predictions of its row and its column.

    Raises
    ------
    InputError
        When the model is built, if the matrix has the wrong size or is not symmetric, or if the total
        covariance is not positive definite.

    Examples
    --------
    >>> Covariance("detector.txt", over=["near", "far.signal"], fractional=True).over
    ('near', 'far.signal')
    """

    matrix: Any
    _: KW_ONLY
    over: Sequence[str]
    fractional: bool = False

    def __post_init__(self) -> None:
        over = (self.over,) if isinstance(self.over, str) else self.over
        if (
            isinstance(over, set | frozenset)
            or not is_list(over)
            or not len(over)
            or not all(isinstance(name, str) for name in over)
        ):
            raise InputError(f"over is a list such as ['near', 'far.signal'], not {self.over!r}.")
        self._set(over=tuple(over), fractional=flag(self.fractional, "fractional"))


def _spans(over: Sequence[str], channels: Mapping[str, Channel]) -> tuple[Span, ...]:
    known: dict[str, tuple[str, str | None]] = {
        f"{name}.{sample}": (name, sample) for name, channel in channels.items() for sample in channel.samples
    }
    known |= {name: (name, None) for name in channels}
    spans, end = [], 0
    for entry in over:
        if entry not in known:
            raise InputError(f"There is no channel or sample {entry!r}. {suggest(entry, known)}")
        if over.count(entry) > 1:
            raise InputError(f"over lists {entry!r} twice.")
        size = math.prod(len(edges) - 1 for edges in channels[known[entry][0]].bins.values())
        spans.append(Span(*known[entry], slice(end, end := end + size)))
    if end > limits.LINKED_BINS:
        raise InputError(f"It spans {end:,} bins; the limit is {limits.LINKED_BINS:,}.")
    return tuple(spans)


@dataclass
class Covariances:
    """All of a model's, once they are read."""

    normal: list[BinCovariance] = field(default_factory=list)
    """Those over channels under `gaussian`."""
    loadings: dict[str, tuple[BinCovariance, Floats]] = field(default_factory=dict)
    """The others, each with its Lᵀ."""

    @classmethod
    def read(
        cls,
        given: Mapping[str, Covariance],
        channels: Mapping[str, Channel],
        statistics: Mapping[str, Statistic],
        findings: Findings,
    ) -> "Covariances":
        found = cls()
        for name, covariance in given.items():
            with within(f"In the covariance {name!r}"):
                spans = _spans(covariance.over, channels)
                pairs = zip(covariance.over, spans, strict=True)
                rows = ", ".join(
                    f"{span.rows.stop - span.rows.start} bins of {entry!r}" for entry, span in pairs
                )
                matrix = read_covariance(
                    covariance.matrix, spans[-1].rows.stop, rows, f"the covariance {name!r}", findings
                )
                read = BinCovariance(name, matrix, spans, covariance.fractional)
                normal = dict.fromkeys(span.channel for span in spans if statistics[span.channel].normal)
                if others := dict.fromkeys(span.channel for span in spans if span.channel not in normal):
                    if normal:
                        raise InputError(
                            f"It links {listed(normal)}, under the statistic 'gaussian', with {listed(others)}, "
                            "under another. Linked channels are all 'gaussian', or none is."
                        )
                    found.loadings[name] = read, _loadings(read, findings)
                else:
                    found.normal.append(read)
        return found

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {
            name: Parameter([0.0] * len(rows), constraint=(0, 1)) for name, (_, rows) in self.loadings.items()
        }

    def factors(self, channel: str, sample: str) -> list[LinearFactor]:
        """The modifiers that fractional covariances put on a sample."""
        return [
            LinearFactor(element_names(name, len(rows)), rows[:, span.rows])
            for name, (covariance, rows) in self.loadings.items()
            for span in covariance.spans
            if covariance.fractional and span.channel == channel and span.sample in (None, sample)
        ]

    def offset(self, channel: str) -> Offset | None:
        """What absolute covariances add to a channel."""
        names, blocks = list[str](), []
        for name, (covariance, rows) in self.loadings.items():
            parts = [rows[:, span.rows] for span in covariance.spans if span.channel == channel]
            if parts and not covariance.fractional:
                names += element_names(name, len(rows))
                blocks.append(np.sum(parts, axis=0))
        return Offset(tuple(names), np.vstack(blocks)) if names else None

    def uncertain(self, channel: str) -> np.ndarray | None:
        """The bins to which an absolute covariance under `gaussian` gives an error."""
        spans = [
            (item, span)
            for item in self.normal
            for span in item.spans
            if span.channel == channel and not item.fractional
        ]
        return (
            np.any([np.diag(item.matrix)[span.rows] > 0 for item, span in spans], axis=0) if spans else None
        )


def _loadings(covariance: BinCovariance, findings: Findings) -> Floats:
    variances, rows = np.diag(covariance.matrix), loadings(covariance.matrix)
    if not len(rows):
        raise InputError("The matrix has no positive eigenvalue, and so describes no error.")
    raised = (rows**2).sum(axis=0) - variances > _MATTERS * np.abs(variances) + 1e-9 * variances.max()
    if raised.any():
        findings.notes.append(
            f"The covariance {covariance.name!r} has negative eigenvalues, which are dropped. That raises the variance "
            f"by over {_MATTERS:.0%} in {raised.sum()} of its rows, first in row {raised.argmax()}. "
            "With statistic='gaussian' it is used as it stands."
        )
    return rows
