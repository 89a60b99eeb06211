"""A PIN that is given in place of an answer is never stored or logged, and cannot be guessed so."""

import pytest

from ivrs.actions.identity.people import new_pin, save_people
from ivrs.actions.oversight.calls import transcript
from ivrs.store.audit import AuditEntry
from ivrs.store.calls import Call
from ivrs.store.people import Lockout
from tests.telephony.texting import FREE, TRUSTING
from tests.world import OPEN, PIN, both_databases, every_carrier, person

pytestmark = [every_carrier, pytest.mark.slow]

LONG = OPEN.replace('"[0-9]{4}"', '"[0-9]+"')
COUNT = '[[questions]]\nname = "count"\nask = "Count?"\ntype = "number"\n'
BORN = '[[questions]]\nname = "born"\nask = "Born?"\ntype = "date"\n'
COMPLETE, OTHER = "colon rnd 1001 f 64 yes", "55501234"
NOT_KEPT = "That was your PIN, so it was not kept."


def on_record(world):
    """All that anybody can read afterwards."""
    log = [world.do("201", transcript, call.id) for call in world.rows(Call)]
    trail = [(e.target, e.before, e.after, e.reason) for e in world.rows(AuditEntry)]
    subjects = [(each.identifier, each.answers) for each in world.subjects()]
    return repr([log, trail, subjects, world.outbox()]).replace(", ", "")


@pytest.mark.parametrize("typed", [PIN, "7391 4682", f"Bay 7 {PIN}", "٧٣٩١٤٦٨٢."])
def test_a_pin_sent_as_free_text_is_asked_for_again_at_the_confirmation(world, typed):
    world.set_up(OPEN + FREE).text(COMPLETE)
    assert ("Ward as you sent it." in world.text(typed)) != ("Bay" in typed)
    assert world.text(PIN) == f"{NOT_KEPT} Ward?" and world.subjects() == []
    world.text("Bay 7"), world.text(PIN)
    assert world.subjects()[0].answers["ward"] == "Bay 7" and "4682" not in on_record(world)


def test_until_the_pin_is_given_a_right_guess_is_answered_like_a_wrong_one(world):
    world.set_up(LONG + FREE)
    steps = ("rnd f", "N", "1", "1", "64", "N", "OK", "restart")
    replies = [
        [world.text(each.replace("N", guess)).replace(guess, "N") for each in steps]
        for guess in (PIN, OTHER)
    ]
    assert replies[0] == replies[1] and "Subject N." in replies[0][5] and not world.rows(Lockout)
    logs = [world.do("201", transcript, call.id) for call in world.rows(Call)]
    right, wrong = ([(each.heard, each.said) for each in log] for log in logs)
    assert right == wrong


def test_a_long_number_that_is_no_pin_is_stored(world):
    world.set_up(LONG + FREE)
    for body in (f"colon rnd {OTHER} f 64 yes", "12345678", PIN):
        world.text(body)
    assert [(s.identifier, s.answers["ward"]) for s in world.subjects()] == [(OTHER, "12345678")]


@pytest.mark.parametrize(
    ("question", "pin", "shown"),
    [(COUNT, PIN, PIN), (COUNT, "004682", "4682"), (BORN, "03041960", "1960")],
)
def test_a_pin_that_reads_as_a_number_or_a_date_is_neither_stored_nor_logged(
    world, question, pin, shown
):
    own = new_pin(world.set_up(OPEN + question).gateway.keys, pin)
    world.do(None, save_people, [person("104", "Kay Dunn", "investigator", "01", pin=own)])
    assert [world.text(body, "104") for body in (COMPLETE, pin, pin)][-1].startswith(NOT_KEPT)
    call = world.dial()
    assert call.press("104#", f"{pin}#", "1", "1001#", "1", "1", "64#", pin).startswith(NOT_KEPT)
    assert world.subjects() == [] and shown not in on_record(world)


