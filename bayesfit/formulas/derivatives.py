"""Derivatives of expressions by their parameters, in reverse mode: all of them cost a few values."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from bayesfit import limits
from bayesfit.errors import InputError
from bayesfit.formulas.expression import ONE, ZERO, Expr, apply, walk
from bayesfit.formulas.operations import STEPS


def _power(f: Expr, x: Expr, y: Expr, log: Expr | None = None) -> tuple[Expr, ...]:
    by_base = (
        apply("gate", y, apply("power", x, y - 1)) if y.op != "constant" else y * apply("power", x, y - 1)
    )
    return by_base, apply("gate", f, log or apply("log", x)), ZERO


# Each rule takes the result and the arguments, and gives the partial derivative by each argument.
_PARTIALS: dict[str, Callable[..., tuple[Expr, ...]]] = {
    "multiply": lambda f, x, y: (y, x),
    "gate": lambda f, x, y: (y, x),
    "divide": lambda f, x, y: (1 / y, -f * (1 / y)),
    "remainder": lambda f, x, y: (ONE, -apply("floor_divide", x, y)),
    "power": _power,
    "power_by_log": _power,
    "sqrt": lambda f, x: (0.5 / f,),
    "cbrt": lambda f, x: (1 / (3 * f * f),),
    "exp": lambda f, x: (f,),
    "expm1": lambda f, x: (apply("exp", x),),
    "log": lambda f, x: (1 / x,),
    "log2": lambda f, x: (1 / math.log(2) / x,),
    "log10": lambda f, x: (1 / math.log(10) / x,),
    "log1p": lambda f, x: (1 / (1 + x),),
    "sin": lambda f, x: (apply("cos", x),),
    "cos": lambda f, x: (-apply("sin", x),),
    "tan": lambda f, x: (1 + f * f,),
    "arcsin": lambda f, x: (1 / apply("sqrt", 1 - x * x),),
    "arccos": lambda f, x: (-1 / apply("sqrt", 1 - x * x),),
    "arctan": lambda f, x: (1 / (1 + x * x),),
    "arctan2": lambda f, y, x: tuple(apply("gate", z, 1 / (x * x + y * y)) for z in (x, -y)),
    "hypot": lambda f, x, y: (apply("gate", x, 1 / f), apply("gate", y, 1 / f)),
    "sinh": lambda f, x: (apply("cosh", x),),
    "cosh": lambda f, x: (apply("sinh", x),),
    "tanh": lambda f, x: (1 - f * f,),
    "arcsinh": lambda f, x: (1 / apply("sqrt", x * x + 1),),
    "arccosh": lambda f, x: (1 / apply("sqrt", x * x - 1),),
    "arctanh": lambda f, x: (1 / (1 - x * x),),
    "erf": lambda f, x: (2 / math.sqrt(math.pi) * apply("exp", -x * x),),
    "erfc": lambda f, x: (-2 / math.sqrt(math.pi) * apply("exp", -x * x),),
    "absolute": lambda f, x: (apply("sign", x),),
}

# These can meet 0 × ∞ at ordinary events, as sqrt(a * x) and exp(-a / x) do at x = 0.
_GATED = {"gate", "power", "power_by_log", "sqrt", "cbrt", "exp", "arcsin", "arccos", "arccosh"}
_GATED |= {"expm1", "tanh", "arctan", "arctan2", "erf", "erfc"}
_CHOICES = {"where", "minimum", "maximum"}
_POLYNOMIAL = {"column", "add", "subtract", "negative", "multiply"}


def _is_polynomial(node: Expr) -> bool:
    if node.op == "power":
        return node.args[1].op == "constant" and node.args[1].value >= 1
    return node.op in _POLYNOMIAL


def _gated(nodes: Sequence[Expr]) -> set[Expr]:
    """The nodes whose chain rule must let zero win over infinity.

    A quotient needs it if its denominator can overflow, as in the turn-on curve 1 / (1 + exp(-x / s)).
    """
    steep: set[Expr] = set()
    for node in nodes:
        if node.has_column and (not _is_polynomial(node) or steep.intersection(node.args)):
            steep.add(node)
    return {
        node
        for node in nodes
        if (node.op in _GATED and not _is_polynomial(node)) or (node.op == "divide" and node.args[1] in steep)
    }


def _pulled_back(node: Expr, adjoint: Expr) -> list[Expr]:
    """What each argument receives of the derivative by the node."""
    match node.op:
        case "add":
            return [adjoint, adjoint]
        case "subtract":
            return [adjoint, -adjoint]
        case "negative":
            return [-adjoint]
        case "where" | "minimum" | "maximum":
            test = node.args[0] if node.op == "where" else apply("equal", node, node.args[0])
            branches = [apply("where", test, adjoint, ZERO), apply("where", test, ZERO, adjoint)]
            return [ZERO, *branches] if node.op == "where" else branches
    partials = _PARTIALS[node.op](node, *node.args)[: len(node.args)]
    return [ZERO if partial is ZERO else adjoint * partial for partial in partials]


def _is_flat(node: Expr) -> bool:
    return not node.has_parameter or node.op in STEPS


def derivatives(expression: Expr, names: Sequence[Any], *, finite: bool = True) -> list[Expr]:
    """The derivative by each named parameter. `finite` says that the columns are.

    Along a path zero wins over infinity, and over the NaN of a branch that is not taken. So a path through a
    node that can have either is set to zero where it is NaN, before it joins another.
    """
    nodes = [node for node in walk([expression], _is_flat) if not _is_flat(node)]
    hazards = _gated(walk([expression])) if finite else set(nodes)
    paths: dict[Expr, list[tuple[Expr, bool]]] = {expression: [(ONE, False)]}
    found: dict[Any, Expr] = {}
    for node in reversed(nodes):
        if not (arriving := paths.pop(node, [])):
            continue
        ends = len(arriving) > 1 or node.op == "parameter"
        terms = [apply("defined", term) if unsafe and ends else term for term, unsafe in arriving]
        adjoint = sum(terms[1:], terms[0])
        if node.op == "parameter":
            found[node.value] = adjoint
            continue
        unsafe = node in hazards or node.op in _CHOICES or any(unsafe for _, unsafe in arriving)
        for arg, term in zip(node.args, _pulled_back(node, adjoint), strict=True):
            if term is not ZERO and not _is_flat(arg):
                paths.setdefault(arg, []).append((term, unsafe))
    result = [found.get(name, ZERO) for name in names]
    if (size := len(walk([expression, *result]))) > limits.KERNEL_OPERATIONS:
        raise InputError(
            f"A formula of {len(names)} parameters has {size:,} operations with its derivatives; the limit is "
            f"{limits.KERNEL_OPERATIONS:,}. Split it over several samples, or move factors into scale."
        )
    return result
