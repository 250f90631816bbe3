"""What every constraint knows."""

from abc import abstractmethod
from collections.abc import Collection
from typing import Any, NamedTuple, Self

import numpy as np

from bayesfit.likelihood.term import Streams, Term
from bayesfit.native import Floats


class Block(NamedTuple):
    """Parameters that were measured together, and apart from all others."""

    label: str
    names: tuple[str, ...]
    covariance: Floats


class ConstraintTerm(Term):
    """Arrays of values have the parameters in `names` as their last dimension."""

    names: tuple[str, ...]
    means: Floats
    sigmas: Floats
    """Each parameter's measured value and error, taken alone."""

    @property
    def degrees_of_freedom(self) -> int:  # type: ignore[override]
        return len(self.names)

    def only(self, names: Collection[str]) -> Self:
        """The measurement of those of its parameters that are among `names`."""
        kept = [index for index, name in enumerate(self.names) if name in names]
        return self if len(kept) == len(self.names) else self._rows(kept)

    @abstractmethod
    def _rows(self, kept: list[int]) -> Self: ...

    @abstractmethod
    def cost(self, values: Floats) -> Floats:
        """−2 ln of its likelihood, which is 0 at the measured values."""

    def curvature(self, values: Floats) -> Floats:
        """The cost's expected second derivatives: a matrix, or its diagonal if that is all."""
        return 2 / self.sigmas**2

    def blocks(self, values: Floats) -> list[Block]:
        variances = 2 / self.curvature(values)
        return [Block(name, (name,), np.array([[v]])) for name, v in zip(self.names, variances, strict=True)]

    @abstractmethod
    def centred(self, values: Floats) -> Self:
        """The measurement, had it found just these values."""

    @abstractmethod
    def redrawn(self, truth: Floats, streams: Streams) -> Self:
        """Another measurement of the same kind, with these true values."""

    @property
    @abstractmethod
    def distribution(self) -> tuple[str, dict[str, Any]]:
        """PyMC's name and arguments for it, taken as a prior."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Draws of that distribution, a row each."""
