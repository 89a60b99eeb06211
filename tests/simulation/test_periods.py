"""Simulation and re-randomisation where arms come and go, or do not suit every patient."""

import json
import random
from collections import Counter
from datetime import UTC, datetime
from statistics import mean

import numpy as np
import pytest

from engine import keyed_draw
from engine.simulation import Allocated
from engine.simulation.rerandomisation import redraw
from ivrs.actions.allocation.amend import correct, mark_in_error
from ivrs.actions.allocation.further import randomise_further
from ivrs.actions.allocation.manual import record_manual
from ivrs.actions.allocation.randomise import randomise
from ivrs.actions.setup.trials import seed_of
from ivrs.protocol import read_protocol
from ivrs.simulation.report import simulation_report
from ivrs.simulation.stored import stored_history
from ivrs.store.allocations import Allocation
from tests.simulation.commands import figures, refusal, rows_of, simulate, written

pytestmark = pytest.mark.slow

MINIMISED = 'kind = "minimisation"\nprobability = 0.8\nrun_in = 3'
BLOCKS = 'kind = "blocks"\nsizes = [{}]'
SIMPLE = 'kind = "simple"'
CARE, A, B = '{ name = "Care", required = true }', '{ name = "A" }', '{ name = "B" }'
CLOSED_A = '{ name = "A", closed = true }'
A_IF = '{ name = "A", only_if = { allergy = "no" } }'
DOUBLE_B = '{ name = "B", ratio = 2 }'
SECOND = """
[[randomisations]]
name = "second"
after = "main"
only_if = { main = ["A", "B"] }
arms = [{ name = "Stop" }, { name = "Go" }, { name = "More", only_if = { main = "B" } }]
factors = [{ name = "main" }, { name = "sex" }]
method = { kind = "minimisation", probability = 0.8 }
"""
ONSET = """
[[questions]]
name = "onset"
ask = "When did it begin?"
type = "datetime"
counts = "hours"
max = 48
"""


def trial(*arms, method=MINIMISED, factors=("sex",), more=""):
    listed = ", ".join(each if "{" in each else f'{{ name = "{each}" }}' for each in factors)
    return f"""format = 1
id = "platform"
name = "Platform"
phone = "+15005550006"
blinding = "open"
arms = [{", ".join(arms)}]
factors = [{"" if method == SIMPLE else listed}]
[method]
{method}
[[questions]]
name = "sex"
ask = "Sex?"
type = "choice"
choices = ["Female", "Male"]
[[questions]]
name = "allergy"
ask = "Any allergy?"
type = "yes_no"
{more}"""


@pytest.fixture
def file(tmp_path):
    names = (f"{n}.toml" for n in range(1, 100))
    return lambda *arms, **more: written(tmp_path, next(names), trial(*arms, **more))


def sized(subjects, replicates):
    return "--subjects", subjects, "--replicates", replicates, "--cores", 1


def test_whole_blocks_give_the_concurrent_controls_that_are_worked_by_hand(file):
    """20 subjects at 1:1, 30 at 1:1:1, and 18 at 1:2 once A has closed."""
    first, second, third = (
        file(*arms, method=BLOCKS.format(size), factors=())
        for *arms, size in ((CARE, A, 2), (CARE, A, B, 3), (CARE, CLOSED_A, DOUBLE_B, 3))
    )
    schedule = first, "--period", f"20:{second}", "--period", f"50:{third}", *sized(68, 5)
    [found] = figures(*schedule)
    arms = found["by_arm"]
    assert {arm: each["subjects"]["mean"] for arm, each in arms.items()} == {
        "Care": 10 + 10 + 6,
        "A": 10 + 10,
        "B": 10 + 12,
    }
    assert arms["A"]["concurrent_controls"] == {"mean": 20, "p5": 20, "p95": 20}
    assert arms["B"]["concurrent_controls"]["mean"] == 10 + 6
    assert arms["B"]["overall"]["design"]["worst"] == 0 < arms["B"]["overall"]["simple"]["mean"]
    assert [stage["period"] for stage in found["stages"]] == [1, 2, 3]
    [against_a] = figures(*schedule, "--control", "A")
    assert against_a["by_arm"]["B"]["concurrent_controls"]["mean"] == 10
    assert "Arms from subject 51: Care, B (1:2)" in simulate(*schedule).stdout


