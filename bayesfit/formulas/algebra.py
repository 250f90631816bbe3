"""Just enough algebra to prove that two formulas are equal, whatever the size of their variables.

A formula becomes a sum of products of powers of atoms. An atom is a variable, or a function that is not
looked into. Equal sums mean equal formulas; the converse may fail.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bayesfit.formulas.operations import IN_NUMPY
from bayesfit.native import Floats

Product = tuple[tuple[int, float], ...]
"""Atoms by their numbers, with exponents."""
Sum = dict[Product, tuple[float, float]]
"""For each product its coefficient, and the size of the numbers that were added up to give that."""

_ROUNDING = 16 * float(np.finfo(np.float64).eps)
_MOST_TERMS = 400
_LARGEST_EXPONENT = 200
_HIGHEST_EXPANDED = 12
_NUDGE = 1e-8


class Undefined(ArithmeticError):
    """A formula is infinite or NaN, or leaves the range of floats."""


class Atom(NamedTuple):
    op: str
    args: tuple[Sum, ...]
    value: Any
    variables: frozenset[int]
    has_parameter: bool


def number(value: float, size: float = 0.0) -> Sum:
    if not math.isfinite(value):
        raise Undefined
    return {(): (value, max(size, abs(value)))} if abs(value) > _ROUNDING * size else {}


def constant_of(total: Sum) -> float | None:
    """The value of a sum without atoms, and otherwise None."""
    if not total:
        return 0.0
    return total[()][0] if len(total) == 1 and () in total else None


def add(first: Sum, second: Sum, sign: float = 1.0) -> Sum:
    total = dict(first)
    for product, (coefficient, size) in second.items():
        _accumulate(total, product, sign * coefficient, size)
    return total


def key_of(total: Sum) -> tuple[Any, ...]:
    """Equal for sums that are equal but for rounding."""
    return tuple(sorted((product, f"{coefficient:.14e}") for product, (coefficient, _) in total.items()))


def _accumulate(total: Sum, product: Product, coefficient: float, size: float) -> None:
    if coefficient == 0 or not math.isfinite(size):
        raise Undefined
    earlier, earlier_size = total.pop(product, (0.0, 0.0))
    if abs(earlier + coefficient) > _ROUNDING * (earlier_size + size) or not earlier:
        total[product] = earlier + coefficient, earlier_size + size


def _times(first: Product, second: Product) -> Product:
    if not first or not second:
        return first or second
    exponents = dict(first)
    for atom, exponent in second:
        earlier = exponents.pop(atom, 0.0)
        if abs(earlier + exponent) > _ROUNDING * abs(exponent):
            exponents[atom] = earlier + exponent
    return tuple(sorted(exponents.items()))


def _expanded(first: Sum, second: Sum) -> Sum:
    total: Sum = {}
    for one, (a, size_a) in first.items():
        for other, (b, size_b) in second.items():
            _accumulate(total, _times(one, other), a * b, max(size_a * abs(b), abs(a) * size_b))
    return total


class Algebra:
    """The atoms of one formula, and the operations that make new ones."""

    def __init__(self) -> None:
        self.atoms: list[Atom] = []
        self._numbers: dict[tuple[Any, ...], int] = {}

    def atom(self, op: str, *args: Sum, value: Any = None, has_parameter: bool = False) -> Sum:
        """A variable, if it has no `args`, or else a function of them. `value` tells apart those of one `op`."""
        index = self._numbers.setdefault((op, value, *map(key_of, args)), len(self.atoms))
        if index == len(self.atoms):
            inner = [self.atoms[atom] for arg in args for product in arg for atom, _ in product]
            variables = frozenset().union(*(atom.variables for atom in inner)) if args else frozenset([index])
            has_parameter = has_parameter or any(atom.has_parameter for atom in inner)
            self.atoms.append(Atom(op, args, value, variables, has_parameter))
        return {((index, 1.0),): (1.0, 1.0)}

    def multiply(self, first: Sum, second: Sum) -> Sum:
        if len(first) < len(second):
            first, second = second, first
        if len(second) > 1 and len(first) * len(second) > _MOST_TERMS:
            first = self.atom("group", first)
        return _expanded(first, second)

    def power(self, base: Sum, exponent: Sum) -> Sum:
        fixed, value = constant_of(exponent), constant_of(base)
        if fixed is None:
            return self.function("exp", self.multiply(exponent, self.function("log", base)))
        if value is not None:
            return self._folded("power", base, exponent)
        if not fixed.is_integer():
            return self._raised(self.atom("exp", self.function("log", base)), fixed)
        if len(base) == 1 or not 0 <= fixed <= _HIGHEST_EXPANDED:
            return self._raised(base if len(base) == 1 else self.atom("group", base), fixed)
        total = number(1.0)
        for _ in range(int(fixed)):
            total = self.multiply(total, base)
        return total

    def function(self, op: str, *args: Sum, value: Any = None) -> Sum:
        """Any continuous operation, or a user's function."""
        if op != "call" and all(constant_of(arg) is not None for arg in args):
            return self._folded(op, *args)
        if op != "exp":
            return self.atom(op, *args, value=value)
        total = number(1.0)
        for product, (coefficient, size) in args[0].items():
            inner = self.atoms[product[0][0]] if len(product) == 1 and product[0][1] == 1 else None
            if not product and abs(coefficient) < _LARGEST_EXPONENT:
                factor = self._folded("exp", number(coefficient, size))
            elif inner is not None and inner.op == "log":
                factor = self.power(inner.args[0], number(coefficient))
            else:
                factor = self._raised(self.atom("exp", {product: (1.0, 1.0)}), coefficient)
            total = self.multiply(total, factor)
        return total

    def vanishes(self, total: Sum, columns: Mapping[Any, Floats] | None) -> bool:
        """Whether a sum is zero for all values of its variables, or for all rows of `columns`."""
        if not total or not self._without_denominators(total):
            return True
        if columns is None:
            return False
        sums: dict[Product, Any] = {}
        with np.errstate(all="ignore"):
            for product, (coefficient, size) in total.items():
                moving = tuple(factor for factor in product if self.atoms[factor[0]].has_parameter)
                rest = self._evaluated({tuple(f for f in product if f not in moving): (1.0, 1.0)}, columns)
                value, bound = sums.get(moving, (0.0, 0.0))
                sums[moving] = value + coefficient * rest, bound + size * np.abs(rest)
            return all(
                np.all((np.abs(value) <= _ROUNDING * bound) & (bound < np.inf))
                for value, bound in sums.values()
            )

    def _without_denominators(self, total: Sum) -> Sum:
        """The sum times one of the sums that it is divided by, if that shows it to be zero."""
        divisors = {
            atom for product in total for atom, k in product if k < 0 and self.atoms[atom].op == "group"
        }
        for divisor in sorted(divisors, reverse=True):
            lowest = min(dict(product).get(divisor, 0.0) for product in total)
            cleared: Sum = {}
            for product, term in total.items():
                factor = self.power(
                    self.atoms[divisor].args[0], number(dict(product).get(divisor, 0.0) - lowest)
                )
                cleared = add(
                    cleared, _expanded({tuple(f for f in product if f[0] != divisor): term}, factor)
                )
            total = cleared
            if not 0 < len(total) <= _MOST_TERMS:
                break
        return total

    def _evaluated(self, total: Sum, columns: Mapping[Any, Floats]) -> Any:
        def of_atom(atom: Atom) -> Any:
            if atom.op == "column":
                return columns.get(atom.value, np.nan)
            args = [self._evaluated(arg, columns) for arg in atom.args]
            if atom.op == "group":
                return args[0]
            return np.asarray(IN_NUMPY[atom.op](*args), np.float64) if atom.op in IN_NUMPY else np.nan

        return sum(
            coefficient * math.prod(np.power(of_atom(self.atoms[atom]), k) for atom, k in product)
            for product, (coefficient, _) in total.items()
        )

    @staticmethod
    def _raised(term: Sum, exponent: float) -> Sum:
        ((product, (coefficient, size)),) = term.items()
        value = coefficient**exponent
        if value == 0:
            raise Undefined
        raised = tuple((atom, k * exponent) for atom, k in product if exponent)
        return {raised: (value, abs(value) * size / abs(coefficient))}

    @staticmethod
    def _folded(op: str, *args: Sum) -> Sum:
        """A function of numbers. Its size allows for the rounding of the first, so that sin(π) is 0."""
        (first, size), *others = (arg.get((), (0.0, 0.0)) for arg in args)
        rest = [value for value, _ in others]
        with np.errstate(all="ignore"):
            value = float(IN_NUMPY[op](first, *rest))
            change = abs(float(IN_NUMPY[op](first + _NUDGE * size, *rest)) - value) / _NUDGE
        if value == 0 and first != 0 and op in ("exp", "power", "erfc"):
            raise Undefined
        # A function that is far from linear over the nudge says nothing about its slope.
        is_slope = math.isfinite(change) and (
            op in ("sin", "cos", "tan", "log") or change * _NUDGE < abs(value)
        )
        return number(value, change if is_slope else 0.0)
