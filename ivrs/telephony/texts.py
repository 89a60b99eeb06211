"""A conversation by text message."""

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial

from sqlalchemy import func, select

from ivrs.actions.core.access import actor_for
from ivrs.actions.core.gateway import Gateway, Work
from ivrs.actions.identity.mobiles import owner_of
from ivrs.actions.oversight.calls import LAPSE, close, read_turn
from ivrs.actions.patients import readers
from ivrs.actions.setup.lines import dialled_trial
from ivrs.actions.setup.sites import only_site
from ivrs.dialogue import flow, text
from ivrs.dialogue.additions import is_reaction
from ivrs.dialogue.incoming import Incoming, read
from ivrs.dialogue.state import Line, Move, Prompt, State, Turn
from ivrs.errors import Conflict
from ivrs.protocol import Protocol
from ivrs.protocol.catalogue import catalogue
from ivrs.protocol.wording import MASK, Words
from ivrs.store.calls import Call, CallStep
from ivrs.store.people import Person
from ivrs.telephony.carriers.interface import Text
from ivrs.telephony.look_ups import caller_of
from ivrs.telephony.opting_out import HELP as HELP
from ivrs.telephony.opting_out import START as START
from ivrs.telephony.opting_out import STOP as STOP
from ivrs.telephony.opting_out import opt
from ivrs.telephony.result_texts import ensure_told
from ivrs.telephony.steps import Connection, checked_pin, take_turn
from ivrs.telephony.stray_pins import with_texted_pin

# Each reply costs money, and two robots could answer each other for ever.
REPLIES_TO_ONE_STRANGER = 2
REPLIES_TO_ALL_STRANGERS = 50
GUIDES_TO_ONE_PERSON = 30
QUOTA_PERIOD = timedelta(days=1)

_ATTEMPTS = 10


@dataclass(frozen=True)
class _Step:
    call_id: int
    number: int
    at: datetime
    turn: bytes


class _Overtaken(Exception):
    """The same text, or another from its sender, was dealt with first."""


@dataclass(frozen=True)
class _Plan:
    protocol: Protocol
    version: int
    move: Move
    seen: _Step | None  # the sender's latest step, when the plan was made
    before: State | None = None  # its state, if this text carries that conversation on
    incoming: Incoming | None = None  # None from a stranger


def receive(gateway: Gateway, message: Text) -> Turn | None:
    """The turn that the text leads to, if any. One delivered twice gets its first reply again."""
    message = _as_registered(gateway, message)
    if (said := opt(gateway, message, partial(_is_an_answer, gateway, message))) is not None:
        return Turn(None, State(False, "en"), Prompt((Line(said),))) if said else None
    turn = _take(gateway, message)
    return turn and ensure_told(gateway, message.sid, turn)


def _as_registered(gateway: Gateway, message: Text) -> Text:
    with gateway.read() as work:
        trial = dialled_trial(work, message.carrier, message.dialled)
        owner = trial and owner_of(work, trial[0], message.sender, message.dialled)
        return replace(message, sender=owner.mobile) if owner else message


def _is_an_answer(gateway: Gateway, message: Text, word: str, as_free_text: bool) -> bool:
    """Whether the sender's conversation on that line could take the word, or has taken it."""
    with gateway.read() as work:
        if _stored(work, message) is not None:
            return True
        trial = dialled_trial(work, message.carrier, message.dialled)
        call = trial and _recent(work, trial[0], message.sender)
        last = _last_step(work, call)
        if not call or not last or call.ended_at or call.dialled != message.dialled:
            return False
        protocol = work.protocol(call.trial_id, call.version)
        state = read_turn(work.keys, last.turn).state
        return text.could_answer(protocol, state, word, as_free_text=as_free_text)


def _stored(work: Work, message: Text) -> bytes | None:
    return work.session.scalar(select(CallStep.turn).filter_by(message_sid=message.sid))


def _take(gateway: Gateway, message: Text) -> Turn | None:
    for _ in range(_ATTEMPTS - 1):
        try:
            return _attempt(gateway, message)
        except _Overtaken:
            continue
    return _attempt(gateway, message)


