"""Manual, forced, mistaken and corrected allocations, and the tally that they leave."""

import json
from copy import deepcopy

import pytest

from engine import (
    Allocation,
    Blocks,
    EngineError,
    Factor,
    LevelError,
    ListExhausted,
    PreparedList,
    Simple,
    TallyError,
    correct,
    decide,
    decide_from_draws,
    force,
    manual,
    record,
    tally_keys,
    withdraw,
)
from tests.engine.designs import EVERY_METHOD, FACTORS, SEED, WOMAN, design, subjects, tally_of

MAN = {"sex": "M", "age": "old"}


def alternating(stratum, position):
    return "AB"[position % 2] if position < 3 else None


def test_a_subject_needs_only_the_rows_that_tally_keys_names():
    for trial in EVERY_METHOD.values():
        stored, whole = {}, {}
        for number, levels in enumerate(subjects(trial, 12), 1):
            keys = tally_keys(trial, levels)
            loaded = {key: json.loads(stored[key]) for key in keys if key in stored}
            before = deepcopy(loaded)
            made = decide(trial, loaded, levels, SEED, number)
            assert loaded == before
            assert made == decide(trial, whole, levels, SEED, number)
            assert Allocation.from_dict(json.loads(json.dumps(made.to_dict()))) == made
            record(trial, loaded, made)
            record(trial, whole, made)
            assert set(loaded) == set(keys)
            stored |= {key: json.dumps(row) for key, row in loaded.items()}


def test_keys_survive_a_change_of_settings():
    lighter = [Factor(factor.name, factor.levels, 0.5) for factor in FACTORS]
    changed = design(factors=lighter, imbalance="sd", rule="random_share", probability=0.2)
    assert tally_keys(changed, WOMAN) == tally_keys(design(), WOMAN)


def test_no_choice_of_names_makes_two_keys_collide():
    words = ["a", "a,b", 'a","b', "b", "a:b", "\\", "é", "e\u0301"]
    trial = design(method=Blocks((2,)), factors=[Factor("x", None), Factor("y", None)])
    keys = {tally_keys(trial, {"x": x, "y": y})[0] for x in words for y in words}
    assert len(keys) == len(words) ** 2


def test_an_open_block_is_finished_at_its_own_size_after_the_sizes_change():
    old, new, tally = design(method=Blocks((4,))), design(method=Blocks((2,))), {}
    made = []
    for number, trial in enumerate([old] + [new] * 5, 1):
        made.append(decide(trial, tally, WOMAN, SEED, number))
        record(trial, tally, made[-1])
    assert [each.block_size for each in made] == [4, 4, 4, 4, 2, 2]
    assert sorted(each.arm for each in made[:4]) == list("AABB")


def test_minimisation_counts_a_manual_allocation_in_one_of_its_arms_virtual_arms():
    trial, tally = design((1, 2)), {}
    for number in range(1, 201):
        record(trial, tally, manual(trial, WOMAN, "B", SEED, number))
    none, some, others = tally[tally_keys(trial, WOMAN)[0]]
    assert (none, some + others) == (0, 200)
    assert 80 < some < 120


@pytest.mark.parametrize("method", [Blocks((4,)), PreparedList(), Simple()])
def test_other_methods_ignore_manual_allocations_errors_and_corrections(method):
    trial, tally = design(method=method), {}
    made = decide(trial, tally, WOMAN, SEED, 1, alternating)
    record(trial, tally, made)
    before = deepcopy(tally)
    record(trial, tally, manual(trial, WOMAN, "B", SEED, 2))
    correct(trial, tally, WOMAN, MAN, made.virtual_arm)
    withdraw(trial, tally, WOMAN, made.virtual_arm)
    assert tally == before


