"""A second process that compiles some routines into the cache, while this one compiles the others.

Numba compiles one function at a time in a process. Whatever becomes of the second one costs only time.
"""

import importlib
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from bayesfit.machine import processors


class _Ahead:
    def __init__(self, names: Sequence[str]) -> None:
        self._awaited, self._owner = list(names), os.getpid()
        self._process: subprocess.Popen[str] | None = None

    def _start(self) -> subprocess.Popen[str]:
        return subprocess.Popen(
            [sys.executable, "-P", "-c", f"import {__name__} as ahead; ahead.work()", *self._awaited],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        )

    def wait_for(self, name: str) -> None:
        if os.getpid() != self._owner:
            return
        if self._process is None:
            self._awaited = [other for other in self._awaited if other != name]
            self._process = self._start()
        while name in self._awaited and self._process.stdout and (line := self._process.stdout.readline()):
            self._awaited = [other for other in self._awaited if other != line.strip()]

    def stop(self) -> None:
        if self._process:
            with self._process:
                self._process.kill()


_active: list[_Ahead] = []


@contextmanager
def compiling_ahead(names: Sequence[str]) -> Iterator[None]:
    """Inside the block, the first miss in the cache starts a process that compiles these `module:function` in turn."""
    if processors() < 2:
        yield
        return
    _active.append(_Ahead(names))
    try:
        yield
    finally:
        _active.pop().stop()


def wait_for(name: str) -> None:
    """After a miss in the cache, and under Numba's lock: return once no other process has this function to do."""
    if _active:
        with suppress(OSError):
            _active[-1].wait_for(name)


def work() -> None:
    """The second process."""
    from bayesfit.native.jit import prepare

    for name in sys.argv[1:]:
        module, function = name.split(":")
        prepare(getattr(importlib.import_module(module), function))
        print(name, flush=True)
