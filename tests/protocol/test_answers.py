from datetime import date

import pytest

from ivrs.protocol import parse_protocol
from ivrs.protocol.answers import BadAnswer, Ineligible, check_eligible, read_keys, read_typed
from ivrs.protocol.gsm import for_sms
from tests.world import OPEN

TODAY = date(2026, 2, 28)
TRIAL = parse_protocol(
    OPEN
    + """
[[questions]]
name = "weight"
ask = "Weight?"
type = "number"
decimals = 1
eligible = { min = 40 }
[[questions]]
name = "dob"
ask = "Born?"
type = "date"
eligible = { min = 18, max = 85 }
[[questions]]
name = "nodes"
ask = "Nodes?"
type = "choice"
choices = ["0", "1", "2"]
[[questions]]
name = "stage"
ask = "Stage?"
type = "choice"
choices = ["I", "II", "Mild", "Moderate"]
[[factors]]
name = "dob"
cuts = [6.5, 40, 60]
[[factors]]
name = "country"
"""
)


def typed(name, text):
    return read_typed(TRIAL, TRIAL.question(name), text, TODAY)


@pytest.mark.parametrize(
    ("name", "keys", "answer"),
    [
        ("consent", "2", "no"),
        ("nodes", "1", "0"),
        ("age", "064", "64"),
        ("age", "100", "100"),
        ("weight", "72*5", "72.5"),
        ("weight", "72*0", "72"),
        ("dob", "29021960", "1960-02-29"),
    ],
)
def test_keys_become_stored_answers(name, keys, answer):
    assert read_keys(TRIAL.question(name), keys, TODAY) == answer


@pytest.mark.parametrize(
    ("name", "keys", "code"),
    [
        ("sex", "3", "hint_option"),
        ("sex", "0", "hint_option"),
        ("age", "17", "hint_range"),
        ("age", "64*5", "hint_whole"),
        ("weight", "72*55", "hint_decimals"),
        ("weight", "7*2*5", "hint_number"),
        ("weight", "72*", "hint_number"),
        ("dob", "290219", "hint_date"),
        ("dob", "29021961", "hint_no_such_date"),
        ("dob", "01010060", "hint_no_such_date"),
        ("dob", "01032026", "hint_future"),
    ],
)
def test_each_slip_has_its_own_hint(name, keys, code):
    with pytest.raises(BadAnswer) as raised:
        read_keys(TRIAL.question(name), keys, TODAY)
    assert (raised.value.code, raised.value.field) == (code, name)


@pytest.mark.parametrize(
    ("name", "text", "answer"),
    [
        ("consent", "Y", "yes"),
        ("consent", "1", "yes"),
        ("sex", "“FEM”", "Female"),
        ("sex", "2", "Male"),
        ("stage", "i", "I"),
        ("stage", "mo", "Moderate"),
        ("nodes", "1", "1"),
        ("weight", "72,5", "72.5"),
        ("age", "< 60", "<60"),
        ("age", "≥60", "60+"),
        ("age", "６４", "64"),
        ("dob", "1/2/1960", "1960-02-01"),
        ("dob", "40-59", "40-<60"),
    ],
)
def test_typed_answers_are_read_as_people_write_them(name, text, answer):
    assert typed(name, text) == answer == typed(name, answer)


@pytest.mark.parametrize(
    ("name", "text", "code"),
    [
        ("stage", "m", "hint_ambiguous"),
        ("nodes", "3", "hint_option"),
        ("weight", "1,250", "hint_comma"),
        ("weight", "-70", "hint_min"),
        ("age", "6²", "hint_number"),
        ("dob", "60+", "hint_exact"),  # this level holds both the eligible and the ineligible
    ],
)
def test_what_could_mean_two_things_is_not_guessed(name, text, code):
    with pytest.raises(BadAnswer) as raised:
        typed(name, text)
    assert raised.value.code == code


@pytest.mark.parametrize(
    ("born", "eligible"),
    [
        ("2008-02-28", True),
        ("2008-02-29", False),  # 18 on 1 March
        ("1940-03-01", True),  # 85 until tomorrow
        ("1940-02-28", False),
    ],
)
def test_age_limits_turn_on_the_birthday(born, eligible):
    try:
        check_eligible(TRIAL, {"dob": born}, TODAY)
    except Ineligible as failed:
        assert not eligible and "from 18 to 85 years" in str(failed)
    else:
        assert eligible


@pytest.mark.parametrize(
    ("age", "born", "levels"),
    [
        ("59", "1966-03-01", ("<60", "40-<60")),
        ("60", "1966-02-28", ("60+", "60+")),
        ("<60", "2019-09-15", ("<60", "<6.5")),
        ("18", "2019-08-15", ("<60", "6.5-<40")),
    ],
)
def test_a_cut_belongs_to_the_level_above_it(age, born, levels):
    answers = {"sex": "Male", "age": age, "dob": born}
    assert TRIAL.levels(answers, site="01", country="GB", today=TODAY) == {
        "site": "01",
        "country": "GB",
        "sex": "Male",
        "age": levels[0],
        "dob": levels[1],
    }


def test_a_text_is_brought_into_gsm_7_only_if_all_of_it_can_be():
    assert for_sms("“Hôpital” d’été ≥ 2") == '"Hopital" d\'été >= 2'
    assert for_sms("Hôpital Москва") == "Hôpital Москва"
    assert for_sms("10² mg") == "10² mg"
