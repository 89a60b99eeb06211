"""Batches, returns, destruction, and each site's log."""

import json
from datetime import date

import pytest

from ivrs.actions.allocation.manual import record_manual
from ivrs.actions.core.access import actor_for
from ivrs.actions.identity.people import find_person
from ivrs.actions.supply import accountability, batches, shipments
from ivrs.actions.supply.by_arm import stock_by_arm
from ivrs.actions.supply.code_list import KitDetails, add_kits
from ivrs.actions.supply.kit_updates import KitChange, update_kits
from ivrs.errors import Conflict, Denied, NotFound, Refusal
from ivrs.store.kits import Kit
from tests.actions.shared import kit
from tests.actions.supply.depot import EXPIRY, counted, lot, supplied, with_depot
from tests.web.visitors import audited, visitor
from tests.world import ANSWERS, BLIND, both_databases

pytestmark = pytest.mark.slow

WHY = ("--reason", "The manufacturer's letter")


@pytest.fixture
def trial(world):
    """Exeter has ten kits of lot A, one of which subject 1001 holds."""
    world.shelf = supplied(with_depot(world))
    [world.held] = world.randomise("1001").kits
    world.shelf.remove(world.held)
    return world


def actor(world, number):
    with world.gateway.read() as work:
        return actor_for(work, find_person(work, "blind", number), "web", "", confirmed=True)


@both_databases
def test_a_recall_reaches_every_kit_of_the_batch_and_names_who_holds_one(trial):
    on_the_way = trial.do(None, shipments.send, "02").kits
    lot(trial, "B", 10, expiry=date(2034, 1, 1))
    said = trial.ivrs("batch", "recall", "blind", "LOT A", *WHY).output
    assert "Kits put in quarantine: 40." in said and "at Exeter who hold one: 1001." in said
    assert {k.batch for k in trial.rows(Kit, trial_id="blind", status="New")} == {"LOT B"}
    notices = trial.outbox("kit_recall")
    ines, omar = (" ".join(b for _, a, b in notices if a.startswith(n)) for n in ("ines", "omar"))
    assert "1001" in ines and all(code in ines for code in trial.shelf)
    assert "1001" not in omar and all(code in omar for code in on_the_way)
    assert "kit code is" not in trial.signed_in().press("2", "1001#")

    again = trial.ivrs("batch", "recall", "blind", "LOT A", *WHY).output
    assert "quarantine: 0." in again and "1001" in again and trial.outbox("kit_recall") == notices
    assert trial.problems() == []


def test_an_extension_brings_expired_kits_back_but_none_out_of_quarantine(trial):
    trial.do("101", accountability.quarantine, trial.shelf[:1], "Wet")
    trial.gateway.clock.advance(days=540)
    with pytest.raises(Conflict):
        trial.randomise("1002")
    earlier = trial.ivrs("batch", "extend", "blind", "LOT A", "--expiry", "2032-12-31", *WHY)
    assert earlier.exit_code == 1 and "2033-01-01" in earlier.output
    said = trial.ivrs("batch", "extend", "blind", "LOT A", "--expiry", "2033-07-01", *WHY).output
    assert "2033-07-01: 40." in said and trial.randomise("1002").kits[0] in trial.shelf[1:]
    assert kit(trial, trial.shelf[0]).status == "Quarantined"
    assert "LOT A 2033-07-01 any 40 37 2 1" in " ".join(
        trial.ivrs("batch", "list", "blind").output.split()
    )


def test_a_kit_on_the_shelf_is_not_given_once_its_batch_is_not_released_there(trial):
    trial.ivrs("batch", "release", "blind", "LOT A", "--countries", "nz, fr", *WHY)
    with pytest.raises(Conflict):
        trial.randomise("1002")
    wrong = trial.ivrs("batch", "release", "blind", "LOT A", "--countries", "UK", *WHY)
    assert wrong.exit_code == 1 and "UK" in wrong.output
    trial.ivrs("batch", "release", "blind", "LOT A", "--countries", "any", *WHY)
    assert trial.randomise("1002").kits[0] in trial.shelf


def test_batches_that_follow_the_arms_are_for_the_supplier_alone(world):
    world = with_depot(world, each=1)
    lot(lot(world, "V", 20, ["Verumab"]), "P", 20, ["Placebo"])
    for name in ("LOT V", "No such lot"):
        with pytest.raises(Denied):
            batches.recall(world.gateway, actor(world, "201"), name, "Impurity")
    with pytest.raises(NotFound):
        batches.recall(world.gateway, actor(world, "801"), "lot v", "Impurity")
    assert batches.recall(world.gateway, actor(world, "801"), "LOT V", "Impurity").kits == 20


