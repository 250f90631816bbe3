"""What every statistic has in common."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numba.extending import register_jitable

from bayesfit.native import EntryPoint, Floats, Routine, floats_at, ints_at


@dataclass(frozen=True)
class Statistic:
    """A comparison of data with a prediction, as a compiled value and gradient."""

    name: str
    kernel: EntryPoint
    lost_dof: int
    """Degrees of freedom per channel are the number of bins less this."""
    smooth: str
    """The statistic that stands in where derivatives must be continuous; its own name if they are."""
    measures_yield: bool = False
    takes_exact: bool = False
    """Whether the prediction may have no variance."""

    def bind(self, counts: Floats, variances: Floats, n_data: float, n_simulated: float) -> Routine:
        """A routine from the rows (sumw, sumw2) to the value and, in the same shape, its gradient."""
        precision = np.full(len(counts), counts.sum() / variances.sum() if variances.any() else 1.0)
        np.divide(counts, variances, out=precision, where=variances > 0)
        data = np.array([counts, precision], dtype=np.float64)
        return Routine(self.kernel.address, len(counts), data, np.array([n_data, n_simulated], dtype=float))


@register_jitable
def unpack(context: int, inputs: int, outputs: int) -> tuple[Any, ...]:
    """In a kernel: counts, counts/variances, sumw, sumw2, (n_data, n_simulated), the zeroed gradient."""
    fields = ints_at(context, 4)
    data = floats_at(fields[2], (2, fields[1]))
    prediction = floats_at(inputs, (2, fields[1]))
    gradient = floats_at(outputs, (2, fields[1]))
    for i in range(fields[1]):
        gradient[0, i] = gradient[1, i] = 0.0
    return data[0], data[1], prediction[0], prediction[1], floats_at(fields[3], 2), gradient


@register_jitable
def is_possible(sumw: Floats, sumw2: Floats) -> bool:
    """Whether every bin has a positive, finite prediction with a finite variance."""
    possible = True
    for i in range(len(sumw)):
        possible &= (sumw[i] > 0) & (sumw[i] < np.inf) & (sumw2[i] >= 0) & (sumw2[i] < np.inf)
    return possible
