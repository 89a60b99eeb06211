"""What a keypad lacks, a key that is pressed twice, and a mobile that is known."""

import pytest
from defusedxml.ElementTree import fromstring

from ivrs.actions.identity.people import save_people
from ivrs.actions.oversight.calls import transcript
from ivrs.dialogue.script import call_script
from ivrs.errors import BadRows
from ivrs.protocol import parse_protocol
from ivrs.protocol.keyed_subjects import subjects_keyed
from ivrs.store.calls import Call
from ivrs.store.people import Lockout
from tests.world import BLIND, OPEN, PIN, every_carrier, mobile_of, person

SIGNED = OPEN.replace("min = 18\nmax = 110", "min = -4\nmax = 2\ndecimals = 1").replace(
    "[60]", "[0]"
)
SKIPPING = OPEN + "\n[call]\nskip_number = true\n"


def patterned(pattern):
    return OPEN.replace('"[0-9]{4}"', f"'{pattern}'")


@pytest.mark.parametrize(
    ("pattern", "keys", "meant"),
    [
        ("[0-9]{2}-[0-9]{3}", "01001", ["01-001"]),
        ("[0-9]{2}-[0-9]{3}", "0100", []),
        ("[0-9]{2}-?[0-9]{3}", "01001", ["01001"]),
        (r"^\d\d/\d{2}\.\d$", "01234", ["01/23.4"]),
        (r"(\d{2}-){2}\d+", "01023", ["01-02-3"]),
        ("EX-[0-9]{3}", "007", ["EX-007"]),
        ("EX-[0-9]{3}", "39007", ["EX-007"]),
        ("EX-?[0-9]{3}", "007", ["EX007"]),
        ("EX[0-9]+", "391", ["EX1", "EX391"]),
        ("[0-9]{1,2}-[0-9]{1,2}", "111", ["1-11", "11-1"]),
        ("[0-9]{2}[-/][0-9]", "123", ["12-3", "12/3"]),
        ("[ad][0-9]{2}", "301", ["d01"]),
        ("(UK|NZ) [0-9]", "691", ["NZ 1"]),
        ("(UK|NZ) [0-9]", "1", ["NZ 1", "UK 1"]),
        ("[A-Z]{3}[0-9]", "2221", []),  # 27 are too many to read out
        ("(-*)*[0-9]-(x?)*y{40,}", "1", []),
    ],
)
def test_the_pattern_supplies_what_cannot_be_keyed(pattern, keys, meant):
    assert subjects_keyed(pattern, keys) == meant


@pytest.mark.parametrize(
    ("pattern", "keys", "stored"),
    [("[0-9]{2}-[0-9]{3}", "01001#", "01-001"), ("EX/[0-9]{3}", "001#", "EX/001")],
)
@every_carrier
def test_a_keyed_subject_is_stored_as_a_typed_one_would_be(world, pattern, keys, stored):
    world.set_up(patterned(pattern)).signed_in().press("1", keys, "1", "1", "64#", "1")
    [subject] = world.subjects()
    assert subject.identifier == stored
    assert subject.arm in world.signed_in().press("2", keys)
    assert "already randomised" in world.text(f"colon rnd {stored}")


@every_carrier
def test_keys_that_could_be_either_of_two_subjects_are_asked_about(world):
    world.set_up(patterned("P[0-9]{3,4}"))
    world.randomise("P123"), world.randomise("P7123")
    assert "more than one subject" in world.signed_in().press("2", "7123#")


@every_carrier
def test_keys_that_spell_two_new_numbers_are_asked_about(world):
    call = world.set_up(patterned("[0-9]{1,2}-[0-9]{1,2}")).signed_in()
    assert "For 1, dash, 1, 1 press 1. For 1, 1, dash, 1 press 2." in call.press("1", "111#")
    assert "subject number" in call.press("*").lower()
    call.press("111#", "2", "1", "1", "64#", "1")
    assert [subject.identifier for subject in world.subjects()] == ["11-1"]


@pytest.mark.parametrize(
    ("keys", "stored"),
    [(["3*1#", "2"], "-3.1"), (["1*5#", "1"], "1.5"), (["*5#", "2"], "-0.5"), (["0#"], "0")],
)
@every_carrier
def test_the_sign_is_asked_of_a_number_that_can_be_negative(world, keys, stored):
    call = world.set_up(SIGNED).signed_in()
    assert call.press("1", "1001#", "1", "1", *keys).startswith("Please check.")
    call.press("1")
    assert world.subjects()[0].answers["age"] == stored


@every_carrier
def test_a_sign_that_is_out_of_range_or_thought_better_of_asks_the_number_again(world):
    call = world.set_up(SIGNED).signed_in()
    assert call.press("1", "1001#", "1", "1", "3*1#") == (
        "Is that number positive or negative? For positive press 1. For negative press 2."
    )
    assert call.press("*").startswith("What is the patient's age")
    assert call.press("3*1#", "1").startswith("It must be from")
    assert call.press("9#").startswith("It must be from")
    assert "Goodbye" in call.press("3*1#", "1")


