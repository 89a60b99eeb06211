"""Whole trials, played at random on every channel, keep the seven promises after every step."""

from functools import cache
from itertools import count

import pytest
import time_machine

from ivrs.store.keys import Keys
from tests.archive.stranger import Archive, closed
from tests.proof.walk import PEOPLE_USE, START, STEPS, Walk
from tests.world import both_databases, settings_for

# What a walk must have come across, beside a success of each kind of step.
EVENTS = [
    *("dropped", "twin", "withheld", "entered again", "unblinded in recovery"),
    *(("repeated", channel) for channel in (*PEOPLE_USE, "api")),
    *(("meanwhile", name) for name in ("amend", "suspend", "race")),
    *(
        ("refused", why)
        for why in (
            *("no proof", "not permitted", "not eligible", "randomised already"),
            *("the same answers", "not being treated", "unblinded", "in recovery"),
        )
    ),
]


@pytest.fixture
def play(request, make_world, database, tmp_path, monkeypatch):
    """Plays a walk, and returns the count of what happened in it."""
    places = count()
    # Hashing is slow on purpose, so each installation checks a PIN against a hash only once.
    monkeypatch.setattr(Keys, "matches", cache(Keys.matches))

    def empty_settings():
        url = ""
        if database != "sqlite":
            postgres = request.getfixturevalue("postgres")
            url = postgres.create()
            request.addfinalizer(lambda: postgres.drop(url))
        return settings_for(tmp_path / f"restored{next(places)}", database_url=url)

    def play(seed, rounds, checked=False):
        with time_machine.travel(START, tick=False) as clock:
            walk = Walk(make_world(), seed, clock, empty_settings)
            try:
                walk.play(rounds)
                for world in walk.worlds.values() if checked else ():
                    Archive.of(closed(world), tmp_path).passes()
            except Exception as failure:
                failure.add_note("\n".join([f"Seed {seed} ended with:", *walk.log[-15:]]))
                raise
            finally:
                walk.worlds["blind"].gateway.close()
        print(f"Seed {seed} took {walk.seen['steps']} steps.")
        return walk.seen

    return play


def test_two_whole_trials_keep_every_promise_after_every_step(play):
    seen = play(seed=1, rounds=1)
    assert [each for each in (*STEPS, *EVENTS) if not seen[each]] == []


@pytest.mark.slow
def test_a_stranger_re_derives_two_whole_trials_that_were_played_at_random(play):
    assert play(seed=1, rounds=1, checked=True)["entered again"]


@pytest.mark.long
@both_databases
@pytest.mark.parametrize("seed", range(100, 120))
def test_many_longer_trials_keep_every_promise_after_every_step(play, seed):
    seen = play(seed, rounds=3, checked=True)
    assert [each for each in STEPS if not seen[each]] == []
