"""With automatic resupply, the observer is certain of no subject's arm."""

from collections import Counter
from functools import partial

import pytest

from ivrs.actions.supply import change_of_lot
from ivrs.protocol import resupply
from tests.observer.manuals import TODAY, TOP_UP
from tests.observer.observer import Observer, observe
from tests.observer.paperwork import unexplained
from tests.observer.record import played
from tests.observer.solver import Certainties
from tests.observer.supplied import LOTS, supplied

pytestmark = pytest.mark.slow

LARGE_LOTS = ((156, 110), (156, 9000))  # the first grows too old to send before it runs out
RUNNING_OUT = ((60, 800), (72, 900), (120, 9000))  # each is used for as long as it can be
SETTINGS = {
    "one lot": {},
    "three lots": {"lots": LOTS},
    "first stocked by send": {"sent": {"01": None, "02": None}},
    "first stocked by send, with 8 doses": {"sent": {"01": 8, "02": 8}},
    "lead times of 0 and 14 days": {"supply": "lead_days = 0\nsites.02.lead_days = 14"},
    "visits": {"visits": True, "subjects": 16, "lots": ((180, 9000),)},
    "visits and withdrawals": {"visits": True, "subjects": 16, "leaving": 0.4},
    "visits and two large lots": {"visits": True, "subjects": 16, "lots": LARGE_LOTS},
    "three lots and visits": {"visits": True, "subjects": 16, "lots": LOTS},
    "lots that run out": {"subjects": 40, "lots": RUNNING_OUT},
    "lots that run out, and visits": {"visits": True, "subjects": 20, "lots": RUNNING_OUT},
    "three lots and resupply = 8": {"lots": LOTS, "supply": "resupply = 8"},
}


def test_at_two_to_one_no_arm_is_certain_as_one_lot_gives_way_to_the_next(world):
    trial = supplied(world, 1, 2, subjects=12, lots=((36, 110), (48, 9000)))
    assert len({kit["expiry"] for kit in trial.kits.values() if kit["site"]}) == 2
    assert observe(trial.record()).of_subjects().arms == {}
    assert unexplained(trial) == []


TWO_LOTS = {"visits": True, "subjects": 7, "lots": ((36, 110), (60, 9000))}


def test_nor_is_any_subject_linked_when_a_small_lot_runs_out_in_a_trial_with_visits(world):
    trial = supplied(world, 2, 2, **TWO_LOTS)
    assert len({kit["expiry"] for kit in trial.kits.values() if kit["subject"]}) == 2
    assert observe(trial.record()).of_subjects() == Certainties({}, [])


def test_the_observer_would_link_four_if_the_earlier_lot_stayed_on_the_shelf(world, monkeypatch):
    monkeypatch.setattr(change_of_lot, "replaces_earlier", lambda *_: False)
    assert len(observe(supplied(world, 2, 2, **TWO_LOTS).record()).of_subjects().linked) >= 4


def test_with_small_lots_the_blinded_see_the_same_story_whatever_the_arms():
    def story(record):
        """Each step, with all that it showed of the kits but their codes."""
        return [
            (
                *(step[name] for name in ("act", "day", "low", "alerts")),
                Counter(str(kit | {"code": ""}) for kit in step["kits"].values()),
            )
            for step in record["seen"]["steps"]
        ]

    one, *others = (played(supplied, 1, 2, secret=bytes([n]), **TWO_LOTS) for n in range(3))
    for other in others:
        assert other["truth"] != one["truth"]
        assert story(other) == story(one)


def test_nor_at_one_to_one_with_visits_a_long_lead_time_and_a_site_stocked_by_send(world):
    more = {"supply": "sites.02.lead_days = 14", "sent": {"01": None}, "lots": ((60, 9000),)}
    trial = supplied(world, 1, 1, subjects=5, visits=True, **more)
    assert observe(trial.record()).of_subjects() == Certainties({}, [])
    assert unexplained(trial) == []


def test_the_observer_would_catch_a_rule_that_tops_up_each_arm(world, monkeypatch):
    def top_up(shelf, stock, *_, **__):
        lacking = Counter({arm: shelf.resupply - kits for arm, kits in stock.items()})
        return +lacking if min(stock.values()) <= shelf.trigger else Counter()

    monkeypatch.setattr(resupply, "kits_to_send", top_up)
    record = supplied(world, 1, 2, subjects=10, lots=((48, 9000),)).record()
    assert not Observer(record["seen"], TODAY).allows(record["truth"])
    assert len(observe(record, TOP_UP).of_subjects().linked) >= 6


def test_a_column_that_the_observer_has_no_account_of_is_noticed(world):
    trial = supplied(world, 1, 1, subjects=0, lots=((24, 9000),))
    world.load(trial.file + "[kits]\nshow_blocks = true", "To ship by block")
    assert {"block", "kitBlock"} <= set(unexplained(trial))


@pytest.mark.long
@pytest.mark.parametrize("ratio", [1, 2])
@pytest.mark.parametrize("name", SETTINGS)
def test_over_many_seeds_no_subjects_arm_is_certain(name, ratio):
    """With -s it prints the figures of docs/inference.md."""
    play = partial(played, supplied, ratio=ratio, **SETTINGS[name])
    seeds = 24 if ratio > 1 and name.startswith(("three lots", "lots that")) else 10
    records = [play(seed) for seed in range(1, seeds + 1)]
    observers = [observe(record) for record in records]
    found = [observer.of_subjects() for observer in observers]
    subjects, linked = sum(len(o.subjects) for o in observers), [len(f.linked) for f in found]
    refused = sum(bool(s.get("refusal")) for record in records for s in record["seen"]["steps"])
    sent = sum(
        len(codes) for r in records for s in r["seen"]["steps"] for *_, codes in s.get("orders", ())
    )
    print(f"\n{name}, {ratio}:1: {subjects} subjects, {refused} refusals, linked: {linked}")
    print(f"{sent / seeds:.0f} kits were sent in each trial")
    assert [each.arms for each in found] == [{}] * len(found)
    assert name not in ("one lot", "first stocked by send") or not any(linked)