def apology(gateway: Gateway, message: Text) -> Turn:
    """After a fault: in the language of the sender's last conversation, if that can be read."""
    state, said = State(False, "en"), catalogue("en")["fault_sms"]
    with suppress(Exception), gateway.read() as work:
        if trial := dialled_trial(work, message.carrier, message.dialled):
            protocol = work.protocol(*trial)
            owner = owner_of(work, protocol.id, message.sender, message.dialled)
            sender = owner.mobile if owner else message.sender
            last = _last_step(work, _latest(work, protocol.id, sender))
            language = read_turn(work.keys, last.turn).state.language if last else protocol.language
            said = Words(protocol, language)("fault")
    return Turn(None, state, Prompt((Line(said),)))


def _attempt(gateway: Gateway, message: Text) -> Turn | None:
    with gateway.read() as work:
        if (stored := _stored(work, message)) is not None:
            turn = read_turn(work.keys, stored)
            return turn if turn.state.caller else None
        if (dialled := dialled_trial(work, message.carrier, message.dialled)) is None:
            return None
        protocol = work.protocol(*dialled)
        unsigned = read(protocol, message.body)  # its sender may be nobody whom the trial knows
        named = text.message_named(unsigned)
        acknowledging = _acknowledges(work, protocol, message, unsigned)
        if not acknowledging and (reminder := _reminder(work, protocol, message, unsigned)):
            return reminder
        plan = None if acknowledging else _plan(work, protocol, message)
    if acknowledging:
        return _acknowledge(gateway, message, protocol, named)
    if plan is None:
        return None
    protocol = plan.protocol
    with gateway.write() as work:
        check = checked_pin(work, protocol.id, plan.move)
        move = with_texted_pin(work, protocol.id, plan.before, plan.move)
        work.lock(protocol.id)
        latest = _latest(work, protocol.id, message.sender)
        if _last_step(work, latest) != plan.seen:
            raise _Overtaken
        call = latest if latest and plan.before else _open(work, plan, latest, message)
        turn = take_turn(
            work,
            Connection.of(call),
            protocol,
            number=plan.seen.number + 1 if plan.seen and plan.before else 0,
            before=plan.before,
            move=move,
            heard=lambda after: (
                text.logged(protocol, plan.before, plan.incoming, after) if plan.incoming else MASK
            ),
            check=check,
            message_sid=message.sid,
        )
        if turn.state.step == "done":
            work.session.refresh(call)
            close(work, call, "gave_up")
    return turn


def _recent(work: Work, trial_id: str, sender: str) -> Call | None:
    """The sender's latest conversation, open or ended, unless it has been quiet for too long."""
    latest = _latest(work, trial_id, sender)
    last = _last_step(work, latest)
    return latest if last is not None and work.now - last.at <= LAPSE else None


def _acknowledges(work: Work, protocol: Protocol, message: Text, incoming: Incoming) -> bool:
    """Whether the text answers an emergency message. A bare "OK" belongs to the sender's
    conversation, if they have one."""
    if (named := text.message_named(incoming)) is None:
        if not text.only_agrees(protocol, incoming, lately_asked=False):
            return False
        recent = _recent(work, protocol.id, message.sender)
        if recent and recent.ended_at is None:
            return False
        if not text.only_agrees(protocol, incoming, lately_asked=recent is not None):
            return False
    return bool(readers.repliable(work, protocol.id, message.sender, named))


def _reminder(work: Work, protocol: Protocol, message: Text, incoming: Incoming) -> Turn | None:
    """For the reader of an emergency message whose reply may have been meant to acknowledge it."""
    if not text.may_mean_to_agree(incoming):
        return None
    recent = _recent(work, protocol.id, message.sender)
    if recent and recent.ended_at is None:
        return None
    waiting = [m for m in readers.repliable(work, protocol.id, message.sender, None) if m.awaited]
    if not waiting:
        return None
    words = Words(protocol, readers.language_of(work, waiting[-1]))
    said = words("confirm_by_reply", reference=waiting[-1].reference)
    said = said if len(waiting) == 1 else words("which_message")
    return Turn(None, State(False, words.language), Prompt((Line(said),)))


