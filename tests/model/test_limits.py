"""Just below each limit a model works, and just past it comes a refusal that names the limit."""

import numpy as np
import pytest

import bayesfit as bf
from bayesfit import limits

A = {"a": 0.8}


def balanced(terms, sign="+"):
    half = len(terms) // 2
    return f"({balanced(terms[:half], sign)}{sign}{balanced(terms[half:], sign)})" if half else terms[0]


def doubling(depth):
    """Definitions that would have 2**depth terms if they were filled in as text."""
    return {f"d{i}": f"(d{i + 1} + d{i + 1}) / 2" for i in range(depth - 1)} | {f"d{depth - 1}": "1 + a * t"}


@pytest.mark.parametrize(
    ("options", "limit"),
    [
        (lambda n: {"weight": "1 + a * t".ljust(n)}, limits.FORMULA_LENGTH),
        (lambda n: {"weight": "(" * n + "1 + a * t" + ")" * n}, limits.FORMULA_NESTING),
        (lambda n: {"weight": "d0", "define": doubling(n)}, limits.FORMULA_NESTING),
    ],
    ids=["length", "brackets", "definitions"],
)
def test_the_size_of_a_formula(options, limit, build):
    assert build(**options(limit)).cost(A) == pytest.approx(build(weight="1 + a * t").cost(A))
    with pytest.raises(bf.InputError, match=f"limit (is|of) {limit:,}"):
        build(**options(limit + 1))


def test_operations(build):
    def weight(count):
        return f"1 + a * t * {balanced([f'(t < {i + 1})' for i in range(count)])} / {count}"

    assert build(weight=weight(4990)).cost(A) == pytest.approx(build(weight="1 + a * t").cost(A))
    with pytest.raises(bf.InputError, match="operations; the limit is 15,000"):
        build(weight=weight(5010))


@pytest.mark.parametrize("weight", ["a" + "+t" * 24_000, "-" * 49_000 + "a", "a" + "**t" * 16_000], ids="+-*")
def test_endless_chains(weight, build):
    with pytest.raises(bf.InputError, match="operations"):
        build(weight=weight)


def test_operations_with_derivatives(build):
    terms = [f"arctan2(erf(p[{i}] * t), arcsin(hypot(t, p[{i}])))**p[{i}]" for i in range(1700)]
    with pytest.raises(bf.InputError, match="with its derivatives; the limit is 60,000"):
        build(weight=balanced(terms), parameters={"p": bf.Parameter([0.5] * 1700)}, fold="events")


def test_a_factor_for_each_of_a_thousand_parameters(build):
    theta = np.random.default_rng(1).normal(0, 0.01, 1000)
    scale = " * ".join(f"(1 + theta[{i}] * c)" for i in range(1000))
    options = {
        "weight": "1",
        "bins": {"x": [0, 0.3, 0.6, 1]},
        "per_bin": {"x": [0.1, 0.4, 0.7], "c": [1, 2, 3]},
    }
    model = build(scale=scale, parameters={"theta": bf.Parameter([0] * 1000, constraint=(0, 1))}, **options)
    found, plain = (model.predict({"theta": values})["main"].values for values in (theta, 0 * theta))
    assert found / plain == pytest.approx(np.prod(1 + np.outer(theta, [1, 2, 3]), axis=0), rel=1e-12)


def test_parameters(build, sim):
    names = [f"p{i}" for i in range(limits.PARAMETERS + 1)]
    with pytest.raises(bf.InputError, match="5,001 parameters; the limit is 5,000"):
        build(parameters=dict.fromkeys(names, bf.Parameter(0)))
    with pytest.raises(bf.InputError, match="limit of 5,000"):
        bf.Parameter([0] * 5001)
    vector = bf.Parameter([0] * 5000, constraint=(0.8, 1))
    model = build(weight="1 + t * p[floor(t * 4999)]", parameters={"p": vector})
    assert model.cost({"p": [0.8] * 5000}) == pytest.approx(build(weight="1 + a * t").cost(A))


def test_bins(build):
    bins, counts = {name: {"bins": 1000, "range": (0, 1)} for name in "xy"}, np.full((1000, 1000), 4)
    samples = {"flat": bf.Template(bf.Binned(counts + 1))}
    model = build(bins=bins, data=bf.Binned(counts), samples=samples, parameters={}, statistic="all-bins")
    assert (model.cost({}), model.ndof) == (pytest.approx(0, abs=1e-9), limits.BINS - 1)
    for count in (1001, 10**12):
        with pytest.raises(bf.InputError, match="bins; the limit is 1,000,000"):
            build(bins={**bins, "y": {"bins": count, "range": (0, 1)}})


def test_the_analysis_file(tmp_path):
    with (tmp_path / "huge.toml").open("wb") as file:
        file.truncate(limits.ANALYSIS_FILE_BYTES + 1)
    with pytest.raises(bf.InputError, match="over the limit of 50,000,000 bytes"):
        bf.load(tmp_path / "huge.toml")


def test_a_weight_with_hundreds_of_functions(build, sim, edges, binned, check_gradient):
    terms = [
        f"exp(-a * t * {i}) + sin(a + {i} * y)**2 + (t + {i})**-a + arctan(a * z / {i}) + (a + z + {i})**0.3"
        for i in range(1, 31)
    ]
    model = build(weight=" + ".join(terms))
    weights = eval(" + ".join(terms), {"exp": np.exp, "sin": np.sin, "arctan": np.arctan}, {**sim, **A})
    np.testing.assert_allclose(
        model.predict(A)["main"].values, binned(sim, {"x": edges}, weights)[0], rtol=1e-12
    )
    check_gradient(model, A)
