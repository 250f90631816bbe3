"""LLVM source for a loop over rows that evaluates some expressions.

The expressions have numbered columns and parameters. Both kinds of loop are routines whose fields are
the address of the columns and the length of one column, a whole number of vectors.
"""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

from bayesfit.formulas.expression import Expr, walk
from bayesfit.prediction.kernels import elementary
from bayesfit.prediction.kernels.lanes import (
    DOUBLE,
    DOUBLES,
    INT32,
    WIDTH,
    WORD,
    WORDS,
    Lanes,
    broadcast,
    declared,
)

ENTRY = "kernel"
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
_MOST_IN_PLACE = 100


def _is_long(node: Expr) -> bool:
    if node.op == "power" and node.args[1].op == "constant":
        return not (2 * node.args[1].value).is_integer()
    return node.op in _LONG or (bool(node.args) and node.op not in _INSTRUCTIONS)


def _operation(op: str, args: Sequence[Lanes]) -> Lanes:
    if op in ("sin", "cos"):
        return elementary.sin_and_cos(args[0])[op == "cos"]
    if op in _INSTRUCTIONS:
        return _INSTRUCTIONS[op](*args)
    return args[0].libm(op.replace("arc", "a"), *args[1:])


def _called(op: str, args: Sequence[Lanes]) -> Lanes:
    builder = args[0].builder
    function = declared(builder.module, f"lanes.{op}", DOUBLES, len(args))
    if not function.blocks:
        function.linkage = "internal"
        function.attributes.add("nounwind")
        inner = ir.IRBuilder(function.append_basic_block())
        inner.ret(_operation(op, [Lanes(inner, arg) for arg in function.args]).value)
    return Lanes(builder, builder.call(function, [arg.value for arg in args]))


class _Writer:
    """One function under construction."""

    def __init__(self, outputs: Sequence[Expr]) -> None:
        self.module = ir.Module()
        function = ir.Function(self.module, ir.FunctionType(DOUBLE, [WORD] * 3), ENTRY)
        function.attributes.add("nounwind")
        self.builder = ir.IRBuilder(function.append_basic_block())
        self._context, self._parameters, self.out = function.args
        self.columns, self.stride = self.field(1), self.field(2)
        self._outputs, self._nodes = outputs, walk(outputs)
        self._in_place = sum(map(_is_long, self._nodes)) <= _MOST_IN_PLACE
        self._values: dict[Expr, Lanes] = {}
        self._waves: dict[Expr, tuple[Lanes, Lanes]] = {}
        for node in self._nodes:
            if not node.has_column:
                self._values[node] = self._instruction(node, None)

    def pointer(self, address: Any, index: Any, kind: Any) -> Any:
        start = self.builder.inttoptr(address, WORD.as_pointer())
        return self.builder.bitcast(self.builder.gep(start, [index]), kind.as_pointer())

    def load(self, address: Any, index: Any, kind: Any) -> Any:
        return self.builder.load(self.pointer(address, index, kind), align=8)

    def store(self, value: Any, row: int, length: Any, index: Any) -> None:
        place = self.builder.add(self.builder.mul(WORD(row), length), index)
        self.builder.store(value, self.pointer(self.out, place, value.type), align=8)

    def field(self, index: int) -> Any:
        return self.load(self._context, WORD(index), WORD)

    @contextmanager
    def loop(self, start: Any, stop: Any, step: int, sums: list[Lanes]) -> Iterator[Any]:
        """A loop that carries `sums`: the body replaces them, and afterwards they hold the totals."""
        builder = self.builder
        before = builder.block
        head, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        index, carried = builder.phi(WORD), [Lanes(builder, builder.phi(DOUBLES)) for _ in sums]
        index.add_incoming(start, before)
        for phi, initial in zip(carried, sums, strict=True):
            phi.value.add_incoming(initial.value, before)
        builder.cbranch(builder.icmp_signed("<", index, stop), body, after)
        builder.position_at_end(body)
        sums[:] = carried
        yield index
        index.add_incoming(builder.add(index, WORD(step)), builder.block)
        for phi, updated in zip(carried, sums, strict=True):
            phi.value.add_incoming(updated.value, builder.block)
        builder.branch(head)
        builder.position_at_end(after)
        sums[:] = carried

    def outputs_at(self, row: Any) -> list[Lanes]:
        for node in self._nodes:
            if node.has_column:
                self._values[node] = self._instruction(node, row)
        return [self._values[output] for output in self._outputs]

    def _instruction(self, node: Expr, row: Any) -> Lanes:
        builder, args = self.builder, [self._values[arg] for arg in node.args]
        if not self._in_place and _is_long(node):
            return _called(node.op, args)
        match node.op:
            case "constant":
                return Lanes(builder, ir.Constant(DOUBLES, [node.value] * WIDTH))
            case "parameter":
                return Lanes(
                    builder, broadcast(builder, self.load(self._parameters, WORD(node.value), DOUBLE))
                )
            case "column":
                place = builder.add(builder.mul(WORD(node.value), self.stride), row)
                return Lanes(builder, self.load(self.columns, place, DOUBLES))
            case "power" if node.args[1].op == "constant":
                return elementary.constant_power(args[0], node.args[1].value)
            case "sin" | "cos":
                if node.args[0] not in self._waves:
                    self._waves[node.args[0]] = elementary.sin_and_cos(args[0])
                return self._waves[node.args[0]][node.op == "cos"]
        return _operation(node.op, args)

    def source(self) -> str:
        self.builder.ret(DOUBLE(0))
        return str(self.module)


