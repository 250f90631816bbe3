"""What this process may use of its machine."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def processors() -> int:
    """The cores that this process may run on, under an affinity mask or a container's quota too."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        count = min(count, -(-quota // period))
    return count


def mapped(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    threads: int,
    advance: Callable[[], None] | None = None,
) -> list[Result]:
    """The function of each item, in order. An error or Ctrl-C drops the items that no thread has begun."""
    results, pool = [], ThreadPoolExecutor(threads) if threads > 1 else None
    try:
        for result in pool.map(function, items) if pool else map(function, items):
            results.append(result)
            if advance:
                advance()
    finally:
        if pool:
            pool.shutdown(cancel_futures=True)
    return results


def available_memory() -> float:
    """Bytes that this process can still take, under a container's or a batch system's limit too."""
    import psutil

    free, used = float(psutil.virtual_memory().available), psutil.Process().memory_info()
    with suppress(OSError, ValueError):
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()) - used.rss)
    with suppress(ImportError):
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            free = min(free, cap - used.vms)
    return free
