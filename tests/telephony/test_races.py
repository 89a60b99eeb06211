"""Promises 1 and 2: whatever is retried, raced or cut off, with real threads on real databases."""

import threading
from concurrent.futures import ThreadPoolExecutor

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ivrs.store.audit import AuditEntry
from ivrs.store.kits import Kit
from ivrs.store.subjects import Unblinding
from tests.world import BLIND, OPEN, PIN, both_databases, every_carrier, spoken_kit

pytestmark = every_carrier

KEYS = ["101#", f"{PIN}#", "1", "1001#", "1", "1", "64#", "1"]


def at_once(jobs):
    barrier = threading.Barrier(len(jobs))

    def run(job):
        barrier.wait()
        return job()

    with ThreadPoolExecutor(len(jobs)) as pool:
        return list(pool.map(run, jobs))


def eight_times(world, call, keys):
    return at_once([lambda: world.network.webhook(call.action, call.form(Digits=keys))] * 8)


@both_databases
def test_a_confirmation_sent_eight_times_at_once_allocates_once(world):
    # With no subject number to collide on, only the step's own key can stop a second draw.
    world.set_up(BLIND.replace('pattern = "[0-9]{4}"', 'numbering = "per_site"')).stock()
    call = world.signed_in()
    call.press("1", "1", "1", "64#")
    [(status, twiml)] = set(eight_times(world, call, "1"))
    assert status == 200 and "0, 1, 0, 0, 1 is randomised" in twiml
    assert len(world.subjects()) == len(world.rows(Kit, status="Dispensed")) == 1
    assert len(world.outbox("randomisation")) == 4 and world.problems() == []


@both_databases
def test_eight_callers_racing_for_one_subject_all_hear_the_one_allocation(blind_trial):
    calls = [blind_trial.at_read_back() for _ in range(8)]
    heard = at_once([lambda call=call: call.press("1") for call in calls])
    assert sum("is randomised" in said for said in heard) == 1
    assert sum("already randomised" in said for said in heard) == 7
    [kit] = blind_trial.rows(Kit, status="Dispensed")
    assert {spoken_kit(said) for said in heard} == {kit.code}
    assert blind_trial.problems() == []


@both_databases
def test_eight_subjects_at_once_get_eight_kits_and_stop_at_the_limit(world):
    world.set_up(BLIND.replace("limit = 1000", "limit = 6")).stock()
    calls = [world.at_read_back(f"100{n}") for n in range(8)]
    heard = at_once([lambda call=call: call.press("1") for call in calls])
    assert len({spoken_kit(said) for said in heard if "is randomised" in said}) == 6
    assert sum("recruitment limit" in said for said in heard) == 2
    assert [s.number for s in world.subjects()] == [1, 2, 3, 4, 5, 6] and world.problems() == []


@both_databases
def test_a_repeated_request_for_a_kit_or_an_unblinding_acts_once(blind_trial):
    blind_trial.randomise("1001")
    kit, unblind = blind_trial.signed_in(), blind_trial.signed_in("301")
    kit.press("3", "1001#", "1")
    unblind.press("9", "1001#", "1", "1")
    assert len(set(eight_times(blind_trial, kit, "1"))) == 1
    assert len(set(eight_times(blind_trial, unblind, PIN))) == 1
    assert len(blind_trial.rows(Kit, status="Dispensed")) == 2
    assert len(blind_trial.rows(Unblinding)) == len(blind_trial.outbox("unblinding")) == 1


@both_databases
def test_a_text_delivered_eight_times_at_once_acts_once(open_trial):
    first = at_once([lambda: open_trial.text("colon rnd 1001 f 64 yes", sid="SM1")] * 8)
    assert len(set(first)) == 1 and "Reply with your PIN" in first[0]
    [result] = set(at_once([lambda: open_trial.text(PIN, sid="SM2")] * 8))
    assert result.startswith("colon: subject 1001 randomised.")
    assert len(open_trial.subjects()) == 1
    assert [channel for channel, *_ in open_trial.outbox()].count("sms") == 1


@both_databases
def test_hanging_up_at_any_step_draws_nothing_and_changes_no_later_draw(make_world):
    world, undisturbed = make_world().set_up(OPEN), make_world().set_up(OPEN)
    for taken in range(len(KEYS)):
        call = world.dial()
        call.press(*KEYS[:taken])
        late = call.action
        call.hang_up()
        world.network.webhook(late, call.form(Digits=KEYS[taken].rstrip("#")))
        assert world.subjects() == [] and world.outbox() == []
    for each in (world, undisturbed):
        call = each.dial()
        call.press(*KEYS)
        call.hang_up()
    assert world.subjects()[0].evidence == undisturbed.subjects()[0].evidence
    assert world.subjects()[0].arm in world.dial().press(*KEYS[:4])
    assert len(world.subjects()) == 1 and world.problems() == []


def test_no_keys_crash_a_call_or_allocate_without_a_pin_and_a_confirmation(world):
    world.set_up(BLIND.replace('"[0-9]{4}"', '"[0-9]+"')).stock(blocks=200, sites=["01"])
    odd = st.one_of(
        st.sampled_from(["", "#", "*", "1", "2", "3", "9", PIN]), st.text("019*#w", max_size=9)
    )
    script = ["201", PIN, "1", "01", None, "1", "1", "64", "1", "*", "9", "0", "1", "1", PIN]
    world.randomise("0")
    seen = {"calls": 0, "allocations": 0}

    @settings(max_examples=60, suppress_health_check=list(HealthCheck))
    @given(st.lists(st.tuples(st.integers(0, len(script)), odd, st.booleans()), max_size=6))
    def call_with(mistakes):
        seen["calls"] += 1
        inputs = [keys or str(seen["calls"]) for keys in script]
        for place, keys, replacing in mistakes:
            inputs[place : place + replacing] = [keys]
        call, count, proved = world.dial(), len(world.subjects()), False
        for keys in inputs:
            if call.over:
                break
            asked = call.said
            call.press(keys)
            assert "technical fault" not in call.said
            proved |= "your PIN" in asked and keys == PIN
            if len(world.subjects()) > count:
                assert proved and "Please check." in asked and keys.startswith("1")
                count += 1
                seen["allocations"] += 1

    call_with()
    assert 5 < seen["allocations"] == len(world.rows(AuditEntry, action="randomise")) - 1
    assert world.problems() == []
