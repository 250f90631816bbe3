import numpy as np
import pytest

import bayesfit as bf


@pytest.fixture
def simulate():
    def simulate(size, seed=1):
        rng = np.random.default_rng(seed)
        t = rng.uniform(0, 1, size)
        x, u, w = t + rng.normal(0, 0.1, size), rng.uniform(-1, 1, size), rng.uniform(0.5, 1.5, size)
        return {"x": x, "t": t, "u": u, "w": w, "v": rng.normal(size=size), "E": 10 ** (6 * t - 2)}

    return simulate


@pytest.fixture
def build():
    """A model of eight bins. Each parameter is given as (start, low, high)."""

    def build(events, weight, parameters, *, counts=1000, **options):
        data = bf.Binned(np.rint(counts * np.array([0.8, 1, 1.1, 1.3, 1.2, 1.4, 1.5, 1.3])))
        samples = {"s": bf.Simulation(events, weight=weight)}
        channel = bf.Channel(data=data, bins={"x": np.linspace(0, 1, 9)}, samples=samples)
        parameters = {name: bf.Parameter(start, bounds=ends) for name, (start, *ends) in parameters.items()}
        return bf.Model(channel, parameters=parameters, **options)

    return build