@pytest.mark.parametrize(
    ("number", "keys"),
    [
        ("101", ["1", "1002#", "1", "1", "64#"]),
        ("101", ["1", "1002#", "1", "1", "64#", "2", "1", "1"]),
        ("101", ["1", "1002#", "1", "1", "64#", "7"]),
        ("101", ["3", "1001#", "1"]),
        ("301", ["9", "1001#", "1", "1"]),
    ],
)
@every_carrier
def test_no_key_is_listened_for_until_the_subject_has_been_read_out(blind_trial, number, keys):
    blind_trial.randomise("1001")
    call = blind_trial.signed_in(number)
    call.press(*keys)
    response = fromstring(call.twiml)
    assert response[-1].tag == "Gather" and response[-1].findall("Say")
    assert ", ".join(keys[1][:4]) in " ".join(say.text for say in response.findall("Say"))


@pytest.mark.parametrize(
    ("keys", "who"),
    [
        ([f"{PIN}#"], "101"),
        (["101#", f"{PIN}#"], "101"),
        (["102#", f"{PIN}#"], "102"),
        (["*", "102#", f"{PIN}#"], "102"),
        (["111111#", f"{PIN}#"], "101"),
        (["111111#", "102#", f"{PIN}#"], "102"),
    ],
)
@every_carrier
def test_a_registered_mobile_may_skip_the_number_and_need_not(world, keys, who):
    call = world.set_up(SKIPPING).dial(mobile_of("101"))
    assert "PIN" in call.said and "investigator number" not in call.said
    assert "press 1" in call.press(*keys)
    [record] = world.rows(Call)
    with world.acting(who) as (_, actor):
        assert record.person_id == actor.person.id
    assert PIN not in repr(world.do("201", transcript, record.id))


@every_carrier
def test_the_pin_is_still_needed_and_its_failures_count(world):
    call = world.set_up(SKIPPING).dial(mobile_of("101"))
    assert "last try" in call.press("111111#", "111112#", "111113#") and call.over
    assert [(row.own_mobile, row.failures) for row in world.rows(Lockout)] == [(True, 3)]


@pytest.mark.parametrize(
    ("trial", "caller"),
    [(OPEN, mobile_of("101")), (SKIPPING, "anonymous"), (SKIPPING, ""), (SKIPPING, "+12025550999")],
)
@every_carrier
def test_anybody_else_is_asked_their_number(world, trial, caller):
    world.set_up(trial).do(None, save_people, [person("104", "No Phone", "admin", mobile="")])
    assert "investigator number" in world.dial(caller).said.lower()


@every_carrier
def test_a_pin_with_a_star_in_it_is_masked_at_the_wrong_step(open_trial):
    open_trial.signed_in().press("1", f"{PIN[:4]}*{PIN[4:]}#")
    assert open_trial.do("201", transcript, open_trial.rows(Call)[0].id)[-1].heard == "******"


@pytest.mark.parametrize(
    ("registered", "arrives"),
    [
        ("+525512345678", "+5215512345678"),
        ("+5491123456789", "+541123456789"),
        ("+541123456789", "+5491123456789"),
        ("+5511987654321", "+551187654321"),
        ("+447700900123", "447700900123"),
        ("+447700900123", "00447700900123"),
        ("+447700900123", "+4407700900123"),
        ("+447700900123", "sip:+447700900123@trunk.example.org"),
        ("+12025550177", "2025550177"),
    ],
)
@every_carrier
def test_a_phone_is_known_however_its_network_writes_it(world, registered, arrives):
    new = person("104", "Luz Mar", "investigator", "01", mobile=registered)
    world.set_up(SKIPPING).do(None, save_people, [new])
    assert "press 1" in world.dial(arrives).press(f"{PIN}#")
    world.network.text(world.protocol.phone, arrives, "colon rnd 1001 f 64 yes")
    world.network.text(world.protocol.phone, registered, PIN)
    assert [subject.randomised_by for subject in world.subjects()] == ["Luz Mar (104)"]


@every_carrier
def test_two_people_cannot_have_one_phone_under_two_numbers(world):
    two = [
        person(number, f"{name} Mar", "investigator", "01", mobile=mobile)
        for number, name, mobile in (
            ("104", "Luz", "+541123456789"),
            ("105", "Sol", "+5491123456789"),
        )
    ]
    with pytest.raises(BadRows, match="same phone"):
        world.set_up(BLIND).do(None, save_people, two)


def test_the_worksheet_has_the_sign_and_says_who_is_not_asked_their_number():
    steps = call_script(parse_protocol(SIGNED + "[call]\nskip_number = true\n")).steps
    assert "registered mobile" in steps[0].note
    assert [step.options for step in steps if step.name == "age"] == [
        (),
        ("For positive press 1.", "For negative press 2."),
    ]
