"""Confirming a shipment by phone and by text."""

from datetime import date

import pytest

from ivrs.actions.supply import shipments
from ivrs.actions.supply.code_list import KitDetails, add_kits
from ivrs.store.audit import AuditEntry
from ivrs.store.calls import Call
from ivrs.store.kits import Kit
from ivrs.store.shipments import Shipment
from tests.examples.running import Running
from tests.world import BLIND, PIN, every_carrier

pytestmark = every_carrier

CODES = ["AD1", "AD2", "BE2", "GJ3"]  # on a keypad: 231, 232, 232 and 453


@pytest.fixture
def trial(world):
    """Shipment 1, with the four kits, is on its way to Exeter."""
    trial = Running(world, BLIND)
    arms = ["Verumab", "Placebo"] * 2
    kits = [KitDetails(*each, expiry=date(2040, 1, 1)) for each in zip(CODES, arms, strict=True)]
    world.do(None, add_kits, kits)
    assert trial.send().kits == CODES
    return trial


def states(trial):
    return [(trial.kit(code).status, trial.kit(code).location) for code in CODES]


def shipment(trial):
    return trial.world.rows(Shipment, trial_id="blind")[0]


def test_a_shipments_kits_can_be_given_only_once_it_is_confirmed(trial):
    assert "is randomised" not in trial.ring("1 1001# 1 1 64# 1")
    call = trial.call("5 1# 1")
    assert [said for who, said in call.transcript if who == "said"][3:] == [
        "Enter the shipment number then hash.",
        "Shipment 1, for Exeter. Number of kits: 4. "
        "If it is all there and in good order, press 1. To report a problem, press 2.",
        "Thank you. Shipment 1 is recorded as received. Goodbye.",
    ]
    assert states(trial) == [("New", "Site")] * 4
    assert trial.world.rows(Call)[-1].outcome == "received"
    assert "is randomised" in trial.ring("1 1001# 1 1 64# 1")
    assert trial.world.problems() == []


@pytest.mark.parametrize(
    ("key", "condition"), [("1", "missing"), ("2", "damaged"), ("3", "temperature")]
)
def test_a_kit_that_is_reported_goes_into_quarantine(trial, key, condition):
    call = trial.call(f"5 1# 2 {key} 453#")
    assert "G for Golf, J for Juliet, 3: " in call.said
    assert "Number of kits in quarantine: 1." in call.press("1")
    assert shipment(trial).problems == {"GJ3": condition}
    assert [status for status, _ in states(trial)] == ["New", "New", "New", "Quarantined"]
    assert "GJ3" in trial.sent_to("ada@example.org")[-1]


def test_a_whole_shipment_can_be_out_of_temperature(trial):
    call = trial.call("5 1# 2 3 0#")
    assert "The whole shipment: out of temperature." in call.said
    call.press("1")
    assert states(trial) == [("Quarantined", "Site")] * 4


def test_keys_that_spell_no_kit_or_two_are_not_guessed_at(trial):
    call = trial.call("5 1# 2 2 999#")
    assert call.said.startswith("That is not a kit of this shipment: 9, 9, 9.")
    assert call.press("232#").startswith("Those keys spell more than one")
    assert "all there and in good order" in call.press("*#", "*")


def test_going_back_to_the_number_forgets_the_problems(trial):
    trial.ring("5 1# 2 1 231# * 1# 1")
    assert (shipment(trial).status, shipment(trial).problems) == ("received", {})


def test_several_problems_are_reported_by_text(trial):
    replies = trial.texts("blind shipment 1", "2", "2", "ad2, be2", "2", "1", "GJ3")
    assert replies[1] == (
        "What is wrong? Reply 1 a missing kit, 2 a damaged kit, "
        "3 a kit that got too warm or too cold."
    )
    assert replies[-1] == (
        "Shipment 1, for Exeter. Number of kits: 4. AD2 damaged. BE2 damaged. GJ3 missing. "
        "Reply with your PIN if that is all, or 2 to report another problem."
    )
    assert shipment(trial).status == "in transit"
    assert "Number of kits in quarantine: 3." in trial.texts("PIN")[0]
    assert shipment(trial).problems == {"AD2": "damaged", "BE2": "damaged", "GJ3": "missing"}


def test_a_text_confirms_nothing_without_the_pin(trial):
    trial.texts("shipment 1", "1", "ok")
    assert shipment(trial).status == "in transit"
    assert trial.texts("PIN") == ["Thank you. Shipment 1 is recorded as received."]


def test_a_pharmacist_is_offered_this_and_nothing_else(trial):
    call = trial.call(by="501")
    assert call.said == "To confirm a delivery of kits, press 5."
    assert "recorded as received" in call.press("5", "1#", "1")


def test_another_sites_shipment_is_like_one_that_does_not_exist(trial):
    trial.make(8)
    trial.send("02")
    unknown = "There is no such shipment for your sites. Enter the shipment number"
    call = trial.call("5", by="102")
    assert call.press("1#").startswith(unknown) and call.press("77#").startswith(unknown)
    assert trial.texts("shipment 1", by="102")[0].startswith("There is no such shipment")
    assert shipment(trial).status == "in transit"


def test_a_shipment_is_received_once_whoever_else_is_confirming_it(trial):
    first, second = trial.call("5 1#"), trial.call("5 1# 2 3 0#", by="501")
    first.press("1")
    assert second.press("1").startswith("Shipment 1 has been received already.")
    assert trial.ring("5 1#").startswith("Shipment 1 has been received already.")
    assert states(trial) == [("New", "Site")] * 4


def test_a_retried_request_gets_the_same_reply_and_acts_once(trial):
    call = trial.call("5 1#")
    first, again = (trial.world.network.webhook(call.action, call.form(Digits="1")) for _ in "12")
    assert first == again and "recorded as received" in first[1]
    assert len(trial.world.rows(AuditEntry, action="receive_shipment")) == 1


def test_a_text_that_is_delivered_twice_gets_the_same_reply(trial):
    trial.texts("shipment 1")
    replies = {trial.world.text(PIN, sid="SM1") for _ in "12"}
    assert replies == {"Thank you. Shipment 1 is recorded as received."}


def test_a_shipment_that_is_cancelled_during_the_call_is_not_received(trial):
    call = trial.call("5 1#")
    trial.world.do("201", shipments.cancel, 1, "Lost by the courier")
    assert call.press("1").startswith("Shipment 1 was cancelled. Do not use its kits.")
    assert not trial.world.rows(Kit, trial_id="blind", location="Site")


def test_a_trial_with_no_shipments_screening_or_visits_keeps_its_call(blind_trial):
    blind_trial.randomise("1001")
    call = blind_trial.signed_in()
    menu = "To randomise press 1. To hear a result again press 2. "
    menu += "For another kit press 3."
    assert call.said == menu
    assert call.press("5").endswith(menu) and call.press("6").endswith(menu)
    assert call.press("3", "1001#", "2") == (
        "Another kit for subject 1, 0, 0, 1. Reason: a lost kit. "
        "To confirm, press 1. To go back, press star."
    )
    assert blind_trial.text("guide") == (
        "Send: blind randomise SUBJECT SEX AGE; blind code SUBJECT; blind kit SUBJECT"
    )
