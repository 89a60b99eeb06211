"""A simulation's allocations, laid out as the unblinded export of a real trial is."""

from collections.abc import Callable, Iterator

from engine.simulation import allocations
from ivrs.files.allocation_fields import (
    SUBJECT_FIELDS,
    arm_field,
    evidence_fields,
    evidence_values,
    factor_fields,
    question_field,
)
from ivrs.files.datasets import as_text
from ivrs.files.delimited import csv_chunks
from ivrs.simulation.runs import Candidate


def allocations_csv(candidate: Candidate, progress: Callable[[int], object]) -> Iterator[bytes]:
    """`progress` is told of each further replicate."""
    protocol = candidate.protocol
    fields = [
        *SUBJECT_FIELDS,
        *map(question_field, protocol.questions),
        *factor_fields(protocol),
        arm_field(protocol),
        *evidence_fields(protocol),
    ]
    return csv_chunks(["replicate", *(each.name for each in fields)], _rows(candidate, progress))


def _rows(candidate: Candidate, progress: Callable[[int], object]) -> Iterator[list[str]]:
    """Only levels are simulated, so a question has an answer only where that is its level."""
    protocol = candidate.protocol
    answered = [question.name if question.options else "" for question in protocol.questions]
    factors = [factor.name for factor in protocol.factors]
    arms = len(protocol.arm_names)
    for replicate, made in allocations(candidate.plan):
        values = (
            *(replicate, made.number, made.number, made.levels["site"], None, "simulation", None),
            *(False, False),
            *map(made.levels.get, answered),
            *map(made.levels.get, factors),
            made.arm,
            *evidence_values(made, arms),
        )
        yield list(map(as_text, values))
        if made.number == candidate.plan.subjects:
            progress(1)
