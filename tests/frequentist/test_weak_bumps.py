"""Confidence sets of many pieces, against dense grids that use nothing of the library."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.ndimage import find_objects, label

import bayesfit as bf
from bayesfit.optimize import intervals
from tests.measurements.search import WeakBump, exact


def bump(seed):
    """Odd seeds have thin bins, and so walls."""
    return WeakBump(np.random.default_rng(seed), [30.0, 1.2][seed % 2])


@pytest.mark.parametrize("seed", [1, 7, 8, 10, 23, 33, 37])
def test_the_segments_hold_every_point_below_the_threshold(seed):
    missed, best = bump(seed).missed()
    assert (missed, best.valid) == ([], True)
    assert not any("was not found" in note for note in best.notes)


def test_a_deep_broad_dip_does_not_hide_a_weak_narrow_one():
    data = bump(0)
    counts = """36 32 32 31 29 35 42 28 37 26 27 30 23 24 34 27 39 33 20 34 34 44 30 30 33 24 23 31 36 30
        23 33 25 24 36 23 23 32 35 36 25 27 25 33 27 34 31 32 25 21 37 34 28 31 32 19 27 26 25 18"""
    data.counts = np.array(counts.split(), dtype=int)
    missed, best = data.missed()
    assert missed == [] and any(a < 36 < b for a, b in best.intervals["m"].segments)


def test_a_segment_whose_end_is_not_found_gets_a_note(monkeypatch):
    def failing_elsewhere(profile, side, rise, start):
        end = find_end(profile, side, rise, start)
        return replace(end, kind="failed") if abs(start.x[1] - 22) > 15 else end

    find_end = intervals.find_end
    monkeypatch.setattr(intervals, "find_end", failing_elsewhere)
    notes = bf.fit(bump(8).model(), cl=0.95, intervals=["m"]).notes
    assert any("'m', the end of a segment was not found" in note for note in notes)


def test_a_surface_is_in_the_lowest_valley_beside_walls():
    data = bump(5)
    found = bf.scan(data.model(), ["a", "s"], points=15, ranges={"a": (-8, 12)})
    positions = np.linspace(2, 58, 561)[:, None]
    rises = (
        np.array([data.cost(a, positions, found.axes["s"]).min(axis=0) for a in found.axes["a"]]) - found.cost
    )
    inside = rises < found.levels[0.95]
    assert inside.sum() > 20 and (found.rise[inside] < rises[inside] + 0.02).all()


@pytest.mark.parametrize("seed", [0, 6])
def test_a_surface_has_a_point_in_every_region(seed):
    data = bump(seed)
    found, (m, _, costs) = bf.scan(data.model(), ["m", "s"]), data.grid()
    seen = found.axes["m"][(found.rise < found.levels[0.95]).any(axis=1)]
    assert found.rise.shape == (31, 31) and (np.diff(found.axes["m"]) > 0).all()
    for region in find_objects(label(costs < found.cost + found.levels[0.95], np.ones((3, 3)))[0]):
        if costs[region].min() < found.cost + 5:
            assert ((seen > m[region].min() - 0.2) & (seen < m[region].max() + 0.2)).any()


def test_a_derived_quantity_is_not_scanned():
    with pytest.raises(bf.InputError, match="'edge' is a derived quantity"):
        bf.scan(bump(0).model(), "edge")


def test_peaks_trade_places_where_unequal_bounds_allow_it_only_at_another_minimum():
    rng, x = np.random.default_rng(3), np.arange(60) + 0.5
    places = rng.permutation([12, 29, 46]) + rng.uniform(-4, 4, 3)
    places[1] = places[0] + rng.uniform(4, 7)
    lines = [(rng.uniform(90, 350), m, rng.uniform(1, 2.5)) for m in places]
    counts = rng.poisson(30 + sum(n * stats.norm.pdf(x, m, s) for n, m, s in lines))
    bounds = {
        "n": [(0, 1000), (0, 260), (0, 600)],
        "m": [(0, 60), (2, 52), (8, 60)],
        "s": [(0.6, 5), (0.8, 2.2), (1.2, 6)],
    }
    parameters = {
        f"{kind}{i}": bf.Parameter(start, bounds=bounds[kind][i])
        for i in range(3)
        for kind, start in (("n", 100), ("m", 15 + 15 * i), ("s", 2))
    }
    scale = "30" + "".join(
        f" + n{i} * exp(-0.5 * ((c - m{i}) / s{i})**2) / s{i} / sqrt(2 * pi)" for i in range(3)
    )
    sample = bf.Template(exact(np.ones(60)), scale=scale, per_bin={"x": x, "c": x})
    channel = bf.Channel(data=bf.Binned(counts), bins={"x": range(61)}, samples={"s": sample})
    model = bf.Model(channel, parameters=parameters, statistic="poisson")
    best = bf.fit(model, cl=0.95, intervals=["m2"])
    # From restarts of SciPy's L-BFGS-B.
    point = dict(zip(parameters, [215.14, 46.73, 2.31, 109.38, 43.02, 1.38, 135.57, 12.5, 1.67], strict=True))
    assert model.cost(point) < best.cost + 0.2
    assert best.intervals["m2"].segments[0] == pytest.approx((11.48, 15.03), abs=0.01)
