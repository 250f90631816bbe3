"""The median statistic on PyTensor tensors, for those who build W and V in a graph of their own."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.gradient import undefined_grad
from pytensor.graph.basic import Constant
from pytensor.raise_op import CheckAndRaise

from bayesfit import statistics
from bayesfit.bayesian.registry import Slot
from bayesfit.bayesian.routine_ops import StatisticOp
from bayesfit.errors import InputError
from bayesfit.statistics.arrays import checked_arrays
from bayesfit.statistics.packed import packed_median

__all__ = ["median_chi2"]


def _known(tensor: Any) -> np.ndarray | None:
    if isinstance(tensor, SharedVariable):
        return tensor.get_value()
    return tensor.data if isinstance(tensor, Constant) else None


def median_chi2(counts: Any, sumw: Any, sumw2: Any, n_simulated: Any) -> Any:
    """Gagunashvili's median statistic as a scalar tensor, with gradients by `sumw` and `sumw2`.

    The arguments are those of `bayesfit.statistics.median_chi2`, as tensors or arrays. The value is
    infinite where a bin with data has no positive prediction. Use minus half of it in a `pm.Potential`.

    Examples
    --------
    >>> import pytensor.tensor as pt
    >>> sumw = pt.dvector("sumw")
    >>> chi2 = median_chi2([30, 50, 20], sumw, [52, 40, 45], 100)
    >>> round(float(chi2.eval({sumw: [41, 37, 33]})), 6)
    3.337286
    """
    *arrays, events = (
        pt.as_tensor_variable(np.float64(item) if isinstance(item, float) else item)
        for item in (counts, sumw, sumw2, n_simulated)
    )
    shapes = [array.type.shape for array in arrays]
    if (
        events.ndim
        or len({len(shape) for shape in shapes}) > 1
        or any(len(set(sizes) - {None}) > 1 for sizes in zip(*shapes, strict=True))
    ):
        raise InputError(
            f"counts, sumw and sumw2 must have one shape, and n_simulated be a scalar; the shapes are {shapes}."
        )
    known = [_known(tensor) for tensor in (*arrays, events)]
    if all(item is not None for item in known):
        statistics.median_chi2(*known)  # type: ignore[arg-type]
    elif known[0] is not None:
        ones = np.ones(known[0].shape)
        checked_arrays(known[0], ones, ones, 1.0 if known[3] is None else float(known[3]))

    size: Any = CheckAndRaise(ValueError, "counts, sumw and sumw2 must have one shape.")(
        arrays[0].size, *(pt.eq(arrays[0].shape, array.shape).all() for array in arrays[1:])
    )
    observed, predicted, variance, events = (tensor.ravel().astype("float64") for tensor in (*arrays, events))
    parts = [
        size.astype("float64")[None],
        undefined_grad(events),
        undefined_grad(observed),
        predicted,
        variance,
    ]
    return StatisticOp(Slot(packed_median)).of(pt.concatenate(parts))[0]
