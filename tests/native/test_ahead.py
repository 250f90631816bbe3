"""A second process compiles for the first, and its fate changes no result."""

import importlib
import os
import subprocess
import sys

import numpy as np
import pytest

import bayesfit as bf
from bayesfit.cli.compiling import IN_EVERY_FIT
from bayesfit.native import EntryPoint
from bayesfit.native.jit import prepare

MODULE = """
from bayesfit.native import Matrix, compiled

@compiled
def double(x: float) -> float:
    return 2 * x

@compiled
def corner(matrix: Matrix, row: int) -> float:
    return matrix[row, 0]
"""

PROGRAM = """
import sys
import numpy as np
import own
from bayesfit.native import ahead

ahead.processors = lambda: 2
with ahead.compiling_ahead(sys.argv[1:]):
    print(own.double(2.0), own.corner(np.eye(2), 0), len(own.corner.stats.cache_hits))
"""


@pytest.mark.parametrize(("names", "hits"), [(["own:corner"], 1), (["own:missing", "own:corner"], 0)])
def test_its_code_is_used_unless_it_dies(tmp_path, names, hits):
    (tmp_path / "own.py").write_text(MODULE)
    (tmp_path / "program.py").write_text(PROGRAM)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    done = subprocess.run(
        [sys.executable, tmp_path / "program.py", *names],
        env=environment,
        capture_output=True,
        text=True,
        check=True,
    )
    assert (done.stdout, done.stderr) == (f"4.0 1.0 {hits}\n", "")


@pytest.mark.parametrize("name", IN_EVERY_FIT)
def test_it_compiles_what_a_fit_uses(name):
    sample = bf.Template(bf.Binned([30.0, 10]), scale="mu")
    channel = bf.Channel(data=bf.Binned(np.array([28, 12])), bins={"x": range(3)}, samples={"s": sample})
    bf.fit(bf.Model(channel, parameters={"mu": bf.Parameter(1, bounds=(0, 5))}, statistic="poisson"))
    module, attribute = name.split(":")
    function = getattr(importlib.import_module(module), attribute)
    if isinstance(function, EntryPoint):
        assert "_machine_code" in vars(function)
    else:
        used = function.signatures
        prepare(function)
        assert function.signatures == used
