"""Shipments, stock, the accountability log and batches, as each role meets them."""

import pytest

from ivrs.actions.core.access import operator
from ivrs.actions.supply import shipments
from ivrs.actions.supply.batches import recall
from ivrs.store.kits import Kit
from ivrs.store.shipments import Shipment
from tests.actions.shared import kit
from tests.actions.supply.depot import counted, supplied, with_depot
from tests.web.visitors import (
    ADMIN,
    INVESTIGATOR,
    PASSWORD,
    PHARMACIST,
    STATISTICIAN,
    SUPPLIER,
    at_once,
    visitor,
)


@pytest.fixture
def trial(world):
    return with_depot(world)


def test_a_shipment_is_ordered_sent_and_confirmed_with_a_damaged_kit(trial):
    ada, depot, ines = (visitor(trial, who) for who in (ADMIN, SUPPLIER, INVESTIGATOR))
    pages = at_once(ada.get("supply/order"), 3, site="01")
    [shipment] = trial.rows(Shipment, trial_id="blind")
    assert [row[0] for row in pages[0].rows] == shipment.kits
    assert "Shipment 1" in depot.get("").text
    sent = depot.get("supply/shipments/1?to=send").submit(tracking="<b>DHL 7</b>")
    assert "In transit" in sent.text and "<b>" not in sent.html and "Placebo" not in sent.html

    form, broken = ines.get("supply/shipments/1?to=receive"), shipment.kits[3]
    assert form.submit(password="wrong").status == 422
    assert not trial.rows(Kit, trial_id="blind", location="Site")
    done = form.confirm(**{f"kit_{broken}": "damaged"})
    assert f"must be kept apart: {broken}" in done.text and done.rows[3][-1] == "Damaged"
    assert counted(trial, shipment.kits, "status") == {"New": 9, "Quarantined": 1}
    assert ines.get("supply").rows == [["Exeter", "9", "0", "0"]]
    assert "1 reported" in ada.get("supply/shipments?q=DHL").rows[0][3]


def test_one_kit_can_be_missing_from_a_shipment_that_was_all_too_warm(trial):
    first, *_ = trial.do(None, shipments.send, "01").kits
    form = visitor(trial, PHARMACIST).get("supply/shipments/1?to=receive")
    done = form.confirm(kit_all="temperature", **{f"kit_{first}": "missing"})
    assert [row[-1] for row in done.rows] == ["Missing"] + ["Out of temperature"] * 9


def test_no_step_is_taken_by_a_role_that_may_only_look(trial):
    [code, *_] = supplied(trial)
    trial.do(None, shipments.order, "01")
    steps = [("supply/shipments/2", {"step": step}) for step in ("send", "cancel", "receive")]
    steps += [("supply/log/01", {"what": "destroyed", "codes": code})]
    steps += [("supply/batches?batch=LOT A", {"what": "recall"})]
    for who, refused in ((STATISTICIAN, steps), (INVESTIGATOR, [*steps[:2], steps[4]])):
        someone = visitor(trial, who)
        rest = someone.csrf | {"password": PASSWORD, "reason": "Because"}
        assert {someone.post(path, form | rest).status for path, form in refused} == {403}
    assert (
        trial.rows(Shipment, number=2)[-1].status == "ordered" and kit(trial, code).status == "New"
    )


def test_a_late_shipment_is_on_the_overview_until_it_is_cancelled(trial):
    trial.do(None, shipments.send, "01")
    trial.gateway.clock.advance(days=6)
    ada = visitor(trial, ADMIN)
    assert "Shipment 1 was due at Exeter on 19 Jul 2031" in ada.get("overview").text
    ada.get("supply/shipments/1?to=cancel").submit(reason="Lost by the courier")
    assert "Shipment 1" not in ada.get("overview").text


