"""Who is told what. Messages are queued in the transaction of the action that causes them."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property

from sqlalchemy import bindparam, select, union_all

from ivrs.actions.core.access import ROLES, UNBLINDED_ROLES, Actor
from ivrs.actions.core.addresses import share_an_address
from ivrs.actions.core.gateway import Work
from ivrs.protocol import Protocol
from ivrs.protocol.gsm import for_sms
from ivrs.protocol.lines import lines_for, lines_to
from ivrs.protocol.results import OpenResult, Result
from ivrs.protocol.wording import Words
from ivrs.store.calls import Call
from ivrs.store.ledger import table_of
from ivrs.store.people import Person, Posting
from ivrs.store.seals import is_intact
from ivrs.store.sites import Site
from ivrs.store.subjects import Subject
from notifications.lines import BY_LINE
from notifications.outbox import Channel, Draft, Extras, Route
from notifications.statements import run

_COLUMNS = select(
    Person.id,
    Person.name,
    Person.email,
    Person.mobile,
    Person.fax,
    Person.language,
    Person.roles,
    Person.notify_email,
).where(~Person.suspended)
_CONCERNED = union_all(
    _COLUMNS.where(Person.trial_id == bindparam("trial"), Person.everywhere),
    _COLUMNS.join(Posting).where(Posting.site_id == bindparam("site"), ~Person.everywhere),
)
_PEOPLE, _POSTINGS = table_of(Person), table_of(Posting)
_WHOLE = (
    select(_PEOPLE, _POSTINGS)
    .outerjoin(_POSTINGS)
    .where(_PEOPLE.c.id.in_(bindparam("ids", expanding=True)))
)
# A designated person is there to be told, and does nothing else in the trial.
_BLINDED_ROLES = ROLES.keys() - UNBLINDED_ROLES - {"designated"}


@dataclass(frozen=True)
class Addressee:
    """A registered person, or somebody named for one unblinding."""

    id: int | None
    name: str
    email: str = ""
    mobile: str = ""
    fax: str = ""
    language: str = ""
    roles: Sequence[str] = ()
    notify_email: bool = True

    @classmethod
    def of(cls, person: Person) -> "Addressee":
        addresses = (person.email, person.mobile, person.fax)
        return cls(person.id, person.name, *addresses, person.language, person.roles)

    def routes(self, *order: Channel) -> tuple[Route, ...]:
        addresses = {"email": self.email, "sms": self.mobile, "fax": self.fax, "voice": self.mobile}
        return tuple(Route(channel, addresses[channel]) for channel in order if addresses[channel])

    def emergency_routes(self, protocol: Protocol) -> tuple[Route, ...]:
        """Only a registered person is rung, since nobody else has a PIN."""
        rung = self.routes("voice") if protocol.unblinding.ring and self.id else ()
        return usable(protocol, (*rung, *self.routes("sms", "email", "fax")))


def usable(protocol: Protocol, routes: tuple[Route, ...]) -> tuple[Route, ...]:
    """A trial with no line can neither text nor ring. Where that is the only way, the route stays,
    so that the message fails at once and the administrators are told."""
    if protocol.phone is not None:
        return routes
    return tuple(route for route in routes if route.channel not in BY_LINE) or routes


def as_reply(work: Work, actor: Actor, draft: Draft) -> Draft:
    """For the actor themselves. If they texted, it goes out on the line that they texted."""
    if actor.channel != "sms":
        return draft
    theirs = select(Call.dialled).filter_by(
        trial_id=actor.trial, channel="sms", caller=actor.origin
    )
    line = work.session.scalar(theirs.order_by(Call.id.desc()).limit(1))
    return replace(draft, sender=line or draft.sender, extras=replace(draft.extras, reply=True))


class Audience:
    """The people concerned with a site, or with the trial as a whole, bar the suspended."""

    def __init__(
        self, work: Work, protocol: Protocol, site: Site | None = None, at: datetime | None = None
    ) -> None:
        self.work, self.protocol, self.site, self.at = work, protocol, site, at or work.now
        rows = run(work.session, _CONCERNED, {"trial": protocol.id, "site": site.id if site else 0})
        self.people = [Addressee(*row) for row in sorted(rows, key=lambda row: row.id)]

    def holding(self, *roles: str) -> list[Addressee]:
        return [person for person in self.people if set(roles).intersection(person.roles)]

    def trusted_with_arms(self, role: str) -> list[Addressee]:
        """Those in the role, bar any whose details or sites have been changed without the key."""
        if not (found := self.holding(role)):
            return []
        rows = run(self.work.session, _WHOLE, {"ids": tuple(to.id for to in found)})
        width, keys = len(_PEOPLE.c), self.work.keys
        altered = {
            row[0]
            for row in rows
            for table, values in ((_PEOPLE, row[:width]), (_POSTINGS, row[width:]))
            if values[0] is not None
            and not is_intact(keys, table.name, dict(zip(table.c.keys(), values, strict=True)))
        }
        return [to for to in found if to.id not in altered]

    @cached_property
    def administrators(self) -> tuple[Route, ...]:
        return tuple(r for admin in self.holding("admin") for r in admin.routes("email", "sms")[:1])

    def last_resort(self, waiting: Person | None) -> tuple[tuple[str, Route], ...]:
        """Each administrator by every way that could wake them, and whoever is waiting."""
        told = [
            (admin.name, route)
            for admin in self.holding("admin")
            for route in admin.emergency_routes(self.protocol)
            if route.channel != "fax"
        ]
        if waiting is not None and not waiting.suspended:
            ways = usable(self.protocol, Addressee.of(waiting).routes("sms", "email"))
            told += [(waiting.name, way) for way in ways[:1]]
        return tuple(dict.fromkeys(told))

    def line_for(self, to: Addressee) -> str:
        """The number that they are texted from, and are told to ring. Empty if there is none."""
        country = self.site.country if self.site else ""
        lines = (
            lines_to(self.protocol, to.mobile) if to.mobile else lines_for(self.protocol, country)
        )
        return lines[0].number if lines else ""

    def words(self, to: Addressee) -> Words:
        local = self.site.language if self.site and "admin" not in to.roles else ""
        return Words(self.protocol, to.language or local or self.protocol.language)

    def draft(
        self,
        kind: str,
        to: Addressee,
        routes: tuple[Route, ...],
        subject: Subject | None = None,
        /,
        **values: object,
    ) -> Draft:
        """The message from the phrases `<kind>_title`, `<kind>_body` and `<kind>_short`."""
        words = self.words(to)
        values |= {"trial": self.protocol.name, "id": self.protocol.id}
        if self.site is not None:
            values["site"] = f"{self.site.name} ({self.site.identifier})"
            local = self.site.local(self.at)
            values["moment"] = f"{words.moment(local)} {local:%Z}"
        if subject is not None:
            values["subject"] = subject.identifier
        return Draft(
            usable(self.protocol, routes),
            to.name,
            words(f"{kind}_title", **values),
            words(f"{kind}_body", **values),
            topic=self.protocol.id,
            kind=kind,
            about=str(subject.id) if subject else "",
            sender=self.line_for(to),
            short_body=for_sms(words(f"{kind}_short", **values)),
            alert=self.administrators,
        )

    def noticed(self) -> list[Addressee]:
        """Those who get routine notices by email."""
        return [p for p in self.holding("admin", "investigator") if p.notify_email and p.email]

    def alerts(self, kind: str, /, **values: object) -> list[Draft]:
        return [
            self.draft(kind, admin, routes, **values)
            for admin in self.holding("admin")
            if (routes := admin.routes("email", "sms"))
        ]

    def results(
        self, kind: str, actor: Actor, subject: Subject, result: Result, /, **values: object
    ) -> list[Draft]:
        """A notice to the site's team and the administrators, and a text to the caller."""
        routed = [(person, person.routes("email")) for person in self.noticed()]
        # Otherwise `pharmacy` tells them.
        if any(isinstance(each, OpenResult) for each in (result, *result.others)):
            others = [p for p in self.holding("pharmacist") if p not in self.noticed()]
            routed += [(person, person.routes("email", "sms", "fax")) for person in others]
        caller = actor.person
        # For someone who texted, this message is the reply, so it cannot be declined.
        if caller and (actor.channel == "sms" or (actor.channel == "phone" and caller.notify_text)):
            to = Addressee(caller.id, caller.name, mobile=caller.mobile, language=caller.language)
            routed += [(to, to.routes("sms"))] if to.mobile else []
        values["by"] = actor.name
        drafts, worded = [], dict[str, Draft]()
        for to, routes in routed:
            words = self.words(to)
            if words.language not in worded:
                told = words.result(result)
                worded[words.language] = self.draft(
                    kind, to, routes, subject, result=told, **values
                )
            draft = replace(
                worded[words.language],
                routes=usable(self.protocol, routes),
                recipient=to.name,
                sender=self.line_for(to),
            )
            if caller and to.id == caller.id and routes[0].channel == "sms":
                draft = as_reply(self.work, actor, draft)
            drafts.append(replace(draft, urgent=True) if "pharmacist" in to.roles else draft)
        return drafts

    def about(self, part: Protocol) -> "Audience":
        """The same people, for another of the trial's randomisations."""
        other = copy(self)
        other.protocol = part
        return other

    def pharmacy(self, subject: Subject, given: str = "") -> list[Draft]:
        """The arm, to each of the site's pharmacists. It is urgent: a patient is waiting."""
        drafts, given = [], given or subject.main.arm
        given = self.protocol.sequence_of(given) if self.protocol.periods > 1 else given
        for to in self.trusted_with_arms("pharmacist"):
            arm, routes = self.words(to).arm(given), to.routes("email", "sms", "fax")
            if self.protocol.section is not None:
                arm = self.words(to)("in_randomisation", name=self.words(to).title(), result=arm)
            number = subject.main.number
            draft = self.draft("pharmacy", to, routes, subject, arm=arm, number=number)
            extras = Extras(cover=self.words(to).helpline(), headline=arm)
            drafts.append(replace(draft, confidential=True, urgent=True, extras=extras))
        return drafts