@both_databases
def test_the_log_follows_each_kit_from_its_arrival_to_its_destruction(trial):
    spare, wet = trial.shelf[:2]
    trial.gateway.clock.advance(days=30)
    trial.ivrs("kit", "return", "blind", trial.held, spare, "--reason", "3 tablets left")
    trial.gateway.clock.advance(days=1)
    trial.ivrs("kit", "destroy", "blind", trial.held, "--reason", "Certificate 7")
    trial.do("501", accountability.quarantine, [wet], "Wet")
    lines = trial.ivrs("kit", "log", "blind", "--site", "01").output.splitlines()[1:]
    log = {line.split()[0]: " ".join(line.split()[1:]) for line in lines}
    assert log.pop(trial.held) == "Destroyed 1001 2031-07-14 2031-07-14 2031-08-13 2031-08-14"
    assert log.pop(spare) == "Returned 2031-07-14 2031-08-13"
    assert log.pop(wet) == "Quarantined 2031-07-14"
    assert list(log.values()) == ["New 2031-07-14"] * 7
    assert trial.problems() == []


def test_a_kit_that_has_come_back_is_neither_named_nor_shipped_again(trial):
    trial.do("101", accountability.record_return, [trial.held, trial.shelf[0]], "Unwanted")
    assert "kit code is" not in trial.signed_in().press("2", "1001#")
    assert not {trial.held, trial.shelf[0]} & set(supplied(trial, "02", 100))
    with pytest.raises(Refusal, match="on record as Returned"):
        trial.do("201", update_kits, trial.shelf[:1], KitChange("New"))


def test_a_site_accounts_for_its_own_kits_and_one_bad_code_changes_none(trial):
    elsewhere = supplied(trial, "02")
    for codes in ([trial.held, elsewhere[0]], [trial.held, "NOPE"]):
        with pytest.raises(NotFound, match=codes[1]):
            trial.do("101", accountability.record_destruction, codes, "Burnt")
    with pytest.raises(Denied):
        trial.do("301", accountability.record_destruction, [trial.held], "Burnt")
    assert not trial.rows(Kit, status="Destroyed")
    trial.do("101", accountability.record_destruction, [trial.held], "Burnt")
    with pytest.raises(Conflict):
        trial.do("101", accountability.record_return, [trial.held], "Found")


def test_stock_by_arm_is_for_the_supplier_and_the_statistician(trial):
    left = counted(trial, trial.shelf)
    for number in ("801", "601"):
        exeter, auckland, _ = trial.do(number, stock_by_arm).values()
        assert exeter == {("", arm): n for arm, n in left.items()}
        assert set(auckland.values()) == {0}
    for number in ("201", "101", "501"):
        with pytest.raises(Denied):
            trial.do(number, stock_by_arm)
    table = " ".join(trial.ivrs("kit", "stock", "blind", "--by-arm").output.split())
    assert f"Place Verumab Placebo Exeter {left['Verumab']} {left['Placebo']} " in table
    assert "Verumab" not in trial.ivrs("kit", "stock", "blind").output


def test_generated_kits_can_be_for_the_run_in_and_for_some_countries(world, tmp_path):
    with_depot(world, BLIND + "[screening]\nrun_in = 1\n")
    more = ("--run-in", "--countries", "GB", "--expiry", "2034-01-01", "-o", tmp_path / "list.csv")
    assert world.ivrs("kit", "generate", "blind", "--count", 20, *more).exit_code == 0
    assert world.ivrs("kit", "import", "blind", tmp_path / "list.csv").exit_code == 0
    assert len(supplied(world, "01")) == 10 + 8 and len(supplied(world, "02")) == 10

    first = world.ivrs("screening", "register", "blind", "1001", "--site", "01").output.split()[-1]
    second = world.ivrs("screening", "replace", "blind", "1001").output.split()[-1]
    assert [(k.arm, k.status) for k in (kit(world, first), kit(world, second))] == [
        ("Run-in", "Lost"),
        ("Run-in", "Dispensed"),
    ]
    world.ivrs("screening", "fail", "blind", "1001", "--reason", "Poor adherence")
    listed = " ".join(world.ivrs("screening", "list", "blind").output.split())
    assert "1001 Exeter 2031-07-14 failed Poor adherence" in listed


def test_the_supplier_cannot_take_a_kit_back_from_its_subject(trial):
    with pytest.raises(Refusal, match="Only an administrator"):
        trial.do("801", update_kits, [trial.held], KitChange("New"), "Needed elsewhere")
    assert kit(trial, trial.held).status == "Dispensed"


