"""Counting experiments, and their exact answers from Poisson sums that use nothing of bayesfit."""

import numpy as np
from scipy import special, stats

import bayesfit as bf

QUIET = {"seed": 1, "executor": 1, "progress": False}


def exact(values):
    return bf.Binned(np.array(values, dtype=float), np.zeros(len(values)))


def experiment(counts, signal, background, *, scale="1", statistic="poisson", **parameters):
    """A yield `s` on a background, both without simulation errors."""
    samples = {"signal": bf.Template(exact(signal), scale="s")}
    if np.any(background):
        samples["background"] = bf.Template(exact(background), scale=scale)
    channel = bf.Channel(data=bf.Binned(counts), bins={"x": range(len(counts) + 1)}, samples=samples)
    return bf.Model(
        channel, parameters={"s": bf.Parameter(1, bounds=(0, 60)), **parameters}, statistic=statistic
    )


def p_values(count, background, signals):
    """Feldman and Cousins' p-value of each signal, for one bin."""
    n, means = np.arange(150), np.asarray(signals, dtype=float)[:, None] + background
    best = np.maximum(n, background)
    ratios = 2 * (means - special.xlogy(n, means) - best + special.xlogy(n, best))
    return (stats.poisson.pmf(n, means) * (ratios >= ratios[:, [count]] - 1e-12)).sum(axis=1)


def interval(count, background, cl=0.9, step=1e-3):
    """The outermost accepted signals on a grid."""
    signals = np.arange(0, 25, step)
    accepted = signals[p_values(count, background, signals) > 1 - cl]
    return accepted[0], accepted[-1]
