"""Giving kits to a subject."""

from collections.abc import Sequence

from sqlalchemy import bindparam, insert, select, update
from sqlalchemy.orm import joinedload

from ivrs.actions import stock
from ivrs.actions.access import Actor, Can
from ivrs.actions.audit import audit, checked_reason
from ivrs.actions.gateway import Work
from ivrs.actions.notify import Audience
from ivrs.actions.stock import Candidate
from ivrs.actions.subjects import decrypted, find_subject, result_of, target
from ivrs.errors import Conflict, Refusal
from ivrs.protocol.catalogue import refusal
from ivrs.protocol.definition import Dose
from ivrs.protocol.results import Result
from ivrs.store.kits import Dispensing, Kit
from ivrs.store.subjects import Subject
from notifications.outbox import Draft

MOST_AT_ONCE = 50
AT_RANDOMISATION = "Randomisation"

_KITS = Kit.metadata.tables[Kit.__tablename__]
_TAKE = update(_KITS).where(_KITS.c.id == bindparam("kit"))
_RECORD = insert(Kit.metadata.tables[Dispensing.__tablename__])


def dispensable(work: Work, actor: Actor, identifier: str) -> Subject:
    actor.require(Can.DISPENSE)
    subject = find_subject(work, actor, identifier)
    if subject.in_error:
        raise refusal(Conflict, "subject_in_error", subject=subject.identifier)
    return subject


def dispense(
    work: Work,
    actor: Actor,
    identifier: str,
    reason: str,
    *,
    count: int | None = None,
    kit_type: str | None = None,
    request: str | None = None,
) -> Result:
    """More kits, by default the subject's usual dose. The same `request` again gives no more."""
    work.lock(actor.trial)
    subject = dispensable(work, actor, identifier)
    actor.require_present()
    reason = checked_reason(reason)
    if count is not None and not 1 <= count <= MOST_AT_ONCE:
        raise Refusal(f"Ask for 1 to {MOST_AT_ONCE} kits.", field="count")
    earlier = dispensings_of(work, subject)
    if request and (codes := tuple(d.kit.code for d in earlier if d.request == request)):
        return result_of(work, subject, codes)

    protocol = work.protocol(actor.trial)
    usual = protocol.dose(decrypted(work.keys, protocol, subject.answers), subject.day)
    dose = Dose(count or usual.count, usual.type if kit_type is None else kit_type)
    available = stock.candidates(work, protocol, subject.site, dose)[subject.arm]
    audience = Audience(work, protocol, subject.site)
    if len(available) < dose.count:
        work.send(stock.stock_alerts(audience, "stock_low"))
        raise work.keeping(refusal(Conflict, "no_kit"))

    occasion = earlier[-1].occasion + 1 if earlier else 1
    kits = available[: dose.count]
    hand_over(work, actor, subject, [kit.id for kit in kits], occasion, reason, request)
    subject.no_kit = False
    result = result_of(work, subject, tuple(kit.code for kit in kits))
    after = {"kits": result.kits}
    audit(work, actor, "dispense", target(subject.identifier), after=after, reason=reason)
    drafts = audience.results("dispensing", actor, subject, result, reason=reason)
    work.send(drafts + running_low(audience, available, dose))
    return result


def hand_over(
    work: Work,
    actor: Actor,
    subject: Subject,
    kit_ids: Sequence[int],
    occasion: int = 0,
    reason: str = AT_RANDOMISATION,
    request: str | None = None,
) -> None:
    """The kits were chosen under the trial's lock, which is why no two callers get one."""
    if not kit_ids:
        return
    taken = {"status": "Dispensed", "location": "Site", "updated_at": work.now}
    taken |= {"subject_id": subject.id, "site_id": subject.site_id}
    record: dict[str, object] = {"subject_id": subject.id, "occasion": occasion, "request": request}
    record |= {"at": work.now, "by": actor.name, "reason": reason}
    connection = work.session.connection()
    connection.execute(_TAKE, [{"kit": kit_id, **taken} for kit_id in kit_ids])
    connection.execute(_RECORD, [{"kit_id": kit_id, **record} for kit_id in kit_ids])


def running_low(audience: Audience, available: Sequence[Candidate], dose: Dose) -> list[Draft]:
    """An alert, if taking the dose is what brings the arm's stock under the mark."""
    crosses = len(available) - dose.count < stock.LOW <= len(available)
    return stock.stock_alerts(audience, "stock_low") if crosses else []


def dispensings_of(work: Work, subject: Subject) -> list[Dispensing]:
    """Every kit that the subject was ever given, in order."""
    query = select(Dispensing).filter_by(subject_id=subject.id).options(joinedload(Dispensing.kit))
    return list(work.session.scalars(query.order_by(Dispensing.id)))
