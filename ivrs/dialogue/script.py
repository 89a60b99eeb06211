"""A randomising call from start to finish, in the words that the caller will hear."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from ivrs.dialogue import prompts
from ivrs.dialogue.condition_words import in_words
from ivrs.dialogue.findings import Caller, Offer
from ivrs.dialogue.state import Form, State, Step
from ivrs.errors import NotFound
from ivrs.protocol import Protocol, Question
from ivrs.protocol.answers import fold
from ivrs.protocol.definition import MAIN
from ivrs.protocol.measures import plain
from ivrs.protocol.speech.dialling import spaced
from ivrs.protocol.wording import Words

BLANK = "____________"


@dataclass(frozen=True)
class ScriptStep:
    """`options` are there to be ticked. `blank` is the shape of an answer to write, if any."""

    name: str  # the dialogue's step, or the question's name
    said: tuple[str, ...]
    options: tuple[str, ...] = ()
    blank: str = ""
    note: str = ""  # for the reader; the call does not say it


@dataclass(frozen=True)
class Script:
    title: str
    language: str
    opening: str
    steps: tuple[ScriptStep, ...]
    closing: str
    helpline: str
    check: str = ""  # what introduces the criteria
    criteria: tuple[str, ...] = ()  # those that are not of one question alone
    randomisation: str = ""  # its title, if it is a later one


def sheet_for(protocol: Protocol, name: str) -> Protocol:
    """The randomisation of that name, if it has a call of its own. By default, the main one."""
    own = {part.randomisation: part for part in (protocol, *protocol.later)}
    if part := own.get(fold(name) or MAIN):
        return part
    cause = f'No call is for a randomisation called "{name}". Choose from {", ".join(own)}.'
    raise NotFound(cause, field="randomisation")


def call_script(protocol: Protocol, language: str = "") -> Script:
    """Of one randomisation, with those that are made with it. It names no blinded arm and nothing
    of the method, so anyone in the trial may have it."""
    language = language or protocol.language
    words = Words(protocol, language)
    later = words.title() if protocol.section else ""
    return Script(
        words("in_randomisation", name=protocol.name, result=later) if later else protocol.name,
        language,
        words("sheet_dial", number=spaced(protocol.phone)) if protocol.phone else "",
        tuple(_steps(replace(words, spoken=True))),
        words("sheet_signed"),
        words("helpline", number=spaced(protocol.helpline))
        if protocol.helpline
        else words.helpline(),
        words("sheet_criteria"),
        tuple(each for part in protocol.group for each in _criteria(words.of(part.randomisation))),
        later,
    )


def _criteria(words: Words) -> Iterator[str]:
    """Those of a randomisation that joins the call start with its name."""
    part, section = words.protocol, words.protocol.section
    if section and section.within_days is not None:
        yield words("sheet_within", name=words.of(section.after).title(), days=section.within_days)
    if section and section.only_if:
        yield words(
            "sheet_criterion", name=words.title(), condition=in_words(words, section.only_if)
        )
    for each in part.eligibility:
        name = each.written(words.language)
        name = f"{words.title()}, {name}" if part.joins else name[0].upper() + name[1:]
        yield words("sheet_criterion", name=name, condition=in_words(words, each.only_if))


def _steps(words: Words) -> Iterator[ScriptStep]:
    part, protocol = words.protocol, words.protocol.whole
    form = (
        Form("further", offers=(Offer(part.randomisation),)) if part.section else Form("randomise")
    )
    caller = Caller(0, "", (form.task,), words.language, "")
    state = State(spoken=True, language=words.language, caller=caller)

    def said(step: Step, question: str = "", day: str = "", size: str = "") -> tuple[str, ...]:
        half = replace(form, day=day, unsigned=size)
        now = replace(state, step=step, question=question, form=half)
        return tuple(line.text for line in prompts.ask(protocol, now))

    def keyed(step: Step, note: str = "") -> ScriptStep:
        return ScriptStep(step, said(step), blank=f"{BLANK} #", note=note)

    greeting = words("greeting", trial=protocol.name)
    skipped = words("sheet_number") * protocol.call.skip_number
    yield ScriptStep("number", (greeting, *said("number")), blank=f"{BLANK} #", note=skipped)
    yield ScriptStep("pin", said("pin"), note=words("sheet_pin"))
    yield ScriptStep("menu", said("menu"), note=words("sheet_register") if part.screening else "")
    if part.section:
        yield keyed("subject")
        if len(protocol.later) > 1:
            note = words("sheet_which", name=words.title())
            yield ScriptStep("randomisation", said("randomisation")[:1], note=note)
    else:
        yield keyed("site", words("sheet_site"))
        yield from [keyed("subject")] * (not protocol.subject.numbering)
        yield from [keyed("sibling")] * protocol.subject.siblings
    only = part.section and len(protocol.later) == 1
    lead = [words("check_period", period=words.title())] * bool(only)
    for each in part.group:
        for question in (q for q in each.questions if q.keyable):
            asked, lead = (*lead, *said("question", question.name)), []
            yield _question(words.of(each.randomisation), question, asked)
            if question.type == "datetime":
                time = said("question", question.name, day=BLANK)
                note = words("sheet_with_date") * bool(question.only_if)
                yield ScriptStep(question.name, time, blank="____ : ____ #", note=note)
            if question.signed:
                sign, *signs = said("question", question.name, size=BLANK)
                yield ScriptStep(question.name, (sign,), tuple(signs), note=words("sheet_sign"))
    if part.pack_first:
        yield keyed("pack")
    check, *_, confirm = said("confirm")
    yield ScriptStep("confirm", (check, "…", confirm), note=words("sheet_check"))
    results = (_result(words.of(each.randomisation)) for each in part.group)
    yield ScriptStep("result", (words("randomised", subject=BLANK), *results))


def _question(words: Words, question: Question, said: tuple[str, ...]) -> ScriptStep:
    words = words.in_writing
    notes = [words("sheet_for", name=words.title())] * words.protocol.joins
    if question.only_if:
        notes.append(words("sheet_only_if", condition=in_words(words, question.only_if)))
    if not words.protocol.pack_first:  # a pack that has been used is reported whatever the answers
        notes.append(_criterion(words, question))
    note = " ".join(filter(None, notes))
    if count := len(question.options):
        return ScriptStep(question.name, said[:-count], said[-count:], note=note)
    shape = "____ / ____ / ________" if question.dated else BLANK
    blank = " ".join(filter(None, [shape, words.local(question.unit), "#"]))
    return ScriptStep(question.name, said, blank=blank, note=note)


def _criterion(words: Words, question: Question) -> str:
    """What the call would say of an answer that rules the patient out."""
    title = question.title(words.language)
    if question.require:
        options = f" {words('or')} ".join(words.option(question, o) for o in question.require)
        return words("ineligible_answer", question=title, options=options)
    if question.eligible is None:
        return ""
    ends = {end: words.number(plain(at)) for end, at in question.eligible if at is not None}
    which = "range" if len(ends) == 2 else min(ends)
    if question.counts != "years":
        unit = words(f"unit_{question.counts}")
        return words(f"ineligible_ago_{which}", question=title, unit=unit, **ends)
    return words(f"ineligible{'_age' * question.dated}_{which}", question=title, **ends)


def _result(words: Words) -> str:
    said = _given(words) + f" {words('result_single_blind')}" * (
        words.protocol.blinding == "single"
    )
    named = words("in_randomisation", name=words.title(), result=said)
    return named if words.protocol.section else said


def _given(words: Words) -> str:
    protocol = words.protocol
    arm = [] if protocol.blinded else [words("result_arm", arm=BLANK * 2)]
    if not protocol.uses_kits:
        return arm[0] if arm else words("result_number", number=BLANK)
    one = "result_pack" if protocol.pack_first else "kit_code"
    return " ".join([*arm, words(one if protocol.kits.count == 1 else "kit_codes", kits=BLANK * 2)])
