"""Restricted methods, sufficient balance and minimisation's further keys, in a running trial."""

import csv
import re
from datetime import date

import pytest

import engine
from ivrs.actions.allocation.amend import correct, mark_in_error
from ivrs.actions.allocation.loading import check_trial
from ivrs.actions.allocation.manual import record_manual
from ivrs.actions.oversight.balance import balance
from ivrs.actions.setup.specification import in_plain_words
from ivrs.errors import Problems
from ivrs.protocol.changes import period_changes
from tests.changing import ARMS, GAMMA, HEAD, QUESTIONS, enter, made, started
from tests.web.visitors import visitor
from tests.world import SEED

TWO = '[[arms]]\nname = "Control"\n[[arms]]\nname = "Alpha"\n'
ROOT_TWO = TWO + GAMMA + "ratio = 1.414214\n"
UNCUT = QUESTIONS.replace(
    "cuts = [60]", '[[factors]]\nname = "allergy"\n[[factors]]\nname = "site"'
)
BY_ALLERGY = QUESTIONS.replace(
    'factors]]\nname = "age"\ncuts = [60]', 'factors]]\nname = "allergy"'
)
BORN = '[[questions]]\nname = "born"\nask = "Born?"\ntype = "date"\nencrypt = true\n'
VOTES = 'kind = "sufficient_balance"'


def trial(method, arms=TWO, questions=QUESTIONS):
    return f"{HEAD}{arms}{questions}[method]\n{method}\n"


TRIALS = {
    "big stick": trial('kind = "big_stick"\nlimit = 2', ARMS),
    "Chen": trial('kind = "big_stick"\nlimit = 2\nprobability = 0.7\ngenerator = "knuth"'),
    "maximal": trial('kind = "maximal"\nlimit = 2'),
    "block urn": trial('kind = "block_urn"\nlimit = 2', ARMS),
    "mass urn": trial('kind = "mass_urn"\nalpha = 4', ROOT_TWO),
    "urn": trial('kind = "urn"\nalpha = 0\nbeta = 1.5', ARMS),
    "sufficient": trial(f"{VOTES}\nthreshold = 0.6\nrun_in = 2", TWO, UNCUT),
    "Hu and Hu": trial("overall_weight = 0.2\nstratum_weight = 0.4", ARMS),
    "scope": trial('scope = "allergy"', ARMS),
    "scope by cuts": trial('scope = "age"\nscope_cuts = [50]', TWO, BY_ALLERGY),
}


def exported(world, tmp_path, *options):
    world.ivrs("export", "plat", "allocations", *options, "-o", str(tmp_path / "out.csv"))
    text = (tmp_path / "out.csv").read_text("utf-8-sig")
    (tmp_path / "out.csv").unlink()
    return list(csv.DictReader(text.splitlines()))


@pytest.mark.slow
@pytest.mark.parametrize("text", TRIALS.values(), ids=TRIALS)
def test_a_trial_with_every_kind_of_event_follows_the_engine_and_verifies(world, text, tmp_path):
    started(world, text)
    by_hand = {"site": "01", "arm": "Control", "reason": "Line down"}
    for n in range(1, 17):
        if n == 5:
            answers, at = {"allergy": "no", "age": "33"}, world.gateway.clock()
            world.do(None, record_manual, **by_hand, subject="5", answers=answers, at=at)
        else:
            enter(world, n, allergy="yes" if n % 3 == 0 else "no", age=str(20 + n * 37 % 60))
        if n == 8:
            world.do(None, correct, "2", {"age": "99", "allergy": "yes"}, "Misread")
            world.do(None, mark_in_error, "4", "Not eligible")
        if n == 13:
            world.load(text.replace('"Control"\n', '"Control"\nlabel = "Usual"\n'), "Label", False)
    assert world.problems() == []

    part, tallies = check_trial(text), {}
    rows = made(world)
    for row in rows:
        stored = engine.Allocation.from_dict(row.evidence)
        design, tally = part.design_for(row.available), tallies.setdefault(str(row.available), {})
        if not row.manual:
            assert stored == engine.decide(design, tally, stored.levels, SEED, row.number)
        engine.record(design, tally, stored)
        if row.number == 8:
            second, fourth = rows[1].evidence, rows[3].evidence
            new = part.levels(
                {"age": "99", "allergy": "yes"}, site="01", country="GB", today=row.day
            )
            design, tally = part.design_for(rows[1].available), tallies[str(rows[1].available)]
            engine.correct(design, tally, second["levels"], new, second["virtual_arm"])
            engine.withdraw(design, tally, fourth["levels"], fourth["virtual_arm"])
    assert [row["arm"] for row in exported(world, tmp_path, "--unblinded")] == [r.arm for r in rows]


