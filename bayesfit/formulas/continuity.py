"""Which parameters move a jump in a formula, as against a point where its branches meet.

Each comparison switches on a surface. The formula is continuous there if its limits from both sides, and
its value on the surface, are the same. That is proved by algebra and not tried at sample points, so units
play no part, and a jump shows however small it is and however few events it touches. What cannot be proved
counts as a jump. A pole of the compared quantity, such as s = 0 in (x − m)/s, is not examined.
"""

import heapq
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from bayesfit.formulas.algebra import Algebra, Sum, add, constant_of, key_of, number
from bayesfit.formulas.expression import ZERO, Expr, leaves, parameters_of, walk
from bayesfit.formulas.operations import COMPARISONS, LOGICAL, STEPS
from bayesfit.native import Floats

_VARIABLES = ("parameter", "column", "element")
_STAIRS = ("floor", "ceil", "floor_divide", "remainder", "isfinite", "isnan")
_SIDES = (0, 1, -1)
# Each comparison as c + g·[left > right] + l·[left < right].
_OUTCOMES = {
    "greater": (0, 1, 0),
    "less": (0, 0, 1),
    "greater_equal": (1, 0, -1),
    "less_equal": (1, -1, 0),
    "equal": (1, -1, -1),
    "not_equal": (0, 1, 1),
    "sign": (0, 1, -1),
}

_Switch = tuple[Expr, Expr]
"""Two quantities that are compared."""


class _Limit(NamedTuple):
    """A node's value on a surface, None if it has none; and its slope across it, if that is a known number."""

    value: Sum | None
    slope: float | None


def stepped_parameters(expression: Expr, columns: Mapping[Any, Floats] | None = None) -> tuple[str, ...]:
    """The parameters that move a jump, such as a threshold, of which derivatives know nothing.

    `columns` holds all the rows, not a sample of them. It is needed only where branches meet because of the
    columns' values, as with an interpolation's coefficients in a per-bin table.
    """
    nodes = walk([expression])
    jumps = [node for node in nodes if node.op in _STAIRS and node.has_parameter]
    if any(left.has_parameter or right.has_parameter for node in nodes for left, right in _switches(node)):
        graph = _Graph(nodes, columns)
        jumps += [side for switch in graph.switches if not graph.is_continuous(switch) for side in switch]
    return parameters_of(jumps)


def _switches(node: Expr) -> list[_Switch]:
    if node.op in COMPARISONS:
        return [(node.args[0], node.args[1])]
    if node.op == "sign":
        return [(node.args[0], ZERO)]
    tested = node.args[:1] if node.op == "where" else node.args if node.op.startswith("logical_") else ()
    return [(arg, ZERO) for arg in tested if arg.op not in LOGICAL]


