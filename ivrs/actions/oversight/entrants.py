"""Everybody in one randomisation, as corrected: what its exports and reports are drawn from."""

from dataclasses import dataclass
from typing import Any

from sqlalchemy import ColumnElement, Select, and_, case, func, select

from ivrs.actions.core.access import Actor
from ivrs.actions.core.gateway import Work, altered
from ivrs.actions.patients.subjects import randomised, require_intact_answers, visible
from ivrs.actions.setup.randomisations import as_in_period, first_versions
from ivrs.errors import NotFound
from ivrs.protocol import Protocol
from ivrs.protocol.answers import fold
from ivrs.store.allocations import Allocation
from ivrs.store.randomisations import MAIN
from ivrs.store.seals import allocation_seal, amendment_seal
from ivrs.store.subjects import WHEN, Amendment, Subject


@dataclass(frozen=True)
class Entrants:
    """A query may take these columns, and any of `Subject` and of their `Allocation` in it."""

    joined: Select[*tuple[Any, ...]]
    when: ColumnElement[Any]
    answers: ColumnElement[Any]
    levels: ColumnElement[Any]
    in_error: ColumnElement[Any]

    def query(self, *columns: Any) -> Select[*tuple[Any, ...]]:
        return self.joined.with_only_columns(*columns)

    def counted(self, *columns: Any) -> Select[*tuple[Any, ...]]:
        """Without those in error."""
        return self.query(*columns).where(~self.in_error)


def entrants(actor: Actor, randomisation: str = MAIN) -> Entrants:
    s, a, change = Subject, Allocation, Amendment
    if randomisation == MAIN:
        own = (each.label(each.key) for each in (s.answers, s.levels, s.in_error))
        return Entrants(randomised(actor, s.id), WHEN, *own)
    last = select(change.subject_id, func.max(change.audit_sequence).label("sequence"))
    last = last.filter_by(trial_id=actor.trial, randomisation=randomisation)
    latest = last.group_by(change.subject_id).subquery()
    return Entrants(
        visible(actor)
        .with_only_columns(s.id)
        .select_from(s)
        .join(a, and_(a.subject_id == s.id, a.randomisation == randomisation))
        .outerjoin(latest, latest.c.subject_id == s.id)
        .outerjoin(change, (change.subject_id == s.id) & (change.audit_sequence == latest.c[1])),
        a.randomised_at.label("randomised_at"),
        func.coalesce(change.answers, a.answers).label("answers"),
        func.coalesce(change.levels, a.evidence["levels"]).label("levels"),
        case((change.kind == "error", True), else_=False).label("in_error"),
    )


def require_intact(work: Work, part: Protocol) -> None:
    """Before its answers are decrypted: another ciphertext that was put there would be read too."""
    if part.section is None:
        require_intact_answers(work, part.id)
    else:
        require_intact_history(work, part)


def require_intact_history(work: Work, part: Protocol) -> None:
    """The same, for the answers as they were at each allocation and correction."""
    own = {"trial_id": part.id, "randomisation": part.randomisation}
    made = work.session.scalars(select(Allocation).filter_by(**own))
    if any(each.seal != allocation_seal(work.keys, each) for each in made):
        raise altered(Allocation.__tablename__)
    changes = work.session.scalars(select(Amendment).filter_by(**own))
    if any(each.seal != amendment_seal(work.keys, each) for each in changes):
        raise altered(Amendment.__tablename__)


def part_named(protocol: Protocol, name: str) -> Protocol:
    """As somebody typed it. With no name, it is the main one."""
    if part := protocol.parts.get(fold(name) or MAIN):
        return part
    cause = f"There is no such randomisation. Choose from {', '.join(protocol.parts)}."
    raise NotFound(cause, field="randomisation")


def by_period(work: Work, part: Protocol) -> dict[int, Protocol]:
    """The randomisation as it last stood in each of its periods."""
    numbers = range(1, len(first_versions(work, part)) + 1)
    return {number: as_in_period(work, part, number) for number in numbers}


def has_varied(work: Work, part: Protocol) -> bool:
    """Whether it takes a period and a set of available arms to say what a subject was offered."""
    firsts = first_versions(work, part)
    versions = range(firsts[0], work.trial(part.id).version + 1)
    return len(firsts) > 1 or any(
        work.protocol(part.id, number).part(part.randomisation).varies_arms for number in versions
    )


def arms_vary(work: Work, trial_id: str) -> bool:
    """From subject to subject, or from one of the trial's randomisations to another."""
    protocol = work.protocol(trial_id)
    return bool(protocol.randomisations) or has_varied(work, protocol)


def is_blinded_arm(part: Protocol, factor: str) -> bool:
    """Whether the factor's levels are the arms of an earlier, blinded randomisation."""
    return part.section is not None and factor in part.parts and part.part(factor).blinded
