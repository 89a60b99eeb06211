"""The columns in which allocations are written, whether real or simulated."""

from collections.abc import Iterator, Sequence

import engine
from ivrs.files.datasets import YES_NO, Field, Kind
from ivrs.protocol import Protocol
from ivrs.protocol.questions import Question

SUBJECT_FIELDS = (
    Field("number", "Place in the trial, from 1", "whole"),
    Field("subject", "Subject identifier"),
    Field("site", "Site identifier"),
    Field("randomised_at", "Time of randomisation (UTC)", "time"),
    Field("channel", "How the subject was entered"),
    Field("kit", "Kits given at randomisation"),
    Field("manual", "Allocated outside the gateway", "category", YES_NO),
    Field("in_error", "Marked as randomised in error", "category", YES_NO),
)
_KINDS: dict[str, Kind] = {"number": "number", "date": "date", "datetime": "time", "text": "text"}


def question_field(question: Question, *, decrypt: bool = True) -> Field:
    label = question.title() if question.label else next(iter(question.ask.values()))
    if question.encrypt and not decrypt:
        return Field(question.name, f"{label} (encrypted)")
    label += " (UTC)" * (question.type == "datetime")
    levels = YES_NO if question.type == "yes_no" else question.options
    return Field(question.name, label, _KINDS.get(question.type, "category"), levels)


def factor_fields(protocol: Protocol) -> Iterator[Field]:
    for factor in protocol.levelled:
        levels = protocol.levels_of(factor) or ()
        levels = YES_NO if levels == YES_NO[::-1] else levels
        kind: Kind = "category" if levels else "number" if protocol.is_numeric(factor) else "text"
        yield Field(f"factor_{factor.name}", f"Level of the factor {factor.name}", kind, levels)


def arm_field(protocol: Protocol) -> Field:
    return Field("arm", "Arm", "category", protocol.arm_names)


def evidence_fields(protocol: Protocol, numbered: Sequence[str] = ()) -> list[Field]:
    """What `--unblinded` adds after the arm. `evidence_values` gives their values.

    The arms are `numbered` in that order, or else in the trial file's.
    """
    arms = list(enumerate(numbered or protocol.arm_names, 1))
    score = (
        "Votes for" if protocol.method.kind == "sufficient_balance" else "Imbalance score (G) of"
    )
    return [
        Field("virtual_arm", "Virtual arm, from 1", "whole"),
        *(Field(f"score_{k}", f"{score} {arm}", "number") for k, arm in arms),
        *(Field(f"probability_{k}", f"Probability (P) of {arm}", "number") for k, arm in arms),
        Field("draw", "The random number, from 0 to under 1", "number"),
        Field("block_number", "Block, within the stratum", "whole"),
        Field("block_size", "Size of the block", "whole"),
        Field("block_position", "Place in the block, or in the stratum's list", "whole"),
    ]


def evidence_values(
    made: engine.Allocation, arms: int, available: Sequence[int] = ()
) -> tuple[object, ...]:
    """`available` has the place, from 0, of each arm that it was drawn among: by default, all."""
    places = available or range(arms)
    scores = dict(zip(places, made.scores or (), strict=False))
    chances = dict(zip(places, made.probabilities or (), strict=False))
    return (
        made.virtual_arm,
        *map(scores.get, range(arms)),
        *(chances.get(place) if place in places else 0.0 for place in range(arms)),
        *(made.draw, made.block_number, made.block_size, made.block_position),
    )
