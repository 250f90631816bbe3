import json
from pathlib import Path

import numpy as np
import pytest

import bayesfit as bf
from bayesfit.histfactory import from_histfactory
from bayesfit.model import built_of

pyhf = pytest.importorskip("pyhf")
ATLAS = Path(__file__).parents[3] / "shared" / "data" / "atlas_sbottom"


def generated(rng):
    """A workspace with every modifier, and bins without a yield, an error or an event."""

    def modifier(name, kind, data=None):
        return {"name": name, "type": kind, "data": data}

    def with_gaps(values):
        return (values * (rng.random(len(values)) > 0.25)).tolist()

    channels, observations, size = [], [], int(rng.integers(1, 4))
    for name, bins in (("b region", size), ("A", size), ("c", int(rng.integers(1, 5)))):
        samples = []
        for sample in ("top", "signal", "Z+jets"):
            nominal = rng.uniform(20, 90, bins)
            nominal = (
                nominal
                if sample == "top"
                else np.array(with_gaps(nominal * rng.choice([0.2, 0.2, -0.01], bins)))
            )
            own = [modifier("lumi", "lumi")] if sample != "Z+jets" else []
            own += [modifier("mu", "normfactor")] if sample == "signal" else []
            for shared in ("jes", "b-tag 1", "lambda", "exp"):
                if rng.random() < 0.5:
                    hi, lo = (nominal + rng.normal(0, 0.2, (2, bins)) * (1 + 0.1 * nominal)).tolist()
                    own.append(modifier(shared, "histosys", {"hi_data": hi, "lo_data": lo}))
                if rng.random() < 0.5:
                    own.append(
                        modifier(
                            shared, "normsys", {"hi": rng.uniform(0.9, 1.3), "lo": rng.uniform(0.7, 1.1)}
                        )
                    )
            if sample != "signal":
                # The first two channels share one staterror's name and one shapefactor.
                own.append(
                    modifier(
                        "stat_c" if name == "c" else "stat", "staterror", with_gaps(rng.uniform(1, 4, bins))
                    )
                )
            if sample == "Z+jets" and name != "c":
                own.append(modifier("bin", "shapefactor"))
            if rng.random() < 0.4 or (name, sample) == ("c", "Z+jets"):
                own.append(modifier(f"{sample} in {name}", "shapesys", with_gaps(rng.uniform(1, 6, bins))))
            samples.append(
                {"name": sample, "data": nominal.tolist(), "modifiers": list(rng.permutation(own))}
            )
        channels.append({"name": name, "samples": samples})
        observed = rng.uniform(20, 120, bins)
        observations.append(
            {"name": name, "data": with_gaps(observed if rng.random() < 0.5 else observed.round())}
        )
    bins = len(observations[2]["data"])
    optional = [
        {"name": "mu", "inits": [0.5], "bounds": [[-1, 30]]},
        {"name": "jes", "auxdata": [0.4], "inits": [-0.2]},
        {"name": "lambda", "fixed": True, "inits": [0.7]},
        {
            "name": "stat_c",
            "fixed": False,
            "sigmas": rng.uniform(0.1, 1, bins).tolist(),
            "auxdata": [1.1] * bins,
        },
        {
            "name": "Z+jets in c",
            "auxdata": rng.uniform(0, 30, bins).tolist(),
            "factors": rng.uniform(5, 30, bins).tolist(),
        },
        {"name": "bin", "inits": rng.uniform(0.5, 2, size).tolist(), "bounds": [[0.1, 4]] * size},
    ]
    lumi = {"name": "lumi", "auxdata": [1.02], "sigmas": [0.03], "inits": [1.0], "bounds": [[0.5, 1.5]]}
    config = {"poi": "mu", "parameters": [lumi, *(item for item in optional if rng.random() < 0.5)]}
    measurements = [{"name": "m", "config": config}]
    return {
        "channels": channels,
        "observations": observations,
        "measurements": measurements,
        "version": "1.0.0",
    }


def assert_agrees(model, workspace, rng, points, spread):
    reference = workspace.model()
    config, data, built = reference.config, workspace.data(reference), built_of(model)
    assert list(built.parameters) == config.par_names
    parameters = built.parameters.values()
    assert [parameter.start for parameter in parameters] == config.suggested_init()
    assert [parameter.bounds for parameter in parameters] == list(map(tuple, config.suggested_bounds()))
    assert [parameter.fixed for parameter in parameters] == config.suggested_fixed()
    assert model.poi == config.poi_name

    start, (low, high) = np.array(config.suggested_init()), np.transpose(config.suggested_bounds())
    widths = np.where(config.suggested_fixed(), 0, np.where(low == -5, spread, 0.1))
    differences = []
    for point in (start + widths * rng.normal(size=(points, len(start)))).clip(low, high):
        theirs = pyhf.infer.mle.twice_nll(point, data, reference)[0]
        ours = model.cost(dict(zip(config.par_names, point, strict=True)))
        if (reference.expected_actualdata(point) > 0).all():
            differences.append(ours - theirs)
        else:
            assert ours == np.inf
    assert len(differences) > points / 2
    assert np.ptp(differences) < 1e-8


@pytest.mark.parametrize("seed", range(12))
def test_generated_workspaces(seed):
    rng = np.random.default_rng(seed)
    workspace = generated(rng)
    assert_agrees(from_histfactory(workspace), pyhf.Workspace(workspace), rng, 12, 1.5)


@pytest.mark.parametrize(
    ("region", "bins", "parameters", "best", "rise"),
    [("A", 6, 64, 0, 1.93566), ("B", 2, 60, 0, 0.00915), ("C", 6, 66, 0.7517, 0.01259)],
)
def test_atlas_search_for_bottom_squarks(region, bins, parameters, best, rise):
    import jsonpatch

    if not ATLAS.exists():
        pytest.skip("ATLAS's public likelihoods are not beside the checkout")
    background, patch = (
        ATLAS / f"Region{region}" / "BkgOnly.json",
        next((ATLAS / f"Region{region}").glob("patch*")),
    )
    model = from_histfactory(background, patch=patch)
    reference = jsonpatch.apply_patch(json.loads(background.read_text()), json.loads(patch.read_text()))
    assert_agrees(model, pyhf.Workspace(reference, validate=False), np.random.default_rng(0), 20, 1.0)
    built = built_of(model)
    assert (len(built.counts), len(built.parameters), built.stepped) == (bins, parameters, ())
    fit = bf.fit(model, intervals=False)
    assert (fit.valid, fit.values["mu_SIG"]) == (True, pytest.approx(best, abs=2e-3))
    assert bf.scan(model, "mu_SIG", points=3, ranges={"mu_SIG": (0, 2)}).rise[1] == pytest.approx(
        rise, abs=1e-4
    )
