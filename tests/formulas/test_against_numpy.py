"""Random formulas either mean what they mean in NumPy, however they are folded, or are refused.

Set BAYESFIT_FUZZ_SEEDS to a range such as 100:900 for a longer search.
"""

import os
import random

import numpy as np
import pytest
import scipy.special

from bayesfit.errors import InputError
from bayesfit.formulas.evaluation import evaluate
from bayesfit.formulas.expression import ONE, column
from bayesfit.formulas.scope import Scope
from bayesfit.inputs import open_table
from bayesfit.parameters.space import Space
from bayesfit.prediction.binning import Binning
from bayesfit.prediction.choice import fold_events
from bayesfit.prediction.reading import Reader

SEEDS = range(*map(int, os.environ.get("BAYESFIT_FUZZ_SEEDS", "0:3").split(":")))
RNG = np.random.default_rng(0)
ROWS, BINS = 48, 4
COLUMNS = {"x": RNG.uniform(0.2, 2, ROWS), "y": RNG.uniform(-1, 1, ROWS), "n": RNG.integers(0, 3, ROWS) * 1.0}
TABLE = open_table({**COLUMNS, "row": np.arange(ROWS)})
VALUES = {"a": 0.7310585, "b": -0.4142135}
START = np.array(list(VALUES.values()))
SPACE = Space(tuple(VALUES), START, START - 0.2, START + 0.2)

UNARY = "sqrt cbrt exp expm1 log log2 log10 log1p sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh"
UNARY += " arccosh arctanh abs sign floor ceil square erf erfc radians degrees"
BINARY = {"arctan2": "arctan2", "hypot": "hypot", "min": "minimum", "max": "maximum", "pow": "power"}
OPERATORS = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide"}
RARE = {"**": "power", "%": "remainder", "//": "floor_divide", "and": "logical_and", "or": "logical_or"}
COMPARISONS = {"<": "less", ">=": "greater_equal", "==": "equal", "!=": "not_equal"}


def formula(rng, depth, algebraic, made):
    """Text, and the same thing as a function of the names' values. Parts recur, as in real weights."""

    def part():
        return formula(rng, depth - rng.choice([1, 1, 2]), algebraic, made)

    def combined(pattern, function, *parts):
        made.append(
            (
                pattern.format(*[text for text, _ in parts]),
                lambda v: np.asarray(function(*[f(v) for _, f in parts]), float),
            )
        )
        return made[-1]

    def leaf(name):
        return name, lambda v: v[name] if name in v else float(name)

    draw = rng.random()
    if depth <= 0:
        return leaf(rng.choice(["x", "y", "n", "a", "b", "a", "b", "x", "2", "0.5", "1"]))
    if draw < 0.12 and made:
        return rng.choice(made)
    if draw < 0.22:
        sign = rng.choice(list(COMPARISONS))
        sides = (leaf("n"), leaf("1")) if algebraic else (leaf(rng.choice("xyn")), leaf(rng.choice("ab1")))
        condition = combined(f"({{}} {sign} {{}})", getattr(np, COMPARISONS[sign]), *sides)
        return combined("where({}, {}, {})", np.where, condition, part(), part())
    if draw < 0.27:
        return combined("(-{})", np.negative, part())
    if draw < 0.34:
        return combined("({} ** {})", np.power, part(), leaf(rng.choice("2234")))
    if draw < (0.97 if algebraic else 0.65):
        sign = rng.choice("+++-***/")
        return combined(f"({{}} {sign} {{}})", getattr(np, OPERATORS[sign]), part(), part())
    if draw < 0.73:
        sign = rng.choice(list(RARE))
        return combined(f"({{}} {sign} {{}})", getattr(np, RARE[sign]), part(), part())
    if draw < 0.8:
        name = rng.choice(list(BINARY))
        return combined(name + "({}, {})", getattr(np, BINARY[name]), part(), part())
    name = rng.choice(UNARY.split())
    return combined(name + "({})", getattr(np, name, None) or getattr(scipy.special, name), part())


def weights(function, values, jitter=0.0):
    noise = np.random.default_rng(1)
    given = {**COLUMNS, **values}
    given = {
        k: v if k == "n" else v * (1 + jitter * noise.normal(size=np.shape(v))) for k, v in given.items()
    }
    return np.broadcast_to(function(given), ROWS)


def sums(w):
    return np.array([w, w * w]).reshape(2, BINS, -1).sum(axis=2)


def slopes(function, name, step):
    up, down = (sums(weights(function, {**VALUES, name: VALUES[name] + s})) for s in (step, -step))
    return (up - down) / (2 * step)