def test_a_guesser_is_right_three_times_in_four_with_blocks_of_two(file):
    [found] = figures(
        file(CARE, A, method=BLOCKS.format(2), factors=()), "--control", "A", *sized(10, 2)
    )
    assert (found["guessed"], found["guessed_if_simple"]) == (0.75, 0.5)
    assert found["certain"] == 0.5
    arm = found["by_arm"]["Care"]
    assert (arm["overall"]["design"]["worst"], arm["largest"]["mean"]) == (0, 1)


def test_a_new_period_abandons_open_blocks_and_a_lesser_amendment_does_not(file, tmp_path):
    def places(later):
        first = file(CARE, A, method=BLOCKS.format(4), factors=())
        _, rows = rows_of(tmp_path, first, "--period", f"3:{later}", *sized(5, 1))
        return [(row["period"], row["block_position"]) for row in rows[2:]]

    lesser = file(CARE, A, method=BLOCKS.format(6), factors=())
    assert places(lesser) == [("1", "3"), ("1", "4"), ("1", "1")]
    unequal = file(CARE, '{ name = "A", ratio = 2 }', method=BLOCKS.format(6), factors=())
    assert places(unequal) == [("1", "3"), ("2", "1"), ("2", "2")]


def test_the_figures_follow_from_the_rows_by_a_plain_count(file, tmp_path):
    factors = ("sex", "allergy")
    first, later = file(CARE, B, factors=factors), file(CARE, B, A_IF, factors=factors)
    found, rows = rows_of(tmp_path, first, "--period", f"15:{later}", *sized(60, 8))
    offered = [row for row in rows if row["available_3"] == "yes"]
    assert offered == [r for r in rows if int(r["number"]) > 15 and r["factor_allergy"] == "no"]
    assert {float(row["probability_3"]) for row in rows if row not in offered} == {0}
    counts = Counter((row["replicate"], row["factor_sex"], row["arm"]) for row in offered)
    gaps = [abs(counts[r, s, "A"] - counts[r, s, "Care"]) for r, s in {key[:2] for key in counts}]
    own = found["by_arm"]["A"]
    assert own["concurrent_controls"]["mean"] == sum(r["arm"] == "Care" for r in offered) / 8
    assert own["within"]["sex"]["design"]["mean"] == pytest.approx(mean(gaps))
    assert own["within"]["sex"]["design"]["worst"] == max(gaps)


def test_a_cohorts_answers_decide_who_is_refused_for_too_few_arms(file, tmp_path):
    """Of five patients, one is ineligible; of the other four, one cannot have A."""
    early = '[[eligibility]]\nname = "early"\nonly_if = { onset = { below = 4.5 } }'
    text = "sex,allergy,onset\nFemale,no,1\nMale,no,4.4\nMale,no,0\nMale,yes,2\nFemale,yes,4.5\n"
    cohort = written(tmp_path, "cohort.csv", text)
    [found] = figures(file(CARE, A_IF, more=ONSET + early), "--cohort", cohort, *sized(500, 8))
    assert found["too_few_arms"] == pytest.approx(1 / 4, abs=0.02)
    assert found["stages"][0]["ineligible"] == pytest.approx(1 / 5, abs=0.02)


def test_an_arm_that_is_at_one_named_site_goes_to_that_site_alone(file, tmp_path):
    local = '{ name = "B", only_if = { site = "EX1", country = "GB" } }'
    _, rows = rows_of(tmp_path, file(CARE, A, local), "--sites", 3, *sized(60, 2))
    assert {row["site"] for row in rows} == {"EX1", "1", "2"}
    assert {row["site"] for row in rows if row["arm"] == "B"} == {"EX1"}


def test_each_stratum_is_drawn_by_its_own_decimal_ratios(file):
    women = '[[ratios]]\nonly_if = { sex = "Female" }\narms = { Care = 0.1, A = 0.9 }'
    path = file(CARE, '{ name = "A", ratio = 0.25 }', method=SIMPLE, more=women)
    [found] = figures(path, *sized(500, 8))
    assert found["by_arm"]["A"]["subjects"]["mean"] / 500 == pytest.approx(0.55, abs=0.025)


