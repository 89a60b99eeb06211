"""The words of the tasks that concern kits: a visit, a shipment's arrival, and screening."""

from ivrs.dialogue.findings import Consignment
from ivrs.dialogue.read_back import answered
from ivrs.dialogue.state import Form, Line, State
from ivrs.protocol.answers import BadAnswer, keypad, tidy
from ivrs.protocol.catalogue import refusal
from ivrs.protocol.resupply import CONDITIONS
from ivrs.protocol.wording import Words

WHOLE_SHIPMENT = "0"


def question(words: Words, state: State) -> str:
    """What is asked at this step, if these tasks ask it in words of their own."""
    form = state.form
    match form and (form.task, state.step):
        case "receive", "subject":
            return words("ask_shipment")
        case "screen", "reason":
            return words("ask_screen_reason")
    return ""


def options(words: Words, state: State) -> list[str]:
    form = state.form
    if form is not None and form.plan is not None and state.step == "replaced":
        return [*map(words.kit, form.plan.replaceable), words("all_of_them")]
    match form and (form.task, state.step):
        case "receive", "reason":
            return [words(f"problem_{each}") for each in CONDITIONS]
        case "screen", "reason":
            return words.screening_options()
    return []


def replaced_kits(form: Form) -> tuple[str, ...]:
    kits = form.plan.replaceable if form.plan else ()
    return kits if form.replaced is None else kits[form.replaced : form.replaced + 1] or kits


def purpose(words: Words, form: Form) -> list[Line]:
    """For the read-back of another kit."""
    if form.plan is None:
        return []
    said = [Line(words("check_replaces", kits=words.kit(code))) for code in replaced_kits(form)]
    if visit := words.protocol.visit(form.plan.visit):
        said.append(Line(words("check_visit", visit=words.name(visit))))
        said += [answered(words, form, each) for each in words.protocol.asked_at(visit)]
    return [*said, *map(Line, form.plan.warnings)]


def read_back(words: Words, form: Form) -> list[str]:
    if form.shipment is not None:
        return _shipment(words, form.shipment, form.problems)
    subject = words.characters(form.subject or "")
    if form.screening:
        check = words(
            "check_screen", subject=subject, reason=words.screening_options()[form.reason or 0]
        )
    else:
        check = words("check_register", subject=subject, site=form.place.name if form.place else "")
    return [check, words("ask_confirm_kit")]


def _shipment(words: Words, shipment: Consignment, problems: dict[str, str]) -> list[str]:
    facts = {"number": shipment.number, "site": shipment.site, "count": len(shipment.kits)}
    named = {words.kit(code): condition for code, condition in problems.items()}
    if len(problems) == len(shipment.kits) and len(conditions := set(problems.values())) == 1:
        named = {words("whole_shipment"): conditions.pop()}
    return [
        words("check_shipment", **facts),
        *(
            words("check_problem", name=name, value=words(f"condition_{how}"))
            for name, how in named.items()
        ),
        words("ask_confirm_problems" if problems else "ask_confirm_shipment"),
    ]


def with_problem(form: Form, text: str, *, keyed: bool) -> dict[str, str]:
    """The shipment's problems, with the kits that the caller has just named."""
    assert form.shipment is not None and form.reason is not None
    kits, named = form.shipment.kits, list[str]()
    for word in tidy(text).upper().replace(",", " ").split() or [""]:
        meant = [code for code in kits if (keypad(code) if keyed else code) == word]
        if len(meant) > 1:
            raise refusal(BadAnswer, "ambiguous_keys")
        if not meant and word != WHOLE_SHIPMENT:
            raise refusal(
                BadAnswer, "not_in_shipment", kits=", ".join(word) if keyed else word[:20]
            )
        named += meant or kits
    return form.problems | dict.fromkeys(named, CONDITIONS[form.reason])
