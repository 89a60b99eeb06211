"""`ivrs rerandomise`, on a trial in a real database."""

import json
import re
from datetime import UTC, datetime
from statistics import mean

import pytest

from engine.simulation import Allocated, Corrected, Withdrawn
from ivrs.actions.allocation.amend import correct, mark_in_error
from ivrs.actions.allocation.manual import record_manual
from ivrs.actions.core.access import actor_for, operator
from ivrs.actions.identity.people import find_person
from ivrs.errors import Denied
from ivrs.simulation.outcomes import prepare_comparison
from ivrs.store.audit import AuditEntry
from tests.simulation.commands import written
from tests.world import ANSWERS, OPEN

ARMS = 'arms = [{ name = "Observation" }, { name = "Levamisole", ratio = 2 }]'
TREATMENTS = """treatments = [
    { name = "aspirin", levels = ["Aspirin", "No aspirin"] },
    { name = "heparin", levels = ["Heparin", "No heparin"] },
]"""


def enrol(world, count):
    for number in range(1, count + 1):
        world.randomise(f"{number:04}", sex=("Female", "Male")[number % 2])
    return world.subjects()


def run(world, folder, outcomes, *options):
    text = "".join(f"{subject},{value}\n" for subject, value in outcomes)
    path = written(folder, "outcomes.csv", f"subject,outcome\n{text}")
    return world.ivrs("rerandomise", world.trial, path, "--replicates", 999, *options)


def test_a_large_difference_in_means_is_found_and_the_use_is_audited(open_trial, tmp_path):
    subjects = enrol(open_trial, 24)
    values = {s.identifier: s.number % 5 + 20 * (s.arm == "Levamisole") for s in subjects}
    result = json.loads(run(open_trial, tmp_path, values.items(), "--json").stdout)
    groups = [[values[s.identifier] for s in subjects if s.arm == arm] for arm in result["arms"]]
    assert result["difference"] == pytest.approx(mean(groups[0]) - mean(groups[1]))
    assert (result["measure"], result["p_value"]) == ("mean", 0.001)
    [entry] = open_trial.rows(AuditEntry, action="rerandomise")
    assert json.loads(entry.after) == {"unblinded": True, "outcome": "outcome", "subjects": 24}
    assert open_trial.problems() == []


def test_yes_and_no_make_proportions_and_blanks_are_counted(open_trial, tmp_path):
    outcomes = [(s.identifier, ("Yes", "no", "NA")[s.number % 3]) for s in enrol(open_trial, 12)]
    shown = run(open_trial, tmp_path, outcomes).stdout
    assert "Difference in proportions: " in shown
    assert "no outcome, re-randomised but not compared: 4." in shown


def test_the_history_has_every_version_correction_error_and_manual_allocation(open_trial):
    enrol(open_trial, 2)
    open_trial.do("201", correct, "0001", {"age": "40"}, "Misheard")
    open_trial.load(OPEN.replace("0.8", "0.9"), "Tighter balance")
    details = {"site": "01", "answers": ANSWERS, "at": datetime.now(UTC), "reason": "Line down"}
    open_trial.do("201", record_manual, subject="0003", arm="Observation", **details)
    open_trial.do("201", mark_in_error, "0002", "No consent")
    asked = prepare_comparison(
        open_trial.gateway, operator("colon"), b"subject,died\n0002,1\n0003,0\n", "died", ()
    )
    first, _, corrected, by_hand, withdrawn = asked.history
    assert (first.design.method.probability, first.allocation.levels["age"]) == (0.8, "60+")
    assert corrected == Corrected(1, {**first.allocation.levels, "age": "<60"})
    assert isinstance(by_hand, Allocated)
    assert (by_hand.design.method.probability, by_hand.allocation.manual) == (0.9, True)
    assert withdrawn == Withdrawn(2)
    assert asked.outcomes == {2: 1, 3: 0}
    assert len(asked.notes) == 3


