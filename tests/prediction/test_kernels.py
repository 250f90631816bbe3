import math
import os
import subprocess
import sys

import numpy as np
import pytest

from bayesfit.formulas.evaluation import evaluate
from bayesfit.formulas.expression import apply, column
from bayesfit.formulas.operations import FUNCTIONS, IN_NUMPY
from bayesfit.prediction import kernels

SPECIAL = [
    0.0,
    -0.0,
    1,
    -1,
    2,
    -2,
    0.5,
    -0.5,
    3,
    7.25,
    np.inf,
    -np.inf,
    np.nan,
    5e-324,
    2.3e-308,
    1.79e308,
    -1e300,
]
X, Y = column(0), column(1)


def run(expression, *columns):
    size = len(columns[0])
    block = kernels.block(len(columns), size)
    block[:, :size] = columns
    out = np.empty(block.shape[1])
    kernels.per_row([expression], block)(np.empty(0), out)
    return out[:size]


def libm(function, *columns):
    return np.array([function(*row) for row in zip(*columns, strict=True)])


def ulps(found, exact):
    return np.max(np.abs(found - exact) / np.spacing(np.abs(exact)))


def any_magnitude(rng, size):
    return rng.integers(1, 0x7FF0000000000000, size).view(np.float64)


def test_exp_over_its_whole_range():
    rng = np.random.default_rng(1)
    x = np.concatenate(
        [rng.uniform(-746, 709.78, 100_000), rng.normal(0, 1, 50_000), -any_magnitude(rng, 10_000)]
    )
    assert ulps(run(apply("exp", X), x), libm(math.exp, x)) <= 2


def test_log_over_its_whole_range():
    rng = np.random.default_rng(2)
    near_one = 1 + rng.normal(0, 1, 50_000) * 10 ** rng.uniform(-15, -1, 50_000)
    x = np.concatenate([any_magnitude(rng, 100_000), rng.uniform(0.3, 3, 50_000), near_one])
    assert ulps(run(apply("log", X), x), libm(math.log, x)) <= 2


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_sin_and_cos_over_their_whole_range(name):
    rng = np.random.default_rng(3)
    zeros = rng.integers(1, 600_000, 30_000) * (np.pi / 2)
    x = np.concatenate(
        [rng.uniform(-10, 10, 50_000), rng.uniform(-2e6, 2e6, 50_000), zeros, any_magnitude(rng, 9999)]
    )
    assert ulps(run(apply(name, X), x), libm(getattr(math, name), x)) <= 3


def test_powers_over_their_whole_range():
    rng = np.random.default_rng(4)
    x = np.concatenate([any_magnitude(rng, 50_000), rng.uniform(0.1, 10, 50_000)])
    y = rng.uniform(-700, 700, len(x)) / np.log(x)
    error = np.abs(run(apply("power", X, Y), x, y) / libm(math.pow, x, y) - 1)
    assert np.all(error <= 4e-16 * (2 + np.abs(y * np.log(x))))


@pytest.mark.parametrize("exponent", [0, 2, 3, -1, -2, 7, 0.5, -0.5, 1.5, 100])
def test_constant_powers(exponent):
    x = np.array([*SPECIAL, 1.7, -1.7])
    expression = apply("power", X, exponent)
    np.testing.assert_allclose(run(expression, x), evaluate(expression, {0: x}, len(x)), rtol=2e-13)


@pytest.mark.parametrize("op", sorted(set(IN_NUMPY) - {"power_by_log"}))
def test_every_operation_agrees_with_numpy_at_infinities_and_nan(op):
    count = {**FUNCTIONS, "defined": 1}.get(op) or getattr(IN_NUMPY[op], "nin", 2)
    columns = [grid.ravel() for grid in np.meshgrid(*[np.array(SPECIAL)] * count)]
    with np.errstate(all="ignore"):
        expected = np.asarray(IN_NUMPY[op](*columns), float)
    np.testing.assert_allclose(
        run(apply(op, *map(column, range(count))), *columns), expected, rtol=2e-13, atol=1e-322
    )


PROGRAM = """
import numpy as np
from bayesfit.prediction import kernels
from bayesfit.formulas.expression import apply, column
out = np.empty(8)
kernels.per_row([apply("exp", column(0))], np.ones((1, 8)))(np.empty(0), out)
print(f"{out[0]:.9f}")
"""


def start(cache):
    environment = {**os.environ, "BAYESFIT_CACHE_DIR": str(cache)}
    return subprocess.Popen(
        [sys.executable, "-c", PROGRAM], env=environment, stdout=subprocess.PIPE, text=True
    )


def test_the_cache_may_be_shared_damaged_or_unwritable(tmp_path):
    assert [process.communicate()[0] for process in [start(tmp_path), start(tmp_path)]] == [
        "2.718281828\n"
    ] * 2
    (stored,) = tmp_path.iterdir()
    whole, written = stored.read_bytes(), stored.stat().st_mtime_ns
    assert start(tmp_path).communicate()[0] == "2.718281828\n"
    assert stored.stat().st_mtime_ns == written

    stored.write_bytes(whole[:100] + bytes(200) + whole[300:])
    assert start(tmp_path).communicate()[0] == "2.718281828\n"
    assert stored.read_bytes() == whole

    assert start(stored / "below a file").communicate()[0] == "2.718281828\n"
