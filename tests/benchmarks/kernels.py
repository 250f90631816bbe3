"""One evaluation of the cost's gradient."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

import bayesfit as bf
from bayesfit.model import built_of
from bayesfit.statistics.table import statistic_named
from tests.benchmarks import timing
from tests.benchmarks.timing import duration, faster, seconds

POINT = {"a1": 1.9, "a2": 10.1, "a3": 13.9}
ICECUBE = Path(os.environ.get("BAYESFIT_ICECUBE", Path(__file__).parents[3] / "shared" / "data" / "icecube"))


def _jax():
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


def _in_jax(weights, point, index, bins, *columns):
    """W, and the time of W, V and their gradient in whichever of reverse and forward mode is faster."""
    jax = _jax()
    point, index, *columns = map(jax.numpy.asarray, (point, index, *columns))

    def sums(a, index, *columns):
        w = weights(a, *columns)
        return tuple(jax.ops.segment_sum(item, index, bins, indices_are_sorted=True) for item in (w, w * w))

    @jax.jit
    def reverse(a, *arrays):
        found, pull = jax.vjp(lambda a: sums(a, *arrays), a)
        return found, pull(found)

    forward = jax.jit(lambda a, *arrays: (sums(a, *arrays), jax.jacfwd(sums)(a, *arrays)))
    calls = [lambda f=f: jax.block_until_ready(f(point, index, *columns)) for f in (reverse, forward)]
    return np.asarray(calls[0]()[0][0]), calls[np.argmin(seconds(*calls, budget=0.5))]


def example2():
    example = timing.example2(1e6)
    index, x, factor, _ = timing.sorted_events(example)
    sumw, peer = _in_jax(timing.weights, list(POINT.values()), index, example.bins, x, factor)
    events, auto = example.model(fold="events"), example.model()
    np.testing.assert_allclose(auto.predict(POINT)["main"].values, sumw, rtol=1e-9)
    times = seconds(lambda: events.gradient(POINT), lambda: auto.gradient(POINT), peer)
    yield faster("Example 2, 10⁶ events, event kernel", times[0], times[2], "JAX", 20)
    yield faster("Example 2, 10⁶ events, compressed", times[1], times[2], "JAX", 300)


def icecube():
    if not (ICECUBE / "analysis.toml").exists():
        yield "IceCube: skipped; BAYESFIT_ICECUBE names the folder with its analysis.toml", None
        return
    loaded = bf.load(ICECUBE / "analysis.toml")
    model = bf.Model(loaded.channels, parameters=loaded.parameters, define=loaded.define, fold="events")
    (channel,), table = model.channels.values(), pd.read_parquet(ICECUBE / "simulation.parquet").astype(float)
    flavour = table["pdg"].abs()
    cells = [np.digitize(table[name], edges) - 1 for name, edges in channel.bins.items()]
    sample = np.where(table["type"] == 0, 3, (flavour - 12) // 2).astype(int)
    index = np.ravel_multi_index([sample, *cells], (4, 8, 8, 2))
    rate = table["weight"] * 2.5 * 365 * 86400 * table["flux_nue"].where(flavour == 12, table["flux_numu"])
    columns = [
        rate * (flavour != 16),
        rate * ((flavour == 16) * 1.0 - (flavour == 14)),
        np.log(table["true_energy"] / 24.09),
        1.267e-3 * table["baseline_km"] / table["true_energy"],
    ]
    order, jnp = np.argsort(index), _jax().numpy

    def weights(a, steady, changing, log_energy, phase):
        return (steady + changing * a[1] * jnp.sin(a[0] * phase) ** 2) * jnp.exp(a[2] * log_energy)

    values = {name: parameter.start for name, parameter in model.parameters.items()} | {"tilt": 0.02}
    point = [values[name] for name in ("dm2", "mixing", "tilt")]
    sumw, peer = _in_jax(
        weights, point, index[order], 512, *(np.asarray(column)[order] for column in columns)
    )
    ours = [
        item.fold([values[name] for name in item.fold.names])[0, 0] for item in built_of(model).samples[:4]
    ]
    np.testing.assert_allclose(np.ravel(ours), sumw, rtol=1e-9)
    yield faster("IceCube, event kernel", *seconds(lambda: model.gradient(values), peer), "JAX", 10)


def scaling():
    large = timing.example2(1e7)
    few, many = timing.example2(1e4).model(), large.model()
    times = seconds(lambda: few.gradient(POINT), lambda: many.gradient(POINT))
    ratio = times[1] / times[0]
    yield (
        f"Compressed at 10⁷ events: {duration(times[1])}; at 10⁴ {duration(times[0])}; {ratio:.2f}× (at most 1.5×)",
        ratio <= 1.5,
    )

    # The kernel reads two columns, so its peer is a dot product of two arrays of that size, on one thread.
    from threadpoolctl import threadpool_limits

    events = large.model(fold="events")
    first, second = np.random.default_rng(1).random((2, int(built_of(events).events_per_evaluation)))
    with threadpool_limits(1):
        kernel, plain = (
            2 * first.nbytes / t / 1e9
            for t in seconds(lambda: events.gradient(POINT), lambda: first @ second)
        )
    yield (
        f"Event kernel at 10⁷ events: {kernel:.1f} GB/s of the {plain:.1f} GB/s that one core "
        f"reads, {kernel / plain:.0%}",
        None,
    )


def bins():
    rng = np.random.default_rng(1)

    def statistic(size):
        pairs = []
        for _ in range(20):
            means = rng.uniform(50, 500, size)
            counts, events = rng.poisson([means, 4 * means]).astype(float)
            routine = statistic_named("median").bind(counts, counts, counts.sum(), events.sum())
            pairs.append((routine, np.array([events, 1.2 * events]), np.empty((2, size))))
        return lambda: [routine(*arrays) for routine, *arrays in pairs]

    small, large = (t / 20 for t in seconds(statistic(1000), statistic(10_000)))
    yield (
        f"The statistic at 10,000 bins: {duration(large)}; at 1,000 {duration(small)}; "
        f"{large / small:.1f}× (at most 15×)",
        large / small <= 15,
    )
