import hist
import numpy as np
import pytest
from scipy import stats

import bayesfit as bf

EDGES = np.linspace(0, 1, 9)


def pair(rng, weighted=False):
    """Both follow the density 2x; the data through weights too, if they are weighted."""
    simulated, measured = rng.random(3000), np.sqrt(rng.random(2000))
    weights = np.ones(2000)
    if weighted:
        measured = rng.random(2000) ** 0.75
        weights = measured ** (2 / 3)
    sums = [
        [np.histogram(x, EDGES, weights=w**k)[0] for k in (1, 2)]
        for x, w in ((measured, weights), (simulated, simulated))
    ]
    return bf.Binned(*sums[0], entries=2000), bf.Binned(*sums[1], entries=3000)


@pytest.mark.parametrize("weighted", [False, True])
def test_p_values_are_uniform_and_residuals_standard(weighted):
    rng = np.random.default_rng(1)
    tests = [bf.homogeneity_test(*pair(rng, weighted), statistic="all-bins") for _ in range(500)]
    assert stats.kstest([test.p_value for test in tests], "uniform").pvalue > 0.001
    residuals = np.array([test.residuals for test in tests])
    assert residuals.std(axis=0) == pytest.approx(np.ones(8), abs=4 / np.sqrt(1000))


def test_it_is_the_median_statistic_and_takes_hist_objects():
    data, simulated = pair(np.random.default_rng(2))
    first, second = hist.Hist.new.Var(EDGES).Double(), hist.Hist.new.Var(EDGES).Weight()
    first[...], second[...] = data.values, np.stack([simulated.values, simulated.variances], axis=-1)
    effective = (simulated.values**2 / simulated.variances).sum()
    test = bf.homogeneity_test(first, second)
    assert test.statistic == pytest.approx(
        bf.statistics.median_chi2(data.values, simulated.values, simulated.variances, effective)
    )
    assert (test.ndof, test.p_value) == (6, pytest.approx(stats.chi2.sf(test.statistic, 6)))


def test_an_excess_shows_in_its_own_residual():
    data, simulated = pair(np.random.default_rng(3))
    test = bf.homogeneity_test(bf.Binned(data.values + 150 * (np.arange(8) == 2)), simulated)
    assert (test.residuals.argmax(), test.p_value < 1e-4) == (2, True)


def test_other_bins_are_refused():
    with pytest.raises(bf.InputError, match="same bins"):
        bf.homogeneity_test(bf.Binned([1, 2, 3]), bf.Binned([1, 2, 3, 4]))
    first, second = (
        hist.Hist.new.Reg(4, 0, top).Double().fill(np.linspace(0, 0.99, 40) * top) for top in (1, 2)
    )
    with pytest.raises(bf.InputError, match="edge"):
        bf.homogeneity_test(first, second)
