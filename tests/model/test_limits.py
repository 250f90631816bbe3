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

    assert build(weight=weight(1660)).cost(A) == pytest.approx(build(weight="1 + a * t").cost(A))
    with pytest.raises(bf.InputError, match="operations; the limit is 5,000"):
        build(weight=weight(1670))


@pytest.mark.parametrize("weight", ["a" + "+t" * 24_000, "-" * 49_000 + "a", "a" + "**t" * 16_000], ids="+-*")
def test_endless_chains(weight, build):
    with pytest.raises(bf.InputError, match="operations"):
        build(weight=weight)


def test_operations_with_derivatives(build):
    names = [f"p{i}" for i in range(300)]
    weight = "*".join(f"(1 + {name} * t)" for name in names)
    with pytest.raises(bf.InputError, match="limit of 30,000"):
        build(weight=weight, parameters=dict.fromkeys(names, bf.Parameter(0)), fold="events")


def test_parameters(build):
    names = [f"p{i}" for i in range(limits.PARAMETERS + 1)]
    with pytest.raises(bf.InputError, match="501 parameters; the limit is 500"):
        build(parameters=dict.fromkeys(names, bf.Parameter(0)))
    model = build(
        weight=f"1 + t * {balanced(names[1:])}", parameters=dict.fromkeys(names[1:], bf.Parameter(0))
    )
    assert model.cost(dict.fromkeys(names[1:], 0.8 / 500)) == pytest.approx(build(weight="1 + a * t").cost(A))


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
