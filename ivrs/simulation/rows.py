"""A simulation's allocations, laid out as the unblinded export of a real trial is."""

from collections.abc import Callable, Iterator

from engine.simulation import allocations
from ivrs.files.datasets import as_text
from ivrs.files.delimited import csv_chunks
from ivrs.simulation.runs import Candidate


def allocations_csv(candidate: Candidate, progress: Callable[[int], object]) -> Iterator[bytes]:
    """`progress` is told of each further replicate."""
    protocol = candidate.protocol
    arms = range(1, len(protocol.arm_names) + 1)
    header = [
        *("replicate", "number", "subject", "site", "randomised_at", "channel", "kit"),
        *("manual", "in_error"),
        *(question.name for question in protocol.questions),
        *(f"factor_{factor.name}" for factor in protocol.factors),
        *("arm", "virtual_arm"),
        *(f"score_{arm}" for arm in arms),
        *(f"probability_{arm}" for arm in arms),
        *("draw", "block_number", "block_size", "block_position"),
    ]
    return csv_chunks(header, _rows(candidate, progress))


def _rows(candidate: Candidate, progress: Callable[[int], object]) -> Iterator[list[str]]:
    """Only levels are simulated, so a question has an answer only where that is its level."""
    protocol = candidate.protocol
    answered = [question.name if question.options else "" for question in protocol.questions]
    factors = [factor.name for factor in protocol.factors]
    blanks = (None,) * len(protocol.arm_names)
    for replicate, made in allocations(candidate.plan):
        values = (
            *(replicate, made.number, made.number, made.levels["site"], None, "simulation", None),
            *(False, False),
            *map(made.levels.get, answered),
            *map(made.levels.get, factors),
            *(made.arm, made.virtual_arm),
            *(made.scores or blanks),
            *(made.probabilities or blanks),
            *(made.draw, made.block_number, made.block_size, made.block_position),
        )
        yield list(map(as_text, values))
        if made.number == candidate.plan.subjects:
            progress(1)
