"""The spread and coverage of dm2 in IceCube's public data."""

import bayesfit as bf
from tests.benchmarks.kernels import ICECUBE
from tests.measurements.common import SEED


def report(checkpoint):
    model = bf.load(ICECUBE / "analysis.toml")
    print(
        bf.calibrate(model, toys=200, seed=SEED, intervals=["dm2"], cl=(0.6827, 0.95), checkpoint=checkpoint)
    )
