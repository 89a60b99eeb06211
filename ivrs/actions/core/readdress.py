"""A message follows its recipient to their present address, or stops if they may not have it."""

from collections.abc import Mapping, Sequence
from datetime import datetime

from sqlalchemy import func, select, tuple_
from sqlalchemy.orm import aliased

from ivrs.actions.core.access import TRIAL_WIDE_ROLES, Actor
from ivrs.actions.core.addresses import share_an_address
from ivrs.actions.core.audit import audit
from ivrs.actions.core.gateway import Work, altered
from ivrs.actions.core.notify import Addressee, Audience, blinded_members
from ivrs.actions.core.recipients import FIELDS, Past, history_of_people, recipient_of
from ivrs.errors import Conflict, Refusal
from ivrs.store.people import Person
from ivrs.store.sites import Site
from ivrs.store.subjects import Subject, Unblinding
from notifications import outbox, redirection
from notifications.binding import amend, contents_of
from notifications.escalation import ALERT_KIND, REMIND_FOR
from notifications.outbox import Message, Route
from notifications.tables import CHANNELS, UNSENT

_ARM_KINDS = ("unblinding", "pharmacy", "depot")  # any other confidential message holds a link
FOLLOWED = frozenset({*FIELDS.values(), "roles", "sites", "suspended"})  # what a message heeds
_ADMIN, _TEAM = {"admin"}, {"admin", "investigator"}
# Who may have each kind. One that is not listed needs any of the roles that they had at the time.
_ROLES = {
    "pharmacy": {"pharmacist"},
    **dict.fromkeys(("randomisation", "dispensing"), _TEAM | {"pharmacist"}),
    **dict.fromkeys(("unblinding_notice", "query_opened", "query_updated"), _TEAM),
    "drill": {"designated"},
    "depot": {"supplier"},
    "stock": {"admin", "supplier"},
    **dict.fromkeys(("unblinded_role", "readdressed"), _ADMIN | {"statistician"}),
    **dict.fromkeys(("commitment", "commitment_late", "closed"), _ADMIN | {"statistician"}),
    **dict.fromkeys((ALERT_KIND, "list", "locked", "guessing", "audit_head"), _ADMIN),
}


def readdress(
    work: Work, actor: Actor, message: Message, history: Sequence[Past] | None = None
) -> Message:
    """The row that carries a locked message to its recipient's present address: itself, if that
    has not changed. A refusal comes before anything is written."""
    family = outbox.family(work.session, message)
    contents = contents_of(work.keys, message)
    if contents is None or contents_of(work.keys, family[0]) is None:
        raise altered(Message.__tablename__)
    history = history_of_people(work, actor.trial) if history is None else history
    routes = had = redirection.routes_of(message)
    if past := recipient_of(family[0], history):
        person = _entitled(work, actor.trial, message, past)
        routes = _present_routes(message, person, [p for p in history if p.number == past.number])
    if routes == had and not contents.withdrawn:
        return message
    known = {route for each in family for route in redirection.routes_of(each)}
    new = [route for route in routes if route not in known]
    audience = Audience(work, work.protocol(actor.trial))
    on = {route.channel: route.address for route in new}.get
    mobile = on("sms") or on("voice", "")
    to = Addressee(None, message.recipient, on("email", ""), mobile, on("fax", ""))
    moves_an_arm = bool(new) and message.kind in _ARM_KINDS
    if moves_an_arm:
        _require_somebody_else(work, actor, message, to)
    alert = audience.administrators if message.alert else ()
    carrier = redirection.redirect(work.session, work.keys, message, routes, alert, work.now)
    after: dict[str, object] = {"addresses": _listed(routes)}
    if moves_an_arm and (members := blinded_members(work, actor.trial, to)):
        after["blinded_members"] = members
    name = f"message {message.reference}"
    audit(work, actor, "readdress", name, before={"addresses": _listed(had)}, after=after)
    if moves_an_arm:
        # Whoever manages people could give one an address of their own, so this is made known.
        addresses = ", ".join(dict.fromkeys(route.address for route in new))
        facts = {"by": actor.name, "person": to.name, "items": addresses}
        work.send(
            audience.draft("readdressed", each, ways, number=message.reference, **facts)
            for each in audience.holding("admin", "statistician")
            if (ways := each.routes("email", "sms"))
        )
    return carrier


def follow_people(work: Work, actor: Actor, changed: Mapping[str, datetime | None]) -> None:
    """Call this with the numbers of those whose address, role, sites or suspension has changed.
    Each confidential message to them that may yet be retried, or fall back, goes to the present
    address or is stopped. A time spares the messages made after it. It never refuses the change."""
    work.session.flush()
    _renew_last_resorts(work, actor.trial)
    if not changed:
        return
    history, seen = None, set[int]()
    # Asked again, since a worker may have made a fallback while this waited for its row.
    while waiting := [row for row in waiting_messages(work, actor.trial) if row[0] not in seen]:
        seen.update(id_ for id_, _ in waiting)
        history = history or history_of_people(work, actor.trial)
        theirs = {p.address(c) for p in history if p.number in changed for c in CHANNELS}
        for id_, first in waiting:
            past = recipient_of(first, history) if first.address in theirs else None
            if past is None or past.number not in changed:
                continue
            if first.created_at > (changed[past.number] or first.created_at):
                continue
            message = outbox.locked(work.session, id_)
            # The worker stops one that has been altered.
            contents = contents_of(work.keys, message)
            # One that has been handed on could still be acknowledged from its old address.
            chased = message.awaited and work.now - first.created_at < REMIND_FOR
            if contents and not contents.withdrawn and (message.is_open or chased):
                _follow(work, actor, message, history)


