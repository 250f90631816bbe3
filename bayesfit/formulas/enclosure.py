"""How far an expression can move when its columns range over discs in the complex plane.

A finite radius proves that the expression is analytic on the disc, and bounds it there. That is all
that the error bound of Chebyshev interpolation needs. A peak between the nodes, which sampling the
function would miss, shows as a huge or infinite radius.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

from bayesfit.formulas.expression import ZERO, Expr, apply, constant, walk
from bayesfit.formulas.operations import COMPARISONS

_UNBOUNDED = constant(math.inf)
_exp, _log, _sqrt, _gate = (functools.partial(apply, op) for op in ("exp", "log", "sqrt", "gate"))


def _within(radius: Expr, room: Expr | float, result: Expr) -> Expr:
    return apply("where", apply("less", radius, room), result, _UNBOUNDED)


def _multiply(a: Expr, b: Expr, r: Expr, s: Expr) -> Expr:
    return _gate(abs(a) + r, s) + _gate(abs(b), r)


def _inverse(a: Expr, r: Expr) -> Expr:
    return r if r is ZERO else _within(r, abs(a), r / (abs(a) * (abs(a) - r)))


def _exponential(a: Expr, r: Expr) -> Expr:
    return _exp(a + r) - _exp(a)


def _logarithm(a: Expr, r: Expr) -> Expr:
    return r if r is ZERO else _within(r, a, -_log(1 - r / a))


def _power(f: Expr, a: Expr, b: Expr, r: Expr, s: Expr) -> Expr:
    if b.op == "constant" and b.value.is_integer():
        base, spread = (abs(a), r) if b.value >= 0 else (1 / abs(a), _inverse(a, r))
        return apply("power", base + spread, abs(b)) - apply("power", base, abs(b))
    return _exponential(b * _log(a), _multiply(b, _log(a), s, _logarithm(a, r)))


def _wave(value: Expr, slope: Expr, r: Expr) -> Expr:
    grown = _exp(r)
    return abs(value) * (0.5 * (grown + 1 / grown) - 1) + abs(slope) * 0.5 * (grown - 1 / grown)


def _tangent(f: Expr, slope: Expr, r: Expr) -> Expr:
    most = _within(r, 1.5, apply("sin", r) / apply("cos", r))
    return _within(abs(f) * most, 1, slope * most / (1 - abs(f) * most))


def _arctan(a: Expr, r: Expr) -> Expr:
    room = _sqrt(1 + a * a)
    return _within(r, room, r / ((room - r) * (room - r)))


def _erf(a: Expr, r: Expr) -> Expr:
    nearest = apply("maximum", abs(a) - r, 0)
    return 2 / math.sqrt(math.pi) * r * _exp(r * r - nearest * nearest)


def _hypot(f: Expr, a: Expr, b: Expr, r: Expr, s: Expr) -> Expr:
    spread = _multiply(a, a, r, r) + _multiply(b, b, s, s)
    return _within(spread, f * f, f - _sqrt(f * f - spread))


def _extreme(f: Expr, a: Expr, b: Expr, r: Expr, s: Expr) -> Expr:
    return _within(r + s, abs(a - b), apply("where", apply("equal", f, a), r, s))


def _decided(*radii: Expr) -> Expr:
    return apply("where", apply("equal", sum(radii[1:], radii[0]), 0), ZERO, _UNBOUNDED)


# Each rule takes the result, the arguments and their radii. An operation without a rule is unbounded.
_RULES: dict[str, Callable[..., Expr]] = {
    "add": lambda f, a, b, r, s: r + s,
    "subtract": lambda f, a, b, r, s: r + s,
    "negative": lambda f, a, r: r,
    "multiply": lambda f, a, b, r, s: _multiply(a, b, r, s),
    "gate": lambda f, a, b, r, s: _multiply(a, b, r, s),
    "divide": lambda f, a, b, r, s: _multiply(a, 1 / b, r, _inverse(b, s)),
    "power": _power,
    "sqrt": lambda f, a, r: _within(r, a, f - _sqrt(a - r)),
    "cbrt": lambda f, a, r: _within(r, abs(a), abs(f) - apply("cbrt", abs(a) - r)),
    "hypot": _hypot,
    "exp": lambda f, a, r: _exponential(a, r),
    "expm1": lambda f, a, r: _exponential(a, r),
    "log": lambda f, a, r: _logarithm(a, r),
    "log2": lambda f, a, r: _logarithm(a, r) / math.log(2),
    "log10": lambda f, a, r: _logarithm(a, r) / math.log(10),
    "log1p": lambda f, a, r: _logarithm(1 + a, r),
    "sin": lambda f, a, r: _wave(f, apply("cos", a), r),
    "cos": lambda f, a, r: _wave(f, apply("sin", a), r),
    "sinh": lambda f, a, r: _wave(f, apply("cosh", a), r),
    "cosh": lambda f, a, r: _wave(f, apply("sinh", a), r),
    "tan": lambda f, a, r: _tangent(f, 1 + f * f, r),
    "tanh": lambda f, a, r: _tangent(f, 1 - f * f, r),
    "arctan": lambda f, a, r: _arctan(a, r),
    "erf": lambda f, a, r: _erf(a, r),
    "erfc": lambda f, a, r: _erf(a, r),
    "absolute": lambda f, a, r: _within(r, abs(a), r),
    "sign": lambda f, a, r: _within(r, abs(a), ZERO),
    "minimum": _extreme,
    "maximum": _extreme,
    "where": lambda f, c, a, b, q, r, s: _decided(q) + apply("where", c, r, s),
    "logical_and": lambda f, a, b, r, s: _decided(r, s),
    "logical_or": lambda f, a, b, r, s: _decided(r, s),
    "logical_not": lambda f, a, r: _decided(r),
    **dict.fromkeys(COMPARISONS, lambda f, a, b, r, s: _within(r + s, abs(a - b), ZERO)),
}


def radii(roots: Sequence[Expr], column_radii: Mapping[Expr, Expr]) -> list[Expr]:
    """For each expression, a bound on its distance from its value at the centres. NaN means no bound."""
    found = dict(column_radii)
    for node in walk(roots):
        if not node.has_column:
            found[node] = ZERO
        elif node.op in _RULES:
            found[node] = _RULES[node.op](node, *node.args, *(found[arg] for arg in node.args))
        else:
            found.setdefault(node, _UNBOUNDED)
    return [found[root] for root in roots]
