"""The steps after a code-break is ordered: holding, hearing a treatment, and being rung."""

from dataclasses import replace

from ivrs.dialogue import flow
from ivrs.dialogue.findings import Delivery, Secret
from ivrs.dialogue.prompts import form_of, of_case, words_for
from ivrs.dialogue.state import Form, Line, Move, Prompted, Request, State
from ivrs.protocol import Protocol
from ivrs.protocol.wording import MASK

MOST_HOLDS = 60
OFFER_EVERY = 6  # holds
CONFIRM, AGAIN, SOMEBODY_ELSE = "1", "2", "2"

_NEWS = {"pending": ["still_sending"], "sent": ["sent"], "delivered": ["delivered", "unread"]}


def ring(protocol: Protocol, state: State, person: str, *, machine: bool) -> Prompted:
    """What seems to be a machine is asked only once. It may be a person after all."""
    greeting = words_for(protocol, state)("ringing", trial=protocol.name, person=person)
    state = replace(state, step="pin", slips=(flow.MOST_SLIPS - 1) * machine)
    return flow.ask_again(protocol, flow.note(state, greeting))


def hold(state: State, keys: str) -> Move:
    if keys == SOMEBODY_ELSE and _has_others(form_of(state)):
        return state, Request("forward")
    return state, Request("delivery")


def _has_others(form: Form) -> bool:
    return len(form.people) + form.oneself > 1


def delivery(protocol: Protocol, state: State, reply: Delivery) -> Move:
    words, form = words_for(protocol, state), form_of(state)
    offer = [words("offer_forward", id=protocol.id)] if _has_others(form) else []
    if state.step != "hold":
        state = replace(state, unblinding=reply.unblinding, subject_id=reply.subject_id)
        state = replace(state, outcome="unblinded", holds=0, progress=reply.outcome)
        state = flow.note(state, of_case(words, form, "unblinded", person=reply.person))
        if not state.spoken:
            return flow.end(protocol, state, "", *offer)
        return flow.ask(protocol, flow.note(state, words("hold"), *offer), "hold")
    if reply.outcome == "acknowledged":
        return flow.end(protocol, state, "", words("was_acknowledged", person=reply.person))
    if reply.outcome == "closed":
        return flow.end_with_help(protocol, state, "", words("no_longer_awaited"))
    if reply.outcome == "failed":
        state = flow.note(state, words("not_delivered"), words.helpline())
        return (state, Request("forward")) if offer else flow.end(protocol, state, "")
    if state.holds >= MOST_HOLDS:
        last = "still_unread" if reply.outcome == "delivered" else "not_confirmed"
        return flow.end_with_help(protocol, state, "", words(last))
    holds = state.holds + 1
    again = reply.outcome != state.progress or holds % OFFER_EVERY == 0
    state = flow.note(state, *map(words, _NEWS[reply.outcome]), *(offer * again))
    return flow.ask_again(protocol, replace(state, holds=holds, progress=reply.outcome))


def tell(protocol: Protocol, state: State, reply: Secret) -> Prompted:
    if state.ringing:
        state = replace(state, outcome="message_heard")
    else:
        state = replace(state, unblinding=reply.unblinding, subject_id=reply.subject_id)
        state = replace(state, outcome="unblinded")
    state, prompt = flow.ask(protocol, state, "secret")
    return state, replace(prompt, told=(Line(reply.words, MASK, pause=True, secret=True),))


def after_secret(protocol: Protocol, state: State, keys: str) -> Move:
    words = words_for(protocol, state)
    if keys == AGAIN:
        return state, Request("hear")
    if state.ringing and keys == CONFIRM:
        return state, Request("acknowledge")
    if not state.ringing and keys in ("*", ""):
        return flow.menu(protocol, state) if keys else flow.end(protocol, state, "")
    return flow.slip(protocol, state, words("hint_option" if keys else "hint_silence"))
