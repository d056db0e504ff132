"""Running kernels in threads, open to Ctrl-C."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np

from pmkalman._support.machine import count_cores
from pmkalman.kernels.native.jit import Kernel

THREAD_NAME = "pmkalman"
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_local = threading.local()


def in_threads(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> Iterator[_Result]:
    """Map in worker threads, which end with the call, while this one stays open to Ctrl-C."""
    halt = np.zeros((1, 1))

    def work(item: _Item) -> _Result:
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


def run(
    kernel: Kernel, before: tuple[object, ...], after: tuple[object, ...], brief: bool = False
) -> Any:
    """Call a kernel, with the flag that stops it early between two groups of arguments.

    A `brief` call is over before Ctrl-C could matter, so it needs no thread.
    """
    if brief:
        return kernel(*before, np.zeros((1, 1)), *after)
    if (halt := getattr(_local, "halt", None)) is None:
        kernel.load()
        [result] = in_threads(lambda _: run(kernel, before, after), [None])
        return result
    result = kernel(*before, halt, *after)
    if halt[0, 0]:
        raise Halted
    return result
