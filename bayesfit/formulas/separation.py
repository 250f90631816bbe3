"""Separating what depends on the events alone from what depends on the parameters."""

import functools
import operator
from collections.abc import Sequence

from bayesfit.formulas.expression import (
    ONE,
    ZERO,
    Expr,
    apply,
    column,
    parameter,
    substitute,
    walk,
    with_args,
)
from bayesfit.formulas.expression import leaves as leaves_of
from bayesfit.formulas.operations import STEPS

MOST_TERMS = 64

Terms = list[tuple[Expr, Expr]]
"""Pairs (h, f) that stand for Σ h·f, where h holds no parameter."""


def event_parts(roots: Sequence[Expr]) -> list[Expr]:
    """The largest sub-expressions that hold columns and no parameter, so need working out only once."""
    return [
        node for node in walk(roots, _is_fixed) if _is_fixed(node) and (node.has_column or node.op == "call")
    ]


def _is_fixed(node: Expr) -> bool:
    return not node.has_parameter


def numbered(roots: Sequence[Expr], parts: Sequence[Expr], names: Sequence[str]) -> list[Expr]:
    """The expressions with `parts` as columns 0, 1, … and `names` as parameters 0, 1, …

    No name of a user's is left in the result, so none can reach generated code.
    """
    replacements = {part: column(index) for index, part in enumerate(parts)}
    replacements.update({parameter(name): parameter(index) for index, name in enumerate(names)})
    return substitute(roots, replacements)


def _by_function(terms: Terms) -> dict[Expr, Expr]:
    """Each f with the sum of its factors. Even merged terms can share an f."""
    by_f: dict[Expr, Expr] = {}
    for h, f in terms:
        by_f[f] = by_f[f] + h if f in by_f else h
    return by_f


def _merged(terms: Terms) -> Terms:
    by_h: dict[Expr, Expr] = {}
    for f, h in _by_function(terms).items():
        if h.op == "constant":
            h, f = ONE, h * f
        by_h[h] = by_h[h] + f if h in by_h else f
    return list(by_h.items())


def _product(left: Terms, right: Terms, op: str = "multiply") -> Terms | None:
    if len(left) * len(right) > MOST_TERMS**2:
        return None
    combine = functools.partial(apply, op)
    same = left is right
    pairs = [(a, b, i < j) for i, a in enumerate(left) for j, b in enumerate(right) if not same or i <= j]
    return _merged(
        [(combine(a[0], b[0]), combine(a[1], b[1]) * (1 + (same and cross))) for a, b, cross in pairs]
    )


def _choice(condition: Expr, yes: Terms, no: Terms) -> Terms:
    sides = [_by_function(terms) for terms in (yes, no)]
    return [
        (apply("where", condition, *(side.get(f, ZERO) for side in sides)), f) for f in sides[0] | sides[1]
    ]


def _combine(node: Expr, parts: Sequence[Terms], expand: bool) -> Terms | None:
    """The terms of an operation from those of its arguments; None if it does not separate."""
    match node.op:
        case "add":
            return _merged(parts[0] + parts[1])
        case "subtract":
            return _merged(parts[0] + [(-h, f) if f is ONE else (h, -f) for h, f in parts[1]])
        case "negative":
            return [(-h, f) if f is ONE else (h, -f) for h, f in parts[0]]
        case "multiply" if expand or min(map(len, parts)) == 1:
            return _product(parts[0], parts[1])
        case "divide":
            return _product(parts[0], parts[1] if len(parts[1]) == 1 else [(ONE, node.args[1])], "divide")
        case "where" if not node.args[0].has_parameter:
            return _choice(node.args[0], parts[1], parts[2])
        case "power" if expand and node.args[1].op == "constant" and node.args[1].value in (2, 3, 4):
            result = _product(parts[0], parts[0])
            for _ in range(int(node.args[1].value) - 2):
                result = result and _product(result, parts[0])
            return result
    return None


def _terms(node: Expr, parts: Sequence[Terms], expand: bool, most: int = MOST_TERMS) -> Terms:
    if not node.has_parameter:
        return [(node, ONE)]
    terms = _combine(node, parts, expand) if node.has_column else None
    return terms if terms and len(terms) <= most else [(ONE, node)]


def separate(expression: Expr, *, expand: bool = False, most: int = MOST_TERMS) -> Terms:
    """The expression as Σ h·f, in at most `most` terms. `expand` multiplies out products of sums."""
    found: dict[Expr, Terms] = {}
    for node in walk([expression], _is_fixed):
        parts = [found[arg] for arg in node.args] if node.has_parameter else []
        found[node] = _terms(node, parts, expand, most)
    return found[expression]


def _is_closed(node: Expr) -> bool:
    # Regrouping changes the rounding, and so could move an event across a threshold.
    return not node.has_parameter or not node.has_column or node.op in STEPS


class _PartCounter:
    """Counts event parts and remembers them as bits, so that a growing expression is walked only once."""

    def __init__(self) -> None:
        self._bits: dict[Expr, int] = {}
        self._parts = 0

    def __call__(self, root: Expr) -> int:
        bits = self._bits
        for node in walk([root], lambda node: node in bits or _is_fixed(node)):
            if node in bits:
                continue
            if node.has_parameter:
                bits[node] = functools.reduce(operator.or_, (bits[arg] for arg in node.args), 0)
            else:
                bits[node] = len(event_parts([node])) << self._parts
                self._parts += 1
        return bits[root].bit_count()


def regrouped(expression: Expr) -> Expr:
    """An equal expression with fewer event parts, where there is one: a·L/E becomes a·(L/E)."""
    new: dict[Expr, Expr] = {}
    terms: dict[Expr, Terms] = {}
    chosen: set[Expr] = set()
    count_parts = _PartCounter()
    for node in walk([expression], _is_closed):
        if _is_closed(node):
            new[node], terms[node] = node, [(ONE, node) if node.has_parameter else (node, ONE)]
            continue
        plain = with_args(node, [new[arg] for arg in node.args])
        terms[node] = (
            _terms(plain, [terms[arg] for arg in node.args], False) if plain.op == node.op else [(ONE, plain)]
        )
        if node.op == "where" or chosen.intersection(node.args):
            chosen.add(node)
        new[node] = plain
        if node.op in ("multiply", "divide", "where") or len(terms[node]) == 1:
            # The branch not taken has h = 0, and its f may be NaN.
            products = [apply("gate" if node in chosen else "multiply", h, f) for h, f in terms[node]]
            candidate = sum(products[1:], products[0])
            if count_parts(candidate) < count_parts(plain):
                new[node] = candidate
    return new[expression]


def lowered(expression: Expr) -> Expr:
    """The expression in the forms that are cheapest per event together with their derivatives."""
    new: dict[Expr, Expr] = {}
    for node in walk([expression], _is_closed):
        if _is_closed(node):
            new[node] = node
            continue
        args = [new[arg] for arg in node.args]
        if node.op == "divide":
            new[node] = args[0] * (1 / args[1])
        elif node.op == "power" and args[1].has_parameter:
            new[node] = apply("power_by_log", *args, apply("log", args[0]))
        else:
            new[node] = with_args(node, args)
    return new[expression]


def columns_of(roots: Sequence[Expr]) -> list[Expr]:
    """The plain columns that the expressions use."""
    return [column(key) for key in leaves_of(roots, "column")]