def per_row(outputs: Sequence[Expr]) -> str:
    """A loop that writes each expression as a column of the output."""
    writer = _Writer(outputs)
    with writer.loop(WORD(0), writer.stride, WIDTH, []) as row:
        for index, value in enumerate(writer.outputs_at(row)):
            writer.store(value.value, index, writer.stride, row)
    return writer.source()


def per_bin(outputs: Sequence[Expr]) -> str:
    """A loop over events sorted by bin, for a weight w followed by its derivatives d.

    Two more fields give the address of the bins' offsets and the number of bins. The output has one column
    each for Σw and Σw², then for Σd and Σ2wd of each derivative. It reads up to a vector past the last event.
    """
    writer = _Writer(outputs)
    builder, offsets, bins = writer.builder, writer.field(3), writer.field(4)
    with writer.loop(WORD(0), bins, 1, []) as bin_index:
        start, stop = (writer.load(offsets, builder.add(bin_index, WORD(k)), WORD) for k in (0, 1))
        sums = [Lanes(builder, DOUBLES(None))] * (2 * len(outputs))
        with writer.loop(start, stop, WIDTH, sums) as row:
            values = writer.outputs_at(row)
            left = broadcast(builder, builder.sub(stop, row))
            inside = builder.icmp_signed("<", ir.Constant(WORDS, list(range(WIDTH))), left)
            values = [value.choose(inside, value, 0) for value in values]
            for index, value in enumerate(values):
                sums[2 * index] += value
                sums[2 * index + 1] = value.fma(values[0], sums[2 * index + 1])
        for index, lanes in enumerate(sums):
            total = _across(lanes * 2 if index > 1 and index % 2 else lanes)
            writer.store(total, index, bins, bin_index)
    return writer.source()


def _across(lanes: Lanes) -> Any:
    """The sum of the lanes."""
    shift = WIDTH // 2
    while shift:
        order = ir.Constant(ir.VectorType(INT32, WIDTH), [lane ^ shift for lane in range(WIDTH)])
        lanes += lanes.like(lanes.builder.shuffle_vector(lanes.value, lanes.value, order))
        shift //= 2
    return lanes.builder.extract_element(lanes.value, INT32(0))
