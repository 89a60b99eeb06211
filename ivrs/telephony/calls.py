"""A phone call, from being picked up to its status callback."""

from dataclasses import dataclass, replace
from datetime import timedelta

from sqlalchemy import bindparam, select
from sqlalchemy.exc import IntegrityError

from ivrs.actions.core.gateway import Gateway, Work
from ivrs.actions.identity.mobiles import owner_of
from ivrs.actions.oversight.calls import LAPSE, close, read_turn
from ivrs.actions.patients import readers
from ivrs.actions.setup.lines import country_at_work, dialled_trial
from ivrs.dialogue import emergency, voice
from ivrs.dialogue.findings import Secret
from ivrs.dialogue.prompts import words_for
from ivrs.dialogue.state import Line, Move, Prompt, Request, State, Turn
from ivrs.errors import NotFound
from ivrs.protocol import Protocol
from ivrs.protocol.catalogue import catalogue
from ivrs.protocol.lines import country_of
from ivrs.protocol.voices import speech
from ivrs.store.calls import Call, CallStep
from ivrs.store.people import Person
from ivrs.store.trials import DEFAULT_CARRIER
from ivrs.telephony.steps import Connection, Requests, checked_pin, take_turn
from ivrs.telephony.stray_pins import is_keyed_pin
from notifications.statements import run

MOST_STEPS = 500
RETRIES_WITHIN = timedelta(seconds=30)

_CALLS, _STEPS = (Call.metadata.tables[table.__tablename__] for table in (Call, CallStep))
_SINCE = (
    select(*_CALLS.c["id", "trial_id", "version", "channel", "caller", "sid", "ended_at"])
    .add_columns(*_STEPS.c["number", "at", "turn"])
    .join(_STEPS)
    .where(_CALLS.c.sid == bindparam("sid"), _STEPS.c.number >= bindparam("number"))
    .order_by(_STEPS.c.number)
    .limit(2)
)


@dataclass(frozen=True)
class Spoken:
    """A reply, and the number that the next step will have."""

    turn: Turn
    next_step: int = 0


def notice(key: str, protocol: Protocol | None = None, state: State | None = None) -> Spoken:
    """A last word that is no part of the dialogue."""
    state = state or State(spoken=True, language="en")
    if protocol is None:
        texts = [catalogue("en")[key]]
    else:
        texts = [(words := words_for(protocol, state))(key), words.helpline()]
    return Spoken(Turn(None, state, Prompt(tuple(map(Line, texts)))))


def pick_up(
    gateway: Gateway, sid: str, caller: str, dialled: str, carrier: str = DEFAULT_CARRIER
) -> Spoken:
    try:
        with gateway.write() as work:
            if (trial := dialled_trial(work, carrier, dialled)) is None:
                return notice("not_in_service")
            protocol, version = work.protocol(*trial), trial[1]
            facts = {"trial_id": protocol.id, "version": version, "channel": "phone"}
            owner = owner_of(work, protocol.id, caller, dialled)
            caller = owner.mobile if owner else caller
            call = Call(sid=sid, caller=caller, dialled=dialled, started_at=work.now, **facts)
            turn = _begin(work, call, _greet(protocol, owner, caller))
    except IntegrityError as repeated:
        return _stored(gateway, sid, 0, repeated)
    return Spoken(turn, 1)


def answered(
    gateway: Gateway, sid: str, token: str, *, machine: bool = False, carrier: str = DEFAULT_CARRIER
) -> Spoken:
    """Somebody, or something, has picked up a call that the outbox placed."""
    try:
        with gateway.write() as work:
            rung = readers.rung(work, token)
            if (rung.attempt.carrier or DEFAULT_CARRIER) != carrier:
                return notice("not_waiting")
            message, person = rung.message, rung.person
            version = work.trial(message.topic).version
            protocol = work.protocol(message.topic)
            facts = {"trial_id": protocol.id, "version": version, "channel": "phone"}
            parties = {"caller": message.address, "dialled": rung.attempt.line or message.sender}
            call = Call(sid=sid, started_at=work.now, **parties, **facts)
            language = readers.language_of(work, message)
            own_language, own_voice = speech(protocol, person)
            state = State(True, language, own_voice if language == own_language else "")
            state = replace(state, number=person.number, ringing=token)
            state = replace(state, country=country_at_work(person) or country_of(message.address))
            turn = _begin(work, call, emergency.ring(protocol, state, person.name, machine=machine))
    except NotFound:
        return notice("not_waiting")
    except IntegrityError as repeated:
        return _stored(gateway, sid, 0, repeated)
    return Spoken(turn, 1)


def _begin(work: Work, call: Call, move: Move) -> Turn:
    work.session.add(call)
    work.session.flush()
    protocol = work.protocol(call.trial_id, call.version)
    connection = Connection.of(call)
    return take_turn(
        work, connection, protocol, number=0, before=None, move=move, heard=lambda _: None
    )


