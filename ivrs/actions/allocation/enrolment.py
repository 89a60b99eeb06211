"""Storing a new subject and their allocation, however it came about."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from functools import cached_property

from sqlalchemy.orm.attributes import set_committed_value

import engine
from ivrs.actions.allocation import caps
from ivrs.actions.core.access import Actor, admit
from ivrs.actions.core.audit import audit
from ivrs.actions.core.gateway import Work
from ivrs.actions.core.replay import made_by
from ivrs.actions.patients.duplicates import digests
from ivrs.actions.patients.standings import first_standing
from ivrs.actions.patients.subjects import (
    encrypted,
    existing,
    folded,
    masked,
    new_result,
    result_of,
    sound,
    target,
)
from ivrs.actions.setup.randomisations import Place, next_place, use_place
from ivrs.actions.setup.trials import require_unclosed
from ivrs.actions.supply.handing_over import hand_over
from ivrs.actions.supply.screening import conclude
from ivrs.errors import Conflict
from ivrs.protocol import Protocol
from ivrs.protocol.answers import facts_of, keypad
from ivrs.protocol.conditions import Facts
from ivrs.protocol.prospects import Prospect
from ivrs.protocol.results import Result
from ivrs.store.allocations import Allocation
from ivrs.store.seals import allocation_seal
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
    alike: tuple[str, ...] = ()  # the subjects that they were declared not to be
    earlier: Mapping[str, str] = field(default_factory=dict)  # arms and answers, in a further one
    ahead: Sequence[Prospect] = ()  # in this randomisation, and in each that is made with it
    sibling: Subject | None = None
    amended: Protocol | None = None  # the present trial file, if `protocol` is an earlier period's

    @property
    def present(self) -> "Entry":
        """The present trial file says which answers are private, and which caps there are."""
        return replace(self, protocol=self.amended, amended=None) if self.amended else self

    @property
    def day(self) -> date:
        return self.site.local(self.at).date()

    @property
    def moment(self) -> datetime:
        return self.site.local(self.at)

    @cached_property
    def facts(self) -> Facts:
        known = {**self.earlier, **place_of(self.site)}
        return facts_of(self.protocol, self.answers, self.moment, known)

    @cached_property
    def levels(self) -> dict[str, str]:
        return self.protocol.levels(self.facts.known, **place_of(self.site), today=self.moment)


def place_of(site: Site) -> dict[str, str]:
    return {"site": site.identifier, "country": site.country}


def repeated(work: Work, actor: Actor, request: str | None) -> Subject | None:
    """The subject whom the same request enrolled before."""
    made = made_by(work, actor, Allocation, request)
    return sound(work, work.session.get_one(Subject, made[0].subject_id)) if made else None


def require_new(work: Work, actor: Actor, identifier: str, site: Site) -> None:
    if subject := existing(work, actor.trial, identifier):
        result = result_of(work, sound(work, subject)) if actor.covers(subject.site_id) else None
        raise AlreadyRandomised(subject.identifier, site.local(subject.when), result)


def lacks_country(protocol: Protocol, site: Site) -> bool:
    return not site.country and any(
        "country" in (*part.named, part.method.scope, *(cap.per for cap in part.caps))
        for part in protocol.group
    )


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
    *,
    place: Place | None = None,
    in_stock: list[str] | None = None,
    warnings: Sequence[str] | None = None,
) -> tuple[Subject, Result]:
    """Write the subject, their allocation, their kits (codes by id) and the audit entry.

    An allocation that was made elsewhere comes with its `warnings`, even if there are none.
    """
    protocol, trial = entry.protocol, admit(work, actor)
    identifier = entry.identifier or _next_identifier(work, entry, allocation.number)
    stored = encrypted(work.keys, entry.present.protocol, entry.answers)
    details, keyed_details = digests(work.keys, protocol, entry.answers)
    trial.allocated += 1
    subject = Subject(
        trial_id=trial.id,
        identifier=identifier,
        site_id=entry.site.id,
        number=allocation.number,
        folded=folded(identifier),
        keypad=keypad(identifier),
        status="active",
        answers=stored,
        levels=dict(allocation.levels),
        in_error=False,
        no_kit=protocol.uses_kits and not kits and protocol.product(allocation.arm) is not None,
        details=details,
        keyed_details=keyed_details,
    )
    result = store(
        work,
        actor,
        entry,
        subject,
        allocation,
        kits,
        reason,
        place=place,
        in_stock=in_stock,
        warnings=warnings,
    )
    if protocol.screening is not None:
        conclude(work, subject)
    return subject, result


def store(
    work: Work,
    actor: Actor,
    entry: Entry,
    subject: Subject,
    allocation: engine.Allocation,
    kits: Mapping[int, str],
    reason: str = "",
    *,
    place: Place | None = None,
    in_stock: list[str] | None = None,
    warnings: Sequence[str] | None = None,
) -> Result:
    """An allocation in any randomisation. In the main one, it stores the new subject too."""
    part, twin, present = entry.protocol, entry.sibling, entry.present
    manual = allocation.manual and twin is None
    recorded, further = manual or warnings is not None, part.section is not None
    place = place or next_place(work, part)
    require_unclosed(work, part.id)  # every route asks sooner, but all of them end here
    use_place(work, place, allocation.number)
    used = {n: v for n, v in entry.facts.known.items() if n in part.named and n in part.in_view}
    answers = encrypted(work.keys, present.protocol, used | entry.answers) if further else None
    made = Allocation(
        trial_id=part.id,
        identifier=subject.identifier,
        subject_id=subject.id,
        site_id=entry.site.id,
        randomisation=part.randomisation,
        period=place.scope.period,
        number=allocation.number,
        request=entry.request,
        person_id=actor.person.id if actor.person else None,
        randomised_by=actor.name,
        randomised_at=entry.at,
        day=entry.day,
        channel=actor.channel,
        version=entry.version,
        manual=manual,
        answers=subject.answers if answers is None else answers,
        available=list(place.scope.available),
        in_stock=in_stock,
        arm=allocation.arm,
        evidence=allocation.to_dict(),
        sibling_id=twin and twin.id,
    )
    made.seal = allocation_seal(work.keys, made)
    after: dict[str, object] = {
        **({"randomisation": part.randomisation} if further else {}),
        "number": made.number,
        "site": entry.site.identifier,
        "answers": masked(present.protocol, entry.answers),
        **({} if part.blinded else {"arm": made.arm}),
        **({"kits": list(kits.values())} if part.blinded or kits else {}),
        **({"sibling": twin.identifier} if twin else {}),
        **({"randomised_at": entry.at.isoformat()} if recorded else {}),
        **({"warnings": warnings} if warnings else {}),
    }
    action = ("record_manual" if recorded else "randomise") + "_further" * further
    audit(work, actor, action, target(subject.identifier), after=after, reason=reason)
    if not further:
        work.insert(part.id, subject)
        made.subject_id = subject.id
    work.insert(part.id, made)
    if not further:
        set_committed_value(subject, "main", made)
        set_committed_value(subject, "site", entry.site)
    name = part.randomisation if further else None
    hand_over(work, actor, subject, list(kits), manual=recorded, randomisation=name)
    caps.count(work, present.protocol, present.facts)
    codes = tuple(kits.values())
    if recorded:
        return result_of(work, subject, codes, part.randomisation)
    return new_result(work, subject, codes, first_standing(made) if further else None)


def _next_identifier(work: Work, entry: Entry, number: int) -> str:
    """Numbers that imported subjects hold already are passed over."""
    rules, prefix = entry.protocol.subject, ""
    if rules.numbering == "per_site":
        work.session.refresh(entry.site)
        prefix, number = entry.site.identifier, entry.site.last_number + 1
    while existing(work, entry.protocol.id, identifier := f"{prefix}{number:0{rules.digits}}"):
        number += 1
    if prefix:
        entry.site.last_number = number
    return identifier
