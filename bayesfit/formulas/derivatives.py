"""Derivatives of expressions by their parameters."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from bayesfit import limits
from bayesfit.errors import InputError
from bayesfit.formulas.expression import ONE, ZERO, Expr, apply, leaves, walk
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
_POLYNOMIAL = {"column", "add", "subtract", "negative", "multiply"}


def _is_polynomial(node: Expr) -> bool:
    if node.op == "power":
        return node.args[1].op == "constant" and node.args[1].value >= 1
    return node.op in _POLYNOMIAL


def _gated(nodes: Sequence[Expr]) -> set[Expr]:
    """The nodes whose chain rule must let zero win over infinity, which costs time.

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


def _chain(product: str, partials: Sequence[Expr], inner: Sequence[Expr]) -> Expr:
    terms = [apply(product, a, b) for a, b in zip(partials, inner, strict=False) if ZERO not in (a, b)]
    return sum(terms[1:], terms[0]) if terms else ZERO


def _step(node: Expr, product: str, partials: Sequence[Expr], inner: Sequence[Expr]) -> Expr:
    match node.op:
        case "add":
            return inner[0] if inner[1] is ZERO else inner[1] if inner[0] is ZERO else inner[0] + inner[1]
        case "subtract":
            return inner[0] if inner[1] is ZERO else -inner[1] if inner[0] is ZERO else inner[0] - inner[1]
        case "negative":
            return -inner[0]
        case "where":
            return apply("where", node.args[0], inner[1], inner[2])
        case "minimum" | "maximum":
            return apply("where", apply("equal", node, node.args[0]), inner[0], inner[1])
    return _chain(product, partials, inner)


def derivatives(expression: Expr, names: Sequence[Any], *, finite: bool = True) -> list[Expr]:
    """The derivative by each named parameter. `finite` says that the columns are."""
    nodes = walk([expression])
    gated = _gated(nodes) if finite else set(nodes)
    found: dict[Expr, dict[Any, Expr]] = {}
    made: set[Expr] = set()
    for node in nodes:
        if node.op == "parameter":
            found[node] = {node.value: ONE}
        elif not node.has_parameter or node.op in STEPS:
            found[node] = {}
        else:
            partials = _PARTIALS[node.op](node, *node.args) if node.op in _PARTIALS else ()
            reached = dict.fromkeys(name for arg in node.args for name in found[arg])
            product = "gate" if node in gated else "multiply"
            found[node] = {
                name: _step(node, product, partials, [found[arg].get(name, ZERO) for arg in node.args])
                for name in reached
            }
            made.update(found[node].values())
            if len(made) > limits.KERNEL_OPERATIONS:
                break
    result = [found[expression].get(name, ZERO) for name in names] if expression in found else []
    if expression not in found or len(walk([expression, *result])) > limits.KERNEL_OPERATIONS:
        raise InputError(
            f"A formula of {len(names)} parameters has, with its derivatives, more operations than the "
            f"limit of {limits.KERNEL_OPERATIONS:,}. Split it over several samples, or move factors into "
            "scale."
        )
    return result


def stepped_parameters(expression: Expr) -> tuple[str, ...]:
    """The parameters that move a jump, such as a threshold, of which derivatives know nothing."""
    return leaves(
        [node for node in walk([expression]) if node.op in STEPS or node.op == "remainder"], "parameter"
    )
