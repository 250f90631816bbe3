from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesfit as bf
from bayesfit.studies import reproduction

INDEPENDENT = pd.read_csv(Path(__file__).parents[1] / "data" / "table1_independent.csv")


def test_the_generators_follow_their_densities():
    first, second = bf.examples.example1(seed=1), bf.examples.example2(seed=1)
    assert stats.kstest(first.true_data, lambda x: (x + x * x / 2) / 1.5).pvalue > 0.001
    assert np.std(first.data["x"] - first.data["x_true"]) == pytest.approx(0.3, abs=0.012)

    def area(x):
        return 2 * np.arctan(x - 10) + np.arctan(x - 14)

    assert stats.kstest(second.true_data, lambda x: (area(x) - area(4)) / (area(16) - area(4))).pvalue > 0.001
    assert len(second.data["x"]) == pytest.approx(np.sum(1 - (second.true_data - 10) ** 2 / 36), abs=100)


def test_the_errors_are_quantile_distances_from_the_mean():
    shares = (np.arange(100_000) + 0.5) / 100_000
    assert reproduction.summarised(stats.norm.ppf(shares, 1, 0.2), shares) == pytest.approx(
        [1, 0.2, 0.2, 5], abs=1e-3
    )


def test_the_margins_find_the_one_known_disagreement_of_the_references():
    apart = reproduction.disagreements(INDEPENDENT, reproduction.printed_table())
    assert apart.to_numpy().sum() == 1
    assert INDEPENDENT[apart["error_up"]][reproduction.CELL].to_numpy().tolist() == [[0.3, 5, 500, 50_000]]


def test_a_short_table_1_against_the_independent_one():
    runs = 30
    found = reproduction.table1(runs=runs, seed=1, executor=1).found
    assert found[reproduction.CELL].equals(INDEPENDENT[reproduction.CELL])
    width = (INDEPENDENT["error_up"] + INDEPENDENT["error_down"]) / 2
    narrow = width < 0.3  # elsewhere a few runs in the tail decide the mean
    pulls = ((found["mean"] - INDEPENDENT["mean"]) / width)[narrow] * np.sqrt(runs)
    assert stats.chi2.sf((pulls**2).sum(), len(pulls)) > 0.001
    assert np.median((found["error_up"] + found["error_down"]) / 2 / width) == pytest.approx(1, abs=0.15)
    assert found["size_percent"].mean() == pytest.approx(
        INDEPENDENT["size_percent"].mean(), abs=400 * np.sqrt(0.05 / 42 / runs)
    )


def test_the_true_histograms_of_an_example():
    found = reproduction.example_fit("example1", 1)
    x = found.example.true_simulation
    assert found.true_simulation.values == pytest.approx(
        np.histogram(x, 20, (0, 1), weights=1 + found.fit.values["a"] * x)[0]
    )
    assert found.true_test.ndof == 18
