"""Ordering a shipment, its packing list, and confirming that it has arrived."""

from flask import request
from werkzeug import Response

from ivrs.actions.core.access import Can
from ivrs.actions.setup.sites import own_sites
from ivrs.actions.supply import shipments as action
from ivrs.actions.supply.change_of_lot import replaced_by
from ivrs.errors import Refusal
from ivrs.protocol.resupply import CONDITIONS
from ivrs.store.shipments import OPEN, Shipment
from ivrs.store.sites import Site
from ivrs.web.context import TrialVisit
from ivrs.web.forms import new_key, typed, typed_number
from ivrs.web.listing import Column, chosen, matching, paged
from ivrs.web.pages.supply import require_kits
from ivrs.web.routing import FORM, page

_PROBLEM = "kit_"  # starts the name of the box in which a kit is reported


@page("/supply/shipments", Can.HOLD_STOCK, Can.OVERSEE)
def shipments(visit: TrialVisit) -> Response:
    require_kits(visit)
    query = action.shipments(visit.actor).join(Site).add_columns(Site.name)
    query = query.where(matching(Site.name, Shipment.tracking), *chosen(status=Shipment.status))
    columns: dict[str, Column] = {"number": Shipment.number, "site": Site.name, "due": Shipment.due}
    return visit.show(
        "shipments.html",
        page=paged(visit.work, query, columns, "-number"),
        late=action.late_shipments(visit.work, visit.actor),
        statuses=(*OPEN, "received", "cancelled"),
    )


@page("/supply/order", Can.SUPPLY, methods=FORM)
def order_shipment(visit: TrialVisit) -> Response:
    if visit.posted:
        with visit.trying():
            wanted = typed("site"), typed_number("doses"), visit.request_key()
            number = visit.do(action.order, *wanted).number
            return visit.done("Ordered. The depot is sent this list.", ".shipment", number=number)
    sites = own_sites(visit.work, visit.actor)
    return visit.show("order_shipment.html", sites=sites, once=new_key())


@page("/supply/shipments/<id:number>", Can.HOLD_STOCK, Can.OVERSEE, methods=FORM)
def shipment(visit: TrialVisit, number: int) -> Response:
    found = action.find_shipment(visit.work, visit.actor, number)
    if visit.posted:
        with visit.trying():
            return visit.done(_advance(visit, number), ".shipment", number=number)
    return visit.show(
        "shipment.html",
        shipment=found,
        kits=action.contents(visit.work, visit.actor, found),
        late=action.is_late(visit.work, found),
        replaced=replaced_by(visit.work, found),
        open=found.status in OPEN,
        conditions=CONDITIONS,
    )


def _advance(visit: TrialVisit, number: int) -> str:
    match typed("step"):
        case "send":
            visit.do(action.dispatch, number, typed("tracking"))
            return "Sent. The site is told to expect it."
        case "cancel":
            visit.do(action.cancel, number, typed("reason"))
            return "Cancelled."
        case "receive":
            boxes = (name for name in request.form if name.startswith(_PROBLEM) and typed(name))
            problems = {name.removeprefix(_PROBLEM): typed(name) for name in boxes}
            visit.confirm()
            visit.do(action.receive, number, problems)
            return "Received."
    raise Refusal("This form is incomplete. Open the page again.")
