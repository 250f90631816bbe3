"""The notebook's analysis file against the collaboration's released surface, and an independent implementation."""

import json
from pathlib import Path

import numpy as np
import pytest

import bayesfit as bf
from bayesfit.model import built_of

ROOT = Path(__file__).parents[2]
FOLDER = ROOT.parent / "shared" / "data" / "miniboone"


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    if not FOLDER.exists():
        pytest.skip("MiniBooNE's public files are not beside the checkout")
    cells = json.loads((ROOT / "notebooks" / "miniboone.ipynb").read_text(encoding="utf-8"))["cells"]
    names = {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BAYESFIT_MINIBOONE", str(FOLDER))
        patch.chdir(tmp_path_factory.mktemp("miniboone"))
        for cell in cells:
            if cell["cell_type"] == "code" and "model" not in names:
                exec("".join(cell["source"]), names)
    return names["model"]


@pytest.mark.parametrize(
    ("dm2", "mixing", "chi2", "cost"),
    [
        (0.04314402, 0.8068674, 36.29102, 344.51899),
        (0.3030271, 0.02012793, 38.23006, 347.09444),
        (0.9759285, 0.003045496, 54.05419, 362.78096),
        (5.0, 0.0, 69.23341, 373.40128),
    ],
)
def test_check_points(model, dm2, mixing, chi2, cost):
    assert model.cost({"dm2": dm2, "mixing": mixing}) == pytest.approx(cost, abs=2e-5)
    assert built_of(model).tested(np.array([dm2, mixing])) == pytest.approx(chi2, abs=2e-5)


def test_the_released_surface(model):
    released = np.loadtxt(FOLDER / "likihood_surface_contNunubar.txt")[:, 2].reshape(190, 190)[::4, ::4]
    splittings, mixings = np.geomspace(0.01, 100, 190)[::4], np.geomspace(3e-4, 1, 190)[::4]
    ours = np.array([[model.cost({"dm2": a, "mixing": b}) for a in splittings] for b in mixings])
    assert np.abs(ours - released)[released < released.min() + 12].max() < 0.005
    assert np.abs(ours - released).max() < 0.18


def test_the_minimum(model):
    best = bf.fit(model, intervals=False)
    assert best.valid and best.ndof == 36
    assert best.cost == pytest.approx(344.5116, abs=2e-4)
    assert best.values == pytest.approx({"dm2": 0.0388, "mixing": 1}, abs=1e-4)
