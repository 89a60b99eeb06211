"""Keeping the web process, the worker and the embedded queue running on one machine."""

import logging
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress

from notifications.embedded import EmbeddedValkey, QueueDidNotStart
from notifications.queue import Waker

LONGEST_PAUSE_SECONDS = 10
SETTLED_SECONDS = 10
STOP_SECONDS = 60
QUEUE_CHECK_SECONDS = 2

log = logging.getLogger(__name__)


class Child:
    """An `ivrs` command that is started again whenever it ends."""

    def __init__(self, *arguments: str, descriptors: Sequence[int] = ()) -> None:
        self._arguments, self._descriptors = arguments, descriptors
        self._process: subprocess.Popen[bytes] | None = None
        self._started = self._due = self._pause = 0.0

    def tend(self) -> None:
        now = time.monotonic()
        if self._process is not None and self._process.poll() is not None:
            log.error("The %s process ended (%d).", self._arguments[0], self._process.returncode)
            self.wait()
            # One that keeps failing at once, say while the database is away, is given more time.
            settled = now - self._started > SETTLED_SECONDS
            self._pause = 0 if settled else min(2 * self._pause + 0.1, LONGEST_PAUSE_SECONDS)
            self._due = now + self._pause
        if self._process is None and now >= self._due:
            self._started = now
            try:
                # In a group of its own, so that Ctrl-C reaches the supervisor alone.
                self._process = subprocess.Popen(
                    [sys.executable, "-m", "ivrs", *self._arguments, "--supervised"],
                    stdin=subprocess.PIPE,
                    pass_fds=self._descriptors,
                    process_group=0,
                )
            except OSError:
                log.exception("The %s process could not be started.", self._arguments[0])
                self._due = now + LONGEST_PAUSE_SECONDS

    def ask_to_stop(self) -> None:
        if self._process is not None:
            self._process.terminate()

    def wait(self) -> None:
        if self._process is not None:
            with self._process as process:
                try:
                    process.wait(STOP_SECONDS)
                except subprocess.TimeoutExpired:
                    log.error("The %s process would not stop, and is killed.", self._arguments[0])
                    os.killpg(process.pid, signal.SIGKILL)
            self._process = None


def supervise(children: Sequence[Child], queue: EmbeddedValkey | None) -> None:
    """Until SIGTERM, SIGINT or SIGHUP. The children then stop in order, the first first."""
    stopping: list[int] = []  # setting an Event in a handler can deadlock
    for each in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if each != signal.SIGHUP or signal.getsignal(each) != signal.SIG_IGN:  # nohup
            signal.signal(each, lambda number, _: stopping.append(number))
    queue_due = 0.0
    try:
        while not stopping:
            if queue is not None and time.monotonic() >= queue_due:
                _tend_queue(queue)
                queue_due = time.monotonic() + QUEUE_CHECK_SECONDS
            for child in children:
                child.tend()
            time.sleep(0.05)
    finally:
        for child in children:
            child.ask_to_stop()
            child.wait()
        if queue is not None:
            queue.stop()


def _tend_queue(queue: EmbeddedValkey) -> None:
    if queue.pid is None or not Waker(queue.url).health().queue_answers:
        queue.stop()
        try:
            queue.start()
        except (QueueDidNotStart, OSError) as error:
            log.error("Messages still go, but there is no queue. %s", error)


def stop_with_supervisor() -> None:
    """Standard input is the supervisor's pipe, which closes however the supervisor ends."""

    def watch() -> None:
        with suppress(OSError):
            os.read(0, 1)
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=watch, name="lifeline", daemon=True).start()
