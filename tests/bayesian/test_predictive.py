import numpy as np
import pytest
from scipy import special, stats

import bayesfit as bf
from bayesfit.bayesian import compat
from bayesfit.likelihood.counts import Expectation
from bayesfit.model import built_of


def expectation(model, slopes):
    return Expectation.at(built_of(model).channels["main"], np.reshape(slopes, (-1, 1)).astype(float))


def posterior(model, count):
    """Evenly spaced quantiles of the posterior, by quadrature."""
    grid = np.linspace(-0.9, 10, 500)
    costs = np.array([model.cost({"a": a}) for a in grid])
    density = np.exp((costs.min() - costs) / 2)
    return np.interp(
        (np.arange(count) + 0.5) / count, (np.cumsum(density) - density / 2) / density.sum(), grid
    )


@pytest.mark.parametrize("statistic", ["median", "pearson", "poisson"])
def test_each_density_sums_to_one_as_the_data_in_its_bin_change(statistic):
    template, total = bf.Template(bf.Binned([4.0, 9, 6, 3], [2.0, 5, 1, 4]), scale="a"), 0
    for count in range(150):
        channel = bf.Channel(data=bf.Binned([count, 12, 7, 2]), bins={"x": range(5)}, samples={"t": template})
        model = bf.Model(channel, parameters={"a": bf.Parameter(1)}, statistic=statistic)
        total += np.exp(expectation(model, [1]).log_density()[0, 0])
    assert total == pytest.approx(1, abs=1e-8)


def test_the_density_is_scipys_negative_binomial(slope):
    at = expectation(slope, [1])
    mean, spread = at.given_the_others()
    assert at.log_density() == pytest.approx(
        stats.nbinom.logpmf(at.channel.counts, 1 / spread, 1 / (1 + spread * mean))
    )


@pytest.mark.parametrize("n_simulated", [5000, 500])
def test_pit_values_are_uniform(n_simulated):
    rng, values = np.random.default_rng(1), []
    for _ in range(150):
        at = expectation(bf.examples.example1(n_simulated=n_simulated, bins=10, seed=rng).model(), [1])
        (mean, spread), n = at.given_the_others(), at.channel.counts
        law = stats.nbinom(1 / spread, 1 / (1 + spread * mean))
        values.append(law.cdf(n - 1) + rng.random(10) * law.pmf(n))
    assert stats.kstest(np.ravel(values), "uniform").pvalue > 0.001


@pytest.mark.parametrize("n_simulated", [50_000, 1000])
def test_bands_cover_new_data(n_simulated):
    rng, inside = np.random.default_rng(2), []
    for _ in range(60):
        model = bf.examples.example1(n_simulated=n_simulated, seed=rng).model()
        replicas = expectation(model, posterior(model, 200)).replicated(rng)
        x = bf.examples.example1(n_data=6000, n_simulated=0, seed=rng).data["x"]
        new = np.histogram(x[(x >= -0.3) & (x < 1.3)][: int(replicas[0].sum())], 20, (-0.3, 1.3))[0]
        rank = ((replicas < new).sum(axis=0) + rng.random(20) * ((replicas == new).sum(axis=0) + 1)) / 201
        inside.append([np.abs(rank - 0.5) < level / 2 for level in (0.6827, 0.95)])
    found = np.mean(inside, axis=(0, 2))
    assert found[0] == pytest.approx(0.6827, abs=4 * np.sqrt(0.6827 * 0.3173 / 1200))
    assert found[1] == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / 1200))


def test_loo_agrees_with_refits_that_exclude_the_bin(slope, slope_trace):
    example, exact = bf.examples.example1(seed=1), []
    for i in range(20):
        without = bf.Model(example.channel(exclude=np.arange(20) == i), parameters=example.parameters)
        exact.append(
            special.logsumexp(expectation(slope, posterior(without, 300)).log_density()[:, i], b=1 / 300)
        )
    found, log_likelihood = compat.loo(slope_trace)[0], slope_trace.log_likelihood["counts"].to_numpy()
    errors = log_likelihood.std(axis=(0, 1)) / np.sqrt(bf.verdict(slope_trace).ess_bulk)
    assert np.all(np.abs(found - exact) < 4 * errors)


def test_the_predictive_p_value_is_near_the_papers(slope, slope_trace):
    assert bf.verdict(slope_trace).p_value == pytest.approx(bf.fit(slope).p_value, abs=0.08)
