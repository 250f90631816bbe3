"""Text to expression. Only what is listed here is understood, and nothing is ever run."""

import ast
import functools
import math
import re
import warnings
from collections.abc import Callable, Sequence

from bayesfit import limits
from bayesfit.errors import InputError, suggest
from bayesfit.formulas.expression import Expr, apply, constant
from bayesfit.formulas.operations import FUNCTIONS, LOGICAL

_OPERATORS: dict[type[ast.AST], str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.Mod: "remainder",
    ast.FloorDiv: "floor_divide",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.And: "logical_and",
    ast.Or: "logical_or",
    ast.BitAnd: "logical_and",
    ast.BitOr: "logical_or",
}

_ALIASES = {
    "abs": "absolute",
    "fabs": "absolute",
    "pow": "power",
    "min": "minimum",
    "max": "maximum",
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
}

COMPOSITES: dict[str, tuple[int, Callable[..., Expr]]] = {
    "square": (1, lambda x: apply("power", x, 2)),
    "clip": (3, lambda x, low, high: apply("minimum", apply("maximum", x, low), high)),
    "radians": (1, lambda x: x * (math.pi / 180)),
    "degrees": (1, lambda x: x * (180 / math.pi)),
}

_HABITS = [
    (r"&&", "Write 'and' in place of '&&'."),
    (r"\|\|", "Write 'or' in place of '||'."),
    (r"!(?!=)", "Write 'not' in place of '!'."),
    (r"\^", "Write '**' for a power, in place of '^'."),
    (r"::", "Write functions by their plain names, such as exp(x) for TMath::Exp(x)."),
    (r"\?", "Write where(condition, a, b) in place of 'condition ? a : b'."),
    (r"(?<![<>=!])=(?!=)", "Write '==' to compare; '<=' and '>=' have the '=' last."),
    (r"\blambda\b", "'lambda' is a word of Python. As a name, write it between backticks: `lambda`."),
    (r"[−–—]", "Write a minus as the plain character '-'."),
]
_QUOTED_OR_COMMENT = re.compile(r"`([^`\n]+)`|#[^\n]*")


@functools.lru_cache(maxsize=1024)
def parse(text: str) -> Expr:
    """The expression that the text stands for, with its names not yet looked up."""
    if len(text) > limits.FORMULA_LENGTH:
        raise InputError(f"The formula has {len(text):,} characters; the limit is {limits.FORMULA_LENGTH:,}.")
    try:
        return _Parser(text).expression()
    except InputError as error:
        shown = " ".join(text.split())
        raise InputError(
            f"Cannot read the formula {shown[:120] + '…' * (len(shown) > 120)!r}. {error}"
        ) from None


class _Parser:
    def __init__(self, text: str) -> None:
        self._quoted: dict[str, str] = {}
        # Text pasted from a paper or a web page has non-breaking and thin spaces.
        self._source = re.sub(r"[^\S\r\n]", " ", _QUOTED_OR_COMMENT.sub(self._stand_in, text))

    def _stand_in(self, match: re.Match[str]) -> str:
        if match[1] is None:
            return ""
        name = f"_quoted_{len(self._quoted)}_"
        self._quoted[name] = match[1].strip()
        return f" {name} "

    def expression(self) -> Expr:
        done: dict[ast.AST, Expr] = {}
        stack = [self._tree()]
        while stack:
            operands = _operands(stack[-1])
            if waiting := [operand for operand in operands if operand not in done]:
                stack.extend(waiting)
                continue
            node = stack.pop()
            done[node] = self._convert(node, [done[operand] for operand in operands])
        return done[node]

    def _tree(self) -> ast.expr:
        if not self._source.strip():
            raise InputError("It is empty.")
        for pattern, advice in _HABITS:
            if re.search(pattern, self._source):
                raise InputError(advice)
        _check_brackets(self._source)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return ast.parse(f"({self._source}\n)", mode="eval").body
        except (RecursionError, MemoryError):
            raise InputError("It chains too many operations. Split it into definitions.") from None
        except (SyntaxError, ValueError) as error:
            reason = getattr(error, "msg", str(error)).split(". Perhaps")[0]
            raise InputError(
                f"Python finds: {reason}. Is an operator such as '*' missing? "
                "A name with spaces or a unit goes between backticks: `E [GeV]`."
            ) from None

    def _name(self, node: ast.expr) -> str:
        if not isinstance(node, ast.Name):
            raise InputError(
                "Only a column or a vector parameter can be indexed, and only a column given to len()."
            )
        return self._quoted.get(node.id, node.id)

    def _convert(self, node: ast.expr, args: Sequence[Expr]) -> Expr:
        match node:
            case ast.Constant(value=int() | float() as number):
                return constant(number if abs(number) < 2**1023 or isinstance(number, float) else math.inf)
            case ast.Name():
                return Expr("name", (), (self._name(node), "{}"))
            case ast.Subscript():
                return indexed(self._name(node.value), args[0])
            case ast.Call(func=ast.Name(id="len"), args=[argument], keywords=[]):
                return Expr("name", (), (self._name(argument), "len({})"))
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return _function(name, args)
            case ast.UnaryOp(op=ast.USub()):
                return -args[0]
            case ast.UnaryOp(op=ast.UAdd()):
                return args[0]
            case ast.UnaryOp(op=ast.Not()):
                return apply("logical_not", args[0])
            case ast.UnaryOp(op=ast.Invert()):
                return apply("logical_not", *_conditions(args))
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
                return apply(_OPERATORS[type(node.op)], *_conditions(args))
            case ast.BinOp() | ast.BoolOp() if type(node.op) in _OPERATORS:
                return _chain(_OPERATORS[type(node.op)], args)
            case ast.Compare(ops=[ast.In() | ast.NotIn() as op], comparators=[ast.Tuple() | ast.List()]) if (
                len(args) > 1
            ):
                found = _chain("logical_or", [apply("equal", args[0], other) for other in args[1:]])
                return found if isinstance(op, ast.In) else apply("logical_not", found)
            case ast.Compare() if all(type(op) in _OPERATORS for op in node.ops):
                pairs = zip(node.ops, args, args[1:], strict=False)
                return _chain("logical_and", [apply(_OPERATORS[type(op)], a, b) for op, a, b in pairs])
            case ast.IfExp():
                return apply("where", *args)
        raise InputError(_refusal(node))


