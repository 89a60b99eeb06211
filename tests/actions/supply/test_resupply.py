"""What the worker orders, and when. By default a full shelf is 4 + 4 + 2 spare kits, and an order
is due once two have gone."""

from datetime import date, timedelta

import pytest

from ivrs.actions.oversight.scheduled import run_scheduled
from ivrs.actions.patients.life import withdraw
from ivrs.actions.setup.recovery import begin_recovery
from ivrs.actions.setup.sites import all_sites
from ivrs.actions.setup.trials import change_settings
from ivrs.actions.supply import shipments, stock
from ivrs.actions.supply.accountability import quarantine
from ivrs.actions.supply.change_of_lot import replaced_by
from ivrs.actions.supply.dispensing import dispense
from ivrs.actions.supply.kit_updates import KitChange, update_kits
from ivrs.actions.supply.resupply import resupply
from ivrs.errors import Conflict
from ivrs.store.kits import Kit
from ivrs.store.shipments import Shipment
from tests.actions.shared import ARMS
from tests.actions.supply.depot import counted, lot, with_depot
from tests.telephony.test_races import at_once
from tests.world import BLIND, OPEN, both_databases

pytestmark = pytest.mark.slow

AUTOMATIC = BLIND + "[supply]\n"
VISIT = '[[visits]]\nname = "Week 4"\nday = 28\nwindow = 3\ncount = {}\n'
TODAY = date(2031, 7, 14)


def ordered(world):
    """By site, the codes of what the worker orders now."""
    numbers = resupply(world.gateway, world.trial)
    every = world.rows(Shipment, trial_id=world.trial)
    sites = {id_: name for name, id_ in site_ids(world).items()}
    return {sites[each.site_id]: each.kits for each in every if each.number in numbers}


def site_ids(world):
    with world.gateway.read() as work:
        return {site.identifier: site.id for site in all_sites(work, world.trial)}


def sizes(world):
    return {site: len(codes) for site, codes in ordered(world).items()}


def stocked(world):
    for number in resupply(world.gateway, world.trial):
        world.do(None, shipments.receive, number)
    return world


def shelf(world, **where):
    """Exeter's unused kits."""
    at = {"site_id": site_ids(world)["01"], "status": "New"}
    return [kit.code for kit in world.rows(Kit, **at, **where)]


def wait(world, days):
    later = world.gateway.clock() + timedelta(days)
    world.gateway.clock = lambda: later


def enrol(world, subject):
    """At Exeter. Returns their arm."""
    world.randomise(subject, age=subject[-2:])
    return world.subjects()[-1].arm


def by_hand(world, verumab, placebo):
    lot(world, "V", verumab, ["Verumab"], site="01", batch="")
    return lot(world, "P", placebo, ["Placebo"], site="01", batch="")


def test_each_recruiting_site_is_sent_a_full_shelf_once(world):
    first = ordered(with_depot(world, AUTOMATIC))
    assert list(first) == ["01", "02"]
    for codes in first.values():
        assert sorted(counted(world, codes).values()) in ([4, 6], [5, 5])
    assert {each.ordered_by for each in world.rows(Shipment, trial_id="blind")} == {"system"}
    assert ordered(world) == {} and world.problems() == []


UNEQUAL = BLIND.replace('"Verumab"', '"Verumab", ratio = 2')
LATER = date(2034, 1, 1)


@pytest.mark.parametrize("text", [UNEQUAL + "[supply]\n", UNEQUAL, AUTOMATIC])
@both_databases
def test_the_kit_that_expires_first_is_given_first(world, text):
    lot(with_depot(world, text, each=0), "B", 9, site="01", expiry=LATER)
    lot(world, "A", 9, site="01")
    enrol(world, "1041")
    [kit] = world.rows(Kit, trial_id=world.trial, status="Dispensed")
    assert kit.code[0] == "A"


def next_lot_coming(world, text=UNEQUAL + "[supply]\n"):
    """Exeter has a shelf of lot A less two, and the depot has only lot B. Returns the shipment."""
    lot(with_depot(world, text, each=0), "A", 5, site="01")
    lot(world, "B", 40, expiry=LATER)
    enrol(world, "1041")
    enrol(world, "1042")
    return world.do(None, shipments.send, "01")


