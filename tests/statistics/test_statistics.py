import json
from pathlib import Path

import numpy as np
import pytest
from iminuit.cost import poisson_chi2, template_chi2_da
from scipy import stats

from bayesfit.errors import InputError
from bayesfit.statistics import median_chi2
from bayesfit.statistics.arrays import value_and_gradient
from bayesfit.statistics.distribution import p_value, threshold
from bayesfit.statistics.median import median_as_printed
from bayesfit.statistics.median_kernel import every_leave_one_out
from bayesfit.statistics.table import STATISTICS

CASES = json.loads((Path(__file__).parents[1] / "data" / "statistic.json").read_text())


def evaluate(name, n, w, v, n_simulated, u=None, n_data=None):
    n = np.asarray(n, float)
    u = n if u is None else np.asarray(u, float)
    gradient = np.empty((2, len(n)))
    routine = STATISTICS[name].bind(n, u, n_data or n.sum(), n_simulated)
    return routine(np.array([w, v], float), gradient), gradient


def random_pair(rng, m, kind):
    shape = rng.gamma(2, 1, m) + 0.05
    if kind == "dominant":
        shape[rng.integers(m, size=2)] *= 10 ** rng.uniform(1, 6)
    if kind == "decades":
        shape = 10 ** rng.uniform(-4, 2, m)
    if kind == "ties":
        return rng.poisson(3, m) + np.eye(1, m)[0], np.full(m, 7.0), np.full(m, 7.0), 7.0 * m
    other = shape * 10 ** rng.normal(0, {"bad": 0.4, "awful": 2}.get(kind, 0), m)
    n = rng.poisson(shape * 10 ** rng.uniform(-1, 4)) + np.eye(1, m)[0]
    k = rng.poisson(other * 10 ** rng.uniform(0, 4)) + 1.0
    weight = 10 ** rng.uniform(-3, 3)
    return n, k * weight, k * weight**2 * rng.uniform(1, 3, m), k.sum()


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_values(case):
    n, w, v = (np.array(case[key]) for key in ("counts", "sumw", "sumw2"))
    u, n_data = np.array(case.get("data_sumw2", n)), case.get("n_data", n.sum())
    value, _ = evaluate("median", n, w, v, case["n_simulated"], u, n_data)
    assert abs(value - case["median"]) <= 1e-8 * (1 + case["median"])
    q = np.divide(n, u, out=np.ones_like(n), where=u > 0)
    each = every_leave_one_out(n, q, w, v, np.array([n_data, case["n_simulated"]], float))
    np.testing.assert_allclose(each, case["leave_one_out"], rtol=1e-8, atol=1e-8)
    if "data_sumw2" not in case:
        assert median_chi2(n, w, v, case["n_simulated"]) == value


