"""What a search may know of a cost beyond its value and gradient: that it compares a prediction with counts."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from bayesfit.native import Floats, Routine


class Structure(Protocol):
    """Routines are made on first use, so that a fit compiles only those that it needs."""

    @property
    def counts(self) -> Floats:
        """The data in the m bins."""

    @property
    def work(self) -> float:
        """The bins and events that one evaluation goes through."""

    @property
    def means(self) -> Floats:
        """The centre of each parameter's constraint; 0 without one."""

    @property
    def sigmas(self) -> Floats:
        """The width of each parameter's constraint; infinite without one."""

    @property
    def nonlinear(self) -> NDArray[np.bool_]:
        """For each parameter, whether it enters the prediction as a peak's position or a frequency might."""

    @property
    def expectation(self) -> Routine:
        """To three rows over the bins: the expected data, the marginal terms, and the variance of the residual.

        It returns the sum of the marginal terms.
        """

    @property
    def linearisation(self) -> Routine:
        """To the same rows, followed by the derivative of the expected data by each parameter."""

    @property
    def marginal(self) -> Routine | None:
        """The smooth cost with the marginal term, if the cost lacks that term and so can go blind."""

    def gauss_newton(self, x: Floats) -> Floats:
        """An approximate Hessian of the cost that needs only the prediction's first derivatives."""


def expectations(structure: Structure, points: Floats) -> Iterator[Floats]:
    for x in np.ascontiguousarray(points):
        rows = np.empty((3, len(structure.counts)))
        structure.expectation(x, rows)
        yield rows


def linearised(structure: Structure, x: Floats) -> Floats:
    rows = np.empty((3 + len(x), len(structure.counts)))
    structure.linearisation(np.ascontiguousarray(x), rows)
    return rows
