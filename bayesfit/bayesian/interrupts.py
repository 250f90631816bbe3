"""Making Ctrl-C stop a whole run. PyMC takes it to end one chain, and goes on with the next."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def remembering_interrupts() -> Iterator[Callable[[], None]]:
    """Yield a function that raises KeyboardInterrupt again once there has been one."""
    interrupted = threading.Event()

    def remember(*_signal: Any) -> None:
        interrupted.set()
        raise KeyboardInterrupt

    def repeat() -> None:
        if interrupted.is_set():
            raise KeyboardInterrupt

    on_main_thread = threading.current_thread() is threading.main_thread()
    if not on_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield repeat
        return
    signal.signal(signal.SIGINT, remember)
    try:
        yield repeat
    except Exception:
        repeat()  # PyMC fails to build a trace if no chain got past its tuning
        raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
