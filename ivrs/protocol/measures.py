"""Numbers and ages, and the levels into which cuts divide them."""

import calendar
from bisect import bisect_right
from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from itertools import pairwise

from ivrs.protocol.questions import Question


def plain(number: Decimal) -> str:
    """The number without exponent or trailing zeros."""
    return format(number.normalize() + 0, "f")


def age(born: date, today: date) -> Decimal:
    """Years completed, and the part of the next one. 29 February falls on 1 March."""

    def birthday(year: int) -> date:
        if (born.month, born.day) == (2, 29) and not calendar.isleap(year):
            return date(year, 3, 1)
        return born.replace(year=year)

    year = today.year if birthday(today.year) <= today else today.year - 1
    last, following = birthday(year), birthday(year + 1)
    return year - born.year + Decimal((today - last).days) / (following - last).days


def measure(question: Question, answer: str, today: date) -> Decimal:
    """What cuts and ranges compare: the number itself, or for a date the age on the day."""
    return age(date.fromisoformat(answer), today) if question.type == "date" else Decimal(answer)


def within(question: Question, value: Decimal, low: Decimal | None, high: Decimal | None) -> bool:
    """Both ends count. Someone is 85 until their 86th birthday."""
    if low is not None and value < low:
        return False
    if high is None:
        return True
    return value < high + 1 if question.type == "date" and high == int(high) else value <= high


def cut_levels(cuts: Sequence[Decimal]) -> tuple[str, ...]:
    """[40, 60] gives "<40", "40-<60" and "60+"."""
    names = [plain(cut) for cut in cuts]
    middle = (f"{low}-<{high}" for low, high in pairwise(names))
    return (f"<{names[0]}", *middle, f"{names[-1]}+")


def cut_level(cuts: Sequence[Decimal], value: Decimal) -> str:
    return cut_levels(cuts)[bisect_right(cuts, value)]


def is_level(question: Question, answer: str) -> bool:
    """Whether a level such as "<40" was given in place of the number or date itself."""
    return question.type in ("number", "date") and ("<" in answer or answer.endswith("+"))
