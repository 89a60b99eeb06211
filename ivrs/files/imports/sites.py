"""Importing sites."""

from collections.abc import Sequence
from dataclasses import astuple

from ivrs.actions.core.access import Actor, Can
from ivrs.actions.core.gateway import Gateway, Work
from ivrs.actions.core.slices import changed_meanwhile, cut, write_slices
from ivrs.actions.setup.hearing import site_warnings
from ivrs.actions.setup.sites import SiteDetails, all_sites, details_of, save_sites
from ivrs.files import cells, places
from ivrs.files.imports.columns import SITE_HEADINGS
from ivrs.files.imports.procedure import (
    CLINICAL,
    Options,
    Report,
    apply,
    check_zeros,
    report,
    scan,
    settle,
)
from ivrs.files.table import Column, Row, Table
from ivrs.store.sites import Site

SITES_IN_A_SLICE = 250

_COLUMNS = (
    Column("site", cells.identifier, SITE_HEADINGS, fallbacks=("id", "identifier", "code", "no")),
    Column(
        "name",
        synonyms=("site name", "centre name", "center name"),
        fallbacks=("hospital", "hospital name", "institution"),
    ),
    Column("country", places.country, ("country code", "country name"), blank=True),
    Column("timezone", places.time_zone, ("tz",), fallbacks=("zone",)),
    Column("recruiting", cells.yes_no, optional=True, fallbacks=("active", "open", "enrolling")),
    Column("language", optional=True),
    Column("voice", optional=True),
    Column("address", optional=True, synonyms=("delivery address", "shipping address")),
)


def import_sites(gateway: Gateway, actor: Actor, data: bytes, options: Options) -> Report:
    """Add sites, and update those that are known. An empty cell leaves a known site's value."""
    actor.require(Can.MANAGE)
    table = scan(data, _COLUMNS, options)
    with gateway.rehearse(actor.trial, without=CLINICAL) as work:
        version = work.trial(actor.trial).version
        known = {site.identifier: site for site in all_sites(work, actor.trial)}
        check_zeros(table, "site", known)
        sites = [_details(table, row, known.get(row["site"])) for row in table.rows]
        before = _stored(work, actor, sites)
        changes = apply(table, lambda: save_sites(work, actor, sites))
        changes.warnings += site_warnings(work, actor.trial, {each.identifier for each in sites})
    basis = settle(gateway, table, options, version, before)

    def write(work: Work, some: Sequence[SiteDetails]) -> None:
        if not _stored(work, actor, some).items() <= before.items():
            raise changed_meanwhile()
        save_sites(work, actor, some)

    if not options.dry_run:
        slices = cut(sites, SITES_IN_A_SLICE)
        write_slices(gateway, actor, slices, write, version=version, progress=options.progress)
    return report(table, changes, basis=basis)


def _stored(work: Work, actor: Actor, sites: Sequence[SiteDetails]) -> dict[str, object]:
    """What these would replace."""
    known = {site.identifier: site for site in all_sites(work, actor.trial)}
    found = {each.identifier: known.get(each.identifier) for each in sites}
    return {name: site and astuple(details_of(site)) for name, site in found.items()}


def _details(table: Table, row: Row, site: Site | None) -> SiteDetails:
    if site is None and not row["country"]:
        table.fault(row.number, "country is empty. Fill it in")
    recruiting = site.recruiting if site else True
    return SiteDetails(
        identifier=row["site"],
        name=row["name"],
        country=row["country"] or (site.country if site else ""),
        timezone=row["timezone"],
        recruiting=row["recruiting"] == "yes" if row["recruiting"] else recruiting,
        language=row["language"] or None,
        voice=row["voice"] or None,
        address=row["address"] or None,
    )
