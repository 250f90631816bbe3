"""`calibrate` against toys from the true generator, and the coverage of both kinds of interval."""

import functools

import numpy as np

import bayesfit as bf
from tests.measurements.common import SEED, fitted, many, percent, summary

TOYS = 5000


def example1(n_simulated, rng):
    return bf.examples.example1(n_simulated=n_simulated, seed=rng).model()


def channels(count, rng):
    examples = [bf.examples.example1(n_data=2000, n_simulated=2000, bins=10, seed=rng) for _ in range(count)]
    return bf.Model(
        {f"c{i}": one.channel() for i, one in enumerate(examples)}, parameters=examples[0].parameters
    )


def _both(name, make, toys, checkpoint):
    truly = many(name, functools.partial(fitted, make), toys, checkpoint)
    study = bf.calibrate(
        make(np.random.default_rng(SEED)), toys=toys, values={"a": 1}, seed=SEED, checkpoint=checkpoint
    )
    print(f"{name}\n  generator: {summary(truly)}")
    print(
        f"  calibrate: size {100 * study.size:.1f} ± {100 * study.size_error:.1f} | coverage "
        f"{100 * study.coverage['a']:.1f} ± "
        f"{100 * study.table['coverage_error']['a']:.1f} | mean {1 + study.bias['a']:.3f} | failed "
        f"{study.failed} of {toys}"
    )
    return truly[truly["valid"]], study


def against_the_generator(checkpoint):
    for n_simulated in (5000, 500):
        _both(
            f"Example 1, {n_simulated} simulated", functools.partial(example1, n_simulated), TOYS, checkpoint
        )


def ten_channels(checkpoint):
    truly, study = _both("ten channels", functools.partial(channels, 10), 10_000, checkpoint)
    reference = np.sort(study.toys["p_value"].dropna())
    from_toys = (1 + np.searchsorted(reference, truly["p"].to_numpy(float), side="right")) / (
        1 + len(reference)
    )
    print(f"  generator, with the p-value from calibrate's toys: size {percent(from_toys < 0.05)}")


def both_kinds_of_interval(checkpoint):
    for example in (bf.examples.example1(seed=SEED), bf.examples.example2(seed=SEED)):
        print(example.title)
        options = {"toys": 1000, "cl": (0.6827, 0.95), "sample": True, "seed": SEED, "checkpoint": checkpoint}
        print(bf.calibrate(example.model(), values=example.truth, **options), flush=True)
