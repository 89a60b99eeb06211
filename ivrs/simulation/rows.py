"""A simulation's allocations, laid out as the unblinded export of a real trial is."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import engine
from engine.simulation import allocations
from ivrs.files.allocation_fields import (
    SUBJECT_FIELDS,
    evidence_fields,
    evidence_values,
    question_field,
)
from ivrs.files.datasets import as_text
from ivrs.files.delimited import csv_chunks
from ivrs.files.exports import columns
from ivrs.protocol import Protocol
from ivrs.simulation.runs import Candidate


class _Row(NamedTuple):
    replicate: int
    period: int
    available: tuple[str, ...]
    made: engine.Allocation
    levels: Mapping[str, str]
    arm: str
    manual: bool = False

    @property
    def evidence(self) -> Mapping[str, object]:
        return self.made.to_dict()


def allocations_csv(candidate: Candidate, progress: Callable[[int], object]) -> Iterator[bytes]:
    """`progress` is told of each further replicate."""
    schedule, part = candidate.schedule, candidate.protocol
    periods = {s.period: s.casemix.part for s in schedule.stages} if schedule else {1: part}
    arms, part = schedule.arms if schedule else part.arm_names, periods[len(periods)]
    found = [_subject(part), *columns.factors(periods).values(), columns.arm(part, arms)]
    found.append(_evidence(part, arms))
    if schedule or part.varies_arms or part.anchor:
        found.append(columns.offer(arms, blind=False))
    found.append(columns.p_values(periods))
    lines = (
        [as_text(value) for each in found for value in each.values(row)]
        for row in _rows(candidate, progress)
    )
    header = [field.name for each in found for field in each.fields]
    return csv_chunks(["replicate", *header], lines)


def _subject(part: Protocol) -> columns.Columns:
    """Led by the replicate's number. A question has an answer only where that is its level."""

    def values(row: _Row) -> Iterator[object]:
        number, levels = row.made.number, row.levels
        yield from (row.replicate, number, number, levels["site"], None, "simulation", None)
        yield from (False, False)
        for name, options in answered:
            yield levels[name] if levels.get(name) in options else None

    answered = [(question.name, question.options) for question in part.questions]
    return columns.Columns([*SUBJECT_FIELDS, *map(question_field, part.questions)], values)


def _evidence(part: Protocol, arms: Sequence[str]) -> columns.Columns:
    return columns.Columns(
        evidence_fields(part, arms),
        lambda row: evidence_values(row.made, len(arms), list(map(arms.index, row.available))),
    )


def _rows(candidate: Candidate, progress: Callable[[int], object]) -> Iterator[_Row]:
    if schedule := candidate.schedule:
        for replicate in range(schedule.replicates):
            for each in schedule.run(replicate).entrants:
                scope, made = (each.stage.period, each.case.available), each.made
                yield _Row(replicate + 1, *scope, made, made.levels, made.arm)
            progress(1)
        return
    for replicate, made in allocations(candidate.plan):
        yield _Row(replicate, 1, candidate.protocol.open_arms, made, made.levels, made.arm)
        if made.number == candidate.plan.subjects:
            progress(1)
