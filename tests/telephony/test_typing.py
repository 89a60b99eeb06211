"""A text means the same however a phone or a habit dresses it, and is never guessed at."""

import unicodedata

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ivrs.actions.oversight.calls import transcript
from ivrs.dialogue.state import Request
from ivrs.protocol import parse_protocol
from ivrs.store.calls import Call
from tests.telephony.texting import (
    AT_ONCE,
    MORE,
    SIGNATURES,
    STEPS,
    STORED,
    TRIAL,
    TRUSTING,
    UNSEEN,
    ZEROS,
    converse,
    dressed,
)
from tests.world import BLIND, OPEN, PIN, every_carrier


@settings(max_examples=120)
@given(st.sampled_from([STEPS, AT_ONCE]).flatmap(lambda each: st.tuples(*map(dressed, each))))
def test_no_decoration_changes_what_is_stored(texts):
    state, request, _ = converse(texts)
    assert request == Request("sign_in", PIN)
    assert (state.form.subject, state.form.answers) == ("1001", STORED)


@st.composite
def pins(draw):
    forms = [*(lambda d, z=z: chr(ord(z) + d) for z in ZEROS), "⓪①②③④⑤⑥⑦⑧⑨".__getitem__]
    forms += ["⁰¹²³⁴⁵⁶⁷⁸⁹".__getitem__, lambda d: f"{d}\ufe0f\u20e3"]
    gaps = st.sampled_from(["", "", " ", "-", ".", ",", "/", "_", "*", "\n", ", ", " - ", *UNSEEN])
    form = draw(st.sampled_from(forms))
    pin = "".join(form(int(digit)) + draw(gaps) for digit in PIN)
    before = ["", "PIN ", "pin:", "my pin is ", "+", "#", "colon code 1001 ", f"{AT_ONCE[0]} "]
    return draw(st.sampled_from(before)) + pin + draw(st.sampled_from(SIGNATURES[:4]))


@settings(max_examples=300)
@given(st.integers(0, len(STEPS)), pins())
def test_a_pin_in_any_form_at_any_step_is_never_shown(done, pin):
    shown = converse([*STEPS[: min(done, 9)], pin])[2]
    digits = "".join(str(unicodedata.digit(c, "")) for c in shown)
    assert not any(PIN[start : start + 4] in digits for start in range(5)), shown


def test_a_pin_that_is_spelt_out_is_not_shown():
    assert converse(["seven three nine one four six eight two"])[2].startswith("****** | Send")


@pytest.mark.parametrize(
    ("name", "typed", "stored"),
    [
        *(("sex", each, "Male") for each in ("Male.", "2 Male", "2)", "sex: m", "male -Dr Ames")),
        *(("age", each, "59") for each in ("59 years", "59yrs", "59y", "aged 59", "+59", "٥٩")),
        *(("weight", each, "70.5") for each in ("70.5 kg", "70,5KG", "70.5 kilos.", "٧٠٫٥")),
        *(("dob", each, "1960-04-03") for each in ("3 Apr 1960", "April 3rd, 1960", "1960/4/3")),
        *(("dob", each, "1960-04-03") for each in ("03-APR-1960", "3 de abril de 1960")),
        ("consent", "yes thanks", "yes"),
        ("age", "<60 years", "<60"),
        ("ward", "J.S.", "J.S."),
        ("ward", "Bay 7 - East", "Bay 7 - East"),
    ],
)
def test_an_answer_is_read_as_people_write_it(name, typed, stored):
    asked = [question.name for question in TRIAL.questions].index(name)
    assert converse([*STEPS[: 2 + asked], typed])[0].form.answers[name] == stored


@pytest.mark.parametrize(
    ("name", "typed", "hint"),
    [
        ("weight", "3、1", "That is not a number."),
        ("weight", "154 lb", "Give the number in kg."),
        ("weight", "154\n-Lbs", "That is not a number."),
        ("age", "59 months", "That is not a number."),
        ("age", "59\n-46", "That is not a number."),
        ("age", "59\n- No, wait", "That is not a number."),
        ("age", "59?", "That is not a number."),
        ("sex", "1 Male", "That is not one of the options."),
        ("sex", "sex 2", "That is not one of the options."),
        ("sex", "Female\n-M", "That is not one of the options."),
        ("sex", "Female\n- Male", "That is not one of the options."),
        ("consent", "yes 👎", "That is not one of the options."),
    ],
)
def test_an_addition_that_could_change_the_meaning_is_not_dropped(name, typed, hint):
    asked = [question.name for question in TRIAL.questions].index(name)
    state, prompt, _ = converse([*STEPS[: 2 + asked], typed])
    assert name not in state.form.answers and prompt.asked[0].text == hint


