"""The worker's side of the queue. It runs in threads that nothing waits for, so that whatever
becomes of Redis cannot hold up a message or a shutdown."""

import logging
import threading
from collections.abc import Callable
from typing import Any

from redis import Redis
from rq import Queue, SimpleWorker
from rq.exceptions import StopRequested
from rq.job import Job
from rq.serializers import JSONSerializer

from notifications.queue import PULSE_KEY, PULSE_SECONDS, URGENT, queues

log = logging.getLogger(__name__)

# RQ would log every job, and every failed reconnection. `pulse` reports an outage once.
_quiet = logging.getLogger(f"{__name__}.rq")
_quiet.setLevel(logging.CRITICAL)


class Listener(SimpleWorker):
    """An RQ worker for which every job means "look in the outbox".

    It runs no code that a job names: this process holds the key to the blind, and Redis need not
    be trusted with that.
    """

    def __init__(
        self, connection: Redis, wake: Callable[[bool], None], stopped: threading.Event
    ) -> None:
        self._wake, self._stopped = wake, stopped
        # RQ blocks for 15 seconds less than the TTL, and gives up on a hung server 10 later.
        super().__init__(
            queues(connection), connection=connection, serializer=JSONSerializer, worker_ttl=17
        )
        self.log = _quiet
        self.max_connection_wait_time = 1.0

    def execute_job(self, job: Job, queue: Queue) -> None:
        self._wake(queue.name == URGENT)
        job.delete(remove_from_queue=False)

    def heartbeat(self, *arguments: Any, **options: Any) -> None:
        if self._stopped.is_set():
            raise StopRequested
        super().heartbeat(*arguments, **options)

    def _install_signal_handlers(self) -> None:
        """Signals are for the main thread."""

    def subscribe(self) -> None:
        """RQ's remote commands would signal the whole process."""

    def run_maintenance_tasks(self) -> None:
        """Jobs expire by themselves, and clearing up RQ's registries can run their callbacks."""


def listen(connection: Redis, wake: Callable[[bool], None], stopped: threading.Event) -> None:
    while not stopped.is_set():
        try:
            Listener(connection, wake, stopped).work(logging_level="WARNING")
        except Exception as error:
            log.debug("The queue's listener starts again after %s.", type(error).__name__)
        stopped.wait(1)


def pulse(connection: Redis, swept: threading.Event, stopped: threading.Event) -> None:
    """Show that this worker is alive for as long as its sweeps reach the database."""
    answering = True
    while swept.wait() and not stopped.is_set():
        swept.clear()
        try:
            connection.set(PULSE_KEY, 1, ex=PULSE_SECONDS)
        except Exception as error:
            if answering:
                log.warning(
                    "The queue does not answer (%s). Messages still go, up to a second later.",
                    type(error).__name__,
                )
            answering = False
        else:
            if not answering:
                log.info("The queue answers again.")
            answering = True
