"""The code list, and changing many kits at once."""

from collections import defaultdict
from dataclasses import asdict
from typing import Any

from flask import request
from sqlalchemy import Select
from werkzeug import Response

from ivrs.actions.core.access import Can
from ivrs.actions.setup.sites import all_sites
from ivrs.actions.supply.code_list import ANY_SITE
from ivrs.actions.supply.kit_updates import KitChange, overwritten, plan_update
from ivrs.actions.supply.kit_view import kit_rows, sees_holders
from ivrs.actions.supply.large_updates import update_in_slices
from ivrs.store.kits import IN_TRANSIT, LOCATIONS, RETURNED, STATUSES, Kit
from ivrs.store.sites import Site
from ivrs.web.context import TrialVisit
from ivrs.web.forms import read_day, ticked, typed, typed_codes, typed_number, whole_number
from ivrs.web.listing import chosen, matching, paged
from ivrs.web.pages.supply import require_kits
from ivrs.web.rendering import asked, counted
from ivrs.web.routing import FORM, page

_MANY_CODES = 5_000_000
_FILTERS = ("q", "status", "location", "site", "expires", "block", "randomisation", "sort")
_SORTS = ("code", "type", "expiry", "status", "site", "subject", "block", "batch", "arm")


def _filtered(visit: TrialVisit) -> Select[*tuple[Any, ...]]:
    """Only a column that the actor is shown can be searched, or the filter would reveal it."""
    query = kit_rows(visit.work, visit.actor)
    shown = query.selected_columns
    query = query.where(
        matching(*(shown[n] for n in ("code", "type", "batch", "notes", "subject") if n in shown)),
        *chosen(status=Kit.shown_status, location=Kit.location, site=Site.identifier),
    )
    if visit.chosen:  # no two randomisations share a type of kit
        query = query.where(Kit.type.in_(visit.protocol.part(visit.chosen).largest_doses))
    if asked("expires"):
        query = query.where(Kit.expiry <= read_day(asked("expires")))
    if asked("block") and "block" in shown:
        query = query.where(Kit.block == whole_number(asked("block")))
    return query


@page("/kits", Can.OVERSEE, Can.SUPPLY, methods=FORM, most=_MANY_CODES)
def kits(visit: TrialVisit) -> Response:
    require_kits(visit)
    if visit.posted:
        with visit.trying():
            return _update(visit)
    query = _filtered(visit)
    shown = query.selected_columns
    columns = {name: shown[name] for name in _SORTS if name in shown}
    if not sees_holders(visit.actor):
        del columns["subject"]
    return visit.show(
        "kits.html",
        page=paged(visit.work, query, columns, "code"),
        shown=columns.keys(),
        sites=all_sites(visit.work, visit.actor.trial),
        statuses=STATUSES,
        locations=LOCATIONS,
        returned=RETURNED,
        in_transit=IN_TRANSIT,
        any_site=ANY_SITE,
        today=visit.work.now.date(),
    )


def _change() -> KitChange:
    place, _, site = typed("place").partition(":")
    return KitChange(
        status=typed("status") or None,
        location=place or None,
        site=site or None,
        type=typed("type") or None,
        batch=typed("batch") or None,
        expiry=read_day(typed("expiry"), "expiry") if typed("expiry") else None,
        buffer=typed_number("buffer"),
        notes=typed("notes") or None,
    )


def _grouped(details: dict[str, str]) -> dict[str, list[str]]:
    """Thousands of kits have a few states between them, so the form carries each state once."""
    codes = defaultdict(list)
    for code, state in details.items():
        codes[state].append(code)
    return codes


def _seen() -> dict[str, str]:
    groups = zip(request.form.getlist("was"), ticked("were"), strict=False)
    return {code: state for state, codes in groups for code in codes.split()}


def _update(visit: TrialVisit) -> Response:
    """The confirmation carries the codes that it showed, whatever the filter matches by then."""
    visit.actor.require_any(Can.MANAGE, Can.SUPPLY)
    codes = typed_codes()
    if typed("all"):
        codes += visit.work.session.scalars(_filtered(visit).with_only_columns(Kit.code))
    change = _change()
    plan = plan_update(visit.work, visit.actor, codes, change)
    if typed("step") == "confirm":
        with visit.trying():
            reason, warned = typed("reason"), ticked("warned")
            update_in_slices(visit.release(), visit.actor, codes, change, reason, warned, _seen())
            notice = f"{counted(len(plan.kits), 'kit')} updated."
            return visit.done(notice, ".kits", **{n: asked(n) for n in _FILTERS if asked(n)})
    codes = [kit.code for kit in plan.kits]
    fields = ("status", "place", "type", "batch", "expiry", "buffer", "notes")
    return visit.show(
        "kit_update.html",
        codes=codes,
        warnings=plan.warnings,
        needs_reason=plan.needs_reason,
        seen=_grouped(overwritten(plan)),
        change={name: value for name, value in asdict(change).items() if value is not None},
        carried={name: typed(name) for name in fields} | {"codes": " ".join(codes)},
        names={site.identifier: site.name for site in all_sites(visit.work, visit.actor.trial)},
    )
