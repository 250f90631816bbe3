from decimal import Decimal

import hist
import numpy as np
import pytest
import uproot

import bayesfit as bf
from bayesfit.inputs import HistogramReader, is_histogram, read_histogram
from bayesfit.model.axes import read_axes
from bayesfit.prediction.binning import Binning

SPELLINGS = {
    "typed": lambda typed, step: typed,
    "range": lambda typed, step: {"bins": len(typed) - 1, "range": (typed[0], typed[-1])},
    "linspace": lambda typed, step: np.linspace(typed[0], typed[-1], len(typed)),
    "arange": lambda typed, step: np.arange(typed[0], typed[-1] + step / 2, step),
    "cumsum": lambda typed, step: np.cumsum([typed[0], *[step] * (len(typed) - 1)]),
    "hist": lambda typed, step: hist.axis.Regular(len(typed) - 1, typed[0], typed[-1]),
}
GRIDS = [
    ("0", "0.05", 20),
    ("-5", "0.1", 100),
    ("-0.3", "0.08", 20),
    ("91", "0.001", 700),
    ("0", "3e-31", 50),
]


def located(edges, values):
    return Binning(read_axes({"x": edges})).locate([np.asarray(values, np.float64)])


def decimals(start, step, count):
    return [float(Decimal(start) + i * Decimal(step)) for i in range(count + 1)]


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("grid", [*GRIDS, ("1e30", "7e28", 30)])
def test_a_typed_value_is_in_the_bin_that_starts_there(spelling, grid):
    typed, step = decimals(*grid), float(grid[1])
    edges, expected = SPELLINGS[spelling](typed, step), [*range(grid[2]), -1]
    assert located(edges, typed)[0].tolist() == expected
    assert located(edges, read_axes({"x": edges})["x"])[0].tolist() == expected
    assert located(edges, np.array(typed) - 1e-6 * step)[0].tolist() == [-1, *range(grid[2])]


@pytest.mark.parametrize("grid", GRIDS[:3])
def test_float32_values_and_edges(grid):
    typed, expected = decimals(*grid), [*range(grid[2]), -1]
    for edges in (typed, np.float32(typed), np.linspace(typed[0], typed[-1], len(typed), dtype=np.float32)):
        for values in (typed, np.float32(typed)):
            assert located(edges, values)[0].tolist() == expected


def test_fractions_and_the_top_edge():
    assert located({"bins": 49, "range": (0, 1)}, np.arange(49) / 49)[0].tolist() == list(range(49))
    assert located(np.arange(4) * 0.1, [0.3, 0.1 * 3, 0.31])[1] == 2
    assert located([0, 0.35], np.float32([0.35]))[1] == 1


def test_nothing_else_moves():
    rng = np.random.default_rng(0)
    for edges in (np.geomspace(1e-3, 1e9, 40), np.sort(rng.normal(size=30)), np.arange(65) / 64):
        values = np.r_[edges[:-1], edges[1:] - 1e-9 * np.diff(edges), rng.uniform(edges[0], edges[-1], 1000)]
        np.testing.assert_array_equal(located(edges, values)[0], np.digitize(values, edges) - 1)
    assert located([0, 0.15, 1], [np.nextafter(0.15, 0)])[0] == 0
    assert located([0, 2**24 + 1, 2**25], [2**24])[0] == 0


@pytest.mark.parametrize(
    "edges", [[-np.inf, 0, 1, 3, np.inf], [0, np.inf], [-np.inf, 0, np.inf], [-np.inf, np.inf]]
)
def test_infinite_edges(edges):
    values, binning = np.array([-1e300, -1, 0, 0.5, 1, 3, 1e300]), Binning(read_axes({"x": edges}))
    np.testing.assert_array_equal(binning.locate([values])[0], np.digitize(values, edges) - 1)
    assert binning.label(binning.size - 1).endswith("inf)")
    drawn = binning.finite_axes["x"]
    assert np.isfinite(drawn).all() and (np.diff(drawn) > 0).all()


def test_open_bins_in_tables_histograms_and_exclude():
    bins = {"x": [-np.inf, 0, 1, 2, np.inf]}
    with_flow = hist.Hist.new.Reg(2, 0, 2).Double().fill(np.repeat([-9, 0.5, 1.5, 70], [4, 5, 6, 7]))
    table = bf.BinnedTable({"x": [np.inf, -np.inf, 0, 1], "n": [7, 4, 5, 6]}, values="n")
    events = {"x": np.repeat([-1e9, 0.5, 1.5, 1e9], [4, 5, 6, 7])}
    samples = {"a": bf.Template(with_flow), "b": bf.Template(table), "c": bf.Simulation(events)}
    model = bf.Model(bf.Channel(data=events, bins=bins, samples=samples, exclude="x > 100"), parameters={})
    assert model.predict({})["main"].values[:3].tolist() == [12, 15, 18]
    assert (model.ndof, model.cost({})) == (1, pytest.approx(0, abs=1e-9))
    histogram = read_histogram(with_flow, {"x": [0, 1, 2, np.inf]})
    assert (histogram.values.tolist(), "hold 4," in histogram.notes[0]) == ([5, 6, 7], True)