@pytest.mark.slow
def test_a_new_period_starts_a_restricted_method_from_zero(world):
    text = trial('kind = "big_stick"\nlimit = 1')
    started(world, text)
    enter(world, 1)
    world.load(text.replace("big_stick", "block_urn"), "Another method", True)
    for subject in (2, 3):
        enter(world, subject)
    assert [max(row.evidence["probabilities"]) for row in made(world)] == [0.5, 0.5, 1]
    assert world.problems() == []


@pytest.mark.slow
def test_p_values_are_for_the_unblinded_and_a_number_is_balanced_by_its_mean(world, tmp_path):
    started(world, trial(VOTES, TWO, UNCUT))
    ages = {"Control": (62, 70, 75, 68, 80, 73), "Alpha": (55, 64, 60, 71, 58, 66)}
    for arm, age in [(name, each) for name in ages for each in ages[name]]:
        entry = {"site": "01", "arm": arm, "reason": "Line down", "at": world.gateway.clock()}
        answers = {"allergy": "no", "age": str(age)}
        world.do(None, record_manual, **entry, subject=str(age), answers=answers)
    assert world.do(None, balance, check_trial(trial(VOTES, TWO, UNCUT))).rows[-1] == [
        *("age", "Mean", "71.33", "62.33", "66.83")
    ]
    enter(world, 1, age="78")
    last = exported(world, tmp_path, "--unblinded")[-1]
    assert float(last["p_value_age"]) == pytest.approx(0.026763, abs=5e-7)
    assert (last["factor_age"], last["p_value_allergy"], last["probability_1"]) == ("78", "", "0.3")
    rows = visitor(world, "601").get("reports/evidence").rows
    assert any("age: p = 0.02676" in cell for row in rows for cell in row)
    assert "p_value_age" not in exported(world, tmp_path)[-1]
    world.ivrs("export", "plat", "workbook", "--unblinded", "-o", str(tmp_path / "w.xlsx"))
    assert (tmp_path / "w.xlsx").exists()


def test_an_encrypted_date_of_birth_is_balanced_by_the_years_completed():
    part = check_trial(trial(VOTES, TWO, BORN + '[[factors]]\nname = "born"\n'))
    levels = part.levels({"born": "1960-07-02"}, site="", country="", today=date(2030, 7, 1))
    assert levels["born"] == "69"


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        (trial('kind = "big_stick"'), "method.limit: give the most"),
        (trial('kind = "urn"\nalpha = 1'), "method.beta: give the balls"),
        (trial('kind = "maximal"\nlimit = 2\nalpha = 1'), "method.alpha: does not apply"),
        (trial('kind = "maximal"\nlimit = 2', ARMS), "two arms at 1:1"),
        (trial('kind = "block_urn"\nlimit = 2', ROOT_TWO), "must be a whole number"),
        (trial('kind = "big_stick"\nlimit = 2', TWO, UNCUT), "cuts: is needed"),
        (trial('scope = "alergy"'), "method.scope: "),
        (trial('scope = "age"'), "both the scope and a factor"),
        (trial('scope = "age"', TWO, BY_ALLERGY), "Add scope_cuts"),
        (trial('scope = "allergy"\nscope_cuts = [1]'), "method.scope_cuts: applies to"),
        (trial('scope = "site"\nscope_cuts = [1]'), "method.scope_cuts: applies only"),
        (trial("stratum_weight = -1"), "method.stratum_weight"),
        (trial(VOTES, TWO, UNCUT.replace("min = 18", "encrypt = true")), "give the encrypted"),
        (trial(VOTES, TWO, UNCUT.replace("min = 18", 'only_if = { allergy = "no" }')), "everybody"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_a_fault_in_the_trial_file_is_named(text, fault):
    with pytest.raises(Problems, match=re.escape(fault)):
        check_trial(text)


@pytest.mark.parametrize(
    ("name", "old", "new", "keys"),
    [
        ("maximal", "limit = 2", "limit = 4", []),
        ("sufficient", "0.6", "0.2", []),
        ("Hu and Hu", "0.4", "3", []),
        ("Hu and Hu", "0.4", "0", ["method.stratum_weight"]),
        ("scope by cuts", "[50]", "[51]", ["method.scope_cuts"]),
        ("scope", 'scope = "allergy"', "", ["method.scope"]),
    ],
)
def test_only_a_change_to_what_is_counted_needs_a_period(name, old, new, keys):
    changes = period_changes(check_trial(TRIALS[name]), check_trial(TRIALS[name].replace(old, new)))
    assert [key for key, _ in changes.get("main", [])] == keys


@pytest.mark.slow
def test_a_limit_is_kept_from_those_who_may_not_see_the_design(world):
    started(world, trial('kind = "big_stick"\nlimit = 37'))
    told = {number: str(world.do(number, in_plain_words)) for number in ("201", "601")}
    assert "limit 37" in told["601"]
    assert "The big stick" in told["201"]
    assert "37" not in told["201"]
