"""What can be worked out from a weight's formula alone, before any event is seen."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bayesfit.formulas.continuity import stepped_parameters
from bayesfit.formulas.derivatives import derivatives
from bayesfit.formulas.enclosure import radii
from bayesfit.formulas.evaluation import is_opaque
from bayesfit.formulas.expression import ONE, ZERO, Expr, column, parameters_of, substitute, walk
from bayesfit.formulas.linearity import nonlinear_parameters
from bayesfit.formulas.operations import LOGICAL
from bayesfit.formulas.separation import columns_of, event_parts, lowered, numbered, regrouped, separate

_MOST_SMOOTH_TERMS = 4
_MOST_VARIABLES = 2
_MOST_CONDITIONS = 16
_MOST_SMOOTH_PARAMETERS = 100


@dataclass(frozen=True)
class Form:
    """A weight as Σ h·f: the factors h hold no parameter, and f sees events only through the variables."""

    factors: tuple[Expr, ...]
    functions: tuple[Expr, ...]
    variables: tuple[Expr, ...]
    names: tuple[str, ...]

    @functools.cached_property
    def _numbered(self) -> list[Expr]:
        return numbered(self.functions, self.variables, self.names)

    @functools.cached_property
    def values(self) -> tuple[Expr, ...]:
        """Kernel outputs: each f, followed by its derivatives."""
        return tuple(item for f in self._numbered for item in with_derivatives(lowered(f), len(self.names)))

    @functools.cached_property
    def enclosures(self) -> tuple[Expr, ...]:
        """Kernel outputs: every f at the variables, then its radius when further columns give theirs."""
        count = len(self.variables)
        spread = {column(index): column(count + index) for index in range(count)}
        return (*self._numbered, *radii(self._numbered, spread))

    def __reduce__(self) -> tuple[Any, ...]:
        return Form, (self.factors, self.functions, self.variables, self.names)


def with_derivatives(expression: Expr, count: int) -> list[Expr]:
    """A numbered expression and its derivative by each of its `count` parameters."""
    return [expression, *derivatives(expression, range(count))]


class Weight:
    """A formula of columns and parameters. Use `weight_of`, which shares the work between models."""

    def __init__(self, expression: Expr, names: tuple[str, ...] | None) -> None:
        self.expression = expression
        self.names: tuple[str, ...] = parameters_of([expression]) if names is None else names
        self.opaque = is_opaque(expression)
        self.indexed = any(node.op == "element" for node in walk([expression]))
        """Whether a column picks an element of a vector."""
        self.nonlinear = nonlinear_parameters(expression)
        self.stepped = stepped_parameters(expression)

    def __reduce__(self) -> tuple[Any, ...]:
        return weight_of, (self.expression, self.names)

    @functools.cached_property
    def conditions(self) -> list[Expr]:
        """The tests on columns alone that choose between branches with parameters, the outermost first."""
        choices = [node for node in walk([self.expression]) if node.op == "where" and node.has_parameter]
        tests = (node.args[0] for node in reversed(choices))
        found = dict.fromkeys(test for test in tests if test.op in LOGICAL and not test.has_parameter)
        return [] if self.opaque else list(found)[:_MOST_CONDITIONS]

    def given(self, condition: Expr, holds: bool) -> "Weight":
        """The weight of the events for which a condition has this outcome. It keeps all the parameters."""
        return weight_of(substitute([self.expression], {condition: ONE if holds else ZERO})[0], self.names)

    @functools.cached_property
    def kernel(self) -> tuple[list[Expr], list[Expr]]:
        """The columns to work out beforehand, and the weight and its derivatives in terms of them."""
        lean = lowered(regrouped(self.expression))
        parts = event_parts([lean])
        return parts, with_derivatives(numbered([lean], parts, self.names)[0], len(self.names))

    @functools.cached_property
    def literal_kernel(self) -> tuple[list[Expr], list[Expr]]:
        """The same for parts that are not all finite: regrouping would turn (a − x)/0 into ∞ − ∞."""
        lean = lowered(self.expression)
        parts = event_parts([lean])
        (weight,) = numbered([lean], parts, self.names)
        return parts, [weight, *derivatives(weight, range(len(self.names)), finite=False)]

    @functools.cached_property
    def linear(self) -> Form | None:
        """The form with no variables, if the weight is linear in functions of the parameters."""
        if self.opaque or self.indexed:
            return None
        factors, functions = zip(*separate(self.expression, expand=True), strict=True)
        return None if event_parts(functions) else Form(factors, functions, (), self.names)

    @functools.cached_property
    def smooth(self) -> Sequence[Form]:
        """The forms with one or two variables, the cheapest first."""
        if self.opaque or self.indexed or len(self.names) > _MOST_SMOOTH_PARAMETERS or self.linear:
            return ()
        forms: dict[Form, None] = {}
        for most in (1, _MOST_SMOOTH_TERMS):
            factors, plain = zip(*separate(self.expression, most=most), strict=True)
            functions = tuple(map(regrouped, plain))
            for variables in (event_parts(functions), columns_of(functions)):
                if 1 <= len(variables) <= _MOST_VARIABLES and not _calls_python(functions, variables):
                    forms[Form(factors, functions, tuple(variables), self.names)] = None
        return sorted(forms, key=lambda form: (len(form.variables), len(form.functions)))


def _calls_python(functions: Sequence[Expr], variables: Sequence[Expr]) -> bool:
    """Whether a user's untraced function is left once the variables are taken out."""
    return any(
        node.op == "call" and node not in variables for node in walk(functions, set(variables).__contains__)
    )


@functools.lru_cache(maxsize=256)
def weight_of(expression: Expr, names: tuple[str, ...] | None = None) -> Weight:
    return Weight(expression, names)
