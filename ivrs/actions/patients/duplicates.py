"""Whether a new patient is somebody who has been randomised already. Every channel asks here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from typing import Literal

from sqlalchemy import bindparam, select

from ivrs.actions.core.access import Actor, Can
from ivrs.actions.core.audit import audit
from ivrs.actions.core.gateway import Work
from ivrs.actions.patients.subjects import decrypted, target
from ivrs.errors import Conflict, Denied, Doubt
from ivrs.protocol import Protocol
from ivrs.protocol.answers import fold, keypad
from ivrs.protocol.catalogue import refusal
from ivrs.protocol.measures import is_level
from ivrs.store.keys import Keys
from ivrs.store.ledger import table_of
from ivrs.store.sites import Site
from ivrs.store.subjects import Subject
from notifications.statements import run

JUST_NOW = timedelta(minutes=30)

_SUBJECTS = table_of(Subject)
_SAME_KEYS = select(_SUBJECTS.c.id).where(
    _SUBJECTS.c.trial_id == bindparam("trial"), _SUBJECTS.c.keypad == bindparam("keys")
)
_LATEST = 50  # subjects of one site, which is more than it enrols in JUST_NOW


@dataclass(frozen=True)
class Lookalike:
    """`sign` is the phrase that says why."""

    sign: Literal["same_details", "same_identifier", "same_keys", "same_answers"]
    subject: Subject

    def doubt(self, actor: Actor) -> Doubt:
        other = self.subject
        time = f"{other.site.local(other.when):%H:%M}"
        doubt = refusal(Doubt, self.sign, subject=other.identifier, time=time)
        doubt.about, doubt.subject = other.number, other.identifier * actor.covers(other.site_id)
        return doubt


def digests(
    keys: Keys, protocol: Protocol, answers: Mapping[str, str]
) -> tuple[str | None, str | None]:
    """Of all the identifying answers, and of those that a phone can give; None if one is absent."""

    def compared(name: str) -> str:
        """Initials are the same as "J.S." and "js", but the choices A+ and A- differ."""
        if protocol.question(name).type in ("choice", "number"):
            return answers[name]
        return _bare(answers[name])

    def digest(names: list[str]) -> str | None:
        if not names or any(name not in answers for name in names):
            return None
        return keys.digest("details", protocol.id, list(map(compared, names)))

    names = list(protocol.subject.duplicates)
    return digest(names), digest([name for name in names if protocol.question(name).keyable])


def lookalikes(
    work: Work,
    protocol: Protocol,
    site: Site,
    identifier: str | None,
    answers: Mapping[str, str],
    at: datetime,
    *,
    keyed: bool = False,
) -> list[Lookalike]:
    """The strongest sign first, and then the latest subject. Those in error are nobody.

    `keyed` says that the identifier comes from a phone's keys, which have no letters.
    """
    found = [Lookalike("same_details", s) for s in same_details(work, protocol, site.id, answers)]
    if identifier is None:
        found += [
            Lookalike("same_answers", s) for s in _same_answers(work, protocol, site, answers, at)
        ]
    else:
        for other in _same_keys(work, protocol.id, identifier):
            if _bare(other.identifier) == _bare(identifier):
                found.append(Lookalike("same_identifier", other))
            elif keyed or (other.main.channel == "phone" and other.identifier.isdigit()):
                found.append(Lookalike("same_keys", other))
    return found


def require_different(
    work: Work, actor: Actor, alike: Sequence[Lookalike], identifier: str | None, *, known: float
) -> None:
    """The actor has said that this is none of the subjects numbered up to `known`.

    Twins exist, so anybody may say so, except that the trial's own duplicate check can be
    overruled by an administrator alone.
    """
    for each in alike:
        vouched = each.subject.number <= known
        barred = each.sign == "same_details" and not actor.can(Can.RECORD)
        if barred and vouched:
            raise Denied(
                "Only an administrator can declare this to be a different patient.", code=each.sign
            )
        if not vouched:
            refused = refusal(Conflict, each.sign) if barred else each.doubt(actor)
            record = partial(
                audit, work, actor, each.sign, target(identifier) if identifier else ""
            )
            raise work.on_record(refused, record)


def spelt_alike(work: Work, trial_id: str, identifier: str) -> list[Subject]:
    """Those whose identifiers differ from this one only in case, spaces or punctuation."""
    alike = _same_keys(work, trial_id, identifier)
    return [other for other in alike if _bare(other.identifier) == _bare(identifier)]


def _same_keys(work: Work, trial_id: str, identifier: str) -> list[Subject]:
    wanted = {"trial": trial_id, "keys": keypad(identifier)}
    ids = [row.id for row in run(work.session, _SAME_KEYS, wanted)]
    found = [work.session.get_one(Subject, id_) for id_ in sorted(ids, reverse=True)]
    return [subject for subject in found if not subject.in_error]


def _bare(text: str) -> str:
    return "".join(filter(str.isalnum, fold(text)))


def same_details(
    work: Work, protocol: Protocol, site_id: int, answers: Mapping[str, str]
) -> list[Subject]:
    """A phone cannot give initials. Without them, the rest must match at the same site."""
    details, keyed = digests(work.keys, protocol, answers)
    if keyed is None and details is None:
        return []
    alike = select(Subject).filter_by(trial_id=protocol.id, keyed_details=keyed, in_error=False)
    if keyed is None:
        alike = alike.filter_by(details=details)
    return [
        other
        for other in work.session.scalars(alike.order_by(Subject.number.desc()))
        if (
            other.details == details
            if other.details and details
            else site_id in (other.site_id, other.main.site_id)
        )
    ]


def _same_answers(
    work: Work, protocol: Protocol, site: Site, answers: Mapping[str, str], at: datetime
) -> list[Subject]:
    """Where the trial numbers its subjects, nothing else shows that a request was made twice.

    Channels ask different questions, and one may give a level where another gives the value.
    """
    latest = (
        select(Subject).filter_by(site_id=site.id, in_error=False).order_by(Subject.number.desc())
    )
    today = site.local(at)
    levels = protocol.levels(answers, site=site.identifier, country=site.country, today=today)

    def agrees(name: str, theirs: str, other: Subject) -> bool:
        question, ours = protocol.question(name), answers[name]
        if protocol.factor(name) and any(is_level(question, each) for each in (ours, theirs)):
            return levels[name] == other.levels.get(name)
        return _bare(ours) == _bare(theirs) if question.type == "text" else ours == theirs

    return [
        other
        for other in work.session.scalars(latest.limit(_LATEST))
        if abs(at - other.when) < JUST_NOW
        and all(
            agrees(name, theirs, other)
            for name, theirs in decrypted(work.keys, protocol, other.answers).items()
            if name in answers
        )
    ]
