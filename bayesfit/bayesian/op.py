"""A model's likelihood as a term of a PyTensor graph."""

import functools
from collections.abc import Mapping
from itertools import groupby
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesfit.bayesian.registry import Slot
from bayesfit.bayesian.routine_ops import StatisticOp
from bayesfit.errors import InputError, listed
from bayesfit.model import BuiltModel, Model, built_of
from bayesfit.native import Floats, Routine
from bayesfit.optimize.curvature import scales
from bayesfit.optimize.problem import Problem

_STEP = 1e-4
"""Of the differences that give the Hessian, in standard deviations."""


def _hessian_of(built: BuiltModel) -> Routine:
    """From the vector to the Hessian of the smooth statistic, by differences of its gradient."""
    size = len(built.parameters)

    def run(x: Floats, out: Floats) -> float:
        smooth, hessian, above, below = (
            built.smooth_data_cost,
            out.reshape(size, size),
            np.empty(size),
            np.empty(size),
        )
        reach = np.where(
            built.space.high > built.space.low, built.space.high - built.space.low, np.abs(x) + (x == 0)
        )
        unbounded, nothing = np.outer([-np.inf, np.inf], np.ones(size)), np.empty(0, np.int64)
        problem = Problem(smooth, smooth, x, unbounded, np.array([x, x + reach]), np.arange(size), nothing)
        for j, step in enumerate(np.diag(_STEP * np.minimum(scales(problem, x), reach))):
            # Where a step leads to an impossible point, x itself stands in for it.
            ends = [end if smooth(end, above) < np.inf else x.copy() for end in (x + step, x - step)]
            smooth(ends[0], above), smooth(ends[1], below)
            with np.errstate(invalid="ignore"):
                hessian[j] = (above - below) / (ends[0][j] - ends[1][j])
        hessian[:] = (hessian + hessian.T) / 2
        return 0.0

    return Routine.from_python(run, size, size * size)


def _tensor(name: str, value: Any, size: int | None) -> Any:
    """A scalar, or a vector of this size."""
    try:
        if isinstance(value, list | tuple):
            value = pt.stack([_tensor(name, item, None) for item in value]) if size else np.zeros(1)
        tensor = pt.as_tensor_variable(np.float64(value) if isinstance(value, float) else value)
    except InputError:
        raise
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"The value of {name!r} is neither a number nor a PyTensor variable.") from None
    if size is None:
        if tensor.ndim:
            raise InputError(f"The value of {name!r} must be a scalar. Take one element, as in x[0].")
        return tensor.astype("float64")
    if tensor.ndim != 1 or tensor.type.shape[0] not in (None, size):
        raise InputError(
            f"The value of {name!r} must be a vector of {size} elements, not of shape {tensor.type.shape}."
        )
    return pt.specify_shape(tensor.astype("float64"), (size,))


def _vector(built: BuiltModel, values: Mapping[str, Any]) -> Any:
    """The whole parameter vector. A vector that is given whole stays one node of the graph."""
    if not hasattr(values, "keys"):
        raise InputError(f"Values must map parameter names to variables, not be a {type(values).__name__}.")
    built.require_known(name for name in values if name not in built.vectors)
    whole = {element: name for name in values if name in built.vectors for element in built.vectors[name]}
    if twice := [name for name in values if name in whole]:
        raise InputError(f"{listed(twice)} is given twice: by itself and with its vector.")
    if missing := [name for name in built.free if name not in values and name not in whole]:
        plural = "s" if len(missing) > 1 else ""
        raise InputError(f"A variable is missing for the free parameter{plural} {listed(missing)}.")
    parts = []
    for vector, names in groupby(built.parameters, whole.get):
        if vector is not None:
            parts.append(_tensor(vector, values[vector], len(built.vectors[vector])))
        else:
            scalars = [
                _tensor(name, values.get(name, float(built.parameters[name].start)), None) for name in names
            ]
            parts.append(pt.stack(scalars))
    return pt.concatenate(parts) if parts else pt.zeros(0, dtype="float64")


def term(built: BuiltModel, values: Mapping[str, Any]) -> Any:
    """Minus half of the statistic, as a function of tensors by name."""
    vector = _vector(built, values)
    value, curvature = (
        Slot(functools.partial(getattr, built, "data_cost")),
        Slot(functools.partial(_hessian_of, built)),
    )
    return -0.5 * StatisticOp(value, built.calls_python, curvature).of(vector)[0]


def log_likelihood(model: Model, values: Mapping[str, Any]) -> Any:
    """The PyTensor scalar −X̂²/2, for a `pm.Potential` in a model of your own.

    It holds neither constraints nor bounds, and is −∞ where a bin's prediction is not positive. Its second
    derivatives are those of the statistic's smooth form.

    Parameters
    ----------
    model
        The measurement.
    values
        A scalar variable or a number for every free parameter, and for fixed ones only to override them. A
        vector parameter takes one variable with a dimension, or its elements are named one by one.

    Raises
    ------
    InputError
        If a value is missing, unknown or of the wrong shape.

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
    return term(built_of(model), values)
