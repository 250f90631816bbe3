import numpy as np
import pytest
from scipy import stats

import bayesfit as bf
from tests.frequentist.test_derived import yields
from tests.measurements.search import oscillation


def test_one_parameter_of_one_is_the_cost_itself(slope):
    found = bf.scan(slope, "a", points=9, ranges={"a": (0, 2)})
    assert found.rise + found.statistic == pytest.approx([slope.cost({"a": a}) for a in np.linspace(0, 2, 9)])
    assert list(found.to_frame()) == ["a", "rise"]


def test_the_profile_crosses_one_at_the_ends_of_the_interval(peaks):
    found, interval = bf.scan(peaks, "a2"), bf.fit(peaks, intervals=["a2"]).intervals["a2"]
    assert np.interp([interval.lower, interval.upper], found.axes["a2"], found.rise) == pytest.approx(
        [1, 1], abs=0.05
    )
    assert min(found.rise[[0, -1]]) > found.levels[0.95]
    assert found.notes == []


def test_two_parameters_against_a_dense_search_of_the_third(peaks):
    found = bf.scan(peaks, ["a1", "a3"], cl=0.9, points=9)
    assert found.levels == {0.9: pytest.approx(stats.chi2.ppf(0.9, 2))}
    for a1, a3, rise in found.to_frame().query("rise < 8").to_numpy():
        exact = min(peaks.cost({"a1": a1, "a2": a2, "a3": a3}) for a2 in np.linspace(9.5, 10.6, 600))
        assert rise + found.statistic == pytest.approx(exact, abs=0.05)


def test_a_region_that_leaves_the_grid_is_noted(slope):
    assert "edge of the grid" in bf.scan(slope, "a", ranges={"a": (0.7, 0.9)}).notes[0]


def test_the_notes_of_the_fit_are_kept():
    model = yields([400, 170, 110, 85, 20], bounds=(0, 10))
    notes = bf.fit(model, intervals=False).notes
    assert ["at its bound" in notes[0], "p-value" in notes[1]] == [True, True]
    assert bf.scan(model, "mu", points=5).notes == notes


def test_minima_far_apart_each_get_their_share_of_the_grid():
    model = yields(signal="(mu / 10)**40", bounds=(-11, 11))
    found = bf.scan(model, "mu", cl=0.95, points=41)
    inside = found.axes["mu"][found.rise < found.levels[0.95]]
    assert min((inside < 0).sum(), (inside > 0).sum()) > 10
    assert (np.diff(found.axes["mu"]) > 0).all()
    assert (len(found.rise), found.logarithmic) == (41, ())


def test_a_range_over_decades_is_logarithmic_only_where_even_steps_would_miss_the_region():
    found = bf.scan(oscillation(np.random.default_rng(2), 0.25, 0.1), "dm2", ranges={"dm2": (1e-4, 0.1)})
    assert (found.logarithmic, found.rise.min() < 1) == (("dm2",), True)
    assert found.axes["dm2"] == pytest.approx(np.geomspace(1e-4, 0.1, 61))
    even = bf.scan(yields([310, 195, 140, 85, 52], bounds=(1e-9, 10)), "mu")
    assert (even.logarithmic, even.axes["mu"][0]) == ((), 1e-9)


@pytest.mark.parametrize(
    ("names", "options", "words"),
    [
        (["a1", "a2", "a3"], {}, "one parameter or two"),
        ("b", {}, "no parameter 'b'"),
        ("a1", {"points": 2}, "points"),
        ("a1", {"ranges": {"a1": (-1, 2)}}, "within"),
        ("a1", {"ranges": {"a2": (9, 10)}}, "not scanned"),
    ],
)
def test_bad_arguments(peaks, names, options, words):
    with pytest.raises(bf.InputError, match=words):
        bf.scan(peaks, names, **options)
