"""Input at the steps that voice and text share: site, subject, questions and pick-lists."""

from dataclasses import replace

from ivrs.dialogue import flow, prompts, supply
from ivrs.dialogue.findings import Candidate
from ivrs.dialogue.flow import with_form
from ivrs.dialogue.prompts import form_of
from ivrs.dialogue.slots import emptied, part_of
from ivrs.dialogue.state import GO_ON, ONESELF, STAND_DOWN, Form, Move, Request, State
from ivrs.dialogue.typed import plain_date, read_texted
from ivrs.protocol import Protocol
from ivrs.protocol.answers import (
    MAX_SUBJECT,
    BadAnswer,
    fold,
    needs_sign,
    read_day,
    read_keys,
    read_position,
    read_subject,
    tidy,
)
from ivrs.protocol.catalogue import refusal
from ivrs.protocol.keyed_subjects import subjects_keyed

NO_SIBLING = ("0", "no", "non", "none")
_A_DATE = len("31/12/2030")


def answer(protocol: Protocol, state: State, text: str) -> Move:
    """Raises BadAnswer for a slip."""
    form = form_of(state)
    match state.step:
        case "doubt":
            return _settle(protocol, state, tidy(text))
        case "site":
            state = with_form(state, site=tidy(text), place=None)
        case "subject" if form.task not in ("randomise", "screen"):
            state = with_form(state, subject=tidy(text), found=False, candidates=())
        case "subject":
            keyed = state.spoken and not protocol.subject.numbering
            meant = subjects_keyed(protocol.subject.pattern, text) if keyed else []
            if len(meant) > 1:
                choice = tuple(map(Candidate, meant))
                state = with_form(state, subject=None, found=False, candidates=choice)
                return flow.ask(protocol, state, "which")
            subject = read_subject(protocol, meant[0] if meant else text)
            state = with_form(state, subject=subject, found=False, candidates=())
        case "sibling":
            named = "" if fold(text) in NO_SIBLING else tidy(text)[:MAX_SUBJECT]
            state = with_form(state, sibling=named, sibling_id=None)
        case "pack":
            state = with_form(state, pack=tidy(text).upper()[:40], pack_found=False)
        case "affected":
            problems = supply.with_problem(form, text, keyed=state.spoken)
            state = with_form(state, problems=problems, reporting=False, reason=None)
        case "question":
            return _question(protocol, state, text)
        case "recipient" if form.oneself and tidy(text) == "0":
            state = with_form(state, recipient=ONESELF)
        case _:
            picked = read_position(tidy(text), len(prompts.options(protocol, state)))
            if state.step == "change":
                return flow.ask_for(protocol, state, prompts.changeable(protocol, state)[picked])
            if state.step == "which":
                state = with_form(state, subject=form.candidates[picked].subject)
            elif state.step == "randomisation":  # each has questions and kits of its own
                state = replace(
                    state, form=replace(emptied(form, state.step), randomisation=picked)
                )
            else:
                state = with_form(state, **{state.step: picked})
    return flow.advance(protocol, state)


def _question(protocol: Protocol, state: State, text: str) -> Move:
    """A time comes in two parts, and so does a keyed number that may be negative."""
    form = form_of(state)
    dated = form.place or form.plan
    assert dated is not None
    part, today = part_of(protocol, form), form.place.moment if form.place else dated.today
    question = part.question(state.question)
    if question.type == "datetime":
        text = text if state.spoken else plain_date(text)
        if not form.day and len(text) <= _A_DATE:
            day = read_day(question, text, today).isoformat()
            return flow.ask_again(protocol, replace(with_form(state, day=day), slips=0))
        if form.day and len(text) < _A_DATE:
            text = f"{form.day} {text}"
        elif state.spoken:
            raise refusal(BadAnswer, "hint_time" if form.day else "hint_date")
    if not state.spoken:
        value = read_texted(part, question, text, today)
    elif form.unsigned:
        signed = "-" * read_position(text, 2) + form.unsigned
        state = with_form(state, unsigned="")
        try:
            value = read_keys(question, signed, today)
        except BadAnswer as slip:
            return flow.slip(protocol, state, prompts.words_for(protocol, state).refusal(slip))
    elif needs_sign(question, text):
        return flow.ask_again(protocol, with_form(state, unsigned=text))
    else:
        value = read_keys(question, text, today)
    answers = {**form.answers, question.name: value}
    return flow.advance(protocol, with_form(state, answers=answers, day=""))


def _settle(protocol: Protocol, state: State, key: str) -> Move:
    form, doubt = form_of(state), state.doubt
    assert doubt is not None
    if key == GO_ON:
        state = with_form(state, sure=max(form.sure, doubt.about))
        # A text proves nothing without its PIN, so it is read back again.
        return (state, Request(form.task)) if state.spoken else flow.advance(protocol, state)
    if key != STAND_DOWN:
        raise refusal(BadAnswer, "hint_option")
    if form.task == "randomise" and doubt.subject:
        earlier = Form("code", subject=doubt.subject, found=True)
        return flow.advance(protocol, replace(state, form=earlier))
    outcome = "already_randomised" if form.task == "randomise" else "refused"
    return flow.end(protocol, state, outcome, prompts.words_for(protocol, state)("started_over"))
