"""A correlated constraint and a covariance across two channels: the true generator against `calibrate`."""

import functools

import numpy as np

import bayesfit as bf
from tests.measurements.common import SEED, fitted, many, summary

TOYS, BINS = 2000, 8
CENTRES = (np.arange(BINS) + 0.5) / BINS
SIGNAL = np.outer([60, 150], np.exp(-0.5 * ((CENTRES - 0.5) / 0.15) ** 2))
FALLING, RISING = np.outer([900, 300], np.exp(-2 * CENTRES)), np.outer([300, 200], 0.3 + CENTRES)

FLUX = np.array([[1, 0.6], [0.6, 1]]) * np.outer([0.05, 0.08], [0.05, 0.08])
# Fractional errors of 4%, which neighbouring bins share, and the two channels to 70%.
DETECTOR = 0.04**2 * np.kron([[1, 0.7], [0.7, 1]], np.exp(-np.abs(CENTRES[:, None] - CENTRES) / 0.3))


def experiment(statistic, rng):
    """New counts, a new detector response and a new measurement of the fluxes, all drawn by NumPy alone."""
    response = 1 + rng.multivariate_normal(np.zeros(2 * BINS), DETECTOR).reshape(2, BINS)
    counts = rng.poisson((SIGNAL + FALLING + RISING) * response)

    def channel(i):
        samples = {
            name: bf.Template(bf.Binned(shape[i], 0), scale=scale)
            for name, shape, scale in [
                ("signal", SIGNAL, "a"),
                ("falling", FALLING, "flux[0]"),
                ("rising", RISING, "flux[1]"),
            ]
        }
        return bf.Channel(data=bf.Binned(counts[i]), bins={"x": np.linspace(0, 1, BINS + 1)}, samples=samples)

    return bf.Model(
        {"near": channel(0), "far": channel(1)},
        parameters={"a": bf.Parameter(1, bounds=(-2, 4)), "flux": bf.Parameter([1.0, 1.0])},
        constraints={
            "beam": bf.Constraint(["flux"], mean=rng.multivariate_normal([1, 1], FLUX), covariance=FLUX)
        },
        covariances={"detector": bf.Covariance(DETECTOR, over=["near", "far"], fractional=True)},
        statistic=statistic,
    )


def report(checkpoint):
    for statistic in ("gaussian", "poisson"):
        make = functools.partial(experiment, statistic)
        truly = many(f"correlations, {statistic}", functools.partial(fitted, make), TOYS, checkpoint)
        model = make(np.random.default_rng(SEED))
        # Under `poisson` the covariance is a vector of parameters, whose truth is as good as any other.
        values = {"a": 1, "flux": [1, 1]}
        study = bf.calibrate(
            model, toys=TOYS, values=values, intervals=["a"], seed=SEED, checkpoint=checkpoint
        )
        row = study.table.loc["a"]
        print(f"{statistic}\n  generator: {summary(truly)}")
        print(
            f"  calibrate: size {100 * study.size:.1f} ± {100 * study.size_error:.1f} | coverage "
            f"{100 * row['coverage']:.1f} ± {100 * row['coverage_error']:.1f} | mean {1 + row['bias']:.3f} | "
            f"spread {row['spread']:.3f} | failed {study.failed} of {TOYS}",
            flush=True,
        )
