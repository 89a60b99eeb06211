"""Numbers, ages and elapsed times, and the levels into which cuts divide them.

Wherever `today` is taken, it may be the very moment, in the site's time. Hours need that.
"""

import calendar
from bisect import bisect_right
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta, timezone
from decimal import ROUND_FLOOR, Decimal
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


def day_of(today: date) -> date:
    return today.date() if isinstance(today, datetime) else today


def moment_on(at: datetime, day: date) -> datetime:
    """That instant, where the date was `day`. A site's time zone may have been corrected since."""
    zones = (timezone(timedelta(hours=hours)) for hours in (0, 14, -12))
    return next((local for zone in zones if (local := at.astimezone(zone)).date() == day), at)


def measure(question: Question, answer: str, today: date) -> Decimal:
    """What cuts and ranges compare: the number itself, or the time since a date."""
    if not question.dated:
        return Decimal(answer)
    then = datetime.fromisoformat(answer)
    if question.counts == "years":
        return age(then.date(), day_of(today))
    if question.type == "date":
        return Decimal((day_of(today) - then.date()).days)
    now = today if isinstance(today, datetime) else datetime.combine(today, time(), then.tzinfo)
    minutes = int(now.timestamp() - then.timestamp()) // 60
    minutes = minutes if question.future else max(minutes, 0)  # the ward's clock may be fast
    return Decimal(minutes) / (60 if question.counts == "hours" else 24 * 60)


def within(question: Question, value: Decimal, low: Decimal | None, high: Decimal | None) -> bool:
    """Both ends count. Someone is 85 until their 86th birthday."""
    if low is not None and value < low:
        return False
    if high is None:
        return True
    aged = question.dated and question.counts == "years"
    return value < high + 1 if aged and high == int(high) else value <= high


def cut_levels(cuts: Sequence[Decimal]) -> tuple[str, ...]:
    """[40, 60] gives "<40", "40-<60" and "60+"."""
    names = [plain(cut) for cut in cuts]
    middle = (f"{low}-<{high}" for low, high in pairwise(names))
    return (f"<{names[0]}", *middle, f"{names[-1]}+")


def cut_level(cuts: Sequence[Decimal], value: Decimal) -> str:
    return cut_levels(cuts)[bisect_right(cuts, value)]


def number_level(question: Question, value: Decimal) -> str:
    """The level of a number that is balanced without cuts. An age is the years completed."""
    if question.dated:
        value = value.quantize(Decimal(1 if question.counts == "years" else "0.01"), ROUND_FLOOR)
    return plain(value)


def is_level(question: Question, answer: str) -> bool:
    """Whether a level such as "<40" was given in place of the number or date itself."""
    return question.measured and ("<" in answer or answer.endswith("+"))
