"""Faults that lie between the parts of a trial file, and things that deserve a warning."""

import dataclasses

import engine
from engine.parts import KINDS
from ivrs.protocol.condition_checks import condition_problems, earlier_parts
from ivrs.protocol.definition import PLACES, Protocol
from ivrs.protocol.designs import design
from ivrs.protocol.faults import Faults, no_question, under
from ivrs.protocol.questions import Question, question_problems
from ivrs.protocol.randomisation_checks import (
    arm_problems,
    factor_key,
    further_problems,
    naming_problems,
    subset_problems,
)
from ivrs.protocol.range_checks import range_warnings
from ivrs.protocol.sections import FactorSection
from ivrs.protocol.speech_checks import speech_warnings
from ivrs.protocol.supply_checks import supply_problems
from ivrs.protocol.translation import untranslated, wording_problems


def protocol_problems(protocol: Protocol, unsound: tuple[str, ...]) -> Faults:
    """Each fault as (key, cause and remedy). `unsound` keys are known to be faulty already."""
    if misnamed := list(naming_problems(protocol)):
        yield from misnamed
        protocol = protocol.model_copy(update={"randomisations": ()})
    yield from _randomisation_problems(protocol, unsound)
    for index, part in enumerate(list(protocol.parts.values())[1:], 1):
        key = f"randomisations[{index}]"
        own = tuple(each.removeprefix(f"{key}.") for each in unsound if each.startswith(key))
        yield from under(key, _randomisation_problems(part, own))
        yield from under(key, further_problems(part))
    questions = {question.name: question for question in reversed(protocol.questions)}
    yield from under("subject", _subject_problems(protocol, dict(reversed(questions.items()))))
    if not protocol.has_blind and "unblinding" in protocol.model_fields_set and not misnamed:
        yield "unblinding", 'applies to blinded trials only. Remove it, or set blinding = "double"'
    yield from wording_problems(protocol)


def _randomisation_problems(part: Protocol, unsound: tuple[str, ...]) -> Faults:
    own: dict[str, Question] = {}
    unknowable = set()
    for index, question in enumerate(part.questions, 1):
        yield from under(f"questions[{index}]", question_problems(question))
        if question.name.casefold() in map(str.casefold, own):
            yield f"questions[{index}].name", "is used by an earlier question. Rename one"
        if f"questions[{index}]" in unsound:
            unknowable.add(question.name)
        own.setdefault(question.name, question)
    questions = {q.name: q for each in [*part.anchors()][::-1] for q in each.questions} | own
    others = (*PLACES, *earlier_parts(part))
    for index, factor in enumerate(part.levelled, 1):
        if factor.name not in unknowable:
            for key, cause in _factor_problems(part, factor, questions, others):
                yield factor_key(part, index, key), cause
    if part.method.scope_cuts and part.levelled == part.factors:
        yield "method.scope_cuts", "applies only if the scope is a number or a date. Remove it"
    yield from supply_problems(part, questions, unknowable)
    if part.arms and part.treatments:
        yield "treatments", "cannot stand beside [[arms]]: its cells are the arms. Remove one"
    if not unknowable:
        yield from condition_problems(part)
    yield from (odd_arms := list(arm_problems(part)))
    yield from (p for p in _method_problems(part) if not (odd_arms and p[0].startswith("arms")))


def _factor_problems(
    part: Protocol, factor: FactorSection, questions: dict[str, Question], others: tuple[str, ...]
) -> Faults:
    question = questions.get(factor.name)
    measured = question is not None and question.measured
    if question is None and factor.name not in others:
        yield "name", no_question(factor.name, [*questions, *others])
    elif question is not None and question.type == "text":
        yield "name", "is a text question, which has no levels. Make it a choice"
    elif question is not None and part.is_numeric(factor):
        if question.only_if:
            yield "cuts", "is needed, since not everybody is asked. Add cuts = [60], say"
        elif question.encrypt and not (question.dated and question.counts == "years"):
            yield "cuts", "is needed, or its level would give the encrypted answer away. Add some"
    elif measured and not factor.cuts:
        key = "cuts" if factor in part.factors else "scope_cuts"
        yield "cuts", f"is needed to divide a number or an age into levels. Add {key} = [60], say"
    elif factor.cuts and not measured:
        yield "cuts", "applies to number and date questions only. Remove it"
    elif list(factor.cuts) != sorted(set(factor.cuts)):
        yield "cuts", "must rise from left to right. Sort them, and drop repeats"
    elif question is not None and question.encrypt and not measured:
        yield "name", "is encrypted, but its level would give it away. Remove encrypt"


def _subject_problems(protocol: Protocol, questions: dict[str, Question]) -> Faults:
    subject = protocol.subject
    if subject.numbering and "pattern" in subject.model_fields_set:
        yield "numbering", "cannot stand beside pattern. Keep the one that you mean"
    for name in subject.duplicates:
        if name not in questions:
            yield "duplicates", no_question(name, list(questions))
    named = [questions[name] for name in subject.duplicates if name in questions]
    if named and not any(question.keyable for question in named):
        yield "duplicates", "has only text questions, which a phone skips. Add a date of birth, say"


def _method_problems(protocol: Protocol) -> Faults:
    kind = protocol.method.kind
    allowed = {"kind", *(field.name for field in dataclasses.fields(KINDS[kind]))}
    allowed |= {"scope_cuts"} if "scope" in allowed else set()
    stray = protocol.method.model_fields_set - allowed
    for key in sorted(stray):
        yield f"method.{key}", f'does not apply to kind = "{kind}". Remove it'
    mended: dict[str, object] = dict.fromkeys(stray)
    method = protocol.method.model_copy(update=mended)
    factors = protocol.engine_factors()
    try:
        design(protocol.model_copy(update={"method": method}), factors, protocol.open_arms, None)
        yield from () if mended else subset_problems(protocol)
    except engine.DesignError as error:
        # Levels come from choices and cuts, whose faults are named under their own keys.
        yield from (
            p for p in error.problems if not p[0].startswith("factors") or "levels" not in p[0]
        )


def warnings(protocol: Protocol, languages: tuple[str, ...] = ()) -> list[str]:
    """What is allowed, but probably not meant. `languages` are in use beside the file's own."""
    found = [
        f"In {name}: {warning}" if part.section else warning
        for name, part in protocol.parts.items()
        for warning in (*part.design.warnings, *range_warnings(part))
    ]
    if protocol.helpline is None:
        found.append("helpline is not set, so a caller in trouble hears no number to ring.")
    rules = protocol.unblinding
    if protocol.has_blind and not (rules.investigators and rules.tell_caller):
        found.append(
            "A site's investigators have no immediate way to break the blind. "
            "Under [unblinding], set investigators = true and tell_caller = true."
        )
    if protocol.phone:
        found += speech_warnings(protocol, languages)
    return found + untranslated(protocol, languages)
