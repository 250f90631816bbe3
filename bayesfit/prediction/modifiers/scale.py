"""A sample's `scale`: a formula of parameters and per-bin columns."""

from collections.abc import Mapping

import numpy as np

from bayesfit.formulas.evaluation import evaluate
from bayesfit.formulas.expression import Expr, column, parameter, substitute
from bayesfit.native import Floats, Ints, Routine
from bayesfit.parameters.space import Space
from bayesfit.prediction import kernels
from bayesfit.prediction.fold import by_differences, constant_routine
from bayesfit.prediction.indexing import Slots
from bayesfit.prediction.jumps import jumping_parameters
from bayesfit.prediction.modifiers.factor import Factor
from bayesfit.prediction.weight import weight_of


class Scale(Factor):
    """A bin that is excluded may have NaN in every column."""

    def __init__(self, expression: Expr, columns: Mapping[str, Floats], bins: int, space: Space) -> None:
        self.formula, self._columns, self.bins = weight_of(expression), columns, bins
        self.names, self.nonlinear, self.calls_python = (
            self.formula.names,
            self.formula.nonlinear,
            self.formula.opaque,
        )
        self.per_bin = expression.has_column
        self._rows = bins if self.per_bin else 1
        self.stride, self._space = kernels.padded(self._rows), space.only(self.names)
        self._slots = Slots([expression])
        missing = np.any([np.isnan(values) for values in columns.values()], axis=0)
        self._picked = self._slots.picked(columns, bins, self.names, missing)
        if self.formula.opaque:
            self._columns = {
                key: np.where(missing, values[np.argmin(missing)], values) for key, values in columns.items()
            }
        self.stepped = jumping_parameters(self.formula, self._columns, self._rows, self._space)

    @property
    def plain(self) -> tuple[str, ...]:
        return self.names if self.formula.opaque else self._slots.plain

    @property
    def picked(self) -> Ints:
        return self._picked[:0] if self.formula.opaque else self._picked

    def _bind(self) -> Routine:
        if not self.names:
            return constant_routine(self._in_numpy(np.empty(0)))
        if self.formula.opaque:
            return by_differences(self._in_numpy, self._space, self.stride)
        parts, outputs = weight_of(self._slots.expressions[0], self._slots.names).kernel
        stand_ins = {parameter(len(self.plain) + k): column(-1 - k) for k in range(len(self._picked))}
        columns = kernels.block(len(parts), self._rows)
        for row, part in zip(columns, parts, strict=True):
            row[: self._rows] = evaluate(part, self._columns, self._rows)
        return kernels.per_row(substitute(outputs, stand_ins), columns)

    def _in_numpy(self, values: Floats) -> Floats:
        (row,) = kernels.block(1, self._rows)
        parameters = dict(zip(self.names, values, strict=True))
        row[: self._rows] = evaluate(self.formula.expression, self._columns, self._rows, parameters)
        return row