def test_criteria_and_questions_asked_only_sometimes_shape_the_mix_of_levels(file, tmp_path):
    """Of four equally likely kinds, men with no allergy are out. Only women are asked the onset."""
    more = f"""{ONSET}only_if = {{ sex = "Female" }}
[[eligibility]]
name = "either"
only_if = [{{ sex = "Female" }}, {{ allergy = "yes" }}]"""
    path = file(CARE, A, factors=("sex", '{ name = "onset", cuts = [6] }'), more=more)
    found, rows = rows_of(tmp_path, path, *sized(300, 10))
    assert "Patients left out (not eligible): 25.0%." in found["source"]
    mix = Counter((row["factor_sex"], row["factor_onset"]) for row in rows)
    kinds = ("Female", "<6"), ("Female", "6+"), ("Male", "Not asked")
    assert {kind: n / 3000 for kind, n in mix.items()} == pytest.approx(
        dict.fromkeys(kinds, 1 / 3), abs=0.03
    )


def test_a_specification_gives_days_and_hours_as_numbers(file, tmp_path):
    fields = {"onset": {"type": "int", "min": 0, "max": 9}}
    spec = written(tmp_path, "spec.json", json.dumps({"fields": fields}))
    days = ONSET.replace("datetime", "date").replace("hours", "days")
    for question in (ONSET, days):
        path = file(CARE, A, factors=('{ name = "onset", cuts = [2] }',), more=question)
        _, rows = rows_of(tmp_path, path, "--spec", spec, *sized(200, 10))
        assert mean(row["factor_onset"] == "<2" for row in rows) == pytest.approx(0.2, abs=0.03)


def test_a_closed_arm_gets_nobody_and_keeps_its_columns(file, tmp_path):
    found, rows = rows_of(tmp_path, file(CARE, CLOSED_A, B, method=SIMPLE), *sized(20, 1))
    assert found["arms"] == ["Care", "B"] == sorted({row["arm"] for row in rows}, reverse=True)
    assert [float(rows[0][f"probability_{k}"]) for k in (1, 2, 3)] == [0.5, 0, 0.5]


def test_a_further_randomisation_takes_the_earlier_arms_that_qualify(file, tmp_path):
    path = file(CARE, A, DOUBLE_B, more=SECOND)
    found, rows = rows_of(tmp_path, path, "--randomisation", "second", *sized(300, 5))
    assert found["stages"][0]["ineligible"] == pytest.approx(1 / 4, abs=0.03)
    assert mean(row["factor_main"] == "B" for row in rows) == pytest.approx(2 / 3, abs=0.04)
    assert {row["factor_main"] for row in rows if row["arm"] == "More"} == {"B"}
    assert "drawn by its ratio alone" in found["left_out"][-1]


def test_what_is_left_out_is_said_and_a_simple_trial_hears_nothing_of_it(file):
    more = '[subject]\nsiblings = true\n[[caps]]\nname = "few"\nlimit = 5\n' + SECOND
    for arm in (A, A_IF):
        shown = " ".join(simulate(file(CARE, arm, B, more=more), *sized(9, 2)).stdout.split())
        for words in ("Left out: The caps (few)", "Twins:", "other randomisations (second)"):
            assert words in shown
    assert "Left out" not in simulate(file(CARE, A), *sized(9, 2)).stdout


def test_the_web_report_gives_concurrent_controls_and_says_when_it_runs_fewer(file, monkeypatch):
    monkeypatch.setattr("ivrs.simulation.report._MOST_SCHEDULED", 100)
    page = simulation_report(read_protocol(file(CARE, A_IF, B)), subjects=20, replicates=50)
    for words in ("Subjects and concurrent controls", "5, from seed 1", "Replicates beyond 5"):
        assert words in page


def test_probabilities_are_compared_and_cores_change_nothing(file, monkeypatch):
    monkeypatch.setattr("ivrs.simulation.concurrency._SUBJECTS_IN_BATCH", 100)
    arguments = file(CARE, A_IF, B), "--probability", "0.6,1", *sized(50, 6)
    loose, tight = figures(*arguments)
    assert loose["guessed"] < 0.62 < tight["guessed"]
    assert figures(*arguments, "--cores", 2) == [loose, tight]
    assert "2. 1.toml, probability 1 " in simulate(*arguments).stdout.split("against pred")[1]


