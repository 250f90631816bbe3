"""The coverage of Feldman–Cousins intervals for a signal fraction at and near zero."""

import functools

import numpy as np

import bayesfit as bf
from tests.measurements.common import many, percent

EDGES = np.linspace(0, 1, 11)


def signal_fraction(fraction, rng, statistic="median"):
    """1,000 events of a flat background and a peak, with templates of 5,000 simulated events each."""

    def counts(flat, peaked):
        return bf.Binned(
            np.histogram(np.concatenate([rng.random(flat), rng.normal(0.5, 0.1, peaked)]), EDGES)[0]
        )

    samples = {
        "background": bf.Template(counts(5000, 0), scale="1 - f"),
        "signal": bf.Template(counts(0, 5000), scale="f"),
    }
    data = counts(rng.poisson(1000 * (1 - fraction)), rng.poisson(1000 * fraction))
    channel = bf.Channel(data=data, bins={"x": EDGES}, samples=samples)
    return bf.Model(channel, parameters={"f": bf.Parameter(0.1, bounds=(0, 0.9))}, statistic=statistic)


def _interval(fraction, rng):
    model = signal_fraction(fraction, rng)
    found = bf.feldman_cousins(
        model, "f", toys=100, seed=int(rng.integers(2**32)), executor=1, progress=False
    )
    return {
        "toys": bool(found.lower <= fraction <= found.upper),
        "asymptotic": bool(found.asymptotic[0] <= fraction <= found.asymptotic[1]),
    }


def report(checkpoint):
    for fraction in (0.0, 0.02):
        rows = many(f"fraction {fraction}", functools.partial(_interval, fraction), 1000, checkpoint)
        print(
            f"f = {fraction}: 90% intervals cover {percent(rows['toys'])}; asymptotic ones "
            f"{percent(rows['asymptotic'])}",
            flush=True,
        )
