"""Which parameters a formula is linear in, one at a time."""

from typing import Any

from bayesfit.formulas.expression import Expr, parameters_of, walk


def nonlinear_parameters(expression: Expr) -> tuple[Any, ...]:
    """Those in which the formula is no straight line while the others are held."""
    names = parameters_of([expression])
    bit = {name: 1 << place for place, name in enumerate(names)}
    held: dict[Expr, int] = {}
    bent = 0
    for node in walk([expression]):
        masks = [held[arg] for arg in node.args]
        held[node] = sum(bit[name] for name in node.value) if node.op == "element" else 0
        for mask in [bit[node.value]] if node.op == "parameter" else masks:
            held[node] |= mask
        if node.op == "multiply":
            bent |= masks[0] & masks[1]
        elif node.op in ("divide", "where"):
            bent |= masks[1] if node.op == "divide" else masks[0]
        elif node.op not in ("parameter", "element", "add", "subtract", "negative"):
            bent |= held[node]
    return tuple(name for name in names if bent & bit[name])
