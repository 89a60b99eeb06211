"""What follows once a request has been carried out, or refused."""

from dataclasses import replace

from ivrs.dialogue import emergency, flow, prompts
from ivrs.dialogue.findings import (
    Acknowledged,
    Already,
    Consignment,
    Delivery,
    Done,
    Found,
    Pack,
    Plan,
    Rechecked,
    Reply,
    Secret,
    Several,
    SignedIn,
    SiteOpen,
    Twin,
)
from ivrs.dialogue.flow import with_form
from ivrs.dialogue.prompts import form_of, words_for
from ivrs.dialogue.slots import at_place
from ivrs.dialogue.state import Doubted, Form, Move, Prompt, Prompted, Request, State, Step
from ivrs.dialogue.stray_pins import without_pin
from ivrs.errors import Doubt, Refusal
from ivrs.protocol import Protocol
from ivrs.protocol.answers import Ineligible
from ivrs.protocol.results import Result

MOST_TRIES = 3
MOST_HOLDS = emergency.MOST_HOLDS


def resume(protocol: Protocol, state: State, reply: Reply) -> Move:
    match reply:
        case Refusal():
            return _refused(protocol, state, reply)
        case SignedIn():
            return _signed_in(protocol, state, reply)
        case SiteOpen(place=None):
            return flow.advance(protocol, with_form(state, choosing_site=True))
        case SiteOpen():
            state = replace(state, language=reply.language, voice=reply.voice)
            return flow.advance(
                protocol, replace(state, form=at_place(protocol, form_of(state), reply.place))
            )
        case Found():
            if reply.forwards is not None:
                state = replace(state, form=Form("unblind", forwards=reply.forwards))
            state = with_form(
                state, by_kit=reply.by_kit, holder=reply.holder, oneself=reply.oneself
            )
            state = with_form(state, subject=reply.subject, found=True, people=reply.people)
            state = with_form(state, blinded=reply.blinded, subject_id=reply.subject_id)
            state = with_form(state, periods=reply.periods, screening=reply.screening)
            state = with_form(state, treatments=reply.treatments, treatment=None)
            if reply.offers:  # another subject may have other randomisations ahead of them
                state = with_form(state, offers=reply.offers, place=reply.place)
                state = replace(state, form=flow.emptied(form_of(state), "randomisation"))
            if reply.place and len(reply.offers) == 1:
                words = words_for(protocol, state)
                state = flow.note(state, words("check_period", period=words.title()))
            if reply.screening:
                words = words_for(protocol, state)
                standing = words("registered", subject=words.characters(reply.subject))
                state = flow.note(state, standing, *([words.kits(reply.kits)] * bool(reply.kits)))
            if reply.last_kit:  # even a trusted text is read back
                state = with_form(state, trusted=False)
            return flow.advance(
                protocol, with_form(state, last_kit=reply.last_kit, seen=reply.seen)
            )
        case Plan():
            return flow.advance(protocol, with_form(state, plan=reply))
        case Twin(subject):
            return flow.advance(protocol, with_form(state, sibling=subject, sibling_id=reply.id))
        case Pack(code):
            return flow.advance(protocol, with_form(state, pack=code, pack_found=True))
        case Consignment():
            return flow.advance(protocol, with_form(state, found=True, shipment=reply))
        case Done():
            return _finished(protocol, state, reply)
        case Several(candidates):
            return flow.ask(protocol, with_form(state, candidates=candidates), "which")
        case Already():
            return _already(protocol, state, reply)
        case Rechecked(result):
            words = words_for(protocol, state)
            lines = prompts.result_lines(words, state.result[0].text, result)
            return flow.ask_again(protocol, replace(state, result=lines))
        case Delivery():
            return emergency.delivery(protocol, state, reply)
        case Secret():
            return emergency.tell(protocol, state, reply)
        case Acknowledged(recorded=False):
            return flow.end(protocol, state, "")
        case Acknowledged():
            return flow.end(protocol, state, "acknowledged", words_for(protocol, state)("thanks"))
        case Result():
            return _done(protocol, state, reply)


def _signed_in(protocol: Protocol, state: State, reply: SignedIn) -> Move:
    caller = reply.caller
    outcome = state.outcome.removeprefix("sign_in_failed")
    state = replace(state, tries=0, by_mobile=False, outcome=outcome)
    if state.form is not None:
        return state, Request(state.form.task)
    if state.ringing:
        return replace(state, caller=caller), Request("hear")
    state = replace(state, caller=caller, language=caller.language, voice=caller.voice)
    state = replace(state, country=caller.country or state.country)
    words = words_for(protocol, state)
    if not caller.tasks:
        return flow.end_with_help(protocol, state, "refused", words("no_options"))
    news = [
        words(
            "missed_result", subject=words.characters(result.subject), result=words.result(result)
        )
        for _, result in reply.missed
    ]
    state = replace(state, missed=tuple(call for call, _ in reply.missed))
    state, prompt = flow.menu(protocol, flow.note(state, *news))
    if protocol.subject.numbering:
        # With no subject number to recognise, only this news stops a second randomisation.
        prompt = replace(prompt, told=prompt.asked[: len(news)], asked=prompt.asked[len(news) :])
    return state, prompt


