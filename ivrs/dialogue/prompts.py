"""What is said at each step."""

from collections.abc import Sequence

from ivrs.dialogue import menu, read_back, supply
from ivrs.dialogue.slots import form_of as form_of
from ivrs.dialogue.slots import is_question, part_of
from ivrs.dialogue.slots import slots as slots
from ivrs.dialogue.state import ONESELF, Form, Line, State
from ivrs.protocol import Protocol, Question
from ivrs.protocol.answers import numbered
from ivrs.protocol.definition import MAIN
from ivrs.protocol.results import Result
from ivrs.protocol.wording import Words

MOST_FOR_ONE_KEY = 9


def words_for(protocol: Protocol, state: State) -> Words:
    place = state.form.place if state.form else None
    country = (place.country if place else "") or state.country
    return Words(part_of(protocol, state.form), state.language, state.spoken, country)


def changeable(protocol: Protocol, state: State) -> list[str]:
    """The questions come first, so that the nth question is changed with the key n."""
    last, form = {"subject": 1, "site": 2}, form_of(state)
    return sorted(
        slots(protocol, state),
        key=lambda slot: (
            0 if is_question(protocol, form, slot) or slot == "pack" else last.get(slot, 3)
        ),
    )


def options(protocol: Protocol, state: State) -> list[str]:
    """What can be picked by position at this step."""
    words = words_for(protocol, state)
    if state.step == "question" and state.form and state.form.unsigned:
        return [words("positive"), words("negative")]
    if state.step == "question":
        question = words.protocol.question(state.question)
        return [words.option(question, option) for option in question.options]
    if own := supply.options(words, state):
        return own
    if state.step == "randomisation":
        return [words.of(offer.name).title() for offer in form_of(state).offers]
    if state.step == "treatment":
        return _treatments(words, form_of(state))
    if state.step == "period":
        return _periods(words, form_of(state))
    if state.step == "reason":
        return words.reasons("kit" if form_of(state).task == "kit" else "unblind")
    if state.step == "recipient":
        return [words.say(name, name=True) for _, name in form_of(state).people]
    if state.step == "which":
        return [
            words("which", subject=words.spelt(c.subject), site=c.site, moment=words.moment(c.when))
            if c.when
            else words.kit(c.subject, marks=True)
            for c in form_of(state).candidates
        ]
    if state.step == "change":
        return [read_back.title(words, slot) for slot in changeable(protocol, state)]
    return []


def takes_one_key(protocol: Protocol, state: State) -> bool:
    if state.step == "confirm":
        return form_of(state).task != "unblind"
    if state.step in ("menu", "doubt", "result", "hold", "secret"):
        return True
    if state.step == "recipient":
        return len(form_of(state).people) <= MOST_FOR_ONE_KEY
    return 0 < len(options(protocol, state)) <= MOST_FOR_ONE_KEY


def ask(protocol: Protocol, state: State) -> list[Line]:
    words = words_for(protocol, state)
    if own := supply.question(words, state):
        return _lines(own, *(listed(words, names) if (names := options(protocol, state)) else ()))
    match state.step:
        case "menu":
            return list(menu.lines(words, state))
        case "subject" | "which" if form_of(state).by_kit:
            which = listed(words, options(protocol, state)) if state.step == "which" else []
            return _lines(words("ask_which_kit" if which else "ask_kit_code"), *which)
        case "recipient" if form_of(state).oneself:
            names = options(protocol, state)
            others = [words("ask_recipient_or"), *listed(words, names)] if names else []
            own = (
                "tell_me" if takes_one_key(protocol, state) or not state.spoken else "tell_me_hash"
            )
            return _lines(words(own), *others)
        case "question" if state.form and state.form.day:
            return _lines(words("how_time"))
        case "question" if state.form and state.form.unsigned:
            return _lines(words("ask_sign"), *listed(words, options(protocol, state)))
        case "question":
            question = words.protocol.question(state.question)
            return _lines(words.local(question.ask), *how_to_answer(words, question))
        case (
            "which"
            | "reason"
            | "recipient"
            | "change"
            | "period"
            | "replaced"
            | "randomisation"
            | "treatment"
        ):
            task = f"{form_of(state).task}_" if state.step == "reason" else ""
            return _lines(
                words(f"ask_{task}{state.step}"), *listed(words, options(protocol, state))
            )
        case "confirm":
            return _read_back(protocol, state)
        case "doubt":
            assert state.doubt is not None
            new = form_of(state).task == "randomise"
            return _lines(state.doubt.said, words("ask_different" if new else "ask_anyway"))
        case "result":
            return _lines(words("ask_repeat"), *[words("offer_menu")] * (not state.unheard))
        case "hold":
            return []  # its news comes as notes
        case "secret":
            return _lines(words("ask_heard" if state.ringing else "ask_once_more"))
    return _lines(words(f"ask_{state.step}"))


