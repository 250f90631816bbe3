"""Expressions as graphs in which equal sub-expressions are one object.

A computer algebra system would rewrite x/x to 1 and evaluate 9**9**9 exactly. Formulas must mean what
they mean in NumPy, so they keep their shape. No walk is recursive, since a long sum is a deep graph.
"""

import threading
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

from bayesfit.formulas.operations import IN_NUMPY

_known: "weakref.WeakValueDictionary[tuple[Any, ...], Expr]" = weakref.WeakValueDictionary()
_lock = threading.Lock()

Listing = tuple[tuple[str, Any, tuple[int, ...]], ...]


@dataclass(frozen=True, eq=False)
class Opaque:
    """A user's function that could not be traced, and is called as it is."""

    function: Callable[..., Any]
    names: tuple[str, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return _load_opaque, (cloudpickle.dumps(self.function), self.names)


def _load_opaque(function: bytes, names: tuple[str, ...]) -> Opaque:
    return Opaque(cloudpickle.loads(function), names)


class Expr:
    """An operation on arguments, or a leaf: a constant, name, parameter or column, held in `value`.

    An `element` is the one of a vector's parameters, named in `value`, that its argument picks for each row.
    """

    __slots__ = ("__weakref__", "args", "has_column", "has_parameter", "op", "value")
    op: str
    args: tuple["Expr", ...]
    value: Any
    has_column: bool
    has_parameter: bool

    def __new__(cls, op: str, args: tuple["Expr", ...] = (), value: Any = None) -> "Expr":
        key = (op, value.hex() if op == "constant" else value, *map(id, args))
        with _lock:
            node = _known.get(key)
            if node is None:
                node = super().__new__(cls)
                node.op, node.args, node.value = op, args, value
                node.has_column = op == "column" or any(arg.has_column for arg in args)
                node.has_parameter = op in ("parameter", "element") or any(arg.has_parameter for arg in args)
                _known[key] = node
        return node

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_listing, (listing([self])[0],)

    def __add__(self, other: "Expr | float") -> "Expr":
        return apply("add", self, other)

    def __radd__(self, other: float) -> "Expr":
        return apply("add", other, self)

    def __sub__(self, other: "Expr | float") -> "Expr":
        return apply("subtract", self, other)

    def __rsub__(self, other: float) -> "Expr":
        return apply("subtract", other, self)

    def __mul__(self, other: "Expr | float") -> "Expr":
        return apply("multiply", self, other)

    def __rmul__(self, other: float) -> "Expr":
        return apply("multiply", other, self)

    def __truediv__(self, other: "Expr | float") -> "Expr":
        return apply("divide", self, other)

    def __rtruediv__(self, other: float) -> "Expr":
        return apply("divide", other, self)

    def __neg__(self) -> "Expr":
        return apply("negative", self)

    def __abs__(self) -> "Expr":
        return apply("absolute", self)


def constant(number: float) -> Expr:
    return Expr("constant", (), float(number))


def column(key: Any) -> Expr:
    return Expr("column", (), key)


def parameter(name: Any) -> Expr:
    return Expr("parameter", (), name)


ZERO, ONE = constant(0), constant(1)


def apply(op: str, *arguments: Expr | float) -> Expr:
    """The operation on the arguments, simplified only in ways that change no result."""
    args = tuple(arg if isinstance(arg, Expr) else constant(arg) for arg in arguments)
    if all(arg.op == "constant" for arg in args):
        with np.errstate(all="ignore"):
            return constant(IN_NUMPY[op](*(arg.value for arg in args)))
    if op in ("multiply", "divide", "power", "gate") and args[1] is ONE:
        return args[0]
    if op in ("multiply", "gate") and args[0] is ONE:
        return args[1]
    if op == "where" and args[0].op == "constant":
        return args[1] if args[0].value != 0 else args[2]
    if op == "where" and args[1] is args[2]:
        return args[1]
    return Expr(op, args)


def with_args(node: Expr, args: Sequence[Expr]) -> Expr:
    """The same operation on other arguments."""
    if all(new is old for new, old in zip(args, node.args, strict=True)):
        return node
    return apply(node.op, *args) if node.op in IN_NUMPY else Expr(node.op, tuple(args), node.value)


def walk(roots: Iterable[Expr], stop: Callable[[Expr], bool] | None = None) -> list[Expr]:
    """Every node once, arguments first. Nodes for which `stop` is true are not entered."""
    order: list[Expr] = []
    seen: set[Expr] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            if stop is None or not stop(node):
                stack.extend((arg, False) for arg in reversed(node.args))
    return order


def substitute(roots: Sequence[Expr], replacements: Mapping[Expr, Expr]) -> list[Expr]:
    """The expressions with some of their nodes replaced."""
    new = dict(replacements)
    for node in walk(roots, replacements.__contains__):
        if node not in new:
            new[node] = with_args(node, [new[arg] for arg in node.args])
    return [new[root] for root in roots]


def leaves(roots: Iterable[Expr], kind: str) -> tuple[Any, ...]:
    """The names of the leaves of one kind, in order of appearance."""
    return tuple(node.value for node in walk(roots) if node.op == kind)


def parameters_of(roots: Iterable[Expr]) -> tuple[Any, ...]:
    """The names of all parameters in the expressions, with every element of a vector that a column indexes."""
    nodes = walk(roots)
    elements = (name for node in nodes if node.op == "element" for name in node.value)
    return tuple(dict.fromkeys([*(node.value for node in nodes if node.op == "parameter"), *elements]))


def listing(roots: Sequence[Expr]) -> tuple[Listing, tuple[int, ...]]:
    """The graph as rows (operation, value, rows of its arguments), and the rows of the roots."""
    rows = {node: row for row, node in enumerate(walk(roots))}
    table = tuple((node.op, node.value, tuple(rows[arg] for arg in node.args)) for node in rows)
    return table, tuple(rows[root] for root in roots)


def _from_listing(table: Listing) -> Expr:
    nodes: list[Expr] = []
    for op, value, args in table:
        nodes.append(Expr(op, tuple(nodes[row] for row in args), value))
    return nodes[-1]
