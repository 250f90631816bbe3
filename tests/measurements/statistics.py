"""Size, coverage and spread of every statistic and kind of data, on the same toys of Example 1."""

import functools

import numpy as np

import bayesfit as bf
from tests.measurements.common import fitted, many, summary

TOYS = 5000


def _example(rng, n_data=5000, **options):
    return bf.examples.example1(n_data=rng.poisson(n_data), seed=rng, **options)


def plain(statistic, rng, merge=None, **options):
    example = _example(rng, **options)
    if statistic != "poisson":
        return bf.Model(example.channel(merge=merge), parameters=example.parameters, statistic=statistic)
    signal = bf.Simulation(example.simulation, weight=example.weight, scale="rate / (1 + a / 2)")
    parameters = {**example.parameters, "rate": bf.Parameter(1, bounds=(0.001, 100))}
    return bf.Model(
        example.channel(samples={"signal": signal}, merge=merge), parameters=parameters, statistic=statistic
    )


def efficiency(statistic, rng):
    """The efficiency falls from 1 to 0.2 over the true range, and each event is weighted with its inverse."""
    example = _example(rng)
    chance = 1 - 0.8 * example.data["x_true"]
    seen = rng.random(len(chance)) < chance
    channel = example.channel(data={"x": example.data["x"][seen], "w": 1 / chance[seen]}, data_weight="w")
    return bf.Model(channel, parameters=example.parameters, statistic=statistic)


def subtraction(statistic, rng):
    """A flat background of a tenth of the signal, less an independent sample of it with weight −1."""
    example = _example(rng)
    within, sideband = (rng.uniform(*example.range, rng.poisson(500)) for _ in range(2))
    x = np.concatenate([example.data["x"], within, sideband])
    weights = np.where(np.arange(len(x)) < len(x) - len(sideband), 1.0, -1.0)
    return bf.Model(
        example.channel(data={"x": x, "w": weights}, data_weight="w"),
        parameters=example.parameters,
        statistic=statistic,
    )


CASES = {
    **{name: functools.partial(plain, name) for name in ("median", "all-bins", "poisson", "pearson")},
    "median, merge=250": functools.partial(plain, "median", merge=250),
    "median, efficiency": functools.partial(efficiency, "median"),
    "median, subtraction": functools.partial(subtraction, "median"),
}
THIN = {
    f"{statistic}, {n_data} data, {n_simulated} simulated, merge={merge}": functools.partial(
        plain, statistic, merge=merge, n_data=n_data, n_simulated=n_simulated
    )
    for statistic, n_data, n_simulated, merge in [
        ("median", 200, 5000, None),
        ("median", 50, 5000, None),
        ("poisson", 50, 5000, None),
        ("median", 5000, 150, None),
        ("median", 5000, 150, True),
    ]
}


def _report(cases, toys, checkpoint):
    for name, make in cases.items():
        print(f"{name}: {summary(many(name, functools.partial(fitted, make), toys, checkpoint))}", flush=True)


def report(checkpoint):
    _report(CASES, TOYS, checkpoint)


def report_thin_bins(checkpoint):
    _report(THIN, 2000, checkpoint)
