"""How long an urgent text takes from commit to provider, behind a backlog and with none.

python -m tests.benchmarks.urgent_message [--postgresql]
"""

import multiprocessing
import random
import statistics
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from ivrs.sandbox.providers import Fault, Sandbox
from notifications.embedded import EmbeddedValkey
from notifications.queue import Waker
from notifications.tables import Base
from tests.notifications.rig import EMAIL, MOBILE, SECRET, Rig, draft, providers_of
from tests.services import Postgres

BACKLOG, SAMPLES = 5000, 30


def serve_mail(pipe):
    """A process of its own, so that taking the backlog does not slow the clock's keeper."""
    with Sandbox() as sandbox:
        pipe.send(sandbox.environment()["SMTP_URL"])
        while True:
            sandbox.email.set(Fault(delay=pipe.recv()))
            pipe.send(len(sandbox.inbox))


def median_delay(rig, sandbox, waker):
    chance, delays = random.Random(1), []
    for _ in range(SAMPLES):
        time.sleep(chance.uniform(0.1, 0.2))
        sandbox.clear()
        tickets = rig.add_all([draft(MOBILE, urgent=True, **SECRET)])
        committed = time.time()
        waker.wake(tickets)
        [text] = sandbox.wait_for(lambda each: True)
        delays.append(text.at.timestamp() - committed)
    return statistics.median(delays) * 1000


def main():
    pipe, far_end = multiprocessing.Pipe()
    multiprocessing.Process(target=serve_mail, args=[far_end], daemon=True).start()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        url = f"sqlite:///{folder / 'outbox.sqlite3'}"
        if "--postgresql" in sys.argv:
            postgres = Postgres(folder / "postgres")
            stack.callback(postgres.close)
            url = postgres.create()
        sandbox = stack.enter_context(Sandbox())
        rig = Rig(url, providers_of(sandbox))
        rig.configure(smtp_url=pipe.recv())
        Base.metadata.create_all(rig.engine)
        valkey = stack.enter_context(EmbeddedValkey(folder))
        stack.enter_context(rig.worker(valkey.url, folder))
        waker = Waker(valkey.url)

        empty = median_delay(rig, sandbox, waker)
        print(f"empty queue: {empty:.1f} ms")
        waker.wake(rig.add_all([draft(EMAIL)] * BACKLOG))
        for label, delay in (("a fast mail server", 0), ("a slow one", 10)):
            pipe.send(delay)
            sent = pipe.recv()
            behind = median_delay(rig, sandbox, waker)
            print(f"{BACKLOG - sent} emails, {label}: {behind:.1f} ms, {behind / empty:.2f} times")


if __name__ == "__main__":
    main()
