import codecs

import pytest

from ivrs.errors import Problems, Refusal
from ivrs.protocol import parse_protocol, read_protocol
from ivrs.protocol.checks import warnings
from tests.world import BLIND, OPEN


def problems(text):
    with pytest.raises(Problems) as raised:
        parse_protocol(text)
    return raised.value.problems


def keys(text):
    return sorted(problem.partition(":")[0] for problem in problems(text))


def test_a_sound_file_gives_the_engine_its_design():
    design = parse_protocol(OPEN).design
    assert [(arm.name, arm.ratio) for arm in design.arms] == [("Observation", 1), ("Levamisole", 2)]
    assert [(f.name, f.levels, f.weight) for f in design.factors] == [
        ("sex", ("Female", "Male"), 2),
        ("age", ("<60", "60+"), 1),
    ]


def test_every_problem_is_named_at_once_whatever_its_kind():
    text = (
        OPEN.replace('phone = "+15005550006"', 'phone = "555"\ncolour = "red"')
        .replace("ratio = 2", "ratio = 0")
        .replace('require = "yes"', 'require = "maybe"')
        .replace("min = 18", "min = 180")
        .replace("weight = 2", "wieght = 2")
        .replace("cuts = [60]", 'cuts = [60]\n[[factors]]\nname = "stage"')
        .replace("probability = 0.8", "probability = 1.5")
        .replace('blinding = "open"\n', "")
    )
    assert keys(text) == [
        "arms[2].ratio",
        "blinding",
        "colour",
        "factors[1].wieght",
        "factors[3].name",
        "method.probability",
        "phone",
        "questions[1].require",
        "questions[3].min",
    ]
    assert 'factors[1].wieght: is not a known key. Did you mean "weight"?' in problems(text)


@pytest.mark.parametrize(
    ("old", "new", "key"),
    [
        ("format = 1", "format = 2", "format"),
        ('id = "colon"', 'id = "Colon trial"', "id"),
        ("limit = 1000", 'limit = "1000"', "limit"),
        ("limit = 1000", "limit = true", "limit"),
        ('"[0-9]{4}"', '"[0-9"', "subject.pattern"),
        ('"[0-9]{4}"', '"[0-9]{4}"\nnumbering = "per_site"', "subject.numbering"),
        ('"[0-9]{4}"', '"[0-9]{4}"\nduplicates = ["dob"]', "subject.duplicates"),
        ('type = "number"', 'type = "integer"', "questions[3].type"),
        ('name = "consent"', 'name = "arm"', "questions[1].name"),
        ('["Female", "Male"]', '["Female"]', "questions[2].choices"),
        ('["Female", "Male"]', '["Male", "male"]', "questions[2].choices"),
        ('["Female", "Male"]', '["Female", "Male"]\nmin = 1', "questions[2].min"),
        ("max = 110", "max = 110\neligible = { min = 80, max = 20 }", "questions[3].eligible.min"),
        ("max = 110", "max = 110\neligible = { mn = 18, max = 80 }", "questions[3].eligible.mn"),
        ("max = 110", "max = nan", "questions[3].max"),
        ("cuts = [60]", "", "factors[2].cuts"),
        ("cuts = [60]", "cuts = [60, 40]", "factors[2].cuts"),
        ("cuts = [60]", 'cuts = ["sixty"]', "factors[2].cuts[1]"),
        ("weight = 2", "weight = 0", "factors[1].weight"),
        ('"Levamisole"', '"observation"', "arms[2].name"),
        ("probability = 0.8", "probability = 0.3", "method.probability"),
        ("probability = 0.8", "probability = 0.8\nsizes = [3]", "method.sizes"),
        ('kind = "minimisation"', 'kind = "lottery"', "method.kind"),
        ("[method]", '[kits]\nsupply = "pharmacy"\n[method]', "kits.supply"),
        ("[method]", '[wording.en]\ngreting = "Hi"\n[method]', "wording.en.greting"),
        ("[method]", '[wording.en]\nresult_arm = "Done"\n[method]', "wording.en.result_arm"),
    ],
)
def test_one_fault_gives_one_problem_under_its_own_key(old, new, key):
    assert old in OPEN
    assert keys(OPEN.replace(old, new)) == [key]


def test_a_template_for_blinded_readers_cannot_ask_for_the_arm():
    text = BLIND + '[wording.en]\nrandomisation_body = "{subject} {result} got {arm}"'
    assert "cannot use {arm}" in problems(text)[0]


def test_a_curly_quote_is_named_with_its_line_and_allowed_inside_text():
    assert problems(OPEN.replace('"colon"', "“colon”"))[0].startswith("line 2: has the curly quote")
    assert parse_protocol(OPEN.replace("patient's", "patient’s")).id == "colon"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_file_saved_on_windows_loads(tmp_path, encoding):
    text = OPEN.replace("Colon adjuvant", "Côlon")
    (tmp_path / "t.toml").write_bytes(codecs.encode(text.replace("\n", "\r\n"), encoding))
    assert read_protocol(tmp_path / "t.toml") == parse_protocol(text)


def test_no_break_spaces_and_loose_accents_are_read_as_they_look(tmp_path):
    text = OPEN.replace("Levamisole", "Lévamisole seul")
    (tmp_path / "t.toml").write_text(text.replace(" ", "\xa0").replace("é", "e\u0301"), "utf-8")
    assert read_protocol(tmp_path / "t.toml") == parse_protocol(text)


def test_a_missing_or_huge_file_is_refused_by_name(tmp_path):
    with pytest.raises(Refusal, match="No such file"):
        read_protocol(tmp_path / "t.toml")
    (tmp_path / "t.toml").write_text("#" * 1_000_001)
    with pytest.raises(Refusal, match="over 1,000,000 bytes"):
        read_protocol(tmp_path / "t.toml")


def test_any_value_in_any_place_gives_a_trial_or_problems():
    lines = BLIND.split("\n")
    odd = ['""', "-1", "1e400", "[]", "[[1]]", "{}", "{ a = 1 }", "[{}]", "2020-01-01", "true"]
    refused = 0
    for index, line in enumerate(lines):
        for value in odd if " = " in line else ():
            changed = [*lines[:index], f"{line.partition(' = ')[0]} = {value}", *lines[index + 1 :]]
            try:
                parse_protocol("\n".join(changed))
            except Problems as raised:
                refused += bool(raised.problems)
    assert refused > 250


def test_a_deterministic_rule_and_a_missing_helpline_are_warned_of():
    assert warnings(parse_protocol(OPEN)) == []
    text = OPEN.replace("0.8", "1").replace('helpline = "+442079460000"', "")
    first, second = warnings(parse_protocol(text))
    assert "E9" in first and "helpline" in second
