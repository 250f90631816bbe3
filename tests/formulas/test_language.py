"""The parts of the language that NumPy spells differently, and the bound that compression rests on."""

import numpy as np
import pytest
import scipy.special

from bayesfit.formulas.enclosure import radii
from bayesfit.formulas.evaluation import evaluate
from bayesfit.formulas.expression import column
from bayesfit.formulas.scope import Scope
from bayesfit.inputs import open_table

X = np.array([-2.0, 0, 0.5, 3])
TABLE = open_table({"x": X, "E [GeV]": X + 1, "lambda": 2 * X, "Jet.pt": [[1, 2], [3], [4, 5, 6], [7]]})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-1 < x <= 0.5", [0, 1, 1, 0]),
        ("x in (0, 3)", [0, 1, 0, 1]),
        ("x not in [0, 3]", [1, 0, 1, 0]),
        ("5 if x > 0 else 6", [6, 6, 5, 5]),
        ("not x", [0, 1, 0, 0]),
        ("x and 7", [1, 0, 1, 1]),
        ("(x > 0) & ~(x > 1) | (x < -1)", [1, 0, 1, 0]),
        ("(x > 0) + (x > 1)", [0, 0, 1, 2]),
        ("2\u00a0*\u2009x", 2 * X),
        ("-x**2", -(X**2)),
        ("2**-1 + 7 // 2 + 9**9**9 * 0 if x > 9 else 1 / 2", [0.5] * 4),
        ("x / x", [1, np.nan, 1, 1]),
        ("max(x, 0.25, -x) + clip(x, 0, 1)", [2, 0.25, 1, 4]),
        ("x  # a comment\n + 1", X + 1),
        ("e * `E [GeV]` + `lambda`", (X + 1) ** 2 + 2 * X),
        ("`Jet.pt`[-1] + len(`Jet.pt`)", [4, 4, 9, 8]),
        ("atan2(x, 1) + pi", np.arctan(X) + np.pi),
    ],
)
def test_meaning(text, expected):
    expression = Scope((), {}, TABLE).expression(text, "weight")
    columns = TABLE.read(["x", "E [GeV]", "lambda", "Jet.pt[-1]", "len(Jet.pt)"]).columns
    np.testing.assert_allclose(evaluate(expression, columns, 4), expected, rtol=1e-15)


NAMES = "sqrt exp expm1 log log2 log10 log1p sin cos tan sinh cosh tanh arctan erf erfc"


@pytest.mark.parametrize(
    "text",
    [*(f"{name}(x)" for name in NAMES.split()), "x**3", "x**-2", "x**0.3", "x**x", "(x - 1) / (x * x + 1)"],
)
def test_radii_bound_the_function_in_the_complex_plane(text):
    rng = np.random.default_rng(4)
    centre, radius = rng.uniform(-4, 4, 2000), 10 ** rng.uniform(-3, 0.7, 2000)
    (bound,) = radii([Scope((), {}, TABLE).expression(text, "weight")], {column("x"): column("r")})
    bounds = evaluate(bound, {"x": centre, "r": radius}, 2000)
    functions = {name: getattr(np, name, None) or getattr(scipy.special, name) for name in NAMES.split()}
    circle = centre + radius * np.exp(1j * np.linspace(0, 2 * np.pi, 65))[:, None]
    with np.errstate(all="ignore"):
        moved = np.abs(eval(text, functions, {"x": circle}) - eval(text, functions, {"x": centre})).max(
            axis=0
        )
    claimed = np.isfinite(bounds)
    assert claimed.sum() > 500
    assert np.all(moved[claimed] <= bounds[claimed] * (1 + 1e-9) + 1e-14)