@both_databases
def test_a_whole_shelf_of_the_next_lot_replaces_the_last_when_it_arrives(world):
    coming = next_lot_coming(world)
    assert world.do("103", dispense, "1041", "More").kits[0].startswith("A")
    older = sorted(set(shelf(world)) - set(coming.kits))
    world.do("103", shipments.receive, coming.number)
    assert sorted(shelf(world)) == coming.kits and len(coming.kits) == 10
    assert counted(world, older, "status") == {"Quarantined": 7}
    told = world.outbox("shipment_replaces")
    assert told and all(", ".join(older) in body for how, _, body in told if how == "email")
    with world.gateway.read() as work:
        assert replaced_by(work, work.session.get(Shipment, coming.id)) == older
    assert world.do("103", dispense, "1041", "Again").kits[0].startswith("B")
    assert world.problems() == []


def test_the_earlier_lot_stays_until_damaged_kits_of_the_next_are_made_good(world):
    coming = next_lot_coming(world)
    world.do("103", shipments.receive, coming.number, dict.fromkeys(coming.kits[:3], "damaged"))
    assert counted(world, shelf(world), "batch") == {"LOT A": 8, "LOT B": 7}
    assert counted(world, shelf(stocked(world)), "batch") == {"LOT B": 10}


def test_an_earlier_lot_that_is_overtaken_on_its_way_never_reaches_the_shelf(world):
    lot(with_depot(world, UNEQUAL + "[supply]\n", each=6), "B", 40, expiry=LATER)
    slow, quick = (world.do(None, shipments.send, "01") for _ in range(2))
    assert (slow.kits[0][0], quick.kits[0][0]) == ("A", "B")
    for each in (quick, slow):
        world.do("103", shipments.receive, each.number)
    assert sorted(shelf(world)) == quick.kits and world.problems() == []


@pytest.mark.parametrize("text", [AUTOMATIC, UNEQUAL], ids=["equal", "by hand"])
def test_no_other_trial_gives_up_an_earlier_lot(world, text):
    next_lot_coming(world, text)
    world.do("103", shipments.receive, world.do(None, shipments.send, "01", 12).number)
    assert counted(world, shelf(world), "batch")["LOT A"] == 8


def test_finding_the_next_kits_costs_no_more_when_the_lot_is_large(world):
    def steps():
        with world.gateway.write() as work:
            protocol, [site, *_], taken = world.protocol, all_sites(work, world.trial), []
            sqlite = work.session.connection().connection.driver_connection
            sqlite.set_progress_handler(lambda: taken.append(1), 1)
            stock.candidates(work, protocol, site, protocol.default_dose())
            sqlite.set_progress_handler(None, 1)
        return len(taken)

    lot(with_depot(world, UNEQUAL + "[supply]\n", each=0), "A", 10, site="any")
    lot(world, "B", 10, site="any", expiry=LATER)
    few = steps()
    lot(world, "C", 300, site="any", expiry=LATER)
    assert steps() < 1.2 * few


def test_when_no_one_lot_can_fill_an_order_several_make_it_up(world):
    lot(with_depot(world, UNEQUAL + "[supply]\n", each=3), "B", 3, expiry=LATER)
    codes = ordered(world)["01"]
    assert len(codes) == 10 and {code[0] for code in codes} == {"A", "B"}


def test_it_orders_at_the_trigger_and_not_before(world):
    stocked(with_depot(world, AUTOMATIC))
    enrol(world, "1021")
    assert ordered(world) == {}
    enrol(world, "1022")
    [(site, codes)] = ordered(world).items()
    assert (site, len(codes)) == ("01", 2)
    assert sorted(counted(world, shelf(world) + codes).values()) in ([4, 6], [5, 5])


def test_kits_that_are_ordered_or_in_transit_count_until_they_are_cancelled(world):
    ordered(with_depot(world, AUTOMATIC))
    world.do(None, shipments.dispatch, 1)
    wait(world, 30)
    assert ordered(world) == {}
    world.do(None, shipments.cancel, 1, "Lost")
    assert sizes(world) == {"01": 10}


def test_kits_that_arrive_damaged_are_replaced(world):
    codes = ordered(with_depot(world, AUTOMATIC))["01"]
    world.do("101", shipments.receive, 1, dict.fromkeys(codes[:3], "damaged"))
    assert sizes(world) == {"01": 3}


