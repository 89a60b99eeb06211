"""What a text message does."""

import re
from dataclasses import replace
from datetime import date

from ivrs.dialogue import flow, prompts
from ivrs.dialogue.additions import Bare, is_reaction
from ivrs.dialogue.answering import answer
from ivrs.dialogue.command import Command, in_a_command, read_command, verb_of, words_of
from ivrs.dialogue.findings import Caller
from ivrs.dialogue.incoming import CALLED_A_PIN, Incoming, keyword_in, pin_in, read
from ivrs.dialogue.masking import hide_digits, hide_long_numbers, names_an_arm
from ivrs.dialogue.masking import hide_numbers as hide_numbers
from ivrs.dialogue.prompts import form_of, words_for
from ivrs.dialogue.slots import part_of
from ivrs.dialogue.state import MENU, Form, Move, Request, State
from ivrs.dialogue.stray_pins import confirmed_with, noting, pruned
from ivrs.protocol import Protocol
from ivrs.protocol.answers import BadAnswer, fold
from ivrs.protocol.choices import names_of, options_meant
from ivrs.protocol.wording import MASK

# Twilio answers HELP and INFO itself, and takes CANCEL, END and QUIT to mean "unsubscribe".
GUIDE = {"guide", "menu", "?", "help"}
RESTART = {"restart", "reset"}
BACK = {"back", "*"}
# A longer text may be an automatic reply.
_AGREED = r"(?:ok|okay|ack|yes|received|oui|recu|reçu|si|sí|recibido)"
_NAMING = re.compile(rf"(?:{_AGREED}\W+)?(?:ref\W*)?m ?([0-9]{{1,9}})(?:\W+{_AGREED})?")

# Stops, commas and bullets between values. Each could be a decimal point or a minus.
_BETWEEN = re.compile(r"[.;] | [-•] |(?<=[^\W\d_]),|,(?=[^\W\d_])")


def _read(protocol: Protocol, state: State | None, text: str | Incoming) -> Incoming:
    if isinstance(text, Incoming):
        return text
    if state is None or state.caller is None:
        return read(protocol, text)
    return read(protocol, text, state.caller.name, state.signature)


def message_named(text: Incoming) -> int | None:
    """The id in a text that is an emergency message's reference, such as "M12" or "OK M12"."""
    found = _NAMING.fullmatch(text.keyword)
    return int(found[1]) if found else None


def only_agrees(protocol: Protocol, text: Incoming, *, lately_asked: bool) -> bool:
    """A "1" could be the late answer to a question, if any was `lately_asked`."""
    keyword = keyword_in(protocol, text.plain.sure)
    return bool(re.fullmatch(_AGREED, keyword)) or (keyword == "1" and not lately_asked)


def may_mean_to_agree(text: Incoming) -> bool:
    """Such as a thumbs-up or "M12 got it". Its sender may think that they have acknowledged."""
    opening = re.match(rf"({_AGREED}|(ref\W*)?m ?[0-9]+)\b", fold(text.plain.free))
    return bool(opening or is_reaction(text.body)) and not text.needs_answer


def continues(protocol: Protocol, state: State, text: str | Incoming) -> bool:
    """Whether the text belongs to this conversation, and does not begin another."""
    if state.step == "done":
        return False
    text = _read(protocol, state, text)
    return text.verb is None or _names_a_choice(protocol, state, text.plain)


def _names_a_choice(protocol: Protocol, state: State, plain: Bare) -> bool:
    """A trial's choices may be the gateway's own words: "Back", or "Kit A"."""
    names = prompts.options(protocol, state) if state.step == "question" else []
    return any(fold(each) in map(fold, names) for each in (plain.free, plain.likely))


def could_answer(protocol: Protocol, state: State, word: str, *, as_free_text: bool) -> bool:
    """Whether the word would be taken as the answer to the question in hand. A choice of another
    question counts too, since a text may come late or twice."""
    part = part_of(protocol, state.form)
    if as_free_text and _asks_free_text(protocol, state):
        return bool(re.fullmatch(part.question(state.question).pattern or ".+", word, re.I))
    if state.step == "subject" and not protocol.subject.numbering:
        return as_free_text and bool(re.fullmatch(protocol.subject.pattern, word, re.I))
    asked = [q for q in part.in_view.values() if q.options]
    asked += [q for q in protocol.visit_questions if q.options]
    return any(
        word in names_of(part, q, option) or q.name == state.question
        for q in asked
        for option in options_meant(part, q, word)
    )


