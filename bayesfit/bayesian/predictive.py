"""What a model's data may look like at given parameter values, with all errors of the prediction included."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesfit.likelihood.term import Predictive
from bayesfit.model import BuiltModel
from bayesfit.native import Floats, Ints


@dataclass(frozen=True)
class Replicas:
    """Arrays are indexed by draw, and by the used bins of all channels in a row."""

    parts: Sequence[tuple[Predictive, Ints]]
    """What each term predicts, and for which of the bins."""

    @classmethod
    def at(cls, built: BuiltModel, vectors: Floats, cores: int = 1) -> "Replicas":
        threads = cores if built.worth_threads else 1
        return cls(
            [(term.predictive(vectors, threads), built.bins_of(term.channels)) for term in built.data_terms]
        )

    def _joined(self, arrays: Sequence[Floats]) -> Floats:
        return np.hstack(arrays)[:, np.argsort(np.concatenate([bins for _, bins in self.parts]))]

    @property
    def possible(self) -> np.ndarray:
        """For each draw, whether the prediction is one that data can come from."""
        return np.asarray(np.all([part.possible for part, _ in self.parts], axis=0))

    def log_density(self) -> Floats:
        """Of each bin's data, given the parameters and the other bins."""
        return self._joined([part.log_density() for part, _ in self.parts])

    def replicated(self, rng: np.random.Generator) -> Floats:
        """One new data set per draw."""
        return self._joined([part.replicated(rng) for part, _ in self.parts])

    def discrepancies(self, replicas: Floats) -> Floats:
        """Two rows: the statistic of the data at each draw, and that of the draw's replica."""
        return np.sum([part.discrepancies(replicas[:, bins]) for part, bins in self.parts], axis=0)
