"""Input at the steps that voice and text share: site, subject, questions and pick-lists."""

from ivrs.dialogue import flow, prompts
from ivrs.dialogue.flow import with_form
from ivrs.dialogue.prompts import form_of
from ivrs.dialogue.state import Move, State
from ivrs.protocol import Protocol
from ivrs.protocol.answers import read_keys, read_position, read_subject, read_typed, tidy


def answer(protocol: Protocol, state: State, text: str) -> Move:
    """Raises BadAnswer for a slip."""
    form = form_of(state)
    match state.step:
        case "site":
            state = with_form(state, site=tidy(text), place=None)
        case "subject":
            subject = read_subject(protocol, text) if form.task == "randomise" else tidy(text)
            state = with_form(state, subject=subject, found=False)
        case "question":
            assert form.place is not None
            question, today = protocol.question(state.question), form.place.today
            if state.spoken:
                value = read_keys(question, text, today)
            else:
                value = read_typed(protocol, question, text, today)
            state = with_form(state, answers={**form.answers, question.name: value})
        case _:
            picked = read_position(tidy(text), len(prompts.options(protocol, state)))
            if state.step == "change":
                return flow.ask_for(protocol, state, prompts.changeable(protocol, state)[picked])
            state = with_form(state, **{state.step: picked})
    return flow.advance(protocol, state)
