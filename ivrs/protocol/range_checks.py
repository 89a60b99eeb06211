"""Warnings about numbers in a trial file that are allowed, but cannot work as they seem to."""

import re
from collections.abc import Iterator, Sequence
from decimal import Decimal

from ivrs.protocol.characters import fold
from ivrs.protocol.condition_checks import can_hold, criteria_of
from ivrs.protocol.definition import Protocol
from ivrs.protocol.measures import cut_levels, plain, within
from ivrs.protocol.questions import Question
from ivrs.protocol.sections import Bounds, Condition, FactorSection, KitRule

_OF_BIRTH = re.compile(
    r"birth|\bborn\b|\bdob\b|^age\b|naiss|\bne(e|\(e\))?\s*(le|\?)|\bddn\b|nacim|\bnacio\b|\bedad\b"
    r"|geb(urt|oren|oorte)|nasc(ita|imento)"
)
# A delivery is no birthday, and a newborn's age is seldom in years.
_OF_A_DELIVERY = re.compile(r"g[ai]ven? birth|birth control|stillbirth|childbirth|donne naissance")
_OF_A_BABY = re.compile(r"\b(baby|infant|newborn|neonat|bebe|nourrisson|nouveau.ne|recien nacid)")
_OLDEST_BABY = 3


def range_warnings(part: Protocol) -> Iterator[str]:
    """Of one randomisation. Once a question is at fault, what follows from that is noise."""
    faulty = set()
    for question in (*part.questions, *part.visit_questions):
        if found := list(_question_warnings(part, question)):
            faulty.add(question.name)
        yield from found
    for factor in part.levelled:
        if factor.name in part.in_view and factor.name not in faulty:
            yield from _factor_warnings(part, factor)
    yield from _rule_warnings(part, "kits", part.kits.rules, faulty)
    for index, visit in enumerate(part.visits, 1):
        aging = {name for name, question in part.in_view.items() if question.dated}
        yield from _rule_warnings(part, f"visits[{index}]", visit.rules, faulty | aging)
    if part.limit and (part.target or 0) > part.limit:
        yield f"target is {part.target}, but recruitment stops at the limit of {part.limit}."


def _question_warnings(part: Protocol, question: Question) -> Iterator[str]:
    name = question.name
    if question.require and {*question.require} >= {*question.options}:
        yield f"{name}.require allows every answer, so it rules nobody out. Take some away."
    if not question.measured:
        return
    if question.dated and _counts_years_by_mistake(part, question):
        unit = '"hours" or "days"' if question.type == "datetime" else '"days"'
        yield (
            f"{name}: its ranges and cuts count the years since that date, as for an age. "
            f'Set counts = {unit} if that is meant, or else counts = "years".'
        )
    low, high = (end if isinstance(end, Decimal) else None for end in (question.min, question.max))
    eligible = question.eligible
    ends = {key: end for key, end in eligible or () if end is not None}
    outside = [key for key, end in ends.items() if not within(question, end, low, high)]
    unasked = part.model_copy(update={"questions": (question.model_copy(update={"only_if": ()}),)})
    if (high is not None or ends) and not can_hold(unasked, [({name: Bounds()},)]):
        yield f"{name}: no answer is {'eligible' if ends else 'possible'}, {_why(question)}."
    elif outside:
        yield (
            f"{name}.eligible.{outside[0]} is {plain(ends[outside[0]])}, but such an answer cannot "
            f"be given, {_why(question, eligibility=False)}."
        )


def _counts_years_by_mistake(part: Protocol, question: Question) -> bool:
    ranged = question.eligible or Decimal in (type(question.min), type(question.max))
    used = ranged or question.name in part.named | part.named_elsewhere
    if not used or "counts" in question.model_fields_set:
        return False
    words = " ".join([question.name, *question.ask.values(), *question.label.values()])
    words = fold(words).replace("_", " ")
    ends = (question.max, question.eligible and question.eligible.max)
    if _OF_A_BABY.search(words) and any(isinstance(e, Decimal) and e > _OLDEST_BABY for e in ends):
        return True
    return question.type == "datetime" or not _OF_BIRTH.search(_OF_A_DELIVERY.sub("", words))


def _why(question: Question, *, eligibility: bool = True) -> str:
    """The keys that limit its answers."""
    limits = {"min": question.min, "max": question.max}
    if eligibility and question.eligible:
        limits |= {f"eligible.{key}": end for key, end in question.eligible}
    keys = [f"{key} = {plain(end)}" for key, end in limits.items() if isinstance(end, Decimal)]
    keys += ["nothing below 0"] * (question.min is None and not question.future)
    keys += [f"decimals = {question.decimals}"] * (question.type == "number")
    return f"with {', '.join(keys) or 'its eligibility'}. Correct one of them"


def _factor_warnings(part: Protocol, factor: FactorSection) -> Iterator[str]:
    name, question = factor.name, part.in_view[factor.name]
    if not factor.cuts:
        possible = [o for o in question.options if _possible(part, [({name: (o,)},)])]
        if len(possible) == 1 and not question.only_if:
            yield f'factor {name}: all who are eligible are "{possible[0]}". Remove the factor.'
        return
    ends = [None, *factor.cuts, None]
    for level, low, high in zip(cut_levels(factor.cuts), ends, ends[1:], strict=False):
        if not _possible(part, [({name: Bounds.model_construct(min=low, below=high)},)]):
            cuts = ", ".join(map(plain, factor.cuts))
            yield (
                f'factor {name}: cuts = [{cuts}] makes a level "{level}" that can never occur, '
                f"{_cause(part, question, Bounds.model_construct(min=low, below=high))}."
            )


def _rule_warnings(
    part: Protocol, key: str, rules: Sequence[KitRule], skip: set[str]
) -> Iterator[str]:
    for index, rule in enumerate(rules):
        if rule.question in skip:
            continue
        question, where = part.question(rule.question), f"{key}.rules[{index + 1}]"
        wanted = (
            (rule.answer,)
            if rule.answer
            else Bounds.model_construct(min=rule.min, below=rule.below)
        )
        fits: Condition = ({rule.question: wanted},)
        passed = [
            _misses(part, each)
            for each in rules[:index]
            if each.question == rule.question or not part.question(each.question).only_if
        ]
        if not _possible(part, [fits]):
            yield f"{where} can never fit, {_cause(part, question, wanted)}."
        elif not _possible(part, [fits, *passed]):
            yield f"{where} is never used, because an earlier rule always fits first. Reorder them."


def _misses(part: Protocol, rule: KitRule) -> Condition:
    if rule.answer:
        others = tuple(o for o in part.question(rule.question).options if o != rule.answer)
        return ({rule.question: others},)
    sides = [{"below": rule.min}, {"min": rule.below}]
    return tuple(
        {rule.question: Bounds.model_construct(None, **side)}
        for side in sides
        if None not in side.values()
    )


def _possible(part: Protocol, conditions: Sequence[Condition]) -> bool:
    return can_hold(part, [*conditions, *criteria_of(part)])


def _cause(part: Protocol, question: Question, wanted: Bounds | tuple[str, ...]) -> str:
    if question.measured and not can_hold(part, [({question.name: wanted},)]):
        return _why(question)
    return "because no such patient is eligible. Check it against the criteria"
