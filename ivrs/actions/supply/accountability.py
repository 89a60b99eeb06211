"""What became of each of a site's kits: returns, destruction, and the log that shows it all."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from sqlalchemy import select

from ivrs.actions.core.access import Actor, Can, admit
from ivrs.actions.core.audit import audit, checked_reason
from ivrs.actions.core.gateway import Work
from ivrs.actions.patients.unsent import stop_unsafe
from ivrs.actions.supply.arm_names import require_discreet
from ivrs.actions.supply.kit_events import Event, change_kits
from ivrs.actions.supply.kit_view import code_list, holder, kit_rows
from ivrs.actions.supply.recalls import is_recalled, tell_sites
from ivrs.errors import Conflict, NotFound, Refusal
from ivrs.protocol.answers import tidy
from ivrs.store.kits import RETURNED, Kit, KitEvent
from ivrs.store.screenings import Screening
from ivrs.store.sites import Site

MOST_AT_ONCE = 500
# Not "added", whose time may follow the arms, nor a reservation, which tells of an envelope.
_LOGGED = (
    "received",
    "dispensed",
    "recorded",
    "taken_back",
    "transferred",
    "returned",
    "destroyed",
)


def record_return(work: Work, actor: Actor, codes: Sequence[str], note: str) -> int:
    """A patient has brought a kit back, or one that was never given goes back to the depot."""
    kits, note = _own_kits(work, actor, codes, note), checked_reason(note)
    held = [kit for kit in kits if kit.is_held]
    unused = [kit for kit in kits if kit not in held]
    if away := [kit.code for kit in unused if kit.location != "Site"]:
        raise Conflict(f"This kit is not at a site: {', '.join(away)}.", field="codes")
    to_depot = {"status": RETURNED, "location": "Distributor", "site_id": None}
    change_kits(work, actor, "returned", [kit.id for kit in unused], to_depot, note)
    return _change(work, actor, "returned", held, RETURNED, note, kits)


def record_destruction(work: Work, actor: Actor, codes: Sequence[str], note: str) -> int:
    kits, note = _own_kits(work, actor, codes, note), checked_reason(note)
    return _change(work, actor, "destroyed", kits, "Destroyed", note, kits)


def quarantine(work: Work, actor: Actor, codes: Sequence[str], note: str) -> int:
    """A site finds kits missing, damaged or out of temperature after it has received them."""
    kits, note = _own_kits(work, actor, codes, note), checked_reason(note)
    if gone := [kit.code for kit in kits if kit.status not in ("New", "Dispensed")]:
        raise Conflict(f"This kit is out of use already: {', '.join(gone)}.", field="codes")
    tell_sites(work, actor, [k for k in kits if is_recalled(work, k, {"status": "Quarantined"})])
    return _change(work, actor, "updated", kits, "Quarantined", note, kits)


def _own_kits(work: Work, actor: Actor, codes: Sequence[str], note: str) -> list[Kit]:
    actor.require(Can.HOLD_STOCK)
    actor.require_present()
    admit(work, actor)
    require_discreet(work, actor, note)
    wanted = {tidy(code).upper() for code in codes}
    if not 0 < len(wanted) <= MOST_AT_ONCE:
        raise Refusal(f"Give from 1 to {MOST_AT_ONCE} kits' codes.", field="codes")
    query = code_list(actor).where(Kit.code.in_(wanted)).execution_options(populate_existing=True)
    kits = list(work.session.scalars(query))
    if missing := wanted - {kit.code for kit in kits}:
        raise NotFound(
            f"There is no such kit at your sites: {', '.join(sorted(missing))}.", field="codes"
        )
    return kits


def _change(
    work: Work,
    actor: Actor,
    event: Event,
    kits: list[Kit],
    status: str,
    note: str,
    every: list[Kit],
) -> int:
    change_kits(work, actor, event, [kit.id for kit in kits], {"status": status}, note)
    after = {"kits": [kit.code for kit in every], "status": status}
    audit(work, actor, "account_for_kits", "code list", after=after, reason=note)
    stop_unsafe(work, actor, {kit.subject_id for kit in kits if kit.subject_id is not None})
    return len(every)


@dataclass(frozen=True)
class Entry:
    """A kit as the reader may see it, with each thing that happened to it."""

    kit: Any
    standing: str  # its status, unless it has gone to another site
    holder: str
    events: dict[str, KitEvent]  # the latest of each kind


def site_log(work: Work, actor: Actor, site: Site) -> list[Entry]:
    """Every kit that the site has ever had, in the order of their codes."""
    actor.require_any(Can.HOLD_STOCK, Can.OVERSEE)
    if site.trial_id != actor.trial or not actor.covers(site.id):
        raise NotFound("That is not one of your sites.")
    ever = select(KitEvent.kit_id).filter_by(site_id=site.id, location="Site")
    rows = kit_rows(work, replace(actor, sites=None), blinded=True).where(Kit.id.in_(ever))
    rows = rows.add_columns(Kit.id, Kit.site_id, holder(actor, Screening.identifier, "screened"))
    rows = rows.outerjoin(Screening, Screening.id == Kit.screening_id)
    events: dict[int, dict[str, KitEvent]] = defaultdict(dict)
    last_site: dict[int, int | None] = {}  # a kit that goes back to the depot has none
    theirs = select(KitEvent).where(KitEvent.kit_id.in_(ever)).order_by(KitEvent.id)
    for event in work.session.scalars(theirs):
        last_site[event.kit_id] = event.site_id or last_site.get(event.kit_id)
        if event.kind in _LOGGED and last_site[event.kit_id] == site.id:
            events[event.kit_id][event.kind.replace("recorded", "dispensed")] = event
    found = []
    for row in work.session.execute(rows):
        own = row.site_id == site.id or "dispensed" in events[row.id]
        given_to = (row.subject or row.screened or "") if own else ""
        gone = row.site_id != site.id and row.status not in (RETURNED, "Destroyed")
        found.append(Entry(row, "Moved away" if gone else row.status, given_to, events[row.id]))
    return found
