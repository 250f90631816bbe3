"""Running many numbered tasks on local processes, any executor, or a Dask cluster."""

import numbers
import secrets
import signal
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import ExitStack
from typing import Any

import cloudpickle

from bayesfit import progress
from bayesfit.errors import InputError, whole_number
from bayesfit.files import PathLike
from bayesfit.machine import processors
from bayesfit.studies.checkpoint import Checkpoint, Row, file_name

Work = Callable[[int, int], Row]
"""From the study's seed and a toy's number to its row. It must pickle."""

Where = Executor | str | int | None

_BATCH_SECONDS = 1.0
_NOT_WORTH_PROCESSES = 2.0
_MOST_BREAKDOWNS = 3
_held = threading.local()


def _batch(
    key: str, payload: bytes | None, seed: int, batch: Sequence[int]
) -> tuple[dict[int, Row], float] | None:
    """On a worker: the rows and the time they took; or None to ask for the work, which may be large."""
    if getattr(_held, "key", None) != key:
        if payload is None:
            return None
        _held.work, _held.key = cloudpickle.loads(payload), key
    began = time.perf_counter()
    return {number: _held.work(seed, number) for number in batch}, time.perf_counter() - began


def _leave_interrupts_to_the_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


class Workers:
    """A place to run toys, open for the length of a `with` block."""

    def __init__(self, where: Where) -> None:
        if isinstance(where, numbers.Number):
            where = whole_number(where, "The number of workers", 1)
        elif hasattr(where, "get_executor"):
            where = where.get_executor(pure=False)  # type: ignore[union-attr]
        if not (where is None or isinstance(where, Executor | str | int)):
            raise InputError(
                "executor is a concurrent.futures.Executor, a Dask scheduler's address or a number of processes, "
                f"not {type(where).__name__}."
            )
        self._where, self._stack = where, ExitStack()
        self._processes = where if isinstance(where, int) else processors()
        self._given = where if isinstance(where, Executor) else None
        self._local: Any = None

    def __enter__(self) -> "Workers":
        if isinstance(self._where, str):
            try:
                from distributed import Client
            except ImportError:
                raise InputError(
                    "A scheduler's address needs Dask: install bayesfit with the extra [dask]."
                ) from None
            try:
                client = self._stack.enter_context(Client(self._where, set_as_default=False, timeout=15))
            except (OSError, ValueError) as error:
                raise InputError(f"No Dask scheduler answers at {self._where!r}: {error}") from None
            self._given = client.get_executor(pure=False)
        return self

    def __exit__(self, *_failure: object) -> None:
        self._drop_local()
        self._stack.close()

    def _drop_local(self) -> None:
        if self._local is not None:
            self._local.shutdown(wait=True, kill_workers=True)
            self._local = None

    def _executor(self) -> Executor:
        if self._given is None and self._local is None:
            import loky

            # Unlike the standard pool, loky's needs no __main__ guard in the user's script, and never forks.
            threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
            self._local = loky.ProcessPoolExecutor(
                self._processes, initializer=_leave_interrupts_to_the_parent, env=threads
            )
        return self._given or self._local

    def _count(self) -> int:
        if self._given is None:
            return self._processes
        if client := getattr(self._given, "_client", None):
            return max(sum(client.nthreads().values()), 1)
        return getattr(self._given, "_max_workers", None) or 4 * processors()

    def rows(self, work: Work, seed: int, numbers: Sequence[int]) -> Iterator[Mapping[int, Row]]:
        """Batches of finished rows by number, in no particular order."""
        waiting, began, done = deque(numbers), time.perf_counter(), 0
        # Work that is over before other processes could start stays here.
        while (
            waiting
            and self._given is None
            and (self._processes == 1 or (self._where is None and not self._local))
        ):
            rows, since = {}, time.perf_counter()
            while waiting and time.perf_counter() - since < 0.3:
                number = waiting.popleft()
                rows[number] = work(seed, number)
            done += len(rows)
            yield rows
            if (
                self._processes > 1
                and (time.perf_counter() - began) / done * len(waiting) > _NOT_WORTH_PROCESSES
            ):
                break
        if waiting:
            yield from self._spread(cloudpickle.dumps(work), seed, waiting)

    def _spread(self, payload: bytes, seed: int, waiting: deque[int]) -> Iterator[Mapping[int, Row]]:
        key, size, breakdowns, count = secrets.token_hex(8), 1, 0, self._count()
        running: dict[Future[Any], list[int]] = {}
        owed = count  # how many of the next batches carry the work with them
        try:
            while waiting or running:
                try:
                    while waiting and len(running) < 2 * count:
                        take = min(size, -(-len(waiting) // (2 * count)))
                        batch, carried = [waiting[i] for i in range(take)], owed > 0 or len(payload) < 200_000
                        running[
                            self._executor().submit(_batch, key, payload if carried else None, seed, batch)
                        ] = batch
                        owed -= owed > 0
                        for _ in batch:
                            waiting.popleft()
                    for future in wait(running, return_when=FIRST_COMPLETED).done:
                        result, batch = future.result(), running.pop(future)
                        if result is None:
                            waiting.extendleft(reversed(batch))
                            owed += 1
                            continue
                        size = max(1, min(4 * size, int(_BATCH_SECONDS * len(batch) / max(result[1], 1e-6))))
                        breakdowns = 0
                        yield result[0]
                except BrokenExecutor as error:
                    if (breakdowns := breakdowns + 1) > _MOST_BREAKDOWNS:
                        raise RuntimeError(
                            "The worker processes keep dying. Is there memory for each?"
                        ) from error
                    if self._given is not None:
                        warnings.warn(
                            "The executor broke down, so local processes take over.",
                            RuntimeWarning,
                            stacklevel=1,
                        )
                    waiting.extendleft(number for batch in running.values() for number in batch)
                    running.clear()
                    self._drop_local()
                    self._given = None
                    owed = count = self._processes
        finally:
            for future in running if self._given else ():
                future.cancel()


class Study:
    """The seed, the workers and the saved rows that the toys of one study share."""

    def __init__(self, workers: Workers, seed: int | None, checkpoint: PathLike | None, facts: Any) -> None:
        self._workers, self.given_seed = workers, seed
        self.seed = secrets.randbits(32) if seed is None else whole_number(seed, "A seed", 0)
        self.saved = None if checkpoint is None else Checkpoint(checkpoint, file_name(facts, seed), self.seed)
        self.seed = self.saved.seed if self.saved else self.seed
        self.resumed = 0
        """How many rows came from the checkpoint."""
        self.upgrade = ""
        """A sentence on the rows that came from a file of an earlier format."""

    def run(
        self, work: Work, numbers: range, description: str, usable: Callable[[Row], bool] | None = None
    ) -> list[Row]:
        """The rows of these toys, in order. Saved ones are taken if they are `usable`."""
        saved = self.saved.rows if self.saved else {}
        rows = {n: saved[n] for n in numbers if n in saved and (usable is None or usable(saved[n]))}
        missing = [number for number in numbers if number not in rows]
        self.resumed += len(rows)
        with progress.task(description, len(missing)) as advance, progress.showing(False):
            for batch in self._workers.rows(work, self.seed, missing):
                if self.saved:
                    self.saved.add(batch)
                rows.update(batch)
                advance(len(batch))
        return [rows[number] for number in numbers]

    def notes(self) -> list[str]:
        notes = [self.upgrade] if self.upgrade else []
        if self.saved and self.resumed:
            notes.append(f"{self.resumed:,} toys were taken from {self.saved.path}.")
        return notes
