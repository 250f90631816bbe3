"""Compiled code is kept on disk, and nothing that happens to it there changes a result."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import bayesfit
from bayesfit.native import Routine

SMALL = """
import numpy as np
from bayesfit.native import EntryPoint, Routine, compiled, floats_at

@compiled
def double(x):
    return 2 * x

@EntryPoint
def triple(context, inputs, outputs):
    return 3 * floats_at(inputs, 1)[0]

print(double(2.0), Routine(triple.address)(np.array([2.0]), np.empty(0)), len(double.stats.cache_hits))
"""

FIT = """
import sys
import numpy as np
from numba.core import event
import bayesfit as bf

rng = np.random.default_rng(int(sys.argv[1]))
t, bins = rng.random(rng.integers(2000, 4000)), {"x": np.linspace(0, 1, rng.integers(5, 30))}
weights = {"linear": "1 + a * t", "smooth": "exp(a * t)", "rough": "abs(a - t) + 1"}
samples = {name: bf.Simulation({"x": t, "t": t}, weight=weight) for name, weight in weights.items()}
with event.install_recorder("numba:compile") as compilations:
    channel = bf.Channel(data={"x": rng.random(900)}, bins=bins, samples=samples)
    bf.fit(bf.Model(channel, parameters={"a": bf.Parameter(0.5, bounds=(-0.9, 2))}))
print(len(compilations.buffer))
"""


def run(*arguments, **variables):
    environment = {**os.environ, **{name: str(value) for name, value in variables.items()}}
    return subprocess.check_output([sys.executable, *map(str, arguments)], env=environment, text=True).strip()


def test_numbas_cache_may_be_damaged_or_unwritable(tmp_path):
    program, cache = tmp_path / "program.py", tmp_path / "cache"
    program.write_text(SMALL)
    assert [run(program, NUMBA_CACHE_DIR=cache) for _ in range(2)] == ["4.0 6.0 0", "4.0 6.0 1"]
    for damage in (lambda b: b[:300] + bytes(300) + b[600:], lambda b: b[:40]):
        for path in cache.rglob("*.nbc"):
            path.write_bytes(damage(path.read_bytes()))
        assert run(program, NUMBA_CACHE_DIR=cache) == "4.0 6.0 0"

    # Folders in place of files, and files in place of folders, stop even the superuser from writing.
    for path in list(cache.rglob("*.nb?")):
        path.unlink()
        path.mkdir()
    assert run(program, NUMBA_CACHE_DIR=cache) == "4.0 6.0 0"
    (tmp_path / "__pycache__").touch()
    assert run(program, NUMBA_CACHE_DIR=program, XDG_CACHE_HOME=program) == "4.0 6.0 0"


def test_an_upgrade_in_place_that_changes_only_an_inlined_source_takes_effect(tmp_path):
    package = tmp_path / "bayesfit"
    shutil.copytree(Path(bayesfit.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    program = tmp_path / "program.py"
    program.write_text(
        "import numpy as np\nfrom bayesfit.statistics.arrays import value_and_gradient\n"
        "print(value_and_gradient('pearson', *np.array([[30.0, 50, 20], [4, 4, 2], [1, 1, 1]]), 9)[0])"
    )
    assert float(run(program, NUMBA_CACHE_DIR=tmp_path / "cache")) == pytest.approx(5)
    inlined = package / "statistics" / "base.py"
    inlined.write_text(inlined.read_text().replace("(sumw2[i] >= 0)", "(sumw2[i] >= 2.0)"))
    assert float(run(program, NUMBA_CACHE_DIR=tmp_path / "cache")) == np.inf


def test_processors_that_share_a_cache_keep_their_own_code(tmp_path):
    program, cache = tmp_path / "program.py", tmp_path / "cache"
    program.write_text(SMALL)
    machines = [{}, {"NUMBA_CPU_NAME": "generic"}]
    outputs = [run(program, NUMBA_CACHE_DIR=cache, **machine) for machine in machines * 2]
    assert outputs == ["4.0 6.0 0"] * 2 + ["4.0 6.0 1"] * 2

    # Whole, valid files in each other's indices, as a write that lost a race would leave them.
    first, second = sorted(cache.rglob("double-*.nbc"))
    contents = first.read_bytes(), second.read_bytes()
    second.write_bytes(contents[0])
    first.write_bytes(contents[1])
    assert run(program, NUMBA_CACHE_DIR=cache) == "4.0 6.0 0"


def test_new_data_compile_nothing(tmp_path):
    run("-c", FIT, 1, BAYESFIT_CACHE_DIR=tmp_path)
    stored = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    assert stored
    assert run("-c", FIT, 2, BAYESFIT_CACHE_DIR=tmp_path) == "0"
    assert {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()} == stored


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_error_in_a_callback_reaches_the_caller_once(error):
    def function(inputs, outputs):
        if inputs[0] < 0:
            raise error
        return inputs[0] + 1

    routine = Routine.from_python(function, 1, 1)
    with pytest.raises(error):
        routine(np.array([-1.0]), np.empty(1))
    assert routine(np.array([1.0]), np.empty(1)) == 2
