"""Each thing that docs/inference.md says can still be inferred, and those it says cannot."""

from collections import Counter
from itertools import repeat

import pytest

from ivrs.actions.core.access import operator
from ivrs.actions.supply.batches import recall
from ivrs.actions.supply.kit_updates import KitChange, update_kits
from ivrs.actions.supply.orders import Planner
from ivrs.actions.supply.resupply import warn_of_supply
from ivrs.protocol import lots
from tests.observer.logic import same
from tests.observer.manuals import TO_THE_END
from tests.observer.observer import observe
from tests.observer.paperwork import unexplained
from tests.observer.playing import ADMIN, Trial
from tests.observer.record import played
from tests.observer.solver import Certainties, certainties
from tests.observer.supplied import SuppliedTrial, supplied

pytestmark = pytest.mark.slow


def kits_are_linked_to(trial, subject):
    """Whether it is certain of each kit on the shelf if it is of the subject's arm."""
    observer = observe(trial.record())
    names = [subject, *observer.shelf("Exeter", 0)]
    return len(names) > 2 and certainties(observer.facts, names).groups == [names]


def test_a_further_kit_that_is_refused_shows_that_the_kits_left_are_of_the_other_arm(world):
    trial = Trial(world, 1, 1)
    trial.move(trial.pack(24)[:6], "01")
    trial.randomise()
    assert not kits_are_linked_to(trial, "1001")
    while not trial.ask("1001")["refusal"]:
        pass
    assert kits_are_linked_to(trial, "1001")


def test_so_does_a_subject_who_is_left_without_a_kit(world):
    trial = Trial(world, 1, 1, '[kits]\nshortage = "no_kit"')
    trial.move(trial.pack(24)[:6], "01")
    while (step := trial.randomise())["kits"]:
        pass
    assert kits_are_linked_to(trial, step["subject"])


def test_nothing_shows_that_an_arm_was_forced(world):
    trial = Trial(world, 1, 1, '[kits]\nshortage = "force"')
    trial.pack(8, site="01")
    for _ in range(7):
        trial.randomise()
    assert any(subject.evidence.get("first_choice") for subject in world.subjects())
    assert observe(trial.record()).of_subjects() == Certainties({}, [])
    assert unexplained(trial) == []


def test_subjects_who_are_given_a_later_lot_while_an_earlier_kit_remains_share_an_arm(world):
    trial = Trial(world, 1, 5)
    earlier = trial.pack(4, 100, site="01")
    trial.pack(12, site="01")
    passed_over = []
    while not all(trial.kits[code]["subject"] for code in earlier):
        step = trial.randomise()
        passed_over += [step["subject"]] * step["kits"].keys().isdisjoint(earlier)
    [group] = [g for g in observe(trial.record()).of_subjects().groups if passed_over[0] in g]
    assert len(passed_over) > 1 and set(passed_over) <= set(group)


def test_an_uneven_order_for_an_over_full_shelf_shows_that_its_subjects_share_an_arm(world):
    trial = SuppliedTrial(world, 1, 82, "[supply]")
    trial.pack(60)
    trial.pack(14, block=2, site="01")
    trial.randomise()
    for _ in range(3):
        trial.ask("1001")
    trial.randomise()
    assert observe(trial.record()).of_subjects().groups == []
    trial.work()
    [(*_, ordered), _] = trial.steps[-1]["orders"]
    assert len(ordered) == 8
    assert observe(trial.record()).of_subjects().groups == [["1001", "1002"]]


def test_two_kits_from_one_visible_block_of_three_name_the_larger_arm(world):
    trial = Trial(world, 2, 1, "[kits]\nshow_blocks = true")
    trial.pack(6, block=3, site="01")
    trial.randomise()
    for _ in range(2):
        trial.ask("1001")
    assert observe(trial.record()).of_subjects().arms == {"1001": 0}


def test_recalling_one_arms_batch_sorts_the_subjects_though_batches_are_hidden(world):
    trial = Trial(world, 2, 1)
    trial.pack(18, batch_by_arm=True, site="01")
    for _ in range(4):
        trial.randomise()
    assert not any("batch" in kit for kit in trial.kits.values())
    assert observe(trial.record()).of_subjects() == Certainties({}, [])
    recall(world.gateway, operator(world.trial), "L9000-0", "Impurity")
    first, *others = trial.note("recall")["kits"]
    observer = observe(record := trial.record())
    found = certainties([*observer.facts, *(same(first, c) for c in others)], observer.subjects)
    assert found.arms == {subject: record["truth"][subject] for subject in trial.subjects}


