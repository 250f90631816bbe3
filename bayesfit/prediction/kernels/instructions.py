"""The vector instructions for each operation of a formula."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

from bayesfit.formulas.expression import Expr
from bayesfit.prediction.kernels import elementary
from bayesfit.prediction.kernels.lanes import DOUBLES, Lanes, declared

_SIGNS = {
    "less": "<",
    "less_equal": "<=",
    "greater": ">",
    "greater_equal": ">=",
    "equal": "==",
    "not_equal": "!=",
}


def _truth(x: Lanes, mask: Any) -> Lanes:
    return x.choose(mask, 1, 0)


def _remainder(a: Lanes, b: Lanes) -> Lanes:
    rest = a.libm("fmod", b)
    differ = a.builder.and_(rest.compare("!=", 0), a.builder.xor(rest.compare("<", 0), b.compare("<", 0)))
    return rest.unless(differ, rest + b)


def _floor_divide(a: Lanes, b: Lanes) -> Lanes:
    rest = a.libm("fmod", b)
    whole = ((a - rest) / b).intrinsic("rint") - _truth(a, _remainder(a, b).compare("!=", rest))
    return whole.unless(b.compare("==", 0), a / b)


def _extreme(sign: str) -> Callable[[Lanes, Lanes], Lanes]:
    return lambda a, b: a.choose(a.builder.or_(a.compare(sign, b), a.compare("!=", a)), a, b)


def _comparison(sign: str) -> Callable[[Lanes, Lanes], Lanes]:
    return lambda a, b: _truth(a, a.compare(sign, b))


_INSTRUCTIONS: dict[str, Callable[..., Lanes]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "absolute": abs,
    "remainder": _remainder,
    "floor_divide": _floor_divide,
    "gate": lambda a, b: (a * b).unless(a.builder.or_(a.compare("==", 0), b.compare("==", 0)), 0),
    "defined": lambda x: x.choose(x.compare("==", x), x, 0),
    "where": lambda c, a, b: a.choose(c.compare("!=", 0), a, b),
    "minimum": _extreme("<="),
    "maximum": _extreme(">="),
    "sign": lambda x: x.unless(x.compare(">", 0), 1).unless(x.compare("<", 0), -1),
    "sqrt": lambda x: x.intrinsic("sqrt"),
    "floor": lambda x: x.intrinsic("floor"),
    "ceil": lambda x: x.intrinsic("ceil"),
    "exp": elementary.exp,
    "log": elementary.log,
    "power": elementary.power,
    "power_by_log": elementary.power,
    "isnan": lambda x: _truth(x, x.compare("!=", x)),
    "isfinite": lambda x: _truth(x, abs(x).compare("<", math.inf)),
    "logical_not": lambda x: _truth(x, x.compare("==", 0)),
    "logical_and": lambda a, b: _truth(a, a.builder.and_(a.compare("!=", 0), b.compare("!=", 0))),
    "logical_or": lambda a, b: _truth(a, a.builder.or_(a.compare("!=", 0), b.compare("!=", 0))),
    **{name: _comparison(sign) for name, sign in _SIGNS.items()},
}


# These take dozens of instructions each. Past a number of them, writing each out in place would make
# compilation take minutes, so they become functions of the module.
_LONG = {"exp", "log", "sin", "cos", "power", "power_by_log", "remainder", "floor_divide"}
MOST_IN_PLACE = 100


def is_long(node: Expr) -> bool:
    if node.op == "power" and node.args[1].op == "constant":
        return not (2 * node.args[1].value).is_integer()
    return node.op in _LONG or (bool(node.args) and node.op not in _INSTRUCTIONS)


def operation(op: str, args: Sequence[Lanes]) -> Lanes:
    if op in ("sin", "cos"):
        return elementary.sin_and_cos(args[0])[op == "cos"]
    if op in _INSTRUCTIONS:
        return _INSTRUCTIONS[op](*args)
    return args[0].libm(op.replace("arc", "a"), *args[1:])


def called(op: str, args: Sequence[Lanes]) -> Lanes:
    builder = args[0].builder
    function = declared(builder.module, f"lanes.{op}", DOUBLES, len(args))
    if not function.blocks:
        function.linkage = "internal"
        function.attributes.add("nounwind")
        inner = ir.IRBuilder(function.append_basic_block())
        inner.ret(operation(op, [Lanes(inner, arg) for arg in function.args]).value)
    return Lanes(builder, builder.call(function, [arg.value for arg in args]))