def _acknowledge(gateway: Gateway, message: Text, protocol: Protocol, named: int | None) -> Turn:
    """It needs no conversation: the reader may be nobody whom the trial knows."""
    words = Words(protocol, protocol.language)
    try:
        with gateway.write() as work:
            read = readers.by_reply(work, protocol.id, message.sender, named)
            said = Words(protocol, readers.language_of(work, read))("thanks")
    except Conflict as unclear:
        said = words.refusal(unclear)
    return Turn(None, State(False, words.language), Prompt((Line(said),)))


def _open(work: Work, plan: _Plan, latest: Call | None, message: Text) -> Call:
    if latest is not None and latest.ended_at is None:
        close(work, latest, "lapsed")
    call = Call(
        sid=message.sid,
        trial_id=plan.protocol.id,
        version=plan.version,
        channel="sms",
        caller=message.sender,
        dialled=message.dialled,
        started_at=work.now,
    )
    work.session.add(call)
    work.session.flush()
    return call


def _latest(work: Work, trial_id: str, sender: str) -> Call | None:
    query = select(Call).filter_by(trial_id=trial_id, channel="sms", caller=sender)
    return work.session.scalar(query.order_by(Call.started_at.desc(), Call.id.desc()).limit(1))


def _plan(work: Work, protocol: Protocol, message: Text) -> _Plan | None:
    if not message.sender:
        return None
    trial, latest = work.trial(protocol.id), _latest(work, protocol.id, message.sender)
    seen = _last_step(work, latest)
    person = work.session.scalar(select(Person).filter_by(trial_id=trial.id, mobile=message.sender))
    recent = select(func.count()).select_from(Call).filter_by(trial_id=trial.id, channel="sms")
    recent = recent.where(Call.started_at > work.now - QUOTA_PERIOD)
    own = recent.filter_by(caller=message.sender)

    if person is None or person.suspended:
        turned_away = [q.filter_by(outcome="unknown_sender") for q in (own, recent)]
        from_one, from_all = (work.session.scalar(query) or 0 for query in turned_away)
        enough = from_one >= REPLIES_TO_ONE_STRANGER or from_all >= REPLIES_TO_ALL_STRANGERS
        was_asked = latest is not None and latest.ended_at is None  # for their PIN, perhaps
        if is_reaction(message.body) or (enough and not was_asked):
            return None
        said = Words(protocol, protocol.language)("suspended" if person else "unknown_sender")
        move = flow.end(protocol, State(False, protocol.language), "unknown_sender", said)
        return _Plan(protocol, trial.version, move, seen)

    state = None
    # The conversation may have lapsed, or the mobile changed hands.
    if latest and seen and latest.person_id == person.id and work.now - seen.at <= LAPSE:
        place = () if latest.ended_at else Connection.of(latest).place(seen.number)
        state = read_turn(work.keys, seen.turn, place).state
        theirs = work.protocol(trial.id, latest.version)
        open_here = latest.ended_at is None and latest.dialled == message.dialled
        incoming = read(theirs, message.body, person.name, state.signature) if open_here else None
        if incoming and text.continues(theirs, state, incoming):
            move = text.receive(theirs, state, incoming)
            return _Plan(theirs, latest.version, move, seen, state, incoming)
    incoming = read(protocol, message.body, person.name, text.usual_signature(state))
    guides = work.session.scalar(own.filter_by(outcome="help")) or 0
    wasted = guides >= GUIDES_TO_ONE_PERSON or is_reaction(message.body)
    if wasted and not incoming.needs_answer:
        return None
    actor = actor_for(work, person, "sms", message.sender)
    site = only_site(work, actor)
    today = (site.local(work.now) if site else work.now).date()
    move = text.begin(protocol, caller_of(work, actor, protocol), state, incoming, today)
    return _Plan(protocol, trial.version, move, seen, incoming=incoming)


def _last_step(work: Work, call: Call | None) -> _Step | None:
    if call is None:
        return None
    steps = select(CallStep.call_id, CallStep.number, CallStep.at, CallStep.turn)
    steps = steps.filter_by(call_id=call.id).order_by(CallStep.number.desc())
    return _Step(*work.session.execute(steps.limit(1)).one())
