"""Formulas in which a column picks the element of a vector, as in `flux[k]`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesfit.formulas.evaluation import checked_index, evaluate
from bayesfit.formulas.expression import Expr, leaves, parameter, substitute, walk
from bayesfit.native import Floats, Ints


class Slots:
    """The formulas with a scalar stand-in for each such element, which is all that a kernel sees.

    A kernel's parameters are its slots: the plain parameters, then the stand-ins.
    """

    def __init__(self, expressions: Sequence[Expr]) -> None:
        self.plain: tuple[str, ...] = leaves(expressions, "parameter")
        self._elements = [node for node in walk(expressions) if node.op == "element"]
        stand_ins = {node: parameter(("element", k)) for k, node in enumerate(self._elements)}
        self.expressions = substitute(expressions, stand_ins)
        self.names: tuple[Any, ...] = (*self.plain, *(node.value for node in stand_ins.values()))

    def picked(
        self,
        columns: Mapping[Any, Floats],
        size: int,
        names: Sequence[str],
        ignored: np.ndarray | None = None,
    ) -> Ints:
        """For each stand-in and row, which of `names` it stands for. Rows that are `ignored` need no index."""
        place = {name: index for index, name in enumerate(names)}
        picks = np.empty((len(self._elements), size), np.int64)
        for row, node in zip(picks, self._elements, strict=True):
            index = evaluate(node.args[0], columns, size)
            index = index if ignored is None else np.where(ignored, 0.0, index)
            row[:] = np.array([place[name] for name in node.value])[checked_index(node, index)]
        return picks
