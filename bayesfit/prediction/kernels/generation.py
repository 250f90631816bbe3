"""LLVM source for a loop over rows that evaluates some expressions.

The expressions have numbered columns and parameters. Each loop is a routine with a `Columns` context, but for
those over tiles, which get their columns as an argument.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from bayesfit.formulas.expression import Expr, column, walk
from bayesfit.native import Ints, Matrix
from bayesfit.native.records import word_of
from bayesfit.prediction.kernels import elementary
from bayesfit.prediction.kernels.instructions import MOST_IN_PLACE, called, is_long, operation
from bayesfit.prediction.kernels.lanes import (
    DOUBLE,
    DOUBLES,
    INT32,
    WIDTH,
    WORD,
    WORDS,
    Lanes,
    broadcast,
)

ENTRY = "kernel"
FACTOR = column("factor")
"""In a loop over tiles, one more column that comes as an argument of its own."""

# With more parameters than registers, reading one again is cheaper than keeping it on the stack.
_MOST_HELD_PARAMETERS = 16
_PREFETCHED_VECTORS = 64


class Columns(NamedTuple):
    """The context of a loop."""

    block: Matrix
    """A row for each column, as long as a whole number of vectors."""
    offsets: Ints
    """For a loop over bins, where each one's events begin, and the last one's end."""


class _Writer:
    """One function under construction."""

    def __init__(self, outputs: Sequence[Expr], arguments: Sequence[str]) -> None:
        self.module = ir.Module()
        function = ir.Function(self.module, ir.FunctionType(DOUBLE, [WORD] * (1 + len(arguments))), ENTRY)
        function.attributes.add("nounwind")
        self.builder = ir.IRBuilder(function.append_basic_block())
        self._context, self.arguments = function.args[0], dict(zip(arguments, function.args[1:], strict=True))
        # The derivatives go last to first, as the reverse sweep yields them, so that few wait at a time.
        self._outputs, self.nodes = outputs, walk([outputs[0], *reversed(outputs)])
        self.count = len(outputs)
        self._in_place = sum(map(is_long, self.nodes)) <= MOST_IN_PLACE
        self._held = sum(node.op == "parameter" for node in self.nodes) <= _MOST_HELD_PARAMETERS
        self._values: dict[Expr, Lanes] = {}
        self._waves: dict[Expr, tuple[Lanes, Lanes]] = {}
        for node in self.nodes:
            if not node.has_column:
                self._values[node] = self._instruction(node, [self._values[arg] for arg in node.args])

    def pointer(self, address: Any, index: Any, kind: Any) -> Any:
        start = self.builder.inttoptr(address, WORD.as_pointer())
        return self.builder.bitcast(self.builder.gep(start, [index]), kind.as_pointer())

    def load(self, address: Any, index: Any, kind: Any) -> Any:
        return self.builder.load(self.pointer(address, index, kind), align=8)

    def store(self, value: Any, address: Any, index: Any) -> None:
        self.builder.store(value, self.pointer(address, index, value.type), align=8)

    def cell(self, row: int, length: Any, index: Any) -> Any:
        return self.builder.add(self.builder.mul(WORD(row), length), index)

    def array(self, name: str) -> tuple[Any, Any]:
        """The address of one of the context's arrays, and its last dimension."""
        first, dimensions = word_of(Columns, name), 2 if name == "block" else 1
        return self.load(self._context, WORD(first), WORD), self.load(
            self._context, WORD(first + dimensions), WORD
        )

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

    def outputs(self, place_of: Callable[[Any], tuple[Any, Any]]) -> Iterator[tuple[int, Lanes]]:
        """Each output's number and value as soon as it is known, the first one first.

        `place_of` gives the address and the index at which a column has the rows in hand.
        """
        waiting = [*range(1, len(self._outputs)), 0]

        def value(node: Expr) -> Lanes:
            if node.op == "column":
                return Lanes(self.builder, self.load(*place_of(node.value), DOUBLES))
            return (
                self._instruction(node, [])
                if node.op == "parameter" and not self._held
                else self._values[node]
            )

        known = {node for node in self.nodes if not node.has_column}
        for node in self.nodes:
            if node.has_column and node.op != "column":
                self._values[node] = self._instruction(node, [value(arg) for arg in node.args])
            known.add(node)
            while waiting and self._outputs[waiting[-1]] in known:
                yield waiting[-1], value(self._outputs[waiting.pop()])

    def _instruction(self, node: Expr, args: Sequence[Lanes]) -> Lanes:
        builder = self.builder
        if not self._in_place and is_long(node):
            return called(node.op, args)
        match node.op:
            case "constant":
                return Lanes(builder, ir.Constant(DOUBLES, [node.value] * WIDTH))
            case "parameter":
                scalar = self.load(self.arguments["parameters"], WORD(node.value), DOUBLE)
                return Lanes(builder, broadcast(builder, scalar))
            case "power" if node.args[1].op == "constant":
                return elementary.constant_power(args[0], node.args[1].value)
            case "sin" | "cos":
                if node.args[0] not in self._waves:
                    self._waves[node.args[0]] = elementary.sin_and_cos(args[0])
                return self._waves[node.args[0]][node.op == "cos"]
        return operation(node.op, args)

    def source(self) -> str:
        self.builder.ret(DOUBLE(0))
        return str(self.module)


