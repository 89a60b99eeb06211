"""What a key press does."""

import re
from dataclasses import replace

from ivrs.dialogue import emergency, flow, menu, prompts
from ivrs.dialogue.answering import answer
from ivrs.dialogue.masking import hide_digits
from ivrs.dialogue.prompts import form_of, words_for
from ivrs.dialogue.slots import part_of
from ivrs.dialogue.state import BY_KIT, MENU, Form, Move, Prompted, Request, State
from ivrs.protocol import Protocol
from ivrs.protocol.answers import PIN, BadAnswer
from ivrs.protocol.catalogue import refusal
from ivrs.protocol.wording import MASK

MOST_KEYS = 60
LONGEST_NUMBER = 12  # of a person. Anything longer is the code from an emergency message


def pick_up(
    protocol: Protocol, language: str, voice: str, owner: str = "", country: str = ""
) -> Prompted:
    """`owner` is the number of the person whose registered mobile is calling."""
    state = State(spoken=True, language=language, voice=voice, country=country)
    if owner and protocol.call.skip_number:
        state = replace(state, step="pin", number=owner, by_mobile=True)
    greeting = words_for(protocol, state)("greeting", trial=protocol.name)
    return flow.ask_again(protocol, flow.note(state, greeting))


def press(protocol: Protocol, state: State, keys: str) -> Move:
    """No keys means silence, or a lone hash: Twilio does not tell them apart."""
    keys = keys.removesuffix("#")
    habit = state.after_one_key and not keys  # many people end even a one-key answer with hash
    state = replace(state, after_one_key=bool(keys) and prompts.takes_one_key(protocol, state))
    words = words_for(protocol, state)
    if state.step == "hold":
        return emergency.hold(state, keys)
    if habit:
        return flow.ask_again(protocol, state)
    if state.step == "secret":
        return emergency.after_secret(protocol, state, keys)
    state = replace(state, unheard=False, missed=() if keys else state.missed)
    if not keys:
        if state.step == "result":
            return flow.end(protocol, state, "")
        return flow.slip(protocol, state, words("hint_silence"))
    if keys == "*" and not state.ringing:
        return flow.back(protocol, state)
    try:
        return _take(protocol, state, keys)
    except BadAnswer as slip:
        return flow.slip(protocol, state, words.refusal(slip))


def _take(protocol: Protocol, state: State, keys: str) -> Move:
    allowed = "[0-9*]" if state.step == "question" else "[0-9]"
    if not re.fullmatch(f"{allowed}{{1,{MOST_KEYS}}}", keys):
        raise refusal(BadAnswer, "hint_digits")
    if state.by_mobile and (keys == state.number or not PIN.fullmatch(keys)):
        # They have begun with a number all the same, from habit or on a colleague's phone.
        state = replace(state, step="number", by_mobile=False)
    if _wants_pin(state):
        if not PIN.fullmatch(keys):
            raise refusal(BadAnswer, "hint_pin")
        return replace(state, pin_length=len(keys)), Request("sign_in", keys)
    match state.step:
        case "number" if len(keys) > LONGEST_NUMBER:
            return state, Request("acknowledge", keys)
        case "number":
            return flow.ask(protocol, replace(state, number=keys), "pin")
        case "menu" if keys == menu.MORE:
            state, prompt = flow.ask_again(protocol, state)
            return state, replace(prompt, asked=menu.whole(words_for(protocol, state), state))
        case "menu":
            for task in state.caller.tasks if state.caller else ():
                if MENU[task] == keys:
                    return flow.advance(protocol, replace(state, form=Form(task)))
                if (task, keys) == ("unblind", BY_KIT) and protocol.has_kits:
                    return flow.advance(protocol, replace(state, form=Form(task, by_kit=True)))
        case "confirm":
            task = form_of(state).task
            if keys == "1":
                return state, Request(task)
            if keys == "2" and form_of(state).randomises and prompts.slots(protocol, state):
                return flow.ask(protocol, state, "change")
            if keys == "2" and task == "receive":
                return flow.advance(protocol, flow.with_form(state, reporting=True))
        case "result":
            if keys == "1":
                return state, Request("recheck")
        case _:
            return answer(protocol, state, keys)
    raise refusal(BadAnswer, "hint_option")


def refuse_pin(protocol: Protocol, state: State) -> Move:
    """The keys were the caller's own PIN, and no answer."""
    state = replace(state, after_one_key=False)
    return flow.slip(protocol, state, words_for(protocol, state)("pin_as_answer"))


def _wants_pin(state: State) -> bool:
    return state.step == "pin" or (state.step == "confirm" and form_of(state).task == "unblind")


def logged(protocol: Protocol, before: State, keys: str, after: State) -> str:
    """The keys as the call log may show them. A PIN keyed at the wrong step is masked too."""
    keys = re.sub(r"[^0-9*#]", "?", keys[:MOST_KEYS])
    if keys in ("", "*", "#"):
        return keys
    private = (
        before.step == "question"
        and part_of(protocol, before.form).question(before.question).encrypt
    )
    taken = before.step in ("site", "subject", "sibling", "question") and after.step not in (
        "done",
        before.step,
    )
    halves = [(form.day, form.unsigned) for form in (before.form, after.form) if form]
    moved_on = taken or len(set(halves)) > 1 or after.question != before.question
    astray = not moved_on and hide_digits(keys) != keys
    return MASK if private or _wants_pin(before) or astray else keys