def blinded_team(work: Work, trial_id: str) -> list[Addressee]:
    """Those with a blinded role, at any site."""
    rows = work.session.execute(_COLUMNS.where(Person.trial_id == trial_id).order_by(Person.id))
    return [Addressee(*row) for row in rows if _BLINDED_ROLES.intersection(row.roles)]


def blinded_members(work: Work, trial_id: str, to: Addressee) -> list[str]:
    """The names of those who would learn an arm that went to `to`."""
    return [member.name for member in blinded_team(work, trial_id) if reaches(to, member)]


def reaches(to: Addressee, person: Addressee | Person) -> bool:
    # A registered colleague may share the ward's fax; a number typed in for the occasion may not.
    return to.id == person.id or share_an_address(to, person, faxes=to.id is None)


def alert(work: Work, trial_id: str, kind: str, /, **values: object) -> None:
    """Tell the administrators, whatever their choice about routine notices."""
    work.send(Audience(work, work.protocol(trial_id)).alerts(kind, **values))


def report_unblinded(work: Work, actor: Actor, names: Sequence[str]) -> None:
    """A blinded administrator could give an unblinded role to an address of their own. That cannot
    be prevented, so it is made known: call this before the change, while the old addresses hold."""
    if names:
        audience = Audience(work, work.protocol(actor.trial))
        work.send(
            audience.draft("unblinded_role", to, routes, by=actor.name, items=", ".join(names))
            for to in audience.holding("admin", "statistician")
            if (routes := to.routes("email", "sms"))
        )
