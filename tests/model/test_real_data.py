"""Real measurements, against independent figures."""

from pathlib import Path

import numpy as np
import pytest
import uproot

import bayesfit as bf

DATA = Path(__file__).parents[3] / "shared" / "data"

pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="needs the real files in ../shared/data")


def test_icecube_at_its_check_point():
    model = bf.load(DATA / "icecube" / "analysis.toml")
    values = dict(zip(model.parameters, [2.3, 0.9, 0.02, 1.1, 1.02, 1.1, 2, -2, 1.05, 22, -1], strict=True))
    prediction = model.predict(values)["deepcore"]
    assert prediction.values.sum() == pytest.approx(44529.677, abs=1e-3)
    assert prediction.variances.sum() == pytest.approx(6144.714, abs=1e-3)
    assert model.cost(values) == pytest.approx(177.03261, abs=1e-4)
    assert model.ndof == 122


@pytest.mark.parametrize("fold", ["auto", "events"])
def test_nanoaod_with_its_negative_weights(fold, binned, median):
    source, bins = (
        f"{DATA}/root/nanoAOD_2015_CMS_Open_Data_ttbar.root:Events",
        {"MET_pt": [0, 20, 35, 55, 400]},
    )
    with uproot.open(source) as tree:
        events = {
            name: tree[name].array(library="np").astype(float) for name in ("genWeight", "GenMET_pt", *bins)
        }
    assert (events["genWeight"] < 0).sum() == 26
    w, v, k = binned(events, bins, events["genWeight"] * np.exp(-0.004 * events["GenMET_pt"]))
    signal = bf.Simulation(source, weight="genWeight * exp(a * GenMET_pt)")
    channel = bf.Channel(data=source, bins=bins, samples={"ttbar": signal})
    model = bf.Model(channel, parameters={"a": bf.Parameter(0, bounds=(-0.02, 0.02))}, fold=fold)
    found = model.predict({"a": -0.004})["main"]
    np.testing.assert_allclose([found.values, found.variances], [w, v], rtol=1e-10)
    assert model.cost({"a": -0.004}) == median(k, w, v, k.sum())
