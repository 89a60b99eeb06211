"""The questions on which a patient's eligibility, arms, ratios and levels hang, and the answers
to them that a trial file tells apart."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from math import ceil

from engine.simulation.plan import MADE_UP_VALUES
from ivrs.protocol import Protocol, Question, measures
from ivrs.protocol.answers import BadAnswer, Ineligible, check_eligible, read_typed
from ivrs.protocol.conditions import Facts, holds, named_in
from ivrs.protocol.definition import PLACES
from ivrs.protocol.sections import Bounds, Condition, Wanted

_DAYS_IN = {"years": Decimal("365.25"), "days": Decimal(1)}
_MINUTES_IN = {"days": 24 * 60, "hours": 60}


def is_elapsed(question: Question) -> bool:
    """Whether it counts the days or hours since a date, where others give an age."""
    return question.dated and question.counts != "years"


def is_plain(part: Protocol) -> bool:
    """Whether a patient's levels, each from an answer of its own, are all that matters."""
    unusual = (q.only_if or q.type == "datetime" or is_elapsed(q) for q in part.factor_questions)
    return not (part.anchor or _deciding(part) or any(unusual))


def differs_by_patient(part: Protocol) -> bool:
    """Whether two subjects could be drawn among different arms, or by different ratios."""
    return bool(part.ratios) or any(arm.only_if and not arm.closed for arm in part.arms)


def answer_at(question: Question, value: Decimal, today: date) -> str:
    """An answer that measures this much as `today` begins, or an age that is within days of it."""
    if not question.dated:
        return measures.plain(value)
    now = datetime.combine(today, time(), UTC)
    if question.type == "datetime" and is_elapsed(question):
        then = now - timedelta(minutes=ceil(value * _MINUTES_IN[question.counts]))
    else:
        then = now - timedelta(ceil(value * _DAYS_IN[question.counts]))
    return then.date().isoformat() if question.type == "date" else then.isoformat("T", "minutes")


