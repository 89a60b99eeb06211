"""The statistician's workbook, with Viedoc's three sheets. It is unblinded, but holds no seed."""

from collections import Counter
from typing import Any

from ivrs.actions.allocation.lists import allowed_levels
from ivrs.actions.oversight.entrants import arms_vary, by_period, entrants
from ivrs.files.allocation_fields import SUBJECT_FIELDS
from ivrs.files.datasets import Dataset, Field
from ivrs.files.exports import columns
from ivrs.files.exports.configuration import configuration
from ivrs.files.exports.view import View
from ivrs.store.allocations import Allocation
from ivrs.store.subjects import Subject


def sheets(view: View) -> list[Dataset]:
    found = [
        configuration(view),
        _distribution(view, "Current distribution"),
        _slots(view, "Slots"),
    ]
    for each in view.further:
        name = each.randomisation
        found += [_distribution(each, f"Counts {name}"), _slots(each, f"Slots {name}")]
    return found


def _distribution(view: View, title: str) -> Dataset:
    """In each period, with corrected answers, and without subjects in error."""
    own, arms = entrants(view.actor, view.part.randomisation), view.arms
    periods = by_period(view.work, view.part)
    counted = {number: Counter[tuple[str, str, str]]() for number in periods}
    for period, arm, levels in view.stream(
        own.counted(Allocation.period, Allocation.arm, own.levels)
    ):
        counted[period].update((*pair, arm) for pair in [("All subjects", ""), *levels.items()])
    several = len(periods) > 1
    fields = [Field("factor", ""), Field("level", "")]
    fields += [Field(name, "", "whole") for name in (*arms, "total", *["period"] * several)]
    rows = []
    for period, part in periods.items():
        counts, strata = counted[period], [("All subjects", "")]
        for name, allowed in allowed_levels(view.work, part).items():
            strata += [(name, level) for level in allowed]
        shown = {part.method.scope, *(f.name for f in part.factors if not part.is_numeric(f))}
        strata += sorted({(name, level) for name, level, _ in counts if name in shown} - {*strata})
        for name, level in strata:
            row = [counts[name, level, arm] for arm in arms]
            rows.append([name, level, *map(str, [*row, sum(row), *[period] * several])])
    return Dataset(title, fields, rows)


def _slots(view: View, title: str) -> Dataset:
    """Each draw with the levels that it saw, whatever was corrected afterwards."""
    part, arms, a = view.part, view.arms, Allocation
    periods = by_period(view.work, part)
    factors = columns.factors(periods)
    wanted = ("number", "subject", "randomised_at", "manual", "in_error")
    facts = [field for field in SUBJECT_FIELDS if field.name in wanted]
    found = [columns.plain(*facts, Field("version", "", "whole"))]
    found += [factors.pop(factor.name) for factor in periods[1].factors]
    found += [columns.arm(part, arms), columns.evidence(part, arms, Field("first_choice", ""))]
    found += [columns.offer(arms, blind=False)] * arms_vary(view.work, part.id)
    found += [*factors.values(), columns.treatments(part), columns.p_values(periods)]
    own = entrants(view.actor, part.randomisation)
    stored: list[Any] = [a.number, Subject.identifier.label("subject"), own.when, own.in_error]
    stored += [a.manual, a.version, a.period, a.available, a.arm, a.evidence]
    query = own.query(*stored, a.evidence["levels"].label("levels")).order_by(a.number)
    return columns.dataset(title, found, view.stream(query))
