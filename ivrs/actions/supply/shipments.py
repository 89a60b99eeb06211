"""A shipment's life: ordered, sent, in transit, and received or cancelled."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from sqlalchemy import Select, bindparam, func, select

from ivrs.actions.core.access import Actor, Can, admit
from ivrs.actions.core.audit import audit, checked_reason
from ivrs.actions.core.gateway import Work
from ivrs.actions.setup.recovery import require_reconciled
from ivrs.actions.setup.sites import find_site
from ivrs.actions.supply import shipment_messages as tell
from ivrs.actions.supply.arm_names import require_discreet
from ivrs.actions.supply.change_of_lot import retire_earlier
from ivrs.actions.supply.kit_events import change_kits
from ivrs.actions.supply.kit_view import kit_rows, sees_kits_arms
from ivrs.actions.supply.orders import Planner, levels_at
from ivrs.actions.supply.stock import is_released
from ivrs.errors import Conflict, NotFound, Refusal
from ivrs.protocol.answers import tidy
from ivrs.protocol.catalogue import refusal
from ivrs.protocol.resupply import CONDITIONS, arrival
from ivrs.store.audit import AuditEntry
from ivrs.store.kits import IN_TRANSIT, Kit
from ivrs.store.shipments import OPEN, Shipment
from ivrs.store.sites import Site
from notifications.statements import run

WHOLE = "all"  # in place of a kit's code
MOST_DOSES = 1000
_SKIPPED = 1000  # numbers, after a restore


_ANY = select(Shipment.id).where(Shipment.trial_id == bindparam("trial")).limit(1)


def shipments(actor: Actor) -> Select[Shipment]:
    actor.require_any(Can.HOLD_STOCK, Can.OVERSEE)
    query = select(Shipment).where(Shipment.trial_id == actor.trial)
    return query if actor.sites is None else query.where(Shipment.site_id.in_(actor.sites))


def has_shipments(work: Work, actor: Actor) -> bool:
    """Every call asks, so a trial that has none is told apart quickly."""
    if not run(work.session, _ANY, {"trial": actor.trial}):
        return False
    return work.session.scalar(shipments(actor).limit(1)) is not None


def find_shipment(work: Work, actor: Actor, number: int | str) -> Shipment:
    digits = tidy(str(number))
    wanted = int(digits) if digits.isascii() and digits.isdecimal() and len(digits) < 10 else 0
    query = shipments(actor).filter_by(number=wanted).execution_options(populate_existing=True)
    if (shipment := work.session.scalar(query)) is None:
        raise refusal(NotFound, "unknown_shipment")
    work.require_intact(shipment)
    return shipment


def open_shipment(work: Work, actor: Actor, number: int | str) -> Shipment:
    if (shipment := find_shipment(work, actor, number)).status not in OPEN:
        raise refusal(Conflict, f"shipment_{shipment.status}", number=str(shipment.number))
    return shipment


def contents(work: Work, actor: Actor, shipment: Shipment) -> list[Any]:
    """Its kits as they are now. A packing list travels with them, so it names no arm."""
    rows = kit_rows(work, replace(actor, sites=None), blinded=True)
    return list(work.session.execute(rows.where(Kit.code.in_(shipment.kits))))


def is_late(work: Work, shipment: Shipment) -> bool:
    return shipment.status in OPEN and shipment.site.local(work.now).date() > shipment.due


def awaited(work: Work, trial_id: str) -> list[Shipment]:
    """Those that are neither received nor cancelled. This checks no permission."""
    query = select(Shipment).filter_by(trial_id=trial_id).where(Shipment.status.in_(OPEN))
    return list(work.session.scalars(query.order_by(Shipment.number)))


def late_shipments(work: Work, actor: Actor) -> list[Shipment]:
    actor.require_any(Can.HOLD_STOCK, Can.OVERSEE)
    return [s for s in awaited(work, actor.trial) if actor.covers(s.site_id) and is_late(work, s)]


def order(
    work: Work, actor: Actor, site: str, doses: int | None = None, request: str | None = None
) -> Shipment:
    """Bring the site up to its level, or to so many `doses` of each arm."""
    actor.require(Can.SUPPLY)
    admit(work, actor)
    if request and (earlier := work.session.scalar(shipments(actor).filter_by(request=request))):
        return earlier
    protocol, place = work.protocol(actor.trial), find_site(work, actor, site)
    if not protocol.has_kits:
        raise Conflict("This trial has no kits to ship.")
    if doses is not None and not 1 <= doses <= MOST_DOSES:
        raise Refusal(f"Ask for 1 to {MOST_DOSES:,} doses of each arm.", field="doses")
    require_reconciled(work, actor.trial)
    planner = Planner(work, protocol)
    wanted = planner.wanted(place, asked=True, doses=doses, by_arm=sees_kits_arms(work, actor))
    if not wanted and planner.depot(place) and doses is not None:
        raise Conflict(
            f"{place.name} has enough for that in all, with any that are coming.", field="doses"
        )
    # To somebody who is blinded, the second test would say that one arm has run out.
    if not wanted or (
        sees_kits_arms(work, actor) and not planner.can_randomise_after(place, wanted)
    ):
        levels = levels_at(protocol, place)
        raise Conflict(
            f"The depot has too few kits for {place.name}. They must be New, released for its "
            f"country, and usable for another {levels.lead_days + levels.shelf_days} days."
        )
    return place_order(work, actor, place, planner.kits(place, wanted), request)


def place_order(
    work: Work, actor: Actor, site: Site, kits: list[Any], request: str | None = None
) -> Shipment:
    kits = sorted(kits, key=lambda kit: kit.code)  # no event or list may keep the order of choosing
    levels = levels_at(work.protocol(actor.trial), site)
    shipment = Shipment(
        trial_id=actor.trial,
        number=_next_number(work, actor.trial),
        site_id=site.id,
        site=site,
        status="ordered",
        kits=[kit.code for kit in kits],
        problems={},
        due=arrival(levels, site.local(work.now).date()),
        request=request,
        ordered_at=work.now,
        ordered_by=actor.name,
        tracking="",
        ended_by="",
    )
    work.session.add(shipment)
    work.session.flush()
    change_kits(work, actor, "ordered", [kit.id for kit in kits], {"shipment_id": shipment.id})
    _audit(work, actor, "order_shipment", shipment, site=site.identifier, kits=shipment.kits)
    tell.ordered(work, actor, shipment)
    return shipment


def _next_number(work: Work, trial_id: str) -> int:
    """A restore may have lost shipments that are on their way. If one's number were used again,
    confirming it would put kits on the shelf's record that never came."""
    last = work.session.scalar(select(func.max(Shipment.number)).filter_by(trial_id=trial_id))
    latest = select(AuditEntry.action).filter_by(trial_id=trial_id)
    latest = latest.where(AuditEntry.action.in_(("order_shipment", "reopen")))
    restored = work.session.scalar(latest.order_by(AuditEntry.sequence.desc()).limit(1)) == "reopen"
    return (last or 0) + 1 + _SKIPPED * restored


