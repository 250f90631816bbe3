import numpy as np
import pytest
from scipy import stats

import bayesfit as bf
from bayesfit.statistics.arrays import value_and_gradient


def effective(n, w, v):
    return value_and_gradient("effective", *(np.array(row, float) for row in (n, w, v)), 1)


def test_it_is_scipys_negative_binomial():
    rng = np.random.default_rng(1)
    for _ in range(300):
        w = 10 ** rng.uniform(-2, 4, 5)
        n, v = rng.poisson(w * rng.uniform(0.5, 2)), w**2 / 10 ** rng.uniform(-2, 4, 5)
        law = stats.nbinom(w**2 / v + 1, 1 / (1 + v / w))
        value, gradient = effective(n, w, v)
        assert value == pytest.approx(2 * (stats.poisson.logpmf(n, n) - law.logpmf(n)).sum(), rel=1e-8)
        for row, step in enumerate(1e-5 * np.eye(2)):
            up, down = (effective(n, w * (1 + s[0]), v * (1 + s[1]))[0] for s in (step, -step))
            assert gradient[row] @ (w, v)[row] == pytest.approx((up - down) / 2e-5, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("variance", [0, 1e-300, 1e-20, 1e-10])
def test_it_is_poisson_where_the_variance_vanishes(variance):
    n, w = np.array([0.0, 3, 1000]), np.array([2.0, 4, 950])
    value, gradient = effective(n, w, variance * w)
    assert value == pytest.approx(
        2 * (stats.poisson.logpmf(n, n) - stats.poisson.logpmf(n, w)).sum(), abs=1e-9
    )
    assert gradient[0] == pytest.approx(2 * (1 - n / w), abs=1e-9)
    assert gradient[1] == pytest.approx((2 * w - n - (n - w) ** 2) / w**2, abs=1e-9)


def model(statistic, **options):
    sample = bf.Template(bf.Binned([10.0, 20, 8, 3], [8.0, 15, 6, 0.9]), scale="mu")
    channel = bf.Channel(data=bf.Binned([14, 19, 12, 0]), bins={"x": range(5)}, samples={"s": sample})
    return bf.Model(
        channel, parameters={"mu": bf.Parameter(1, bounds=(0, 10))}, statistic=statistic, **options
    )


def test_its_p_value_is_that_of_poisson_at_its_minimum():
    best = bf.fit(model("effective"))
    assert best.valid and best.ndof == 3
    assert best.cost == pytest.approx(model("effective", marginal=True).cost(best.values))
    assert best.statistic == pytest.approx(model("poisson").cost(best.values))
    assert best.p_value == pytest.approx(stats.chi2.sf(best.statistic, 3))


def test_asimov_data_fit_back_and_toys_run():
    assert bf.fit(model("effective").asimov({"mu": 1.7})).values["mu"] == pytest.approx(1.7, abs=1e-4)
    assert bf.calibrate(model("effective"), toys=10, seed=1, executor=1, progress=False).failed == 0
