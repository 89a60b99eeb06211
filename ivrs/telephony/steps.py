"""Taking one step of a call or a text conversation: carrying out what the dialogue asks for, by
calling the actions, and storing the reply in the same transaction."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sqlalchemy import bindparam, insert, update

from ivrs.actions.allocation import further
from ivrs.actions.allocation.enrolment import AlreadyRandomised
from ivrs.actions.allocation.entry_checks import (
    exclude,
)
from ivrs.actions.allocation.randomise import randomise
from ivrs.actions.allocation.siblings import named_sibling
from ivrs.actions.core.access import Actor
from ivrs.actions.core.gateway import Work
from ivrs.actions.identity.sign_in import PinCheck, carry_on, check_pin, sign_in
from ivrs.actions.oversight.calls import unheard_results, write_turn
from ivrs.actions.patients import readers
from ivrs.actions.patients.subjects import (
    present_result,
    recall,
    require_still,
)
from ivrs.dialogue.findings import Acknowledged, Already, Rechecked, Reply, SignedIn, Twin
from ivrs.dialogue.prompts import form_of, words_for
from ivrs.dialogue.replies import resume
from ivrs.dialogue.slots import ahead
from ivrs.dialogue.state import Form, Move, Request, State, Turn
from ivrs.dialogue.stray_pins import form_holds, subject_holds
from ivrs.errors import Refusal
from ivrs.protocol import Protocol
from ivrs.protocol.answers import BadAnswer, Ineligible
from ivrs.protocol.catalogue import refusal
from ivrs.protocol.prospects import offer
from ivrs.protocol.results import Result
from ivrs.store.calls import Call, CallStep
from ivrs.store.sites import Site
from ivrs.telephony import code_breaks, look_ups, supply
from notifications.statements import run

_INSERT = insert(CallStep.metadata.tables[CallStep.__tablename__])
_CALLS = Call.metadata.tables[Call.__tablename__]
_UPDATE = update(_CALLS).where(_CALLS.c.id == bindparam("call"))
_ABOUT_A_SUBJECT = ("result", "hold", "secret", "done")


@dataclass(frozen=True)
class Connection:
    """The call or conversation that a request comes from."""

    id: int
    trial_id: str
    version: int
    channel: str
    caller: str
    sid: str = ""

    @classmethod
    def of(cls, call: Any) -> "Connection":
        return cls(call.id, call.trial_id, call.version, call.channel, call.caller, call.sid)

    def place(self, step: int) -> tuple[object, ...]:
        """What a stored step is bound to, so that it cannot be moved to another call."""
        return (self.id, self.trial_id, self.version, self.channel, self.caller, self.sid, step)


def checked_pin(work: Work, trial_id: str, move: Move) -> PinCheck | None:
    """Call this before writing anything. Only an input leads to a sign-in, never a reply."""
    state, output = move
    if isinstance(output, Request) and output.action == "sign_in":
        return check_pin(work, trial_id, state.number, output.pin)
    return None


def take_turn(
    work: Work,
    call: Connection,
    protocol: Protocol,
    *,
    number: int,
    before: State | None,
    move: Move,
    heard: Callable[[State], str | None],
    check: PinCheck | None = None,
    message_sid: str | None = None,
) -> Turn:
    """Serve the move's requests until there is something to say, and store the turn.

    If this step has been taken meanwhile, storing it raises IntegrityError, and the rollback
    undoes whatever the requests did.
    """
    requests = Requests(work, call, protocol, check)
    state, output = move
    while isinstance(output, Request):
        reply = requests.serve(state, output)
        # The criterion that failed is the present one, which the call may not have begun with.
        wording = work.protocol(call.trial_id) if isinstance(reply, Ineligible) else protocol
        state, output = resume(wording, state, reply)
    turn = Turn(heard(state), state, output)
    run(
        work.session,
        _INSERT,
        {
            "call_id": call.id,
            "number": number,
            "at": work.now,
            "asked": state.question or state.step,
            "message_sid": message_sid,
            "subject_id": state.subject_id if state.step in _ABOUT_A_SUBJECT else None,
            "turn": write_turn(work.keys, turn, call.place(number)),
        },
    )
    known = _facts(before)
    news = {name: value for name, value in _facts(state).items() if known[name] != value}
    if requests.site is not None:
        news["site_id"] = requests.site.id
    if news:
        _update(work, [call.id], news)
    if before is not None and before.missed and not state.missed:
        _update(work, list(before.missed), {"unheard": False})
    return turn


def _facts(state: State | None) -> dict[str, object]:
    """The columns of the call's record that follow from its state."""
    state = state or State(spoken=True, language="")
    return {
        "person_id": state.caller and state.caller.id,
        "subject_id": state.subject_id,
        "unheard": state.unheard,
        "outcome": state.outcome or "in_progress",
    }


def _would_store_pin(state: State, request: Request) -> bool:
    form = state.form
    return form is not None and request.action == form.task and form_holds(form, form.pin)


def _update(work: Work, calls: list[int], values: dict[str, object]) -> None:
    run(work.session, _UPDATE, *({"call": call, **values} for call in calls))


