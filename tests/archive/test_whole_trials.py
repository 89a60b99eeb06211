"""The R checker on trials in which much has happened."""

import re
from contextlib import closing
from datetime import timedelta

import pytest

from ivrs.actions.allocation import envelopes
from ivrs.actions.allocation.amend import correct, correct_date, mark_in_error
from ivrs.actions.allocation.lists import ListRow, add_list
from ivrs.actions.allocation.manual_further import record_further
from ivrs.actions.allocation.randomise import randomise
from ivrs.actions.patients.life import renumber
from ivrs.actions.setup.recovery import reopen
from ivrs.actions.supply.transfers import transfer
from ivrs.store import schema
from tests.actions.shared import with_method
from tests.archive.stranger import Archive, by_hand, closed, eventful, recruit
from tests.changing import ARMS, GAMMA, HEAD, JOINED, QUESTIONS, SECOND, again, enter, started
from tests.release import story
from tests.release.record import recorded, thaw
from tests.world import ANSWERS, BLIND, OPEN, World, settings_for

pytestmark = pytest.mark.slow


def platform(world, method='kind = "minimisation"'):
    """Two periods, arms that only some can have, two further randomisations, and a twin."""

    def file(arms):
        rest = f"{QUESTIONS}[subject]\nsiblings = true\n[method]\n{method}\n{JOINED}{SECOND}"
        return HEAD + arms + rest

    def some(numbers):
        for n in numbers:
            world.gateway.clock.advance(hours=1)
            allergy, bleeding = "yes" if n % 5 == 1 else "no", "no" if n % 4 else "yes"
            site = "02" if n % 3 == 0 and allergy == "no" else "01"
            enter(world, n, site, "103", allergy, str(35 + 11 * n % 50), {"bleeding": bleeding})
            if n % 2:
                again(world, n)

    started(world, file(ARMS))
    some(range(1, 13))
    before = world.gateway.clock()
    enter(world, 50, age="77", answers={"bleeding": "no"}, sibling="2")
    world.do(None, correct, "3", {"age": "75"}, "Misread")
    world.do(None, mark_in_error, "5", "Not a patient")
    world.do(None, mark_in_error, "7", "Not worse", randomisation="second")
    world.gateway.clock.advance(hours=1)
    world.load(
        file(ARMS.replace('only_if = { allergy = "no" }', "closed = true") + GAMMA), "New", True
    )
    some(range(13, 19))
    by_hand(world, "60", arm="Alpha", at=before, answers={"allergy": "yes", "age": "30"})
    by_hand(world, "61", arm="Alpha", answers={"allergy": "no", "age": "31"})
    further = {"subject": "61", "randomisation": "second", "answers": {"worse": "yes"}}
    world.do(
        None, record_further, **further, at=world.gateway.clock(), reason="No line", arm="Wait"
    )
    world.do(None, correct, "1", {"age": "90"}, "Misread")
    world.do(None, renumber, "13", "130", "Mistyped")
    world.do(None, transfer, "14", "02", "Moved house")
    some(range(19, 27))
    return world


@pytest.mark.parametrize(
    "method",
    ['kind = "minimisation"', 'kind = "blocks"\nsizes = [4, 8]', 'kind = "block_urn"\nlimit = 2'],
)
def test_a_stranger_re_derives_a_trial_with_periods_manual_entries_corrections_and_errors(
    method, world, tmp_path
):
    assert (
        "follow from the recorded draws" in Archive.of(platform(world, method), tmp_path).passes()
    )
    archive = Archive.of(closed(world), tmp_path)
    assert "Replayed: 60 drawn, 3 manual, 1 twin.\n" in archive.passes()
    made = archive.rows("events.csv", kind="allocation", randomisation="main")
    assert len({(row["period"], row["available"]) for row in made}) == 6
    assert {row["subject"]: row["period"] for row in made}["60"] == "1"


def test_forced_arms_and_envelopes_of_two_periods(world, tmp_path):
    three = BLIND.replace('"Placebo" }', '"Placebo" }, { name = "Other", ratio = 2 }')
    text = with_method('kind = "blocks"\nsizes = [4]\n[kits]\nshortage = "force"', three)
    world.set_up(text).stock(2, arms=["Verumab"]).stock(
        30, arms=["Placebo", "Other"], sites=["any"]
    )
    world.do(None, envelopes.issue, "02", 3)
    by_hand(world, "1901", site="02", envelope=2)
    recruit(world, range(1, 21))
    world.load(text.replace("cuts = [60]", "cuts = [50]"), "New cuts", True)
    world.stock(9, arms=["Verumab"], sites=["03"]).do(None, envelopes.issue, "03", 12)
    by_hand(world, "1902", site="03", envelope=12)
    assert "secret until closing" in Archive.of(world, tmp_path).passes()
    archive = Archive.of(closed(world), tmp_path)
    assert "Replayed: 20 drawn, 2 envelope.\n" in archive.passes()
    forced = [row for row in archive.rows("events.csv") if row["first_choice"]]
    assert len(forced) > 1
    other = ({"Placebo", "Other"} - {forced[-1]["arm"]}).pop()
    archive.edit("events.csv", {"event": forced[-1]["event"]}, arm=other)
    archive.edit("envelopes.csv", {"subject": "1902"}, subject="1003")
    said = archive.fails()
    assert f"{forced[-1]['subject']}): arm should be {forced[-1]['arm']}." in said
    assert "The envelopes that were opened are not those of the events." in said