def _greet(protocol: Protocol, owner: Person | None, caller: str) -> Move:
    """A registered mobile is greeted in its owner's language."""
    postings = owner.postings if owner else []
    spoken = speech(protocol, owner, postings[0].site if len(postings) == 1 else None)
    country = country_at_work(owner) or country_of(caller)
    return voice.pick_up(protocol, *spoken, owner.number if owner else "", country)


def press(gateway: Gateway, sid: str, step: int, keys: str) -> Spoken:
    """A step that has been taken already gets its stored reply again, and changes nothing."""
    try:
        with gateway.write() as work:
            spoken = _press(work, sid, step, keys)
    except IntegrityError as repeated:
        spoken = _stored(gateway, sid, step, repeated)
    return _with_secret(gateway, sid, spoken)


def _with_secret(gateway: Gateway, sid: str, spoken: Spoken) -> Spoken:
    """A stored reply lacks any secret. It is fetched again for the carrier's own retry, which
    comes at once, and for no other repeat."""
    state = spoken.turn.state
    if state.step != "secret" or not spoken.turn.prompt.told or spoken.turn.prompt.told[0].text:
        return spoken
    with gateway.write() as work:
        wanted = {"sid": sid, "number": spoken.next_step - 1}
        last, *later = run(work.session, _SINCE, wanted)
        protocol, reply = work.protocol(last.trial_id, last.version), None
        if not (later or last.ended_at or work.now - last.at > RETRIES_WITHIN):
            call = Connection.of(last)
            state = read_turn(work.keys, last.turn, call.place(last.number)).state
            reply = Requests(work, call, protocol, None).serve(state, Request("hear"))
    if not isinstance(reply, Secret):
        return notice("call_over", protocol, state)
    return Spoken(Turn(None, *emergency.tell(protocol, state, reply)), spoken.next_step)


def _press(work: Work, sid: str, step: int, keys: str) -> Spoken:
    rows = run(work.session, _SINCE, {"sid": sid, "number": step - 1})
    if not rows or rows[0].number != step - 1:
        return notice("call_over")
    last = rows[-1]
    call = Connection.of(last)
    turn = read_turn(work.keys, last.turn, () if last.ended_at else call.place(last.number))
    if last.number == step:
        return Spoken(turn, step + 1)
    before = turn.state
    protocol = work.protocol(call.trial_id, call.version)
    if last.ended_at or before.step == "done" or step > MOST_STEPS or work.now - last.at > LAPSE:
        return notice("call_over", protocol, before)
    astray = is_keyed_pin(work, call.trial_id, before, keys)
    move = voice.refuse_pin(protocol, before) if astray else voice.press(protocol, before, keys)
    turn = take_turn(
        work,
        call,
        protocol,
        number=step,
        before=before,
        move=move,
        heard=lambda after: voice.logged(protocol, before, keys, after),
        check=checked_pin(work, call.trial_id, move),
    )
    return Spoken(turn, step + 1)


def _stored(gateway: Gateway, sid: str, step: int, error: IntegrityError) -> Spoken:
    with gateway.read() as work:
        row = work.session.execute(_SINCE, {"sid": sid, "number": step}).first()
        if row is None:
            raise error
        return Spoken(read_turn(work.keys, row.turn), step + 1)


def after_fault(gateway: Gateway, sid: str) -> Spoken:
    """A result that was committed is given. Otherwise nothing is claimed either way, since the
    request that failed may yet commit."""
    with gateway.read() as work:
        call = work.session.scalar(select(Call).filter_by(sid=sid))
        if call is None:
            return notice("fault")
        steps = select(CallStep.number, CallStep.turn).filter_by(call_id=call.id)
        last = work.session.execute(steps.order_by(CallStep.number.desc()).limit(1)).one()
        stored = read_turn(work.keys, last.turn)
        state, protocol = stored.state, work.protocol(call.trial_id, call.version)
    if state.step == "secret":
        return _with_secret(gateway, sid, Spoken(stored, last.number + 1))
    if state.step not in ("result", "hold"):
        return notice("fault", protocol, state)
    turn = notice("fault_after_result", protocol, state).turn
    apology, helpline = turn.prompt.told
    return Spoken(replace(turn, prompt=Prompt((apology, *state.result, helpline))))


def note_fault(gateway: Gateway, sid: str) -> None:
    with gateway.write() as work:
        unfinished = select(Call).filter_by(sid=sid, outcome="in_progress").with_for_update()
        if call := work.session.scalar(unfinished):
            call.outcome = "fault"


def hang_up(gateway: Gateway, sid: str, seconds: int | None) -> None:
    with gateway.write() as work:
        call = work.session.scalar(select(Call).filter_by(sid=sid).with_for_update(key_share=True))
        if call is not None and (call.ended_at is None or seconds is not None):
            close(work, call, "hung_up", seconds)