def test_the_forecast_gives_no_kit_for_an_arm_that_nobody_could_have(file, tmp_path):
    """Everybody is allergic, so A's first stock is all that is ever sent of it."""
    rule = '[kits]\nrules = [{ question = "onset", below = 6, count = 1 }]\n'
    path = file(CARE, A_IF, B, more=ONSET + rule + SECOND + "[randomisations.kits]\n")
    cohort = written(tmp_path, "cohort.csv", "sex,allergy\nFemale,yes\nMale,yes\n")
    [found] = figures(path, "--cohort", cohort, "--sites", 1, "--recruitment", 4, *sized(40, 2))
    [setting] = found["forecast"]["settings"]
    sent = {each["arm"]: each["mean"] for each in setting["kits_needed_by_arm"]}
    assert (sent.keys(), sent["A"]) == ({"Care", "A", "B"}, 4)
    assert sent["Care"] + sent["B"] >= 40


def test_a_schedule_that_a_real_trial_could_not_follow_is_refused(file, tmp_path):
    first, later, size = file(CARE, A), file(CARE, A, B), sized(30, 1)
    nobody = written(tmp_path, "cohort.csv", "sex,allergy\nFemale,yes\n")
    for words, *arguments in (
        ("a colon", first, "--period", later),
        ("Raise --subjects", first, "--period", f"30:{later}"),
        ("in order", first, "--period", f"9:{later}", "--period", f"9:{later}"),
        ("closed = true", later, "--period", f"9:{first}"),
        ("amends one trial", first, later, "--period", f"9:{later}"),
        ("Leave out --period", first, "--period", f"9:{later}", "--recruitment", 1),
        ("not an open arm", first, "--control", "B"),
        ('no randomisation called "x"', first, "--randomisation", "x"),
        ("Hardly any", file(CARE, A_IF), "--cohort", nobody),
    ):
        assert words in refusal(*arguments, *size)


def enter(world, number, allergy="no", sex="Female", **more):
    answers = {"sex": sex, "allergy": allergy}
    world.do("101", randomise, site="01", subject=str(number), answers=answers, **more)


def replayed(world, name="main"):
    """The arms that the test's own replay gives, from the trial's own draws."""
    with world.gateway.read() as work:
        history = stored_history(work, world.protocol.part(name))
        seed = seed_of(work, world.trial, name)
    made = {e.allocation.number: e for e in history if isinstance(e, Allocated)}

    def draws(number):
        streams = "manual" if made[number].sibling else "arm", "block size"
        return tuple(np.array([keyed_draw(seed, stream, number)]) for stream in streams)

    return [(made[n].design.virtual_names[k], k + 1) for n, [k] in redraw(history, 1, draws)]


def arm_of(world, number):
    [made] = world.rows(Allocation, randomisation="main", number=number)
    return made.arm


def stored(world, name="main"):
    rows = sorted(world.rows(Allocation, randomisation=name), key=lambda row: row.number)
    return [(row.arm, row.evidence["virtual_arm"]) for row in rows]


def test_the_trials_own_draws_give_its_allocations_again_through_every_period(world):
    more = "[subject]\nsiblings = true\n" + SECOND
    women = '[[ratios]]\nonly_if = { sex = "Female" }\narms = { Care = 0.1, B = 0.9 }\n'
    files = (
        trial(CARE, A_IF, B, more=more),
        trial(CARE, A_IF, DOUBLE_B, more=more).replace('"Male"]', '"Male", "Other"]'),
        trial(CARE, A_IF, B, method=BLOCKS.format("3, 6"), more=more),
        trial(CARE, CLOSED_A, B, method=SIMPLE, more=women + more),
    )
    chance, number = random.Random(1), 0
    world.set_up(files[0])
    for period, text in enumerate(files):
        if period:
            text = text.replace('"Male"]', '"Male", "Other"]')
            world.load(text, "The next period", new_period=True)
            world.do("201", correct, str(number - 1), {"sex": "Other"}, "Misheard")
        for number in range(20 * period + 1, 20 * period + 21):
            sex = chance.choice(["Female", "Male"])
            if number % 20 == 8:
                answers = {"sex": sex, "allergy": "no"}
                by_hand = {"answers": answers, "at": datetime.now(UTC), "reason": "Line down"}
                world.do("201", record_manual, site="01", subject=str(number), arm="B", **by_hand)
            elif number % 5 == 1 and 1 < number < 60:
                enter(world, number, "no", sex, sibling=str(number - 1))
            else:
                enter(world, number, chance.choice(["yes", "no", "no"]), sex)
            if number % 20 == 10:
                world.do("201", mark_in_error, str(number - 3), "No consent")
                world.do("201", correct, str(number), {"sex": "FM"[sex == "Female"]}, "Misheard")
            elif number % 20 != 7 and arm_of(world, number) != "Care":
                further = {"subject": str(number), "randomisation": "second", "answers": {}}
                world.do("101", randomise_further, **further)
    assert (len(stored(world)), world.problems()) == (80, [])
    assert replayed(world) == stored(world)
    assert replayed(world, "second") == stored(world, "second")
    assert len(stored(world, "second")) > 30


