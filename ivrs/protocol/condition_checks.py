"""A condition that names nothing, or that no eligible patient could meet."""

from collections.abc import Iterator, Mapping, Sequence
from decimal import ROUND_FLOOR, Decimal, InvalidOperation

from phonenumbers import SUPPORTED_REGIONS

from ivrs.protocol import measures
from ivrs.protocol.conditions import fits, is_among
from ivrs.protocol.definition import PLACES, Protocol
from ivrs.protocol.faults import Faults
from ivrs.protocol.questions import Question
from ivrs.protocol.sections import Bounds, Condition, Wanted

_MOST_TRIES = 2000  # combinations of tables, after which a condition is taken to be possible
_Chosen = Mapping[str, tuple[Wanted, ...]]


def condition_problems(part: Protocol) -> Faults:
    keyed = list(_keyed(part))
    faults = [
        (key, problem)
        for key, condition, unasked in keyed
        for table in condition
        for name, wanted in table.items()
        if (problem := _entry_problem(part, name, wanted, unasked))
    ]
    yield from faults
    if faults or any(any(condition_problems(each)) for each in part.anchors()):
        return
    rules = criteria_of(part)
    if not can_hold(part, rules):
        rules = []  # each is then tried on its own, and the last with all before it
        clash = [key for key, _, _ in keyed if key.startswith(("eligibility", "only_if"))][-1]
        yield clash, "leaves nobody eligible. Check it against the questions and the other criteria"
    for key, condition, _ in keyed:
        others = [] if key.startswith(("eligibility", "only_if")) else rules
        for number, table in enumerate(condition, 1):
            if not can_hold(part, [(table,), *others]):
                which = f"has a table, number {number}, that " * (len(condition) > 1)
                yield key, f"{which}can never hold for an eligible patient. Check its values"


def criteria_of(part: Protocol) -> list[Condition]:
    """What every eligible patient meets, beside each question's own limits."""
    return [c for key, c, _ in _keyed(part) if key.startswith(("eligibility", "only_if"))]


def _keyed(part: Protocol) -> Iterator[tuple[str, Condition, set[str]]]:
    """Each with its key, and the names that are not yet known when it is tested."""
    together = {each.randomisation for each in _call(part)}
    for index, question in enumerate(part.questions):
        later = {each.name for each in part.questions[index:]}
        yield f"questions[{index + 1}].only_if", question.only_if, later | together
    if part.section and part.section.only_if:
        yield "only_if", part.section.only_if, set()
    for name in ("eligibility", "arms", "caps", "ratios"):
        for index, each in enumerate(getattr(part, name), 1):
            yield f"{name}[{index}].only_if", each.only_if, set()


def _call(part: Protocol) -> Sequence[Protocol]:
    return next(each for each in (part, *part.anchors()) if not each.joins).group


def earlier_parts(part: Protocol) -> dict[str, Protocol]:
    names = list(part.parts)
    return {name: part.part(name) for name in names[: names.index(part.randomisation)]}


def _entry_problem(part: Protocol, name: str, wanted: Wanted, unasked: set[str]) -> str:
    visits = {question.name for question in part.whole.visit_questions}
    questions = {n: q for n, q in part.in_view.items() if n not in visits or q in part.questions}
    question, earlier = questions.get(name), earlier_parts(part)
    if question is None and name not in (*PLACES, *earlier):
        names = ", ".join(n for n in (*questions, *PLACES, *earlier) if n not in unasked)
        return f'names "{name}", which is nothing here. Use one of: {names}'
    if name in unasked:
        return f'names "{name}", which is not known until later in the call. Reorder them'
    if question is not None and question.type == "text":
        return f'names "{name}", a text question, which a phone cannot ask. Make it a choice'
    if question is not None and question.measured:
        if isinstance(wanted, Bounds) or (not question.dated and all(map(_is_number, wanted))):
            return ""
        return f"needs a range for {name}, such as {{ min = 18, below = 80 }}"
    if isinstance(wanted, Bounds):
        return f"gives a range for {name}, which is no number or date. List its values"
    if question is None and name in earlier and earlier[name].blinded:
        return (
            f"names the arm in {name}, which is blinded. Whether it held would show that arm, "
            "so this cannot be done"
        )
    options = _options(part, name) if name != "site" else wanted
    if strange := [value for value in wanted if value not in options]:
        remedy = 'Use a code such as "GB"' if name == "country" else f"Use {' or '.join(options)}"
        return f'has "{strange[0]}", which {name} can never be. {remedy}'
    return ""


def _is_number(text: str) -> bool:
    try:
        return Decimal(text).is_finite()
    except InvalidOperation:
        return False


def _options(part: Protocol, name: str) -> Sequence[str]:
    if question := part.in_view.get(name):
        return question.options
    return sorted(SUPPORTED_REGIONS) if name == "country" else part.part(name).arm_names


def can_hold(part: Protocol, conditions: Sequence[Condition]) -> bool:
    """Whether one patient could meet them all. An answer implies that its question was asked."""
    waiting: list[tuple[_Chosen, Sequence[Condition]]] = [({}, [c for c in conditions if c])]
    for _ in range(_MOST_TRIES):
        if not waiting:
            return False
        chosen, left = waiting.pop()
        if not left:
            return True
        for table in left[0]:
            more = {name: (*chosen.get(name, ()), wanted) for name, wanted in table.items()}
            if all(_has_value(part, name, wants) for name, wants in more.items()):
                new = [part.in_view[n] for n in table if n in part.in_view and n not in chosen]
                waiting.append(
                    ({**chosen, **more}, [*left[1:], *(q.only_if for q in new if q.only_if)])
                )
    return True


def _has_value(part: Protocol, name: str, wants: Sequence[Wanted]) -> bool:
    question = part.in_view.get(name)
    if question is not None and question.measured:
        return any(all(fits(question, v, w) for w in wants) for v in edge_values(question, wants))
    allowed = [question.require] if question and question.require else []
    first = () if isinstance(wants[0], Bounds) else wants[0]
    return any(all(is_among(name, value, w) for w in (*wants, *allowed)) for value in first)


def edge_values(question: Question, wants: Sequence[Wanted]) -> Iterator[Decimal]:
    """The answers that an eligible patient could give at, or next to, the end of any range."""
    low, high = (b if isinstance(b, Decimal) else None for b in (question.min, question.max))
    low = Decimal(0) if low is None and not question.future else low
    limits = [(low, high), *([(e.min, e.max)] if (e := question.eligible) else [])]
    ends = {end for pair in limits for end in pair}
    for wanted in wants:
        ends |= (
            set(dict(wanted).values()) if isinstance(wanted, Bounds) else {*map(Decimal, wanted)}
        )
    whole = question.type == "number" or (question.type, question.counts) == ("date", "days")
    step = Decimal(1).scaleb(-question.decimals if whole else -3)
    for end in (end for end in ends if end is not None):
        near = (end / step).to_integral_value(ROUND_FLOOR) * step
        for value in (near - step, near, near + step, near + 1):
            if all(measures.within(question, value, *pair) for pair in limits):
                yield value


def named_places(protocol: Protocol, place: str) -> set[str]:
    """The sites, or the countries, that the file's conditions name."""
    conditions = (each for part in protocol.parts.values() for each in part.conditions())
    wanted = (table.get(place) for condition in conditions for table in condition)
    return {name for each in wanted if isinstance(each, tuple) for name in each}
