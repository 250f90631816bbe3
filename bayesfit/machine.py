"""What this process may use of its machine."""

import os
from contextlib import suppress
from pathlib import Path


def processors() -> int:
    """The cores that this process may run on, under an affinity mask or a container's quota too."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        count = min(count, -(-quota // period))
    return count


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