def test_a_recall_that_stops_midway_has_told_each_site_everything_in_one_notice(trial, monkeypatch):
    def crash(done, _):
        if done:
            raise KeyboardInterrupt

    lot(trial, "Z", 1, site="any", batch="LOT A")
    monkeypatch.setattr("ivrs.actions.supply.large_updates.KITS_IN_A_SLICE", 20)
    with pytest.raises(KeyboardInterrupt):
        batches.recall(trial.gateway, actor(trial, "801"), "LOT A", "Impurity", crash)
    notices = trial.outbox("kit_recall")
    [pia], [omar] = ([b for _, a, b in notices if a.startswith(n)] for n in ("pia", "omar"))
    assert all(word in pia for word in ("1001", *trial.shelf, "Z100, Z101"))
    assert "them: Z100, Z101." in omar


def test_a_recalled_batch_is_not_put_back_into_use_unawares(trial):
    warm, given = trial.shelf[:2]
    trial.do("501", accountability.quarantine, [warm], "Too warm")
    batches.recall(trial.gateway, actor(trial, "801"), "LOT A", "Impurity")
    with pytest.raises(Refusal, match="batch has been recalled"):
        trial.do("201", update_kits, [warm], KitChange("New"))
    entry = {"site": "01", "subject": "1002", "answers": ANSWERS, "at": trial.gateway.clock.now}
    trial.do("201", record_manual, **entry, reason="Outage", kit=given)
    assert trial.do("201", batches.affected, "LOT A") == [("Exeter", ["1001", "1002"])]
    more = trial.do(None, add_kits, [KitDetails("Z1", "Placebo", expiry=EXPIRY, batch="LOT A")])
    assert "has been recalled" in more.warnings[0]


def test_batches_that_follow_the_arms_are_extended_and_released_only_together(world):
    world = with_depot(world, each=0)
    lot(lot(world, "V", 2, ["Verumab"]), "P", 2, ["Placebo"])
    release = ("batch", "release", "blind", "LOT V", "--countries", "GB", *WHY)
    assert "other arm: LOT P." in world.ivrs(*release).output
    assert "updated: 4." in world.ivrs(*release, "--with", "LOT P").output
    form = visitor(world, "801").get("supply/batches?batch=LOT+P&to=extend")
    assert form.text.count("LOT V") == 1
    assert "other arm: LOT V." in form.confirm(expiry="2034-01-01", reason="Stable").text
    assert "4 kits" in form.confirm(expiry="2034-01-01", reason="Stable", others="LOT V").text
    said = world.ivrs("batch", "recall", "blind", "LOT V", "--with", "LOT P", *WHY).output
    assert "quarantine: 4." in said
    assert [len(json.loads(each.before)) for each in audited(world, "update_kits")] == [4, 4, 4]


def test_somebody_who_knows_the_arms_cannot_name_one_where_the_blinded_read_it(trial):
    said, order = "The placebo was wet", trial.do(None, shipments.order, "02").number
    for number, action, *arguments in (
        ("501", accountability.record_return, [trial.held], said),
        ("801", shipments.dispatch, order, said),
        ("801", shipments.cancel, order, said),
        ("801", update_kits, trial.shelf[:1], KitChange(notes=said)),
        ("801", update_kits, trial.shelf[:1], KitChange("Damaged"), said),
    ):
        with pytest.raises(Refusal, match="names a treatment"):
            trial.do(number, action, *arguments)
    recalled = trial.ivrs("batch", "recall", "blind", "LOT A", "--reason", said)
    assert "names a treatment" in recalled.output
    assert trial.do("101", accountability.record_return, [trial.held], "Verumab or placebo") == 1


def test_stock_by_arm_leaves_out_what_is_not_released_for_the_sites_country(trial):
    trial.do(None, update_kits, trial.shelf[1:], KitChange(countries="NZ"))
    exeter, *_ = trial.do("801", stock_by_arm).values()
    assert sum(exeter.values()) == 1


def test_a_sites_log_shows_its_own_return_of_a_kit_and_not_the_next_sites(trial):
    codes = trial.shelf[:1]
    trial.do("101", accountability.record_return, codes, "Not needed in Exeter")
    trial.do("201", update_kits, codes, KitChange("New", site="02"), "Still sealed")
    trial.do("102", accountability.record_return, codes, "Not needed in Auckland")
    log = visitor(trial, "501").get("supply/log/01").text
    assert "Not needed in Exeter" in log and "Auckland" not in log


@both_databases
def test_a_kit_that_is_given_during_a_recall_is_recalled_with_the_rest(trial):
    waiting = ["1002"]

    def meanwhile(*_):
        while waiting:
            trial.randomise(waiting.pop())

    done = batches.recall(trial.gateway, actor(trial, "801"), "LOT A", "Impurity", meanwhile)
    assert (done.kits, done.holders) == (40, [("Exeter", ["2 in all"])])  # to the depot
    assert trial.do("201", batches.affected, "LOT A") == [("Exeter", ["1001", "1002"])]
    [pia] = [body for _, to, body in trial.outbox("kit_recall") if to.startswith("pia")]
    assert "1001, 1002" in pia
