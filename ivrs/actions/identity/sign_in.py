"""Proving who one is with a PIN, by phone or text, and what repeated failures lead to."""

import re
from dataclasses import dataclass
from datetime import timedelta

from sqlalchemy import bindparam, delete, exists, select

from ivrs.actions.core import notify
from ivrs.actions.core.access import Actor, actor_for, nobody, person_by_id
from ivrs.actions.core.audit import audit
from ivrs.actions.core.gateway import Work
from ivrs.errors import Denied
from ivrs.protocol.catalogue import refusal
from ivrs.store.accounts import AccountLock
from ivrs.store.calls import Call
from ivrs.store.people import Guess, Lockout, Person
from notifications.statements import run

FAILURES_BEFORE_LOCK = 5
FIRST_LOCK = timedelta(minutes=15)
LONGEST_LOCK = timedelta(hours=24)
GUESSING_WINDOW = timedelta(minutes=15)
ACCOUNTS_FROM_ONE_PHONE = 6
FAILURES_IN_ONE_TRIAL = 60

# What networks send for a caller who is withheld or unknown: ANONYMOUS, RESTRICTED, BLOCKED,
# UNKNOWN and UNAVAILABLE on a keypad. Everybody shares them.
_SHARED = {"266696687", "7378742833", "2562533", "8656696", "86282452253"}
_HASH = select(Person.id, Person.pin_hash).where(
    Person.trial_id == bindparam("trial"), Person.number == bindparam("number")
)
_ANY_FAILURES = select(Lockout.failures).where(Lockout.person_id == bindparam("person"))


@dataclass(frozen=True)
class PinCheck:
    trial: str
    person_id: int | None
    target: str
    matched_hash: str | None


def check_pin(work: Work, trial_id: str, number: str, pin: str) -> PinCheck:
    """The slow half of signing in. It proves nothing until `sign_in`.

    Call it before writing or locking anything: it lets go of the database while it hashes.
    """
    found = run(work.session, _HASH, {"trial": trial_id, "number": number})
    work.session.commit()
    person_id, stored = found[0] if found else (None, None)
    matched = stored if work.keys.matches(stored, pin) else None
    return PinCheck(trial_id, person_id, work.keys.digest("guess", number)[:16], matched)


def sign_in(work: Work, check: PinCheck, channel: str, origin: str) -> Actor:
    """An unknown number, a wrong PIN and a locked account all get the same answer."""
    person = person_by_id(work, check.person_id or 0)
    right = person is not None and person.pin_hash == check.matched_hash
    if person is not None and right:
        own_mobile, lockout = _lockout(work, person, origin)
        if not _locked(work, lockout) and (own_mobile or not _throttled(work, person, origin)):
            if lockout is not None:
                work.lock(check.trial)
                work.delete(Lockout, person_id=person.id, own_mobile=own_mobile)
            return actor_for(work, person, channel, origin, confirmed=True)
    raise work.on_record(
        refusal(Denied, "not_recognised"),
        lambda: _fail(work, nobody(check.trial, channel, origin), check, wrong=not right),
    )


def proof_mark(work: Work, actor: Actor) -> str:
    """Kept with a call or conversation, for `carry_on`."""
    return work.keys.digest("proof", actor.proof)[:16]


def carry_on(work: Work, person_id: int, mark: str, channel: str, origin: str) -> Actor:
    """The caller's standing at a later step. A new PIN ends a call, and a new mobile ends a
    conversation by text. One that an earlier release began has no `mark`."""
    person = person_by_id(work, person_id)
    assert person is not None
    actor = actor_for(work, person, channel, origin)
    if mark not in ("", proof_mark(work, actor)):
        raise refusal(Denied, "sign_in_again")
    return actor


def _lockout(work: Work, person: Person, origin: str) -> tuple[bool, Lockout | None]:
    own_mobile = bool(origin) and person.mobile == origin
    work.session.flush()
    if not run(work.session, _ANY_FAILURES, {"person": person.id}):  # as is usual
        return own_mobile, None
    return own_mobile, work.session.get(Lockout, (person.id, own_mobile), populate_existing=True)