@pytest.mark.parametrize("kind", ["good", "dominant", "decades", "bad", "awful", "ties"])
def test_the_fast_median_equals_the_solve_for_every_bin(kind):
    rng = np.random.default_rng(1)
    for m in [*rng.integers(3, 40, 300), 200, 201, 1000, 2001]:
        n, w, v, n2 = random_pair(rng, m, kind)
        each = every_leave_one_out(n, np.ones(m), w, v, np.array([n.sum(), n2]))
        assert median_chi2(n, w, v, n2) == pytest.approx(np.median(each), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("kind", ["good", "bad", "awful"])
def test_against_the_printed_formula_minimised_by_brute_force(kind):
    rng = np.random.default_rng(2)
    for _ in range(6):
        n, w, v, n2 = random_pair(rng, 5, kind)
        assert median_chi2(n + 1, w, v, n2) == pytest.approx(
            median_as_printed(n + 1, w, v, n2), rel=1e-6, abs=1e-6
        )


@pytest.mark.parametrize("name", STATISTICS)
@pytest.mark.parametrize("m", [7, 12])
@pytest.mark.parametrize("weighted", [False, True])
def test_gradients_match_finite_differences(name, m, weighted):
    rng = np.random.default_rng(m)
    n = rng.poisson(60, m).astype(float)
    n[2] = 0
    u = n * rng.uniform(1, 2, m) if weighted else n
    prediction = np.array([rng.normal(70, 8, m), rng.uniform(20, 90, m)])
    _, gradient = evaluate(name, n, *prediction, 900, u)
    for index in np.ndindex(2, m):
        step = np.zeros((2, m))
        step[index] = 1e-4
        up, down = (evaluate(name, n, *(prediction + s), 900, u)[0] for s in (step, -step))
        assert gradient[index] == pytest.approx((up - down) / 2e-4, rel=1e-5, abs=1e-8)


@pytest.mark.parametrize("name", ["median", "all-bins", "pearson"])
def test_order_of_bins_and_scale_of_weights_change_nothing(name):
    rng = np.random.default_rng(3)
    for _ in range(50):
        n, w, v, n2 = random_pair(rng, 15, "good")
        order, f = rng.permutation(15), 10 ** rng.uniform(-60, 60)
        moved = evaluate(name, n[order], w[order] * f, v[order] * f * f, n2)[0]
        assert moved == pytest.approx(evaluate(name, n, w, v, n2)[0], rel=1e-9)


def test_poisson_matches_iminuit():
    rng = np.random.default_rng(4)
    for _ in range(50):
        w = 10 ** rng.uniform(-1, 3, 20)
        n, v = rng.poisson(w * rng.uniform(0.5, 2)).astype(float), w * 10 ** rng.uniform(-2, 1, 20)
        assert evaluate("poisson", n, w, v, 1)[0] == pytest.approx(template_chi2_da(n, w, v), rel=1e-10)
        assert evaluate("poisson", n, w, 0 * v, 1)[0] == pytest.approx(poisson_chi2(n, w), rel=1e-10)
    assert evaluate("poisson", [10, 0], [8, 3], [2, 1.5], 1)[0] == pytest.approx(5.230078533, abs=2e-9)


def test_pearson_matches_scipy():
    n, w = np.array([12.0, 30, 0, 9]), np.array([1.0, 3, 0.2, 1])
    expected = stats.chisquare(n, w * n.sum() / w.sum()).statistic
    assert evaluate("pearson", n, w, 0 * w, 1)[0] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("name", STATISTICS)
@pytest.mark.parametrize("bad", [-1.0, np.nan, np.inf])
def test_an_impossible_prediction_costs_infinity_without_nan(name, bad):
    value, gradient = value_and_gradient(name, np.array([3.0, 4, 5]), np.array([1, bad, 2]), np.ones(3), 9)
    assert value == np.inf
    assert not gradient.any()


def test_a_vanishing_variance_is_a_limit():
    n, w = [30, 50, 20, 41], np.array([41.0, 37, 33, 40])
    assert evaluate("median", n, w, 0 * w, 100)[0] == pytest.approx(
        evaluate("median", n, w, 1e-9 * w, 100)[0]
    )


def test_all_data_in_one_bin():
    each = every_leave_one_out(np.array([0.0, 9, 0]), *np.full((3, 3), 1.0), np.array([9.0, 3.0]))
    assert each[1] == 0
    assert median_chi2([0, 9, 0], [1, 1, 1], [1, 1, 1], 3) == pytest.approx(each[0])


def test_bins_empty_on_both_sides_are_left_out():
    assert median_chi2([30, 0, 50, 20], [41, 0, 37, 33], [52, 0, 40, 45], 100) == pytest.approx(3.33728585244)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2, 3], [1, 0, 1], [1, 0, 1], 2), "Bin 1 has data but no simulated"),
        (([1, 2, 3], [1, 1, 1], [1, 0, 1], 2), "pearson"),
        (([0, 0, 0], [1, 1, 1], [1, 1, 1], 3), "no data"),
        (([1, 2], [1, 1], [1, 1], 2), "at least 3"),
        (([1, -2, 3], [1, 1, 1], [1, 1, 1], 3), "bin 1 holds -2"),
        (([1, 2.5, 3], [1, 1, 1], [1, 1, 1], 3), "whole numbers"),
        (([1, 2, 3], [1, 1], [1, 1, 1], 3), "one shape"),
        (([1, 2, 3], [1, 1, 1], [1, 1, 1], 0), "n_simulated"),
    ],
)
def test_bad_arrays_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        median_chi2(*arguments)


def test_the_chi2_law():
    assert p_value(32.0, 35) == pytest.approx(stats.chi2.sf(32, 35))
    assert p_value(1.0, 0) is None
    assert threshold(0.95) == pytest.approx(stats.chi2.ppf(0.95, 1))
    assert threshold(0.9, 2) == pytest.approx(stats.chi2.ppf(0.9, 2))
    with pytest.raises(InputError, match="fraction"):
        threshold(95)
