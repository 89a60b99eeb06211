"""A signature changes nothing that is stored, and a remark is never taken for one."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ivrs.dialogue import text
from ivrs.dialogue.incoming import read
from ivrs.dialogue.state import Request
from ivrs.protocol import parse_protocol
from tests.telephony.texting import FREE, STEPS, STORED, TRUSTING, converse, dressed
from tests.world import OPEN, PIN

NOT_SIGNATURES = [
    *("\n- One kit damaged", " - Box was warm", "\n- Hold on", "\n- Abort", "\n- Hasn't signed"),
    *("\nDr Ames says hold off", " - Declined", "\n-Unwell", "\n-لا توقف", "\n- Libras", " -"),
    *("\nSent from ward, wrong age, should be 69", " sent from wrong chart", "\n-Négatif", "\n-"),
    *("\nNurse says she has withdrawn", "\nThanks but not yet", "\n- Consent Pending"),
    *(" - wait, wrong patient", "\n- Second Thoughts", "\n- PATIENT DIED", "\n- Not-Eligible"),
    *("\n-Dr Ames, STOP", "\n-Dr Ames (WAIT)", "\n-Dr Ames ❌", "\n-Dr Ames\nReconsider"),
    *("\n-Dr Ames - Reconsider", "\n- Nurse Vetoed", "\n-DR VETOED", "\n- I Retract"),
    *("\nThanks. Family Unhappy", "\nSent from 02", "\n-Dr Ames 100200300", "\n--\nReconsider"),
    *("\n- Mauvais Dossier", "\n- Ya Aleatorizado", "\n- C Diff", "\n-Dr Ames Vetoed"),
    *(" - PR Bleed", "\n--\nSecond Thoughts", "\n-Dr Ames ward 7 69", "\n- X Abandon"),
    *("\n-Dr Ames\nLeft Hospital", "\n-Dr Ames\nDischarged From Clinic"),
]
_WORDS = st.text("abcdefghijklmnopqrstuvwxyz", min_size=4, max_size=8)
REMARKS = st.sampled_from(NOT_SIGNATURES) | st.builds(
    lambda mark, first, rest, case: mark + " ".join([first.title(), *map(case, rest)]),
    st.sampled_from(["\n", "\n-", "\n- ", " - ", "\nThanks. ", "\nSent from "]),
    _WORDS,
    st.lists(_WORDS, max_size=3),
    st.sampled_from([str.lower, str.title, str.upper]),
)


TRUSTED = parse_protocol(OPEN + TRUSTING)
LATER = """
[screening]
[[randomisations]]
name = "upkeep"
after = "main"
arms = [{ name = "More" }, { name = "Less" }]
method = { kind = "simple" }
[[randomisations.questions]]
name = "score"
ask = "Score?"
type = "number"
[[randomisations.questions]]
name = "bed"
ask = "Bed?"
type = "text"
[[randomisations]]
name = "rescue"
after = "main"
arms = [{ name = "Early" }, { name = "Late" }]
method = { kind = "simple" }
"""
WHOLE = parse_protocol(OPEN + LATER)
ANSWERED = {"score": "12", "bed": "Bay 7"}
TASKS = [
    (["colon screen 1001", PIN], ("screen", "1001", None, {})),
    (["colon screen", "1001", PIN], ("screen", "1001", None, {})),
    (["colon further 1001 upkeep", "12", "Bay 7", PIN], ("further", "1001", "upkeep", ANSWERED)),
    (["colon further", "1001", "1", "12", "Bay 7", PIN], ("further", "1001", "upkeep", ANSWERED)),
    (["further 1001 rescue", PIN], ("further", "1001", "rescue", {})),
]


def gathered(state):
    form = state.form
    return form.task, form.subject, form.offer and form.offer.name, form.answers


@pytest.mark.slow
@settings(max_examples=80)
@given(st.sampled_from(TASKS), st.data())
def test_no_decoration_changes_a_screening_or_a_further_randomisation(task, data):
    texts, expected = task
    state, request, _ = converse([data.draw(dressed(each)) for each in texts], WHOLE)
    assert (request, gathered(state)) == (Request("sign_in", PIN), expected)


@pytest.mark.slow
@settings(max_examples=60)
@given(st.sampled_from(TASKS), REMARKS.filter(lambda remark: remark.strip() != "-"))
def test_a_pin_with_a_remark_confirms_no_screening_or_further_randomisation(task, remark):
    assert not isinstance(converse([*task[0][:-1], PIN + remark], WHOLE)[1], Request)


@pytest.mark.parametrize("verb", ["screen", "further", "code"])
def test_a_remark_after_any_command_is_said_to_be_unread(verb):
    prompt = converse([f"colon {verb} 1001 - wait, wrong patient"], WHOLE)[1]
    assert prompt.asked[0].text == "Part of your text was not clear."


def test_a_randomisations_name_is_not_taken_for_a_signature():
    state, prompt, _ = converse(["colon further 1001\n-Rescue"], WHOLE)
    assert (state.step, prompt.asked[0].text) == (
        "randomisation",
        "Part of your text was not clear.",
    )


@pytest.mark.parametrize(
    "signature",
    [
        " -Dr Ames",
        " - Sam",
        "\nInes Vale",
        "\n-Dr Jane Ames\nOncology",
        " Sent from my iPhone",
        "\nSam Holt",
        "\nDr Jane Ames",
        "\n-Dr Ray",
        "\nSent from my Google Pixel",
        "\nSent from my iPhone 15 Pro Max",
        "\nEnvoyé depuis mon appareil Galaxy",
        "\nEnviado desde mi teléfono inteligente Samsung Galaxy",
        "\nBien cordialement,\nInes Vale",
        "\nMuchas gracias",
        "\nUn saludo",
    ],
)
def test_a_phones_own_signature_is_left_out_of_free_text_too(signature):
    state, request, _ = converse([each + signature for each in STEPS])
    assert (request, state.form.answers) == (Request("sign_in", PIN), STORED)


@pytest.mark.parametrize("typed", ["Headache\n- Chest Pain", "Sepsis\n- E Coli", "Back - Lower"])
def test_free_text_that_ends_like_a_name_is_kept_whole(typed):
    assert converse([*STEPS[:8], typed])[0].form.answers["ward"] == typed.replace("\n", " ")


def test_an_ending_that_could_be_a_signature_or_an_answer_is_taken_for_neither():
    named = parse_protocol(OPEN + FREE + 'pattern = "[A-Z ]+"' + TRUSTING)
    state, _, _ = converse(["colon rnd 1001 m 59 yes\nInes Vale"], named)
    assert (state.question, set(state.form.answers)) == ("ward", {"sex", "age", "consent"})


@pytest.mark.slow
@pytest.mark.parametrize("remark", NOT_SIGNATURES)
def test_a_remark_does_not_become_a_signature_by_being_sent_again(remark):
    assert not isinstance(converse(["colon rnd 1001 m 59 yes" + remark] * 2, TRUSTED)[1], Request)
    for confirming in ["OK"] if remark.strip() == "-" else ["OK", PIN]:
        texts = ["colon rnd 1001 m 59", "yes", *[confirming + remark] * 2]
        assert not isinstance(converse(texts, TRUSTED)[1], Request)


@settings(max_examples=150)
@given(REMARKS)
def test_a_text_with_a_remark_after_it_never_acts_at_once(remark):
    trusting, command = TRUSTED, "colon rnd 1001 m 59 yes"
    assert not isinstance(converse([command + remark], trusting)[1], Request)
    for confirming in ["OK"] if remark.strip() == "-" else ["OK", PIN]:
        texts = ["colon rnd 1001 m 59", "yes", confirming + remark]
        assert not isinstance(converse(texts, trusting)[1], Request)
    assert not text.only_agrees(trusting, read(trusting, "OK" + remark), lately_asked=False)


@pytest.mark.parametrize("signature", ["\n-Sam", "\n~núria", "\n-山田", "\n--\nSam\nSt Mary's"])
def test_a_signature_that_is_not_a_known_name_is_known_once_it_has_been_seen(signature):
    state, request, _ = converse([each + signature for each in STEPS])
    assert (request, state.form.answers) == (Request("sign_in", PIN), STORED)
    unseen = converse([*STEPS[:-1], PIN + signature])[1]
    assert unseen.asked[0].text == "Not confirmed. To confirm, send no other words."