class _Graph:
    """One formula: its switches, and how its nodes depend on each other."""

    def __init__(self, nodes: list[Expr], columns: Mapping[Any, Floats] | None) -> None:
        self.nodes, self.algebra = nodes, Algebra()
        self.position = {node: position for position, node in enumerate(nodes)}
        self.columns = None if columns is None else _complete_rows(columns, leaves(nodes[-1:], "column"))
        self.users: dict[Expr, list[Expr]] = defaultdict(list)
        self.variables: dict[Expr, frozenset[Expr]] = {ZERO: frozenset()}
        self.moving: set[Expr] = set()
        """The nodes that change with a parameter other than in steps."""
        self.switches: dict[_Switch, list[Expr]] = defaultdict(list)
        self.quotients = [node for node in nodes if node.op in ("divide", "power") and node.has_parameter]
        for node in nodes:
            inherited = frozenset[Expr]().union(*(self.variables[arg] for arg in node.args))
            self.variables[node] = frozenset([node]) if node.op in _VARIABLES else inherited
            for arg in node.args:
                self.users[arg].append(node)
            args = node.args[1:] if node.op == "where" else () if node.op in STEPS else node.args
            if node.op in ("parameter", "element") or self.moving.intersection(args):
                self.moving.add(node)
            for switch in _switches(node):
                if self.moving.intersection(switch):
                    self.switches[switch].append(node)
        self.general = _Surface(self, {}, None, None)
        self._verdicts: dict[tuple[Any, ...], bool] = {}

    def is_continuous(self, switch: _Switch) -> bool:
        left, right = switch
        gap = self.general.gap(switch, 0).value
        if gap is None:
            return False
        with suppress(ArithmeticError):
            roots = self._roots(gap)
            if roots and all(self._holds(root, variable, switch) for variable, root in roots):
                return True
        # Without a solution, one side may still stand in for the other, as in where(f > g, f − g, 0).
        for node, other in ((left, right), (right, left)):
            value = self.general.at(other, 0).value
            if node.op != "constant" and value is not None and self._holds({node: value}, None, switch):
                return True
        return False

    def _holds(self, given: dict[Expr, Sum], variable: Expr | None, switch: _Switch) -> bool:
        surface = _Surface(self, given, variable, switch)
        flips = frozenset(other for other in self.switches if surface.flips(other))
        key = (variable, flips, *((node, key_of(value)) for node, value in given.items()))
        if key not in self._verdicts:
            self._verdicts[key] = surface.is_seamless(
                [node for other in flips for node in self.switches[other]]
            )
        return self._verdicts[key]

    def _roots(self, gap: Sum) -> list[tuple[Expr, dict[Expr, Sum]]] | None:
        """Every sheet of the surface gap = 0, as a variable and the values of nodes there; None if unsolved."""
        atoms, roots = self.algebra.atoms, []
        for atom in {atom for product in gap for atom, _ in product}:
            if lowest := min(dict(product).get(atom, 0.0) for product in gap):
                gap = self.algebra.multiply(gap, {((atom, -lowest),): (1.0, 1.0)})
                if lowest > 0 and atoms[atom].has_parameter and atoms[atom].op != "exp":
                    if atoms[atom].args:
                        return None
                    roots.append((self.general.origin[atom], {self.general.origin[atom]: Sum()}))
        if not any(atoms[atom].has_parameter for product in gap for atom, _ in product):
            return roots
        for atom, values in self._solutions(gap):
            node = self.general.origin[atom]
            if not atoms[atom].args:
                return [*roots, *((node, {node: value}) for value in values)]
            inner = [
                (value, self._roots(add(atoms[atom].args[0], value, sign)))
                for value in values
                for sign in (1, -1)
            ]
            if all(found is not None for _, found in inner):
                return [
                    *roots,
                    *((v, {**given, node: value}) for value, found in inner for v, given in found or ()),
                ]
        return None

    def _solutions(self, gap: Sum) -> Iterator[tuple[int, list[Sum]]]:
        """The variables and absolute values for which gap = 0 can be solved, with their solutions."""
        atoms = self.algebra.atoms
        present = {atom for product in gap for atom, _ in product}
        for atom in sorted(present, key=lambda a: (not atoms[a].has_parameter, not atoms[a].args, a)):
            holders = [product for product in gap if atom in dict(product)]
            if atom not in self.general.origin or len(holders) > 1:
                continue
            if any(atom in atoms[other].variables for other in present - {atom}):
                continue
            rest = {product: term for product, term in gap.items() if product != holders[0]}
            factor = {tuple(f for f in holders[0] if f[0] != atom): gap[holders[0]]}
            value = add({}, self.algebra.multiply(rest, self.algebra.power(factor, number(-1.0))), -1)
            exponent, fixed = dict(holders[0])[atom], constant_of(value)
            if exponent == 1:
                yield atom, [value]
            elif exponent == 2 and fixed is not None and fixed > 0:
                yield atom, [number(fixed**0.5), number(-(fixed**0.5))]


