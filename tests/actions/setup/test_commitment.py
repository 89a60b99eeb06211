"""The commitment to the seed: made once, audited, and held by people outside the gateway."""

import json
from contextlib import closing

import pytest

from ivrs.actions.identity.people import save_people
from ivrs.actions.oversight.scheduled import run_scheduled
from ivrs.actions.setup.sites import save_sites
from ivrs.store import schema
from ivrs.store.audit import AuditEntry
from tests.release import story
from tests.release.record import RELEASE, problems, thaw
from tests.web.visitors import ADMIN, audited, visitor
from tests.world import OPEN, PEOPLE, SITES, World, mobile_of, person, settings_for

# printf '\x00\x01...\x1f' | sha256sum
COMMITMENT = "630dcd2966c4336691125448bbb25b4ff412a49c732db2c8abc1b8581bd710dd"


def holders(world, kind="commitment"):
    sent = world.outbox(kind)
    assert all(COMMITMENT in body for *_, body in sent)
    return [address for _, address, _ in sent]


def test_it_is_audited_at_the_first_load_printed_last_and_shown(open_trial):
    open_trial.load(OPEN.replace("0.8", "0.9"), "Amendment").randomise("1001")
    assert open_trial.ivrs("trial", "commitment", "colon").output.split()[-1] == COMMITMENT
    (entry,) = audited(open_trial, "commit_seed")
    assert entry.sequence == 2
    assert json.loads(entry.after) == {"commitment": COMMITMENT, "late": False, "subjects": 0}
    assert COMMITMENT in visitor(open_trial, ADMIN).get("specification").text


def test_whoever_becomes_an_administrator_or_a_statistician_is_sent_it_once(world):
    world.load(OPEN).do(None, save_sites, SITES)
    world.do(None, save_people, [person(number, *rest) for number, rest in PEOPLE.items()])
    first = ["ada@example.org", "sam@example.org"]
    assert holders(world) == first
    people = [
        person("101", "Ines Vale", "investigator admin", "01"),
        person("102", "Omar Reed", "investigator", "01"),
        person("201", "Ada Marsh-Lee", "admin"),
        person("601", "Sam Holt", "statistician", email="holt@example.org"),
        person("602", "Tess Orr", "statistician", email=""),
    ]
    for _ in range(2):
        world.do(None, save_people, people)
    later = ["ines@example.org", "holt@example.org", mobile_of("602")]
    assert holders(world) == first + later


def test_verify_notices_a_seed_that_was_replaced_by_somebody_with_the_key(open_trial):
    with open_trial.gateway.write() as work:
        work.lock("colon").seed = work.keys.encrypt("ab" * 32)
    assert open_trial.problems() == ["The seed is not the one to which the trial was committed."]


@pytest.mark.slow
@pytest.mark.parametrize("how", ["upgrade", "restore", "worker"])
def test_a_released_trial_gets_one_at_the_upgrade_marked_as_late(how, tmp_path):
    before = World.__new__(World)
    before.settings = settings_for(tmp_path) if how == "restore" else thaw(tmp_path)
    if how == "worker":
        schema.upgrade(before.settings)
    else:
        backup = ("restore", "--carry-on", RELEASE / "database.backup")
        said = before.ivrs(*(backup if how == "restore" else ("db", "upgrade"))).output
        assert f"colon now has a commitment, marked as late: {COMMITMENT}" in said
    with closing((world := World(before.settings)).gateway):
        for _ in range(2 * (how == "worker")):
            run_scheduled(world.gateway)
        made = {e.trial_id: json.loads(e.after) for e in world.rows(AuditEntry, target="seed")}
        assert made.keys() == set(story.TRIALS)
        assert made["colon"] == {"commitment": COMMITMENT, "late": True, "subjects": 11}
        assert "late, with 11 randomised" in world.ivrs("trial", "commitment", "colon").output
        assert "late" not in world.ivrs("db", "upgrade").output
        assert holders(world, "commitment_late") == ["ada@example.org", "sam@example.org"] * 5
        page = visitor(story.turn_to(world, "colon"), ADMIN).get("specification").text
        assert "late: at an upgrade, with 11 subjects randomised already" in page
    assert problems(before.settings) == {}