def labelled(labels, values, path=None):
    axis = hist.axis.StrCategory(labels) if isinstance(labels[0], str) else hist.axis.IntCategory(labels)
    histogram = hist.Hist(axis, data=np.array(values, float))
    if path is None:
        return histogram
    with uproot.recreate(path) as file:
        file["h"] = histogram
    return f"{path}:h"


@pytest.mark.parametrize("in_file", [False, True])
def test_numbered_categories_find_their_bins(in_file, tmp_path):
    source = labelled([13, -11, 22], [1, 2, 3], tmp_path / "f.root" if in_file else None)
    assert read_histogram(source, {"pid": [-20, 0, 15, 30]}).values.tolist() == [2, 1, 3]
    for edges, cause in (
        ([0, 1, 2, 3], "category 13"),
        ([-20, 0, 30, 40], "category 22"),
        ([-20, 0, 5, 15, 30], r"\[0, 5\)"),
    ):
        with pytest.raises(bf.InputError, match=cause):
            read_histogram(source, {"pid": edges})


def test_words_follow_the_first_histogram_that_has_them(tmp_path):
    reader = HistogramReader({"region": [0, 1, 2, 3]})
    first = reader.read(labelled(["ee", "em", "mm"], [1, 2, 3], tmp_path / "a.root"))
    assert "'ee', 'em', 'mm'" in first.notes[0]
    assert reader.read(labelled(["mm", "ee", "em"], [30, 10, 20], tmp_path / "b.root")).values.tolist() == [
        10,
        20,
        30,
    ]
    with pytest.raises(bf.InputError, match="'tt'"):
        reader.read(labelled(["mm", "ee", "tt"], [30, 10, 20]))


def test_equal_axes_of_other_names_get_a_note():
    source = hist.Hist.new.Reg(2, 0, 2, name="a").Reg(2, 0, 2, name="b").Double()
    assert "taken for 'x', 'y'" in read_histogram(source, {"x": [0, 1, 2], "y": [0, 1, 2]}).notes[0]
    assert read_histogram(source, {"a": [0, 1, 2], "y": [0, 1, 2]}).notes == ()


def test_histograms_add_up(tmp_path):
    files = [labelled([0, 1], [n, 2 * n], tmp_path / f"{n}.root") for n in (1, 2)]
    assert is_histogram(files)
    for source in (files, f"{tmp_path}/*.root:h"):
        total = read_histogram(source)
        assert (total.values.tolist(), total.variances, len(total.files)) == ([3, 6], None, 2)
    total = read_histogram(
        [bf.Binned([1, 2]), bf.Binned([0.5, 1], [0.25, 0.1], entries=20), bf.Binned([7, 7], 0)]
    )
    assert (total.values.tolist(), total.variances.tolist(), total.entries) == ([8.5, 10], [1.25, 2.1], 23)
    for source, cause in (
        ([files[0], files[0]], "listed twice"),
        ([bf.Binned([1]), bf.Binned([1, 2])], "same bins"),
    ):
        with pytest.raises(bf.InputError, match=cause):
            read_histogram(source)


@pytest.mark.parametrize(
    "text",
    [
        "732.0  426.0  444.0  \n\n",
        "732 426 444",
        "732,426,444\n",
        "732\r\n426\r\n444\r\n",
        "7.32e2;426;444;\n",
        "732,\n426,\n444,\n",
    ],
)
def test_bare_counts(text, tmp_path):
    (tmp_path / "n.txt").write_text(text)
    assert is_histogram(tmp_path / "n.txt")
    histogram = read_histogram(tmp_path / "n.txt", {"x": [0, 1, 2, 3]})
    assert (histogram.values.tolist(), histogram.variances, histogram.notes) == ([732, 426, 444], None, ())


@pytest.mark.parametrize("text", ["x\n1\n2\n3\n", "# x\n1\n2\n3\n", "x y z\n1 2 3\n", "1 2\n3 4\n"])
def test_tables_of_events_are_no_bare_counts(text, tmp_path):
    (tmp_path / "n.txt").write_text(text)
    assert not is_histogram(tmp_path / "n.txt")


def test_bare_numbers_that_are_no_counts(tmp_path):
    file, axes = tmp_path / "n.txt", {"x": [0, 1, 2, 3]}
    file.write_text("527.2 315.4 349\n")
    exact = read_histogram(file, axes, prediction=True)
    assert (exact.variances.tolist(), "exact" in exact.notes[0]) == ([0, 0, 0], True)
    with pytest.raises(bf.InputError, match=r"must be counts.*If they are events"):
        read_histogram(file, axes)
    with pytest.raises(bf.InputError, match=r"3 numbers.*2 bins"):
        read_histogram(file, {"x": [0, 1, 2]})
    file.write_text("0,50\n1,40\n2,30\n")
    with pytest.raises(bf.InputError, match="two numbers, or one"):
        read_histogram(file, axes, prediction=True)
    assert read_histogram(bf.TextTable(file, decimal=","), axes, prediction=True).values.tolist() == [
        0.5,
        1.4,
        2.3,
    ]
