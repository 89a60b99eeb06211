"""The allocations export: one row for each subject of a randomisation, in order."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime
from itertools import groupby
from types import SimpleNamespace
from typing import Any

from sqlalchemy import and_
from sqlalchemy.orm import aliased

from ivrs.actions.oversight.entrants import (
    arms_vary,
    by_period,
    entrants,
    is_blinded_arm,
    require_intact,
)
from ivrs.actions.patients.life import KINDS, events_of
from ivrs.actions.patients.subjects import decrypted, given_in
from ivrs.files.allocation_fields import SUBJECT_FIELDS, question_field
from ivrs.files.datasets import Dataset, Field
from ivrs.files.exports import columns
from ivrs.files.exports.columns import Columns
from ivrs.files.exports.view import View
from ivrs.protocol.measures import is_level
from ivrs.store.allocations import Allocation
from ivrs.store.kits import Dispensing, Kit
from ivrs.store.sites import Site
from ivrs.store.subjects import Subject

_LIFE = {
    "status": Field(
        "subject_status",
        "Whether treatment goes on",
        "category",
        ("active", "stopped", "withdrawn"),
    ),
    "subject": Field("former_subjects", "The subject's earlier numbers, oldest first"),
    "site": Field("former_sites", "Earlier sites, starting with the one that randomised"),
    "randomised_at": Field("former_times", "Times of randomisation that have been corrected"),
}
_SIBLING = Field("sibling_of", "The subject whose arm they were given, with no draw")


def allocations(view: View) -> Dataset:
    """What only some trials have comes last, and only if this one has it."""
    part, arms = view.part, view.arms
    if view.decrypt:
        require_intact(view.work, part)
    periods = by_period(view.work, part)
    factors = {
        name: column
        for name, column in columns.factors(periods).items()
        if view.unblinded or not is_blinded_arm(part, name)
    }
    found = [columns.plain(*SUBJECT_FIELDS), _answers(view)]
    found += [factors.pop(f.name) for f in periods[1].factors if f.name in factors]
    if view.shows_arms:
        found.append(columns.arm(part, arms))
    if view.unblinded:
        found.append(columns.evidence(part, arms, _first_choice(view)))
    found += _life(view)
    if view.randomisation or arms_vary(view.work, part.id):
        found.append(columns.offer(arms, blind=not view.shows_arms))
    found += factors.values()
    if part.section is None and any(each.subject.siblings for each in view.versions):
        found.append(columns.plain(_SIBLING))
    if view.shows_arms:
        found.append(columns.treatments(part))
    if view.unblinded:
        found.append(columns.p_values(periods))
    name = f"allocations-{part.randomisation}" if part.section else "allocations"
    return columns.dataset(name, found, _subjects(view))


def _answers(view: View) -> Columns:
    part = view.part
    fields = [question_field(question, decrypt=view.decrypt) for question in part.questions]

    def values(row: Any) -> Iterator[object]:
        answers = decrypted(view.work.keys, part, row.answers) if view.decrypt else row.answers
        for question, field in zip(part.questions, fields, strict=True):
            answer = answers.get(question.name, "")
            timed = answer and field.kind == "time" and not is_level(question, answer)
            yield datetime.fromisoformat(answer) if timed else answer

    return Columns(fields, values)


def _first_choice(view: View) -> Field | None:
    if view.part.section or all(each.kits.shortage != "force" for each in view.versions):
        return None
    label = "The arm that was drawn, if it was out of stock"
    return Field("first_choice", label, "category", tuple(view.arms))


def _life(view: View) -> list[Columns]:
    """A column for each kind of change that has happened in this trial."""
    found: dict[str, dict[int, list[str]]] = defaultdict(lambda: defaultdict(list))
    for event in events_of(view.work, view.actor.trial):
        found[KINDS[event.kind][0]][event.subject_id].append(event.before)
    if view.part.section:  # only the main randomisation's time can be corrected
        found.pop("randomised_at", None)

    def column(what: str) -> Columns:
        if what == "status":
            return Columns([_LIFE[what]], lambda row: [row.status])
        return Columns([_LIFE[what]], lambda row: ["; ".join(found[what].get(row.id, ()))])

    return [column(what) for what in _LIFE if what in found]


def _subjects(view: View) -> Iterator[SimpleNamespace]:
    """Each subject with their first kits. An arm that may not be shown is not even fetched."""
    s, a, twin, name = Subject, Allocation, aliased(Subject), view.part.randomisation
    own = entrants(view.actor, name)
    wanted: list[Any] = [a.number, s.identifier.label("subject"), Site.identifier.label("site")]
    wanted += [s.id, s.status, a.channel, a.manual, a.period, a.available, Kit.code]
    wanted += [own.when, own.in_error, own.answers, own.levels, twin.identifier.label("sibling_of")]
    wanted += [*[a.arm] * view.shows_arms, *[a.evidence] * view.unblinded]
    first = and_(
        Dispensing.subject_id == s.id,
        given_in(name),
        Dispensing.occasion == 0,
        Dispensing.deallocated_at.is_(None),
    )
    query = (
        own.query(*wanted)
        .join(Site, Site.id == s.site_id)
        .outerjoin(twin, twin.id == a.sibling_id)
        .outerjoin(Dispensing, first)
        .outerjoin(Kit, Kit.id == Dispensing.kit_id)
        .order_by(a.number)
    )
    for _, same in groupby(view.stream(query), key=lambda row: row.number):
        rows = list(same)
        kits = " ".join(sorted(row.code for row in rows if row.code))
        yield SimpleNamespace(**rows[0]._asdict(), kit=kits)
