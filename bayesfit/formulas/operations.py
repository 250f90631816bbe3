"""The operations that formulas are made of, and their meaning in NumPy.

Every value is a float64; true and false are 1 and 0.
"""

from collections.abc import Callable
from typing import Any

import numpy as np


def _special(name: str) -> Callable[..., Any]:
    def function(x: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(x)

    return function


def _gate(a: Any, b: Any) -> Any:
    return np.where((a == 0) | (b == 0), 0.0, np.multiply(a, b))


_UNARY = (
    "sqrt cbrt exp expm1 log log2 log10 log1p sin cos tan arcsin arccos arctan sinh cosh tanh "
    "arcsinh arccosh arctanh absolute sign floor ceil isfinite isnan"
)
_BINARY = "arctan2 hypot minimum maximum power"

FUNCTIONS: dict[str, int] = {
    **dict.fromkeys([*_UNARY.split(), "erf", "erfc"], 1),
    **dict.fromkeys(_BINARY.split(), 2),
    "where": 3,
}
"""The operations that a formula calls by name, with their number of arguments."""

COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")
LOGICAL = frozenset({*COMPARISONS, "logical_and", "logical_or", "logical_not", "isfinite", "isnan"})
STEPS = LOGICAL | {"sign", "floor", "ceil", "floor_divide"}
"""Operations whose result jumps, and is constant in between."""

_OPERATORS = "add subtract multiply divide negative remainder floor_divide"

IN_NUMPY: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in [*f"{_UNARY} {_BINARY} {_OPERATORS}".split(), *LOGICAL]},
    "erf": _special("erf"),
    "erfc": _special("erfc"),
    "where": lambda condition, yes, no: np.where(condition != 0, yes, no),
    # A product in which zero wins over infinity and NaN.
    "gate": _gate,
    # Zero in place of NaN.
    "defined": lambda x: np.where(np.isnan(x), 0.0, x),
    # A power whose third argument is the logarithm of its base, worked out beforehand.
    "power_by_log": lambda base, exponent, _log: np.power(base, exponent),
}
