"""Reports that count a randomisation's subjects by arm."""

from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

from sqlalchemy import func, select

from ivrs.actions.allocation.lists import allowed_levels
from ivrs.actions.core.access import Actor
from ivrs.actions.core.gateway import Work
from ivrs.actions.oversight.entrants import by_period, entrants
from ivrs.actions.oversight.report_table import Table
from ivrs.actions.setup.randomisations import arms_of
from ivrs.protocol import Protocol
from ivrs.store.allocations import Allocation


def balance(work: Work, actor: Actor, part: Protocol) -> Table:
    """Each period by its own factors."""
    own, arms = entrants(actor, part.randomisation), arms_of(work, part.id, part.randomisation)
    periods = by_period(work, part)
    several = len(periods) > 1

    def counted(*columns: Any) -> Counter[tuple[Any, ...]]:
        key = own.counted(*columns, Allocation.arm).subquery().columns
        found = work.session.execute(select(*key, func.count()).group_by(*key))
        return Counter({tuple(row[:-1]): row[-1] for row in found})

    def by_arm(counts: Counter[tuple[Any, ...]], *key: object) -> list[int]:
        row = [counts[(*key, arm)] for arm in arms]
        return [*row, sum(row)]

    names = {factor.name for then in periods.values() for factor in then.factors}
    levelled = {
        n: counted(Allocation.period, own.levels[n].as_string().label("level")) for n in names
    }
    totals, rows = counted(Allocation.period), list[list[object]]()
    for period, then in periods.items():
        rows += [[period, "All subjects", "", *by_arm(totals, period)]] * several
        for name, allowed in allowed_levels(work, then).items():
            met = sorted(level for its, level, _ in levelled[name] if its == period)
            rows += [
                [*[period] * several, name, level, *by_arm(levelled[name], period, level)]
                for level in dict.fromkeys([*allowed, *met])
            ]
        for name in (factor.name for factor in then.factors if then.is_numeric(factor)):
            means = [_mean(levelled[name], period, group) for group in (*zip(arms), arms)]
            rows.append([*[period] * several, name, "Mean", *means])
    total = [*["All"] * several, "All subjects", "", *by_arm(counted())]
    return Table([*["Period"] * several, "Factor", "Level", *arms, "Total"], rows, total)


def _mean(counts: Counter[tuple[Any, ...]], period: int, arms: Sequence[str]) -> str:
    met = [(Decimal(v), n) for (its, v, arm), n in counts.items() if its == period and arm in arms]
    return f"{sum(value * n for value, n in met) / sum(n for _, n in met):.2f}" if met else ""


def concurrent_controls(work: Work, actor: Actor, part: Protocol) -> Table:
    """The control is the required arm, or else the one that was listed first."""
    arms = arms_of(work, part.id, part.randomisation)
    control = next((arm.name for arm in part.arms if arm.required), arms[0])
    query = entrants(actor, part.randomisation).counted(Allocation.arm, Allocation.available)
    found = Counter((arm, frozenset(available)) for arm, available in work.session.execute(query))

    def given(arm: str, *beside: str) -> int:
        return sum(n for (its, offered), n in found.items() if its == arm and offered >= {*beside})

    rows = [
        [arm, given(arm), given(arm, control), control, given(control), given(control, arm)]
        for arm in arms
        if arm != control
    ]
    header = ["Arm", "Subjects", "Concurrent subjects"]
    return Table([*header, "Control", "Controls", "Concurrent controls"], rows)
