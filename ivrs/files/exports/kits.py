"""The code list, in Sealed Envelope's columns."""

from collections.abc import Iterator
from dataclasses import replace

from sqlalchemy import ColumnElement, and_, case, func, select

from ivrs.actions.supply.handing_over import AT_RANDOMISATION
from ivrs.actions.supply.kit_view import holder, kit_rows
from ivrs.files.datasets import Dataset, Field, as_text
from ivrs.files.exports.view import View
from ivrs.store.kits import IN_TRANSIT, LOCATIONS, RETURNED, STATUSES, Dispensing, Kit
from ivrs.store.randomisations import MAIN
from ivrs.store.screenings import Screening

_FIELDS = (
    Field("id", "Place in the list, which is in order of code", "whole"),
    Field("patientId", "The subject who holds the kit"),
    Field("code", "Kit code"),
    Field("kitBlock", "Block, unless it is withheld", "whole"),
    Field("kitType", "Type"),
    Field("batch", "Batch, unless it is withheld"),
    Field("expiryDate", "Expiry date", "date"),
    Field("expiryBuffer", "Days before expiry in which the kit is not given", "whole"),
    Field("kitStatus", "Status", "category", STATUSES),
    Field("dispensedVisit", "When the kit was given", "category", (AT_RANDOMISATION, "Follow-up")),
    Field("location", "Location", "category", LOCATIONS),
    Field("siteId", "Site identifier; empty for a kit that any site may use"),
    Field("dateUpdate", "Last change (UTC), unless it is withheld", "time"),
    Field("notes", "Notes"),
    Field("siteName", "Name of the site"),
)


def kits(view: View) -> Dataset:
    """What only some trials have comes last, and only if this one has it."""
    protocol, own = view.protocol, select(Kit.id).filter_by(trial_id=view.actor.trial).limit(1)

    def has(condition: ColumnElement[bool]) -> bool:
        return view.work.session.scalar(own.where(condition)) is not None

    further = {"kitStatus": [RETURNED] * has(Kit.status == RETURNED)}
    further["location"] = [IN_TRANSIT] * has(Kit.location == IN_TRANSIT)
    fields = [replace(f, levels=(*f.levels, *further.get(f.name, ()))) for f in _FIELDS]
    more = (
        {Field("arm", "Arm", "category", protocol.contents): "arm"}
        if view.unblinded or not protocol.has_blind
        else {}
    )
    if has(Kit.countries.is_not(None)):
        more[Field("countries", "Countries that it is released for; empty for all")] = "countries"
    if protocol.visits:
        more[Field("visit", "The visit that it was given for; empty at randomisation")] = "visit"
    if protocol.screening:
        more[Field("screened", "The patient who was given it for the run-in")] = "screened"
    if any(part.section for part in protocol.kitted):
        label = "The randomisation that it was given in"
        more[Field("randomisation", label, "category", tuple(protocol.parts))] = "randomisation"
    return Dataset("kits", [*fields, *more], _rows(view, list(more.values())))


def _rows(view: View, more: list[str]) -> Iterator[list[str]]:
    held = and_(Dispensing.kit_id == Kit.id, Dispensing.deallocated_at.is_(None))
    query = kit_rows(view.work, view.actor, blinded=not view.unblinded)
    query = query.add_columns(Dispensing.occasion, Dispensing.visit).outerjoin(Dispensing, held)
    given = case((Dispensing.id.is_not(None), func.coalesce(Dispensing.randomisation, MAIN)))
    query = query.add_columns(given.label("randomisation"))
    query = query.add_columns(holder(view.actor, Screening.identifier, "screened"))
    query = query.outerjoin(Screening, Screening.id == Kit.screening_id)
    for place, kit in enumerate(view.stream(query), 1):
        shown = kit._mapping.get
        visit = kit.subject and ("Follow-up" if kit.occasion else AT_RANDOMISATION)
        updated = kit.updated_at and f"{kit.updated_at:%Y-%m-%d %H:%M:%S}"
        values = [place, kit.subject, kit.code, shown("block"), kit.type, shown("batch")]
        values += [kit.expiry, kit.buffer, kit.status, visit, kit.location, kit.site_identifier]
        values += [updated, kit.notes, kit.site]
        yield list(map(as_text, [*values, *map(shown, more)]))