def test_only_the_supplier_and_the_statistician_see_stock_by_arm(trial):
    sent = counted(trial, supplied(trial))
    there = [str(sent[arm]) for arm in ("Verumab", "Placebo")]
    for who in (SUPPLIER, STATISTICIAN):
        depot, exeter, *_ = visitor(trial, who).get("supply").rows
        assert (depot, exeter) == (
            ["Depot", *(str(20 - int(n)) for n in there)],
            ["Exeter", *there],
        )
    for who in (ADMIN, INVESTIGATOR, PHARMACIST):
        assert "Verumab" not in visitor(trial, who).get("supply").html


def test_a_pharmacist_records_a_return_and_the_log_names_no_arm(trial):
    supplied(trial)
    [held] = trial.randomise("1001").kits
    log = visitor(trial, PHARMACIST).get("supply/log/01")
    assert log.confirm(codes="NOPE", what="returned", reason="Empty").status == 422
    log = log.confirm(codes=held.lower(), what="returned", reason="4 tablets left")
    [row] = [row for row in log.rows if row[0].startswith(held)]
    assert row[2:4] == ["Returned", "1001"]
    assert row[6] == "14 Jul 2031 Pia Lund (501): 4 tablets left"
    assert "New: 9. Returned: 1." in log.text
    assert "Verumab" not in log.html and "Placebo" not in log.html


def test_a_batch_is_extended_released_and_recalled_from_its_page(trial):
    supplied(trial)
    trial.randomise("1001")
    ada, path = visitor(trial, ADMIN), "supply/batches?batch=LOT+A&to="
    assert ada.get(path + "extend").confirm(expiry="soon", reason="Stable").status == 422
    ada.get(path + "extend").confirm(expiry="2034-01-01", reason="Stable")
    ada.get(path + "release").confirm(countries="gb", reason="Released")
    assert ada.get(path + "recall").submit(password="wrong", reason="Impurity").status == 422
    assert not trial.rows(Kit, status="Quarantined")
    done = ada.get(path + "recall").confirm(reason="Impurity")
    assert "40 kits put in quarantine" in done.text and "Exeter 1001" in done.text
    assert ["LOT A", "1 Jan 2034", "GB", "39", "0", "0", "39"] in ada.get("supply/batches").rows
    assert ada.get("supply/batches?batch=None").status == 404


def test_a_trial_without_kits_has_none_of_this(open_trial):
    ada = visitor(open_trial, ADMIN)
    assert "Supply" not in ada.get("overview").html and "Screening" not in ada.get("overview").html
    paths = ("supply", "supply/shipments", "supply/log/01", "supply/batches", "screening")
    assert {ada.get(path).status for path in paths} == {404}


def test_the_depot_is_never_shown_who_was_given_a_kit(trial):
    supplied(trial)
    [held] = trial.randomise("7351").kits
    recall(trial.gateway, operator("blind"), "LOT A", "Impurity")
    depot, ada = visitor(trial, SUPPLIER), visitor(trial, ADMIN)
    for path in ("kits", "kits?sort=subject", "supply/log/01", "supply/batches?batch=LOT A"):
        assert "7351" in ada.get(path).text
        assert depot.get(path).status == 200 and "7351" not in depot.get(path).text
    assert held in ada.get("kits?q=7351").text and held not in depot.get("kits?q=7351").text
    assert "Exeter 1 in all" in depot.get("supply/batches?batch=LOT A").text


def test_a_packing_list_has_the_sites_delivery_address(trial):
    address = "Pharmacy <b>, Barrack Road, Exeter"
    visitor(trial, ADMIN).get("sites/01/edit").submit(address=address)
    for site in ("01", "02"):
        trial.do(None, shipments.order, site)
    depot, [there, elsewhere] = visitor(trial, SUPPLIER), trial.outbox("packing")
    assert f"Deliver to {address}" in depot.get("supply/shipments/1").text
    assert f"Deliver to: {address}" in there[2]
    assert "Deliver to" not in depot.get("supply/shipments/2").text + elsewhere[2]
    assert trial.problems() == []
