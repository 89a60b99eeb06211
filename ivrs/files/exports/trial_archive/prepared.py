"""What was prepared before any patient came: lists, and emergency envelopes."""

import json
from collections.abc import Iterator

from sqlalchemy import select

from ivrs.actions.allocation.envelopes import envelopes_of, version_of
from ivrs.actions.allocation.lists import slots_of, strata
from ivrs.actions.oversight.entrants import by_period
from ivrs.files.datasets import YES_NO, Dataset, Field, as_text
from ivrs.files.exports.view import View
from ivrs.store.subjects import Subject


def lists(view: View) -> Dataset:
    """Until the trial is closed, an unused slot would foretell an allocation, and is left out."""
    fields = [
        Field("randomisation", "Randomisation"),
        Field("period", "Period of the randomisation, from 1", "whole"),
        Field("stratum", "The factors' levels, as a JSON list"),
        Field("position", "Place in the stratum's list, from 1", "whole"),
        Field("arm", "Arm"),
    ]
    work, closed = view.work, view.work.trial(view.actor.trial).closed_at is not None

    def rows() -> Iterator[list[str]]:
        for name, part in view.protocol.parts.items():
            for period, then in by_period(work, part).items():
                if then.method.kind != "list":
                    continue
                used = {each.levels: each.used for each in strata(work, view.actor, name, period)}
                for levels, position, arm in slots_of(work, view.actor, name, period):
                    if closed or position < used[levels]:
                        stratum = json.dumps(levels, ensure_ascii=False)
                        yield [name, str(period), stratum, str(position + 1), arm]

    return Dataset("lists", fields, rows())


def envelopes(view: View) -> Dataset:
    """With no arms, which follow from the seed."""
    fields = [
        Field("site", "Site identifier"),
        Field("site_key", "The site's number in the name of its stream of draws", "whole"),
        Field("envelope", "Place in the site's list, from 1", "whole"),
        Field("version", "Version of the trial file when it was issued", "whole"),
        Field("withdrawn", "It was withdrawn", "category", YES_NO),
        Field("subject", "The subject for whom it was opened"),
    ]

    def rows() -> Iterator[list[str]]:
        for each in envelopes_of(view.work, view.actor.trial):
            opened = view.work.session.scalar(
                select(Subject.identifier).filter_by(id=each.subject_id)
            )
            place = (each.site.identifier, each.site_id, each.number, version_of(view.work, each))
            yield list(map(as_text, (*place, each.withdrawn_at is not None, opened)))

    return Dataset("envelopes", fields, rows())