def per_row(outputs: Sequence[Expr]) -> str:
    """A loop that writes each expression as a column of the output.

    Columns −1, −2, … are read from behind the output's own, where the caller has put them.
    """
    writer = _Writer(outputs, ["parameters", "out"])
    (block, stride), out = writer.array("block"), writer.arguments["out"]
    with writer.loop(WORD(0), stride, WIDTH, []) as row:

        def place_of(key: int) -> tuple[Any, Any]:
            return (block if key >= 0 else out), writer.cell(
                key if key >= 0 else len(outputs) - 1 - key, stride, row
            )

        for index, value in writer.outputs(place_of):
            writer.store(value.value, out, writer.cell(index, stride, row))
    return writer.source()


def per_bin(outputs: Sequence[Expr]) -> str:
    """A loop over events sorted by bin, for a weight w followed by a few derivatives d.

    The output has one column each for Σw and Σw², then for Σd and Σ2wd of each derivative. It reads up to a
    vector past the last event.
    """
    writer = _Writer(outputs, ["parameters", "out"])
    builder, (block, stride), (offsets, edges) = (
        writer.builder,
        writer.array("block"),
        writer.array("offsets"),
    )
    bins = builder.sub(edges, WORD(1))
    with writer.loop(WORD(0), bins, 1, []) as bin_index:
        start, stop = (writer.load(offsets, builder.add(bin_index, WORD(k)), WORD) for k in (0, 1))
        sums = [Lanes(builder, DOUBLES(None))] * (2 * len(outputs))
        with writer.loop(start, stop, WIDTH, sums) as row:
            values = dict(writer.outputs(lambda key: (block, writer.cell(key, stride, row))))
            left = broadcast(builder, builder.sub(stop, row))
            inside = builder.icmp_signed("<", ir.Constant(WORDS, list(range(WIDTH))), left)
            values = {index: value.choose(inside, value, 0) for index, value in values.items()}
            for index, value in values.items():
                sums[2 * index] += value
                sums[2 * index + 1] = value.fma(values[0], sums[2 * index + 1])
        for index, lanes in enumerate(sums):
            (total,) = _across(lanes * 2 if index > 1 and index % 2 else lanes)
            writer.store(total, writer.arguments["out"], writer.cell(index, bins, bin_index))
    return writer.source()


@contextmanager
def _tile_loop(writer: _Writer) -> Iterator[tuple[Any, Iterator[tuple[int, Lanes]]]]:
    """The row and the outputs there. A tile holds a vector of each column in turn, then the next rows' vectors."""
    builder, given = writer.builder, writer.arguments
    with writer.loop(WORD(0), given["rows"], WIDTH, []) as row:
        first = builder.ptrtoint(
            writer.pointer(given["tile"], builder.mul(row, given["columns"]), DOUBLE), WORD
        )
        values = writer.outputs(
            lambda key: (given["factor"], row) if key == FACTOR.value else (first, WORD(key * WIDTH))
        )
        yield row, _prefetching(writer, first, values)


