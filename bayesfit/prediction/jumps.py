"""Finding thresholds inside functions that could not be traced, by trying them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesfit.errors import InputError
from bayesfit.formulas.continuity import stepped_parameters
from bayesfit.formulas.evaluation import evaluate
from bayesfit.native import Floats
from bayesfit.parameters.space import Space
from bayesfit.prediction.weight import Weight

_ROWS = 2000
_SEGMENTS = 8
_HALVINGS = 45
_SMALLEST_JUMP = 1e-3


def jumping_parameters(
    weight: Weight, columns: Mapping[Any, Floats], size: int, space: Space
) -> tuple[str, ...]:
    """The parameters that move a jump in the weight. Numerical derivatives would show them as inert."""
    if not weight.opaque or not size:
        return weight.stepped and stepped_parameters(weight.expression, columns)
    rows = np.linspace(0, size - 1, min(size, _ROWS)).astype(int)
    some = {key: values[rows] for key, values in columns.items()}
    start = dict(zip(space.names, space.start, strict=True))

    def at(name: str, value: float) -> tuple[float, Floats]:
        try:
            return value, evaluate(weight.expression, some, len(rows), {**start, name: value})
        except InputError:
            return value, np.full(len(rows), np.nan)

    def jumps(name: str, low: float, high: float) -> bool:
        # Halving an interval makes a continuous function's change vanish, and leaves a jump as it is.
        points = [at(name, value) for value in np.linspace(low, high, _SEGMENTS + 1)]
        whole = _changes(points).max()
        for _ in range(_HALVINGS):
            changes = _changes(points)
            if changes.max() <= _SMALLEST_JUMP * whole:
                return False
            left, right = points[changes.argmax() :][:2]
            points = [left, at(name, (left[0] + right[0]) / 2), right]
        # At a pole the change grows without end.
        return bool(_changes(points).max() < whole / _SMALLEST_JUMP)

    ranges = zip(space.names, space.low, space.high, strict=True)
    return tuple(name for name, low, high in ranges if name in weight.stepped or jumps(name, low, high))


def _changes(points: list[tuple[float, Floats]]) -> Floats:
    """The largest finite change of any row from each point to the next."""
    with np.errstate(all="ignore"):
        changes = np.abs(np.diff([values for _, values in points], axis=0))
    return changes.max(axis=1, initial=0, where=np.isfinite(changes))
