"""Compression changes no result, anywhere within the bounds."""

import itertools

import numpy as np
import pytest
from scipy import stats

from bayesfit.model import built_of
from bayesfit.prediction import source
from bayesfit.prediction.template import TemplateFold

PEAK = "exp(-0.5 * ((t - m) / s)**2) / s"
SLOPES = {"a": (0.5, -2, 2), "b": (0.3, -1, 1)}
# A weight, its parameters, and the fold that it must get. Those made to break compression may get any.
WEIGHTS = {
    "linear": ("w * (1 + a * t)", {"a": (1, -2, 10)}, "exact moments"),
    "morphing": ("w * (1 + a * t + b * u * v)**2", SLOPES, "exact moments of 6"),
    "cancelling": ("(t + 1e6 - m)**2", {"m": (0, -1, 1e6 + 2)}, "exact moments"),
    "smooth": ("w * exp(a * t) * (2 + sin(5 * b * t))", SLOPES, "interpolation in t on"),
    "several terms": ("w * exp(a * t) + v**2 * t**2 / (2 + b * t)", SLOPES, "interpolation in t on"),
    "two variables": ("w * exp(a * t * u + b * u**2) / (3 + a * t)", SLOPES, "interpolation in t, u"),
    "two terms, two variables": ("w * exp(a * t) + v**2 * cos(b * u)", SLOPES, "interpolation in t, u"),
    "branches": ("where(u > 0, (0.1 + t)**a, w * exp(b * t))", SLOPES, "interpolation in t"),
    "three variables": ("1 / (1 + (a * t + b * u - v)**2)", SLOPES, "event kernel"),
    "negative weights": ("(v + 0.3) * exp(a * t + b * t**2)", SLOPES, "interpolation"),
    "wide peak": (f"1 + {PEAK}", {"m": (0.5, 0, 1), "s": (0.1, 0.02, 1)}, "interpolation"),
    "narrow peak": (f"1 + {PEAK}", {"m": (0.5, 0, 1), "s": (0.1, 1e-4, 1)}, ""),
    "narrow peak in place": ("1 + s / ((t - 0.37)**2 + s**2)", {"s": (0.1, 1e-4, 1)}, "interpolation"),
    "peak alone": (PEAK, {"m": (0.5, 0.4, 0.6), "s": (0.2, 0.01, 1)}, ""),
    "threshold": ("where(t > m, 1 + a, 1)", {"m": (0.5, 0, 1), "a": (1, 0, 3)}, ""),
    "root threshold": ("0.1 + sqrt(max(t - m, 0))", {"m": (-0.5, -0.6, 0.9)}, ""),
    "sharp step": ("2 + tanh((t - m) / s)", {"m": (0.5, 0, 1), "s": (0.3, 1e-4, 0.5)}, ""),
    "oscillation": ("1 - a * sin(k * t)**2", {"a": (0.5, 0, 1), "k": (3, 0, 3000)}, ""),
    "oscillation in 1/E": ("1 - a * sin(k / E)**2", {"a": (0.5, 0, 1), "k": (1, 0.1, 10)}, ""),
    "six decades": ("E**-g * exp(-E / c)", {"g": (0.2, -1, 3), "c": (3e3, 10, 1e5)}, ""),
    "broken power law": ("(1 + E / c)**-g", {"g": (0.2, 0, 3), "c": (1, 0.01, 1e4)}, "interpolation"),
    "undefined in indices": ("sqrt(t + a) + log(2 + b * t)", {"a": (1, -0.5, 2), "b": (0, -3, 1)}, ""),
}


def points(parameters):
    """The corners, and points drawn evenly and, to reach narrow widths, evenly in the logarithm."""
    rng, (start, low, high) = np.random.default_rng(5), np.array(list(parameters.values()), float).T
    shares = np.vstack([rng.random((20, len(low))), 10 ** rng.uniform(-5, 0, (20, len(low)))])
    mixed = rng.permuted(shares, axis=0)
    rows = [start, *itertools.product(*zip(low, high, strict=True)), *(low + (high - low) * mixed)]
    return [dict(zip(parameters, row, strict=True)) for row in rows]


@pytest.mark.parametrize("counts", [1e3, 1e8])
@pytest.mark.parametrize("name", WEIGHTS)
def test_auto_agrees_with_the_events(name, counts, build, simulate):
    (weight, parameters, expected), events = WEIGHTS[name], simulate(20_000)
    auto, exact = (build(events, weight, parameters, counts=counts, fold=fold) for fold in ("auto", "events"))
    # More data call for more nodes, which in two variables can cost more than these few events.
    assert expected in repr(auto) or ("t, u" in expected and counts > 1e3)
    assert "event kernel" in repr(exact)
    widths = np.array([high - low for _, low, high in parameters.values()])
    for values in points(parameters):
        cost = exact.cost(values)
        assert auto.cost(values) == pytest.approx(cost, rel=1e-6, abs=1e-6), values
        found, slopes = (np.array(list(model.gradient(values).values())) * widths for model in (auto, exact))
        assert np.all(np.abs(found - slopes) <= 1e-6 * (1 + cost + np.abs(slopes))), values
    vectors = [list(values.values()) for values in points(parameters)]
    assert built_of(auto).compression_faults(np.array(vectors)) == []


