"""Storing a new subject, however their allocation came about."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, datetime

import engine
from ivrs.actions.access import Actor
from ivrs.actions.audit import audit
from ivrs.actions.dispensing import hand_over
from ivrs.actions.duplicates import digests
from ivrs.actions.gateway import Work
from ivrs.actions.subjects import encrypted, existing, folded, masked, result_of, target
from ivrs.errors import Conflict
from ivrs.protocol import Protocol
from ivrs.protocol.answers import keypad
from ivrs.protocol.results import Result
from ivrs.store.keys import Keys
from ivrs.store.sites import Site
from ivrs.store.subjects import Subject


class AlreadyRandomised(Conflict):
    """`result` is there only if the subject is at one of the actor's sites."""

    def __init__(self, subject: str, when: datetime, result: Result | None) -> None:
        super().__init__(
            f"Subject {subject} was already randomised, on {when:%d %b %Y at %H:%M %Z}. "
            "No new allocation was made.",
            field="subject",
        )
        self.subject, self.when, self.result = subject, when, result


@dataclass(frozen=True)
class Entry:
    """A subject whose details have been checked."""

    protocol: Protocol
    version: int
    site: Site
    identifier: str | None  # None where the trial gives the number
    answers: dict[str, str]
    at: datetime
    request: str | None = None

    @property
    def day(self) -> date:
        return self.site.local(self.at).date()

    @property
    def levels(self) -> dict[str, str]:
        site = self.site
        return self.protocol.levels(
            self.answers, site=site.identifier, country=site.country, today=self.day
        )


def require_new(work: Work, actor: Actor, identifier: str, site: Site) -> None:
    if subject := existing(work, actor.trial, identifier):
        result = result_of(work, subject) if actor.covers(subject.site_id) else None
        raise AlreadyRandomised(subject.identifier, site.local(subject.randomised_at), result)


def lacks_country(protocol: Protocol, site: Site) -> bool:
    by_country = protocol.factor("country") is not None or protocol.method.scope == "country"
    return by_country and not site.country


def require_country(protocol: Protocol, site: Site) -> None:
    if lacks_country(protocol, site):
        raise Conflict(
            f"This trial balances by country, and site {site.identifier} has none. "
            "An administrator must set it.",
            field="site",
        )


def enrol(
    work: Work,
    actor: Actor,
    entry: Entry,
    allocation: engine.Allocation,
    kits: Mapping[int, str],
    reason: str = "",
) -> tuple[Subject, Result]:
    """Write the subject, their kits (codes by id) and the audit entry."""
    protocol, trial = entry.protocol, work.lock(actor.trial)
    identifier = entry.identifier or _next_identifier(work, entry, allocation.number)
    stored = encrypted(work.keys, protocol, entry.answers)
    details, keyed_details = digests(work.keys, protocol, entry.answers)
    subject = Subject(
        trial_id=trial.id,
        number=allocation.number,
        identifier=identifier,
        folded=folded(identifier),
        keypad=keypad(identifier),
        request=entry.request,
        site=entry.site,
        site_id=entry.site.id,
        person_id=actor.person.id if actor.person else None,
        randomised_by=actor.name,
        randomised_at=entry.at,
        day=entry.day,
        channel=actor.channel,
        version=entry.version,
        manual=allocation.manual,
        first_answers=stored,
        arm=allocation.arm,
        evidence=allocation.to_dict(),
        answers=stored,
        levels=dict(allocation.levels),
        in_error=False,
        no_kit=protocol.uses_kits and not kits,
        details=details,
        keyed_details=keyed_details,
    )
    subject.seal = subject_seal(work.keys, subject)
    after: dict[str, object] = {
        "number": subject.number,
        "site": entry.site.identifier,
        "answers": masked(protocol, entry.answers),
        **({"kits": list(kits.values())} if protocol.blinded else {"arm": subject.arm}),
        **({"randomised_at": entry.at.isoformat()} if subject.manual else {}),
    }
    action = "record_manual" if subject.manual else "randomise"
    audit(work, actor, action, target(identifier), after=after, reason=reason)
    trial.allocated = subject.number
    work.session.add(subject)
    work.session.flush()
    hand_over(work, actor, subject, list(kits))
    return subject, result_of(work, subject, tuple(kits.values()))


def subject_seal(keys: Keys, subject: Subject) -> str:
    """Covers all that never changes. A manual allocation has no draw to give a change away."""
    s = subject
    who = (s.trial_id, s.number, s.identifier, s.site_id, s.person_id, s.randomised_by, s.channel)
    when = (s.randomised_at.isoformat(), s.day.isoformat(), s.version, s.manual)
    return keys.digest("subject", who, when, s.first_answers, s.arm, s.evidence)


def _next_identifier(work: Work, entry: Entry, number: int) -> str:
    """Numbers that imported subjects hold already are passed over."""
    rules, prefix = entry.protocol.subject, ""
    if rules.numbering == "per_site":
        work.session.refresh(entry.site, ["last_number"])
        prefix, number = entry.site.identifier, entry.site.last_number + 1
    while existing(work, entry.protocol.id, identifier := f"{prefix}{number:0{rules.digits}}"):
        number += 1
    if prefix:
        entry.site.last_number = number
    return identifier