def test_a_factorial_trials_margins_can_be_compared(world, tmp_path):
    subjects = enrol(world.set_up(OPEN.replace(ARMS, TREATMENTS)), 12)
    outcomes = [(s.identifier, int(s.arm.endswith("+ Heparin"))) for s in subjects]
    result = json.loads(
        run(world, tmp_path, outcomes, "--arms", "Heparin", "No heparin", "--json").stdout
    )
    assert (result["means"], sum(result["sizes"])) == ([1, 0], 12)
    assert "All 4 arms are re-randomised" in result["notes"][0]
    assert "with --arms" in run(world, tmp_path, outcomes).stderr
    assert "is not an arm" in run(world, tmp_path, outcomes, "--arms", "Heparin", "x").stderr
    assert "both sides" in run(world, tmp_path, outcomes, "--arms", "Heparin", "Aspirin").stderr


def test_every_fault_in_the_outcomes_is_named_and_nothing_is_shown(open_trial, tmp_path):
    enrol(open_trial, 3)
    result = run(open_trial, tmp_path, [("0001", 1), ("0001", 2), ("2", 3), ("0003", "high")])
    assert (result.exit_code, result.stdout) == (1, "")
    assert [line.split(":")[0] for line in result.stderr.splitlines()] == [
        "Row 3",
        "Row 4",
        "Row 5",
    ]
    assert open_trial.rows(AuditEntry, action="rerandomise") == []


def test_a_blinded_administrator_cannot_compare_the_arms(blind_trial):
    with blind_trial.gateway.read() as work:
        admin = actor_for(work, find_person(work, "blind", "201"), "web", "")
    with pytest.raises(Denied):
        prepare_comparison(blind_trial.gateway, admin, b"", "outcome", ())


def survival(world, folder, rows, *options):
    text = "".join(f"{subject},{died},{days}\n" for subject, died, days in rows)
    path = written(folder, "outcomes.csv", f"subject,died,days\n{text}")
    asked = ("--outcome", "died", "--time", "days", "--replicates", 999)
    return world.ivrs("rerandomise", world.trial, path, *asked, *options)


@pytest.mark.slow
def test_a_time_to_event_gives_a_hazard_ratio_and_its_interval(open_trial, tmp_path):
    rows = [
        (
            s.identifier,
            "no" if s.number % 6 == 0 else "yes",
            s.number + 14 * (s.arm == "Levamisole"),
        )
        for s in enrol(open_trial, 30)
    ]
    shown = survival(open_trial, tmp_path, rows, "--adjust").stdout
    ratio = re.search(r"Adjusted hazard ratio of Observation to Levamisole: (\S+)", shown)
    bounds = re.search(r"95% confidence interval: (\S+) to (\S+)", shown)
    assert 1 < float(bounds[1]) < float(ratio[1]) < float(bounds[2])
    assert sum(map(int, re.findall(r"(\d+) with the event", shown))) == 25
    assert "an adjusted log-rank difference" in shown and "still the marginal one" in shown


@pytest.mark.slow
def test_times_that_do_not_fit_their_events_are_named_by_row(open_trial, tmp_path):
    enrol(open_trial, 4)
    rows = [("0001", 1, ""), ("0002", 2, 5), ("0003", 0, -1), ("0004", 1, 3)]
    said = survival(open_trial, tmp_path, rows).stderr
    assert all(each in said for each in ("go together", "must be 1 or yes", "is below 0"))


@pytest.mark.slow
def test_a_third_arm_can_be_held_as_it_was(world, tmp_path):
    three = 'arms = [{ name = "Observation" }, { name = "Levamisole" }, { name = "Both" }]'
    world.set_up(OPEN.replace(ARMS, three))
    effects = {"Observation": 0, "Levamisole": 6, "Both": 500}
    values = [(s.identifier, s.number % 5 + effects[s.arm]) for s in enrol(world, 24)]
    arms = ("--arms", "Levamisole", "Observation")
    assert "add --fix-others" in run(world, tmp_path, values, *arms).stdout
    free, held = (
        json.loads(run(world, tmp_path, values, *arms, "--json", *more).stdout)
        for more in ((), ("--fix-others",))
    )
    assert held["p_value"] < 0.01 < 0.5 < free["p_value"]
    assert held["effect_interval"][0] < 6 < held["effect_interval"][1]
