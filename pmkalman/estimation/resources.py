"""Memory, threads and Ctrl-C."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from pmkalman.kernels.background import count_cores
from pmkalman.kernels.jit import Kernel

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_SMALL = 50_000_000  # bytes that are not worth a look at the machine
THREAD_NAME = "pmkalman"
_local = threading.local()


def available_memory() -> int:
    limits = [psutil.virtual_memory().available]
    for path in map(Path, _CONTAINER_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text) - psutil.Process().memory_info().rss)
    return min(limits)


def require_memory(numbers: float, what: str, way_out: str) -> None:
    if 8 * numbers > _SMALL and 8 * numbers > (free := available_memory()):
        raise MemoryError(
            f"{what} would take {8 * numbers / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB of memory "
            f"is free. {way_out}"
        )


def in_threads(function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    """Map in worker threads, which end with the call, while this one stays open to Ctrl-C."""
    halt = np.zeros((1, 1))

    def work(item: Any) -> Any:
        _local.halt = halt
        return function(item)

    pool = ThreadPoolExecutor(min(len(items), count_cores()), THREAD_NAME)
    try:
        for future in [pool.submit(work, item) for item in items]:
            while not wait([future], timeout=0.1).done:
                pass
            yield future.result()
        pool.shutdown()
    finally:
        halt[0, 0] = 1.0
        pool.shutdown(wait=False, cancel_futures=True)


class Halted(Exception):
    """Ends a worker whose caller has gone."""


def run(kernel: Kernel, before: tuple[Any, ...], after: tuple[Any, ...]) -> Any:
    """Call a kernel, with the flag that stops it early between two groups of arguments."""
    if (halt := getattr(_local, "halt", None)) is None:
        kernel.load()
        [result] = in_threads(lambda _: run(kernel, before, after), [None])
        return result
    result = kernel(*before, halt, *after)
    if halt[0, 0]:
        raise Halted
    return result
