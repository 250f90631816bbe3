"""The PyTensor Ops around a compiled value and gradient, on every back end."""

import ctypes
import hashlib
import importlib
import itertools
import sys
import threading
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from bayesfit.bayesian.pytensor_compat import Differentiable, hide_blas_warning
from bayesfit.bayesian.registry import Slot, address_of, routine_of
from bayesfit.native import Floats, call, stamp

_numbers = itertools.count()


class _RoutineOp(Differentiable):
    """From a token and a vector to what the routine with that token makes of the vector."""

    def __init__(self, slot: Slot) -> None:
        self.slot = slot

    def of(self, vector: Any) -> list[Any]:
        hide_blas_warning()
        # Older nutpie tells shared variables apart by their names.
        token = pytensor.shared(np.array(self.slot.token, dtype=np.int64), f"bayesfit_token_{next(_numbers)}")
        return self.make_node(token, vector).outputs


class StatisticOp(_RoutineOp):
    """A value and its gradient, both from one pass. `curvature` is the slot of its Hessian, if it has one."""

    gufunc_signature = "(),(n)->(),(n)"

    def __init__(self, slot: Slot, calls_python: bool = False, curvature: Slot | None = None) -> None:
        super().__init__(slot)
        self.calls_python, self.curvature = calls_python, curvature

    def __str__(self) -> str:
        return "BayesfitStatistic"

    def make_node(self, *inputs: Any) -> Apply:
        token, vector = inputs[0], pt.as_tensor_variable(inputs[1]).astype("float64")
        return Apply(self, [token, vector], [pt.dscalar(), vector.type()])

    def evaluate(self, vector: Any) -> tuple[Floats, Floats]:
        gradient = np.empty(len(vector))
        return np.array(self.slot.routine(np.array(vector, dtype=np.float64), gradient)), gradient

    def perform(self, _node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        output_storage[0][0], output_storage[1][0] = self.evaluate(inputs[1])

    def connection_pattern(self, _node: Apply) -> list[list[bool]]:
        return [[False, False], [True, True]]

    def backward(self, outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        vector, terms = outputs[0].owner.inputs[1], []
        if not isinstance(cotangents[0].type, DisconnectedType):
            terms.append(cotangents[0] * outputs[1])
        if not isinstance(cotangents[1].type, DisconnectedType):
            if self.curvature is None:
                return [
                    DisconnectedType()(),
                    grad_not_implemented(self, 1, vector, "This statistic has no Hessian."),
                ]
            terms.append((HessianOp(self.curvature).of(vector)[0] * cotangents[1]).sum(axis=1))
        return [DisconnectedType()(), sum(terms[1:], terms[0])]


class HessianOp(_RoutineOp):
    """The second derivatives of the statistic's smooth form."""

    gufunc_signature = "(),(n)->(n,n)"

    def __str__(self) -> str:
        return "BayesfitHessian"

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [pt.tensor(dtype="float64", shape=inputs[1].type.shape * 2)])

    def evaluate(self, vector: Any) -> Floats:
        hessian = np.empty((len(vector), len(vector)))
        self.slot.routine(np.array(vector, dtype=np.float64), hessian)
        return hessian

    def perform(self, _node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        output_storage[0][0] = self.evaluate(inputs[1])

    def connection_pattern(self, _node: Apply) -> list[list[bool]]:
        return [[False], [True]]

    def backward(self, outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        vector = outputs[0].owner.inputs[1]
        return [
            DisconnectedType()(),
            grad_not_implemented(self, 1, vector, "The statistic has no third derivatives."),
        ]


def _pass_on(error: BaseException) -> None:
    """Raise the error in a thread that waits for nutpie, whose own threads would count it as a divergence."""
    if isinstance(threading.current_thread(), threading._DummyThread):

        class Raised(BaseException):
            """Only a class can be raised in another thread, so this one's instance is the error itself."""

            def __new__(cls, *_arguments: Any) -> Any:
                return error

        for thread, frame in sys._current_frames().items():
            if frame.f_globals.get("__name__") == "nutpie.sample" and frame.f_code.co_name != "cancel":
                ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(Raised))


def _through_python(token: int, inputs: Floats, outputs: Floats) -> float:
    try:
        return routine_of(token)(inputs, outputs)
    except Exception as error:
        _pass_on(error)
        raise


def _natively(token: Any, vector: Any) -> Any:
    gradient = np.empty(len(vector))
    value = call(address_of(token.item()), np.ascontiguousarray(vector), gradient)
    return np.array(value), gradient


def _with_python_errors(token: Any, vector: Any) -> Any:
    number, x, gradient = token.item(), vector.copy(), np.empty(len(vector))
    with numba.objmode(value="float64"):
        value = _through_python(number, x, gradient)
    return np.array(value), gradient


def _hessian(token: Any, vector: Any) -> Any:
    number, x, hessian = token.item(), vector.copy(), np.empty((len(vector), len(vector)))
    with numba.objmode():
        _through_python(number, x, hessian)
    return hessian


@register_funcify_and_cache_key(StatisticOp)
def _statistic_in_numba(op: StatisticOp, **_options: Any) -> tuple[Any, str | None]:
    if op.calls_python:
        return numba_njit(_with_python_errors, fastmath=False), None
    key = hashlib.sha256((stamp.SOURCE + stamp.platform()).encode()).hexdigest()
    return numba_njit(_natively, fastmath=False), key


@register_funcify_and_cache_key(HessianOp)
def _hessian_in_numba(_op: HessianOp, **_options: Any) -> tuple[Any, None]:
    return numba_njit(_hessian, fastmath=False), None


@node_rewriter([StatisticOp, HessianOp])
def _offer_to_jax(_graph: Any, _node: Apply) -> None:
    """Changes nothing. It loads the JAX forms when a graph is compiled for JAX, so that no other use imports JAX."""
    importlib.import_module("bayesfit.bayesian.jax_forms")


optdb.register("bayesfit_offer_to_jax", in2out(_offer_to_jax), "jax", position=100)
