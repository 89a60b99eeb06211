"""Finding a subject, and what may be said about one."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import takewhile
from typing import Any

from sqlalchemy import ColumnElement, Select, bindparam, func, select

from ivrs.actions.core.access import Actor, Can, admit
from ivrs.actions.core.audit import audit
from ivrs.actions.core.gateway import Work, altered
from ivrs.actions.core.stale import Values, require_unchanged
from ivrs.actions.patients.standings import Standing, standings
from ivrs.errors import Conflict, NotFound
from ivrs.protocol import Protocol
from ivrs.protocol.answers import tidy
from ivrs.protocol.catalogue import refusal
from ivrs.protocol.characters import keypad, plainly
from ivrs.protocol.keyed_subjects import subjects_keyed
from ivrs.protocol.results import OpenResult, Result, Skipped
from ivrs.protocol.wording import MASK, Words
from ivrs.store.keys import Keys
from ivrs.store.kits import Dispensing, Kit
from ivrs.store.ledger import table_of
from ivrs.store.randomisations import MAIN
from ivrs.store.seals import allocation_seal, is_intact
from ivrs.store.subjects import Subject
from notifications.statements import run

_BY_IDENTIFIER = select(Subject.__table__.c.id).where(
    Subject.trial_id == bindparam("trial"), Subject.folded == bindparam("folded")
)
_KITS = select(*Kit.__mapper__.columns).where(
    Kit.trial_id == bindparam("trial"), Kit.code.in_(bindparam("codes", expanding=True))
)


def folded(identifier: str) -> str:
    return tidy(identifier).casefold()


def target(identifier: str) -> str:
    """How the audit trail refers to a subject."""
    return f"subject {identifier}"


def existing(work: Work, trial_id: str, identifier: str) -> Subject | None:
    """At any site. This checks no permission."""
    found = _id_of(work, trial_id, identifier)  # usually there is none
    return None if found is None else work.session.get(Subject, found)


def _id_of(work: Work, trial_id: str, identifier: str) -> int | None:
    wanted = {"trial": trial_id, "folded": folded(identifier)}
    work.session.flush()
    return next((row.id for row in run(work.session, _BY_IDENTIFIER, wanted)), None)


def visible(actor: Actor) -> Select[Subject]:
    """The subjects that the actor may see."""
    actor.require(Can.VIEW)
    query = select(Subject).where(Subject.trial_id == actor.trial)
    return query if actor.sites is None else query.where(Subject.site_id.in_(actor.sites))


def randomised(actor: Actor, *columns: Any) -> Select[*tuple[Any, ...]]:
    """Columns of the actor's subjects, and of their allocations in the main randomisation."""
    return visible(actor).with_only_columns(*columns).select_from(Subject).join(Subject.main)


def find_subject(work: Work, actor: Actor, identifier: str) -> Subject:
    """One of the actor's subjects. On a phone, "AB-12" is keyed as 2212."""
    actor.require(Can.VIEW)
    subject = existing(work, actor.trial, identifier)
    if subject is None and not identifier.isascii():
        subject = existing(work, actor.trial, plainly(identifier))
    if actor.channel == "phone" and (subject is None or not actor.covers(subject.site_id)):
        found = keyed_as(work, actor, identifier)
        if len(found) > 1:
            raise refusal(NotFound, "ambiguous_keys", "subject")
        subject = found[0] if found else None
    if subject is None or not actor.covers(subject.site_id):
        raise _unknown(work, actor)
    return sound(work, subject)


def _unknown(work: Work, actor: Actor) -> NotFound:
    if work.trial(actor.trial).recovery is None or actor.person is None or actor.api_key:
        return refusal(NotFound, "unknown_subject", "subject")
    words = Words(work.protocol(actor.trial), "en")
    said = f"{words('subject_restoring')} {words.helpline()}"
    return NotFound(said, code="subject_restoring", field="subject")