def test_kits_are_replaced_once_they_would_expire_before_an_order_could_arrive(world):
    # Their last day is day 59, and an order made on day 55 arrives on day 60.
    stocked(lot(with_depot(world, AUTOMATIC), "B", 20, expiry=TODAY + timedelta(60)))
    wait(world, 54)
    assert ordered(world) == {}
    wait(world, 1)
    found = ordered(world)
    assert counted(world, found["01"] + found["02"], "batch") == {"LOT A": 20}


def test_a_visit_is_ordered_for_once_its_window_is_within_the_lead_time(world):
    # The window opens on day 25. The visit takes two kits, so every level is doubled.
    stocked(with_depot(world, AUTOMATIC + VISIT.format(2), each=40))
    arms = [enrol(world, "1021"), enrol(world, "1022")]
    wait(world, 19)
    assert ordered(world) == {}
    wait(world, 1)
    codes = ordered(world)["01"]
    assert len(codes) == 2 + 2 * 2
    held = counted(world, shelf(world) + codes)
    assert all(held[arm] - 2 * arms.count(arm) >= 8 for arm in ARMS)
    wait(world, 8)
    for subject in ("1021", "1022"):
        world.do("101", dispense, subject, "Week 4")
    assert ordered(world) == {}


def test_after_recruitment_only_a_site_with_visits_to_come_is_supplied(world):
    stocked(with_depot(world, AUTOMATIC + VISIT.format(1)))
    enrol(world, "1021")
    for subject, age in (("2001", "30"), ("2002", "31")):
        world.randomise(subject, "102", "02", age=age)
        world.do("102", withdraw, subject, "Moved away")
    world.do("201", change_settings, randomising=False, reason="Target reached")
    wait(world, 20)
    assert sizes(world) == {"01": 2}


def test_a_site_can_have_its_own_levels_and_lead_time(world):
    own = "[supply.sites.01]\ntrigger = 3\nresupply = 6\nlead_days = 12\n"
    assert sizes(with_depot(world, AUTOMATIC + own)) == {"01": 14, "02": 10}
    due = [each.due for each in world.rows(Shipment, trial_id="blind")]
    assert due == [TODAY + timedelta(12), TODAY + timedelta(5)]
    world.do(None, shipments.receive, 1)
    found = []
    for subject in ("1021", "1022", "1023"):
        enrol(world, subject)
        found.append(sizes(world))
    assert found == [{}, {}, {"01": 3}]


def test_each_site_is_sent_only_what_is_released_for_its_country(world):
    lot(with_depot(world, AUTOMATIC, each=0), "G", 20, countries="GB FR")
    assert sizes(world) == {"01": 10}
    found = ordered(lot(world, "N", 20, countries="NZ"))
    assert list(found) == ["02"] and counted(world, found["02"], "batch") == {"LOT N": 10}


@pytest.mark.parametrize(("days", "batch"), [(35, "LOT A"), (36, "LOT B")])
def test_the_first_lot_to_expire_is_sent_if_it_lasts_for_the_shelf_life(world, days, batch):
    # A kit's last day is the day before it expires, and must be 5 + 30 days away.
    lot(with_depot(world, AUTOMATIC), "B", 20, expiry=TODAY + timedelta(days))
    assert counted(world, ordered(world)["01"], "batch") == {batch: 10}


def test_a_small_order_passes_over_a_lot_with_one_kit_left_of_an_arm(world):
    stocked(with_depot(world, AUTOMATIC))
    lot(world, "B", 1, ["Placebo"], expiry=date(2032, 1, 1), batch="")
    lot(world, "C", 9, ["Verumab"], expiry=date(2032, 1, 1), batch="")
    for subject in ("1021", "1022"):
        enrol(world, subject)
    assert counted(world, ordered(world)["01"], "batch") == {"LOT A": 2}


def test_a_site_gives_the_kit_that_expires_first(world):
    stocked(with_depot(world, AUTOMATIC))
    lot(world, "B", 1, site="01", expiry=date(2032, 1, 1))
    assert counted(world, world.randomise("1021").kits, "batch") == {"LOT B": 1}


@both_databases
def test_workers_that_look_at_once_order_once(world):
    with_depot(world, AUTOMATIC, each=60)
    found = at_once([lambda: resupply(world.gateway, "blind")] * 4)
    assert sorted(number for numbers in found for number in numbers) == [1, 2]
    assert len({each.site_id for each in world.rows(Shipment, trial_id="blind")}) == 2


