"""What lies ahead for one patient in the randomisations of one call: which questions they are
asked, whether they qualify, and which arms they could have. None of it depends on a draw, except
where a condition names the arm of a randomisation in the same call."""

import hashlib
import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import date

from ivrs.errors import Conflict, Refusal
from ivrs.protocol.answers import Ineligible, check_eligible, facts_of
from ivrs.protocol.catalogue import refusal
from ivrs.protocol.conditions import Facts, named_in
from ivrs.protocol.definition import Protocol
from ivrs.protocol.measures import is_level
from ivrs.protocol.questions import Question


@dataclass(frozen=True)
class Prospect:
    part: Protocol
    questions: tuple[Question, ...]  # that apply so far, up to any that ruled the patient out
    facts: Facts
    barred: Ineligible | None = None
    available: tuple[str, ...] | None = None  # None until it can be told

    @property
    def name(self) -> str:
        return self.part.randomisation

    @property
    def answers(self) -> dict[str, str]:
        known = self.facts.known
        return {q.name: known[q.name] for q in self.questions if q.name in known}


def prospects(
    first: Protocol,
    answers: Mapping[str, str],
    today: date,
    known: Mapping[str, str],
    unanswered: Collection[str] = (),
) -> list[Prospect]:
    """For `first` and each randomisation that is made with it. `answers` are checked ones."""
    found: dict[str, Prospect] = {}
    for part in first.group:
        anchor = found.get(part.anchor.randomisation) if part.anchor else None
        undrawn = {name for name, each in found.items() if not each.barred} - known.keys()
        if anchor is None:
            found[part.randomisation] = prospect(part, answers, today, known, unanswered)
        elif anchor.barred:
            barred = refusal(Ineligible, "not_qualified")
            found[part.randomisation] = Prospect(part, (), anchor.facts, barred)
        else:
            pending = {*anchor.facts.pending, *undrawn}
            found[part.randomisation] = prospect(part, answers, today, anchor.facts.known, pending)
    return list(found.values())


def prospect(
    part: Protocol,
    answers: Mapping[str, str],
    today: date,
    known: Mapping[str, str],
    pending: Collection[str] = (),
) -> Prospect:
    facts = facts_of(part, answers, today, known, pending)
    asked = tuple(q for q in part.questions if part.holds(q.only_if, facts))
    whole = Prospect(part, asked, facts)
    try:
        check_eligible(part, whole.answers, today, known, pending)
        return Prospect(part, asked, facts, None, available_arms(part, facts))
    except Ineligible as failed:
        answered = tuple(question for question in asked if question.name in answers)
        return Prospect(part, answered, facts, failed)


def offer(found: Sequence[Prospect], twin: int | None = None) -> str:
    """What a read-back or a review has said that the patient could have, to compare it later. It
    names no arm, since a blinded trial's form carries it. A `twin`'s number may pass to somebody
    else, so it has their id."""
    arms = {each.name: sorted(each.available or ()) for each in found if not each.barred}
    return hashlib.sha256(json.dumps([arms, twin]).encode()).hexdigest()[:32]


def suitable_arms(part: Protocol, facts: Facts) -> dict[str, bool | None]:
    conditions = {arm.name: arm.only_if for arm in part.arms}
    return {name: part.holds(conditions.get(name, ()), facts) for name in part.open_arms}


def available_arms(part: Protocol, facts: Facts) -> tuple[str, ...] | None:
    """Raises Ineligible as soon as they are known to be too few."""
    if not part.varies_arms:
        return part.open_arms
    suitable = suitable_arms(part, facts)
    possible = tuple(name for name, fits in suitable.items() if fits is not False)
    if lacking := [a.name for a in part.arms if a.required and suitable.get(a.name) is False]:
        raise refusal(Ineligible, "arm_required", "arms", treatment=lacking[0])
    if len(possible) < 2:
        raise refusal(Ineligible, "too_few_arms", "arms")
    return None if None in suitable.values() else possible


def recorded_arms(part: Protocol, facts: Facts, arm: str) -> tuple[str, ...]:
    """For an allocation that was made elsewhere. If it broke the rules, it is counted among every
    open arm and its own."""
    suitable = tuple(name for name, fits in suitable_arms(part, facts).items() if fits is not False)
    if arm in suitable and len(suitable) > 1:
        return suitable
    return tuple(name for name in part.arm_names if name == arm or name in part.open_arms)


def missing_answer(part: Protocol, facts: Facts) -> Refusal | None:
    """If something hangs on an earlier answer that was never given, or was given as a level."""
    own = {question.name for question in part.questions}
    earlier = {name: question for name, question in part.in_view.items() if name not in own}
    names = [
        factor.name
        for factor in part.levelled
        if factor.name in earlier and _unsure(part, factor.name, facts)
        if facts.known.get(factor.name) not in (part.levels_of(factor) or ())
    ]
    unsettled = named_in(c for c in part.conditions() if part.holds(c, facts) is None)
    names += [name for name in earlier if name in unsettled and _unsure(part, name, facts)]
    if not names:
        return None
    return refusal(Conflict, "answer_needed", names[0], question=earlier[names[0]].title())


def _unsure(part: Protocol, name: str, facts: Facts) -> bool:
    given = facts.known.get(name)
    return name in facts.pending if given is None else is_level(part.in_view[name], given)
