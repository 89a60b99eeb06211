"""Adding and changing people, their roles and their PINs."""

import re
import secrets
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from sqlalchemy import Select, delete, select
from sqlalchemy.orm import selectinload

from ivrs.actions.core.access import (
    ROLES,
    SITE_BOUND_ROLES,
    TRIAL_WIDE_ROLES,
    UNBLINDED_ROLES,
    Actor,
    Can,
    admit,
)
from ivrs.actions.core.addresses import spellings
from ivrs.actions.core.audit import audit, audit_change
from ivrs.actions.core.blinding import Sides, blind_problems, identities, unblinded_identities
from ivrs.actions.core.bulk import Changes, check_rows, seen_before
from ivrs.actions.core.gateway import Work
from ivrs.actions.core.notify import report_unblinded
from ivrs.actions.core.readdress import FOLLOWED, follow_people
from ivrs.actions.core.stale import Values, require_unchanged
from ivrs.actions.identity.membership import places
from ivrs.actions.setup.commitment import WITNESSES, send_commitment
from ivrs.actions.setup.sites import all_sites, name_problems
from ivrs.errors import Conflict, NotFound, Refusal
from ivrs.protocol.answers import PIN, tidy
from ivrs.protocol.characters import plainly
from ivrs.protocol.definition import international
from ivrs.store.accounts import AccountLock, WebSession
from ivrs.store.audit import AuditEntry
from ivrs.store.keys import Keys
from ivrs.store.people import Lockout, Person, Posting, UnblindedIdentity

_EMAIL = re.compile(r"[\w.!#$%&'*+/=?^`{|}~-]{1,64}@[\w-]{1,63}(\.[\w-]{1,63}){0,8}")


@dataclass(frozen=True)
class Pin:
    """A PIN and its hash. Make it before the transaction begins: hashing is slow on purpose."""

    digits: str = field(repr=False)
    hashed: str = field(repr=False)


@dataclass(frozen=True)
class PersonDetails:
    number: str
    name: str
    roles: tuple[str, ...]
    sites: tuple[str, ...] = ()
    email: str = ""
    mobile: str = ""  # in E.164 form, like fax
    fax: str = ""
    language: str | None = None  # None leaves it as it is
    voice: str | None = None
    pin: Pin | None = None  # needed for a new person, and ignored for a known one


def new_pin(keys: Keys, digits: str = "") -> Pin:
    """The given PIN, or a random one that starts with no zero for a spreadsheet to drop."""
    digits = plainly(digits) if digits else str(10**7 + secrets.randbelow(9 * 10**7))
    if not PIN.fullmatch(digits):
        raise Refusal("A PIN has 6 to 12 digits.", field="pin")
    return Pin(digits, keys.hash_secret(digits))


def all_people(work: Work, trial_id: str) -> list[Person]:
    query = select(Person).filter_by(trial_id=trial_id).options(selectinload(Person.postings))
    return list(work.session.scalars(query.order_by(Person.number)))


def roster(actor: Actor) -> Select[Person]:
    actor.require(Can.MANAGE)
    return select(Person).where(Person.trial_id == actor.trial)


def find_person(work: Work, trial_id: str, number: str) -> Person:
    person = work.session.scalar(select(Person).filter_by(trial_id=trial_id, number=tidy(number)))
    if person is None:
        raise NotFound(f'Nobody in this trial has the number "{number}".', field="number")
    return person


