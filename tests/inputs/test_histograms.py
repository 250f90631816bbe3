"""Histograms as arrays, as UHI objects and in ROOT files."""

import pickle

import boost_histogram as bh
import hist
import numpy as np
import pandas as pd
import pytest
import uproot
from uproot.writing.identify import to_TAxis, to_TH1x

from bayesfit.errors import InputError
from bayesfit.inputs import Binned, BinnedTable, is_histogram, read_histogram

AXES = {"x": np.linspace(-0.3, 0.6, 4), "y": [0, 1, 3], "z": [0, 1, 2, 3, 4]}
RNG = np.random.default_rng(2)
EVENTS = {name: RNG.uniform(edges[0], edges[-1], 500) for name, edges in AXES.items()}
WEIGHTS = RNG.uniform(0.5, 2, 500)


def filled(names, weighted):
    axes = [hist.axis.Variable(AXES[name], name=name) for name in names]
    histogram = hist.Hist(*axes, storage=hist.storage.Weight() if weighted else hist.storage.Double())
    return histogram.fill(*(EVENTS[name] for name in names), weight=WEIGHTS if weighted else None)


def by_hand(names, weights):
    return np.histogramdd([EVENTS[n] for n in names], [AXES[n] for n in names], weights=weights)[0]


def test_binned_keeps_a_frozen_copy():
    values = np.array([1.0, 2.0])
    binned = Binned(values, [3, 4], entries=5, axes={"x": [0, 1, 2]})
    values[0] = 9
    for each in (binned, pickle.loads(pickle.dumps(binned))):
        assert (each.values.tolist(), each.variances.tolist(), each.entries) == ([1, 2], [3, 4], 5)
        assert not any(array.flags.writeable for array in (each.values, each.variances, each.axes["x"]))
    with pytest.raises(AttributeError):
        binned.entries = 3
    assert Binned([1]).variances is None


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"values": [1, np.nan]}, "bin 1.*nan"),
        ({"values": np.ma.masked_array([1, 2], [0, 1])}, "bin 1.*nan"),
        ({"values": [[1, 2], [3]]}, "real numbers"),
        ({"values": [1j]}, "real numbers"),
        ({"values": 3}, "each bin"),
        ({"values": [1, 2], "variances": [1]}, "shape"),
        ({"values": [1, 2], "variances": [1, -1]}, "negative"),
        ({"values": [1], "entries": -1}, "entries"),
        ({"values": [1], "entries": 0}, "entries"),
        ({"values": [1], "axes": {"x": [1, 0]}}, "increasing"),
        ({"values": [1], "axes": {"x": [0, 1, 2]}}, "shape"),
    ],
)
def test_bad_binned(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Binned(**arguments)


def test_to_hist_keeps_names_edges_and_variances():
    values, variances = by_hand("xyz", WEIGHTS), by_hand("xyz", WEIGHTS**2)
    histogram = Binned(values, variances, axes=AXES).to_hist()
    assert histogram.axes.name == ("x", "y", "z")
    np.testing.assert_equal([axis.edges for axis in histogram.axes], list(AXES.values()))
    np.testing.assert_equal((histogram.values(), histogram.variances()), (values, variances))


@pytest.mark.parametrize("in_file", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("names", ["x", "xy", "yx", "xyz", "zxy"])
def test_axes_are_put_in_the_channels_order(names, weighted, in_file, tmp_path):
    source = filled(names, weighted)
    if in_file:
        with uproot.recreate(tmp_path / "f.root") as file:
            file["folder/h"] = source
        source = f"{tmp_path}/f.root:folder/h"
    assert is_histogram(source)
    order = sorted(names)
    histogram = read_histogram(source, {name: AXES[name] for name in order})
    np.testing.assert_allclose(histogram.values, by_hand(order, WEIGHTS if weighted else None))
    if weighted:
        np.testing.assert_allclose(histogram.variances, by_hand(order, WEIGHTS**2))
    else:
        assert histogram.variances is None
    assert (histogram.entries, histogram.notes) == (None, ())


@pytest.mark.parametrize(
    ("entries", "total", "expected"),
    [(12, 7.5, 12), (2, 0, None), (12.4, 7.5, None), (3, 7.5, None)],
    ids=["filled", "set-by-hand", "effective", "too-few"],
)
def test_root_entries_count_only_when_they_are_fills(entries, total, expected):
    contents, sumw2 = np.array([0, 2.5, 5, 0]), np.array([0, 2.0, 4, 0])
    source = to_TH1x("h", "", contents, entries, total, 6, 0, 0, sumw2, to_TAxis("xaxis", "", 2, 0, 2))
    assert read_histogram(source).entries == expected


def test_edges_may_differ_only_by_rounding():
    source = bh.Histogram(bh.axis.Regular(3, np.float32(-0.3), np.float32(0.6))).fill([0.1, 5, 7])
    histogram = read_histogram(source, {"x": AXES["x"]})
    assert histogram.values.tolist() == [0, 1, 0]
    assert "hold 2," in histogram.notes[0]
    with pytest.raises(InputError, match="Edge 1 of 'x'"):
        read_histogram(source, {"x": [-0.3, 0.001, 0.3, 0.6]})
    with pytest.raises(InputError, match="Edge 0 of 'x'"):
        read_histogram(Binned([1, 1], axes={"x": [1e-3, 1, 1e9]}), {"x": [2e-3, 1, 1e9]})


@pytest.mark.parametrize("axis", [bh.axis.Integer(0, 2), bh.axis.IntCategory([0, 1])])
def test_whole_numbers_must_fall_in_their_bins(axis):
    source = bh.Histogram(axis).fill([0, 1, 1])
    assert read_histogram(source, {"pid": [-0.5, 0.5, 1.5]}).values.tolist() == [1, 2]
    with pytest.raises(InputError, match="category 0"):
        read_histogram(source, {"pid": [1, 2, 3]})


@pytest.mark.parametrize(
    ("source", "observables", "cause"),
    [
        (Binned([1, 2.5, 3]), "x", "bin 1.*2.5.*variances"),
        (Binned([1, -2, 3]), "x", "bin 1.*-2.*variances"),
        (Binned([1, 2]), "x", "shape"),
        (filled("xy", False), "x", "shape"),
        (filled("yz", False), "xy", "only partly match"),
        (filled("x", False).fill([0.1], weight=2), "x", "variances.*unknown"),
        (hist.Hist(hist.axis.Variable(AXES["x"]), storage=hist.storage.Mean()), "x", "profile"),
        ([1, 2, 3], "x", "not a histogram"),
    ],
)
def test_bad_histograms(source, observables, cause):
    with pytest.raises(InputError, match=cause):
        read_histogram(source, {name: AXES[name] for name in observables})


def test_tables_are_not_histograms(tmp_path):
    (tmp_path / "data.csv").write_text("x\n1\n2\n")
    frame = pd.DataFrame({"values": [1], "variances": [1]})
    assert not any(map(is_histogram, [frame, {"x": [1]}, tmp_path / "data.csv", [tmp_path / "data.csv"]]))
    assert is_histogram(BinnedTable(frame, values="values"))
