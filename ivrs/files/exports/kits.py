"""The code list, in Sealed Envelope's columns."""

from collections.abc import Iterator

from sqlalchemy import and_

from ivrs.actions.code_list import batches_follow_arms, blocks_are_public, code_list
from ivrs.actions.dispensing import AT_RANDOMISATION
from ivrs.files.allocation_fields import arm_field
from ivrs.files.datasets import Dataset, Field, as_text
from ivrs.files.exports.view import View
from ivrs.store.kits import LOCATIONS, STATUSES, Dispensing, Kit
from ivrs.store.sites import Site
from ivrs.store.subjects import Subject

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
    arm = [arm_field(view.protocol)] if view.unblinded else []
    return Dataset("kits", [*_FIELDS, *arm], _rows(view))


def _rows(view: View) -> Iterator[list[str]]:
    blocks = view.unblinded or blocks_are_public(view.work, view.actor.trial)
    batches = view.unblinded or not batches_follow_arms(view.work, view.actor.trial)
    held = and_(Dispensing.kit_id == Kit.id, Dispensing.deallocated_at.is_(None))
    query = (
        code_list(view.actor)
        .with_only_columns(
            *Kit.__table__.columns,
            Dispensing.occasion,
            Subject.identifier.label("subject"),
            Site.identifier.label("site"),
            Site.name.label("site_name"),
        )
        .outerjoin(Dispensing, held)
        .outerjoin(Subject, Subject.id == Kit.subject_id)
        .outerjoin(Site, Site.id == Kit.site_id)
    )
    for place, kit in enumerate(view.stream(query), 1):
        visit = kit.subject and ("Follow-up" if kit.occasion else AT_RANDOMISATION)
        # An untouched kit has the time of its import, and each arm may have come in its own file.
        updated = f"{kit.updated_at:%Y-%m-%d %H:%M:%S}" if view.unblinded or kit.subject else None
        values = [place, kit.subject, kit.code, kit.block if blocks else None, kit.type]
        values += [kit.batch if batches else None, kit.expiry, kit.buffer, kit.status, visit]
        values += [kit.location, kit.site, updated, kit.notes, kit.site_name]
        yield list(map(as_text, [*values, kit.arm] if view.unblinded else values))
