"""What a command costs from start to end."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

import bayesfit as bf
from bayesfit.prediction.kernels.cache import cache_folder
from tests.benchmarks.timing import duration

ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}


def _python(*arguments, **variables):
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *arguments], env=ENVIRONMENT | variables, capture_output=True, text=True, check=True
    )
    return time.perf_counter() - began, done


def _machine_code():
    files = [*cache_folder().glob("*.kernel"), *Path(bf.__file__).parent.rglob("*.nbc")]
    return {file: file.stat().st_mtime_ns for file in files}


def second_fit():
    with tempfile.TemporaryDirectory() as folder:
        first, *others = (bf.examples.example2(seed=seed).write(Path(folder, str(seed))) for seed in range(6))
        _python("-m", "bayesfit", "fit", first)
        _python("-c", "import pymc")
        before = _machine_code()
        pairs = [
            (_python("-m", "bayesfit", "fit", file)[0], _python("-c", "import pymc")[0]) for file in others
        ]
    ours, theirs = (sorted(times)[2] for times in zip(*pairs, strict=True))
    yield (
        f"A second fit, on new data: {duration(ours)}; import pymc {duration(theirs)}; "
        f"{ours / theirs:.2f}× (at most 2×)",
        ours <= 2 * theirs,
    )
    yield (
        f"Files of machine code that it wrote: {len(_machine_code().items() - before.items())}",
        _machine_code() == before,
    )


def first_fit():
    with tempfile.TemporaryDirectory() as folder:
        command = "-m", "bayesfit", "fit", bf.examples.example1(seed=8).write(folder)
        _python(*command)  # Python's own bytecode is no part of this
        empty = dict.fromkeys(("NUMBA_CACHE_DIR", "BAYESFIT_CACHE_DIR"), str(Path(folder, "cache")))
        first, *others = (_python(*command, **empty)[0] for _ in range(4))
    later = sorted(others)[1]
    yield (
        f"A first fit, with empty caches: {duration(first)}; a later one {duration(later)}; "
        f"{first / later:.1f}× (at most 5×)",
        first <= 5 * later,
    )


def memory():
    with tempfile.TemporaryDirectory() as folder:
        file, rows = bf.examples.example2(seed=8).write(folder), 0
        schema = pa.schema([("x", pa.float64()), ("x_true", pa.float64())])
        with pq.ParquetWriter(Path(folder, "simulation.parquet"), schema, use_dictionary=False) as writer:
            while rows < 1e8:
                piece = pa.table(dict(bf.examples.example2(n_simulated=2_000_000, seed=rows).simulation))
                writer.write_table(piece)
                rows += len(piece)
        # A child's rusage starts from its parent's peak, so the fit reads its own from the kernel.
        report = "atexit.register(lambda: print(open('/proc/self/status').read(), file=sys.stderr))"
        code = f"import atexit, sys, bayesfit.cli; {report}; bayesfit.cli.main()"
        elapsed, done = _python("-c", code, "fit", file, "--json")
    peak = int(done.stderr.split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    assert json.loads(done.stdout)["valid"]
    yield (
        f"A fit of {rows:,} events from Parquet: {duration(elapsed)}, peak memory {peak:.2f} GB (under 1.5 GB)",
        peak < 1.5,
    )
