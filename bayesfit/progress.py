"""Progress bars on standard error, shown only where a caller has asked for them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from typing import Any

_shown: ContextVar[bool] = ContextVar("shown", default=False)
_bars: ContextVar[Any] = ContextVar("bars", default=None)


@contextmanager
def showing(shown: bool = True) -> Iterator[None]:
    """Turn progress on or off for the work inside the block."""
    token = _shown.set(shown)
    try:
        yield
    finally:
        _shown.reset(token)


def is_shown() -> bool:
    return _shown.get()


@contextmanager
def task(description: str, total: float | None = None) -> Iterator[Callable[..., None]]:
    """Yield a function to call with each amount of work done, by default one unit."""
    if not _shown.get():
        yield lambda amount=1: None
        return
    with _display() as bars:
        number = bars.add_task(description, total=total)
        log = _Log(bars, number)
        try:
            yield log.advance
        finally:
            bars.remove_task(number)


@contextmanager
def _display() -> Iterator[Any]:
    if _bars.get() is not None:
        yield _bars.get()
        return
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    bars = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not (find_spec("ipywidgets") if console.is_jupyter else console.is_terminal),
    )
    token = _bars.set(bars)
    try:
        bars.start()
        yield bars
    finally:
        _bars.reset(token)
        if not bars.disable:
            bars.stop()


class _Log:
    """Advances a bar. In a log file, where a bar cannot move, it writes a line now and then."""

    _SECONDS = 15

    def __init__(self, bars: Any, number: Any) -> None:
        self._bars, self._number, self._due = bars, number, float(self._SECONDS)

    def advance(self, amount: float = 1) -> None:
        self._bars.advance(self._number, amount)
        state = next(item for item in self._bars.tasks if item.id == self._number)
        if self._bars.disable and state.elapsed > self._due:
            self._due = state.elapsed + max(self._SECONDS, state.elapsed / 10)
            done = f"{state.completed:,.0f}" + (f" of {state.total:,.0f}" if state.total else "")
            self._bars.console.out(
                f"{state.description}: {done} after {state.elapsed:.0f} s", highlight=False
            )
