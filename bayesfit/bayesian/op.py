"""The PyTensor Op around a compiled value and gradient."""

import functools
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from bayesfit.bayesian.compat import Differentiable
from bayesfit.bayesian.registry import Slot, address_of
from bayesfit.errors import InputError, listed
from bayesfit.model import BuiltModel, Model, built_of
from bayesfit.native import call, raise_pending, stamp


class StatisticOp(Differentiable):
    """From a token and a vector to a routine's value and gradient, both from one pass."""

    gufunc_signature = "(),(n)->(),(n)"

    def __init__(self, slot: Slot, calls_python: bool = False) -> None:
        self.slot, self.calls_python = slot, calls_python

    def __str__(self) -> str:
        return "BayesfitStatistic"

    def value(self, vector: Any) -> Any:
        return self.make_node(pytensor.shared(np.array(self.slot.token, dtype=np.int64)), vector).outputs[0]

    def make_node(self, *inputs: Any) -> Apply:
        token, vector = inputs[0], pt.as_tensor_variable(inputs[1]).astype("float64")
        return Apply(self, [token, vector], [pt.dscalar(), vector.type()])

    def perform(self, _node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        gradient = np.empty(len(inputs[1]))
        output_storage[0][0] = np.array(self.slot.routine(np.ascontiguousarray(inputs[1]), gradient))
        output_storage[1][0] = gradient

    def connection_pattern(self, _node: Apply) -> list[list[bool]]:
        return [[False, False], [True, True]]

    def backward(self, outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        if not isinstance(cotangents[1].type, DisconnectedType):
            vector = outputs[0].owner.inputs[1]
            return [
                DisconnectedType()(),
                grad_not_implemented(self, 1, vector, "The statistic has no Hessian."),
            ]
        return [DisconnectedType()(), cotangents[0] * outputs[1]]


def _natively(token: Any, vector: Any) -> Any:
    gradient = np.empty(len(vector))
    value = call(address_of(token.item()), np.ascontiguousarray(vector), gradient)
    return np.array(value), gradient


def _with_python_errors(token: Any, vector: Any) -> Any:
    gradient = np.empty(len(vector))
    value = call(address_of(token.item()), np.ascontiguousarray(vector), gradient)
    if not value < np.inf:
        with numba.objmode():
            raise_pending()
    return np.array(value), gradient


@register_funcify_and_cache_key(StatisticOp)
def _in_numba(op: StatisticOp, **_options: Any) -> tuple[Any, str | None]:
    if op.calls_python:
        return numba_njit(_with_python_errors, fastmath=False), None
    key = hashlib.sha256((stamp.SOURCE + stamp.platform()).encode()).hexdigest()
    return numba_njit(_natively, fastmath=False), key


def slot_for(built: BuiltModel, routine: str) -> Slot:
    """A slot for one of the model's routines, by name."""
    return Slot(functools.partial(getattr, built, routine))


def term(built: BuiltModel, values: Mapping[str, Any], slot: Slot) -> Any:
    """Minus half of the slot's cost, as a function of scalar tensors by name."""
    if not hasattr(values, "keys"):
        raise InputError(f"Values must map parameter names to variables, not be a {type(values).__name__}.")
    built.require_known(values.keys())
    if missing := [name for name in built.free if name not in values]:
        raise InputError(
            f"A variable is missing for the free parameter{'s' * (len(missing) > 1)} {listed(missing)}."
        )
    scalars = []
    for name, parameter in built.parameters.items():
        try:
            scalar = pt.as_tensor_variable(values.get(name, np.float64(parameter.start)))
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"The value of {name!r} is neither a number nor a PyTensor variable.") from None
        if scalar.ndim:
            raise InputError(f"The value of {name!r} must be a scalar. Take one element, as in x[0].")
        scalars.append(scalar.astype("float64"))
    vector = pt.stack(scalars) if scalars else pt.zeros(0, dtype="float64")
    return -0.5 * StatisticOp(slot, built.calls_python).value(vector)


def log_likelihood(model: Model, values: Mapping[str, Any]) -> Any:
    """The PyTensor scalar −X̂²/2, for a `pm.Potential` in a model of your own.

    It holds neither constraints nor bounds, and is −∞ where a bin's prediction is not positive.

    Parameters
    ----------
    model
        The measurement.
    values
        A scalar variable or a number for every free parameter, and for fixed ones only to override them.

    Examples
    --------
    >>> import bayesfit as bf
    >>> import pymc as pm
    >>> model = bf.examples.example1(seed=1).model()
    >>> with pm.Model() as mine:
    ...     slope = pm.LogNormal("slope", 0, 1)
    ...     term = pm.Potential("measurement", bf.log_likelihood(model, {"a": slope}))
    >>> float(term.eval({slope: 1.0})) == -model.cost({"a": 1.0}) / 2
    True
    """
    built = built_of(model)
    return term(built, values, slot_for(built, "data_cost"))
