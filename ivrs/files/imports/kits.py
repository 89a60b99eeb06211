"""Importing a packager's code list, in the gateway's columns or in Sealed Envelope's."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from functools import partial

from sqlalchemy import select

from ivrs.actions.core.access import Actor, Can
from ivrs.actions.core.gateway import Gateway
from ivrs.actions.setup.sites import all_sites
from ivrs.actions.supply.code_list import ANY_SITE, KitDetails, add_in_slices, check_kits
from ivrs.errors import Refusal
from ivrs.files import cells, dates
from ivrs.files.headers import unused
from ivrs.files.imports.columns import KIT_HEADINGS, SITE_HEADINGS, arm_column, site_parser
from ivrs.files.imports.procedure import (
    REMEDY,
    Options,
    Report,
    apply,
    check_zeros,
    listed,
    report,
    scan,
    settle,
)
from ivrs.files.table import Column, Row, Table
from ivrs.protocol import Protocol
from ivrs.protocol.answers import fold
from ivrs.protocol.units import names_another_unit
from ivrs.store.kits import IN_TRANSIT, LOCATIONS, RETURNED, STATUSES, Kit
from ivrs.store.sites import Site

_CODE_WORDS = ("medication number", "medication no", "medication id", "bottle number")
_EXPIRY_HEADINGS = ("expiry date", "expiration", "expiration date", "exp", "exp date", "expires")


def _columns(protocol: Protocol, sites: Sequence[Site]) -> list[Column]:
    def optional(name: str, parse: cells.Parser | cells.ByColumn, *synonyms: str) -> Column:
        return Column(name, parse, synonyms, optional=True)

    site = site_parser([ANY_SITE, *(site.identifier for site in sites)])
    days = cells.measured(cells.whole_number, partial(names_another_unit, unit="days"), "days")
    return [
        Column("code", cells.identifier, ("kit", "pack", *KIT_HEADINGS), fallbacks=_CODE_WORDS),
        arm_column(protocol, optional=True, names=protocol.contents),
        optional("block", cells.whole_number, "kit block", "block number", "block no"),
        optional("expiry", dates.expiry, *_EXPIRY_HEADINGS, "use by"),
        optional("site", site, *SITE_HEADINGS),
        optional("type", cells.text, "kit type"),
        optional("batch", cells.identifier, "lot", "batch number", "batch no", "lot number"),
        optional("buffer", days, "expiry buffer", "buffer days"),
        optional("status", cells.one_of(STATUSES, [(RETURNED, "Quarantined")]), "kit status"),
        optional("location", cells.one_of((*LOCATIONS, IN_TRANSIT))),
        optional("countries", cells.text, "released for", "released countries"),
        optional("notes", cells.text, "note", "comment", "comments"),
        optional("subject", cells.text, "patient id", "subject id"),
        optional("site_name", cells.text),
    ]


def import_kits(gateway: Gateway, actor: Actor, data: bytes, options: Options) -> Report:
    """Add kits to the code list. A kit that is there already stays as it is."""
    actor.require(Can.DESIGN)
    with gateway.read() as work:
        protocol, sites = work.protocol(actor.trial), all_sites(work, actor.trial)
        stored = select(
            Kit.code, Kit.expiry, Kit.batch, Kit.site_id, Kit.shown_status.label("status")
        )
        known = {k.code: k for k in work.session.execute(stored.filter_by(trial_id=actor.trial))}
    table = scan(data, _columns(protocol, sites), options)
    if "arm" not in table.columns:
        raise Refusal(
            'The file has no "arm" column. A blinded code list does not say what is in its kits: '
            "ask the packager or the statistician for the unblinded list."
            + unused(table.ignored, _columns(protocol, sites), REMEDY, "arm")
        )
    check_zeros(table, "code", known)
    _check_rows(table, {site.identifier: site for site in sites})
    kits = [_details(row) for row in table.rows if row["arm"]]
    table.rows = [row for row in table.rows if row["arm"]]
    with gateway.read() as work:
        addition = apply(table, lambda: check_kits(work, actor, kits))
    changes = addition.changes
    basis = settle(gateway, table, options, addition.version, changes.added)
    if not options.dry_run:
        add_in_slices(gateway, actor, addition, options.progress)

    site_ids = {site.identifier: site.id for site in sites}
    differing = [
        row.number
        for row, kit in zip(table.rows, kits, strict=True)
        if (old := known.get(kit.code.upper()))
        and old.status != "Dispensed"
        and (old.expiry, old.batch, old.site_id, old.status)
        != (kit.expiry, kit.batch, site_ids.get(kit.site), kit.status)
    ]
    changes.warnings += _warnings(table, differing)
    # Whoever runs the command may be blinded, and the file may be sorted by arm.
    table.rows.sort(key=lambda row: row["code"].upper())
    return report(table, changes, {"arm", "block"}, basis)


def _check_rows(table: Table, sites: Mapping[str, Site]) -> None:
    blocked = any(row["block"] for row in table.rows)
    for row in table.rows:
        if not row["arm"]:
            table.fault(row.number, "arm is empty. Fill it in, or remove the row")
        if blocked and not row["block"]:
            table.fault(row.number, "block is empty, though other kits have one. Fill it in")
        if row["subject"] and row["status"] in ("New", "Unmade"):
            table.fault(row.number, f"the kit has a subject, yet is {row['status']}. Correct one")
        # Sealed Envelope's siteId is its own count of sites, which need not be their identifier.
        site = sites.get(row["site"])
        if site and row["site_name"] and fold(site.name) != fold(row["site_name"]):
            table.fault(
                row.number,
                f'site {site.identifier} is "{site.name}" here, but "{row["site_name"]}" in the '
                "file. Correct the site or, if they are the same, remove the column of names",
            )
        elif row["site_name"] and not row["site"]:
            table.fault(row.number, "the site has a name but no identifier. Give its identifier")


def _details(row: Row) -> KitDetails:
    astray = row["location"] == IN_TRANSIT  # no shipment here could bring it to its site
    return KitDetails(
        code=row["code"],
        arm=row["arm"],
        block=int(row["block"] or 1),
        expiry=date.fromisoformat(row["expiry"]) if row["expiry"] else None,
        site="" if astray else row["site"],
        type=row["type"],
        batch=row["batch"],
        buffer=int(row["buffer"] or 0),
        status=row["status"] or ("Dispensed" if row["subject"] else "New"),
        location="Other" if astray else row["location"],
        notes=row["notes"],
        countries=row["countries"],
    )


def _warnings(table: Table, differing: Sequence[int]) -> Iterator[str]:
    if differing:
        yield (
            f"The list holds another expiry, batch, site or status for the kit in "
            f"{listed(differing)}. An import never changes a kit: use `ivrs kit update`."
        )
    digits = [row for row in table.rows if row["code"].isdigit()]
    if digits and not any(row["code"].startswith("0") for row in digits):
        longest = max(len(row["code"]) for row in digits)
        if short := [row.number for row in digits if len(row["code"]) < longest]:
            yield (
                f"The code is shorter than others in {listed(short)}. "
                "Check against the labels that Excel did not drop leading zeros."
            )