def test_packs_are_checked_against_the_code_list_and_said_not_to_be_drawn(world, tmp_path):
    world.set_up(with_method('kind = "simple"\n[kits]\nsupply = "packs"', BLIND)).stock(2)
    for subject, pack in (("1001", "B01X1"), ("1002", "C01X1")):
        world.do("101", randomise, site="01", subject=subject, answers=ANSWERS, pack=pack)
    archive = Archive.of(closed(world), tmp_path)
    assert "and packs, for which nothing was drawn, 2 times" in archive.passes()
    archive.edit("kits.csv", {"code": "B01X1"}, arm="Placebo")
    assert "Subject 1001 was given a kit that is not of their arm." in archive.fails()


DATED = (
    HEAD
    + """
[[arms]]
name = "Témoin, \\"usuel\\""
[[arms]]
name = '-A'  # a spreadsheet would run it
ratio = 1.5
[[arms]]
name = "B\\u00e9ta"
only_if = [{ born = { max = 60 }, site = "01" }, { onset = { above = 3, below = 9.5 } }]
[[ratios]]
only_if.born = { min = 65 }
arms = { 'Témoin, "usuel"' = 0.2, "-A" = 0.7, "Béta" = 0.1 }
[[questions]]
name = "born"
ask = '''Born
when? [[arms]]'''
type = "date"
encrypt = true
[[questions]]
name = "stroke"
ask.en = \"\"\"A "stroke"?\"\"\"
type = "yes_no"
[[questions]]
name = "onset"
ask = "When?"
type = "datetime"
counts = "hours"
only_if = { stroke = true }
[[factors]]
name = "born"
cuts = [60.5, 65]
[[factors]]
name = "onset"
cuts = [4.5]
[method]
kind = "simple"
"""
)


def test_levels_arms_and_ratios_are_worked_out_from_dates_unless_they_are_encrypted(
    world, tmp_path
):
    started(world, DATED)  # on 14 July 2031, at 10:30 in Exeter and 21:30 in Auckland
    births = ["1970-07-14", "1970-07-15", "1966-07-14", "1966-07-15", "1968-02-29", "1971-01-12"]
    onsets = ["06:00", "06:01", "07:30", "07:29", "01:00", "", "01:01"]
    for n in range(21):
        answers = {"born": births[n % 6], "stroke": "yes" if onsets[n % 7] else "no"}
        answers |= {"onset": f"2031-07-14 {onsets[n % 7]}"} if onsets[n % 7] else {}
        site = "02" if n % 4 == 3 else "01"
        world.do("103", randomise, site=site, subject=str(n), answers=answers, distinct=True)
    by_hand(world, "90", arm="-A", answers={"born": "1966-07-14", "stroke": "no"})
    world.do(None, correct_date, "90", world.gateway.clock() - timedelta(days=1), "Wrong day")
    hidden = Archive.of(closed(world), tmp_path)
    assert births[0] not in "".join(
        map(hidden.text, ("events.csv", "audit.csv", "allocations.csv"))
    )
    said = hidden.passes(locale="C")
    for what in ("Levels", "Available arms", "Ratios"):
        assert f"Not checked: {what} that rest on an encrypted answer" in said
    clear = Archive.of(world, tmp_path, "--decrypt")
    assert "encrypted" not in clear.passes(locale="C") + clear.passes()
    clear.edit("events.csv", {"subject": "1"}, answer_born="1950-01-01")
    assert "subject 1): the level of born should be 65+." in clear.fails()


def test_a_custom_function_is_plainly_not_checked_but_its_draws_are(world, tmp_path, monkeypatch):
    package = tmp_path / "site" / "own_methods-1.dist-info"
    package.mkdir(parents=True)
    (package / "METADATA").write_text("Name: own-methods\nVersion: 1\n")
    (package / "entry_points.txt").write_text("[ivrs.functions]\nbiggest = builtins:max\n")
    monkeypatch.syspath_prepend(package.parent)
    archive = Archive.of(
        closed(eventful(world.set_up(with_method('spread = "biggest"', OPEN)))), tmp_path
    )
    assert "from a custom function, which are taken as recorded, 30 times" in archive.passes()
    archive.edit("events.csv", {"subject": "1030"}, draw="0.5")
    assert "subject 1030): draw should be" in archive.fails()