def save_people(work: Work, actor: Actor, people: Sequence[PersonDetails]) -> Changes:
    """Add or update people, by number. All of them or, raising BadRows, none."""
    actor.require(Can.MANAGE)
    admit(work, actor)
    sites = {site.identifier: site.id for site in all_sites(work, actor.trial)}
    known = {person.number: person for person in all_people(work, actor.trial)}
    people = [_tidied(details) for details in people]
    given = {details.number for details in people}
    staying: list[Person | PersonDetails] = [p for p in known.values() if p.number not in given]
    taken = {identity for person in staying for identity in identities(person)}
    mobiles = {person.mobile: person.number for person in (*staying, *people)}
    recorded = unblinded_identities(work, actor.trial)
    unblinded = recorded.union(*(identities(p) for p in people if _unblinded(p)))
    blinded_trial = work.protocol(actor.trial).has_blind
    sides = Sides([*staying, *people], recorded, before=known.values())

    def problems(details: PersonDetails) -> Iterator[str]:
        yield from _problems(details, sites)
        if details.number not in known and details.pin is None:
            yield "A new person needs a PIN."
        me = actor.person
        stays_in = me and "admin" in details.roles and me.email in ("", details.email)
        if me and me.number == details.number and not stays_in:
            yield "This would shut you out. Ask another administrator to make the change."
        for identity in identities(details):
            if seen_before(taken, identity):
                yield f"The {identity} is somebody else's in this trial. Each needs their own."
        if details.mobile != getattr(known.get(details.number), "mobile", None):
            for other in (spellings(details.mobile) - {details.mobile}) & mobiles.keys():
                if mobiles[other] != details.number:
                    yield f"{details.mobile} is the same phone as {other}. Each needs their own."
        if blinded_trial:
            yield from list(blind_problems(details, unblinded)) or sides.problems(details)

    check_rows(people, problems)
    if blinded_trial and actor.person is not None:
        widened = [p for p in people if _unblinded(p) and _widens(known.get(p.number), p, sites)]
        report_unblinded(work, actor, [f"{p.name} ({p.number})" for p in widened])
    changes, followed = Changes(), []
    witnesses = [p.number for p in people if _needs_commitment(known.get(p.number), p)]
    for details in people:
        person = known.get(details.number)
        changed = _save(work, actor, person, details, sites)
        changes.count(new=person is None, changed=bool(changed))
        if person is not None and changed & FOLLOWED:
            followed.append(person.number)
        if "monitor" in details.roles and details.sites:
            changes.warnings.append(f"Monitor {details.number} sees every site, listed or not.")
    for identity in unblinded - recorded:
        work.session.add(UnblindedIdentity(trial_id=actor.trial, identity=identity))
    follow_people(work, actor, dict.fromkeys(followed))
    if witnesses:
        ids = {find_person(work, actor.trial, number).id for number in witnesses}
        send_commitment(work, actor.trial, ids)
    return changes


def add_person(work: Work, actor: Actor, details: PersonDetails) -> None:
    """Unlike `save_people`, this never changes whoever holds the number already."""
    actor.require(Can.MANAGE)
    admit(work, actor)
    if work.session.scalar(
        select(Person.id).filter_by(trial_id=actor.trial, number=details.number)
    ):
        raise Conflict(f"The number {details.number} is taken. Choose another.", field="number")
    save_people(work, actor, [details])


def edit_person(
    work: Work,
    actor: Actor,
    details: PersonDetails,
    *,
    email: bool,
    text: bool,
    seen: Values | None = None,
) -> None:
    """Change a known person, and their choice of routine notices."""
    person = _managed(work, actor, details.number)
    wanted = _given(_tidied(details)) | {"notices": _notices(email, text)}
    require_unchanged(seen, shown(person), wanted)
    save_people(work, actor, [details])
    set_notifications(work, actor, details.number, email=email, text=text)


def shown(person: Person) -> dict[str, object]:
    """What a form shows of a person, and gives back as `seen`."""
    names = ("name", "email", "mobile", "fax", "language", "roles")
    return {name: getattr(person, name) for name in names} | {
        "sites": [posting.site.identifier for posting in person.postings],
        "notices": _notices(person.notify_email, person.notify_text),
    }


