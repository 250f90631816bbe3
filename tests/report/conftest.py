import matplotlib.pyplot as plt
import numpy as np
import pytest

import bayesfit as bf


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def crowded():
    """A signal over a background with 300 nuisance parameters, and its fit."""
    rng, x = np.random.default_rng(1), np.arange(12)
    signal, background = 40 * np.exp(-((x - 6) ** 2) / 4), 400 * np.exp(-x / 6)
    shapes = {
        f"theta[{k}]": bf.Variation(bf.Binned(background * (1 + rng.normal(0, 0.003, 12)), 0))
        for k in range(300)
    }
    samples = {
        "signal": bf.Template(bf.Binned(signal, 0), scale="mu"),
        "background": bf.Template(bf.Binned(background, 0), systematics=shapes),
    }
    channel = bf.Channel(
        data=bf.Binned(rng.poisson(signal / 2 + background)), bins={"x": np.arange(13)}, samples=samples
    )
    parameters = {
        "theta": bf.Parameter([0.0] * 300, constraint=(0, 1)),
        "mu": bf.Parameter(1, bounds=(0, 10)),
    }
    model = bf.Model(channel, parameters=parameters, statistic="poisson")
    return model, bf.fit(model, intervals=["mu"])
