"""The one way in which a kit changes: by a lawful transition, which is written as an event."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date, timedelta
from itertools import islice
from typing import Any, Literal

from sqlalchemy import bindparam, select
from sqlalchemy.orm.attributes import set_committed_value

from ivrs.actions.core.access import Actor, admit
from ivrs.actions.core.gateway import Work, altered
from ivrs.errors import Conflict
from ivrs.store.kits import Kit, KitEvent
from ivrs.store.ledger import table_of
from ivrs.store.seals import kit_seal
from notifications.statements import run

# dispensed: the gateway chose it.  recorded: it was given outside, in whatever state it was.
Event = Literal[
    "updated",
    "reserved",
    "released",
    "dispensed",
    "recorded",
    "taken_back",
    "transferred",
    "ordered",
    "shipped",
    "received",
    "unordered",
    "returned",
    "destroyed",
]
State = Mapping[str, Any]

BACK_IN_STOCK = ("New", "Unmade")
STATE = (
    *("type", "batch", "expiry", "buffer", "status", "location"),
    *("site_id", "subject_id", "reserved_for", "notes"),
    *("countries", "shipment_id", "screening_id"),
)

_GIVING = ("dispensed", "recorded", "reserved", "ordered")
_AT_ONCE = 2000  # rows in one statement, which takes kilobytes of memory for each
_KITS, _EVENTS = table_of(Kit), table_of(KitEvent)
_READ = select(_KITS).where(
    _KITS.c.trial_id == bindparam("trial"), _KITS.c.id.in_(bindparam("ids", expanding=True))
)


def last_day(expiry: date | None, buffer: int) -> date | None:
    """A kit is not given on its expiry date, nor in the buffer days before it."""
    return expiry and expiry - timedelta(days=buffer + 1)


def state_of(kit: Kit) -> State:
    return {name: getattr(kit, name) for name in STATE}


def is_sound(work: Work, kit: State) -> bool:
    """Whether a whole row is as the gateway left it."""
    first = kit_seal(work.keys, *(kit[name] for name in ("trial_id", "code", "arm", "block")))
    return kit["seal"] == first and work.ledger.is_intact(_KITS.name, kit)


def objections(event: Event, kit: State, values: State) -> Iterator[str]:
    """Why this event cannot give this kit these values."""
    held = kit["subject_id"] is not None or kit["screening_id"] is not None
    reserved, shipping = kit["reserved_for"] is not None, kit["shipment_id"] is not None
    changed = {name for name, value in values.items() if kit[name] != value}
    free = kit["status"] == "New" and not (held or reserved or shipping)
    if event in ("dispensed", "reserved", "ordered") and not free:
        yield "This kit is not free to be given"
    elif event in ("shipped", "received", "unordered") and not shipping:
        yield "This kit is in no shipment"
    elif event in ("returned", "destroyed") and (reserved or shipping):
        yield "This kit is in an emergency envelope, or in a shipment that is not yet received"
    elif event in ("returned", "destroyed") and kit["status"] in (values["status"], "Destroyed"):
        yield f"This kit is on record as {kit['status']} already"
    elif event == "recorded" and held:
        yield "This kit has been given to another subject"
    elif event == "released" and not reserved:
        yield "This kit is not set aside"
    elif event == "taken_back" and not (held and values.get("status") in BACK_IN_STOCK):
        yield "Only a kit that a subject holds can be taken back, and only into stock"
    elif event == "updated":
        if "status" in changed and values["status"] == "Dispensed" and not held:
            yield "A kit becomes Dispensed by being assigned to a subject"
        if held and values.get("status") in BACK_IN_STOCK:
            yield "A kit that a subject holds must be taken back first"
        if reserved and values.get("status") == "New":
            yield "Withdraw the emergency envelopes that name this kit first"
        if changed & {"subject_id", "screening_id", "reserved_for"}:
            yield "An update cannot change who holds a kit, nor what it is set aside for"
    if event == "transferred":
        if not held or changed - {"site_id"}:
            yield "A transfer changes only the site, of a kit that a subject holds"
    elif held and changed & {"type", "location", "site_id"}:
        yield "A dispensed kit cannot move, nor change its type"


def change_kits(
    work: Work, actor: Actor, event: Event, kit_ids: Sequence[int], values: State, reason: str = ""
) -> None:
    """Give each kit the values. It checks no permission, and trusts no earlier reading."""
    admit(work, actor)
    for start in range(0, len(kit_ids), _AT_ONCE):
        ids = tuple(kit_ids[start : start + _AT_ONCE])
        kits = [
            row._asdict() for row in run(work.session, _READ, {"trial": actor.trial, "ids": ids})
        ]
        if len(kits) != len(ids):
            raise Conflict("Some of these kits are not this trial's.")
        for kit in kits:
            if event in _GIVING and not is_sound(work, kit):
                raise altered(_KITS.name)
            for objection in objections(event, kit, values):
                raise Conflict(f"{objection}: {kit['code']}.")
        changes = [(kit, _stored(work, {**kit, **values})) for kit in kits]
        after = {kit["id"]: kit for kit in work.ledger.update(actor.trial, _KITS, changes)}
        _record(work, actor, event, reason, after)
        for id_ in ids:
            if loaded := work.session.identity_map.get(work.session.identity_key(Kit, id_)):
                for name, value in after[id_].items():
                    set_committed_value(loaded, name, value)
                work.session.expire(loaded, ["site"])


def create_kits(work: Work, actor: Actor, kits: Iterable[State]) -> None:
    """Each has its code, arm, block and seal, and its first state."""
    rest = iter(kits)
    while rows := [{**kit, **_stored(work, kit)} for kit in islice(rest, _AT_ONCE)]:
        stored = work.ledger.insert(actor.trial, _KITS, rows)
        _record(work, actor, "added", "", {kit["id"]: kit for kit in stored})


def _stored(work: Work, kit: State) -> dict[str, Any]:
    derived = {"last_day": last_day(kit["expiry"], kit["buffer"]), "updated_at": work.now}
    return {name: kit.get(name) for name in STATE} | derived


def _record(work: Work, actor: Actor, kind: str, reason: str, kits: Mapping[int, State]) -> None:
    event = {"kind": kind, "at": work.now, "by": actor.name, "reason": reason}
    rows = [{"kit_id": id_, **event, **{n: kit[n] for n in STATE}} for id_, kit in kits.items()]
    work.ledger.insert(actor.trial, _EVENTS, rows)