def shown_to_reinstate(work: Work, person: Person) -> dict[str, object]:
    """The access that they would regain, and which suspension would be ended."""
    which = {"trial_id": person.trial_id, "action": "suspend", "target": f"person {person.number}"}
    entries = select(AuditEntry).filter_by(**which).order_by(AuditEntry.sequence.desc())
    last = work.session.scalar(entries.limit(1))
    suspension = f"{last.at:%Y-%m-%d %H:%M:%S} UTC, by {last.actor}. {last.reason}" if last else ""
    access = {k: v for k, v in shown(person).items() if k in ("email", "mobile", "roles", "sites")}
    return access | {"latest_suspension": suspension.strip()}


def _notices(email: bool, text: bool) -> list[str]:
    return ["email"] * email + ["text"] * text


def _tidied(details: PersonDetails) -> PersonDetails:
    return replace(details, name=tidy(details.name), email=details.email.strip().lower())


def _given(details: PersonDetails) -> dict[str, Any]:
    given = {k: v for k, v in asdict(replace(details, pin=None)).items() if v is not None}
    return given | {"roles": sorted(set(details.roles)), "sites": sorted(set(details.sites))}


def free_number(work: Work, trial_id: str) -> str:
    taken = set(work.session.scalars(select(Person.number).filter_by(trial_id=trial_id)))
    return next(str(n) for n in range(101, 102 + len(taken)) if str(n) not in taken)


def _problems(details: PersonDetails, sites: dict[str, int]) -> Iterator[str]:
    if not re.fullmatch(r"[0-9]{1,12}", details.number):
        yield f'"{details.number}" cannot be keyed as an investigator number. Use 1 to 12 digits.'
    yield from name_problems(details.name, details.language, details.voice)
    yield from address_problems(details.email, details.mobile, details.fax)
    for role in [role for role in details.roles if role not in ROLES] if details.roles else [""]:
        yield f'"{role}" is not a role. Use {", ".join(ROLES)}.'
    for site in details.sites:
        if site not in sites:
            yield f'There is no site "{site}". Add the site first, and mind any leading zeros.'
    roles = set(details.roles)
    if "monitor" in roles and len(roles) > 1:
        yield "A monitor sees every site and changes nothing, so they can have no other role."
    if roles & SITE_BOUND_ROLES and not roles & TRIAL_WIDE_ROLES and not details.sites:
        yield "An investigator or a pharmacist needs at least one site."
    if roles & {"designated", "pharmacist"} and not (
        details.email or details.mobile or details.fax
    ):
        yield "Someone who is sent treatments needs an email address, a mobile or a fax."


def address_problems(email: str, mobile: str, fax: str) -> Iterator[str]:
    if email and not _EMAIL.fullmatch(email):
        yield f'"{email}" is not an email address.'
    for number in filter(None, (mobile, fax)):
        try:
            if international(number) != number:
                yield f'Write "{number}" as {international(number)}.'
        except ValueError as error:
            yield f'"{number}" {error}.'


def _unblinded(person: Person | PersonDetails) -> bool:
    return bool(UNBLINDED_ROLES.intersection(person.roles))


def _needs_commitment(person: Person | None, details: PersonDetails) -> bool:
    """Whether they become a witness to the seed, or their copy went to another address."""
    if WITNESSES.isdisjoint(details.roles):
        return False
    if person is None or WITNESSES.isdisjoint(person.roles):
        return True
    return (person.email or person.mobile) != (details.email or details.mobile)


def _widens(person: Person | None, details: PersonDetails, sites: dict[str, int]) -> bool:
    """Whether the change adds a role, a site, or an address to which arms could go."""
    if person is None:
        return True
    had = {*person.roles, *(p.site_id for p in person.postings), person.email, person.mobile}
    has = {*details.roles, *map(sites.get, details.sites), details.email, details.mobile}
    return not {*has, details.fax} <= {*had, person.fax, ""}