@both_databases
@pytest.mark.parametrize("texts", [[f"rnd {PIN} f 64 yes"], ["rnd f", PIN, "1", "1", "64", "OK"]])
def test_a_trusted_mobile_cannot_randomise_its_pin_as_a_subject(world, texts):
    world.set_up(LONG + TRUSTING)
    assert [world.text(body) for body in texts][-1].startswith(NOT_KEPT)
    assert world.subjects() == [] and world.outbox() == [] and PIN not in on_record(world)
    assert "Subject 1001." in world.text("1001") and "1001 randomised" in world.text("OK")
    assert world.subjects()[0].number == 1 and world.problems() == []


def test_a_trusted_mobile_learns_nothing_from_a_guess_that_could_not_have_randomised(world):
    world.set_up(LONG.replace('"open"', '"double"') + TRUSTING)
    right, wrong = (world.text(f"colon rnd {guess} f 64 yes") for guess in (PIN, OTHER))
    assert right == wrong and "kit" in right and PIN not in on_record(world)


@pytest.mark.parametrize("longer", [f"{PIN}1", f"1{PIN}2", PIN * 2])
def test_a_pin_inside_a_longer_number_is_not_kept(world, longer):
    assert world.set_up(LONG).signed_in().press("1", f"{longer}#").startswith(NOT_KEPT)
    world.text(f"colon rnd {longer} f 64 yes")
    assert world.text(PIN).startswith(NOT_KEPT)
    assert world.subjects() == [] and PIN not in on_record(world)


def test_a_wrong_pin_that_is_the_subjects_number_does_not_cost_them_that_number(world):
    world.set_up(LONG).text(f"colon rnd {OTHER} f 64 yes")
    replies = [world.text(each) for each in (OTHER, PIN)]
    assert NOT_KEPT not in "".join(replies) and world.subjects()[0].identifier == OTHER


def test_a_likely_duplicate_is_not_logged_under_the_pin(world):
    world.set_up(LONG.replace("[subject]\n", '[subject]\nduplicates = ["age"]\n') + TRUSTING)
    assert "1001 randomised" in world.text("colon rnd 1001 f 64 yes")
    right, wrong = (world.text(f"colon rnd {guess} f 64 yes") for guess in (PIN, OTHER))
    targets = [entry.target for entry in world.rows(AuditEntry, action="same_details")]
    assert right == wrong and targets == ["subject ******", f"subject {OTHER}"]


def test_an_ineligible_patient_is_not_logged_under_the_pin(world):
    world.set_up(LONG)
    right, wrong = (world.text(f"colon rnd {guess} f 64 no") for guess in (PIN, OTHER))
    assert right == wrong and "Not eligible" in right
    targets = [entry.target for entry in world.rows(AuditEntry, action="ineligible")]
    assert targets == ["subject ******", f"subject {OTHER}"]


def test_a_pin_is_not_registered_for_screening(world):
    world.set_up(LONG + "\n[screening]\n").text(f"colon screen {PIN}")
    assert world.text(PIN).startswith(NOT_KEPT) and PIN not in on_record(world)


def test_a_keyed_pin_is_no_new_subject_but_can_still_find_one_who_has_that_number(world):
    call = world.set_up(LONG).signed_in()
    assert call.press("1", f"{PIN}#").startswith(NOT_KEPT) and PIN not in on_record(world)
    assert "consent" in call.press(f"{OTHER}#")
    arm = world.randomise(PIN).arm
    assert arm in world.signed_in().press("2", f"{PIN}#")


@pytest.mark.parametrize("typed", ["Bay 7, 7391.4682", "Room 101 7391 4682", "12 73 91 46 82"])
def test_a_pin_in_groups_is_found_beside_another_number(world, typed):
    world.set_up(OPEN + FREE).text(COMPLETE)
    world.text(typed)
    assert world.text(PIN) == f"{NOT_KEPT} Ward?" and world.subjects() == []
    assert "4682" not in on_record(world).replace(" ", "")