def check_folds(text, function):
    """Returns how many derivatives were compared: rounding noise or a kink makes a reference useless."""
    expression = Scope(VALUES, {}, TABLE).expression(text, "weight")
    w = weights(function, VALUES)
    np.testing.assert_allclose(evaluate(expression, COLUMNS, ROWS, VALUES), w, rtol=1e-12, err_msg=text)
    steady = all(np.allclose(weights(function, VALUES, j), w, rtol=1e-9, atol=0) for j in (1e-13, -1e-13))
    if not steady or not np.abs(w).max() < 1e50:
        return 0
    compared, size = 0, sums(np.abs(w)) + 1e-3
    reader = Reader(TABLE, Binning({"row": np.linspace(0, ROWS, BINS + 1)}), [column("row")], ONE, expression)
    for compress in (False, True):
        fold, _ = fold_events(reader, SPACE, compress=compress, tolerance=1e-10, executor=None)
        found = fold(np.array([VALUES[name] for name in fold.names]))
        assert not np.any(np.abs(found[0] - sums(w)) > found[-1] + 1e-10 * size), text
        if not np.all(found[-1] <= 1e-9 * size):
            continue
        assert np.isfinite(found[0]).all(), text
        for name, slope in zip(fold.names, found[1:], strict=False):
            coarse, fine = slopes(function, name, 1e-5), slopes(function, name, 2e-6)
            margin = 1e-6 * (np.abs(fine) + size)
            if np.all(np.abs(coarse - fine) < margin):
                assert np.all(np.abs(slope - fine) < 10 * margin), f"{text} by {name}"
                compared += 1
    return compared


@pytest.mark.parametrize("algebraic", [True, False], ids=["algebraic", "any"])
@pytest.mark.parametrize("seed", SEEDS)
def test_kernels_and_compression_give_numpys_values_and_derivatives(seed, algebraic):
    rng = random.Random(seed)
    with np.errstate(all="ignore"):
        compared = [check_folds(*formula(rng, 5 if algebraic else 4, algebraic, [])) for _ in range(25)]
    assert sum(compared) > 0


@pytest.mark.parametrize(
    "text",
    [
        "where(n > 0, x * a + y * (a + b) + x * b, 1)",
        "exp(where(n > 0, 1, x * a + y * (a + b) + x * b))",
        "where(y > 0, y**a, 1 + b * y)",
        "1 + sqrt(a * n) + exp(-a / n)",
        "(1 + a * x + b * y)**4 / (x * a)",
        "x + a / (1 + exp(1000 * (y - b))) + 1 / cosh(900 * a * y)",
        "1 / (1 + a / n) + tanh(b / n) + arctan2(b, x / n)",
        "1 + a / (y + (b + x) / n)",
        "where(n >= b, a + b, arcsin(x))",
    ],
)
def test_weights_whose_terms_are_awkward_to_separate_or_infinite(text):
    def function(values):
        return eval(text, dict(vars(np)), values)

    with np.errstate(all="ignore"):
        assert check_folds(text, function) >= 2


TOKENS = "x y a b x a 2. .5 1e1 + - * / ** % // ( ) ( ) , exp( sqrt( hypot( pi"
STRAY = ". ^ && ! = [ ] { } ` ' \" : ; # @ \\ if else not in lambda _ j e 0x \0 \n \t µ ² − 1e999 \ud800"


@pytest.mark.parametrize("seed", SEEDS)
def test_any_text_is_read_as_python_reads_it_or_refused(seed):
    rng, agreed = random.Random(seed), 0
    names = {**COLUMNS, **{k: np.float64(v) for k, v in VALUES.items()}, "pi": np.pi}
    functions = {"exp": np.exp, "sqrt": np.sqrt, "hypot": np.hypot, "__builtins__": {}}
    for _ in range(5000):
        stray = rng.random() < 0.4
        pool = TOKENS.split() + STRAY.split(" ") * stray
        text = rng.choice([" ", " ", ""]).join(rng.choices(pool, k=rng.randint(1, 7)))
        try:
            expression = Scope(VALUES, {}, TABLE).expression(text, "weight")
        except InputError:
            continue
        found = evaluate(expression, COLUMNS, ROWS, VALUES)
        try:
            with np.errstate(all="ignore"):
                expected = eval(f"({text}\n)", functions, names)
        except (ArithmeticError, ValueError, SyntaxError, NameError):
            # Python has no backticks, no `if` on arrays and no 1./0., and minds the case of a column's name.
            assert stray or not expression.has_column or not np.isfinite(found).all(), text
            continue
        if not np.iscomplexobj(expected):
            np.testing.assert_allclose(found, np.asarray(expected, float), rtol=1e-12, err_msg=repr(text))
            agreed += 1
    assert agreed > 100
