"""Carrying out what a call or a text conversation asks for in an emergency."""

from ivrs.actions.core.access import Actor
from ivrs.actions.core.gateway import Work
from ivrs.actions.patients import follow_up, readers, unblind
from ivrs.actions.patients.code_breaks import (
    ALL_PERIODS,
    Case,
    case_of,
    find_break,
    periods_begun,
    separate_treatments,
)
from ivrs.actions.supply.kit_unblinding import find_kit, kits_keyed_as, unblind_kit
from ivrs.dialogue.findings import Candidate, Delivery, Found, Secret, Several
from ivrs.dialogue.prompts import form_of, words_for
from ivrs.dialogue.state import ONESELF, Form, State
from ivrs.protocol import Protocol
from ivrs.protocol.wording import Words


def found(work: Work, actor: Actor, case: Case, forwards: int | None = None) -> Found:
    people = unblind.choices_for(work, actor, case)
    crossover = work.protocol(actor.trial).periods > 1 and not (case.kit or forwards)
    asked = work.protocol(actor.trial).unblinding.by_treatment and not (case.kit or forwards)
    treatments = tuple(separate_treatments(work, case.subject)) if asked and case.subject else ()
    return Found(
        case.code or case.identifier,
        people=tuple((each.id or 0, each.name) for each in people),
        blinded=unblind.blinded_among(work, actor, people),
        subject_id=case.subject.id if case.subject and not (case.kit or forwards) else None,
        by_kit=case.kit is not None,
        holder=case.identifier if case.kit else "",
        oneself=unblind.may_be_told(work, actor),
        forwards=forwards,
        treatments=treatments if len(treatments) > 1 else (),
        periods=periods_begun(work, case.subject) if crossover and case.subject else 0,
    )


def look_up_kit(work: Work, actor: Actor, form: Form, code: str) -> Found | Several:
    if actor.channel == "phone" and not form.candidates:
        if len(meant := kits_keyed_as(work, actor, code)) > 1:
            return Several(tuple(map(Candidate, meant)))
        code = meant[0] if meant else code
    return found(work, actor, find_kit(work, actor, code))


def look_up_order(work: Work, actor: Actor, state: State) -> Found:
    """The one that the caller is holding for, or else their latest that is still waiting."""
    if state.unblinding is None:
        record = follow_up.require_waiting(work, actor, form_of(state).subject or "")
    else:
        record = find_break(work, actor, state.unblinding)
    return found(work, actor, case_of(work, actor, record), record.id)


def order(work: Work, actor: Actor, protocol: Protocol, state: State) -> Delivery | Secret:
    form = form_of(state)
    assert form.recipient is not None and form.subject is not None
    to: unblind.Recipient = (
        unblind.CALLER if form.recipient == ONESELF else form.people[form.recipient][0]
    )
    if form.forwards is not None:
        ordered = follow_up.forward(work, actor, form.forwards, to)
    else:
        assert form.reason is not None
        reason = Words(protocol, protocol.language).reasons("unblind")[form.reason]
        if form.by_kit:
            ordered = unblind_kit(work, actor, form.subject, reason, to)
        else:
            only = form.treatments[form.treatment - 1] if form.treatment else None
            ordered = unblind.unblind_subject(
                work, actor, form.subject, reason, to, period=_period(form), only=only
            )
    if ordered.arm is not None:
        return _told(words_for(protocol, state), ordered)
    record = ordered.record
    return Delivery(record.id, record.subject_id, "pending", record.recipient)


def _period(form: Form) -> int | None:
    if form.period is None:
        return form.periods or None
    return form.period + 1 if form.period < form.periods else ALL_PERIODS


def hear(work: Work, actor: Actor, protocol: Protocol, state: State) -> Secret:
    if state.ringing:
        return Secret(readers.hear(work, actor, state.ringing))
    assert state.unblinding is not None
    return _told(words_for(protocol, state), unblind.say_again(work, actor, state.unblinding))


def _told(words: Words, ordered: unblind.Ordered) -> Secret:
    assert ordered.arm is not None
    case = ordered.case
    told = words.treatment(ordered.arm, case.identifier, case.code, case.period)
    return Secret(f"{told} {words('again')} {told}", ordered.record.id, ordered.record.subject_id)


def delivery(work: Work, actor: Actor, state: State) -> Delivery:
    assert state.unblinding is not None
    now = follow_up.progress(work, actor, state.unblinding)
    if now.progress != "acknowledged" and not now.awaited and now.record.person_id:
        return Delivery(state.unblinding, state.subject_id, "closed")
    reached = "pending" if now.progress == "queued" else now.progress
    return Delivery(state.unblinding, state.subject_id, reached, now.record.recipient)