def test_minimisation_moves_a_corrected_subject_and_drops_one_in_error():
    trial, tally = design(), {}
    record(trial, tally, manual(trial, WOMAN, "B", SEED, 1))
    correct(trial, tally, WOMAN, MAN, 2)
    assert tally == tally_of(trial, WOMAN, [0, 0], [0, 0]) | tally_of(trial, MAN, [0, 1], [0, 1])
    withdraw(trial, tally, MAN, 2)
    assert list(tally.values()) == [[0, 0]] * 3


@pytest.mark.parametrize(
    ("change", "error"),
    [
        (lambda trial, tally: withdraw(trial, tally, {"sex": "F", "age": "young"}, 1), TallyError),
        (lambda trial, tally: withdraw(trial, tally, WOMAN, 0), TallyError),
        (lambda trial, tally: correct(trial, tally, WOMAN, {"sex": "X"}, 1), LevelError),
        (lambda trial, tally: decide(design((2, 1)), tally, WOMAN, SEED, 2), TallyError),
        (lambda trial, tally: decide(trial, tally, WOMAN, SEED, 0), EngineError),
        (lambda trial, tally: manual(trial, WOMAN, "Z", SEED, 2), EngineError),
        (lambda trial, tally: record(trial, tally, Allocation(2, WOMAN, "A", 2)), TallyError),
    ],
)
def test_an_impossible_event_is_refused_and_changes_nothing(change, error):
    trial = design()
    tally = tally_of(trial, WOMAN, [1, 0], [1, 0])
    with pytest.raises(error):
        change(trial, tally)
    assert tally == tally_of(trial, WOMAN, [1, 0], [1, 0])


@pytest.mark.parametrize("method", [Blocks((4,)), PreparedList()])
def test_a_slot_cannot_be_recorded_twice(method):
    trial, tally = design(method=method), {}
    made = decide(trial, tally, WOMAN, SEED, 1, alternating)
    record(trial, tally, made)
    with pytest.raises(TallyError, match="next slot"):
        record(trial, tally, made)


def test_minimisation_counts_the_arm_that_a_shortage_forced():
    trial, tally = design(), {}
    drawn = decide_from_draws(trial, tally, WOMAN, 1, 0.1)
    forced = force(trial, drawn, "B", SEED)
    record(trial, tally, forced)
    assert (forced.arm, forced.first_choice, forced.draw) == ("B", "A", 0.1)
    assert tally == tally_of(trial, WOMAN, [0, 1], [0, 1])
    assert force(trial, drawn, "A", SEED) == drawn


def test_a_forced_allocation_uses_up_the_blocks_slot_that_was_drawn():
    trial, tally = design(method=Blocks((2,))), {}
    record(trial, tally, force(trial, decide_from_draws(trial, tally, WOMAN, 1, 0.1), "B", SEED))
    assert decide(trial, tally, WOMAN, SEED, 2).probabilities == (0, 1)


def test_a_list_is_used_in_order_and_says_which_stratum_ran_out():
    trial, tally = design(method=PreparedList()), {}
    for number, arm in enumerate("ABA", 1):
        made = decide(trial, tally, WOMAN, SEED, number, alternating)
        assert (made.arm, made.block_position, made.draw) == (arm, number, None)
        record(trial, tally, made)
    with pytest.raises(ListExhausted, match=r"stratum F, old\. Extend"):
        decide(trial, tally, WOMAN, SEED, 4, alternating)
    assert decide(trial, tally, MAN, SEED, 4, alternating).block_position == 1


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        ({"sex": "f", "age": "old", "site": "1"}, "'f' is not a level of 'sex'"),
        ({"sex": ["F"], "age": "old", "site": "1"}, "is not a level of 'sex'"),
        ({"sex": "F", "site": "1"}, "no level for 'age'"),
        ({**WOMAN, "site": "1", "stage": "I"}, "'stage' is not a factor"),
        (WOMAN, "no level for 'site'"),
        ({**WOMAN, "site": 1}, "Give it as text"),
    ],
)
def test_an_unknown_level_or_a_missing_factor_is_an_error(levels, message):
    with pytest.raises(LevelError, match=message):
        decide(design(scope="site"), {}, levels, SEED, 1)
