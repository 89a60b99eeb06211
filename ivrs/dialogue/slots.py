"""What each task needs to be told, and in what order."""

from dataclasses import replace
from datetime import date, datetime
from zoneinfo import ZoneInfo

from ivrs.dialogue.findings import Place
from ivrs.dialogue.state import Form, State
from ivrs.protocol import Protocol
from ivrs.protocol.answers import facts_of
from ivrs.protocol.definition import PLACES
from ivrs.protocol.measures import is_level
from ivrs.protocol.prospects import Prospect, prospects


def form_of(state: State) -> Form:
    assert state.form is not None, f"no task is in hand at the step {state.step}"
    return state.form


def part_of(protocol: Protocol, form: Form | None) -> Protocol:
    """The randomisation whose questions are being asked."""
    if form is None or form.task != "further" or form.offer is None:
        return protocol
    return protocol.parts.get(form.offer.name, protocol)


def ahead(protocol: Protocol, form: Form) -> list[Prospect]:
    """In each of the randomisations of this call, as the answers stand."""
    part, place = part_of(protocol, form), form.place
    if place is None:
        return prospects(part, {}, date.min, {}, PLACES)
    known = {"site": place.identifier, "country": place.country}
    return prospects(
        part, form.answers, place.moment, known | (form.offer.known if form.offer else {})
    )


def _questions(protocol: Protocol, state: State) -> list[str]:
    form = form_of(state)
    if protocol.pack_first and form.task == "randomise":  # no answer ends the call
        place = form.place
        known = {"site": place.identifier, "country": place.country} if place else None
        facts = facts_of(protocol, form.answers, place.moment if place else date.min, known)
        asked = [q for q in protocol.questions if protocol.holds(q.only_if, facts)]
    else:
        asked = [question for each in ahead(protocol, form) for question in each.questions]
    return [question.name for question in asked if question.keyable or not state.spoken]


def slots(protocol: Protocol, state: State) -> list[str]:
    """What the task needs, in the order of asking: "site", "subject", questions' names, ..."""
    form = form_of(state)
    site = ["site"] if form.choosing_site else []
    which = ["randomisation"] * (len(form.offers) > 1)
    match form.task:
        case "randomise":
            subject = [] if protocol.subject.numbering else ["subject"]
            subject += ["sibling"] * protocol.subject.siblings
            return [*site, *subject, *_questions(protocol, state), *["pack"] * protocol.pack_first]
        case "further":
            chosen = form.offers and not (which and form.randomisation is None)
            return ["subject", *which, *(_questions(protocol, state) if chosen else ())]
        case "unblind" if form.forwards is not None:
            return ["recipient"]
        case "unblind":
            what = ["treatment"] * bool(form.treatments) + ["period"] * (form.periods > 1)
            return ["subject", "reason", *what, "recipient"]
        case "kit" if form.plan is not None:
            asked = [q.name for q in protocol.asked_at(protocol.visit(form.plan.visit))]
            return [
                "subject",
                *which,
                "reason",
                *["replaced"] * (len(form.plan.replaceable) > 1),
                *asked,
            ]
        case "kit":
            return ["subject", *which, "reason"]
        case "receive" if form.reporting:
            return ["subject", "reason", "affected"]
        case "screen":
            return [*site, "subject", *["reason"] * form.screening]
    return ["subject"]


def is_question(protocol: Protocol, form: Form, slot: str) -> bool:
    own = ["site", "subject", *["randomisation"] * bool(protocol.randomisations)]
    if form.task == "kit":
        return slot not in (*own, "reason", "replaced")
    if form.task == "randomise":
        own += ["pack"] * protocol.pack_first + ["sibling"] * protocol.subject.siblings
    return form.randomises and slot not in own


def is_filled(protocol: Protocol, form: Form, slot: str) -> bool:
    return (
        slot in form.answers
        if is_question(protocol, form, slot)
        else getattr(form, slot) is not None
    )


def without(protocol: Protocol, form: Form, slot: str) -> Form:
    if is_question(protocol, form, slot):
        return replace(form, answers={k: v for k, v in form.answers.items() if k != slot})
    return emptied(form, slot)


def at_place(protocol: Protocol, form: Form, place: Place | None) -> Form:
    """A time that was given by another site's clocks is asked again."""
    timed = {q.name for part in protocol.group for q in part.questions if q.type == "datetime"}
    for name in timed & form.answers.keys():
        if is_level(protocol.question(name), form.answers[name]):
            continue
        then = datetime.fromisoformat(form.answers[name])
        if place and then.astimezone(ZoneInfo(place.zone)).utcoffset() != then.utcoffset():
            form = without(protocol, form, name)
    return replace(form, place=place)


def emptied(form: Form, slot: str) -> Form:
    if slot == "site":
        return replace(form, site=None, place=None, found=form.found and form.task != "screen")
    if slot == "subject":
        return replace(form, subject=None, found=False, problems={})
    if slot == "randomisation" and form.offers:
        return replace(form, randomisation=None, answers={}, plan=None, replaced=None)
    if form.task == "randomise" and (slot in form.answers or slot not in ("pack", "sibling")):
        return replace(form, answers={k: v for k, v in form.answers.items() if k != slot})
    if slot == "reason" and form.task == "kit":
        return replace(form, reason=None, plan=None, replaced=None, answers={})
    return replace(form, **{slot: None})  # type: ignore[arg-type]
