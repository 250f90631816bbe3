"""The factor, one per bin, on a sample's histogram."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from bayesfit.formulas.evaluation import evaluate
from bayesfit.formulas.expression import Expr
from bayesfit.native import Floats, Rebuilt, Routine
from bayesfit.parameters.space import Space
from bayesfit.prediction import kernels
from bayesfit.prediction.fold import by_differences, constant_routine
from bayesfit.prediction.jumps import jumping_parameters
from bayesfit.prediction.weight import weight_of


class Scale(Rebuilt):
    """A formula of parameters and per-bin columns.

    Its routine maps the parameters in `names` to padded rows over the bins: the factor, then its derivatives.
    """

    def __init__(self, expression: Expr, columns: Mapping[str, Floats], bins: int, space: Space) -> None:
        self.formula, self._columns, self._bins = weight_of(expression), columns, bins
        self.names = self.formula.names
        self._space = space.only(self.names)
        self.stepped = jumping_parameters(self.formula, columns, bins, self._space)

    @cached_property
    def routine(self) -> Routine:
        if not self.names:
            return constant_routine(self._in_numpy(np.empty(0)))
        if self.formula.opaque:
            return by_differences(self._in_numpy, self._space, kernels.padded(self._bins))
        parts, outputs = self.formula.kernel
        columns = kernels.block(len(parts), self._bins)
        for row, part in zip(columns, parts, strict=True):
            row[: self._bins] = evaluate(part, self._columns, self._bins)
        return kernels.per_row(outputs, columns)

    def _in_numpy(self, values: Floats) -> Floats:
        (row,) = kernels.block(1, self._bins)
        parameters = dict(zip(self.names, values, strict=True))
        row[: self._bins] = evaluate(self.formula.expression, self._columns, self._bins, parameters)
        return row