def _renew_last_resorts(work: Work, trial_id: str) -> None:
    """Reminders go to the administrators as they are now."""
    awaited = select(Message, Person).join(Unblinding, Message.id == Unblinding.message_id)
    awaited = awaited.outerjoin(Person).where(Message.awaited, Message.topic == trial_id)
    if not (rows := work.session.execute(awaited.order_by(Message.id)).all()):
        return
    audience = Audience(work, work.protocol(trial_id))
    for first, orderer in rows:
        if first.last_resort != (now := outbox.triples(audience.last_resort(orderer))):
            for message in outbox.locked_family(work.session, first):
                if contents_of(work.keys, message):
                    amend(work.keys, message, last_resort=now)


def waiting_messages(work: Work, trial_id: str) -> list[tuple[int, Message]]:
    """Each open confidential row, with the first of its family, which says who it is for.
    Links can wait by the thousand, so those that need no change are left out."""
    first = aliased(Message)
    standing = select(Person.email, Person.name).filter_by(trial_id=trial_id, suspended=False)
    in_order = tuple_(Message.address, Message.recipient).in_(standing)
    query = (
        select(Message.id, first)
        .join_from(Message, first, first.id == func.coalesce(Message.origin_id, Message.id))
        .where(Message.topic == trial_id, Message.confidential)
        .where(Message.status.in_([*UNSENT, "sent"]) | Message.awaited)
        .where(Message.kind.in_(_ARM_KINDS) | ~in_order)
        .order_by(Message.id)
    )
    return [(id_, row) for id_, row in work.session.execute(query)]


def _follow(work: Work, actor: Actor, message: Message, history: Sequence[Past]) -> None:
    try:
        carrier = readdress(work, actor, message, history)
    except Refusal as refusal:
        why = f"Stopped. {refusal}"
        work.tickets += redirection.stop(work.session, work.keys, message, why, work.now)
        audit(work, actor, "stop_message", f"message {message.reference}", reason=str(refusal))
    else:
        if carrier is not message:
            work.tickets.append(outbox.send_again(work.session, carrier.id, work.now, work.keys))


def _entitled(work: Work, trial_id: str, message: Message, past: Past) -> Person:
    person = work.session.scalar(select(Person).filter_by(trial_id=trial_id, number=past.number))
    if person is None:
        raise altered(Person.__tablename__)
    work.require_intact(person, *person.postings)
    remedy = "Order a new unblinding" if message.kind == "unblinding" else "Change that first"
    remedy += " if it is still needed."
    if person.suspended:
        raise Conflict(f"{person.name} is suspended, so this cannot go to them. {remedy}")
    if not (_has_role(message, past, person) and _has_site(work, message, past, person)):
        raise Conflict(f"{person.name} no longer has the role or site that this was for. {remedy}")
    return person


def _has_role(message: Message, past: Past, person: Person) -> bool:
    if message.kind == "unblinding":  # which can also go to anybody whose address is typed in
        return "designated" not in past.roles or "designated" in person.roles
    return _is_link(message) or not set(person.roles).isdisjoint(
        _ROLES.get(message.kind, past.roles)
    )


def _has_site(work: Work, message: Message, past: Past, person: Person) -> bool:
    subject = work.session.get(Subject, int(message.about)) if message.about.isdecimal() else None
    if subject is None or person.everywhere:
        return True
    sites = {subject.site_id, subject.main.site_id}
    if past.sites and TRIAL_WIDE_ROLES.isdisjoint(past.roles):
        theirs = select(Site.id).where(Site.id.in_(sites), Site.identifier.in_(past.sites))
        if message.kind == "unblinding" and work.session.scalar(theirs) is None:
            return True  # it was typed in, so it never depended on their sites
    return any(posting.site_id in sites for posting in person.postings)


def _is_link(message: Message) -> bool:
    return message.confidential and message.kind not in _ARM_KINDS


def _present_routes(message: Message, person: Person, theirs: Sequence[Past]) -> tuple[Route, ...]:
    had = redirection.routes_of(message)
    if _is_link(message):
        # The link opens the old address's account, which may have a place in other trials.
        if message.address != person.email:
            raise Conflict(
                f"This was for an address that {person.name} has left. Invite them again."
            )
        return had
    now = {channel: getattr(person, FIELDS[channel]) for channel in CHANNELS}
    routes = [
        Route(route.channel, now[route.channel])
        if any(past.address(route.channel) == route.address for past in theirs)
        else route
        for route in had
    ]
    left = [route for route in routes if route.address]
    left = left or list(Addressee.of(person).routes("email", "sms", "fax"))
    if not left:
        raise Conflict(f"{person.name} has no email address, mobile or fax now. Add one first.")
    return tuple(left)


def _require_somebody_else(work: Work, actor: Actor, message: Message, to: Addressee) -> None:
    """Neither whoever redirects an arm, nor whoever ordered it, may be the one who gets it."""
    by = work.session.scalar(select(Unblinding.by).filter_by(message_id=message.first_id)) or ""
    number = by.rpartition("(")[2].rstrip(")")
    orderer = work.session.scalar(select(Person).filter_by(trial_id=actor.trial, number=number))
    for person in filter(None, (actor.person, orderer)):
        if share_an_address(person, to, faxes=False):
            raise Conflict(
                f"The new address of {to.name} reaches {person.name}, who must stay blinded. "
                "Correct the address first."
            )


def _listed(routes: Sequence[Route]) -> list[str]:
    return [f"{route.channel} {route.address}" for route in routes]
