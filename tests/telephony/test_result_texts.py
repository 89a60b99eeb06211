"""Whoever texts their PIN is answered, whatever has become of the worker."""

import re
import signal
import threading

import pytest

from ivrs.actions.identity.people import set_suspended
from ivrs.sandbox.providers.faults import Fault
from ivrs.telephony import result_texts, texts
from notifications.tables import Message
from tests.stack import Stack, wait_until
from tests.world import OPEN, PIN, World, both_databases, every_carrier, mobile_of

pytestmark = every_carrier


def randomise(world, subject):
    world.text(f"colon rnd {subject} f 64 yes")
    return world.text(PIN, sid=f"SM{subject}")


def told(world, subject):
    [arm] = [each.arm for each in world.subjects() if each.identifier == subject]
    reference = world.rows(Message, channel="sms", address=mobile_of("101"))[-1].reference
    return f"colon: subject {subject} randomised. Allocation: {arm}. Ref {reference}"


@both_databases
def test_with_no_worker_the_reply_has_the_result_and_the_reference_of_its_copy(open_trial):
    assert randomise(open_trial, "1001") == told(open_trial, "1001")
    assert open_trial.text(PIN, sid="SM1001") == told(open_trial, "1001")
    assert [m.status for m in open_trial.rows(Message, channel="sms")] == ["queued"]


@pytest.mark.slow
def test_the_reply_has_the_result_only_if_the_worker_does_not_send_it(
    make_world, carrier, sandbox, redis_url, monkeypatch
):
    faults = (
        sandbox.twilio if carrier == "twilio" else sandbox.add_carrier(carrier, carrier)
    ).faults
    open_trial = make_world(**{k.lower(): v for k, v in sandbox.environment().items()}).set_up(OPEN)
    with Stack(open_trial, workers=1, REDIS_URL=redis_url, **sandbox.environment()) as stack:
        # The webhooks are served here, where the wait can be made long enough for any machine.
        world = World(open_trial.settings.model_copy(update={"redis_url": redis_url}), carrier)
        world.protocol, world.trial, world.hidden = open_trial.protocol, "colon", open_trial.hidden
        wait_until(lambda: world.gateway.waker.health().worker_alive, "the worker")
        monkeypatch.setattr(result_texts, "WAIT_SECONDS", 60)
        monkeypatch.setattr(result_texts, "seconds_left", lambda: 60)
        assert randomise(world, "1001") == ""
        sandbox.wait_for(lambda each: each.channel == "sms" and "1001" in each.body)

        faults.set(Fault(error=21606), times=1)
        assert randomise(world, "1002") == told(world, "1002")

        monkeypatch.setattr(result_texts, "WAIT_SECONDS", 0.3)
        faults.set(Fault(hold=threading.Event()))
        assert randomise(world, "1003") == told(world, "1003")
        faults.mend()

        stack.running["worker.0"].send_signal(signal.SIGKILL)  # its pulse outlives it
        stack.running["worker.0"].wait()
        assert randomise(world, "1004") == told(world, "1004")
        world.gateway.close()


def test_a_pin_is_answered_after_too_many_other_texts(open_trial, monkeypatch):
    monkeypatch.setattr(texts, "GUIDES_TO_ONE_PERSON", 1)
    assert [bool(open_trial.text("hello")) for _ in range(2)] == [True, False]
    assert open_trial.text(PIN) == "Nothing is waiting for a reply."


def test_a_pin_is_answered_if_its_sender_has_just_been_suspended(open_trial, monkeypatch):
    monkeypatch.setattr(texts, "REPLIES_TO_ALL_STRANGERS", 0)
    open_trial.text("colon rnd 1001 f 64 yes")
    open_trial.do(None, set_suspended, "101", True)
    assert [open_trial.text(PIN) for _ in range(2)] == ["Your account is suspended.", ""]


def test_a_pin_that_is_delivered_again_does_not_repeat_a_kit_that_must_not_be_given(blind_trial):
    blind_trial.text("blind rnd 1001 f 64 yes")
    [code] = re.findall(r"Kit (\w+)", blind_trial.text(PIN, sid="SM1"))
    assert code in blind_trial.text(PIN, sid="SM1")
    blind_trial.ivrs("subject", "stop", "blind", "1001", "--reason", "A rash")
    assert blind_trial.text(PIN, sid="SM1") == ""
