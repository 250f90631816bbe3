import numpy as np
import pytest
from scipy import optimize

import bayesfit as bf


def events(seed, size):
    rng = np.random.default_rng(seed)
    t = rng.uniform(0, 1, size)
    return {
        "x": t + rng.normal(0, 0.1, size),
        "y": rng.uniform(-1.1, 1.1, size),
        "z": rng.exponential(1, size),
        "t": t,
        "w": rng.uniform(0.5, 1.5, size),
        "kind": rng.integers(0, 3, size) * 1.0,
    }


@pytest.fixture
def sim():
    return events(1, 3000)


@pytest.fixture
def data():
    return events(2, 900)


@pytest.fixture
def edges():
    return np.linspace(0, 1, 7)


@pytest.fixture
def build(sim, data, edges):
    """A model of one sample, with any argument of Simulation, Channel or Model replaced."""

    def build(events=sim, weight="w * (1 + a * t)", *, scale="1", per_bin=None, more=None, **options):
        channel = {"data": data, "bins": {"x": edges}}
        channel |= {key: options.pop(key) for key in bf.Channel.__dataclass_fields__ if key in options}
        signal = bf.Simulation(events, weight=weight, scale=scale, per_bin=per_bin)
        channel.setdefault("samples", {"signal": signal, **(more or {})})
        options.setdefault("parameters", {"a": bf.Parameter(0.5, bounds=(-0.9, 10))})
        return bf.Model(bf.Channel(**channel), **options)

    return build


@pytest.fixture
def binned():
    """W, V and the number of events per bin, by NumPy."""

    def binned(table, bins, weights=1.0):
        sample = np.column_stack([table[name] for name in bins])
        weights = np.broadcast_to(weights, len(sample))
        return np.array(
            [np.histogramdd(sample, list(bins.values()), weights=weights**k)[0] for k in (1, 2, 0)]
        )

    return binned


@pytest.fixture
def median():
    """The paper's formula as printed, minimised over the probabilities by a general minimiser."""

    def median(n, w, v, n2):
        n, w, v = (np.ravel(item).astype(float) for item in (n, w, v))
        n1, r = n.sum(), w / v

        def statistic(logits, kept):
            p = np.exp(logits) / np.exp(logits).sum()
            s = np.sqrt((r * p)[kept].sum() * (r * w**2 / p)[kept].sum()) - (r * w)[kept].sum()
            return (n**2 / p).sum() / n1 - n1 + s**2 / n2 + 2 * s

        start = np.log(n / n1 + w / w.sum())
        fits = [
            optimize.minimize(statistic, start, (kept,), jac="cs", tol=1e-10)
            for kept in ~np.eye(len(n), dtype=bool)
        ]
        return pytest.approx(np.median([fit.fun for fit in fits]), rel=1e-7, abs=1e-7)

    return median


@pytest.fixture
def check_gradient():
    def check_gradient(model, values):
        expected = {
            name: (model.cost({**values, name: x + 1e-6}) - model.cost({**values, name: x - 1e-6})) / 2e-6
            for name, x in values.items()
        }
        assert model.gradient(values) == pytest.approx(expected, rel=1e-5, abs=1e-5)

    return check_gradient
