"""A database that is busy for longer than a carrier waits, with real locks and real seconds."""

import socket
import threading
import time
from contextlib import contextmanager
from dataclasses import replace

import pytest
from sqlalchemy.exc import OperationalError

from ivrs.store.calls import CallStep
from ivrs.store.database import Database, waiting_at_most
from ivrs.telephony.carriers.twilio import RETRIES
from tests.stack import Stack
from tests.world import PIN, both_databases

pytestmark = pytest.mark.slow


@contextmanager
def locked(world, seconds):
    held, done = threading.Event(), threading.Event()

    def hold():
        with world.gateway.write() as work:
            work.lock(world.trial)
            held.set()
            done.wait(seconds)

    thread = threading.Thread(target=hold)
    thread.start()
    held.wait(30)
    try:
        yield
    finally:
        done.set()
        thread.join()


def watched(world):
    """Each webhook's path, status and seconds from now on."""
    seen, post = [], world.network.post

    def watching(path, form, headers):
        began = time.monotonic()
        status, body = post(path, form, headers)
        seen.append((path.partition("?")[0], status, time.monotonic() - began))
        return status, body

    world.network = replace(world.network, post=watching)
    return seen


@both_databases
def test_twilio_tries_again_and_the_caller_hears_one_allocation(open_trial, redis_url):
    with Stack(open_trial, workers=0, REDIS_URL=redis_url) as stack:
        open_trial.network = stack.new_network()
        seen = watched(open_trial)
        call = open_trial.at_read_back()
        seen.clear()
        with locked(open_trial, 6):
            said = call.press("1")
    [subject] = open_trial.subjects()
    assert subject.arm in said and open_trial.problems() == []
    assert [status for _, status, _ in seen] == [503, 200]
    assert max(seconds for *_, seconds in seen) < 5


def test_an_answer_that_stalls_is_asked_for_again_within_twilios_fifteen_seconds(open_trial):
    call, stalls = open_trial.at_read_back(), [5.1]
    post = call.network.post

    def stalling(*request):
        answer = post(*request)
        time.sleep(stalls.pop() if stalls else 0)
        return answer

    call.network = replace(call.network, post=stalling)
    steps = len(open_trial.rows(CallStep))
    assert "1, 0, 0, 1 is randomised" in call.press("1") and not call.over
    assert (len(open_trial.subjects()), len(open_trial.rows(CallStep))) == (1, steps + 1)


@pytest.mark.parametrize(
    ("carrier", "statuses", "allowed"),
    [("twilio", [503, 503, 503, 200], 5), ("signalwire", [200], 5), ("somleng", [200], 15)],
)
def test_if_the_database_stays_busy_the_apology_comes_in_time(open_trial, statuses, allowed):
    seen = watched(open_trial)
    call = open_trial.at_read_back()
    seen.clear()
    with locked(open_trial, 60):
        assert "technical fault" in call.press("1")
    assert [status for _, status, _ in seen][: len(statuses)] == statuses
    assert max(seconds for *_, seconds in seen) < allowed and open_trial.subjects() == []


def test_a_texted_pin_is_tried_again_and_then_answered_with_an_apology(open_trial):
    connected = dict.fromkeys(("sms_url", "sms_fallback_url"), f"/twilio/sms{RETRIES}")
    open_trial.network = open_trial.network_of("twilio", number=connected)
    open_trial.text("colon rnd 1001 f 64 yes")
    seen = watched(open_trial)
    with locked(open_trial, 60):
        assert "fault" in open_trial.text(PIN)
    assert [status for _, status, _ in seen] == [503, 503, 503, 200]
    with locked(open_trial, 6):
        assert "1001 randomised" in open_trial.text(PIN)


@pytest.mark.parametrize("carrier", ["somleng", "signalwire"])
def test_a_texted_pin_that_will_not_be_tried_again_is_answered_with_an_apology(open_trial):
    open_trial.text("colon rnd 1001 f 64 yes")
    seen = watched(open_trial)
    with locked(open_trial, 60):
        assert "fault" in open_trial.text(PIN)
    assert [status for _, status, _ in seen] == [200]
    assert "1001 randomised" in open_trial.text(PIN)


def test_a_database_that_does_not_answer_is_given_up_in_time():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        database = Database(f"postgresql+psycopg://a@127.0.0.1:{silent.getsockname()[1]}/a")
        began = time.monotonic()
        with waiting_at_most(2):
            for _ in ("the step", "the apology"):
                with pytest.raises(OperationalError):
                    database.writer.connect()
    assert time.monotonic() - began < 4
