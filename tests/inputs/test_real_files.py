"""Files written by other people's programs, against uproot and NumPy by hand."""

import bz2
from pathlib import Path

import numpy as np
import pytest
import uproot

from bayesfit.errors import InputError
from bayesfit.inputs import is_histogram, open_table, read_histogram

DATA = Path(__file__).parents[3] / "shared" / "data"
ROOT = DATA / "root"
MUONS = "Run2012BC_DoubleMuParked_Muons_1000evts_rntuple_v1-0-0-0.root"

pytestmark = pytest.mark.skipif(not ROOT.is_dir(), reason="needs the real files in ../shared/data")


@pytest.mark.parametrize(
    ("file", "tree", "size", "flat", "jagged"),
    [
        ("uproot-Zmumu.root", "events", 2304, ["M", "pt1", "Q1"], None),
        ("uproot-HZZ.root", "events", 2421, ["MET_px", "EventWeight", "triggerIsoMu24"], "Muon_Px"),
        ("nanoAOD_2015_CMS_Open_Data_ttbar.root", "Events", 200, ["MET_pt", "genWeight", "event"], "Jet_pt"),
        ("ntpl001_staff_rntuple_v1-0-0-0.root", "Staff", 3354, ["Age", "Cost"], None),
        (MUONS, "Events", 1000, ["nMuon"], "Muon_pt"),
        ("uproot-hepdata-example.root", "ntuple", 75000, ["px", "i"], None),
    ],
)
def test_trees(file, tree, size, flat, jagged):
    with uproot.open(ROOT / file) as directory:
        expected = {name: directory[tree][name].array().tolist() for name in flat}
        if jagged:
            lists = directory[tree][jagged].array().tolist()
            expected[f"len({jagged})"] = [len(items) for items in lists]
            expected[f"{jagged}[1]"] = [items[1] if len(items) > 1 else np.nan for items in lists]
            expected[f"{jagged}[-1]"] = [items[-1] if items else np.nan for items in lists]
    assert not is_histogram(f"{ROOT / file}:{tree}")
    chunks = list(open_table(f"{ROOT / file}:{tree}").chunks(expected, rows=size // 3 + 1))
    assert sum(chunk.size for chunk in chunks) == size
    for key, values in expected.items():
        np.testing.assert_array_equal(np.concatenate([chunk.columns[key] for chunk in chunks]), values)


@pytest.mark.parametrize(
    ("file", "name", "total", "variance"),
    [
        ("uproot-hepdata-example.root", "hpx", 74994, None),
        ("uproot-hepdata-example.root", "hpxpy", 74985, None),
        ("uproot-issue-707.root", "raw_M1_enrAll", 4854732.17, 3449284.62),
        ("uproot-issue-888.root", "hrecoVsgen_ll_cHel_400mttbar", 1013288.96, 474296.58),
    ],
)
def test_histograms(file, name, total, variance):
    with uproot.open(ROOT / file) as directory:
        source = directory[name]
    values, *edges = source.to_numpy()
    for given in (source, f"{ROOT / file}:{name}"):
        histogram = read_histogram(given, dict(zip("uv", edges, strict=False)))
        assert np.array_equal(histogram.values, values)
        assert histogram.values.sum() == pytest.approx(total, abs=0.01)
        assert bool(histogram.notes) == (source.values(flow=True).sum() > total + 1)
        if variance is None:
            assert histogram.variances is None
        else:
            # ROOT stores the cells with x running fastest, flow bins included.
            cells = np.reshape(source.member("fSumw2"), np.add(values.shape, 2), order="F")
            assert np.array_equal(histogram.variances, cells[(slice(1, -1),) * values.ndim])
            assert histogram.variances.sum() == pytest.approx(variance, abs=0.01)


@pytest.mark.parametrize(
    ("source", "key", "cause"),
    [
        ("uproot-hepdata-example.root:hprof", None, "profile"),
        ("uproot-hepdata-example.root:ntuple", None, "is a TNtuple"),
        ("uproot-hepdata-example.root:hpxx", None, "Did you mean 'hpx'"),
        ("uproot-hepdata-example.root:hpx", "x", "is a TH1F"),
        ("uproot-hepdata-example.root", "px", "Name one"),
        ("uproot-Zmumu.root:events", "Type", "'GT' in row 0"),
        ("uproot-HZZ.root:events", "Muon_Px", r"Muon_Px\[0\]"),
        ("ntpl001_staff_rntuple_v1-0-0-0.root:Staff", "Nation", "'DE' in row 0"),
        (f"{MUONS}:Events", "Muon_pt", r"len\(Muon_pt\) > 0"),
    ],
)
def test_refusals(source, key, cause):
    with pytest.raises(InputError, match=cause):
        open_table(ROOT / source).read([key]) if key else read_histogram(ROOT / source)


def test_a_compressed_table_of_bins():
    path = DATA / "icecube" / "hyperplanes_nue_cc.csv.bz2"
    with bz2.open(path, "rt") as file:
        expected = np.genfromtxt(file, delimiter=",", names=True)
    table = open_table(path)
    assert table.columns == expected.dtype.names
    np.testing.assert_equal(table.read(table.columns).columns, {n: expected[n] for n in table.columns})
