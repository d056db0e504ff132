"""Handing jobs to an executor, and collecting their outcomes."""

from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any

from pmkalman._support.machine import count_cores
from pmkalman.core.arrays import as_count
from pmkalman.fleet import worker
from pmkalman.fleet.pool import LocalPool

# Jobs that are handed out at once. More would only hold finished fits in memory.
_MOST_IN_FLIGHT = 1024


def _collect(
    executor: Any, jobs: dict[Any, worker.Job], is_gone: Callable[[], bool]
) -> Generator[tuple[Any, Any], None, None]:
    """Each job's result as it comes. A job whose worker is lost gets one more try."""
    waiting, retried = deque(jobs), set()
    running: dict[Any, Any] = {}
    try:
        while waiting or running:
            while waiting and len(running) < _MOST_IN_FLIGHT:
                label = waiting.popleft()
                try:
                    running[executor.submit(worker.fit, jobs[label])] = label
                except Exception as error:  # each kind of executor has its own
                    yield label, f"The executor takes no more work: {error}"
            for future in wait(running, timeout=0.2, return_when=FIRST_COMPLETED).done:
                label = running.pop(future)
                if not future.cancelled() and future.exception() is None:
                    yield label, future.result()
                elif label in retried:
                    reason = "cancelled" if future.cancelled() else repr(future.exception())
                    yield label, f"Its worker was lost twice: {reason}"
                else:
                    retried.add(label)
                    waiting.append(label)
            if is_gone() and not any(future.done() for future in running):
                for label in (*running.values(), *waiting):
                    yield label, "The cluster's client was closed before it was fitted."
                return
    finally:
        for future in running:
            with suppress(Exception):  # a closed executor has nothing left to cancel
                future.cancel()


@contextmanager
def outcomes(executor: Any, jobs: dict[Any, worker.Job]) -> Iterator[Iterator[tuple[Any, Any]]]:
    """Pairs of a label and its fit, or why it failed. On leaving, unfinished jobs are dropped."""
    given = executor

    def is_gone() -> bool:
        return getattr(given, "status", None) in ("closing", "closed")

    with ExitStack() as stack:
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)
        elif not hasattr(executor, "submit"):
            workers = count_cores() if executor is None else as_count(executor, "executor", 1)
            executor = stack.enter_context(closing(LocalPool(workers)))
        yield stack.enter_context(closing(_collect(executor, jobs, is_gone)))