def test_nothing_is_ordered_until_the_trial_file_has_a_supply_table(world):
    assert ordered(with_depot(world)) == {}
    assert sizes(world.load(AUTOMATIC, "Resupply")) == {"01": 10, "02": 10}


def test_nothing_is_ordered_in_a_recovery_even_for_visits(world):
    stocked(with_depot(world, AUTOMATIC + VISIT.format(1)))
    enrol(world, "1021")
    with world.gateway.write() as work:
        begin_recovery(work.lock("blind"), work.now, 1)
    wait(world, 20)
    assert ordered(world) == {}


def test_the_workers_round_orders_even_on_the_trials_first_day(world):
    run_scheduled(with_depot(world, AUTOMATIC).gateway)
    assert [len(each.kits) for each in world.rows(Shipment, trial_id="blind")] == [10, 10]


def test_an_open_trial_tops_up_each_arm_when_one_is_at_its_trigger(world):
    stocked(with_depot(world, OPEN + "[kits]\n[supply]\n"))
    assert counted(world, shelf(world)) == {"Observation": 4, "Levamisole": 4}
    world.do(None, quarantine, [shelf(world, arm=a)[0] for a in world.protocol.products], "Wet")
    assert ordered(world) == {}
    world.do(None, quarantine, shelf(world, arm="Levamisole")[:1], "Wet")
    assert counted(world, ordered(world)["01"]) == {"Observation": 1, "Levamisole": 2}


def test_a_shelf_stocked_by_hand_that_lacks_one_arm_is_sent_eight_kits_of_both(world):
    by_hand(with_depot(world, AUTOMATIC), 12, 2)
    assert counted(world, ordered(world)["01"]) == {"Placebo": 7, "Verumab": 1}


@pytest.mark.parametrize(("visits", "size"), [("", 8), (VISIT.format(1), None)])
def test_with_visits_one_dose_too_many_of_an_arm_causes_no_order_of_its_own(world, visits, size):
    by_hand(with_depot(world, AUTOMATIC + visits), 7, 2)
    assert sizes(world).get("01") == size


@pytest.mark.parametrize(
    "remove",
    [
        lambda world, codes: world.do("201", update_kits, codes, KitChange(site="03"), "Try"),
        lambda world, codes: world.do("101", quarantine, codes, "Try"),
    ],
    ids=["moved", "quarantined"],
)
def test_taking_kits_off_a_shelf_brings_no_order_by_arm_until_the_next_patient(world, remove):
    by_hand(with_depot(world, AUTOMATIC), 12, 3)
    assert "01" not in ordered(world)
    remove(world, shelf(world, arm="Placebo")[:1])
    assert ordered(world) == {}
    wait(world, 1)
    enrol(world, "1021")
    assert sizes(world) == {"01": 8}


@pytest.mark.parametrize("placebo", [2, 7])
def test_ordering_by_the_dose_does_not_count_the_scarcer_arm_for_an_administrator(world, placebo):
    by_hand(with_depot(world), 14 - placebo, placebo)
    for doses in range(1, 7):
        with pytest.raises(Conflict, match="has enough for that in all"):
            world.do("201", shipments.order, "01", doses)
    assert len(world.do("201", shipments.order, "01", 7).kits) == 2


def warnings(world):
    run_scheduled(world.gateway)
    alerts = [(to, body) for _, to, body in world.outbox("stock") if "low on kits" not in body]
    return [(to, body.splitlines()[2:]) for to, body in alerts]


def test_a_late_shipment_is_reported_daily_from_the_day_after_it_is_due(world):
    ordered(with_depot(world, AUTOMATIC))
    world.do(None, shipments.receive, 2)
    wait(world, 5)
    assert warnings(world) == []
    late = [(f"{to}@example.org", ["Shipment 1, for Exeter, is late."]) for to in ("ada", "del")]
    for days in (1, 2):
        wait(world, 1)
        assert warnings(world) == warnings(world) == late * days


@pytest.mark.parametrize(("left", "low"), [(7, True), (8, False)])
def test_a_depot_is_reported_low_by_its_total_even_if_all_of_it_is_one_arm(world, left, low):
    with_depot(world, AUTOMATIC, each=0).stock(5)
    lot(world, "V", left, ["Verumab"])
    wait(world, 1)
    lines = [
        f"The depot is running out of kits that could go to {s}." for s in ("Exeter", "Auckland")
    ]
    assert warnings(world) == [(f"{to}@example.org", lines) for to in ("ada", "del")] * low