def test_far_beyond_the_bounds_the_events_take_over(build, simulate):
    events, parameters = simulate(5000), {"m": (0.5, 0.4, 0.6), "s": (0.3, 0.2, 1)}
    model, values = build(events, f"1 + {PEAK}", parameters), {"m": 0.31, "s": 1e-3}
    assert "interpolation" in repr(model)
    weights = 1 + np.sqrt(2 * np.pi) * stats.norm.pdf(events["t"], 0.31, 1e-3)
    expected = np.histogram(events["x"], 8, (0, 1), weights=weights)[0]
    np.testing.assert_allclose(model.predict(values)["main"].values, expected, rtol=1e-11)


def test_spoiled_sums_are_noticed(build, simulate):
    built = built_of(build(simulate(5000), "exp(a * t)", {"a": (1, 0, 2)}))
    fold = built.samples[0].fold
    fold.moments *= 1 + 1e-7
    del fold.routine
    assert "disagrees with its events" in built.compression_faults([np.ones(1)])[0]


@pytest.mark.parametrize("name", ["morphing", "smooth", "two variables"])
def test_events_in_memory_are_summed_in_chunks(name, build, simulate, monkeypatch):
    events, (weight, parameters, expected) = simulate(5000), WEIGHTS[name]
    monkeypatch.setattr(source, "_CHUNK_ROWS", 700)
    model, values = build(events, weight, parameters), {"a": 1.5, "b": -0.7}
    assert expected in repr(model)
    assert model.cost(values) == pytest.approx(build(events, weight, parameters, fold="events").cost(values))


def check_fluctuates(fold, values, count):
    """Over resamplings, W has the mean W and the variance V, and V has the mean V."""
    rng, (sumw, sumw2) = np.random.default_rng(8), fold(values)[0]
    twins = [fold.resampled(rng) for _ in range(count)]
    draws = np.array([twin(values)[0] for twin in twins])
    pulls = (draws[:, 0] - sumw) / np.sqrt(sumw2)
    assert np.abs(pulls.mean(axis=0)).max() < 4.5 / np.sqrt(count)
    assert abs((pulls**2).mean() - 1) < 4.5 * np.sqrt(2 / pulls.size)
    assert np.all(np.abs(draws[:, 1].mean(axis=0) - sumw2) <= 4.5 * draws[:, 1].std(axis=0) / np.sqrt(count))
    assert np.array_equal(fold(values)[0], [sumw, sumw2])
    return twins


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize(
    ("weight", "kind"),
    [
        ("w", "summed once"),
        ("w * (1 + a * t)", "exact moments"),
        ("w * exp(a * t)", "interpolation"),
        ("1 + abs(a * t - u * v + w)", "event kernel"),
        (lambda w, t, a: w * np.exp(float(a) * t), "Python function"),
    ],
)
def test_resampled_events(weight, kind, streamed, build, simulate, tmp_path, monkeypatch):
    # Two files with the same events show whether the files are resampled independently.
    events = simulate(400)
    for name in "12":
        np.savez(tmp_path / name, **events)
    monkeypatch.setattr(source, "KEPT_BYTES", 0 if streamed else 1e9)
    model = build(tmp_path / "*.npz", weight, {} if weight == "w" else {"a": (1, 0, 2)})
    fold = built_of(model).samples[0].fold
    assert kind in fold.description
    twins = check_fluctuates(fold, np.full(len(fold.names), 1.5), 100)
    totals = [twin.entries.sum() for twin in twins]
    assert stats.chi2.cdf(
        np.sum((totals - fold.entries.sum()) ** 2) / fold.entries.sum(), 100
    ) == pytest.approx(0.5, abs=0.4999)
    if fold.fallback:
        assert twins[0].agrees_with_events(np.array([[0.7]]))


def test_resampled_templates():
    sumw, sumw2 = np.array([50.0, 3, 1e6, -20, 0.1, 0]), np.array([50.0, 0.5, 1e3, 30, 4, 2])
    check_fluctuates(TemplateFold(sumw, sumw2, np.ones(6)), np.empty(0), 2000)
    exact = TemplateFold(sumw, np.zeros(6), np.zeros(6)).resampled(np.random.default_rng(0))
    assert np.array_equal(exact(np.empty(0))[0], [sumw, np.zeros(6)])
