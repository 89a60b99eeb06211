"""Retiring what is left of a site's earlier lots, by the rule in `ivrs.protocol.lots`."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from sqlalchemy import select

from ivrs.actions.core.access import Actor
from ivrs.actions.core.gateway import Work
from ivrs.actions.supply.kit_events import change_kits
from ivrs.actions.supply.orders import levels_at
from ivrs.actions.supply.stock import ON_SHELF, as_released, released_for
from ivrs.protocol.lots import replaces_earlier
from ivrs.protocol.resupply import shelves
from ivrs.store.kits import Kit, KitEvent
from ivrs.store.shipments import OPEN, Shipment


def retire_earlier(work: Work, actor: Actor, shipment: Shipment, kits: Sequence[Kit]) -> list[str]:
    """Once its `kits` are on the shelf. Returns the codes of those that go into quarantine, which
    include any that the shipment has overtaken: the depot need not have said that they left."""
    protocol, site = work.protocol(actor.trial), shipment.site
    trial, retired = {"trial": actor.trial}, list[Any]()
    coming = select(Shipment.id).where(Shipment.site_id == site.id, Shipment.status.in_(OPEN))
    here, released = (*ON_SHELF, Kit.site_id == site.id), released_for(as_released(site))
    for shelf in shelves(protocol, levels_at(protocol, site)):
        its = [kit for kit in kits if kit.type == shelf.type and kit.arm in shelf.products]
        days, lost = {kit.last_day for kit in its}, sum(kit.status != "New" for kit in its)
        if not shelf.by_lot or len(days) != 1:
            continue
        day, alike = days.pop(), (released, Kit.type == shelf.type, Kit.arm.in_(shelf.products))
        lot = select(Kit.arm).where(*here, *alike, Kit.last_day == day)
        in_date = day is not None and day >= site.local(work.now).date()
        if in_date and replaces_earlier(shelf, Counter(work.session.scalars(lot, trial)), lost):
            earlier = select(Kit.code, Kit.id).where(*alike, Kit.last_day < day)
            on_its_way = (Kit.status == "New", Kit.shipment_id.in_(coming))
            for where in (here, on_its_way):
                retired += work.session.execute(earlier.where(*where), trial).all()
    retired.sort()
    why = _why(shipment)
    change_kits(work, actor, "updated", [k.id for k in retired], {"status": "Quarantined"}, why)
    return [kit.code for kit in retired]


def replaced_by(work: Work, shipment: Shipment) -> list[str]:
    """The kits of earlier lots that its arrival put into quarantine, and that are there still."""
    events = select(KitEvent.kit_id).filter_by(kit_id=Kit.id, reason=_why(shipment))
    theirs = select(Kit.code).filter_by(trial_id=shipment.trial_id, site_id=shipment.site_id)
    theirs = theirs.where(Kit.status == "Quarantined", events.exists())
    return list(work.session.scalars(theirs.order_by(Kit.code)))


def _why(shipment: Shipment) -> str:
    return f"Replaced by shipment {shipment.number}"