@dataclass
class Item:
    """One question, with all that is tested of its answer."""

    part: Protocol
    question: Question
    now: datetime
    wanted: list[Wanted] = field(default_factory=list)
    cuts: list[tuple[Decimal, ...]] = field(default_factory=list)
    numeric: bool = False
    """Whether a method balances its very value."""
    _kept: dict[tuple[object, ...], str] = field(default_factory=dict)

    def stored(self, text: str) -> str:
        """Raises BadAnswer. Days and hours are given as their number, not as a date."""
        if is_elapsed(self.question) and not measures.is_level(self.question, text):
            try:
                text = answer_at(self.question, Decimal(text), self.now)
            except (ArithmeticError, ValueError):
                raise BadAnswer(f"Give the number of {self.question.counts}.") from None
        elif self.question.type == "datetime" and len(text) == len("2000-01-01"):
            text += "T00:00"
        return read_typed(self.part, self.question, text, self.now)

    def kept(self, answer: str) -> str:
        """The first answer seen that the trial treats just as it does this one."""
        question = self.question
        if not question.measured or measures.is_level(question, answer):
            return answer
        facts, named = Facts({question.name: answer}, self.now), {question.name: question}
        tests = [holds(named, ({question.name: each},), facts) for each in self.wanted]
        return self._kept.setdefault((self._level(answer), self._eligible(answer), *tests), answer)

    def usual(self) -> dict[str, float]:
        """Equally likely choices or levels, and within a level equally likely bands. None of them
        rules a patient out by itself."""
        answers = list(dict.fromkeys(map(self.kept, self.question.options or self._near_ends())))
        answers = list(filter(self._eligible, answers)) or answers
        if self.numeric:
            answers = list(filter(self._eligible, dict.fromkeys(self._between(answers)))) or answers
        bands = Counter(map(self._level, answers))
        return {answer: 1 / bands[self._level(answer)] for answer in answers}

    def _level(self, answer: str) -> tuple[str, ...]:
        if not (self.cuts or self.numeric):
            return ()
        value = measures.measure(self.question, answer, self.now)
        own = [measures.number_level(self.question, value)] * self.numeric
        return (*(measures.cut_level(cuts, value) for cuts in self.cuts), *own)

    def _between(self, answers: Sequence[str]) -> Iterator[str]:
        """Evenly spread from the least of these to the greatest."""
        values = [measures.measure(self.question, answer, self.now) for answer in answers]
        low, high, places = min(values), max(values), self.question.decimals
        for step in range(MADE_UP_VALUES):
            value = low + (high - low) * step / (MADE_UP_VALUES - 1)
            value = value if self.question.dated else round(value, places)
            with suppress(BadAnswer):
                text = answer_at(self.question, value, self.now)
                yield read_typed(self.part, self.question, text, self.now)

    def _eligible(self, answer: str) -> bool:
        try:
            check_eligible(self.part, {self.question.name: answer}, self.now, None, self._unknown)
        except Ineligible:
            return False
        return True

    @property
    def _unknown(self) -> set[str]:
        return {*self.part.in_view, *self.part.parts}

    def _near_ends(self) -> Iterator[str]:
        """Sound answers at and around each value where something changes."""
        question, eligible = self.question, self.question.eligible
        ends = [Decimal(0), question.min, question.max, *(c for cuts in self.cuts for c in cuts)]
        ends += [eligible.min, eligible.max] if eligible else []
        for wanted in self.wanted:
            ends += dict(wanted).values() if isinstance(wanted, Bounds) else map(Decimal, wanted)
        if not question.dated:
            step = Decimal(1).scaleb(-question.decimals)
        else:
            by_minute = question.type == "datetime" and is_elapsed(question)
            step = 1 / Decimal((_MINUTES_IN if by_minute else _DAYS_IN)[question.counts])
        for end in (each for each in ends if each is not None):
            if isinstance(end, date):
                end = measures.measure(question, f"{end}T00:00+00:00", self.now)
            for value in (end // step * step + n * step + m for m in (0, 1) for n in range(-3, 4)):
                with suppress(BadAnswer, OverflowError):
                    yield read_typed(
                        self.part, question, answer_at(question, value, self.now), self.now
                    )


class Asked:
    """For one randomisation, with the earlier ones on which it depends."""

    def __init__(self, part: Protocol, today: date) -> None:
        self.part, self.now = part, datetime.combine(today, time(), UTC)
        self.chain = _chain(part)
        """In the order in which they are made. The last is `part`."""
        self.items: dict[str, Item] = {}
        """By column. One that a later randomisation asks again is `randomisation.question`."""
        self.places: dict[str, list[str]] = {place: [] for place in PLACES}
        """The sites and countries that conditions name."""
        for each in reversed(self.chain):
            for factor in each.levelled:
                if item := self._item(each, factor.name):
                    item.cuts += [factor.cuts] if factor.cuts else []
                    item.numeric |= each.is_numeric(factor)
            self._note(each, _deciding(each))

    @property
    def ages_note(self) -> str:
        aged = any(e.question.dated and not is_elapsed(e.question) for e in self.items.values())
        return f" Ages are as on {self.now.date()}." * aged

    def is_needed(self, column: str) -> bool:
        """Whether a file of subjects must have it. Other answers can be made up."""
        return any(self.items[column].question is each for each in self.part.factor_questions)

    def _note(self, part: Protocol, conditions: Iterable[Condition]) -> None:
        for name, wanted in (e for each in conditions for table in each for e in table.items()):
            if item := self._item(part, name):
                item.wanted.append(wanted)
            elif name in PLACES and not isinstance(wanted, Bounds):
                self.places[name] += wanted

    def _item(self, part: Protocol, name: str) -> Item | None:
        asking = ((p, q) for p in (part, *part.anchors()) for q in p.questions if q.name == name)
        if (found := next(asking, None)) is None:
            return None
        owner, question = found
        if item := next((e for e in self.items.values() if e.question is question), None):
            return item
        column = f"{owner.randomisation}.{name}" if name in self.items else name
        item = self.items[column] = Item(owner, question, self.now)
        self._note(owner, [question.only_if])
        return item


def _deciding(part: Protocol) -> list[Condition]:
    found = [arm.only_if for arm in part.arms if not arm.closed]
    found += [each.only_if for each in part.eligibility] + [each.only_if for each in part.ratios]
    return list(filter(None, [*found, part.section.only_if if part.section else ()]))


def _chain(part: Protocol) -> Sequence[Protocol]:
    needed = {part.randomisation}
    for name, each in reversed(part.parts.items()):
        if name in needed:
            needed |= named_in(each.conditions()) | {factor.name for factor in each.levelled}
            needed |= {anchor.randomisation for anchor in each.anchors()}
    return [each for name, each in part.parts.items() if name in needed]