@pytest.mark.parametrize(
    "command",
    [
        "colon rnd 1001\n- Male\n- 59",
        "colon rnd 1001,male,59",
        "colon rnd: 1001 male 59",
        "Colon: randomise subject #1001 male 59",
        "Colon rnd 1001. Male. 59 years.",
        "colon rnd 1001 age 59 sex male",
        "colon rnd 1001 male 59 - Dr Ames",
    ],
)
def test_a_command_is_read_in_other_layouts(command):
    form = converse([command])[0].form
    assert (form.subject, form.answers) == ("1001", {"sex": "Male", "age": "59"})


@pytest.mark.parametrize(
    ("choices", "typed"),
    [('"<10", "10+"', "<1"), ('"I", "III"', "II"), ('"x 2.5", "y"', "x 2")],
)
def test_part_of_a_number_picks_no_choice(choices, typed):
    protocol = parse_protocol(OPEN.replace('"Female", "Male"', choices))
    state = converse(["colon rnd 1001", "yes", typed], protocol)[0]
    assert (state.question, state.slips) == ("sex", 1)


@pytest.mark.parametrize(
    ("values", "country", "read_back"),
    [
        ("70 1-3 03/04/1960", "GB", ""),
        ("70 2 03/04/1960", "GB", ""),  # two nodes, and the second choice, are both "1-3"
        ("70 3 03/04/1960", "GB", "Nodes 4 or more."),
        ("70 1 03/04/1960", "GB", "Nodes None."),
        ("+70 none 03/04/1960", "GB", "Weight 70 kg."),
        ("1.250kg none 03/04/1960", "GB", "Weight 1.25 kg."),
        ("70. 2 03/04/1960", "GB", "Weight 70 kg."),
        ("1.250 none 03/04/1960", "GB", "Weight 1.25 kg."),
        ("70 none 03/04/1960", "US", "Dob 3 Apr 1960."),
        ("70 none 03041960", "PH", "Dob 3 Apr 1960."),
        ("70 none 13/04/1960", "US", ""),
        ("70 none 04/04/1960", "US", ""),
        ("70 none 1960-04-03", "US", ""),
    ],
)
def test_a_trusted_text_is_read_back_if_it_has_a_second_reading(values, country, read_back):
    protocol = parse_protocol(OPEN + MORE + TRUSTING)
    out = converse([f"colon rnd 1001 m 59 yes {values}"], protocol, country)[1]
    if read_back:
        assert read_back in [line.text for line in out.asked]
    else:
        assert out == Request("randomise")


@pytest.mark.parametrize(
    ("choices", "typed", "asked"),
    [
        ('"I", "II", "III"', "2", False),
        ('"II", "III", "IV"', "2", True),
        ('"Stage IIa", "Stage IIIb"', "2", True),
        ('"Three or more", "Two", "One"', "1", True),
        ('"5 mg", "10 mg"', "2", False),
        ('"<2", "2+"', "1", False),
        ('"<3", "3+"', "2", True),
    ],
)
def test_a_position_is_in_doubt_only_if_it_describes_another_choice(choices, typed, asked):
    protocol = parse_protocol(OPEN.replace('"Female", "Male"', choices) + TRUSTING)
    assert converse([f"colon rnd 1001 {typed} 59 yes"], protocol)[0].form.trusted != asked


REACTIONS = [
    "Liked “What is the patient's sex? Reply 1 Female, 2 Male.”",
    "👍",
    'Reacted ❤️ to "Ward?"',
    "A aimé « Quel est le sexe du patient ? »",
    "\u200b👍\u200b to “\u200aCheck: Subject 1001…\u200a”",
    "Gefällt mir: „What is the patient's age in years? Reply with a number.“",
]


@pytest.mark.parametrize("done", [3, 8, 9])
def test_reactions_neither_answer_nor_end_a_conversation(done):
    state, request, _ = converse([*STEPS[:done], *REACTIONS, *STEPS[done:]])
    assert (request, state.form.answers) == (Request("sign_in", PIN), STORED)


