import numpy as np
import pytest

from bayesfit.formulas.continuity import stepped_parameters
from bayesfit.formulas.evaluation import evaluate
from bayesfit.formulas.scope import Scope
from bayesfit.inputs import open_table

COLUMNS = ["x", "z", "up", "down", "nominal", "flag", *(f"c{k}" for k in range(1, 7))]
TABLE = open_table({name: [1.0] for name in COLUMNS})


def expression(text):
    return Scope(("a", "b", "m", "s", "n"), {}, TABLE).expression(text, "weight")


def polynomial(up, down):
    """The six coefficients with which 1 + Σ cₖaᵏ meets up**a and down**-a in value, slope and curvature."""
    k = np.arange(1, 7)
    rows = [row for a in (1.0, -1.0) for row in (a**k, k * a ** (k - 1), k * (k - 1) * a ** (k - 2))]
    u, d = np.log(up), np.log(down)
    return np.linalg.solve(rows, [up - 1, up * u, up * u * u, down - 1, -down * d, down * d * d])


def factor(up, down, coefficients=None):
    coefficients = polynomial(up, down).tolist() if coefficients is None else coefficients
    inner = "1 + " + " + ".join(f"({c}) * a**{k}" for k, c in enumerate(coefficients, 1))
    return f"where(abs(a) < 1, {inner}, where(a > 0, {up}**a, {down}**-a))"


SHIFT = "a * ((up - down) / 2 + a * (up + down - 2 * nominal) / 16 * (15 - 10 * a**2 + 3 * a**4))"
CONTINUOUS = [
    f"where(a > 1, a * (up - nominal), where(a < -1, a * (nominal - down), {SHIFT}))",
    f"1 + where(abs(a) <= 1, {SHIFT}, where(a > 0, a * (up - nominal), a * (nominal - down))) / nominal",
    f"(a > 1) * a * (up - nominal) + (a < -1) * a * (nominal - down) + (-1 <= a <= 1) * {SHIFT}",
    f"where(a * a < 1, {SHIFT}, abs(a) * (where(a > 0, up, down) - nominal))",
    factor(1.13, 0.82),
    factor(2.9, 0.05) + " * b",
    "where(a >= 0, (up / nominal)**a, (down / nominal)**-a)",
    "where(a > 1, exp(a * log(up)), 1 + a * (up - 1))",
    "1 + (a > 0) * a * up + (a < 0) * a * down",
    "(a > 0) * up**a + (a <= 0) * down**-a",
    "(a > 0) * up**a + (1 - (a > 0)) * down**-a",
    "where(a > 0, up, down)**abs(a)",
    "sign(a) * a**2",
    "sign(a) * sqrt(abs(a))",
    "where(sign(a) > 0, a, 0)",
    "where(x < m, 0, x - m)",
    "where(x * 1e-30 < m, 0, 3e25 * (x - 1e30 * m))",
    "where(x < m, 0, sqrt(x - m))",
    "where(x < m / (1 + z), 0, x * (1 + z) - m)",
    "where(x < exp(m), 1, (x / exp(m))**-n)",
    "where(x < m, x**-a, m**(b - a) * x**-b)",
    "where(x < m, (1 + x) / (1 + m), 1)",
    "where(x < m, exp(-((x - m) / s)**2 / 2), exp(-((x - m) / b)**2 / 2))",
    "exp(-0.5 * ((x - m) / where(x < m, s, b))**2)",
    "where((x - m) / s > -a, exp(-((x - m) / s)**2 / 2), (n / a)**n * exp(-a * a / 2) * (n / a - a - (x - m) / s)**-n)",
    "where(abs(x - m) < s, (x - m)**2 / 2, s * (abs(x - m) - s / 2))",
    "where(abs(x - m) < s, 1 - ((x - m) / s)**2, 0)",
    "where((x > m) & (x < b), (x - m) * (b - x), 0)",
    "where(flag == 3, where(x < m, 0, x - m), a)",
    "where(a * x < pi, sin(a * x), 0)",
    "where(tanh(a * x) > erf(b), tanh(a * x), erf(b))",
    "where(a > 1, 1 / a, where(a > 0, a, 0))",
    "where(x > 3, a, b) * floor(x)",
]
JUMPING = {
    "1 + (x > a)": "a",
    "where(x < m, 0, x - m + 1e-200)": "m",
    "where(a > 0, 1 + a + 1e-13, 1)": "a",
    "where(a > 0, 1 + 1e-20 * x, 1)": "a",
    "where(x < m, 0, x - m + (flag == 7) * (z > 1e9))": "m",
    "where(x < m, 1, 1 + exp(-(x - 500)**2))": "m",
    "where(a > 0, a + maximum(b - 50, 0), 0)": "a",
    "where(a > 0, sqrt(x * x), x)": "a",
    "where(abs(a) < 1, a, 1)": "a",
    "where(a * a < 1, a, 1)": "a",
    "where(a * b > 0, a, 0)": "ab",
    "where(a * (b - 1) > 0, b - 1, 0)": "ab",
    "where(1 / a > 0, 1, 2)": "a",
    "where(a > 0, a, 0) / a": "a",
    "(a > 0) * a * a**-1": "a",
    "(a > 0) * up**a + (a < 0) * down**-a": "a",
    "(1 - (x * a > 0) - (x * a < 0)) * (a > 0)": "a",
    "where(a, 1, 2)": "a",
    "sign(a) * b**2": "a",
    "where(x < m, exp(-((x - m) / s)**2) / s, exp(-((x - m) / b)**2) / b)": "m",
    "where(x < m, 0, x - m) * (z > b)": "b",
    "where((x > m) & (x < b), x - m, 0)": "b",
    "floor(a * x) + b": "a",
    "x % a": "a",
    factor(1.13, 0.82, polynomial(1.13, 0.82) + 1e-10): "a",
}