def keyed_as(work: Work, actor: Actor, keys: str) -> list[Subject]:
    """The actor's subjects whom a caller could mean: 111 is "1-11" as much as it is "111".
    It is "EX-111" too, if the trial's numbers all start so."""
    meant = subjects_keyed(work.protocol(actor.trial).subject.pattern, keys)
    spelt = {keys, *map(keypad, meant)}
    found = work.session.scalars(
        visible(actor).where(Subject.keypad.in_(spelt)).order_by(Subject.number)
    )
    return [each for each in found if each.keypad == keys or each.folded in map(folded, meant)]


def require_still(work: Work, actor: Actor, identifier: str, subject_id: int) -> None:
    """The number may have passed to another patient since it was looked up."""
    if _id_of(work, actor.trial, identifier) != subject_id:
        raise refusal(Conflict, "renumbered", subject=identifier)


def locked_subject(work: Work, actor: Actor, identifier: str) -> Subject:
    """As they stand under the trial's lock, though they may have been read before it."""
    admit(work, actor)
    work.session.flush()
    read_before = list(work.session.identity_map.values())
    subject = find_subject(work, actor, identifier)
    if any(each is subject for each in read_before):
        work.session.refresh(subject)
        sound(work, subject)
    return subject


def particulars(subject: Subject) -> dict[str, str]:
    """What a form that changes a subject has shown of them."""
    when = f"{subject.main.site.local(subject.when):%Y-%m-%d %H:%M}"
    site = subject.site.identifier
    return {
        "number": subject.identifier,
        "their_site": site,
        "status": subject.status,
        "date": when,
    }


def as_seen(work: Work, actor: Actor, subject_id: int, seen: Values | None = None) -> str:
    """Their identifier under the lock, unless their `particulars` are no longer those `seen`."""
    admit(work, actor)
    subject = work.session.get_one(Subject, subject_id, populate_existing=True)
    subject = find_subject(work, actor, subject.identifier)
    require_unchanged(seen, particulars(subject))
    return subject.identifier


def sound(work: Work, subject: Subject) -> Subject:
    """The subject, unless they or their allocation have been changed without the key."""
    work.require_intact(subject)
    made = subject.main
    if (
        made is None
        or made.seal != allocation_seal(work.keys, made)
        or (made.trial_id, made.number) != (subject.trial_id, subject.number)
    ):
        raise altered("allocations")
    return subject


def result_of(
    work: Work,
    subject: Subject,
    kits: tuple[str, ...] | None = None,
    randomisation: str | None = None,
) -> Result:
    """What a caller is told of a stored subject: by default, of every randomisation and with their
    latest kits. If any of those must not be given, none is named. A `randomisation` comes with
    those that were made with it, and `kits` with no other."""
    protocol, every = work.protocol(subject.trial_id), standings(work, subject)
    first = protocol.part(randomisation)
    result = _retold(work, subject, every[first.randomisation], kits)
    others: list[Result | Skipped] = []
    for name, part in protocol.parts.items() if kits is None else ():
        joined = takewhile(lambda each: each.joins, (part, *part.anchors()))
        if part is first or (randomisation and not any(each.anchor is first for each in joined)):
            continue
        if name in every:
            others.append(_retold(work, subject, every[name], None))
        elif part.joins and not part.is_closed and next(part.anchors()).randomisation in every:
            others.append(Skipped(name))
    return replace(result, others=tuple(others)) if others else result


def _retold(work: Work, subject: Subject, own: Standing, kits: tuple[str, ...] | None) -> Result:
    name = own.allocation.randomisation
    if kits is None:
        uses_kits = work.protocol(subject.trial_id).part(name).uses_kits
        kits = latest_kits(work, subject, name) if uses_kits else ()
    if kits and not may_be_given(work, subject, kits):
        return replace(new_result(work, subject, (), own), withheld=True)
    restoring = bool(kits) and work.trial(subject.trial_id).recovery is not None
    return replace(new_result(work, subject, kits, own), restoring=restoring)