def rerandomised(world, folder, outcomes, *options):
    text = "".join(f"{subject},{value}\n" for subject, value in outcomes.items())
    path = written(folder, "outcomes.csv", f"subject,outcome\n{text}")
    return world.ivrs("rerandomise", world.trial, path, "--replicates", 4000, "--json", *options)


def test_the_p_value_is_that_of_an_enumeration_among_concurrent_subjects(world, tmp_path):
    """Subjects 1 and 2 come before A opens, and 6 and 7 cannot have it. 3, 4 and 5 are one block
    of Care, A and B, and 8 is the twin of whoever got A.

    With the outcomes 10 and 6 for that pair, 0 for the control and 3 for B, the three have means of
    8, 0 and 3. Of the block's six orders, two give a difference of 8, and the others 5 or 3.
    """
    twins = "[subject]\nsiblings = true\n"
    world.set_up(trial(CARE, B, method=BLOCKS.format(2), factors=(), more=twins))
    for number in (1, 2):
        enter(world, number)
    later = trial(CARE, B, A_IF, method=BLOCKS.format(3), factors=(), more=twins)
    world.load(later, "A opens", new_period=True)
    for number in range(3, 8):
        enter(world, number, "no" if number < 6 else "yes")
    block = {arm: number for number, (arm, _) in enumerate(stored(world)[2:5], 3)}
    enter(world, 8, sibling=str(block["A"]))
    outcomes = dict.fromkeys(range(1, 8), 100) | {block["A"]: 10, block["Care"]: 0, block["B"]: 3}
    result = json.loads(
        rerandomised(world, tmp_path, outcomes | {8: 6}, "--arms", "A", "Care").stdout
    )
    assert (result["sizes"], result["difference"]) == ([2, 1], 8)
    assert result["p_value"] == pytest.approx(2 / 6, abs=0.025)
    assert result["notes"][:2] == [
        "Subjects who could not have had both arms, and are not compared: 4.",
        "Twins, given the arm that their sibling draws: 1.",
    ]


def test_arms_that_were_never_open_together_are_not_compared(world, tmp_path):
    enter(world.set_up(trial(CARE, A)), 1)
    enter(world.load(trial(CARE, CLOSED_A, B), "B replaces A", new_period=True), 2)
    result = rerandomised(world, tmp_path, {1: 0, 2: 1}, "--arms", "A", "B")
    assert "Nobody could have had either A or B." in result.stderr


def test_a_further_randomisation_is_tested_among_its_own_subjects(world, tmp_path):
    world.set_up(trial(CARE, A, B, more=SECOND))
    for number in range(1, 16):
        enter(world, number)
        if arm_of(world, number) != "Care":
            world.do(
                "101", randomise_further, subject=str(number), randomisation="second", answers={}
            )
    second = {row.identifier: row.arm for row in world.rows(Allocation, randomisation="second")}
    outcomes = {n: {"Go": 5, "Stop": 1}.get(second.get(str(n)), 99) for n in range(1, 16)}
    options = "--randomisation", "second", "--arms", "Go", "Stop"
    result = json.loads(rerandomised(world, tmp_path, outcomes, *options).stdout)
    counts = Counter(second.values())
    assert (result["sizes"], result["means"]) == ([counts["Go"], counts["Stop"]], [5, 1])
