"""A local pool in which a worker that dies takes only its own job with it."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import loky


class LocalPool:
    """Each thread feeds a process of its own, and replaces it when it breaks."""

    def __init__(self, workers: int) -> None:
        self._threads = ThreadPoolExecutor(workers)
        self._processes: dict[int, Any] = {}

    def _run(self, function: Callable[..., Any], *args: Any) -> Any:
        thread = threading.get_ident()
        if thread not in self._processes:
            self._processes[thread] = loky.ProcessPoolExecutor(1)
        try:
            return self._processes[thread].submit(function, *args).result()
        except loky.BrokenProcessPool:
            self._processes.pop(thread).shutdown(wait=False)
            raise

    def submit(self, function: Callable[..., Any], *args: Any) -> Future[Any]:
        return self._threads.submit(self._run, function, *args)

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        for process in list(self._processes.values()):
            process.shutdown(kill_workers=True)
