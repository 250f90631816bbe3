"""Whole fits and whole posteriors."""

import contextlib
import time
import warnings

import numpy as np
from iminuit import Minuit, cost

import bayesfit as bf
from tests.benchmarks import timing
from tests.benchmarks.timing import duration, faster, seconds


def _by_hand(example):
    index, x, factor, counts = timing.sorted_events(example)
    starts = np.searchsorted(index, np.arange(example.bins))

    def chi2(a):
        w = timing.weights(a, x, factor)
        return bf.statistics.median_chi2(
            counts, np.add.reduceat(w, starts), np.add.reduceat(w * w, starts), len(x)
        )

    minuit = Minuit(chi2, [item.start for item in example.parameters.values()])
    minuit.limits = [item.bounds for item in example.parameters.values()]
    with contextlib.suppress(RuntimeError):  # MINOS refuses a minimum that MIGRAD calls invalid
        minuit.migrad().minos()
    return minuit


def fit():
    bf.fit(timing.example2(1e6).model())
    ours = theirs = 0.0
    for seed in range(5):
        example, began = timing.example2(1e6, seed), time.perf_counter()
        best = bf.fit(example.model())
        between = time.perf_counter()
        assert best.statistic <= _by_hand(example).fval + 0.02
        ours, theirs = ours + between - began, theirs + time.perf_counter() - between
    yield faster(
        "Build, minimum and intervals, 10⁶ events", ours / 5, theirs / 5, "NumPy, MIGRAD and MINOS", 10
    )


def templates():
    import pyhf

    rng, edges = np.random.default_rng(1), np.linspace(0, 1, 101)
    centres = (edges[1:] + edges[:-1]) / 2
    shapes = (
        rng.poisson(
            [20 + 800 * np.exp(-((centres - peak) ** 2) / 0.005) for peak in np.linspace(0.05, 0.95, 10)]
        )
        + 0.0
    )
    data, totals = rng.poisson(0.2 * shapes.sum(axis=0)) + 0.0, shapes.sum(axis=1)

    def ours():
        samples = {f"t{i}": bf.Template(bf.Binned(shape), scale=f"x{i}") for i, shape in enumerate(shapes)}
        channel = bf.Channel(data=bf.Binned(data), bins={"x": edges}, samples=samples)
        parameters = {f"x{i}": bf.Parameter(0.3, bounds=(0, np.inf)) for i in range(10)}
        return bf.fit(bf.Model(channel, parameters=parameters, statistic="poisson"))

    def with_iminuit():
        minuit = Minuit(cost.Template(data, edges, shapes, method="da"), *0.3 * totals)
        minuit.limits = (0, None)
        return minuit.migrad().minos()

    def with_pyhf():
        samples = [
            {
                "name": f"t{i}",
                "data": shape.tolist(),
                "modifiers": [
                    {"name": f"x{i}", "type": "normfactor", "data": None},
                    {"name": "statistics", "type": "staterror", "data": np.sqrt(shape).tolist()},
                ],
            }
            for i, shape in enumerate(shapes)
        ]
        model = pyhf.Model(
            {"channels": [{"name": "main", "samples": samples}]}, poi_name="x0", validate=False
        )
        start = [0.3] * 10 + [1.0] * 100
        return pyhf.infer.mle.fit([*data, *model.config.auxdata], model, start, return_result_obj=True)[
            1
        ].minuit.minos(*range(10))

    np.testing.assert_allclose(list(ours().values.values()), with_iminuit().values / totals, rtol=1e-2)
    own, peer = seconds(ours, with_iminuit)
    others = []
    for backend in ("numpy", "jax"):
        pyhf.set_backend(backend, pyhf.optimize.minuit_optimizer(strategy=0, maxiter=10**6), precision="64b")
        began = time.perf_counter()
        with_pyhf()
        others.append(time.perf_counter() - began)
    name = f"the faster of iminuit's Template ({duration(peer)}) and pyhf ({duration(min(others))})"
    yield faster("10 templates of 100 bins, with MINOS", own, min(peer, *others), name, 3)


def sampling():
    import pymc as pm
    import pytensor.tensor as pt

    from bayesfit.bayesian.nuts import TARGET_ACCEPT
    from bayesfit.bayesian.pymc_sampler import DenseMass

    example = timing.example2(1e6)
    bf.sample(example.model(), draws=10, tune=10, cores=1, quiet=True)
    began = time.perf_counter()
    trace = bf.sample(example.model(), cores=1, seed=1, quiet=True)
    ours = bf.verdict(trace).ess_bulk / (time.perf_counter() - began)

    # The peer is spared its compilation and most of its tuning: it gets our start and our mass matrix.
    index, x, factor, counts = timing.sorted_events(example)
    draws = {name: trace.posterior[name].to_numpy().ravel() for name in example.parameters}
    free = [
        np.log((draws[name] - p.bounds[0]) / (p.bounds[1] - draws[name]))
        for name, p in example.parameters.items()
    ]
    with pm.Model(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        a = [
            pm.Uniform(name, *p.bounds, initval=np.median(draws[name]))
            for name, p in example.parameters.items()
        ]
        w = timing.weights(a, pt.as_tensor(x), pt.as_tensor(factor))
        sums = [pt.zeros(example.bins)[index].inc(item) for item in (w, w * w)]
        pm.Potential("term", -0.5 * bf.tensor.median_chi2(counts, *sums, len(x)))
        step = pm.NUTS(potential=DenseMass(np.cov(free), 0), target_accept=TARGET_ACCEPT)
        plain = pm.sample(400, tune=60, chains=1, step=step, random_seed=1, quiet=True)
    # Our time has as much tuning as drawing in it, so the peer's drawing counts twice.
    theirs = bf.verdict(plain).ess_bulk / (2 * float(plain.sample_stats["perf_counter_diff"].sum()))
    text = f"Effective samples per second, 10⁶ events: {ours:.0f}; a plain PyMC graph {theirs:.2f}"
    yield f"{text}; {ours / theirs:.0f}× (target 100×)", ours / theirs >= 100
