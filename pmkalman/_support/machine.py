"""The cores and the memory that this process may use."""

import os
from pathlib import Path

import loky
import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_SMALL = 50_000_000  # bytes that are not worth a look at the machine


class TooLarge(MemoryError, ValueError):
    """A request that is refused before any memory is taken."""


def count_cores() -> int:
    """Within the affinity of this process, and the CPU quota of its container."""
    return loky.cpu_count()


def available_memory() -> int:
    limits = [psutil.virtual_memory().available]
    for path in map(Path, _CONTAINER_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text) - psutil.Process().memory_info().rss)
    if hasattr(psutil, "RLIMIT_AS"):  # as `ulimit -v` and `ulimit -d` set them
        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in (
            (psutil.RLIMIT_AS, used.vms),
            (psutil.RLIMIT_DATA, getattr(used, "data", 0)),
        ):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                limits.append(limit - taken)
    return min(limits)


def require_memory(numbers: float, what: str, way_out: str) -> None:
    if 8 * numbers > _SMALL and 8 * numbers > (free := available_memory()):
        raise TooLarge(
            f"{what} would take {8 * numbers / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB of memory "
            f"is free. {way_out}"
        )


def require_states(count: float, what: str, way_out: str) -> None:
    """Building a system and filtering it take a few dozen matrices of the states' size."""
    require_memory(
        24 * float(count) ** 2, f"{what} has {count:,.0f} states, whose matrices", way_out
    )
