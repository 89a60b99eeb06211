"""Importing a file: choose it, see how it was understood, then confirm."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from flask import request
from werkzeug import Response

from ivrs.actions.allocation.lists import withdraw_unused
from ivrs.actions.core.access import Can
from ivrs.actions.setup import uploads as held
from ivrs.errors import NotFound, Refusal
from ivrs.files import cells, imports, limits
from ivrs.protocol import Protocol
from ivrs.protocol.answers import tidy
from ivrs.store.randomisations import MAIN
from ivrs.web.context import TrialVisit
from ivrs.web.forms import typed
from ivrs.web.routing import FORM, page

_FORM_AROUND_FILE = 100_000


@dataclass(frozen=True)
class Kind:
    title: str
    columns: str
    importer: imports.Importer
    needs: tuple[Can, ...]  # any one of them
    applies: Callable[[Protocol], bool] = lambda _: True


def _listed(protocol: Protocol) -> list[str]:
    return [name for name, part in protocol.parts.items() if part.method.kind == "list"]


_KINDS = {
    "sites": Kind(
        "Sites", "site, name, country, timezone, recruiting", imports.import_sites, (Can.MANAGE,)
    ),
    "people": Kind(
        "People",
        "number, name, email, mobile, fax, role, sites, pin (made if empty)",
        imports.import_users,
        (Can.MANAGE,),
    ),
    "kits": Kind(
        "Kits",
        "code, arm, block, expiry, site; or those of a Sealed Envelope code list, with arm",
        imports.import_kits,
        (Can.DESIGN,),
        lambda protocol: protocol.has_kits,
    ),
    "list": Kind(
        "Randomisation list",
        "one for each factor, and arm; or a REDCap allocation table",
        imports.import_list,
        (Can.DESIGN,),
        lambda protocol: bool(_listed(protocol)),
    ),
    "allocations": Kind(
        "Allocations made elsewhere",
        "subject, site, randomised_at, arm or kit, in_error, and one for each question",
        imports.import_allocations,
        (Can.RECORD, Can.DESIGN),
    ),
}


@page("/uploads", Can.MANAGE, Can.DESIGN)
def uploads(visit: TrialVisit) -> Response:
    kinds = {
        name: kind
        for name, kind in _KINDS.items()
        if kind.applies(visit.protocol) and any(map(visit.actor.can, kind.needs))
    }
    return visit.show("uploads.html", kinds=kinds)


@page(
    "/uploads/<name>",
    Can.MANAGE,
    Can.DESIGN,
    methods=FORM,
    most=limits.MAX_BYTES + _FORM_AROUND_FILE,
)
def upload(visit: TrialVisit, name: str) -> Response:
    kind = _KINDS.get(name)
    if kind is None or not kind.applies(visit.protocol):
        raise NotFound("This trial takes no such file.")
    if not any(map(visit.actor.can, kind.needs)):
        visit.actor.require(kind.needs[0])
    pins: list[imports.NewPin] = []  # shown even if the import stops midway
    shown: dict[str, Any] = {"name": name, "kind": kind, "report": None, "key": ""}
    shown["listed"] = (
        _listed(visit.protocol) if name == "list" and visit.protocol.randomisations else []
    )
    if visit.posted and typed("key"):
        with visit.trying():
            shown["key"] = typed("key")  # a wrong password is asked for again
            visit.confirm()
            shown["key"] = ""
            data, basis = held.take_previewed(visit.release(), visit.actor, typed("key"))
            options = replace(_options(dry_run=False), previewed=basis, on_pins=pins.extend)
            report = kind.importer(visit.gateway, visit.actor, data, options)
            return visit.show("imported.html", kind=kind, report=report, pins=pins)
        if pins:
            return visit.show("imported.html", kind=kind, report=None, pins=pins)
    elif visit.posted:
        with visit.trying():
            file = request.files.get("file")
            if not file:
                raise Refusal("Choose a file.", field="file")
            data = file.read(limits.MAX_BYTES + 1)
            limits.check_size(data)
            report = kind.importer(visit.release(), visit.actor, data, _options(dry_run=True))
            key = held.hold_previewed(visit.gateway, visit.actor, data, report.basis)
            shown |= {"report": report, "key": key}
    return visit.show("upload.html", **shown)


@page("/list/withdraw", Can.DESIGN, methods=FORM)
def withdraw_list(visit: TrialVisit) -> Response:
    if visit.posted:
        with visit.trying():
            visit.confirm()
            count = visit.do(withdraw_unused, typed("reason"), typed("randomisation") or MAIN)
            return visit.done(f"Unused rows withdrawn: {count:,}.", ".upload", name="list")
    listed = _listed(visit.protocol) if visit.protocol.randomisations else []
    return visit.show("withdraw_list.html", listed=listed)


def _options(*, dry_run: bool) -> imports.Options:
    headings: dict[str, str] = {}
    codes: dict[str, dict[str, str]] = defaultdict(dict)
    for line in filter(None, map(tidy, request.form.get("meanings", "").splitlines())):
        # A refusal words its remedy for the command line, and people paste that.
        found = re.fullmatch(r"(?:--\w+ )?([^:=]+?) ?(?:: ?([^=]+?) ?)?= ?(.+)", line)
        if found is None:
            raise Refusal(
                f'"{line}" is neither NAME=HEADING nor NAME:CODE=VALUE.', field="meanings"
            )
        column, code, meaning = found.groups()
        known, key = (codes[column], code) if code else (headings, column)
        if known.setdefault(key, meaning) != meaning:
            raise Refusal(f'"{key}" is given two meanings. Remove one.', field="meanings")
    orders: tuple[cells.DateOrder, ...] = ("day-first", "month-first")
    order = next((each for each in orders if each == typed("dates")), None)
    return imports.Options(
        dry_run,
        order,
        headings,
        codes,
        append=bool(typed("append")),
        unusual=bool(typed("unusual")),
        randomisation=typed("randomisation") or MAIN,
    )
