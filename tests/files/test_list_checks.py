"""A prepared list that is at odds with the design is refused, and a wrong one can be withdrawn."""

import random

import pytest

from ivrs.actions.allocation import lists
from ivrs.actions.allocation.lists import ListRow, check_list, extend_in_slices, withdraw_unused
from ivrs.actions.core.access import operator
from ivrs.errors import Conflict, Denied
from ivrs.files.imports.list_checks import BLOCK, SEQUENCE, faults
from ivrs.files.table import Row
from ivrs.store.lists import ListSlot
from tests.files.test_import_kits_and_lists import LISTED
from tests.world import both_databases

EVEN = {"A": 1, "B": 1}


def blocks(chance, ratios, count, rounds=(2, 3)):
    made = [
        [a for a, r in ratios.items() for _ in range(r)] * chance.choice(rounds)
        for _ in range(count)
    ]
    return [chance.sample(block, len(block)) for block in made]


def found(strata, ratios=EVEN, **columns):
    flat = [(str(at), arm) for at, arms in enumerate(strata) for arm in arms]
    names = {"sequence": SEQUENCE.name, "block": BLOCK.name}
    rows = [
        Row(n + 2, {"s": s, "arm": arm, **{names[k]: str(v[n]) for k, v in columns.items()}})
        for n, (s, arm) in enumerate(flat)
    ]
    return " ".join(message for _, message in faults(rows, ["s"], ratios))


def joined(blocks):
    return [arm for block in blocks for arm in block]


def test_each_way_of_spoiling_a_list_is_named():
    chance = random.Random(1)
    sound = blocks(chance, EVEN, 16)
    assert found([joined(sound)]) == ""
    assert "is sorted by arm, and" in found(["AABB"] * 6)
    assert "is sorted by arm, and" in found(["A" * 30 + "B" * 30 + "A" * 5])
    assert "within each block" in found([joined(map(sorted, sound))])
    assert "within each block" in found(["AABB" * 6], block=[n // 4 for n in range(24)])
    assert "ratio of 1:1" in found(["A" * 40])
    assert "ratio of 1:1" in found([joined(blocks(chance, {"A": 1, "B": 2}, 10, [2]))])
    assert "ratio of 2:1" in found([joined(blocks(chance, EVEN, 15, [2]))], {"A": 2, "B": 1})
    assert "in the stratum that starts here" in found(["A" * 20, "B" * 20])
    assert "repeats one block" in found(["ABBA" * 25])
    assert "own sequence" in found(["AABB"], sequence=[2, 4, 1, 3])
    assert "own sequence" in found(["AABB"], sequence=[1, 2, 2, 1], block=[1, 1, 2, 2])
    assert (
        found(["ABBA"], sequence=[1, 2, 1, 2]) == found(["AB", "BA"], sequence=[7, 10, 8, 9]) == ""
    )


@pytest.mark.slow
def test_sound_lists_of_every_shape_are_taken():
    chance = random.Random(2)
    for _ in range(3000):
        ratios = dict(zip("ABC", chance.choice([(1, 1), (2, 1), (1, 1, 1), (3, 1)]), strict=False))
        count, rounds = chance.choice([1, 2, 5, 12]), chance.choice([[1], [2], [1, 2, 3], None])
        strata = [
            joined(blocks(chance, ratios, count, rounds))
            if rounds
            else chance.choices(list(ratios), list(ratios.values()), k=5 * count)
            for _ in range(chance.choice([1, 4, 12]))
        ]
        assert found(strata, ratios) == "", strata


def listed(*arms, heading="sex,age,assignment"):
    return "\n".join([heading, *(f"Female,60+,{arm}" for arm in arms)])


def test_a_list_that_is_meant_to_be_unusual_can_be_imported(world, load):
    text = listed(*["Observation"] * 12)
    assert "--unusual" in load(world.set_up(LISTED), "list", text).stderr
    shuffled = listed("Levamisole,2", "Observation,1", heading="sex,age,treat,unit")
    assert "Row 3: this row comes earlier" in load(world, "list", shuffled).stderr
    assert not world.rows(ListSlot)
    assert "12 added" in load(world, "list", text, "--unusual").stdout


@both_databases
def test_unused_rows_can_be_withdrawn_and_another_list_put_in_their_place(world, load):
    wrong = listed("Levamisole", "Observation", "Observation")
    load(world.set_up(LISTED), "list", wrong)
    assert world.randomise("1001").arm == "Levamisole"
    with pytest.raises(Denied):
        world.do("201", withdraw_unused, "Not mine to do")
    assert world.do("601", withdraw_unused, "Made for another trial") == 2
    with pytest.raises(Conflict, match="list"):
        world.randomise("1002")
    assert "no unused rows" in world.ivrs("list", "withdraw", "colon", "--reason", "Again").stderr
    assert "2 added" in load(world, "list", wrong).stdout
    assert "withdrawn: 2." in world.ivrs("list", "withdraw", "colon", "--reason", "Again").stdout
    assert "2 added" in load(world, "list", listed("Levamisole", "Levamisole"), "--append").stdout
    assert [world.randomise(s).arm for s in ("1002", "1003")] == ["Levamisole"] * 2
    assert world.problems() == []


def test_a_withdrawal_stops_an_import_that_would_leave_a_gap(world, load):
    load(world.set_up(LISTED), "list", listed("Levamisole", "Observation"))
    actor, more = operator(world.trial), [ListRow({"sex": "Female", "age": "60+"}, "Observation")]
    with world.gateway.read() as work:
        extension = check_list(work, actor, more, append=True)
    world.do("601", withdraw_unused, "Made for another trial")
    with pytest.raises(Conflict):
        extend_in_slices(world.gateway, actor, extension)
    assert not world.rows(ListSlot) and world.problems() == []


def test_a_file_can_come_again_whichever_of_its_slices_was_withdrawn(world, load, monkeypatch):
    monkeypatch.setattr(lists, "ROWS_IN_A_SLICE", 2)
    text = listed("Levamisole", "Observation") + "\nMale,60+,Observation"
    load(world.set_up(LISTED), "list", text)
    world.randomise("1001"), world.randomise("1002")  # which uses all of the last slice
    assert world.do("601", withdraw_unused, "A mistake") == 1
    assert "1 added" in load(world, "list", text).stdout
    assert world.problems() == []