def usual_signature(last: State | None) -> str:
    """For a new conversation. An ending that was never confirmed may be a remark, sent again."""
    return last.signature if last and last.outcome == "randomised" else ""


def begin(
    protocol: Protocol, caller: Caller, last: State | None, text: str | Incoming, today: date
) -> Move:
    """The first text of a conversation. `last` is the sender's previous one, if it is recent."""
    state = State(
        spoken=False,
        language=caller.language,
        number=caller.number,
        caller=caller,
        unanswered=_leaving(last).unanswered if last else (),
        signature=usual_signature(last),
    )
    words = words_for(protocol, state)
    text = _read(protocol, state, text)
    plain, verb = text.plain, text.verb
    if verb is None:
        if text.pin:
            state = replace(state, unanswered=state.unanswered[1:])
            return flow.end(protocol, state, "help", words("no_conversation"))
        return flow.end(protocol, state, "help", _guide(protocol, state))
    if verb[0].replace("forward", "unblind") not in caller.tasks:
        return flow.end_with_help(protocol, state, "refused", words("not_permitted"))
    state = replace(state, signature=plain.signature or state.signature)
    command = _command(protocol, plain, today)
    trusted = protocol.text.trust_mobile and command.task == "randomise" and command.clear
    trusted = trusted and not command.doubtful
    form = Form(command.task, subject=command.subject, answers=command.answers, trusted=trusted)
    form = replace(form, by_kit=command.by_kit, wanted=command.randomisation)
    form = pruned(noting(replace(form, either_way=command.either_way), plain.free))
    if not command.clear:
        state = flow.note(state, words("hint_unread"))
    return flow.advance(protocol, replace(state, form=form))


def _command(protocol: Protocol, plain: Bare, today: date) -> Command:
    """By the first form of the text in which every word can be read. An ending that could be
    either a signature or a value is taken for neither."""
    forms = (plain.free, plain.sure, plain.likely, _BETWEEN.sub(" ", plain.likely))
    verbs = {form: verb for form in dict.fromkeys(forms) if (verb := verb_of(protocol, form))}
    commands = {form: read_command(protocol, *verb, today) for form, verb in verbs.items()}
    usual = commands[plain.likely]
    form = next((form for form, command in commands.items() if command.clear), None)
    if usual.task != "randomise" or form is None:
        return usual
    first = commands[form]
    if usual.clear and (first.subject, first.answers) != (usual.subject, usual.answers):
        agreed = dict(first.answers.items() & usual.answers.items())
        subject = first.subject if first.subject == usual.subject else None
        return replace(first, subject=subject, answers=agreed, doubtful=True)
    return replace(first, doubtful=first.doubtful or form not in forms[:2])


def receive(protocol: Protocol, state: State, text: str | Incoming) -> Move:
    words, text = words_for(protocol, state), _read(protocol, state, text)
    plain, free = text.plain, _asks_free_text(protocol, state)
    keyword = keyword_in(protocol, plain.sure) if free else text.keyword  # as in "Back - Lower"
    if is_reaction(text.body, free=free) and not _names_a_choice(protocol, state, plain):
        # It may have been meant as a yes, so it is answered; but it is no slip.
        unconfirmed = [words("hint_check")] * (state.step == "confirm")
        return flow.ask_again(protocol, flow.note(state, *unconfirmed))
    if keyword in GUIDE | RESTART | BACK and _names_a_choice(protocol, state, plain):
        return flow.slip(protocol, state, words("hint_ambiguous"))
    if keyword in RESTART:
        return flow.end(protocol, _leaving(state), "gave_up", words("started_over"))
    if keyword in GUIDE:
        return flow.ask_again(protocol, flow.note(state, words("guide_short")))
    if keyword in BACK:
        return flow.back(protocol, _leaving(state))
    if state.step == "confirm":
        return _confirm(protocol, state, plain.sure)
    if free and re.match(CALLED_A_PIN, keyword) and text.pin:
        return flow.slip(protocol, state, words("hint_text"))
    if not free:
        state = replace(state, signature=plain.signature or state.signature)
    noted = replace(state, form=noting(form_of(state), plain.free))
    # What is only looked up cannot be found wanting here, so it is tried in one form.
    new = state.step == "subject" and form_of(state).task in ("randomise", "screen")
    tried = (
        (plain.free, plain.sure, plain.likely, text.body)
        if new or state.question
        else [plain.likely]
    )
    slips = {}
    for form in dict.fromkeys(tried):
        try:
            after, output = answer(protocol, noted, form)
        except BadAnswer as slip:
            slips[form] = slip
        else:
            return replace(after, form=after.form and pruned(after.form)), output
    return flow.slip(protocol, state, words.refusal(slips[plain.likely]))


