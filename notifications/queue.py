"""Waking the workers through RQ.

A job only says "look now". Workers also look by themselves, so a lost job costs a moment and
never a message.
"""

import logging
import os
import threading
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from notifications.outbox import Ticket

if TYPE_CHECKING:
    from redis import Redis
    from rq import Queue

log = logging.getLogger(__name__)

URGENT, ORDINARY = "urgent", "messages"
JOB = "notifications.wake"
ROUTINE_DELAY_SECONDS = 0.1
CLOSE_SECONDS = 1
JOB_SECONDS = 60
# Each worker renews this key while it can read the outbox.
PULSE_KEY = "notifications:pulse"
PULSE_SECONDS = 10


def connect(redis_url: str, accept_self_signed: bool = False, timeout: float = 1) -> "Redis":
    """A client that gives up quickly. It connects at its first command."""
    from redis import Redis
    from redis.backoff import NoBackoff
    from redis.retry import Retry

    unverified = accept_self_signed and redis_url.startswith("rediss://")
    return Redis.from_url(
        redis_url,
        socket_timeout=timeout,
        socket_connect_timeout=1,
        retry=Retry(NoBackoff(), 0),
        **({"ssl_cert_reqs": "none", "ssl_check_hostname": False} if unverified else {}),
    )


def queues(connection: "Redis") -> list["Queue"]:
    """The urgent queue, then the ordinary one."""
    from rq import Queue
    from rq.serializers import JSONSerializer

    return [Queue(name, connection, serializer=JSONSerializer) for name in (URGENT, ORDINARY)]


@dataclass(frozen=True)
class Health:
    queue_answers: bool
    worker_alive: bool


class Waker:
    """Tells the workers of new messages from a thread of its own, so no caller waits on Redis.

    It may be made before a fork and shared between threads.
    """

    def __init__(self, redis_url: str, accept_self_signed: bool = False) -> None:
        self._url = redis_url
        self._accept_self_signed = accept_self_signed
        self._waiting: deque[Ticket] = deque(maxlen=1000)
        self._ready = threading.Event()
        self._hurry = threading.Event()
        self._starting = threading.Lock()
        self._running_in: int | None = None

    def wake(self, tickets: Iterable[Ticket]) -> None:
        """Call this after the commit. It returns at once and never raises."""
        tickets = list(tickets)
        self._waiting.extend(tickets)
        if not self._waiting:
            return
        with self._starting:
            if self._running_in != os.getpid():
                self._ready, self._hurry = threading.Event(), threading.Event()
                try:
                    self._closing = False
                    self._thread = threading.Thread(target=self._run, name="waker", daemon=True)
                    self._thread.start()
                except RuntimeError:
                    log.warning("No thread could be started to wake the workers.")
                    return
                self._running_in = os.getpid()
        if any(ticket.urgent for ticket in tickets):
            self._hurry.set()
        self._ready.set()

    def close(self) -> None:
        """Give the last wake-ups a moment to leave, since a command is about to exit."""
        if self._running_in == os.getpid():
            self._closing = True
            self._hurry.set()
            self._ready.set()
            self._thread.join(CLOSE_SECONDS)
            self._running_in = None

    def health(self) -> Health:
        """Asks Redis, waiting a second or two at most. Never raises."""
        from redis import RedisError

        try:
            with connect(self._url, self._accept_self_signed) as connection:
                return Health(queue_answers=True, worker_alive=bool(connection.exists(PULSE_KEY)))
        except (RedisError, OSError, ValueError):
            return Health(queue_answers=False, worker_alive=False)

    def _run(self) -> None:
        targets: list[Queue] = []
        failing = False
        while (self._waiting or not self._closing) and self._ready.wait():
            # Routine messages wait a moment, so that this thread does not slow the caller's reply.
            self._hurry.wait(0 if self._closing else ROUTINE_DELAY_SECONDS)
            self._hurry.clear()
            self._ready.clear()
            tickets = [self._waiting.popleft() for _ in range(len(self._waiting))]
            try:
                targets = targets or queues(connect(self._url, self._accept_self_signed))
                for queue in targets:
                    if ids := [t.id for t in tickets if t.urgent == (queue.name == URGENT)]:
                        queue.enqueue(
                            JOB, ids, ttl=JOB_SECONDS, result_ttl=0, failure_ttl=JOB_SECONDS
                        )
                failing = False
            except Exception as error:
                if not failing:
                    log.warning(
                        "The queue does not answer (%s). Workers will find messages by themselves.",
                        type(error).__name__,
                    )
                failing = True
