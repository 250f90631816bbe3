"""The Ops in JAX, for NumPyro and BlackJAX: callbacks to the compiled routine, with its own derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
from pytensor.link.jax.dispatch import jax_funcify

from bayesfit.bayesian.routine_ops import HessianOp, StatisticOp


def _called(function: Any, shapes: Any, x: Any) -> Any:
    """`function(x)` outside JAX, in x's precision. `shapes` is a shape, or a list of them for several results."""
    results = jax.tree.map(
        lambda shape: jax.ShapeDtypeStruct(shape, x.dtype), shapes, is_leaf=lambda s: type(s) is tuple
    )

    def run(vector: Any) -> Any:
        found = function(vector)
        return [part.astype(x.dtype) for part in found] if isinstance(found, tuple) else found.astype(x.dtype)

    return jax.pure_callback(run, results, x, vmap_method="sequential")


@jax_funcify.register(HessianOp)
def _hessian(op: HessianOp, **_options: Any) -> Any:
    return lambda _token, x: _called(op.evaluate, 2 * x.shape, jnp.asarray(x))


@jax_funcify.register(StatisticOp)
def _statistic(op: StatisticOp, **_options: Any) -> Any:
    @jax.custom_jvp
    def both(x: Any) -> Any:
        return tuple(_called(op.evaluate, [(), x.shape], x))

    @both.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        (x,), (step,) = primals, tangents
        value, gradient = both(x)
        # JAX drops the Hessian's callback from a graph that takes only the value's gradient.
        hessian = _called(HessianOp(op.curvature).evaluate, 2 * x.shape, x) if op.curvature else jnp.nan
        return (value, gradient), (gradient @ step, (hessian * step).sum(axis=-1) + 0 * step)

    return lambda _token, x: both(jnp.asarray(x))
