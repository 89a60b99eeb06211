"""The allocations export: one row for each subject, in order."""

from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import Any

from sqlalchemy import and_

import engine
from ivrs.actions.subjects import decrypted, visible
from ivrs.files.datasets import YES_NO, Dataset, Field, Kind, as_text
from ivrs.files.exports.view import View
from ivrs.protocol import Protocol
from ivrs.protocol.questions import Question
from ivrs.protocol.wording import MASK
from ivrs.store.kits import Dispensing, Kit
from ivrs.store.sites import Site
from ivrs.store.subjects import Subject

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
_KINDS: dict[str, Kind] = {"number": "number", "date": "date", "text": "text"}


def question_field(question: Question, *, decrypt: bool = True) -> Field:
    label = question.title() if question.label else next(iter(question.ask.values()))
    if question.encrypt and not decrypt:
        return Field(question.name, f"{label} (encrypted)")
    levels = YES_NO if question.type == "yes_no" else question.options
    return Field(question.name, label, _KINDS.get(question.type, "category"), levels)


def factor_fields(protocol: Protocol) -> Iterator[Field]:
    for factor in protocol.factors:
        levels = protocol.levels_of(factor) or ()
        levels = YES_NO if levels == YES_NO[::-1] else levels
        kind: Kind = "category" if levels else "text"
        yield Field(f"factor_{factor.name}", f"Level of the factor {factor.name}", kind, levels)


def arm_field(protocol: Protocol) -> Field:
    return Field("arm", "Arm", "category", protocol.arm_names)


def evidence_fields(protocol: Protocol) -> list[Field]:
    """What `--unblinded` adds after the arm. `evidence_values` gives their values."""
    arms = list(enumerate(protocol.arm_names, 1))
    return [
        Field("virtual_arm", "Virtual arm, from 1", "whole"),
        *(Field(f"score_{k}", f"Imbalance score (G) of {arm}", "number") for k, arm in arms),
        *(Field(f"probability_{k}", f"Probability (P) of {arm}", "number") for k, arm in arms),
        Field("draw", "The random number, from 0 to under 1", "number"),
        Field("block_number", "Block, within the stratum", "whole"),
        Field("block_size", "Size of the block", "whole"),
        Field("block_position", "Place in the block, or in the stratum's list", "whole"),
    ]


def evidence_values(made: engine.Allocation, arms: int) -> tuple[object, ...]:
    blanks = (None,) * arms
    return (
        made.virtual_arm,
        *(made.scores or blanks),
        *(made.probabilities or blanks),
        *(made.draw, made.block_number, made.block_size, made.block_position),
    )


def shown_levels(view: View, levels: Mapping[str, str]) -> list[str]:
    """Without cuts, the level of an encrypted answer is the answer itself."""
    protocol = view.protocol
    private = () if view.decrypt else [q.name for q in protocol.questions if q.encrypt]
    return [MASK if f.name in private and not f.cuts else levels[f.name] for f in protocol.factors]


def allocations(view: View) -> Dataset:
    protocol = view.protocol
    fields = [
        *SUBJECT_FIELDS,
        *(question_field(question, decrypt=view.decrypt) for question in protocol.questions),
        *factor_fields(protocol),
    ]
    if view.unblinded or not protocol.blinded:
        fields.append(arm_field(protocol))
    forcing = view.unblinded and any(each.kits.shortage == "force" for each in view.versions)
    if view.unblinded:
        fields += evidence_fields(protocol)
    if forcing:
        label = "The arm that was drawn, if it was out of stock"
        fields.append(Field("first_choice", label, "category", protocol.arm_names))
    return Dataset("allocations", fields, _rows(view, forcing))


def _subjects(view: View) -> Iterator[tuple[Any, str]]:
    """Each subject with their first kits. What may not be shown is not even fetched."""
    s = Subject
    columns: list[Any] = [s.number, s.identifier, Site.identifier.label("site"), s.randomised_at]
    columns += [s.channel, s.manual, s.in_error, s.answers, s.levels, Kit.code]
    if view.unblinded or not view.protocol.blinded:
        columns.append(s.arm)
    if view.unblinded:
        columns.append(s.evidence)
    first = and_(
        Dispensing.subject_id == s.id, Dispensing.occasion == 0, Dispensing.deallocated_at.is_(None)
    )
    query = (
        visible(view.actor)
        .with_only_columns(*columns)
        .join(Site, Site.id == s.site_id)
        .outerjoin(Dispensing, first)
        .outerjoin(Kit, Kit.id == Dispensing.kit_id)
        .order_by(s.number)
    )
    for _, same in groupby(view.stream(query), key=lambda row: row.number):
        rows = list(same)
        yield rows[0], " ".join(sorted(row.code for row in rows if row.code))


def _rows(view: View, forcing: bool) -> Iterator[list[str]]:
    protocol = view.protocol
    arms = len(protocol.arm_names)
    for s, kits in _subjects(view):
        answers = decrypted(view.work.keys, protocol, s.answers) if view.decrypt else s.answers
        values = [s.number, s.identifier, s.site, s.randomised_at, s.channel, kits]
        values += [s.manual, s.in_error]
        values += [answers.get(question.name) for question in protocol.questions]
        values += shown_levels(view, s.levels)
        if view.unblinded or not protocol.blinded:
            values.append(s.arm)
        if view.unblinded:
            made = engine.Allocation.from_dict(s.evidence)
            values += evidence_values(made, arms)
            values += [made.first_choice] * forcing
        yield list(map(as_text, values))
