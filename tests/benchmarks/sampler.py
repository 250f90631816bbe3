"""Effective samples per second on ATLAS's region A, against NumPyro on pyhf's density."""

import json
import time
from pathlib import Path

import numpy as np

import bayesfit as bf
from bayesfit.bayesian import mixing
from bayesfit.bayesian.traces import scalars_of
from bayesfit.model import built_of

REGION = Path(__file__).parents[3] / "shared" / "data" / "atlas_sbottom" / "RegionA"
FILES = REGION / "BkgOnly.json", REGION / "patch.sbottom_1300_205_60.json"


def _with_numpyro(our_draws, draws, tune, *, helped):
    """The draws by parameter, and the seconds that they take. The peer runs one chain with a dense mass matrix.

    It starts at one of our draws. If `helped`, it also gets their covariance, and its compilation is not timed.
    """
    import jax
    import jsonpatch
    import pyhf
    from numpyro.infer import MCMC, NUTS

    pyhf.set_backend("jax", precision="64b")
    workspace = pyhf.Workspace(jsonpatch.apply_patch(*(json.loads(file.read_text()) for file in FILES)))
    model = workspace.model()
    data, (low, high) = jax.numpy.array(workspace.data(model)), np.transpose(model.config.suggested_bounds())
    free = np.flatnonzero(~np.array(model.config.suggested_fixed()))
    names = [model.config.par_names[j] for j in free]
    low, high, start = low[free], high[free], jax.numpy.array(model.config.suggested_init())

    def potential(z):
        x = start.at[free].set(low + (high - low) * jax.nn.sigmoid(z))
        return -model.logpdf(x, data)[0] + (jax.nn.softplus(z) + jax.nn.softplus(-z)).sum()

    ours = our_draws(names)
    z = np.log(ours - low) - np.log(high - ours)
    mass = {"inverse_mass_matrix": np.cov(z.T), "adapt_mass_matrix": False} if helped else {}
    kernel = NUTS(potential_fn=potential, dense_mass=True, **mass)
    run = MCMC(kernel, num_warmup=tune, num_samples=draws, progress_bar=False)

    @jax.jit
    def chain(key):
        run.run(key, init_params=jax.numpy.array(z[0]))
        return run.get_samples()

    began = time.perf_counter()
    compiled = chain.lower(jax.random.key(1)).compile()
    began = time.perf_counter() if helped else began
    found = np.asarray(jax.nn.sigmoid(compiled(jax.random.key(1))))
    return dict(zip(names, (low + (high - low) * found).T, strict=True)), time.perf_counter() - began


def region_a(draws=1000):
    if not REGION.exists():
        yield "ATLAS region A: its public files are not beside the checkout", None
        return
    model = bf.from_histfactory(FILES[0], patch=FILES[1])
    bf.sample(model, draws=10, tune=10, cores=1, quiet=True)
    began = time.perf_counter()
    trace = bf.sample(model, draws=draws, tune=draws, cores=1, seed=1, quiet=True)
    seconds, scalars = time.perf_counter() - began, scalars_of(trace)
    ours = bf.verdict(trace).ess_bulk / seconds

    def columns(names):
        return np.transpose([scalars[name].ravel() for name in names])

    peers = {False: "tuning and compiling for itself", True: "given our covariance, compilation not counted"}
    for helped, how in peers.items():
        found, seconds = _with_numpyro(columns, draws, draws, helped=helped)
        assert set(found) == set(built_of(model).free)
        chains = np.array(list(found.values()))[:, None]
        gaps = (chains.mean(axis=(1, 2)) - columns(found).mean(axis=0)) / columns(found).std(axis=0)
        assert (np.abs(gaps) * np.sqrt(mixing.ess_bulk(chains)) < 5.5).all(), "the two posteriors differ"
        theirs = mixing.ess_bulk(chains).min() / seconds
        text = f"Effective samples per second on ATLAS region A, one core: {ours:.0f}; NumPyro on pyhf, {how}"
        yield f"{text}, {theirs:.1f}; {ours / theirs:.1f}× (target 10×)", bool(ours / theirs >= 10)