def _locked(work: Work, lockout: Lockout | None) -> bool:
    return lockout is not None and lockout.until is not None and lockout.until > work.now


def _fail(work: Work, actor: Actor, check: PinCheck, *, wrong: bool) -> None:
    work.lock(check.trial)
    person = person_by_id(work, check.person_id or 0)
    if person is not None and wrong:
        own_mobile, lockout = _lockout(work, person, actor.origin)
        if not _locked(work, lockout):
            first = Lockout(person_id=person.id, own_mobile=own_mobile, failures=0, locks=0)
            if minutes := count_failure(work, lockout or first):
                report_lock(work, actor, person, minutes)
    # Also for a right PIN that was turned away, or the time taken would show it to be right.
    _note_guess(work, actor, check.target, person)


def identifiable(origin: str) -> bool:
    """Whether a calling number belongs to one phone line."""
    digits = re.fullmatch(r"\+?([0-9]{6,15})", origin)
    return digits is not None and not {digits[1], digits[1].removeprefix("1")} & _SHARED


def count_failure(work: Work, lockout: Lockout | AccountLock) -> int:
    """The minutes of the lock that this failure brings about, if it brings one."""
    work.session.add(lockout)
    lockout.failures += 1
    if lockout.failures < FAILURES_BEFORE_LOCK:
        return 0
    length = min(FIRST_LOCK * 2 ** min(lockout.locks, 10), LONGEST_LOCK)
    lockout.failures, lockout.locks, lockout.until = 0, lockout.locks + 1, work.now + length
    return length // timedelta(minutes=1)


def report_lock(work: Work, actor: Actor, person: Person, minutes: int) -> None:
    audit(work, actor, "lock", f"person {person.number}", after={"minutes": minutes})
    values = {"person": person.name, "number": person.number, "minutes": minutes}
    notify.alert(work, actor.trial, "locked", origin=actor.origin, **values)


def _note_guess(work: Work, actor: Actor, target: str, person: Person | None) -> None:
    audit(work, actor, "sign_in_failed", f"person {person.number}" if person else "")
    stale = (Guess.trial_id == actor.trial) & (Guess.at <= work.now - GUESSING_WINDOW)
    work.session.execute(delete(Guess).where(stale))
    before = _guessing(work, actor.trial, actor.origin)
    work.session.add(Guess(trial_id=actor.trial, at=work.now, origin=actor.origin, target=target))
    if any(_guessing(work, actor.trial, actor.origin)) and not any(before):
        minutes = GUESSING_WINDOW // timedelta(minutes=1)
        notify.alert(work, actor.trial, "guessing", origin=actor.origin, minutes=minutes)


def _guessing(work: Work, trial_id: str, origin: str) -> tuple[bool, bool]:
    """Whether this phone has tried many accounts, and whether the trial has had many failures."""
    recent = work.session.execute(
        select(Guess.origin, Guess.target)
        .where(Guess.trial_id == trial_id, Guess.at > work.now - GUESSING_WINDOW)
        .order_by(Guess.at.desc())
        .limit(20 * FAILURES_IN_ONE_TRIAL)
    ).all()
    accounts = {target for source, target in recent if source == origin and identifiable(origin)}
    return len(accounts) >= ACCOUNTS_FROM_ONE_PHONE, len(recent) >= FAILURES_IN_ONE_TRIAL


def _throttled(work: Work, person: Person, origin: str) -> bool:
    """During an attack on the whole trial, people still get in from phones they have used."""
    from_here, anywhere = _guessing(work, person.trial_id, origin)
    if from_here or not anywhere:
        return from_here
    used = exists().where(Call.person_id == person.id, Call.caller == origin)
    return not (identifiable(origin) and work.session.scalar(select(used)))
