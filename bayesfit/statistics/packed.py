"""The median statistic with all its arguments in one vector, for callers that have nothing else to pass."""

import numpy as np

from bayesfit.native import EntryPoint, Routine, call, floats_at, ints_at
from bayesfit.statistics.arrays import FEWEST_BINS
from bayesfit.statistics.homogeneity import MEDIAN


@EntryPoint
def _packed(context: int, inputs: int, outputs: int) -> float:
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
    work = np.empty((3, 2, size))
    data, prediction, slopes = work[0], work[1], work[2]
    for k in range(size):
        data[0, k], data[1, k] = x[used[k]], 1.0
        prediction[0, k], prediction[1, k] = x[m + used[k]], x[2 * m + used[k]]
    bound = np.array([ints_at(context, 2)[1], size, np.int64(data.ctypes.data), np.int64(totals.ctypes.data)])
    value = call(np.int64(bound.ctypes.data), prediction, slopes)
    # Reading these two afterwards keeps them alive during the call, which knows only their addresses.
    for k in range(bound[1] if totals[0] > 0 else 0):
        gradient[m + used[k]], gradient[2 * m + used[k]] = slopes[0, k], slopes[1, k]
    return value


def packed_median() -> Routine:
    """A routine from (m, n_simulated, counts, sumw, sumw2) to X̂² and its gradient by sumw and sumw2.

    The value is NaN unless the counts are whole numbers from zero up and n_simulated is positive.
    """
    return Routine(_packed.address, MEDIAN.kernel.address)