def new_result(
    work: Work, subject: Subject, kits: tuple[str, ...], own: Standing | None = None
) -> Result:
    """For kits that have only just been chosen. The only way from a subject to their arm."""
    made = own.allocation if own else subject.main
    facts = (subject.id, subject.identifier, subject.number, subject.site.identifier)
    when = subject.site.local(own.moment if own else subject.when)
    in_error = own.in_error if own else subject.in_error
    twin = work.session.get_one(Subject, made.sibling_id).identifier if made.sibling_id else ""
    more = {"status": subject.status, "randomisation": made.randomisation, "sibling": twin}
    if work.protocol(subject.trial_id).part(made.randomisation).blinded:
        return Result(*facts, when, kits, in_error, **more)  # type: ignore[arg-type]
    return OpenResult(*facts, when, kits, in_error, made.arm, **more)  # type: ignore[arg-type]


def may_be_given(work: Work, subject: Subject, codes: Collection[str]) -> bool:
    """Whether kits that were assigned to the subject are still theirs to take."""
    work.session.flush()
    kits = run(work.session, _KITS, {"trial": subject.trial_id, "codes": tuple(codes)})
    today, protocol = subject.site.local(work.now).date(), work.protocol(subject.trial_id)
    theirs = {
        product
        for name, each in standings(work, subject).items()
        if protocol.part(name).uses_kits and not each.in_error
        for product in protocol.part(name).products_of(each.allocation.arm)
    }
    return (subject.status, subject.in_error) == ("active", False) and all(
        (kit.status, kit.subject_id) == ("Dispensed", subject.id)
        and kit.arm in theirs
        and (kit.expiry is None or today < kit.expiry)
        and is_intact(work.keys, Kit.__tablename__, kit._asdict())
        for kit in kits
    )


def recall(work: Work, actor: Actor, identifier: str) -> Result:
    """Tell a result again."""
    subject = find_subject(work, actor, identifier)
    audit(work, actor, "recall", target(subject.identifier))
    return result_of(work, subject)


def present_result(
    work: Work, actor: Actor, subject_id: int, randomisation: str | None = None
) -> Result:
    """For repeating a result within the call that gave it, which needs no entry of its own."""
    subject = work.session.get_one(Subject, subject_id)
    return result_of(work, find_subject(work, actor, subject.identifier), None, randomisation)


def given_in(randomisation: str | ColumnElement[str]) -> ColumnElement[bool]:
    return func.coalesce(Dispensing.randomisation, MAIN) == randomisation


_GIVEN = (
    select(Dispensing.occasion, Kit.code)
    .join(Kit)
    .where(Dispensing.subject_id == bindparam("subject"), Dispensing.deallocated_at.is_(None))
    .where(given_in(bindparam("randomisation")))
    .order_by(Dispensing.id)
)


def latest_kits(work: Work, subject: Subject, randomisation: str = MAIN) -> tuple[str, ...]:
    """The kits of the subject's latest dispensing, bar any that were taken back."""
    work.session.flush()
    rows = run(work.session, _GIVEN, {"subject": subject.id, "randomisation": randomisation})
    return tuple(code for occasion, code in rows if occasion == rows[-1].occasion)


def _private(protocol: Protocol) -> set[str]:
    return {question.name for question in protocol.in_view.values() if question.encrypt}


def encrypted(keys: Keys, protocol: Protocol, answers: Mapping[str, str]) -> dict[str, str]:
    """Answers as they are stored."""
    private = _private(protocol)
    return {k: keys.encrypt_text(v) if k in private else v for k, v in answers.items()}


def decrypted(keys: Keys, protocol: Protocol, stored: Mapping[str, str]) -> dict[str, str]:
    """Stored answers in the clear. The caller checks Can.READ_PRIVATE before showing them."""
    private = _private(protocol)
    return {k: keys.decrypt_text(v) if k in private else v for k, v in stored.items()}


def require_intact_answers(work: Work, trial_id: str) -> None:
    """Before decrypting them all: another ciphertext that was put there would be read too."""
    rows = select(table_of(Subject)).filter_by(trial_id=trial_id).execution_options(yield_per=1000)
    if not all(
        is_intact(work.keys, Subject.__tablename__, r._asdict()) for r in work.session.execute(rows)
    ):
        raise altered(Subject.__tablename__)


def masked(protocol: Protocol, answers: Mapping[str, str]) -> dict[str, str]:
    private = _private(protocol)
    return {name: MASK if name in private else answer for name, answer in answers.items()}