class _Surface:
    """The formula where some nodes have `given` values. Sides are +1 and −1 along `variable`, and 0 on it."""

    def __init__(
        self, graph: _Graph, given: dict[Expr, Sum], variable: Expr | None, own: _Switch | None
    ) -> None:
        self._graph, self._algebra, self._given, self._variable, self._own = (
            graph,
            graph.algebra,
            given,
            variable,
            own,
        )
        self._touched = frozenset[Expr]().union(*(graph.variables[node] for node in (*given, *(own or ()))))
        self._limits: dict[int, dict[Expr, _Limit]] = {side: {} for side in _SIDES}
        self.origin: dict[int, Expr] = {}
        """The node of each atom that is a variable or an absolute value."""

    def flips(self, switch: _Switch) -> bool:
        if switch == self._own:
            return True
        return any(map(self._is_touched, switch)) and any(self._is_level(switch, side) for side in _SIDES)

    def is_seamless(self, flipping: list[Expr]) -> bool:
        """Follow the differences between the sides up the graph, until they have all cancelled."""
        graph = self._graph
        queue = sorted({graph.position[node] for node in flipping})
        seen = set(queue)
        while queue:
            node = graph.nodes[heapq.heappop(queue)]
            if self._agrees(node):
                continue
            if node is graph.nodes[-1]:
                return False
            for position in {graph.position[user] for user in graph.users[node]} - seen:
                seen.add(position)
                heapq.heappush(queue, position)
        # Dividing by zero can make a jump of a kink, as in where(a > 0, a, 0) / a.
        return not any(map(self._divides_by_zero, graph.quotients)) or self._agrees(graph.nodes[-1])

    def at(self, root: Expr, side: int) -> _Limit:
        limits = self._limits[side]
        if root not in limits:
            for node in walk([root], lambda node: node in limits or self._is_leaf(node)):
                if node not in limits:
                    try:
                        limits[node] = self._limit(node, side)
                    except ArithmeticError:
                        limits[node] = _Limit(None, None)
        return limits[root]

    def gap(self, switch: _Switch, side: int) -> _Limit:
        (left, rise), (right, fall) = (self.at(node, side) for node in switch)
        slope = None if rise is None or fall is None else rise - fall
        try:
            return _Limit(None if left is None or right is None else add(left, right, -1), slope)
        except ArithmeticError:
            return _Limit(None, None)

    def _is_touched(self, node: Expr) -> bool:
        return not self._touched.isdisjoint(self._graph.variables[node])

    def _is_leaf(self, node: Expr) -> bool:
        is_general = self._own is not None and not self._is_touched(node)
        return is_general or node.op in _VARIABLES

    def _is_level(self, switch: _Switch, side: int) -> bool:
        gap = self.gap(switch, side).value
        return gap is not None and not gap

    def _agrees(self, node: Expr) -> bool:
        on, *beside = (self.at(node, side).value for side in _SIDES)
        try:
            return on is not None and all(
                value is not None and self._algebra.vanishes(add(value, on, -1), self._graph.columns)
                for value in beside
            )
        except ArithmeticError:
            return False

    def _divides_by_zero(self, node: Expr) -> bool:
        divisor = node.args[1] if node.op == "divide" else node.args[0]
        if node.op == "power" and node.args[1].op == "constant" and node.args[1].value > 0:
            return False
        return self._is_touched(divisor) and not self.at(divisor, 0).value

    def _limit(self, node: Expr, side: int) -> _Limit:
        if node.op == "constant":
            return _Limit(number(node.value), 0.0)
        if self._own is not None and not self._is_touched(node):
            return _Limit(self._graph.general.at(node, 0).value, 0.0)
        if node.op in _VARIABLES:
            key = node.value if node.op == "column" else node
            value = self._algebra.atom(node.op, value=key, has_parameter=node.op != "column")
            self._remember(value, node)
            slope = None if self._variable is None else float(node is self._variable)
            return _Limit(self._given.get(node, value), slope)
        args = [self._limits[side][arg] for arg in node.args]
        if side and not _switches(node) and node.op not in ("absolute", "minimum", "maximum"):
            # Most nodes are the same on every side.
            on = self.at(node, 0)
            if all(limit is self._limits[0].get(arg) for limit, arg in zip(args, node.args, strict=True)):
                return on
        limit = self._operation(node, args, side)
        if node in self._given:
            return _Limit(self._given[node], limit.slope if limit.value == self._given[node] else None)
        return limit

    def _remember(self, value: Sum, node: Expr) -> None:
        self.origin.setdefault(next(iter(value))[0][0], node)

    def _operation(self, node: Expr, args: list[_Limit], side: int) -> _Limit:
        algebra, op = self._algebra, node.op
        if op == "where":
            test = self._truth(node.args[0], side)
            if (fixed := constant_of(test)) is not None:
                return args[1] if fixed else args[2]
            yes, no = _values(args[1:])
            return _Limit(add(no, algebra.multiply(test, add(yes, no, -1))), None)
        if op in _OUTCOMES:
            return _Limit(self._outcome(op, _switches(node)[0], side), 0.0)
        if op.startswith("logical_"):
            first, *second = (self._truth(arg, side) for arg in node.args)
            if not second:
                return _Limit(add(number(1.0), first, -1), 0.0)
            both = algebra.multiply(first, second[0])
            return _Limit(both if op == "logical_and" else add(add(first, second[0]), both, -1), 0.0)
        if op in ("absolute", "minimum", "maximum"):
            return self._kink(node, args, side)
        return _smooth(algebra, node, args)

    def _truth(self, node: Expr, side: int) -> Sum:
        return (
            _values([self.at(node, side)])[0]
            if node.op in LOGICAL
            else self._outcome("not_equal", (node, ZERO), side)
        )

    def _outcome(self, op: str, switch: _Switch, side: int) -> Sum:
        offset, if_above, if_below = _OUTCOMES[op]
        total = number(float(offset))
        for factor, test in zip((if_above, if_below), self._order(switch, side), strict=True):
            total = add(total, test, factor) if factor else total
        return total

    def _order(self, switch: _Switch, side: int) -> tuple[Sum, Sum]:
        """Whether the left is above the right, and whether it is below."""
        limit = self.gap(switch, side)
        gap = Sum() if switch == self._own else _values([limit])[0]
        fixed = constant_of(gap)
        if fixed is None:
            return self._algebra.atom("greater", gap, {}), self._algebra.atom("greater", add({}, gap, -1), {})
        if fixed == 0 and side and self._graph.moving.intersection(switch):
            if not limit.slope or limit.value:
                # Which way it goes is not known, so each side gets unknowns of its own.
                general = _values([self._graph.general.gap(switch, 0)])[0]
                above, below = (
                    self._algebra.atom(
                        "unknown", value=(side, key_of(add({}, general, sign))), has_parameter=True
                    )
                    for sign in (1, -1)
                )
                return above, below
            fixed = side * limit.slope
        return number(float(fixed > 0)), number(float(fixed < 0))

    def _kink(self, node: Expr, args: list[_Limit], side: int) -> _Limit:
        first = args[0]
        second = args[1] if len(args) > 1 else _smooth(self._algebra, Expr("negative", node.args), args)
        one, other = _values([first, second])
        gap = constant_of(add(one, other, -1))
        if gap is None:
            value = self._algebra.function(node.op, *_values(args))
            if node.op == "absolute":
                self._remember(value, node)
            return _Limit(value, None)
        if gap == 0:
            if first.slope is None or second.slope is None:
                return _Limit(one, None)
            gap = side * (first.slope - second.slope)
        return first if (gap > 0) != (node.op == "minimum") else second