def dispatch(work: Work, actor: Actor, number: int | str, tracking: str = "") -> Shipment:
    """It has left the depot. A kit that the site could no longer use stays behind."""
    actor.require(Can.SUPPLY)
    admit(work, actor)
    require_discreet(work, actor, tracking)
    if (shipment := open_shipment(work, actor, number)).status != "ordered":
        raise Conflict(f"Shipment {shipment.number} has been sent already.")
    kits = _kits(work, shipment)
    if not (going := [kit for kit in kits if _is_fit(work, shipment.site, kit)]):
        raise Conflict(f"No kit of shipment {shipment.number} can be used any longer. Cancel it.")
    staying = [kit.id for kit in kits if kit not in going]
    change_kits(work, actor, "unordered", staying, {"shipment_id": None})
    away = {"location": IN_TRANSIT, "site_id": shipment.site_id}
    change_kits(work, actor, "shipped", [kit.id for kit in going], away)
    shipment.status, shipment.sent_at = "in transit", work.now
    shipment.tracking = tidy(tracking)[:200]
    shipment.kits = [kit.code for kit in going]
    _audit(work, actor, "send_shipment", shipment, kits=len(going), tracking=shipment.tracking)
    tell.sent(work, actor, shipment)
    return shipment


def _is_fit(work: Work, site: Site, kit: Kit) -> bool:
    in_date = kit.last_day is not None and kit.last_day >= site.local(work.now).date()
    return kit.status == "New" and in_date and is_released(kit.countries, site)


def send(
    work: Work, actor: Actor, site: str, doses: int | None = None, tracking: str = ""
) -> Shipment:
    """The site's order that is waiting or, with none, a new one."""
    actor.require(Can.SUPPLY)
    admit(work, actor)
    waiting = shipments(actor).filter_by(site_id=find_site(work, actor, site).id, status="ordered")
    shipment = (
        None
        if doses is not None
        else work.session.scalar(waiting.order_by(Shipment.number).limit(1))
    )
    return dispatch(work, actor, (shipment or order(work, actor, site, doses)).number, tracking)


