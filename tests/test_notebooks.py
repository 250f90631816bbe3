"""Each notebook runs from top to bottom, and what its text claims is true."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"
PUBLIC_DATA = {"icecube": "icecube", "miniboone": "miniboone", "crab": "crab", "atlas": "atlas_sbottom"}
CLAIMS = {
    "intervals": """
def gap(table):
    row = table.loc["a"]
    ends = row[["minos_lower", "minos_upper"]].to_numpy()
    return np.abs(row[["credible_lower", "credible_upper"]].to_numpy() - ends).max() / np.diff(ends)[0]
assert gap(agreeing) < 0.15 and gap(skewed) > 0.3 and gap(pulled) > 0.5
assert "skew" in str(skewed) and "prior" in str(pulled)
assert believed_fit.values == best.values
""",
    "posterior": """
assert bf.verdict(trace).good and bf.verdict(stored) == bf.verdict(trace)
assert abs(trace.posterior["gap"].mean() - 4) < 3 * trace.posterior["gap"].std()
""",
    "own_model": """
assert bf.verdict(trace).good and np.ptp(pooled[1]) < np.ptp(alone[1])
assert combined.posterior["a"].std() < (alone[2, 2] - alone[0, 2]) / 2
""",
    "choosing_models": """
assert ranking.index[0] == ranking["loo_rank"].idxmin() == "two peaks"
assert test.p_value == 1 / 101 and "χ² law does not hold. Quote the p-value from the toys" in test.notes[0]
""",
    "paper": """
assert (test.ndof, found.ndof) == (18, 35) and abs(found.values["a3"] - 14) < 1
assert (abs(cell["here"] - cell["paper"]) < [0.04, 0.06, 0.06, 3]).all()
""",
    "coverage": """
assert abs(study.coverage["a"] - 0.683) < 0.065 and study.size < 0.09
assert naive.coverage["a"] < 0.5 and naive.size > 0.9 and "under-cover" in " ".join(naive.notes)
assert abs(sampled.toys["a_rank"].mean() - 0.5) < 3 / (12 * len(sampled.toys)) ** 0.5
""",
    # The evidence is that of the collaboration's own surface.
    "miniboone": """
assert best.valid and abs(best.cost - 344.5116) < 1e-3 and bf.verdict(trace).good
surface = np.loadtxt(folder / "likihood_surface_contNunubar.txt")[:, 2].reshape(190, 190)
assert abs(factor.log - np.log(np.trapezoid(np.trapezoid(np.exp((373.401 - surface) / 2))) / 189**2)) < 0.1
""",
    # The figures are pyhf's.
    "atlas": """
assert best.valid and best.values["mu_SIG"] == 0 and abs(test.observed - 0.244437) < 1e-3
assert abs(test.expected[2] - 0.384325) < 1e-3 and 1 < limit.observed < limit.expected[2]
assert ranking.attrs["valid"] and abs(ranking.attrs["estimate"] - 1) < 1e-3
assert abs((parts["error"] ** 2).drop("total").sum() / parts["error"]["total"] ** 2 - 1) < 1e-9
""",
    # The figures are those of an independent implementation.
    "crab": """
assert best.valid and abs(best.statistic - 463.2006) < 0.01 and bf.verdict(trace).good
np.testing.assert_allclose(comparison["here"], [3.8490, 2.5029, 0.2341], atol=5e-4)
np.testing.assert_allclose(comparison["error"], [0.1142, 0.0253, 0.0244], atol=5e-4)
""",
    "icecube": """
assert best.valid and best.ndof == 122 and abs(best.statistic - 119.302) < 0.02
np.testing.assert_allclose([best.intervals["dm2"].lower, best.intervals["dm2"].upper], [2.112, 2.346], atol=0.005)
assert best.intervals["mixing"].at_bound == (False, True)
assert best.intervals["dm2"].lower < trace.posterior["dm2"].median() < best.intervals["dm2"].upper
""",
}


@pytest.mark.notebook
@pytest.mark.parametrize("name", [file.stem for file in sorted(FOLDER.glob("*.ipynb"))])
def test_notebook(name, monkeypatch, tmp_path):
    if name in PUBLIC_DATA:
        if not (data := FOLDER.parents[1] / "shared" / "data" / PUBLIC_DATA[name]).is_dir():
            pytest.skip(f"the public files of {name} are not beside the checkout")
        monkeypatch.setenv(f"BAYESFIT_{name.upper()}", str(data))
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "stored notebooks are free of output"
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[name]))
    try:
        NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    finally:
        nbformat.write(notebook, tmp_path / f"{name}.ipynb")
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