def _values(limits: list[_Limit]) -> list[Sum]:
    if any(limit.value is None for limit in limits):
        raise ArithmeticError
    return [limit.value for limit in limits if limit.value is not None]


def _smooth(algebra: Algebra, node: Expr, args: list[_Limit]) -> _Limit:
    """An operation that has no switch of its own."""
    values, op = _values(args), node.op
    a, b = constant_of(values[0]), constant_of(values[-1])
    partials: list[float | None] = [None] * len(args)
    if op in ("add", "subtract", "negative"):
        sign = 1.0 if op == "add" else -1.0
        value = add(values[0] if len(args) > 1 else {}, values[-1], sign)
        partials[0], partials[-1] = 1.0, sign
    elif op == "multiply":
        value, partials = algebra.multiply(*values), [b, a]
    elif op == "divide":
        value = algebra.multiply(values[0], algebra.power(values[1], number(-1.0)))
        partials[0] = 1 / b if b else None
    elif op in ("power", "sqrt"):
        value = algebra.power(values[0], values[1] if op == "power" else number(0.5))
        partials[0] = b * a ** (b - 1) if op == "power" and a and b and b.is_integer() else None
    elif op in _STAIRS:
        value = algebra.atom(op, *values)
    else:
        value = algebra.function(op, *values, value=node.value)
    slope = 0.0
    for partial, arg in zip(partials, args, strict=True):
        if arg.slope is None or (arg.slope and partial is None):
            return _Limit(value, None)
        slope += arg.slope * (partial or 0.0)
    return _Limit(value, slope)


def _complete_rows(columns: Mapping[Any, Floats], keys: tuple[Any, ...]) -> dict[Any, Floats]:
    """Without the rows of excluded bins, which a per-bin table may lack."""
    used = {key: np.asarray(columns[key]) for key in keys if key in columns}
    lacking = np.all([np.isnan(values) for values in used.values()], axis=0)
    return {key: values[~lacking] for key, values in used.items()} if lacking.any() and used else used
