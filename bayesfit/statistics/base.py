"""What every statistic has in common."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesfit.native import EntryPoint, Floats, Matrix, Routine, floats_at, inner, read


class Data(NamedTuple):
    """The context of every statistic's kernel."""

    counts: Floats
    variances: Floats
    precisions: Floats
    """q = n/var(n), which is 1 for plain counts."""
    totals: Floats
    """The numbers of measured and of simulated events."""
    counting: int
    normalised: bool
    """Whether a statistic that has a normalisation of its own adds it."""
    variant: int = 0


@dataclass(frozen=True)
class Statistic:
    """A comparison of data with a prediction: a kernel from the rows W and V to a value and its gradient."""

    name: str
    kernel: EntryPoint
    variant: int = 0
    """Tells statistics apart that share a kernel."""
    measures_yield: bool = False
    lost_dof: int = 0
    """Degrees of freedom per channel are the number of bins less this."""
    smooth: str | None = None
    """The statistic that stands in where derivatives must be continuous, if this one has kinks."""
    tested_by: str | None = None
    """The statistic that gives the p-value, if this one follows no χ² law."""
    takes_exact: bool = True
    """Whether the prediction may have no variance."""
    sees_variance: bool = True
    """Whether it allows for the finite simulation."""
    profiles_simulation: bool = True
    """Whether it minimises over the bins' true means, and so has a marginal term and can go blind."""
    normal: bool = False
    """Whether it takes the data as normal: they may have any sign, and covariances add to their variance."""
    most_channels: float = np.inf
    """With more channels than this, its p-value is too small."""

    @property
    def fewest_bins(self) -> int:
        return 1 if self.measures_yield else 3

    def bind(
        self,
        counts: Floats,
        variances: Floats,
        n_data: float,
        n_simulated: float,
        *,
        counting: int = 0,
        normalised: bool = False,
    ) -> Routine:
        """A routine from the rows (sumw, sumw2) to the value and, in the same shape, its gradient."""
        data = data_of(counts, variances, n_data, n_simulated, counting, normalised)
        return Routine(self.kernel.address, data._replace(variant=self.variant))


def data_of(
    counts: Floats, variances: Floats, n_data: float, n_simulated: float, counting: int, normalised: bool
) -> Data:
    counts, variances = (np.array(row, dtype=np.float64) for row in (counts, variances))
    totals = np.array([n_data, n_simulated], dtype=np.float64)
    return Data(counts, variances, precisions(counts, variances), totals, counting, normalised)


def precisions(counts: Floats, variances: Floats) -> Floats:
    """n/var(n) in each bin. One without a positive count takes that of all the others together."""
    filled = (counts > 0) & (variances > 0)
    typical = counts[filled].sum() / variances[filled].sum() if filled.any() else 1.0
    return np.divide(counts, variances, out=np.full(len(counts), typical), where=filled)


@inner
def unpack(context: int, inputs: int, outputs: int) -> tuple[Data, Floats, Floats, Matrix]:
    """In a kernel: the data, sumw, sumw2, and the zeroed gradient."""
    data = read(Data, context)
    size = len(data.counts)
    gradient = floats_at(outputs, (2, size))
    for i in range(size):
        gradient[0, i] = gradient[1, i] = 0.0
    return data, floats_at(inputs, size), floats_at(inputs + 8 * size, size), gradient


@inner
def is_possible(sumw: Floats, sumw2: Floats) -> bool:
    """Whether every bin has a positive, finite prediction with a finite variance."""
    possible = True
    for i in range(len(sumw)):
        possible &= (sumw[i] > 0) & (sumw[i] < np.inf) & (sumw2[i] >= 0) & (sumw2[i] < np.inf)
    return possible


@inner
def is_possible_count(count: float, sumw: float, sumw2: float) -> bool:
    """The same for one bin of a Poisson likelihood, where no events may be expected if none were seen."""
    return (sumw > 0 or (sumw == 0 and count == 0)) and sumw < np.inf and 0 <= sumw2 < np.inf
