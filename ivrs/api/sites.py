"""What a program may do to a site: add it, rename it, and give it a country if it has none."""

from collections.abc import Callable
from dataclasses import replace

from ivrs.actions.access import Actor, Can
from ivrs.actions.gateway import Work
from ivrs.actions.sites import SiteDetails, details_of, find_site, name_problems, save_sites
from ivrs.api.bodies import Fields, allow_only, text
from ivrs.errors import BadRows, NotFound
from ivrs.files import places
from ivrs.files.cells import BadCell
from ivrs.protocol.answers import BadAnswer


def register_site(work: Work, actor: Actor, fields: Fields) -> dict[str, object]:
    """OpenClinica sends this before every randomisation, always with New York's time zone. So a
    known site keeps its time zone and country, and a closed one stays closed."""
    actor.require(Can.RANDOMISE)
    allow_only(fields, ["siteIdentifier", "name", "timezone", "country"])
    identifier = text(fields, "siteIdentifier", required=True)
    name = text(fields, "name", required=True)
    for problem in name_problems(name, None, None):
        raise BadAnswer(problem, field="name")
    work.lock(actor.trial)
    try:
        site = replace(details_of(find_site(work, actor, identifier)), name=name)
    except NotFound:
        site = SiteDetails(identifier, name, "", _read(fields, "timezone", places.time_zone))
    if not site.country and text(fields, "country"):
        site = replace(site, country=_read(fields, "country", places.country))
    try:
        # The key itself cannot manage anything: it is lent that for these details alone.
        save_sites(work, replace(actor, permissions=frozenset({Can.MANAGE})), [site])
    except BadRows as bad:  # all but the identifier has been checked
        raise BadAnswer(str(bad), field="siteIdentifier") from None
    return {
        "siteIdentifier": site.identifier,
        "name": site.name,
        "timezone": site.timezone,
        "country": site.country or None,
        "recruiting": site.recruiting,
    }


def _read(fields: Fields, name: str, parse: Callable[[str], str]) -> str:
    value = text(fields, name, required=True)
    try:
        return parse(value)
    except BadCell as bad:
        raise BadAnswer(f"This {bad}.", field=name) from None