def how_to_answer(words: Words, question: Question) -> list[str]:
    if question.options:
        names = [words.option(question, option) for option in question.options]
        if not words.spoken and not numbered(question):
            return [words("reply_with", items=", ".join(names))]
        return listed(words, names)
    if question.type == "text":
        return []
    return [words("how_decimal" if question.decimals else f"how_{question.type}")]


def listed(words: Words, names: Sequence[str]) -> list[str]:
    if not words.spoken:
        items = (words("option", option=name, key=key) for key, name in enumerate(names, 1))
        return [words("reply_with", items=", ".join(items))]
    each = [words("option", option=name, key=key) for key, name in enumerate(names, 1)]
    return [words("options"), *each] if len(names) > MOST_FOR_ONE_KEY else each


def _read_back(protocol: Protocol, state: State) -> list[Line]:
    words, form = words_for(protocol, state), form_of(state)
    subject = words.characters(form.subject or "")
    if form.task == "code":
        return _lines(words("ask_pin_for_code", subject=subject))
    if form.task in ("receive", "screen"):
        return _lines(*supply.read_back(words, form))
    if form.task == "kit":
        reason = words.reasons("kit")[form.reason or 0]
        warning = [words("warn_last_kit", time=f"{form.last_kit:%H:%M}")] if form.last_kit else []
        check = words("check_kit", subject=subject, reason=reason)
        if form.offer and len(form.offers) > 1:
            name = words.of(form.offer.name).title()
            check += " " + words("item", name=words("item_randomisation"), value=name)
        last = _lines(*warning, words("ask_confirm_kit"))
        return [Line(check), *supply.purpose(words, form), *last]
    if form.task == "unblind":
        holder = [words.holder(form.holder)] if form.by_kit else []
        if form.treatment is not None:
            holder.append(words("check_period", period=_treatments(words, form)[form.treatment]))
        if form.period is not None:
            holder.append(words("check_period", period=_periods(words, form)[form.period]))
        if form.recipient == ONESELF:
            return _lines(of_case(words, form, "check_tell"), *holder, words("ask_confirm_unblind"))
        person_id, person = form.people[form.recipient or 0]
        warning = [words("warn_blinded")] if person_id in form.blinded else []
        check = of_case(words, form, "check_unblind", person=person)
        return _lines(check, *holder, *warning, words("ask_confirm_unblind"))
    lines = list(read_back.details(words, form, slots(protocol, state)))
    trusted = protocol.text.trust_mobile and not state.spoken and form.task == "randomise"
    usual = "ask_confirm_pack" if words.protocol.pack_first else "ask_confirm"
    key = "ask_confirm_trusted" if trusted else usual
    return lines + _lines(words(key if slots(protocol, state) else f"{key}_only"))


def _periods(words: Words, form: Form) -> list[str]:
    earlier = [words("period", number=number) for number in range(1, form.periods)]
    return [*earlier, words("period_now", number=form.periods), words("all_periods")]


def _treatments(words: Words, form: Form) -> list[str]:
    """A treatment of a factorial trial may come after its randomisation's name."""
    named = [name.partition(": ") for name in form.treatments]
    parts = words.protocol.parts if words.protocol.randomisations else {}
    return [
        words("all_treatments"),
        *(
            words(
                "only_treatment",
                name=words.say(own) or words.of(first).title()
                if first in parts
                else words.say(first + colon + own),
            )
            for first, colon, own in named
        ),
    ]


def of_case(words: Words, form: Form, key: str, **values: str) -> str:
    """A phrase about the subject who is being unblinded, or its counterpart about the kit."""
    if form.by_kit:
        return words(f"{key}_kit", kit=words.kit(form.subject or ""), **values)
    return words(key, subject=words.characters(form.subject or ""), **values)


def result_lines(words: Words, opening: str, result: Result) -> tuple[Line, ...]:
    """Aloud, a code is given twice, with a breath before each."""
    told = words.result(result)
    lines = [Line(opening), Line(told, pause=True)]
    results = [each for each in (result, *result.others) if isinstance(each, Result)]
    if words.spoken and any(_has_code(words.protocol.part(r.randomisation), r) for r in results):
        briefly = f"{words.codes(result.kits)}." if result.kits and not result.others else told
        lines += [Line(words("again"), pause=True), Line(briefly)]
    wrong = result.in_error and result.randomisation == MAIN  # a further result says so itself
    return (*lines, *([Line(words("in_error"))] if wrong else []))


def _has_code(part: Protocol, result: Result) -> bool:
    by_number = part.blinded and not part.uses_kits and result.status == "active"
    return by_number or (bool(result.kits) and not part.pack_first)


def _lines(*texts: str) -> list[Line]:
    return list(map(Line, texts))
