"""nutpie's NUTS on a compiled routine, with no Python in its loop and no PyTensor graph."""

import ctypes
import dataclasses
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import nutpie
import pyarrow as pa
from nutpie.compile_pymc import CompiledPyMCModel

from bayesfit.errors import InputError
from bayesfit.native import EntryPoint, Floats, Ints, Routine, call, floats_at, read
from bayesfit.native.records import Context

TARGET_ACCEPT = 0.9

_DEEPEST = 10
_PATIENCE = 0.1
"""Seconds between looks at the progress, and at whether to stop."""
_IMPOSSIBLE = 4
"""A positive status makes nutpie count a divergence and go on."""

# PyMC's name for each of nutpie's statistics.
_STATISTICS = {
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "index_in_trajectory": "index_in_trajectory",
    "logp": "lp",
    "energy": "energy",
    "energy_error": "energy_error",
    "diverging": "diverging",
    "step_size": "step_size",
    "step_size_bar": "step_size_bar",
    "mean_tree_accept": "acceptance_rate",
    "n_steps": "n_steps",
}


@dataclass(frozen=True)
class Settings:
    draws: int
    tune: int
    cores: int = 1
    target_accept: float = TARGET_ACCEPT
    max_treedepth: int | None = None


class Chain(NamedTuple):
    """The draws after tuning, a row each, and PyMC's statistics of them."""

    draws: Floats
    statistics: dict[str, np.ndarray]


class _Shared(NamedTuple):
    cost: Routine
    done: Ints
    """One number: the draws so far, tuning included."""


def _log_density(size: int, inputs: int, outputs: int, result: int, context: int) -> int:
    gradient = floats_at(outputs, size)
    value = -0.5 * call(read(_Shared, context).cost, floats_at(inputs, size), gradient)
    floats_at(result, 1)[0], possible = value, abs(value) < np.inf
    for i in range(size):
        gradient[i] *= -0.5
        possible &= abs(gradient[i]) < np.inf
    return 0 if possible else _IMPOSSIBLE


def _store(size: int, _stored: int, inputs: int, outputs: int, context: int) -> int:
    draw, out = floats_at(inputs, size), floats_at(outputs, size)
    for i in range(size):
        out[i] = draw[i]
    read(_Shared, context).done[0] += 1
    return 0


_CALLBACKS = EntryPoint(_log_density, returns=int), EntryPoint(_store, returns=int)


def _model(shared: Context, start: Floats) -> CompiledPyMCModel:
    """What nutpie makes of a PyMC model: two C functions, and a pointer that it passes to them."""
    size = len(start)
    given = {
        "dims": {"z": ("axis",)},
        "compiled_logp_func": _CALLBACKS[0],
        "compiled_expand_func": _CALLBACKS[1],
        "initial_point_func": lambda _seed: start.copy(),
        "user_data": _pointer_to(shared),
        "shared_data": {"context": shared},
        "n_expanded": size,
        "shape_info": (["z"], [slice(0, size)], [(size,)]),
        "_n_dim": size,
        "_shapes": {"z": (size,)},
        "_coords": {"axis": list(map(str, range(size)))},
    }
    return CompiledPyMCModel(**{f.name: given.get(f.name) for f in dataclasses.fields(CompiledPyMCModel)})


def _pointer_to(context: Context) -> np.ndarray:
    """An array at the context's address, since that is how nutpie takes a pointer."""
    return np.ctypeslib.as_array((ctypes.c_int64 * 1).from_address(context.address))


