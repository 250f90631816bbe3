from pathlib import Path

import pytest

import bayesfit as bf


@pytest.fixture(scope="session")
def sbottom():
    """From a region's letter to ATLAS's model there."""
    folder = Path(__file__).parents[3] / "shared" / "data" / "atlas_sbottom"
    if not folder.exists():
        pytest.skip("ATLAS's public workspaces are not beside the checkout")

    def region(letter):
        (patch,) = folder.glob(f"Region{letter}/patch*")
        return bf.from_histfactory(patch.with_name("BkgOnly.json"), patch=patch)

    return region
