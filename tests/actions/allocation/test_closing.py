"""Once a trial is closed its seed may be known, so nothing may allocate by any route."""

import re
from contextlib import closing

import pytest

from ivrs.actions.allocation import envelopes
from ivrs.actions.allocation.amend import correct, mark_in_error
from ivrs.actions.allocation.closing import close_trial
from ivrs.actions.allocation.entry_checks import check_entry
from ivrs.actions.allocation.lists import ListRow, add_list, withdraw_unused
from ivrs.actions.allocation.manual_further import record_further
from ivrs.actions.allocation.randomise import allocate, randomise
from ivrs.actions.identity.api_keys import create_key
from ivrs.actions.patients.life import stop
from ivrs.actions.patients.unblind import Addressee, unblind
from ivrs.actions.setup import partial_history
from ivrs.actions.setup.trials import change_settings
from ivrs.actions.supply.dispensing import dispense
from ivrs.errors import Conflict, Denied, Problems, Refusal
from ivrs.store.kits import Kit
from tests.actions.shared import with_method
from tests.archive.stranger import by_hand, closed
from tests.changing import PLATFORM, SECOND, again, enter, made, started
from tests.web.visitors import ADMIN, INVESTIGATOR, review, visitor
from tests.world import ANSWERS, BLIND, OPEN, PIN, World, both_databases, settings_for

CLOSED = "This trial has closed."


def refused():
    return pytest.raises(Conflict, match=CLOSED)


@pytest.mark.slow
def test_no_channel_allocates_even_if_the_request_began_before_the_closing(open_trial):
    world = open_trial
    key = world.do(ADMIN, create_key, label="EDC")
    call, form = world.at_read_back("1001"), review(visitor(world, INVESTIGATOR), "1002")
    world.text("colon randomise 1003 female 64 yes", "102")
    assert world.ivrs("trial", "close", "colon", "--reason", "Complete").exit_code == 0
    fields = {"identifier": "1004", "siteIdentifier": "01", **ANSWERS}
    api = world.app.test_client().post(
        "/trials/colon/api/randomise", json=fields, auth=(key.username, key.password)
    )
    told = [call.press("1"), world.text(PIN, "102"), form.confirm(step="confirm").text, api.text]
    told += [world.signed_in().press("1"), world.text("colon randomise 1005 female 64 yes")]
    assert [CLOSED in each for each in told] == [True] * 6
    assert (api.status_code, world.subjects(), world.problems()) == (409, [], [])


@pytest.mark.slow
def test_nothing_is_entered_by_hand_imported_or_taken_from_an_envelope(blind_trial, tmp_path):
    world = blind_trial
    (sealed,) = world.do(None, envelopes.issue, "01", 1)
    said = world.ivrs("trial", "close", "blind", "--reason", "Complete").output
    assert "on record as sealed, and will be withdrawn: 1." in said
    assert world.rows(Kit, code=sealed.kits[0])[0].reserved_for is None
    assert "ines@example.org" in [to for _, to, _ in world.outbox("envelopes_closed")]
    for given in ({"envelope": 1}, {"kit": "A01X6"}, {"arm": "Placebo"}):
        with refused():
            by_hand(world, "1001", **given)
    with refused():
        world.do(None, envelopes.issue, "01", 1)
    file = tmp_path / "earlier.csv"
    file.write_text(
        "subject,site,randomised_at,arm,consent,sex,age\n1001,01,2020-01-02,Placebo,yes,Male,50\n"
    )
    done = world.ivrs("allocation", "import", "blind", file)
    assert (done.exit_code, CLOSED in done.output, world.subjects()) == (1, True, [])


def test_no_further_randomisation_is_drawn_or_recorded(world):
    enter(started(world, PLATFORM + SECOND), 1)
    with refused():
        again(closed(world), 1)
    further = {"subject": "1", "randomisation": "second", "answers": {"worse": "yes"}}
    with refused():
        world.do(None, record_further, **further, at=world.gateway.clock(), reason="r", arm="Wait")
    assert made(world, "second") == []


def test_no_pack_is_reported_though_the_switch_never_stopped_one(world):
    world.set_up(with_method('kind = "simple"\n[kits]\nsupply = "packs"', BLIND)).stock(1)
    entry = {"site": "01", "subject": "1001", "answers": ANSWERS, "pack": "B01X1"}
    with refused():
        closed(world).do("101", randomise, **entry)


def test_no_list_is_extended_or_withdrawn(world):
    closed(world.set_up(with_method('kind = "list"', OPEN)))
    with refused():
        world.do(None, add_list, [ListRow({"sex": "Male", "age": "<60"}, "Observation")])
    with refused():
        world.do(None, withdraw_unused, "Not needed")


def test_a_program_that_goes_round_the_checks_still_stores_nothing(open_trial):
    with refused(), open_trial.acting() as (work, actor):
        entry = check_entry(work, actor, site="01", subject="1001", answers=ANSWERS)
        close_trial(work, actor, "Complete")
        allocate(work, actor, entry)
    assert open_trial.subjects() == []