@every_carrier
def test_a_thumbs_up_to_the_read_back_is_told_that_it_has_not_confirmed(world):
    world.set_up(OPEN + TRUSTING).text("colon rnd 1001 m 59")
    world.text("1")
    assert world.text("👍").startswith("Not confirmed. Check:") and world.subjects() == []
    world.text("OK.\n-Dr Ames")
    assert len(world.subjects()) == 1
    assert world.text("Liked “colon: subject 1001 randomised.”") == ""


@every_carrier
def test_a_quoted_treatment_does_not_reach_the_call_log(world):
    world.set_up(BLIND).stock().text("blind rnd 1001")
    told = "CONFIDENTIAL blind unblinding: subject 1001. Treatment: Verumab."
    for body in (f"Liked “{told}”", f"Fwd: {told}", "so it was verumab"):
        world.text(body), world.text(body, "401")
    log = repr([world.do("201", transcript, call.id) for call in world.rows(Call)])
    assert "(a reaction)" in log and "verumab" not in log.lower()


@every_carrier
def test_other_digits_randomise_and_find_a_subject_and_their_pin_is_masked(open_trial):
    arabic = str.maketrans("0123456789", "٠١٢٣٤٥٦٧٨٩")
    for body in ("colon rnd 1001 m 59 yes", PIN, "colon code 1001", PIN):
        reply = open_trial.text(body.translate(arabic))
    [subject] = open_trial.subjects()
    assert (subject.identifier, subject.answers["age"]) == ("1001", "59") and subject.arm in reply
    heard = [e.heard for c in open_trial.rows(Call) for e in open_trial.do("201", transcript, c.id)]
    assert heard == ["colon rnd 1001 m 59 yes", "******", "colon code 1001", "******"]


@pytest.mark.parametrize(
    ("ask", "most", "read"),
    [("How old?", 110, True), ("Age?", 24, False), ("Age (months)?", 110, False)],
)
def test_years_are_the_unit_of_an_age_only_if_nothing_else_could_be(ask, most, read):
    trial = OPEN.replace("What is the patient's age in years?", ask).replace("110", str(most))
    state = converse(["colon rnd 1001 m", "yes", "20 years"], parse_protocol(trial))[0]
    assert ("age" in state.form.answers) == read


@pytest.mark.parametrize(
    ("typed", "stored"),
    [
        ("Headache\n- Nausea\n- Vomiting", "Headache - Nausea - Vomiting"),
        ("Referred by\nDr Ames", "Referred by Dr Ames"),
        ('He said "I would like to be in it if my wife agrees"',) * 2,
        ("Curtiu “Ward?”", None),
        (f"PIN {PIN}", None),
    ],
)
def test_free_text_is_kept_whole_and_is_never_a_reaction_or_a_pin(typed, stored):
    assert converse([*STEPS[:8], typed])[0].form.answers.get("ward") == stored


@pytest.mark.parametrize(
    ("choices", "values", "stored"),
    [
        ('"Nurse Led", "Doctor Led"', "\n59\nNurse Led", "Nurse Led"),
        ('"Ta", "T1"', "\n59\nTa", "Ta"),
        ('"HER2 positive", "Luminal"', " 59 HER2 -", None),
    ],
)
def test_an_answer_is_not_taken_for_a_signature(choices, values, stored):
    protocol = parse_protocol(OPEN.replace('"Female", "Male"', choices))
    assert converse([f"colon rnd 1001{values}"], protocol)[0].form.answers.get("sex") == stored


@pytest.mark.parametrize(
    "shown", ["7391 and 4682", "七三九一四六八二", "seventhreenineonefoursix", "so placebos"]
)
def test_a_stray_pin_or_treatment_is_masked_however_it_is_run_together(shown):
    assert converse([shown], parse_protocol(BLIND))[2].startswith("****** | Send")


def test_a_time_is_read_as_the_french_write_it():
    timed = OPEN + '[[questions]]\nname = "at"\nask = "When?"\ntype = "datetime"'
    state = converse(["colon rnd 1001 m 59 yes", "1 janv 2026", "14h30"], parse_protocol(timed))[0]
    assert state.form.answers["at"] == "2026-01-01T14:30+00:00"


@every_carrier
def test_a_command_that_ends_in_a_long_quotation_is_no_reaction(world):
    long = "Native Hawaiian or some other kind of Pacific Islander"
    trial = OPEN.replace('"Male"', f'"{long}"').replace(
        'pattern = "[0-9]{4}"', 'numbering = "per_trial"'
    )
    assert "consent" in world.set_up(trial).text(f'colon rnd "{long}"')
