"""A linear model with normal errors, whose fit and posterior are known exactly."""

import numpy as np
import pytest

import bayesfit as bf


def linear_model(count):
    """A signal over a background that has a correlated factor for every two bins. Also the exact solution."""
    rng, x = np.random.default_rng(count), np.arange(2 * count) + 0.5
    owner, errors = np.arange(2 * count) // 2, rng.uniform(3, 6, 2 * count)
    signal, background = 20 * np.exp(-0.5 * ((x / count - 1) / 0.2) ** 2), rng.uniform(80, 120, 2 * count)
    prior = 0.05**2 * np.exp(-np.abs(np.subtract.outer(*[np.arange(count)] * 2)) / 7)
    factors = 1 + np.linalg.cholesky(prior) @ rng.normal(size=count)
    data = rng.normal(signal + background * factors[owner], errors)
    samples = {
        "signal": bf.Template(bf.Binned(signal, 0), scale="mu"),
        "background": bf.Template(bf.Binned(background, 0), scale="f[k]", per_bin={"x": x, "k": owner}),
    }
    bins = {"x": np.arange(2 * count + 1)}
    model = bf.Model(
        bf.Channel(data=bf.Binned(data, errors**2), bins=bins, samples=samples, counting="observed"),
        parameters={"mu": bf.Parameter(1, bounds=(-20, 20)), "f": bf.Parameter([1] * count)},
        statistic="gaussian",
        constraints={"outside": bf.Constraint(["f"], mean=1, covariance=prior)},
    )
    design = np.column_stack([signal, background[:, None] * np.eye(count)[owner]]) / errors[:, None]
    outside = np.pad(np.linalg.inv(prior), (1, 0))
    covariance = np.linalg.inv(design.T @ design + outside)
    return model, covariance @ (design.T @ (data / errors) + outside.sum(axis=1)), covariance


def test_the_fit_with_a_thousand_correlated_factors():
    model, values, covariance = linear_model(1000)
    errors, asked = np.sqrt(np.diag(covariance)), {"mu": 0, "f[0]": 1, "f[500]": 501}
    best = bf.fit(model, intervals=list(asked))
    assert best.valid and best.ndof == 1999
    assert np.abs((np.array(list(best.values.values())) - values) / errors).max() < 1e-3
    for name, j in asked.items():
        ends = best.intervals[name].lower, best.intervals[name].upper
        assert ends == pytest.approx(values[j] + errors[j] * np.array([-1, 1]), abs=4e-3 * errors[j])
    assert len(repr(model).splitlines()) < 60 and len(repr(best).splitlines()) < 60
