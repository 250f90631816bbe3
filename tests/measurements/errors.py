"""The breakdown's row for the simulation against new simulations, and the Asimov error against toys."""

import dataclasses
import functools

import numpy as np

import bayesfit as bf
from tests.measurements.common import SEED, many

TOYS = 1000


# Example 2 with the data of the manual, and with data whose best fit is the second solution, on a bound.
CASES = [
    (bf.examples.example1, SEED, "median"),
    *((bf.examples.example2, seed, "all-bins") for seed in (8, SEED)),
]


def _with_new_simulation(make, seed, statistic, rng):
    """The estimates from the same data with another simulation."""
    example = dataclasses.replace(make(seed=seed), simulation=make(seed=rng).simulation)
    best = bf.fit(example.model(statistic=statistic), intervals=False)
    return best.values if best.valid else {}


def report_simulation(checkpoint):
    for make, seed, statistic in CASES:
        example, work = make(seed=seed), functools.partial(_with_new_simulation, make, seed, statistic)
        title = f"{example.title}, seed {seed}, {statistic}"
        estimates = many(title, work, TOYS, checkpoint).dropna()
        print(f"{title}: {len(estimates)} valid fits")
        for name in estimates:
            table = bf.breakdown(example.model(statistic=statistic), name)
            row, half = (
                table["error"]["simulation"],
                np.ptp(np.quantile(estimates[name], [0.15865, 0.84135])) / 2,
            )
            print(
                f"  {name}: row {row:.4f}; half the central 68% {half:.4f}; ratio {row / half:.3f}; {table.notes}"
            )


def report_asimov(checkpoint):
    model = bf.examples.example1(seed=SEED).model()
    expected = bf.fit(model.asimov({"a": 1})).intervals["a"]
    toys = bf.calibrate(model, toys=TOYS, values={"a": 1}, seed=SEED, checkpoint=checkpoint).toys
    own, median = (expected.upper - expected.lower) / 2, (toys["a_upper"] - toys["a_lower"]).median() / 2
    print(f"Half the interval: Asimov {own:.4f}; the median of toys {median:.4f}; ratio {own / median:.3f}")