def receive(
    work: Work, actor: Actor, number: int | str, problems: Mapping[str, str] | None = None
) -> Shipment:
    """Its kits can now be given, bar those with `problems`: one of CONDITIONS by code, or for the
    WHOLE shipment. Those go into quarantine. The depot need not have said that it was sent."""
    actor.require(Can.HOLD_STOCK)
    actor.require_present()
    admit(work, actor)
    shipment = open_shipment(work, actor, number)
    reported = _checked(shipment, problems or {})
    kits = _kits(work, shipment)
    there = {"location": "Site", "site_id": shipment.site_id, "shipment_id": None}
    for condition in ("", *CONDITIONS):
        alike = [kit for kit in kits if reported.get(kit.code, "") == condition]
        held_back = [kit.id for kit in alike if condition and kit.status == "New"]
        why = f"Shipment {shipment.number}" + f": {condition}" * bool(condition)
        change_kits(work, actor, "received", [kit.id for kit in alike], there, why)
        change_kits(work, actor, "updated", held_back, {"status": "Quarantined"}, why)
    shipment.problems = reported
    _end(work, actor, shipment, "received")
    retired = retire_earlier(work, actor, shipment, kits)
    _audit(work, actor, "receive_shipment", shipment, problems=reported, retired=retired)
    if retired:
        tell.replacing(work, actor, shipment, retired)
    if reported:
        tell.troubled(work, actor, shipment)
    return shipment


def out_of_use(work: Work, shipment: Shipment) -> list[str]:
    """Those of its kits that were reported, or have been recalled on the way."""
    its = select(Kit.code).where(Kit.trial_id == shipment.trial_id, Kit.code.in_(shipment.kits))
    return list(work.session.scalars(its.where(Kit.status == "Quarantined").order_by(Kit.code)))


def cancel(work: Work, actor: Actor, number: int | str, reason: str) -> Shipment:
    """Kits that have left the depot go into quarantine, since nobody knows how they were kept."""
    actor.require(Can.SUPPLY)
    admit(work, actor)
    require_discreet(work, actor, reason)
    shipment, reason = open_shipment(work, actor, number), checked_reason(reason)
    kits, back = _kits(work, shipment), dict[str, Any](shipment_id=None)
    if shipment.status != "ordered":
        back |= {"location": "Other", "site_id": None}
        astray = [kit.id for kit in kits if kit.status == "New"]
        change_kits(work, actor, "updated", astray, {"status": "Quarantined"}, reason)
    change_kits(work, actor, "unordered", [kit.id for kit in kits], back, reason)
    _end(work, actor, shipment, "cancelled")
    audit(work, actor, "cancel_shipment", f"shipment {shipment.number}", reason=reason)
    tell.cancelled(work, actor, shipment)
    return shipment


def _checked(shipment: Shipment, problems: Mapping[str, str]) -> dict[str, str]:
    reported: dict[str, str] = {}
    for given, condition in sorted(problems.items(), key=lambda each: each[0].lower() != WHOLE):
        code = tidy(given).upper()
        if condition not in CONDITIONS:
            raise Refusal(f'"{condition}" is not one of: {", ".join(CONDITIONS)}.')
        if code not in shipment.kits and code != WHOLE.upper():
            raise refusal(Refusal, "not_in_shipment", "kit", kits=code)
        reported |= dict.fromkeys([code] if code in shipment.kits else shipment.kits, condition)
    return dict(sorted(reported.items()))


def _kits(work: Work, shipment: Shipment) -> list[Kit]:
    its = select(Kit).where(Kit.trial_id == shipment.trial_id, Kit.code.in_(shipment.kits))
    its = its.filter_by(shipment_id=shipment.id).execution_options(populate_existing=True)
    return list(work.session.scalars(its.order_by(Kit.code)))


def _end(work: Work, actor: Actor, shipment: Shipment, status: str) -> None:
    shipment.status, shipment.ended_at, shipment.ended_by = status, work.now, actor.name


def _audit(work: Work, actor: Actor, action: str, shipment: Shipment, **after: object) -> None:
    given = {name: value for name, value in after.items() if value}
    audit(work, actor, action, f"shipment {shipment.number}", after=given)
