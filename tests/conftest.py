import os
from pathlib import Path

import pytest

import bayesfit as bf

os.environ.setdefault("MPLBACKEND", "Agg")
# For the workers, which take a core each already.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def slope():
    return bf.examples.example1(seed=1).model()


@pytest.fixture(scope="session")
def slope_trace(slope):
    return bf.sample(slope, draws=1500, tune=300, chains=2, seed=1, cores=1, progressbar=False)


@pytest.fixture(scope="session")
def peaks():
    return bf.examples.example2(seed=8).model(derived={"gap": "a3 - a2"})


@pytest.fixture(scope="session")
def peaks_trace(peaks):
    return bf.sample(peaks, seed=1, progressbar=False)


@pytest.fixture(scope="session")
def icecube_file():
    file = Path(__file__).parents[2] / "shared" / "data" / "icecube" / "analysis.toml"
    if not file.exists():
        pytest.skip("IceCube's public files are not beside the checkout")
    return file