def test_a_lists_unused_slots_are_left_out_until_the_trial_is_closed(world, tmp_path):
    text = with_method('kind = "list"', OPEN)
    rows = [ListRow({"sex": "Female", "age": "60+"}, a) for a in ["Observation", "Levamisole"] * 3]
    world.set_up(text).do(None, add_list, rows)
    world.randomise("1001")
    world.load(text.replace("ratio = 2", "ratio = 1"), "Even", True).do(None, add_list, rows[1:])
    world.randomise("1002", age="70")
    slots = Archive.of(world, tmp_path).rows("lists.csv")
    assert [(s["period"], s["arm"]) for s in slots] == [("1", "Observation"), ("2", "Levamisole")]
    archive = Archive.of(closed(world), tmp_path)
    assert (len(archive.rows("lists.csv")), "2 drawn" in archive.passes()) == (11, True)
    archive.edit("lists.csv", {"period": "2", "position": "1"}, arm="Observation")
    assert "subject 1002): arm should be Observation." in archive.fails()


def test_a_restored_trial_whose_lost_subjects_were_entered_out_of_order(open_trial, tmp_path):
    recruit(open_trial, range(1, 4))
    open_trial.ivrs("backup", tmp_path / "backup")
    lost = {n: open_trial.randomise(f"100{n}", age=f"{n}0").arm for n in range(4, 8)}
    empty = World.__new__(World)
    empty.settings = settings_for(tmp_path / "restored")
    empty.ivrs("restore", tmp_path / "backup")
    with closing((world := World(empty.settings)).gateway):
        story.turn_to(world, "colon")
        for n in (4, 7, 6):
            by_hand(world, f"100{n}", number=n, arm=lost[n], answers=ANSWERS | {"age": f"{n}0"})
            world.do(None, correct, f"100{n}", {"sex": "Male"}, "Misheard")
        world.do(None, reopen, "Reconciled")
        recruit(world, range(8, 14))
        said = Archive.of(closed(world), tmp_path).passes()
    assert "Replayed: 10 drawn, 2 manual.\n" in said
    assert "Not checked: Numbers that were passed over.\n" in said


def test_odd_names_and_numbers_that_changed_hands_pass(world, tmp_path):
    asked = "".join(
        f'[[questions]]\nname = "{name}"\nask = "What?"\ntype = "text"\n'
        for name in ("period", "sibling_of", "available_1")
    )
    world.set_up(OPEN.replace("Levamisole", "=L\u00e9va, 'B' #2") + asked)
    for n, text in enumerate(["=1+1", "'-2", 'Zo\u00eb "Z", \\n', "NA", "\U0001f600 [x]"]):
        world.randomise(f"100{n}", period=text, sibling_of="7", available_1="@a")
    world.do(None, correct, "1001", {"period": "+3"}, 'A reason, "quoted"')
    for old, new in (("1001", "1009"), ("1002", "1001"), ("1009", "1002")):
        world.do(None, renumber, old, new, "Swapped")
    world.do(None, transfer, "1001", "02", "Moved house")
    world.do(None, mark_in_error, "1002", "Not a patient")
    assert "Replayed: 5 drawn." in Archive.of(closed(world), tmp_path).passes(locale="C")


def test_no_draw_is_put_down_to_a_version_that_had_been_replaced(open_trial, tmp_path):
    open_trial.load(OPEN.replace("+442079460000", "+442079460001"), "Helpline").randomise("1001")
    archive = Archive.of(closed(open_trial), tmp_path)
    archive.edit("events.csv", {"subject": "1001"}, version="1")
    assert "has the wrong version or period" in archive.fails()


def test_a_trial_with_nobody_in_it_passes(open_trial, tmp_path):
    assert "Allocations: 0." in Archive.of(closed(open_trial), tmp_path).passes()


def test_a_stranger_re_derives_the_released_trials_and_is_told_that_their_commitment_is_late(
    tmp_path,
):
    schema.upgrade(settings := thaw(tmp_path / "data"))
    with closing((world := World(settings)).gateway):
        story.afterwards(world, recorded("held"))
        for trial in story.TRIALS:
            count = len(story.turn_to(world, trial).subjects())
            said = Archive.of(closed(world), tmp_path).passes()
            assert re.search(r"Commitment \w{64}, made at .*, late\.", said)
            assert f"allocations before its commitment, {count} times" in said
            assert ("before the arms in stock were recorded" in said) == (trial == "factorial")
