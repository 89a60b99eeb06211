"""The geometry of the recruitment chart, in per cent of its width and height."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import count

_SHORTEST = timedelta(days=6)


@dataclass(frozen=True)
class Chart:
    points: str
    levels: list[tuple[float, int]]
    days: list[tuple[float, date]]
    target: float | None


def recruitment_chart(by_day: Mapping[date, int], today: date, target: int | None) -> Chart:
    """The running total, from the day before the first subject until today."""
    end = max(today, max(by_day))
    start = min(min(by_day) - timedelta(days=1), end - _SHORTEST)
    total = sum(by_day.values())
    most = max(total, target or 0)
    steps = (size * 10**power for power in count() for size in (1, 2, 5))
    step = next(step for step in steps if step * 5 >= most)
    top: int = -(-most // step) * step

    def x(day: date) -> float:
        return round(100 * (day - start).days / (end - start).days, 2)

    def y(subjects: int) -> float:
        return round(100 - 100 * subjects / top, 2)

    points, so_far = [(start, 0)], 0
    for day, subjects in sorted(by_day.items()):
        points += [(day - timedelta(days=1), so_far), (day, so_far + subjects)]
        so_far += subjects
    middle = start + timedelta(days=(end - start).days // 2)
    return Chart(
        " ".join(f"{x(day)},{y(n)}" for day, n in dict.fromkeys([*points, (end, total)])),
        [(y(level), level) for level in range(0, top + 1, step)],
        [(x(day), day) for day in (start, middle, end)],
        y(target) if target else None,
    )
