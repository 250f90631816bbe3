"""What every term of the likelihood knows.

A term's routines are called as `routine(context, parameters, workspace, gradient)`. Each returns its part of the
cost, and adds its derivatives: by the parameters to the gradient, and by the predictions to the workspace.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import numpy as np

from bayesfit.likelihood.channel import BuiltChannel, Observed
from bayesfit.native import Floats, Rebuilt, Routine
from bayesfit.parameters.space import Space

Streams = Callable[..., np.random.Generator]
"""From words for a purpose to a toy's random numbers for it."""


class Form(NamedTuple):
    """Which variant of the cost is asked for."""

    smooth: bool = False
    """Without kinks."""
    marginal: bool = False
    """With the marginal term T, or under `gaussian` with ln det C."""
    normalised: bool = False
    """With ln det C under `gaussian`, but without T."""
    tested: bool = False
    """As the p-value tests it."""


class Term(Rebuilt, ABC):
    degrees_of_freedom: int

    def effective(self, form: Form) -> Form:
        """The form without the options that make no difference to this term."""
        return Form()

    @abstractmethod
    def routines(self, form: Form, space: Space, offsets: Mapping[str, int]) -> list[Routine]:
        """To be called in turn. `offsets` says where each channel's part of the workspace begins."""


class Errors(NamedTuple):
    """The independent errors of data minus prediction, over a term's bins."""

    data: Floats
    simulation: Floats
    """These two are variances."""
    covariances: dict[str, Floats]

    @property
    def variances(self) -> Floats:
        return sum((np.diag(matrix) for matrix in self.covariances.values()), self.data + self.simulation)

    @property
    def total(self) -> Floats:
        return sum(self.covariances.values(), np.diag(self.data + self.simulation))


class Predictive(Protocol):
    """What a term's data may look like at many parameter values. Arrays are indexed by draw and bin."""

    @property
    def possible(self) -> np.ndarray:
        """For each draw, whether the prediction is one that data can come from."""

    def log_density(self) -> Floats:
        """Of each bin's data, given the parameters and the other bins."""

    def replicated(self, rng: np.random.Generator) -> Floats:
        """One new data set per draw."""

    def discrepancies(self, replicas: Floats) -> Floats:
        """Two rows: the statistic of the data at each draw, and that of the draw's replica."""


class DataTerm(Term):
    """A term that compares channels with their data. Its bins are those of its channels in a row."""

    channels: tuple[BuiltChannel, ...]

    @property
    def degrees_of_freedom(self) -> int:  # type: ignore[override]
        return sum(channel.size - channel.statistic.lost_dof for channel in self.channels)

    def require_defined(self, values: Floats) -> None:
        """Refuse start values at which it is undefined, for a reason that no single channel can see."""

    @abstractmethod
    def errors(self, values: Floats) -> Errors: ...

    @abstractmethod
    def weighted(self, values: Floats, rows: Floats) -> Floats:
        """Rows over the bins, times the inverse covariance. With J = ∂(cW)/∂a, the curvature is 2 weighted(J) Jᵀ."""

    @abstractmethod
    def residuals(self, values: Floats, channel: BuiltChannel) -> Floats:
        """Data minus prediction in standard deviations, for one of its channels, perhaps regrouped."""

    @abstractmethod
    def predictive(self, vectors: Floats, threads: int) -> Predictive: ...

    @abstractmethod
    def toy_drawer(self, truth: Floats) -> Callable[[Streams], dict[str, Observed]]:
        """A function that draws new data for each channel. Raises InputError if there can be none."""

    @abstractmethod
    def counted(self) -> bool:
        """Whether its toys are plain Poisson counts."""