def _operands(node: ast.expr) -> list[ast.expr]:
    match node:
        case ast.Call(func=ast.Name(id=name)) if name != "len":
            return node.args
        case ast.Subscript():
            return [node.slice]
        case ast.UnaryOp():
            return [node.operand]
        case ast.BinOp():
            return [node.left, node.right]
        case ast.BoolOp():
            return node.values
        case ast.Compare(
            ops=[ast.In() | ast.NotIn()], comparators=[ast.Tuple(elts=items) | ast.List(elts=items)]
        ):
            return [node.left, *items]
        case ast.Compare():
            return [node.left, *node.comparators]
        case ast.IfExp():
            return [node.test, node.body, node.orelse]
    return []


def _refusal(node: ast.expr) -> str:
    match node:
        case ast.Attribute() | ast.Call(func=ast.Attribute()):
            return (
                "A dot is not allowed: write functions by their plain names, such as exp(x), "
                "and a name with a dot between backticks: `Jet.pt`."
            )
        case ast.Tuple():
            return "A comma stands outside a function's arguments. Write decimals with a point."
        case ast.Constant(value=str() | bytes()):
            return "Formulas work on numbers, not on text in quotes. Put an awkward name between backticks."
    return (
        "It may hold only numbers, names, arithmetic, comparisons, and, or, not, and mathematical functions."
    )


def _check_brackets(source: str) -> None:
    depth = 0
    for bracket in re.findall(r"[][(){}]", source):
        depth += 1 if bracket in "([{" else -1
        if depth > limits.FORMULA_NESTING:
            raise InputError(f"Its brackets nest deeper than the limit of {limits.FORMULA_NESTING}.")
        if depth < 0:
            raise InputError("It closes a bracket that was never opened.")
    if depth:
        raise InputError("It leaves a bracket open.")


def indexed(name: str, index: Expr) -> Expr:
    """`name[index]`, before it is known whether the name is a column of lists or a vector parameter."""
    if index.op != "constant":
        return Expr("index", (index,), name)
    if not (index.value.is_integer() and abs(index.value) < 2**31):
        raise InputError(f"The index {index.value:g} of {name!r} must be a whole number, as in {name}[0].")
    return Expr("name", (), (name, f"{{}}[{int(index.value)}]"))


def _conditions(args: Sequence[Expr]) -> Sequence[Expr]:
    if not all(arg.op in LOGICAL for arg in args):
        raise InputError(
            "'&', '|' and '~' join only comparisons in brackets, as in (x > 0) & (y < 1). Write and, or, not."
        )
    return args


def _chain(op: str, args: Sequence[Expr]) -> Expr:
    return functools.reduce(lambda a, b: apply(op, a, b), args)


def _function(name: str, args: Sequence[Expr]) -> Expr:
    op = _ALIASES.get(name, name)
    if op in ("minimum", "maximum") and len(args) > 2:
        return _chain(op, args)
    if op not in FUNCTIONS and op not in COMPOSITES:
        raise InputError(
            f"There is no function {name!r}. {suggest(name, [*FUNCTIONS, *_ALIASES, *COMPOSITES])}"
        )
    count, build = COMPOSITES[op] if op in COMPOSITES else (FUNCTIONS[op], functools.partial(apply, op))
    if len(args) != count:
        raise InputError(f"{name} takes {count} argument{'s' * (count > 1)}, not {len(args)}.")
    return build(*args)