def test_neither_the_switch_nor_an_amendment_opens_it_again(open_trial):
    open_trial.randomise("1001")
    with refused():
        closed(open_trial).do(ADMIN, change_settings, randomising=True)
    for old, new, key in (("0.8", "0.9", "method"), ("ratio = 2", "ratio = 1", "arms")):
        with pytest.raises(Problems, match=f"{key}: cannot change, because the trial is closed"):
            open_trial.load(OPEN.replace(old, new), "Extension", new_period=True)
    open_trial.load(OPEN.replace("+442079460000", "+442079460001"), "A new helpline")
    with refused():
        open_trial.randomise("1002")
    with pytest.raises(Conflict, match="closed already"):
        closed(open_trial)


@both_databases
@pytest.mark.slow
def test_code_breaks_and_the_care_of_its_subjects_go_on(blind_trial):
    world, entry = blind_trial, {"site": "01", "subject": "1001", "answers": ANSWERS}
    first = world.do("101", randomise, **entry, request="once")
    assert closed(world).do("101", randomise, **entry, request="once").kits == first.kits
    (kit,) = world.do("101", dispense, "1001", "Dropped").kits
    arm = world.subjects()[0].arm
    assert world.rows(Kit, code=kit)[0].arm == arm
    world.do("301", unblind, "1001", "Overdose", Addressee(None, "Dr Ash", "ash@example.org"))
    assert arm in world.outbox("unblinding")[0][2]
    world.do(ADMIN, correct, "1001", {"age": "46"}, "Digits swapped")
    world.do("101", stop, "1001", "A rash")
    world.do(ADMIN, mark_in_error, "1001", "Not eligible")
    assert world.problems() == []


def test_it_takes_a_manager_a_reason_and_no_import_half_done(open_trial):
    with pytest.raises(Denied):
        open_trial.do("601", close_trial, "Complete")
    with pytest.raises(Refusal, match="Give a reason"):
        open_trial.do(None, close_trial, " ")
    open_trial.do(None, partial_history.begin, "a file")
    with pytest.raises(Conflict, match="import of allocations is unfinished"):
        closed(open_trial)


def test_verify_notices_a_trial_that_somebody_with_the_key_has_opened_again(open_trial):
    with closed(open_trial).gateway.write() as work:
        work.lock("colon").closed_at = None
    assert "disagree on whether, or when, it was closed" in open_trial.problems()[0]


@pytest.mark.slow
def test_the_pages_and_commands_say_that_it_is_closed_and_offer_no_way_in(open_trial):
    ada = visitor(closed(open_trial), ADMIN)
    overview = ada.get("overview")
    assert "This trial was closed on" in overview.text
    assert "/randomise" not in overview.html and "switched off" not in overview.text
    assert CLOSED in ada.get("randomise").text and CLOSED in ada.get("randomise/manual").text
    assert "so the statistician's archive holds the seed" in ada.get("specification").text
    settings = ada.get("settings")
    assert 'name="randomising"' not in settings.html
    assert "The settings are saved" in settings.submit(investigator_edit="on").text
    assert CLOSED in ada.post("settings", ada.csrf | {"randomising": "on"}).text
    assert re.search(r"colon .* closed", open_trial.ivrs("trial", "list").output)


@pytest.mark.slow
@pytest.mark.parametrize("backup", ["before", "after"])
def test_it_stays_closed_through_a_restore_or_its_notice_shows_that_it_has_not(
    backup, open_trial, tmp_path
):
    open_trial.randomise("1001")
    open_trial.ivrs("backup", tmp_path / "before")
    closed(open_trial).ivrs("backup", tmp_path / "after")
    notices = open_trial.outbox("closed")
    assert [to for _, to, _ in notices] == ["ada@example.org", "sam@example.org"]
    assert "Allocations: 1\n" in notices[0][2]
    empty = World.__new__(World)
    empty.settings = settings_for(tmp_path / "restored")
    assert "must be closed again" in empty.ivrs("restore", tmp_path / backup).output
    with closing((world := World(empty.settings)).gateway):
        world.trial = "colon"
        checked = world.ivrs(*notices[0][2].rpartition("ivrs ")[2].split())
        assert checked.exit_code == (backup == "before")
        if backup == "before":
            closed(world)
        assert (
            "since the trial is closed"
            in world.ivrs("trial", "reopen", "colon", "--reason", "r").output
        )
        assert world.ivrs("trial", "randomisation", "colon", "on").exit_code == 1
        with refused():
            world.randomise("1002")
        assert world.problems() == []


@pytest.mark.slow
def test_nobody_is_registered_for_screening_either(world):
    world.set_up(OPEN + "\n[screening]\n").do(None, close_trial, "Complete")
    assert CLOSED in world.text("colon screen 1001")