def _chain_of(results: Any, size: int, began: float) -> Chain:
    batches = [pa.record_batch(part[0]) for part in results.get_arrow_trace() if len(part)]
    if not batches:
        return Chain(np.empty((0, size)), {})
    draws, statistics = batches
    kept = ~statistics.column("tuning").to_numpy(zero_copy_only=False)
    found = {ours: statistics.column(theirs).to_numpy(False)[kept] for theirs, ours in _STATISTICS.items()}
    each, count = (time.perf_counter() - began) / max(len(kept), 1), int(kept.sum())
    found |= {
        "tree_depth": found["tree_depth"].astype(np.int64),
        "n_steps": found["n_steps"].astype(np.float64),
        "divergences": np.cumsum(found["diverging"]),
        # nutpie times no single draw, so each gets its chain's average.
        "perf_counter_start": began + each * np.flatnonzero(kept),
        "perf_counter_diff": np.full(count, each),
        "process_time_diff": np.full(count, each),
        "max_energy_error": statistics.column("max_energy_error").to_numpy(False)[kept]
        if "max_energy_error" in statistics.column_names
        else np.full(count, math.nan),
        "largest_eigval": np.full(count, math.nan),
        "smallest_eigval": np.full(count, math.nan),
    }
    return Chain(draws.column("z").flatten().to_numpy().reshape(-1, size)[kept], found)


class _Run:
    """Each chain has a sampler and a seed of its own, so the number of cores changes no draw."""

    def __init__(self, cost: Routine, size: int, settings: Settings, calls_python: bool) -> None:
        self._settings, self.stop, self.error = settings, threading.Event(), list[BaseException]()
        self._cost = Routine.from_python(self._guarded(cost), size, size) if calls_python else cost

    def _guarded(self, cost: Routine) -> Callable[[Floats, Floats], float]:
        """nutpie would take a Python weight's exception for a divergence, so it is caught on the way."""

        def run(z: Floats, gradient: Floats) -> float:
            try:
                return math.inf if self.error else cost(z, gradient)
            except BaseException as error:
                self.error.append(error)
                self.stop.set()
                return math.inf

        return run

    def chain(self, start: Floats, seed: int, done: Ints) -> Chain:
        if self.stop.is_set():
            return Chain(np.empty((0, len(start))), {})
        settings, began = self._settings, time.perf_counter()
        sampler = nutpie.sample(
            _model(Context(0, _Shared(self._cost, done)), start),
            draws=settings.draws,
            tune=max(settings.tune, 1),  # nutpie aborts without any
            chains=1,
            cores=1,
            seed=seed,
            progress_bar=False,
            blocking=False,
            return_raw_trace=True,
            target_accept=settings.target_accept,
            maxdepth=settings.max_treedepth or _DEEPEST,
        )
        while not self.stop.is_set():
            with suppress(TimeoutError):
                return _chain_of(sampler.wait(timeout=_PATIENCE), len(start), began)
        return _chain_of(sampler.abort(), len(start), began)


def run_chains(
    cost: Routine,
    starts: Floats,
    settings: Settings,
    rng: np.random.Generator,
    *,
    calls_python: bool,
    advance: Callable[[int], None],
) -> list[Chain]:
    """A chain from each start, on exp(−cost/2). After Ctrl-C they are as long as they got."""
    if not 0 < settings.target_accept < 1:
        raise InputError(f"target_accept must lie between 0 and 1, not be {settings.target_accept!r}.")
    run, done = _Run(cost, starts.shape[1], settings, calls_python), np.zeros((len(starts), 16), np.int64)
    seeds, reported = rng.integers(2**63, size=len(starts)).tolist(), 0
    for callback in _CALLBACKS:
        callback.address  # noqa: B018 (compiled here, and not in each thread)
    futures: list[Future[Chain]] = []
    with ThreadPoolExecutor(settings.cores) as pool:
        try:
            futures += (pool.submit(run.chain, *each) for each in zip(starts, seeds, done, strict=True))
            while wait(futures, _PATIENCE).not_done:
                reported, before = int(done.sum()), reported
                advance(reported - before)
        except KeyboardInterrupt:
            pass
        finally:
            run.stop.set()
    if run.error:
        raise run.error[0]
    return [future.result() for future in futures]