@dataclass
class Requests:
    """Serves the requests of one input, in one transaction."""

    work: Work
    call: Connection
    protocol: Protocol
    check: PinCheck | None
    actor: Actor | None = None
    site: Site | None = None
    _served: bool = False

    def serve(self, state: State, request: Request) -> Reply:
        # A call has written nothing before its first request. A text has opened its conversation.
        first, self._served = self.call.channel == "phone" and not self._served, True
        if state.form is not None and subject_holds(state.form, state.form.pin):
            self.work.masks_numbers = True
        try:
            with self.work.attempt(first=first):
                if state.step in ("confirm", "doubt"):
                    self.work.lock_unread(self.call.trial_id)  # so the caller is read only once
                if request.action == "sign_in":
                    return self._sign_in(state)
                if request.action == "acknowledge" and not state.ringing:
                    call = self.call
                    readers.by_keyed_code(self.work, call.trial_id, request.pin, call.caller)
                    return Acknowledged()
                self.actor = self.actor or self._resume(state)
                if _would_store_pin(state, request):
                    # Whoever has not given the PIN may be guessing. They learn of a hit only
                    # where a miss would have randomised somebody. The refusal undoes this.
                    if not self.actor.confirmed:
                        self._act(self.actor, state, request)
                    raise refusal(BadAnswer, "pin_as_answer")
                return self._act(self.actor, state, request)
        except AlreadyRandomised as already:
            return Already(already.subject, already.when, already.result)
        except Refusal as refused:
            if not refused.code:
                raise  # not the caller's doing, so it is a fault
            return refused

    def _resume(self, state: State) -> Actor:
        """Afresh at each step, so that a suspension takes hold in mid-call."""
        assert state.caller is not None
        caller, call = state.caller, self.call
        return carry_on(self.work, caller.id, caller.proof, call.channel, call.caller)

    def _sign_in(self, state: State) -> SignedIn:
        assert self.check is not None
        work, call = self.work, self.call
        self.actor = actor = sign_in(work, self.check, call.channel, call.caller)
        if state.caller is not None:
            self._resume(state)
            return SignedIn(state.caller)
        caller = look_ups.caller_of(work, actor, self.protocol)
        return SignedIn(caller, tuple(unheard_results(work, actor)))

    def _act(self, actor: Actor, state: State, request: Request) -> Reply:
        work = self.work
        match request.action:
            case "hear":
                return code_breaks.hear(work, actor, self.protocol, state)
            case "acknowledge":
                return Acknowledged(readers.by_key(work, actor, state.ringing))
            case "delivery":
                return code_breaks.delivery(work, actor, state)
            case "forward":
                return code_breaks.look_up_order(work, actor, state)
        form, words = form_of(state), words_for(self.protocol, state)
        subject = form.subject or ""
        about = ("code", "kit", "unblind", "further", "exclude")
        if form.subject_id is not None and request.action in about:
            require_still(work, actor, subject, form.subject_id)
        match request.action:
            case "open_site":
                opened, self.site = look_ups.open_site(work, actor, self.protocol, form)
                return opened
            case "look_up":
                found, site = look_ups.look_up(work, actor, self.protocol, form)
                self.site = site or self.site
                return found
            case "exclude" | "randomise" | "further":
                return self._randomise(actor, form, ruled_out=request.action == "exclude")
            case "find_sibling":
                twin = named_sibling(work, actor, form.sibling or "")
                return Twin(twin.identifier, twin.id)
            case "code":
                return recall(work, actor, subject)
            case "recheck":
                assert state.subject_id is not None
                name = form.offer.name if form.offer else None
                return Rechecked(present_result(work, actor, state.subject_id, name))
            case "unblind":
                return code_breaks.order(work, actor, self.protocol, state)
            case "plan":
                return supply.plan(work, actor, words, form)
            case "find_pack":
                return supply.look_up_pack(work, actor, form)
            case "receive":
                return supply.receive(work, actor, words, form)
            case "screen":
                return supply.screen(work, actor, words, form)
        return supply.another_kit(work, actor, self.protocol, form)

    def _randomise(self, actor: Actor, form: Form, *, ruled_out: bool) -> Result:
        work, protocol, version = self.work, self.protocol, self.call.version
        assert form.place is not None
        entry: dict[str, Any] = {"subject": form.subject, "answers": form.answers}
        if form.offer is None:
            entry |= {"site": form.place.identifier, "version": version}
        else:
            entry["randomisation"] = form.offer.name
        if ruled_out and form.offer is None:
            exclude(work, actor, **entry)
        if ruled_out:
            further.exclude_further(work, actor, **entry)
        first, *joined = prospects = ahead(protocol, form)
        twin = form.sibling_id
        offered = offer(prospects, twin) if joined or twin or first.part.varies_arms else None
        if form.offer is not None:
            return further.randomise_further(work, actor, **entry, version=version, offered=offered)
        more: dict[str, Any] = {"pack": form.pack, "sibling": form.sibling, "offered": offered}
        return randomise(work, actor, **entry, **more, different_from=form.sure)