def _prefetching(
    writer: _Writer, first: Any, values: Iterator[tuple[int, Lanes]]
) -> Iterator[tuple[int, Lanes]]:
    """The reverse sweep reads nothing new, so it asks for the columns of the rows to come."""
    count = sum(node.op == "column" and node is not FACTOR for node in writer.nodes)
    ahead, pointer = count * -(-_PREFETCHED_VECTORS // max(count, 1)), ir.IntType(8).as_pointer()
    kind = ir.FunctionType(ir.VoidType(), [pointer, INT32, INT32, INT32])
    prefetch = ir.Function(writer.module, kind, "llvm.prefetch.p0")
    if "skipped" in writer.arguments:
        builder = writer.builder
        first = builder.add(first, builder.mul(writer.arguments["skipped"], WORD(8 * count)))
    shares = np.array_split(np.arange(count), writer.count)
    for value, columns in zip(values, shares, strict=True):
        for index in columns.tolist():
            address = writer.pointer(first, WORD((ahead + index) * WIDTH), pointer.pointee)
            writer.builder.call(prefetch, [address, INT32(0), INT32(2), INT32(1)])
        yield value


def tile_sums(outputs: Sequence[Expr]) -> str:
    """A loop over one tile, for a weight w followed by any number of derivatives d.

    It replaces the factors by w. `out` gets Σw and Σw², then Σd and Σwd of each derivative, through `lanes`,
    which is a vector for each pair of these, and is zero before and after. It prefetches `skipped` rows further on.
    """
    writer = _Writer(outputs, ["parameters", "tile", "columns", "rows", "factor", "lanes", "out", "skipped"])
    builder, lanes = writer.builder, writer.arguments["lanes"]
    with _tile_loop(writer) as (row, values):
        for index, value in values:
            if index == 0:
                weight = value
            place = WORD(index * WIDTH)
            both = _paired(value, value * weight) + Lanes(builder, writer.load(lanes, place, DOUBLES))
            writer.store(both.value, lanes, place)
        writer.store(weight.value, writer.arguments["factor"], row)
    with writer.loop(WORD(0), WORD(len(outputs)), 1, []) as index:
        place = builder.mul(index, WORD(WIDTH))
        totals = _across(Lanes(builder, writer.load(lanes, place, DOUBLES)), 2)
        for side, total in enumerate(totals):
            writer.store(total, writer.arguments["out"], writer.cell(2, index, WORD(side)))
        writer.store(DOUBLES(None), lanes, place)
    return writer.source()


def tile_rows(outputs: Sequence[Expr]) -> str:
    """A loop over one tile that writes each expression as a row of `out`, as long as the tile."""
    writer = _Writer(outputs, ["parameters", "tile", "columns", "rows", "factor", "out"])
    with _tile_loop(writer) as (row, values):
        for index, value in values:
            writer.store(
                value.value, writer.arguments["out"], writer.cell(index, writer.arguments["rows"], row)
            )
    return writer.source()


def _shuffled(first: Lanes, second: Lanes, order: Sequence[int]) -> Lanes:
    mask = ir.Constant(ir.VectorType(INT32, WIDTH), list(order))
    return first.like(first.builder.shuffle_vector(first.value, second.value, mask))


def _paired(first: Lanes, second: Lanes) -> Lanes:
    """Sums of neighbouring lanes: the first vector's in the even lanes, and the second's in the odd ones."""
    even = [lane // 2 * 2 + lane % 2 * WIDTH for lane in range(WIDTH)]
    return _shuffled(first, second, even) + _shuffled(first, second, [lane + 1 for lane in even])


def _across(lanes: Lanes, count: int = 1) -> list[Any]:
    """The sum of all lanes; or, for a count of 2, those of the even and of the odd ones."""
    shift = WIDTH // 2
    while shift >= count:
        lanes += _shuffled(lanes, lanes, [lane ^ shift for lane in range(WIDTH)])
        shift //= 2
    return [lanes.builder.extract_element(lanes.value, INT32(lane)) for lane in range(count)]