def _refused(protocol: Protocol, state: State, refusal: Refusal) -> Move:
    words = words_for(protocol, state)
    said = words.refusal(refusal)
    if isinstance(refusal, Doubt):
        state = replace(state, doubt=Doubted(said, refusal.about, refusal.subject))
        return flow.ask(protocol, state, "doubt")
    if refusal.code == "not_recognised":
        said = words("pin_not_accepted") if state.by_mobile else said
        state = flow.note(replace(state, tries=state.tries + 1), said)
        if state.tries >= MOST_TRIES:
            return flow.end_with_help(protocol, state, "sign_in_failed", words("too_many_tries"))
        state = replace(state, outcome=state.outcome or "sign_in_failed")
        again: Step = "number" if state.form is None else "confirm"
        again = "pin" if state.ringing or state.by_mobile else again
        return flow.ask(protocol, state, again)
    if refusal.code == "pin_as_answer":
        state = replace(state, form=without_pin(protocol, form_of(state)))
        return flow.advance(protocol, flow.note(state, said))
    if refusal.code in ("unknown_pack", "pack_taken"):
        return flow.slip(protocol, replace(with_form(state, pack=None), step="pack"), said)
    if refusal.code == "unknown_sibling":
        return flow.slip(protocol, replace(with_form(state, sibling=None), step="sibling"), said)
    if refusal.code == "unknown_code":
        return flow.slip(protocol, state, said)
    if refusal.code in ("unknown_subject", "subject_restoring") and _could_use_kit(protocol, state):
        said = f"{said} {words('hint_by_kit')}"
    if refusal.code == "subject_restoring":
        said = f"{said} {words.helpline()}"
    if (
        refusal.code
        in (
            "unknown_site",
            "unknown_subject",
            "unknown_kit",
            "unknown_shipment",
            "subject_restoring",
        )
        and state.form is not None
    ):
        site = refusal.code == "unknown_site"
        state = replace(state, form=flow.emptied(state.form, "site" if site else "subject"))
        state = with_form(state, choosing_site=True) if site else state
        return flow.slip(protocol, replace(state, step="site" if site else "subject"), said)
    if isinstance(refusal, Ineligible):
        further = state.form is not None and state.form.task == "further"
        opening = words("not_eligible_further" if further else "not_eligible")
        return flow.end(protocol, state, "ineligible", opening, said)
    return flow.end_with_help(protocol, state, "refused", said)


def _could_use_kit(protocol: Protocol, state: State) -> bool:
    return protocol.has_kits and state.form is not None and state.form.task == "unblind"


def _finished(protocol: Protocol, state: State, reply: Done) -> Move:
    words = words_for(protocol, state)
    kits = [words.kits(reply.kits)] if reply.kits else []
    again = [words("again"), f"{words.codes(reply.kits)}."] if kits and state.spoken else []
    return flow.end(protocol, state, reply.outcome, reply.said, *kits, *again)


def _already(protocol: Protocol, state: State, reply: Already) -> Move:
    words = words_for(protocol, state)
    subject, moment = words.characters(reply.subject), words.moment(reply.when)
    opening = words("already_randomised", subject=subject, moment=moment)
    if reply.result is None:
        return flow.end_with_help(protocol, state, "already_randomised", opening)
    if state.spoken or state.step == "confirm" or form_of(state).trusted:
        return _tell(protocol, state, opening, reply.result, "already_randomised")
    # The sender has given no PIN yet.
    form = Form("code", subject=reply.subject, found=True)
    state = replace(state, form=form, outcome="already_randomised")
    return flow.advance(protocol, flow.note(state, opening))


def _done(protocol: Protocol, state: State, result: Result) -> Move:
    words, task = words_for(protocol, state), form_of(state).task
    subject = words.characters(result.subject)
    if task == "code":
        moment = words.moment(result.randomised_at)
        opening = words("randomised_before", subject=subject, moment=moment)
        return _tell(protocol, state, opening, result, "result_heard")
    outcome = "randomised" if form_of(state).randomises else "dispensed"
    state = replace(state, unheard=state.spoken)
    state, prompt = _tell(protocol, state, words(outcome, subject=subject), result, outcome)
    return state, replace(prompt, sent=not state.spoken)


def _tell(protocol: Protocol, state: State, opening: str, result: Result, outcome: str) -> Prompted:
    lines = prompts.result_lines(words_for(protocol, state), opening, result)
    if state.outcome == "randomised":
        outcome = state.outcome
    state = replace(state, subject_id=result.subject_id, outcome=outcome, result=lines, notes=())
    if not state.spoken:
        return replace(state, step="done"), Prompt(lines)
    return flow.ask(protocol, state, "result")
