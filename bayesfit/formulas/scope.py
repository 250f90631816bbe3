"""Looking names up: each is a parameter, a definition or a column, and only one of them."""

import graphlib
import math
import numbers
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol

from bayesfit import limits
from bayesfit.errors import InputError, listed, suggest
from bayesfit.formulas.expression import (
    Expr,
    column,
    constant,
    leaves,
    parameter,
    parameters_of,
    walk,
    with_args,
)
from bayesfit.formulas.parsing import indexed, parse
from bayesfit.formulas.tracing import trace
from bayesfit.parameters.names import vectors_among

Formula = str | float | Callable[..., Any]

MOVING_EVENTS = (
    " To let a parameter move simulated events between bins and across the range's ends, give the sample"
    " observables, such as {'m': 'k * m'}. To follow a cut, make its variable an observable."
)

_CONSTANTS = {"pi": math.pi, "inf": math.inf}


class Columns(Protocol):
    """The part of a table that names need."""

    @property
    def name(self) -> str: ...

    @property
    def columns(self) -> Sequence[str]: ...

    def find(self, name: str) -> str | None: ...


def _spelling(name: str) -> str:
    # Python reads identifiers in this form, so that the micro sign becomes the Greek letter.
    return unicodedata.normalize("NFKC", name)


class Scope:
    """The names that the formulas on one table may use."""

    def __init__(
        self, parameters: Iterable[str], definitions: Mapping[str, Formula], table: Columns | None = None
    ) -> None:
        """`parameters` are scalars: a vector is given by its elements, `flux[0]`, `flux[1]`, …"""
        self._parameters = {_spelling(name): name for name in parameters}
        vectors = vectors_among(self._parameters.values())
        self._vectors = {_spelling(name): elements for name, elements in vectors.items()}
        self._definitions = {_spelling(name): formula for name, formula in definitions.items()}
        self._table = table
        self._exact = {_spelling(name): name for name in table.columns} if table else {}
        self._resolved: dict[str, Expr] = {}
        self._open: list[str] = []

    def expression(self, formula: Formula, role: str, *, parameters: bool = True, advice: str = "") -> Expr:
        """The formula with its definitions filled in. `role` names it in errors.

        `advice` is for one that holds parameters although it may not.
        """
        try:
            expression = self._resolve(formula)
            if expression.has_parameter and not parameters:
                names = listed(parameters_of([expression]))
                raise InputError(f"It must not depend on a parameter, but uses {names}.{advice}")
        except InputError as error:
            raise InputError(f"In {role}: {error}") from error.__cause__
        return expression

    def observable(self, name: str) -> Expr:
        """What a key of `bins` stands for: a column however it is spelled, or else a formula."""
        plain = "`" not in name and (self._knows(name) or name.isidentifier())
        return self.expression(
            f"`{name}`" if plain else name, f"the observable {name!r}", parameters=False, advice=MOVING_EVENTS
        )

    def _knows(self, name: str) -> bool:
        key = _spelling(name)
        if any(key in names for names in (self._parameters, self._vectors, self._definitions, self._exact)):
            return True
        return self._table is not None and self._table.find(name) is not None

    def _resolve(self, formula: Formula) -> Expr:
        if isinstance(formula, str):
            raw = parse(formula)
        elif isinstance(formula, numbers.Real):
            raw = constant(float(formula))
        elif callable(formula):
            raw = trace(formula, self._knows, lambda name: len(self._vectors.get(_spelling(name), ())))
        else:
            raise InputError(
                f"A formula is text or a function, not {type(formula).__name__}. "
                "Put an array into the table as a column, and give its name."
            )
        meanings: dict[Expr, Expr] = {}
        for node in walk([raw]):
            if node.op == "index" and _spelling(node.value) not in self._vectors:
                self._require_unit_free(node)
        for node in walk([raw]):
            args = [meanings[arg] for arg in node.args]
            if node.op == "name":
                meanings[node] = self._meaning(*node.value)
            else:
                meanings[node] = (
                    self._element(node.value, *args) if node.op == "index" else with_args(node, args)
                )
        expression = meanings[raw]
        if (size := len(walk([expression]))) > limits.FORMULA_OPERATIONS:
            raise InputError(
                f"With its definitions filled in it has {size:,} operations; "
                f"the limit is {limits.FORMULA_OPERATIONS:,}."
            )
        return expression

    def _require_unit_free(self, node: Expr) -> None:
        """`E [GeV]` reads like an index, and is a name with its unit unless `GeV` means something."""
        if not all(self._knows(name) for name, _ in leaves(node.args, "name")):
            raise InputError(
                "An index must be a whole number, as in Muon_pt[0]. A name with a unit goes between "
                "backticks: `E [GeV]`."
            )

    def _element(self, name: str, index: Expr) -> Expr:
        if index.op == "constant":
            return self._meaning(*indexed(name, index).value)
        if _spelling(name) not in self._vectors:
            self._meaning(name, "{}")
            raise InputError(
                f"{name!r} is no vector parameter, so an index must be a whole number, as in Muon_pt[0]."
            )
        self._meaning(name, "{}[0]")
        if index.has_parameter:
            raise InputError(f"The index of {name!r} must not depend on a parameter.")
        return Expr("element", (index,), self._vectors[_spelling(name)])

    def _vector_element(self, name: str, pattern: str) -> Expr:
        elements = self._vectors[_spelling(name)]
        if pattern == "len({})":
            return constant(len(elements))
        if pattern == "{}":
            raise InputError(
                f"{name!r} is a vector. Name an element, as in {name}[0], or index it by a column."
            )
        if not 0 <= (index := int(pattern[3:-1])) < len(elements):
            raise InputError(
                f"The index {index} is out of range: {name!r} has the elements 0 to {len(elements) - 1}."
            )
        return parameter(elements[index])

    def _meaning(self, name: str, pattern: str) -> Expr:
        key = _spelling(name)
        source = f"a column of {self._table.name}" if self._table else "a column"
        kinds: dict[str, Mapping[str, Any]] = {
            "a parameter": self._parameters,
            "a vector parameter": self._vectors,
            "a definition": self._definitions,
            "a constant": _CONSTANTS,
            source: self._exact,
        }
        found = [kind for kind, names in kinds.items() if key in names]
        if len(found) > 1:
            raise InputError(f"The name {name!r} is both {found[0]} and {found[1]}. Rename one of them.")
        if self._table is not None and key in self._exact:
            # `x²` and `x2` share a spelling; and several files must agree on the column and its unit.
            exact = name if name in self._table.columns else self._exact[key]
            return column(pattern.format(self._table.find(exact)))
        if key in self._vectors:
            return self._vector_element(name, pattern)
        if found and pattern != "{}":
            raise InputError(
                f"{name!r} is {found[0]}; only a column or a vector can be indexed or given to len()."
            )
        if key in self._parameters:
            return parameter(self._parameters[key])
        if key in self._definitions:
            return self._definition(key)
        if key in _CONSTANTS:
            return constant(_CONSTANTS[key])
        if self._table is not None and (loose := self._table.find(name)) is not None:
            return column(pattern.format(loose))
        options = f"a parameter, a definition or {source}" if self._table else "a parameter or a definition"
        advice = suggest(name, [*self._vectors, *self._parameters, *self._definitions, *self._exact])
        raise InputError(f"The name {name!r} is not {options}. {advice}")

    def _definition(self, name: str) -> Expr:
        if name in self._open:
            raise _circular([*self._open[self._open.index(name) :], name])
        if len(self._open) >= limits.FORMULA_NESTING:
            raise InputError(f"Definitions nest deeper than the limit of {limits.FORMULA_NESTING}.")
        if name not in self._resolved:
            self._open.append(name)
            try:
                self._resolved[name] = self._resolve(self._definitions[name])
            finally:
                self._open.pop()
        return self._resolved[name]


def check_definitions(definitions: Mapping[str, Formula], parameters: Iterable[str]) -> None:
    """Refuse names that clash and definitions that refer to themselves, whether or not they are used."""
    spelled = Counter(_spelling(name) for name in (*definitions, *parameters))
    for name, count in spelled.items():
        if count > 1:
            raise InputError(
                f"The name {name!r} is both a parameter and a definition, or given twice. Rename one."
            )
    needs = {
        _spelling(name): [_spelling(used) for used, _ in leaves([parse(formula)], "name")]
        for name, formula in definitions.items()
        if isinstance(formula, str)
    }
    try:
        graphlib.TopologicalSorter(needs).prepare()
    except graphlib.CycleError as error:
        raise _circular(error.args[1][::-1]) from None


def _circular(path: Sequence[str]) -> InputError:
    return InputError(f"The definition {path[0]!r} refers to itself: {' → '.join(path)}.")
