"""Real worker processes, with their queue, database and providers going wrong."""

import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from ivrs.sandbox.providers import Fault
from notifications.embedded import EmbeddedValkey
from notifications.outbox import Ticket
from notifications.queue import URGENT, Health, Waker, connect, queues
from tests.notifications.rig import ARM, EMAIL, MOBILE, SECRET, draft, one_database, until


def delivered(rig, message_id):
    until(lambda: rig.outcome(message_id) == "delivered")


@one_database
def test_the_queue_wakes_a_worker_and_an_emergency_passes_a_backlog_on_a_hung_provider(
    rig, sandbox, redis_url, tmp_path
):
    waker = Waker(redis_url)
    assert waker.health() == Health(queue_answers=True, worker_alive=False)
    # With no second sweep, only the queue can be what wakes it.
    with rig.worker(redis_url, tmp_path, sweep=3600) as worker:
        until(lambda: waker.health().worker_alive)
        until((tmp_path / "chore done").exists)
        held = threading.Event()
        sandbox.email.set(Fault(hold=held), times=4)
        waker.wake(rig.add_all([draft(EMAIL)] * 500))
        sandbox.email.wait_for_requests(4)

        [ticket] = rig.add_all([draft(EMAIL, urgent=True, **SECRET)])
        waker.wake([ticket])
        delivered(rig, ticket.id)
        assert [ARM in each.body for each in sandbox.inbox] == [True]

        worker.terminate()
        until(lambda: "Stopping" in (tmp_path / "worker.log").read_text())
        held.set()
        assert worker.wait(20) == 0
    statuses = [message.status for message in rig.messages()]
    assert statuses == ["delivered"] * 4 + ["queued"] * 496 + ["delivered"]
    assert "A chore failed" in (tmp_path / "worker.log").read_text()


@one_database
def test_messages_go_out_with_redis_absent_flushed_or_hung(rig, tmp_path):
    valkey = EmbeddedValkey(tmp_path)
    waker = Waker(valkey.url)

    def send():
        [ticket] = rig.add_all([draft(EMAIL)])
        waker.wake([ticket])
        delivered(rig, ticket.id)

    with rig.worker(valkey.url, tmp_path, sweep=0.05) as worker:
        send()
        assert waker.health() == Health(queue_answers=False, worker_alive=False)
        with valkey, connect(valkey.url) as redis:
            until(lambda: redis.scard("rq:workers"))
            redis.flushall()
            send()
            until(lambda: waker.health().worker_alive and not any(map(len, queues(redis))))
            os.kill(valkey.pid, signal.SIGSTOP)
            send()
            assert not waker.health().queue_answers
            worker.terminate()
            assert worker.wait(20) == 0


@one_database
def test_a_killed_workers_message_is_sent_by_the_next(rig, sandbox, redis_url, tmp_path):
    sandbox.email.set(Fault(hold=threading.Event()))
    rig.add(EMAIL)
    with rig.worker(redis_url, tmp_path, sweep=0.05):
        sandbox.email.wait_for_requests(1)
    sandbox.mend()
    rig.drain(after=16), rig.drain(after=5)
    assert (rig.outcome(), rig.message().attempts) == ("delivered", 2)
    # Whether the mail server kept the first copy is just what cannot be known.
    assert {each.body for each in sandbox.inbox} == {"Hello.\n\nRef M1\n"}


@pytest.mark.parametrize("rig", ["postgresql"], indirect=True)
def test_a_slow_send_keeps_its_lease_and_its_report_outlasts_a_database_restart(
    rig, sandbox, postgres, redis_url, tmp_path
):
    sandbox.email.set(Fault(hold=threading.Event()))
    rig.add(EMAIL)
    with rig.worker(redis_url, tmp_path, sweep=0.05, lease=600):
        sandbox.email.wait_for_requests(1)
        lease = rig.message().due_at
        until(lambda: rig.message().due_at > lease)
        rig.engine.dispose()
        postgres.stop()
        try:
            sandbox.mend()
            sandbox.wait_for(lambda each: True)
            until(lambda: "will retry" in (tmp_path / "worker.log").read_text())
        finally:
            postgres.start()
        delivered(rig, 1)
        delivered(rig, rig.add(EMAIL))
    assert len(sandbox.inbox) == 2


def test_racing_workers_send_each_message_once(rig, sandbox, callbacks):
    rig.add_all([draft(EMAIL), draft(MOBILE, urgent=True)] * 12)
    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(rig.drain, [0] * 4)) == 24
    callbacks()
    assert len({each.body for each in sandbox.inbox}) == len(sandbox.inbox) == 24
    assert {each.status for each in rig.messages()} == {"delivered"}


def test_a_job_holds_only_ids_as_json_and_expires(redis_url):
    Waker(redis_url).wake([Ticket(1, False), Ticket(2, True), Ticket(3, False)])
    with connect(redis_url) as redis:
        until(lambda: all(map(len, queues(redis))))
        jobs = {queue.name == URGENT: queue.jobs[0] for queue in queues(redis)}
        assert jobs[True].data == b'["notifications.wake", null, [[2]], {}]'
        assert list(jobs[False].args) == [[1, 3]]
        assert redis.ttl(jobs[False].key) > 0


def test_a_malformed_redis_url_cannot_fail_a_call(caplog):
    waker = Waker("not a url")
    waker.wake([Ticket(1, True)])
    until(lambda: "does not answer" in caplog.text)
    assert not waker.health().queue_answers


def test_a_self_signed_redis_certificate_is_accepted_only_on_request():
    def demanded(accept):
        pool = connect("rediss://127.0.0.1", accept).connection_pool
        return pool.make_connection().cert_reqs.name

    assert (demanded(False), demanded(True)) == ("CERT_REQUIRED", "CERT_NONE")
