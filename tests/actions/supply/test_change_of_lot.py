"""A new lot that arrives damaged, or out of turn, at 2:1."""

import pytest

from ivrs.actions.supply import shipments
from ivrs.actions.supply.dispensing import dispense
from ivrs.store.kits import Kit
from tests.actions.shared import ARMS
from tests.actions.supply.depot import lot, with_depot
from tests.actions.supply.test_resupply import (
    LATER,
    UNEQUAL,
    VISIT,
    enrol,
    shelf,
    stocked,
    wait,
    warnings,
)

pytestmark = pytest.mark.slow


def with_two_lots(world, more=""):
    """Exeter has lot A, and the depot has lot B."""
    lot(with_depot(world, UNEQUAL + "[supply]\n" + more, each=0), "A", 8, site="01")
    return lot(world, "B", 90, expiry=LATER)


def receive(world, shipment, damaged):
    world.do("103", shipments.receive, shipment.number, dict.fromkeys(damaged, "damaged"))


def of_arm(world, shipment, arm):
    return [kit.code for kit in world.rows(Kit, arm=arm) if kit.code in shipment.kits]


def lots_in_use(world):
    return {code[0] for code in shelf(world)}


@pytest.mark.parametrize("damaged", [False, True])
def test_a_change_of_lot_leaves_kits_for_the_visits_that_are_due(world, damaged):
    with_two_lots(world, VISIT.format(1))
    lot(world, "A2", 20, site="01")
    arms = {subject: enrol(world, subject) for subject in map(str, range(1041, 1055))}
    busier = max(ARMS, key=list(arms.values()).count)
    wait(world, 26)
    coming = world.do(None, shipments.send, "01")
    receive(world, coming, of_arm(world, coming, busier)[4:] * damaged)  # a shelf is left
    for subject in arms:
        assert world.do("103", dispense, subject, "Week 4").kits


@pytest.mark.parametrize("arm", ARMS)
@pytest.mark.parametrize(
    ("levels", "borne"),
    [("", 2), ("trigger = 1\nresupply = 2\n", 1), ("trigger = 2\nresupply = 8\n", 2)],
    ids=["default", "small", "large"],
)
@pytest.mark.parametrize("too_many", [False, True])
def test_only_the_number_of_damaged_kits_decides_and_they_are_made_good_at_once(
    world, levels, borne, arm, too_many
):
    coming = with_two_lots(world, levels).do(None, shipments.send, "01")
    receive(world, coming, of_arm(world, coming, arm)[: borne + too_many])
    assert lots_in_use(world) == ({"A", "B"} if too_many else {"B"})
    assert lots_in_use(stocked(world)) == {"B"}


def test_an_earlier_lot_is_overtaken_even_if_the_depot_never_said_that_it_was_sent(world):
    lot(with_depot(world, UNEQUAL + "[supply]\n", each=6), "B", 40, expiry=LATER)
    slow, quick = (world.do(None, shipments.order, "01") for _ in range(2))
    assert (slow.kits[0][0], quick.kits[0][0]) == ("A", "B")
    for each in (quick, slow):
        world.do("103", shipments.receive, each.number)
    assert sorted(shelf(world)) == quick.kits and world.problems() == []


def test_a_full_depot_is_not_called_low_because_each_arm_has_its_own_expiry(world):
    lot(with_depot(world, UNEQUAL + "[supply]\n", each=0), "V", 60, ["Verumab"])
    stocked(lot(world, "P", 30, ["Placebo"], expiry=LATER))
    wait(world, 1)
    assert warnings(world) == []
