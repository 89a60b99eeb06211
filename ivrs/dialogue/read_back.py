"""What is read back before a patient is randomised: the answers, and what is on offer."""

from collections.abc import Iterator

from ivrs.dialogue.masking import hide_digits
from ivrs.dialogue.slots import ahead
from ivrs.dialogue.state import Form, Line
from ivrs.dialogue.stray_pins import holds
from ivrs.protocol import Question
from ivrs.protocol.prospects import Prospect
from ivrs.protocol.wording import MASK, Words


def title(words: Words, slot: str) -> str:
    protocol = words.protocol
    own = ["site", "subject", *["pack"] * protocol.pack_first]
    own += ["sibling"] * protocol.subject.siblings
    own += ["randomisation"] * bool(protocol.whole.randomisations)
    return words(f"item_{slot}") if slot in own else words.label(protocol.question(slot))


def answered(words: Words, form: Form, question: Question) -> Line:
    """A number that could be a PIN is kept from the log. Free text is not expected to be one, so
    there it is not even repeated."""
    value, name = form.answers[question.name], words.label(question)
    pin_like = any(holds(value, digits) for digits in form.pin_like)
    unasked = question.type == "text" and not question.pattern
    only = pin_like and unasked and not any(map(str.isalpha, hide_digits(value)))
    said = words(
        "item", name=name, value=words("as_sent") if only else words.answer(question, value)
    )
    return Line(
        said, words("item", name=name, value=MASK) if question.encrypt or pin_like else None
    )


def details(words: Words, form: Form, asked: list[str]) -> Iterator[Line]:
    """`asked` are the task's slots. An answer that no longer applies is not among them."""

    def item(slot: str, value: str) -> Line:
        return Line(words("item", name=title(words, slot), value=value))

    yield Line(words("check"))
    if form.subject:
        yield item("subject", words.characters(form.subject))
    if form.task == "further":
        yield item("randomisation", words.title())
    yield item("site", words.say(form.place.name, name=True) if form.place else "")
    if form.sibling is not None:
        yield item("sibling", words.characters(form.sibling) or words("no_sibling"))
    for index, each in enumerate(ahead(words.protocol, form)):
        own = words.of(each.name)
        for question in each.part.questions:
            if question.name in asked and question.name in form.answers:
                yield answered(words, form, question)
        if index:
            yield Line(_joined(own, each))
        if each.available and each.part.varies_arms and not each.part.blinded:
            yield Line(words("check_arms", items=own.arms(each.available)))
    if form.pack:
        yield item("pack", words.kit(form.pack))


def _joined(words: Words, each: Prospect) -> str:
    if each.barred:
        return f"{words('check_skipped', name=words.title())} {words.refusal(each.barred)}"
    part, facts = each.part, each.facts
    conditions = [
        part.section.only_if if part.section else (),
        *(c.only_if for c in part.eligibility),
    ]
    sure = each.available and all(part.holds(condition, facts) for condition in conditions)
    return words("check_joined" if sure else "check_perhaps", name=words.title())
