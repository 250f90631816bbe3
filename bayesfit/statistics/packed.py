"""The median statistic with all its arguments in one vector, for callers that have nothing else to pass."""

import numpy as np

from bayesfit.native import EntryPoint, Routine, floats_at
from bayesfit.statistics.arrays import FEWEST_BINS
from bayesfit.statistics.median_kernel import median_of


@EntryPoint
def _packed(_context: int, inputs: int, outputs: int) -> float:
    m = int(floats_at(inputs, 1)[0])
    x, gradient = floats_at(inputs, 2 + 3 * m), floats_at(outputs, 2 + 3 * m)
    for i in range(len(gradient)):
        gradient[i] = 0.0
    used, size, totals = np.empty(m, np.int64), 0, np.array([0.0, x[1]])
    for i in range(2, 2 + m):
        if not (0 <= x[i] < np.inf and x[i] == np.floor(x[i])):
            return np.nan
        totals[0] += x[i]
        used[size] = i
        size += x[i] != 0 or x[m + i] != 0 or x[2 * m + i] != 0
    if not (totals[0] > 0 and 0 < totals[1] < np.inf):
        return np.nan
    if size < FEWEST_BINS:
        return np.inf
    rows, slopes = np.ones((4, size)), np.zeros((2, size))
    counts, precisions, sumw, sumw2 = rows[0], rows[1], rows[2], rows[3]
    for k in range(size):
        counts[k], sumw[k], sumw2[k] = x[used[k]], x[m + used[k]], x[2 * m + used[k]]
    value = median_of(counts, precisions, sumw, sumw2, totals, np.bool_(True), slopes)
    for k in range(size):
        gradient[m + used[k]], gradient[2 * m + used[k]] = slopes[0, k], slopes[1, k]
    return value


def packed_median() -> Routine:
    """A routine from (m, n_simulated, counts, sumw, sumw2) to X̂² and its gradient by sumw and sumw2.

    The value is NaN unless the counts are whole numbers from zero up and n_simulated is positive.
    """
    return Routine(_packed.address)
