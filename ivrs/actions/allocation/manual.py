"""Recording an allocation that was made outside the gateway."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from uuid import uuid4

from sqlalchemy import select

import engine
from ivrs.actions.allocation import envelopes
from ivrs.actions.allocation.enrolment import (
    Entry,
    enrol,
    place_of,
    repeated,
    require_country,
    require_new,
)
from ivrs.actions.allocation.past import arm_warnings, drawn_again, in_its_period
from ivrs.actions.allocation.reconcile import place_at_site
from ivrs.actions.allocation.references import request_of
from ivrs.actions.allocation.slips import manual_warnings, require_past
from ivrs.actions.allocation.tallies import tally_for
from ivrs.actions.core.access import Actor, Can, admit
from ivrs.actions.core.audit import checked_reason
from ivrs.actions.core.gateway import Work
from ivrs.actions.core.notify import Audience
from ivrs.actions.core.warnings import heed
from ivrs.actions.patients.subjects import result_of
from ivrs.actions.setup.randomisations import Place, first_versions, period_of
from ivrs.actions.setup.recovery import MOST_MISSING, RESTORED, require_recovering
from ivrs.actions.setup.sites import find_site
from ivrs.actions.setup.trials import require_unclosed, seed_of
from ivrs.actions.supply.handing_over import unused_kits
from ivrs.errors import Conflict, Denied, Refusal
from ivrs.protocol import Protocol
from ivrs.protocol.answers import read_all, read_subject, tidy
from ivrs.protocol.results import Result
from ivrs.store.allocations import Allocation
from ivrs.store.api_keys import ApiKey
from ivrs.store.kits import Kit
from ivrs.store.randomisations import MAIN
from ivrs.store.subjects import Subject

LARGE_GAP = 10


def record_manual(
    work: Work,
    actor: Actor,
    *,
    site: str,
    subject: str | None,
    answers: Mapping[str, str],
    at: datetime,
    reason: str,
    arm: str | None = None,
    kit: str | None = None,
    envelope: int | None = None,
    request: str | None = None,
    notify: bool = True,
    more_kits: Sequence[str] = (),
    number: int | None = None,
    reference: str | None = None,
    warned: Sequence[str] | None = None,
) -> Result:
    """It has happened already, so neither eligibility, the limit nor a closed site stops it.

    Give the `kit` in a trial with kits, and otherwise the `arm`. Only the unblinded can give
    the arm of a blinded trial. The number of the site's emergency `envelope` stands for either.
    `more_kits` are the rest of the dose. After a restore, `number` is the randomisation number
    that the subject was given, and `reference` is what a program knows them by. What looks like a
    slip comes back as the result's `warnings`.
    """
    trial = admit(work, actor)
    protocol = work.protocol(trial.id)
    actor.require(Can.DESIGN if protocol.blinded and arm else Can.RECORD)
    actor.require_present()
    reason = checked_reason(reason)
    if earlier := repeated(work, actor, request) or repeated(
        work, actor, request and RESTORED + request
    ):
        return result_of(work, earlier)
    require_unclosed(work, trial.id)
    recovering = trial.recovery is not None
    if reference := tidy(reference or ""):
        if earlier := _referred_to(work, actor, reference):
            if request and earlier.main.randomised_at == at and earlier.number == number:
                return result_of(work, earlier)  # the same form, sent twice
            raise Conflict("This is the reference of another subject. Check it.", field="reference")
        request = request_of(reference)
    elif recovering:
        request = RESTORED + (request or uuid4().hex)
    place = find_site(work, actor, site)
    require_country(protocol, place)
    if subject or protocol.subject.numbering is None:
        subject = read_subject(protocol, subject or "")
        require_new(work, actor, subject, place)
    require_past(work, at)
    optional = protocol.inessential(screened=True)
    checked = read_all(protocol, answers, place.local(at), optional, place_of(place))
    entry = Entry(protocol, trial.version, place, subject, checked, at.astimezone(UTC), request)
    codes = [code for code in (kit, *more_kits) if code]
    if envelope is not None and (arm or codes):
        raise Refusal("Give the envelope's number alone, with no kit or arm.", field="envelope")
    opened = None if envelope is None else envelopes.find_envelope(work, place, envelope)
    if opened is None:
        arm, kits = arm_and_kits(work, actor, protocol, arm, codes)
        if reserved := next((each for each in kits if each.reserved_for), None):
            opened = envelopes.held_kits(work, trial.id).get(reserved.code)
    if opened is not None:
        arm, held = envelopes.contents(work, opened)
        if not {tidy(code).upper() for code in codes} <= set(held.values()):
            raise Conflict("One of these kits is in an envelope, and another is not.", field="kit")
        kits = unused_kits(work, actor, list(held.values()))
    assert arm is not None
    warnings = list(manual_warnings(work, actor, entry, kits, opened))
    period = None
    if opened is not None:
        period = period_of(first_versions(work, protocol), envelopes.version_of(work, opened))
    entry, where, design = in_its_period(work, entry, arm, period)
    warnings += arm_warnings(actor, entry, arm)
    if recovering:
        warnings += _recovery_warnings(work, entry, where, number, reference)
    number, in_step = (
        (where.number, False) if number is None else _given_number(work, actor, where, number)
    )
    with tally_for(work, entry.protocol, entry.levels, scope=where.scope) as tally:
        allocation = engine.manual(design, entry.levels, arm, seed_of(work, trial.id), number)
        if in_step and opened is None:
            allocation, differs = drawn_again(work, actor, entry, where, tally, allocation)
            warnings += differs
        heed(warnings, warned)
        engine.record(design, tally, allocation)
    if recovering and (own := _own_place(entry)):
        place.last_number = max(place.last_number, own)
    given = {each.id: each.code for each in kits}
    stored, result = enrol(
        work, actor, entry, allocation, given, reason, place=where, warnings=warnings
    )
    if opened is not None:
        envelopes.mark_opened(work, actor, opened, stored)
    if notify:
        audience = Audience(work, protocol, place, at)
        work.send(audience.results("randomisation", actor, stored, result))
    return replace(result, warnings=tuple(warnings))


def _referred_to(work: Work, actor: Actor, reference: str) -> Subject | None:
    require_recovering(work, actor)
    if not work.protocol(actor.trial).subject.numbering:
        raise Refusal("Give no reference: here it is the subject's number.", field="reference")
    return repeated(work, actor, request_of(reference))


def _own_place(entry: Entry) -> int | None:
    per_site = entry.protocol.subject.numbering == "per_site"
    return place_at_site(entry.site, entry.identifier or "") if per_site else None


def _recovery_warnings(
    work: Work, entry: Entry, where: Place, number: int | None, reference: str | None
) -> Iterator[str]:
    numbering = entry.protocol.subject.numbering
    if number is None:
        yield (
            f"With no randomisation number, this takes number {where.number}, which somebody may "
            "have been given. Give its own or, if it never had one, enter it after reopening."
        )
    elif (gap := number - where.number) > LARGE_GAP:
        yield f"Number {number} passes over {gap} others. Check it."
    if numbering == "per_site" and entry.identifier is None:
        yield "With no subject number, this takes the site's next. If they had one, give it."
    elif (gap := (_own_place(entry) or 0) - entry.site.last_number - 1) > LARGE_GAP:
        yield f"Subject {entry.identifier} passes over {gap} of the site's numbers. Check it."
    keys = select(ApiKey.id).filter_by(trial_id=entry.protocol.id).limit(1)
    if numbering and not reference and work.session.scalar(keys):
        yield (
            "No API reference was given. If a program randomised this subject, it will not find "
            "them, and may randomise them again."
        )


def _given_number(work: Work, actor: Actor, where: Place, number: int) -> tuple[int, bool]:
    """The number, and whether every one before it has been entered since the restore."""
    since = require_recovering(work, actor).number
    entered = select(Allocation.number, Allocation.manual).filter_by(
        trial_id=actor.trial, randomisation=MAIN
    )
    later = dict(work.session.execute(entered.where(Allocation.number > since)).all())
    if number in later or not since < number <= since + MOST_MISSING:
        raise Conflict(
            f"Number {number} is taken, or is not a likely one. The backup ended at {since}.",
            field="number",
        )
    if any(other > number and not manual for other, manual in later.items()):
        raise Conflict(
            f"A later number than {number} has been drawn again already.", field="number"
        )
    return number, number == where.number == since + len(later) + 1


def arm_and_kits(
    work: Work, actor: Actor, protocol: Protocol, arm: str | None, codes: Sequence[str]
) -> tuple[str, list[Kit]]:
    if not codes:
        if arm not in protocol.arm_names:
            if protocol.uses_kits and not arm:
                raise Refusal("Give the code of the kit that was used.", field="kit")
            raise Refusal(f"Give the arm: {', '.join(protocol.arm_names)}.", field="arm")
        return arm, []
    if len(codes) > 1 and not actor.can(Can.DESIGN):
        raise Denied(
            "Only the trial's statistician or the operator can record several kits at once, "
            "since that shows whether they share an arm. Ask one of them to enter this subject.",
            field="kit",
        )
    kits = unused_kits(work, actor, codes, protocol)
    if not arm and protocol.periods > 1:
        raise Refusal(
            "In a crossover, a kit does not tell the sequence. The statistician must give the arm.",
            field="arm",
        )
    if arm and (arm not in protocol.arm_names or protocol.product(arm) != kits[0].arm):
        raise Conflict(f'Kit "{codes[0]}" does not hold that arm.', field="arm")
    if len({kit.arm for kit in kits}) > 1:
        raise Conflict(
            "These kits cannot all have gone to one subject. Check their codes.", field="kit"
        )
    return arm or kits[0].arm, kits
