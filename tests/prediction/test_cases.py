import pickle

import numpy as np
import pytest

from bayesfit.model import built_of
from bayesfit.prediction import source
from bayesfit.prediction.cases import cases

WEIGHT = "w * where(u > 0, where(v > 3, b, exp(a * t)), where(w < 9, 1 + b * sin(a * t) ** 2, log(-a)))"


def by_hand(events, a, b):
    t = events["t"]
    w = events["w"] * np.where(
        events["u"] > 0, np.where(events["v"] > 3, b, np.exp(a * t)), 1 + b * np.sin(a * t) ** 2
    )
    return np.array([np.histogram(events["x"], 8, (0, 1), weights=w**k)[0] for k in (1, 2)])


@pytest.mark.parametrize(("size", "count"), [(2000, 1), (30_000, 2)])
def test_events_sorted_into_cases_give_the_same_sums_and_slopes(simulate, build, size, count):
    events = simulate(size)
    fold = built_of(build(events, WEIGHT, {"a": (1, 0, 3), "b": (1, 0, 3)}, fold="events")).samples[0].fold
    assert len(cases(fold.weight, fold.events)) == count
    point = {"a": 1.3, "b": 0.7}
    found = fold([point[name] for name in fold.names])
    assert found[0] == pytest.approx(by_hand(events, **point), rel=1e-12)
    for slopes, name in zip(found[1:], fold.names, strict=False):
        up, down = (by_hand(events, **{**point, name: point[name] + step}) for step in (1e-6, -1e-6))
        assert slopes == pytest.approx((up - down) / 2e-6, rel=1e-6)


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize(
    ("taken", "fold"),
    [("exp(a * t)", "interpolation in t"), ("1 + a * t", "exact moments"), ("t", "exact moments")],
)
def test_a_branch_that_no_event_takes_does_not_prevent_compression(
    simulate, build, tmp_path, monkeypatch, taken, fold, streamed
):
    monkeypatch.setattr(source, "KEPT_BYTES", 0 if streamed else 1e9)
    np.savez(tmp_path / "events.npz", **simulate(3000))
    weight, parameters = (
        f"w * where(w < 9, {taken}, sin(b * u * v + a * t * t * w))",
        {"a": (1, 0, 3), "b": (1, 0, 3)},
    )
    auto, events = (
        build(tmp_path / "events.npz", weight, parameters, fold=way) for way in ("auto", "events")
    )
    assert fold in repr(auto)
    point = {"a": 2.2, "b": 0.3}
    assert auto.cost(point) == pytest.approx(events.cost(point), rel=1e-8)
    assert auto.gradient(point) == pytest.approx(events.gradient(point), rel=1e-6)
    assert pickle.loads(pickle.dumps(auto)).gradient(point) == auto.gradient(point)