def _save(
    work: Work, actor: Actor, person: Person | None, details: PersonDetails, sites: dict[str, int]
) -> set[str]:
    """Returns the names of the details that changed."""
    after = _given(details)
    before = {}
    if person is None:
        assert details.pin is not None
        person = Person(trial_id=actor.trial, pin_hash=details.pin.hashed, language="", voice="")
    else:
        posted = {posting.site_id for posting in person.postings}
        before = {key: getattr(person, key) for key in after.keys() - {"sites"}}
        before["sites"] = sorted(name for name, site_id in sites.items() if site_id in posted)
    if before.get("email") != details.email:
        person.joined = False  # until the owner of this address accepts
    for key in after.keys() - {"sites"}:
        setattr(person, key, after[key])
    person.everywhere = not details.sites or bool(TRIAL_WIDE_ROLES.intersection(details.roles))
    kept = {posting.site_id: posting for posting in person.postings}
    person.postings = [kept.get(sites[s]) or Posting(site_id=sites[s]) for s in after["sites"]]
    work.session.add(person)
    action = "change_person" if before else "add_person"
    audit_change(work, actor, action, f"person {person.number}", before, after)
    return {key for key in after if before.get(key) != after[key]}


def _managed(work: Work, actor: Actor, number: str, *, or_self: bool = False) -> Person:
    if not (or_self and actor.person is not None and actor.person.number == number):
        actor.require(Can.MANAGE)
    admit(work, actor)
    return find_person(work, actor.trial, number)


def _set(work: Work, actor: Actor, person: Person, action: str, reason: str, **after: bool) -> None:
    before = {key: getattr(person, key) for key in after}
    audit_change(work, actor, action, f"person {person.number}", before, after, reason)
    for key, value in after.items():
        setattr(person, key, value)


def set_suspended(
    work: Work,
    actor: Actor,
    number: str,
    suspended: bool,
    reason: str = "",
    *,
    seen: Values | None = None,
) -> None:
    """A suspension is never held up by a stale form: only a reinstatement heeds `seen`."""
    person = _managed(work, actor, number)
    if actor.person is not None and actor.person.id == person.id:
        raise Conflict("You cannot suspend yourself. Ask another administrator.")
    if seen and not suspended:
        require_unchanged(seen, shown_to_reinstate(work, person))
    action = "suspend" if suspended else "reinstate"
    changed = person.suspended != suspended
    _set(work, actor, person, action, reason, suspended=suspended)
    if changed:
        follow_people(work, actor, {person.number: None})
    # A session serves all the account's trials, so it ends only with the last of them.
    if suspended and person.joined and not places(work, person.email):
        work.session.execute(delete(WebSession).filter_by(email=person.email))


def set_notifications(
    work: Work, actor: Actor, number: str, *, email: bool, text: bool, seen: Values | None = None
) -> None:
    """Routine notices only. Unblindings, pharmacy messages and alerts are always sent."""
    person = _managed(work, actor, number, or_self=True)
    require_unchanged(seen, shown(person), {"notices": _notices(email, text)})
    _set(work, actor, person, "change_notifications", "", notify_email=email, notify_text=text)


def set_pin(work: Work, actor: Actor, number: str, pin: Pin) -> None:
    """Change one's own PIN, or reset somebody else's. Either lifts a lock."""
    person = _managed(work, actor, number, or_self=True)
    actor.require_present()
    person.pin_hash = pin.hashed
    work.delete(Lockout, person_id=person.id)
    audit(work, actor, "set_pin", f"person {person.number}")


def unlock(work: Work, actor: Actor, number: str) -> None:
    person = _managed(work, actor, number)
    work.delete(Lockout, person_id=person.id)
    audit(work, actor, "unlock", f"person {person.number}")


def locked_people(work: Work, trial_id: str) -> list[Person]:
    """Out of the phone or, if their account has joined the trial, of the web."""
    phone = Person.id.in_(select(Lockout.person_id).where(Lockout.until > work.now))
    locked = Person.email.in_(select(AccountLock.email).where(AccountLock.until > work.now))
    web = locked & Person.joined & ~Person.suspended
    query = select(Person).where(Person.trial_id == trial_id, phone | web)
    return list(work.session.scalars(query.order_by(Person.number)))
