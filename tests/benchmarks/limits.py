"""The CLs limit and the ranking of ATLAS's region A, beside pyhf and cabinetry."""

import functools
import json
import logging
import time
from pathlib import Path

import numpy as np
from scipy import optimize

import bayesfit as bf
from tests.benchmarks.timing import faster, seconds

REGION = Path(__file__).parents[3] / "shared" / "data" / "atlas_sbottom" / "RegionA"
WORKSPACE, PATCH = REGION / "BkgOnly.json", REGION / "patch.sbottom_1300_205_60.json"
ABSENT = "ATLAS's public workspaces are not beside the checkout", None


def _peer(function, optimizers):
    """The time and the result on pyhf's fastest back end, which has been compiled by an earlier fit."""
    import pyhf

    runs = []
    for backend in ("jax", "numpy"):
        for optimizer in optimizers:
            pyhf.set_backend(backend, optimizer, precision="64b")
            workspace = pyhf.Workspace(json.loads(WORKSPACE.read_text()))
            model = workspace.model(patches=[json.loads(PATCH.read_text())])
            data = workspace.data(model)
            pyhf.infer.hypotest(1.0, data, model)
            began = time.perf_counter()
            pyhf.infer.hypotest(1.0, data, model)
            runs.append((time.perf_counter() - began, backend, optimizer, model, data))
    _, backend, optimizer, *_ = min(runs, key=lambda run: run[0])
    pyhf.set_backend(backend, optimizer, precision="64b")
    model, data = next(run[3:] for run in runs if run[1:3] == (backend, optimizer))
    pyhf.infer.hypotest(1.0, data, model)
    began = time.perf_counter()
    result = function(model, data)
    return time.perf_counter() - began, result, f"on {backend} with {optimizer}"


def _pyhf_limits(model, data):
    """As pyhf's `upper_limit` finds them, which itself fails on JAX's arrays: each root between the nearest tests."""
    import pyhf

    tests = {}

    def excess(value, line):
        if value not in tests:
            observed, expected = pyhf.infer.hypotest(value, data, model, return_expected_set=True)
            tests[value] = [float(x) - 0.05 for x in (observed, *expected)]
        return tests[value][line]

    def limit(line):
        inside = max(value for value in [0.1, *tests] if excess(value, line) > 0)
        outside = min(value for value in [10.0, *tests] if excess(value, line) < 0)
        return optimize.toms748(excess, inside, outside, args=(line,), k=2, rtol=1e-4)

    return [limit(line) for line in range(6)]


def cls_limit():
    if not REGION.exists():
        yield ABSENT
        return
    model = bf.from_histfactory(WORKSPACE, patch=PATCH)
    limit = functools.partial(bf.upper_limit, model, model.poi, progress=False)
    (ours,), found = seconds(limit), limit()
    theirs, limits, where = _peer(_pyhf_limits, ["scipy"])
    np.testing.assert_allclose([found.observed, *found.expected], limits, rtol=5e-3)
    yield faster("Region A, the CLs limit with its bands", ours, theirs, f"pyhf {where}", 20)


def ranking():
    if not REGION.exists():
        yield ABSENT
        return
    import cabinetry

    logging.getLogger("cabinetry").setLevel(logging.ERROR)
    model = bf.from_histfactory(WORKSPACE, patch=PATCH)
    (ours,) = seconds(lambda: bf.impacts(model, model.poi))
    theirs, _, where = _peer(cabinetry.fit.ranking, ["minuit"])
    # cabinetry also moves each parameter by its constraint's width, which is half of its fits.
    yield faster("Region A, the ranking", ours, theirs / 2, f"half of cabinetry's {where}", 20)
