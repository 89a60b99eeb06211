"""Runs numbered batches on several cores, and hands back their results in order."""

import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from typing import Any, TypeVar

Result = TypeVar("Result")

_work: Callable[[int], Any]


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_order(work: Callable[[int], Result], batches: int, cores: int | None) -> Iterator[Result]:
    # Once glibc has seen a block this large freed, it keeps smaller ones for reuse. Otherwise
    # each step's arrays go back to the system, and fetching them again takes a fifth of the time.
    bytes(8_000_000)
    workers = min(batches, cores or available_cores())
    if workers <= 1:
        yield from map(work, range(batches))
        return
    # A fork starts at once, and carries functions that cannot be pickled. Only Linux's is safe.
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else None)
    pool = ProcessPoolExecutor(workers, context, _start_worker, (work,))
    try:
        # Few batches are in hand at a time, so memory does not grow with their number.
        waiting: deque[Future[Result]] = deque()
        for batch in range(batches):
            waiting.append(pool.submit(_run, batch))
            if len(waiting) > 2 * workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker(work: Callable[[int], Any]) -> None:
    global _work
    _work = work
    # Ctrl-C ends a worker at once and without a traceback: the parent reports it.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=_leave_with_parent, daemon=True).start()


def _leave_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _run(batch: int) -> Any:
    return _work(batch)