def test_a_kit_that_is_taken_back_and_given_again_shows_that_two_subjects_share_an_arm(world):
    trial = Trial(world, 1, 1)
    trial.pack(24, site="01")
    [code] = trial.randomise()["kits"]
    world.do(ADMIN, update_kits, [code], KitChange(status="New"), "Never opened")
    trial.note("take back")
    while code not in (step := trial.randomise())["kits"]:
        pass
    assert observe(trial.record()).of_subjects().groups == [["1001", step["subject"]]]


def test_asking_for_the_most_that_is_allowed_can_name_an_arm_on_a_shelf_of_known_make_up(world):
    trial = Trial(world, 2, 4)
    trial.pack(30, site="01")
    trial.randomise()
    trial.ask("1001")
    trial.ask("1001")
    assert observe(trial.record()).of_subjects().arms == {}
    assert trial.ask("1001", 9)["refusal"] == "no_kit"
    assert observe(trial.record()).of_subjects().arms == {"1001": 1}


def tiny_lot(world, monkeypatch, *later):
    # Every spare is of the larger arm, so two full shelves take just all of the smaller.
    monkeypatch.setattr(Planner, "_draws", lambda *_: repeat(0.0))
    trial = SuppliedTrial(world, 2, 3, "[supply]\nlead_days = 0")
    trial.pack(24, 300)
    for kits in later:
        trial.pack(kits)
    trial.work()
    for _ in range(2):
        trial.receive()
        trial.randomise()
        trial.work()
    return trial.record()


def test_a_tiny_lot_is_left_before_it_can_name_an_arm(world, monkeypatch):
    assert observe(tiny_lot(world, monkeypatch, 90)).of_subjects() == Certainties({}, [])


def test_it_would_name_the_larger_arm_if_it_lasted_as_long_as_it_could(world, monkeypatch):
    monkeypatch.setattr(lots, "can_spare", lambda *_: True)
    found = observe(tiny_lot(world, monkeypatch, 90), TO_THE_END).of_subjects()
    assert found.arms == {"1001": 0, "1002": 0}


def test_so_it_does_when_the_depot_has_no_other_which_is_warned_of(world, monkeypatch):
    assert observe(tiny_lot(world, monkeypatch)).of_subjects().arms
    with world.gateway.write() as work:
        warn_of_supply(work, world.trial)
    assert "The depot is running out" in world.outbox("stock")[-1][2]


def test_two_lots_on_one_shelf_can_name_arms_at_two_to_one(world):
    """The manual's example: one subject is given the earlier lot, and the next the later."""
    trial = Trial(world, 2, 4)
    earlier = trial.pack(3, 100, block=3, site="01")
    trial.pack(12, site="01")
    assert [not trial.randomise()["kits"].keys().isdisjoint(earlier) for _ in "12"] == [True, False]
    assert observe(trial.record()).of_subjects().arms == {"1001": 1, "1002": 1}


@pytest.mark.long
def test_at_two_to_one_a_kit_that_has_waited_long_is_more_often_of_the_smaller_arm():
    """With -s it prints the figures of docs/inference.md."""
    given, smaller = Counter(), Counter()
    for seed in range(1, 6):
        record = played(supplied, seed, 2, subjects=200, lots=((420, 9000),))
        served, since = Counter(), {}
        for step in record["seen"]["steps"]:
            for code, kit in step["kits"].items():
                if step["act"] == "receive":
                    since[code] = served[kit["site"]]
                elif step["act"] == "randomise":
                    waited = served[kit["site"]] - since[code]
                    band = "under 5" if waited < 5 else "5 to 14" if waited < 15 else "15 or more"
                    given[band] += 1
                    smaller[band] += record["truth"][code]
                    served[kit["site"]] += 1
    print("\n", {band: f"{smaller[band]} of {given[band]}" for band in given})
    assert smaller["under 5"] / given["under 5"] < 1 / 3
    assert smaller["15 or more"] / given["15 or more"] > 1 / 3
