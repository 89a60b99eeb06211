"""events.csv: all that an allocation depends on, in the order in which it is to be replayed."""

import heapq
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

from sqlalchemy import select

from ivrs.actions.allocation import history
from ivrs.actions.core.audit import entries
from ivrs.actions.oversight.entrants import require_intact_history
from ivrs.actions.patients.subjects import decrypted
from ivrs.actions.setup.randomisations import first_versions, period_of
from ivrs.files.datasets import Dataset, Field, as_text
from ivrs.files.exports.view import View
from ivrs.protocol import Protocol
from ivrs.protocol.definition import MAIN, PLACES
from ivrs.store.allocations import Allocation
from ivrs.store.audit import AuditEntry
from ivrs.store.envelopes import Envelope
from ivrs.store.subjects import Amendment, Subject

_Event = dict[str, Any]

_FIELDS = (
    Field("event", "Place in the replay, from 1", "whole"),
    Field("kind", "What", "category", ("version", "allocation", "correction", "error", "close")),
    Field("at", "Time (UTC)", "time"),
    Field("audit_entry", "Its `sequence` in the audit trail", "whole"),
    Field("randomisation", "Randomisation"),
    Field("version", "Version of the trial file", "whole"),
    Field("period", "Period of the randomisation, from 1", "whole"),
    Field("number", "The allocation's place in its randomisation, from 1", "whole"),
    Field("subject", "The subject's present identifier"),
    Field("site", "Their site when they were allocated"),
    Field("country", "Its country then"),
    Field("day", "The site's date then, on which ages were taken", "date"),
    Field("how", "How", "category", ("drawn", "twin", "envelope", "pack", "manual")),
    Field("sibling_of", "The subject whose arm a twin was given"),
    Field("available", "The arms that were available, as a JSON list"),
    Field("arm", "The arm that was given"),
    Field("virtual_arm", "Virtual arm, from 1", "whole"),
    Field("first_choice", "The arm that was drawn, if it was out of stock"),
    Field("in_stock", "The arms that were in stock then, as a JSON list"),
    Field("draw", "The random number, from 0 to under 1", "number"),
    Field("generator_seed", "The seed that was given to Knuth's generator", "whole"),
    Field("block_number", "Block, within the stratum", "whole"),
    Field("block_size", "Size of the block", "whole"),
    Field("block_position", "Place in the block, or in the stratum's list", "whole"),
    Field("scores", "Each available arm's score, as a JSON list"),
    Field("probabilities", "Each available arm's probability, as a JSON list"),
)
_ALLOCATING = ("randomise", "record_manual", "randomise_further", "record_manual_further")


def events(view: View) -> Dataset:
    """Each randomisation is in the order of `ivrs verify`. The audit trail interleaves them."""
    parts = [part for version in view.versions for part in version.parts.values()]
    levels = dict.fromkeys(f.name for part in parts for f in part.levelled if f.name not in PLACES)
    answers = dict.fromkeys(question.name for part in parts for question in part.questions)
    fields = [
        *_FIELDS,
        *(Field(f"level_{name}", f"Level of {name}, from this event on") for name in levels),
        *(Field(f"answer_{name}", f"Answer to {name}, from this event on") for name in answers),
    ]

    def rows() -> Iterator[list[str]]:
        known = _Known.of(view)
        streams = [_milestones(view), *map(known.history, view.protocol.parts.values())]
        for place, event in enumerate(heapq.merge(*streams, key=itemgetter("audit_entry")), 1):
            event["event"] = place
            yield [_cell(event.get(field.name)) for field in fields]

    return Dataset("events", fields, rows())


def _cell(value: object) -> str:
    if isinstance(value, list):
        return json.dumps(value, ensure_ascii=False) if value else ""
    return as_text(value)


def _milestones(view: View) -> Iterator[_Event]:
    """A version has a row for each randomisation, which gives its period."""
    firsts = {name: first_versions(view.work, p) for name, p in view.protocol.parts.items()}
    noted = entries(view.actor).where(AuditEntry.action.in_(("load_trial", "close_trial")))
    for entry in view.work.session.scalars(noted.order_by(AuditEntry.sequence)).all():
        when = {"at": entry.at, "audit_entry": entry.sequence}
        if entry.action == "close_trial":
            yield {"kind": "close", **when}
            continue
        version = json.loads(entry.after)["version"]
        for name, begun in firsts.items():
            if period := period_of(begun, version):
                which = {"randomisation": name, "version": version, "period": period}
                yield {"kind": "version", **when, **which}


@dataclass(frozen=True)
class _Known:
    view: View
    identifiers: dict[int, str]
    by_envelope: set[int | None]
    audited: dict[tuple[str, int], int]  # each allocation's entry, by randomisation and number

    @classmethod
    def of(cls, view: View) -> "_Known":
        session, own = view.work.session, {"trial_id": view.actor.trial}
        made = entries(view.actor).where(AuditEntry.action.in_(_ALLOCATING))
        audited = {}
        for row in view.stream(made.with_only_columns(AuditEntry.sequence, AuditEntry.after)):
            after = json.loads(row.after)
            audited[after.get("randomisation", MAIN), after["number"]] = row.sequence
        names = session.execute(select(Subject.id, Subject.identifier).filter_by(**own))
        opened = session.scalars(select(Envelope.subject_id).filter_by(**own))
        return cls(view, dict(names.all()), set(opened), audited)

    def history(self, part: Protocol) -> Iterator[_Event]:
        if self.view.decrypt:
            require_intact_history(self.view.work, part)
        for each in history.events(self.view.work, part.id, part.randomisation):
            own = self._allocation(part, each) if isinstance(each, Allocation) else _change(each)
            answers = each.answers
            if self.view.decrypt:
                answers = decrypted(self.view.work.keys, part, answers)
            yield own | {
                "randomisation": part.randomisation,
                "version": each.version,
                "subject": self.identifiers.get(each.subject_id),
                **{f"answer_{name}": answer for name, answer in answers.items()},
            }

    def _allocation(self, part: Protocol, made: Allocation) -> _Event:
        return {
            **made.evidence,
            **_levels(made.evidence["levels"]),
            **{name: getattr(made, name) for name in ("period", "day", "available", "in_stock")},
            "kind": "allocation",
            "at": made.randomised_at,
            "audit_entry": self.audited.get((made.randomisation, made.number), 0),
            "how": self._how(part, made),
            "sibling_of": self.identifiers.get(made.sibling_id or 0),
        }

    def _how(self, part: Protocol, made: Allocation) -> str:
        if not made.manual:
            return "twin" if made.sibling_id else "drawn"
        if part.section is None and made.subject_id in self.by_envelope:
            return "envelope"
        return "pack" if part.pack_first else "manual"


def _change(amendment: Amendment) -> _Event:
    when = {"at": amendment.at, "audit_entry": amendment.audit_sequence}
    return {"kind": amendment.kind, **when, **_levels(amendment.levels)}


def _levels(levels: Mapping[str, str]) -> _Event:
    return {name if name in PLACES else f"level_{name}": level for name, level in levels.items()}
