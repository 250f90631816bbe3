"""Whole fits with hundreds of nuisance parameters."""

import json
import time
from pathlib import Path

import numpy as np
from scipy import optimize

import bayesfit as bf
from tests.benchmarks.timing import duration, faster

ATLAS = Path(__file__).parents[3] / "shared" / "data" / "atlas_sbottom" / "RegionA"
BINS = 200


def _columns(x, count):
    """A smooth effect for each nuisance parameter, which together move the prediction by about a tenth."""
    k = np.arange(count)[:, None]
    return 0.1 * np.sqrt(2 / count) * np.cos(np.pi * (1 + k // 2) * x + k)


def _model(sample, counts, count):
    channel = bf.Channel(
        data=bf.Binned(counts), bins={"x": np.linspace(0, 1, BINS + 1)}, samples={"s": sample}
    )
    parameters = {f"t{k}": bf.Parameter(0, constraint=(0, 1)) for k in range(count)}
    return bf.Model(
        channel, parameters={"mu": bf.Parameter(1.2, bounds=(0, 10)), **parameters}, statistic="poisson"
    )


def _product(count):
    return " * ".join(f"(1 + t{k} * c{k})" for k in range(count))


def template_of_factors(count, seed=0):
    """The model, the template, the columns and the data."""
    rng, x = np.random.default_rng(seed), (np.arange(BINS) + 0.5) / BINS
    template, columns = 200 * np.exp(-x), _columns(x, count)
    counts = rng.poisson(template * np.prod(1 + rng.normal(size=(count, 1)) * columns, axis=0))
    per_bin = {"x": x} | {f"c{k}": column for k, column in enumerate(columns)}
    sample = bf.Template(bf.Binned(template, 0 * template), scale=f"mu * {_product(count)}", per_bin=per_bin)
    return _model(sample, counts, count), template, columns, counts


def events_of_factors(count, events=100_000, seed=0):
    """The model, the events' bins in order, their columns and the data."""
    rng = np.random.default_rng(seed)
    true = rng.random(events)
    x = (true + rng.normal(0, 0.01, events)) % 1
    order = np.argsort(x)
    x, columns = x[order], _columns(true[order], count)
    index = (x * BINS).astype(int)
    counts = rng.poisson(0.2 * np.bincount(index, np.prod(1 + rng.normal(size=(count, 1)) * columns, axis=0)))
    table = {"x": x} | {f"c{k}": column for k, column in enumerate(columns)}
    return (
        _model(bf.Simulation(table, weight=_product(count), scale="0.2 * mu"), counts, count),
        index,
        columns,
        counts,
    )


def _timed(function, repeats=3):
    """The result and the shortest time, after a first call that compiles."""
    function()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - began)
    return result, min(times)


def _with_jax(cost, count, *arrays):
    """L-BFGS on the compiled value and gradient of `cost(jax.numpy, parameters, *arrays)`."""
    import jax

    jax.config.update("jax_enable_x64", True)
    compiled = jax.jit(jax.value_and_grad(lambda p, *rest: cost(jax.numpy, p, *rest) + p[1:] @ p[1:]))
    arrays = [jax.numpy.asarray(array) for array in arrays]
    start, bounds = np.append(1.2, np.zeros(count)), [(0, 10)] + [(None, None)] * count

    def evaluate(p):
        return tuple(map(np.asarray, compiled(p, *arrays)))

    return _timed(lambda: optimize.minimize(evaluate, start, jac=True, method="L-BFGS-B", bounds=bounds).fun)


def _deviance(xp, counts, expected):
    return 2 * (expected - counts + counts * xp.log(counts / expected)).sum()


def _at_most(what, ours, theirs, target):
    text = f"{what}: {duration(ours)}; JAX with L-BFGS, the minimum alone, {duration(theirs)}"
    return f"{text}; {ours / theirs:.2f}× the time (target {target}×)", bool(ours <= target * theirs)


def events():
    import jax

    model, index, columns, counts = events_of_factors(100)

    def cost(xp, p, columns):
        weights = 0.2 * p[0] * xp.prod(1 + p[1:, None] * columns, axis=0)
        w, v = (
            jax.ops.segment_sum(item, index, BINS, indices_are_sorted=True) for item in (weights, weights**2)
        )
        effective = w**2 / v
        factor = (counts + effective) / (w + effective)
        return _deviance(xp, counts, factor * w) + _deviance(xp, effective, factor * effective)

    best, ours = _timed(lambda: bf.fit(model, intervals=["mu"]), 1)
    minimum, theirs = _with_jax(cost, 100, columns)
    assert best.valid
    assert -1e-6 < minimum - best.cost < 0.1
    yield _at_most("100 factors for each of 10⁵ events, the fit with one interval", ours, theirs, 1)


def template():
    model, shape, columns, counts = template_of_factors(300)

    def cost(xp, p, columns):
        return _deviance(xp, counts, p[0] * shape * xp.prod(1 + p[1:, None] * columns, axis=0))

    minimum, theirs = _with_jax(cost, 300, columns)
    for what, intervals, target in (("one interval", ["mu"], 8), ("all 301 intervals", True, 100)):
        best, ours = _timed(lambda intervals=intervals: bf.fit(model, intervals=intervals), 1)
        assert best.valid
        assert -1e-6 < minimum - best.cost < 0.1
        yield _at_most(f"A template with 300 factors, the fit with {what}", ours, theirs, target)


def atlas():
    import jsonpatch
    import pyhf

    if not ATLAS.exists():
        yield "ATLAS region A: its public files are not beside the checkout", None
        return
    files = ATLAS / "BkgOnly.json", ATLAS / "patch.sbottom_1300_205_60.json"
    model = bf.from_histfactory(files[0], patch=files[1])
    best, ours = _timed(lambda: bf.fit(model, intervals=[model.poi]))
    interval = best.intervals[model.poi]
    assert (best.valid, interval.method) == (True, "minos")

    workspace = pyhf.Workspace(jsonpatch.apply_patch(*(json.loads(file.read_text()) for file in files)))
    times = {}
    for backend in ("numpy", "jax"):
        pyhf.set_backend(backend, pyhf.optimize.minuit_optimizer(strategy=0), precision="64b")
        peer = workspace.model()

        def with_pyhf(peer=peer):
            minuit = pyhf.infer.mle.fit(workspace.data(peer), peer, return_result_obj=True)[1].minuit
            errors = minuit.minos(model.poi).merrors[model.poi]
            return errors.min + errors.upper

        upper, times[backend] = _timed(with_pyhf, 1)
        np.testing.assert_allclose(upper, interval.upper, rtol=0.03)
    backend = min(times, key=times.get)
    yield faster(
        "ATLAS region A, the fit with MINOS for μ", ours, times[backend], f"pyhf with Minuit on {backend}", 10
    )
