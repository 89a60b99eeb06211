"""Faults in what a trial file says of its arms, ratios, caps and further randomisations."""

import re
from collections import Counter
from decimal import Decimal
from itertools import combinations

import engine
from engine.parts import KINDS, AnyRatios
from ivrs.protocol.condition_checks import earlier_parts
from ivrs.protocol.definition import MAIN, PLACES, Protocol
from ivrs.protocol.faults import Faults

_ONLY_SIMPLE = 'only with kind = "simple"'


def factor_key(part: Protocol, index: int, key: str) -> str:
    """Where the trial file gives the `name` or the `cuts` of one of `part.levelled`, from 1."""
    if index <= len(part.factors):
        return f"factors[{index}].{key}"
    return "method.scope" if key == "name" else "method.scope_cuts"


def naming_problems(protocol: Protocol) -> Faults:
    """Until these are mended, the further randomisations cannot be told apart."""
    taken = {MAIN, *PLACES}
    asked = {question.name for question in (*protocol.questions, *protocol.visit_questions)}
    asked |= {q.name for each in protocol.randomisations for q in each.questions}
    for index, section in enumerate(protocol.randomisations, 1):
        key = f"randomisations[{index}]"
        if not re.fullmatch(r"[a-z][a-z0-9_]{0,23}", section.name):
            yield f"{key}.name", "must be up to 24 small letters, digits or _. Put words in `label`"
        elif section.name in taken | asked:
            yield f"{key}.name", "is already the name of something else. Choose another"
        anchor = section.after or section.together
        if (section.after is None) == (section.together is None):
            yield f"{key}.after", 'or `with` is needed, but not both. Add after = "main", say'
        elif anchor not in taken - set(PLACES):
            which = "after" if section.after else "with"
            yield f"{key}.{which}", f'must name an earlier randomisation, such as "{MAIN}"'
        taken.add(section.name)
    reserved = {MAIN, "randomisation"} if protocol.randomisations else set()
    for name in sorted(asked & (reserved | {"sibling"} if protocol.subject.siblings else reserved)):
        yield "questions", f'cannot have one called "{name}" in this trial. Rename it'


def arm_problems(part: Protocol) -> Faults:
    simple = part.method.kind == "simple"
    for index, arm in enumerate(part.arms, 1):
        if isinstance(arm.ratio, Decimal) and not issubclass(KINDS[part.method.kind], AnyRatios):
            cause = f"must be a whole number. Write 1.5:1 as 3:2; a decimal goes {_ONLY_SIMPLE}"
            cause += ' or "mass_urn"'
            yield f"arms[{index}].ratio", cause
        if arm.required and arm.closed:
            yield f"arms[{index}].required", "cannot stand beside closed. Remove it"
        if arm.only_if and part.method.kind == "list":
            yield f"arms[{index}].only_if", "cannot be met by a prepared list. Use blocks"
    if len(part.arms) > 1 and len(part.open_arms) < 2:
        stop = (
            "Give the randomisation closed = true" if part.section else "Switch randomisation off"
        )
        yield "arms", f"has fewer than two that are open. {stop} instead"
    for name, count in Counter(arm.name for arm in part.arms).items():
        if count > 1 and any(arm.closed for arm in part.arms if arm.name == name):
            yield "arms", f'has "{name}" twice. To open it again, remove `closed`'
    for index, stratum in enumerate(part.ratios, 1):
        key = f"ratios[{index}]"
        if not simple or part.treatments:
            yield key, f"goes {_ONLY_SIMPLE}, and with [[arms]]. Remove it"
        elif set(stratum.arms) != set(part.open_arms) or min(stratum.arms.values()) <= 0:
            yield f"{key}.arms", f"needs a ratio above 0 for just {', '.join(part.open_arms)}"
    for name in ("eligibility", "caps"):
        if len({each.name for each in getattr(part, name)}) < len(getattr(part, name)):
            yield name, "has two of the same name. Rename one"


def subset_problems(part: Protocol) -> Faults:
    """The method's settings must also suit the fewest arms that a patient could be offered."""
    sure = [arm.name for arm in part.arms if not arm.closed and (arm.required or not arm.only_if)]
    others = [name for name in part.open_arms if name not in sure]
    for more in combinations(others, max(2 - len(sure), 0)) if part.arms and others else ():
        available = [name for name in part.open_arms if name in (*sure, *more)]
        try:
            part.design_for(available)
        except engine.DesignError as error:
            key, cause = error.problems[0]
            yield (
                key,
                f"does not suit a patient who can have only {' or '.join(available)}: {cause}",
            )
            return


def further_problems(part: Protocol) -> Faults:
    section, earlier = part.section, earlier_parts(part)
    assert section is not None and part.anchor is not None
    if part.joins and section.within_days is not None:
        yield "within_days", "applies to `after` only. Remove it"
    if part.joins and part.anchor.pack_first:
        yield "with", 'cannot join supply = "packs", which is reported afterwards. Use `after`'
    together = [*part.anchors()] if part.joins else []
    first = next((each for each in together if not each.joins), None)
    for index, question in enumerate(part.questions, 1):
        for other in (p for p in first.group if p.randomisation in earlier) if first else ():
            if question.name.casefold() in (q.name.casefold() for q in other.questions):
                yield f"questions[{index}].name", "is asked earlier in the same call. Rename one"
    for index, factor in enumerate(part.levelled, 1):
        hidden = factor.name in earlier and earlier[factor.name].blinded
        if hidden and (not part.blinded or part.method.kind == "list"):
            cause = "an open allocation, or the use of a list, would give that arm away"
            yield (
                factor_key(part, index, "name"),
                f"is a blinded randomisation, and {cause}. Remove it",
            )
    for index, arm in enumerate(part.arms, 1):
        if arm.sequence:
            yield f"arms[{index}].sequence", "is for the main randomisation only. Remove it"
    yield from _kit_problems(part, earlier)


def _kit_problems(part: Protocol, earlier: dict[str, Protocol]) -> Faults:
    given = part.section.kits.model_fields_set if part.section and part.section.kits else set()
    for key in sorted(given - {"supply", "count", "type", "rules"}):
        yield f"kits.{key}", "is for the main randomisation only. Remove it"
    if part.pack_first:
        yield "kits.supply", 'can be "packs" in the main randomisation only. Use "kits"'
    for other in (each for each in earlier.values() if each.uses_kits and part.uses_kits):
        name = other.randomisation
        for kind in sorted(part.largest_doses.keys() & other.largest_doses.keys()):
            yield "kits.type", f'"{kind}" is a type of kit in {name} too. Choose another'
        for product in sorted({*part.products} & {*other.products}):
            yield "arms", f'has "{product}", as {name} does. Rename it, so that their kits differ'
