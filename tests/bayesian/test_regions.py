import numpy as np
import pytest
from scipy import stats

from bayesfit.bayesian import compat
from bayesfit.bayesian.regions import credible_segments

SINGLE = [stats.norm(), stats.uniform(), stats.expon(), stats.cauchy(), stats.lognorm(2, scale=1e-30)]
MIXTURES = {
    "apart": ([0.5, 0.5], [0, 10], [1, 1]),
    "touching": ([0.6, 0.4], [0, 4], [1, 1]),
    "small and narrow": ([0.96, 0.04], [0, 6], [1, 0.01]),
    "three": ([0.3, 0.3, 0.4], [-8, 0, 9], [0.5, 1, 1]),
}


@pytest.mark.parametrize("distribution", SINGLE)
def test_one_mode_gives_the_shortest_interval(distribution):
    for seed in range(20):
        draws = distribution.rvs((4, [250, 1000][seed % 2]), random_state=seed)
        for level in (0.6827, 0.95):
            assert credible_segments(draws, level) == [tuple(compat.hdi(draws, level))]


@pytest.mark.parametrize("level", [0.6827, 0.9])
@pytest.mark.parametrize("name", MIXTURES)
def test_several_modes_give_the_set_of_highest_density(name, level):
    shares, means, widths = map(np.array, MIXTURES[name])
    rng = np.random.default_rng(1)
    mode = rng.choice(len(shares), 4000, p=shares)
    segments = credible_segments(rng.normal(means[mode], widths[mode]), level)

    grid = np.linspace(-15, 15, 60_001)
    mass = stats.norm.pdf(grid[:, None], means, widths) @ shares * (grid[1] - grid[0])
    falling = np.sort(mass)[::-1]
    exact = mass >= falling[np.searchsorted(falling.cumsum(), level)]
    found = np.any([(lower <= grid) & (grid <= upper) for lower, upper in segments], axis=0)
    assert len(segments) == np.diff(exact).sum() // 2
    assert mass[found].sum() == pytest.approx(level, abs=0.025)
    assert found.sum() == pytest.approx(exact.sum(), rel=0.06)


def test_draws_that_are_few_or_all_alike():
    assert credible_segments(np.array([2.0]), 0.9) == [(2, 2)]
    assert credible_segments(np.full(500, 2.0), 0.9) == [(2, 2)]
