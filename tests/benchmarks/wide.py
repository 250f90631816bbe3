"""One gradient of a weight with hundreds of factors or variations for each event."""

import numpy as np
from scipy.interpolate import CubicSpline

import bayesfit as bf
from bayesfit.model import built_of
from tests.benchmarks.kernels import _jax
from tests.benchmarks.timing import duration, faster, seconds

EVENTS, BINS = 100_000, 200
KNOTS = np.array([-2.0, -1, 0, 1, 2])


def _model(table, parameters, **sample):
    counts = np.random.default_rng(2).poisson(EVENTS / BINS, BINS)
    channel = bf.Channel(
        data=bf.Binned(counts),
        bins={"x": np.linspace(0, 1, BINS + 1)},
        samples={"s": bf.Simulation(table, **sample)},
    )
    return bf.Model(channel, parameters=parameters, statistic="poisson")


def _gradients(model, point, weights, x, *arrays):
    """Ours, and JAX's for W, V and their pullback. `x` is sorted."""
    jax, built = _jax(), built_of(model)
    arrays = [jax.numpy.asarray(item) for item in (point, (x * BINS).astype(np.int32), *arrays)]

    @jax.jit
    def reverse(a, index, *columns):
        def sums(a):
            w = weights(a, *columns)
            return tuple(
                jax.ops.segment_sum(item, index, BINS, indices_are_sorted=True) for item in (w, w * w)
            )

        found, pull = jax.vjp(sums, a)
        return found, pull(found)

    np.testing.assert_allclose(built.channels["main"].predicted(point), reverse(*arrays)[0], rtol=1e-9)
    return lambda: built.evaluate(point), lambda: jax.block_until_ready(reverse(*arrays))


def _product(count):
    rng = np.random.default_rng(1)
    x, columns = np.sort(rng.random(EVENTS)), rng.normal(0, 0.1 / np.sqrt(count), (count, EVENTS))
    weight = " * ".join(f"(1 + theta[{k}] * c{k})" for k in range(count))
    table = {"x": x, **{f"c{k}": column for k, column in enumerate(columns)}}
    model = _model(table, {"theta": bf.Parameter([0] * count, constraint=(0, 1))}, weight=weight)
    return model, rng.normal(size=count), x, columns


def factors():
    jnp = _jax().numpy
    model, point, x, columns = _product(100)
    forms = (
        lambda a, c: jnp.prod(1 + a[:, None] * c, axis=0),
        lambda a, c: jnp.exp(jnp.log1p(a[:, None] * c).sum(axis=0)),
    )
    (ours, first), (_, second) = (_gradients(model, point, form, x, columns) for form in forms)
    larger, far = _product(1000)[:2]
    times = seconds(ours, first, second, lambda: built_of(larger).evaluate(far))
    yield faster("100 factors for each of 10⁵ events", times[0], min(times[1:3]), "JAX", 10)
    ratio = times[3] / times[0]
    yield f"1,000 factors: {duration(times[3])}; {ratio:.1f}× the time of 100 (at most 15×)", ratio <= 15


def splines():
    rng, jnp, count = np.random.default_rng(1), _jax().numpy, 200
    x, point = np.sort(rng.random(EVENTS)), rng.uniform(-2, 2, count)
    touched = np.sort([rng.choice(EVENTS, EVENTS // 10, replace=False) for _ in range(count)])
    values = 1 + KNOTS[:, None, None] * rng.normal(0, 0.02, (5, *touched.shape))
    table, systematics = {"x": x}, {}
    for k in range(count):
        for j in (0, 1, 3, 4):
            table[f"w{k}_{j}"] = np.ones(EVENTS)
            table[f"w{k}_{j}"][touched[k]] = values[j, k]
        systematics[f"a{k}"] = bf.Variation(at={KNOTS[j]: f"w{k}_{j}" for j in (0, 1, 3, 4)})
    model = _model(table, {}, systematics=systematics)
    # By variation, segment, power and touched event. The peer reads only those events, and the segment in use.
    coefficients = CubicSpline(KNOTS, values, bc_type="natural").c.transpose(2, 1, 0, 3)

    def changes(a, coefficients):
        segment = jnp.clip(jnp.floor(a).astype(int) + 2, 0, 3)
        c, t = coefficients[jnp.arange(count), segment], (a - jnp.asarray(KNOTS)[segment])[:, None]
        return ((c[:, 0] * t + c[:, 1]) * t + c[:, 2]) * t + c[:, 3]

    def weights(a, coefficients, touched):
        return jnp.exp(jnp.zeros(EVENTS).at[touched].add(jnp.log(changes(a, coefficients))))

    times = seconds(*_gradients(model, point, weights, x, coefficients, touched.astype(np.int32)))
    yield faster("200 splines, each on a tenth of 10⁵ events", *times, "JAX", 10)