@pytest.mark.parametrize("text", CONTINUOUS)
def test_branches_that_meet_are_no_step(text):
    assert stepped_parameters(expression(text)) == ()


@pytest.mark.parametrize(("text", "names"), JUMPING.items())
def test_a_jump_is_one_however_small_or_rare(text, names):
    assert sorted(stepped_parameters(expression(text))) == list(names)


def test_coefficients_in_columns_are_checked_in_every_row():
    up, down = np.random.default_rng(0).uniform(0.6, 1.5, (2, 50))
    coefficients = np.array([polynomial(*pair) for pair in zip(up, down, strict=True)]).T
    columns = {"up": up, "down": down, **dict(zip(COLUMNS[-6:], coefficients, strict=True))}
    formula = expression(factor("up", "down", COLUMNS[-6:]))
    assert (stepped_parameters(formula), stepped_parameters(formula, columns)) == (("a",), ())
    columns["c4"][37] += 1e-11
    assert stepped_parameters(formula, columns) == ("a",)


def random_formula(rng, depth):
    if depth == 0:
        return rng.choice(["a", "a", "x", "b", "1", "0", "(a - 1)", "(x - a)"])
    p, q = random_formula(rng, depth - 1), random_formula(rng, rng.integers(depth))
    g = rng.choice(["a", "(a - 1)", "(x - a)", "(abs(a) - 1)", "(a * x)", "(a * b)", "(a * a - 1)", p])
    test = f"({g} {rng.choice(['>', '<', '>=', '<='])} 0)"
    forms = [f"({p} + {q})", f"({p} - {q})", f"({p} * {q})", f"abs({p})", f"minimum({p}, {q})", f"tanh({p})"]
    forms += [f"where({test}, {p}, {q})", f"where({test}, {p}, {p} + {g} * {q})", f"({test} * {g} * {p})"]
    return rng.choice([*forms, f"(sign({g}) * {p})", f"({test} * {p})"])


def test_what_is_called_continuous_has_no_jump_on_a_grid():
    rng = np.random.default_rng(0)
    # The grid holds the points at which these formulas switch, for these x and b.
    a, x, b = (
        axis.ravel() for axis in np.meshgrid(np.arange(-3, 3.1, 0.25), [-2, -1, 0, 0.5, 1], [-1, 0, 2.0])
    )
    with_switches = 0
    for _ in range(600):
        text = random_formula(rng, 3)
        formula = expression(text)
        if "a" not in stepped_parameters(formula):
            values = [
                evaluate(formula, {"x": x}, len(x), {"a": a + step, "b": b}) for step in (-1e-10, 0, 1e-10)
            ]
            assert np.ptp(values, axis=0).max() < 1e-4, text
            with_switches += " 0)" in text
    assert with_switches > 100
