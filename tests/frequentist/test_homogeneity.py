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


def test_axes_match_by_name_and_categories_by_label():
    rng = np.random.default_rng(0)
    plane = hist.Hist.new.Reg(4, 0, 1, name="x").Reg(4, 0, 1, name="y").Double()
    plane.fill(x=rng.beta(2, 3, 5000), y=rng.beta(3, 2, 5000))
    assert bf.homogeneity_test(plane, plane.project("y", "x")).statistic == pytest.approx(0, abs=1e-9)
    counts = np.array([20.0, 40, 80, 160])
    for kind, labels in (hist.axis.IntCategory, [11, 13, 15, 22]), (hist.axis.StrCategory, list("abcd")):
        first, second = hist.Hist(kind(labels), data=counts), hist.Hist(kind(labels[::-1]), data=counts[::-1])
        assert bf.homogeneity_test(first, second).statistic == pytest.approx(0, abs=1e-9)
    with pytest.raises(bf.InputError, match="same categories"):
        bf.homogeneity_test(first, hist.Hist(kind(list("abce")), data=counts))


@pytest.mark.parametrize("statistic", ["median", "all-bins"])
def test_an_empty_bin_of_counts_is_alike_in_either_histogram(statistic):
    # For two histograms of counts the statistic is symmetric, and empty data bins need no special care.
    full, gap = bf.Binned([50, 40, 20, 8, 9]), np.array([48, 45, 18, 6, 0])
    swapped = bf.homogeneity_test(bf.Binned(gap), full, statistic=statistic)
    for simulated in (bf.Binned(gap), bf.Binned(0.1 * gap, 0.01 * gap)):
        test = bf.homogeneity_test(full, simulated, statistic=statistic)
        assert (test.statistic, test.ndof) == (pytest.approx(swapped.statistic), swapped.ndof)
        assert test.residuals == pytest.approx(-swapped.residuals)


@pytest.mark.parametrize(
    ("values", "variances", "statistic", "remedy"),
    [
        ([48, 45, 18, 6, 0], None, "pearson", "Use 'median'"),
        ([48, 45, 18, 6, 0], [9, 20, 3, 1, 0], "median", "neighbouring bin"),
        ([48, 45, 18, 6, -1], [9, 20, 3, 1, 1], "median", "neighbouring bin"),
    ],
)
def test_what_the_statistic_cannot_take_has_a_remedy(values, variances, statistic, remedy):
    data = [50, 40, 20, 8, 1]
    with pytest.raises(bf.InputError, match=f"bin 4.*{remedy}"):
        bf.homogeneity_test(bf.Binned(data), bf.Binned(values, variances), statistic=statistic)
    wider = [np.add.reduceat(row, [0, 1, 2, 3]) for row in (data, values, variances or values)]
    assert bf.homogeneity_test(bf.Binned(wider[0]), bf.Binned(*wider[1:])).p_value > 0.1