def _asks_free_text(protocol: Protocol, state: State) -> bool:
    asked = state.question and part_of(protocol, state.form).question(state.question)
    return bool(asked and asked.type == "text")


def _confirm(protocol: Protocol, state: State, plain: str) -> Move:
    words, form, keyword = words_for(protocol, state), form_of(state), keyword_in(protocol, plain)
    pin = pin_in(keyword)
    # Not "1", which could be the late answer to a question.
    agreed = keyword == "ok" and protocol.text.trust_mobile and form.task == "randomise"
    if not pin and not agreed:
        if keyword == "2" and form.randomises and prompts.slots(protocol, state):
            return flow.ask(protocol, _leaving(state), "change")
        if keyword == "2" and form.task == "receive":
            return flow.advance(protocol, flow.with_form(state, reporting=True))
        more = [words("hint_alone")] * (hide_digits(plain) != plain or keyword.startswith("ok "))
        return flow.slip(protocol, state, " ".join([words("hint_check"), *more]))
    # A text carries no time of writing. While an earlier read-back is unanswered, this may be
    # its answer, so it is spent on that one and confirms nothing.
    others = tuple(each for each in state.unanswered if each != repr(form))
    state = replace(state, unanswered=others[1:])
    if others:
        return flow.ask_again(protocol, flow.note(state, words("confirm_again")))
    if not pin:
        return state, Request("randomise")
    form = confirmed_with(form, pin, optional=protocol.text.trust_mobile)
    return replace(state, form=form), Request("sign_in", pin)


def _leaving(state: State) -> State:
    """Note the read-back, if any, that is being left without an answer."""
    left = [repr(state.form)] if state.step == "confirm" else []
    return replace(state, unanswered=tuple(dict.fromkeys([*state.unanswered, *left])))


def _guide(protocol: Protocol, state: State) -> str:
    words = words_for(protocol, state)
    subject = words("guide_subject")
    values = [question.name.upper() for question in in_a_command(protocol.factor_questions)]
    new = values if protocol.subject.numbering else [subject, *values]
    forms = {"randomise": ["randomise", *new], "receive": ["shipment", words("guide_shipment")]}
    commands = [
        " ".join([protocol.id, *forms.get(task, [task, subject])])
        for task in MENU
        if state.caller and task in state.caller.tasks
    ]
    if protocol.has_kits and state.caller and "unblind" in state.caller.tasks:
        commands.append(f"{protocol.id} unblind kit {words('guide_kit')}")
    return words("guide", commands="; ".join(commands)) if commands else words("no_options")


def logged(protocol: Protocol, before: State | None, text: str | Incoming, after: State) -> str:
    """The text as the log may show it. What is not understood may hold a PIN in any form, or quote
    a message that named a treatment."""
    text = _read(protocol, after, text)
    plain, form, verb = text.plain, after.form, text.verb
    free = before is not None and _asks_free_text(protocol, before)
    if is_reaction(text.body, free=free) and not verb:
        return "(a reaction)"
    shown = " ".join(words_of(plain.free))
    private = {q.name for part in protocol.parts.values() for q in part.questions if q.encrypt}
    understood = before is not None and after.slips == 0
    if verb:
        if private and fold(" ".join(verb[1])) not in ("", fold((form and form.subject) or "")):
            return f"{protocol.id} {verb[0]} {MASK}"
        placed = form.place if form and verb[0] == "randomise" else None
        if placed and _command(protocol, plain, placed.today).clear:
            return hide_long_numbers(shown)
    elif text.keyword not in GUIDE | RESTART | BACK:
        step, name = (before.step, before.question) if before else ("", "")
        confirming = step == "confirm" and len(plain.sure) > 2
        secret = name in private or (private and not understood)
        if confirming or secret or text.pin:
            return MASK
        if understood and before and name and part_of(protocol, before.form).question(name).dated:
            return hide_long_numbers(shown)
    return MASK if not understood and names_an_arm(protocol, shown) else hide_digits(shown)
