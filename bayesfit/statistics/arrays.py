"""The statistics on plain arrays, with their input checked."""

import numpy as np
from numpy.typing import ArrayLike

from bayesfit.errors import InputError
from bayesfit.native import Floats
from bayesfit.statistics.table import statistic_named

FEWEST_BINS = statistic_named("median").fewest_bins


def median_chi2(counts: ArrayLike, sumw: ArrayLike, sumw2: ArrayLike, n_simulated: float) -> float:
    """Gagunashvili's median statistic for counts against a weighted histogram.

    Parameters
    ----------
    counts
        Measured events per bin.
    sumw, sumw2
        The simulated events' sum of weights and of squared weights, shaped like `counts`.
    n_simulated
        The number of simulated events in those bins.

    Returns
    -------
    X̂², or infinity where a sum of weights is negative or not finite. Bins that are empty on both
    sides are left out.

    Raises
    ------
    InputError
        If the counts are not whole, a bin has data but no simulation, or fewer than three bins hold events.

    References
    ----------
    N. D. Gagunashvili, arXiv:1011.0662.

    Examples
    --------
    >>> round(median_chi2([30, 50, 20], [41, 37, 33], [52, 40, 45], 100), 6)
    3.337286
    """
    observed, predicted, variance = checked_arrays(counts, sumw, sumw2, n_simulated)
    unsimulated = (predicted == 0) & (variance == 0) & (observed > 0)
    if unsimulated.any():
        raise InputError(
            f"Bin {unsimulated.argmax()} has data but no simulated events. "
            "Merge it with a neighbour, leave it out, or simulate more."
        )
    if (exact := (predicted > 0) & (variance == 0)).any():
        raise InputError(
            f"Bin {exact.argmax()} has a prediction without variance, which the median statistic cannot take. "
            "The statistics 'pearson' and 'poisson' can."
        )
    return value_and_gradient("median", observed, predicted, variance, n_simulated)[0]


def checked_arrays(counts: ArrayLike, sumw: ArrayLike, sumw2: ArrayLike, n_simulated: float) -> list[Floats]:
    """The three histograms as flat arrays, after the checks that hold for any parameter values."""
    try:
        arrays = [np.asarray(array, dtype=np.float64) for array in (counts, sumw, sumw2)]
    except (TypeError, ValueError) as error:
        raise InputError(f"counts, sumw and sumw2 must be arrays of numbers: {error}.") from error
    if len({array.shape for array in arrays}) > 1:
        shapes = ", ".join(str(array.shape) for array in arrays)
        raise InputError(f"counts, sumw and sumw2 must have one shape, but have {shapes}.")
    observed, predicted, variance = (array.ravel() for array in arrays)
    if (bad := ~np.isfinite(observed) | (observed < 0) | (observed != np.round(observed))).any():
        raise InputError(
            f"counts must be whole numbers from zero up, but bin {bad.argmax()} holds {observed[bad][0]}. "
            "For weighted data use homogeneity_test or a Model."
        )
    if (variance < 0).any():
        raise InputError(f"sumw2 is a sum of squares, but is negative in bin {(variance < 0).argmax()}.")
    if not observed.any():
        raise InputError("There are no data: every count is zero.")
    if not 0 < n_simulated < np.inf:
        raise InputError(f"n_simulated must be a positive number, not {n_simulated}.")
    if (usable := _in_use(observed, predicted, variance).sum()) < FEWEST_BINS:
        raise InputError(
            f"The statistic needs at least {FEWEST_BINS} bins that hold events, but has {usable}."
        )
    return [observed, predicted, variance]


def value_and_gradient(
    statistic: str, counts: Floats, sumw: Floats, sumw2: Floats, n_simulated: float
) -> tuple[float, Floats]:
    """A statistic of checked, flat arrays, and its derivatives by sumw and by sumw2 as two rows."""
    used = _in_use(counts, sumw, sumw2)
    routine = statistic_named(statistic).bind(counts[used], counts[used], counts.sum(), n_simulated)
    prediction = np.array([sumw[used], sumw2[used]])
    slopes, gradient = np.empty_like(prediction), np.zeros((2, len(counts)))
    value = routine(prediction, slopes)
    gradient[:, used] = slopes
    return value, gradient


def _in_use(counts: Floats, sumw: Floats, sumw2: Floats) -> np.ndarray:
    return (counts != 0) | (sumw != 0) | (sumw2 != 0)
