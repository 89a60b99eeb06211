"""Adding, changing and finding sites."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cache
from zoneinfo import available_timezones

from sqlalchemy import bindparam, exists, func, select

from ivrs.actions.core.access import Actor, Can, admit
from ivrs.actions.core.audit import audit, audit_change
from ivrs.actions.core.bulk import Changes, check_rows, seen_before
from ivrs.actions.core.gateway import Work
from ivrs.actions.core.stale import Values, require_unchanged
from ivrs.errors import BadRows, Conflict, NotFound
from ivrs.protocol.answers import keypad, tidy
from ivrs.protocol.catalogue import refusal
from ivrs.protocol.definition import language_tag
from ivrs.store.allocations import Allocation
from ivrs.store.calls import Call
from ivrs.store.envelopes import Envelope
from ivrs.store.kits import Kit
from ivrs.store.lists import ListPart
from ivrs.store.people import Posting
from ivrs.store.screenings import Screening
from ivrs.store.shipments import Shipment
from ivrs.store.sites import Site
from ivrs.store.subjects import Subject

MAX_NAME = 200
MAX_ADDRESS = 500

_BY_IDENTIFIER = select(Site).where(
    Site.trial_id == bindparam("trial"), func.lower(Site.identifier) == bindparam("identifier")
)
_timezones = cache(available_timezones)


@dataclass(frozen=True)
class SiteDetails:
    identifier: str
    name: str
    country: str
    timezone: str
    recruiting: bool = True
    language: str | None = None  # None leaves it as it is
    voice: str | None = None
    address: str | None = None


def details_of(site: Site) -> SiteDetails:
    stored = {field.name: getattr(site, field.name) for field in fields(SiteDetails)}
    return replace(SiteDetails(**stored), address=site.address or "")


def all_sites(work: Work, trial_id: str) -> list[Site]:
    query = select(Site).where(Site.trial_id == trial_id)
    return list(work.session.scalars(query.order_by(func.length(Site.identifier), Site.identifier)))


def own_sites(work: Work, actor: Actor) -> list[Site]:
    return [site for site in all_sites(work, actor.trial) if actor.covers(site.id)]


def find_site(work: Work, actor: Actor, identifier: str) -> Site:
    """One of the actor's sites. On a phone, letters are keyed as their digits."""
    if actor.sites is not None and len(actor.sites) == 1:  # usually loaded with the person
        site = work.session.get_one(Site, min(actor.sites))
        if site.identifier == identifier:
            return site
    found = work.session.scalars(
        _BY_IDENTIFIER, {"trial": actor.trial, "identifier": tidy(identifier).lower()}
    ).all()
    if not found and actor.channel == "phone":
        found = [s for s in all_sites(work, actor.trial) if keypad(s.identifier) == identifier]
    found = [site for site in found if actor.covers(site.id)]
    if len(found) != 1:
        raise refusal(NotFound, "ambiguous_keys" if found else "unknown_site", "site")
    return found[0]


def only_site(work: Work, actor: Actor) -> Site | None:
    """The actor's site, if there is no need to ask which."""
    own = [posting.site_id for posting in actor.person.postings] if actor.person else []
    if not own:
        own = list(work.session.scalars(select(Site.id).filter_by(trial_id=actor.trial).limit(2)))
    return work.session.get(Site, own[0]) if len(own) == 1 else None


def save_sites(work: Work, actor: Actor, sites: Sequence[SiteDetails]) -> Changes:
    """Add or update sites, by identifier. All of them or, raising BadRows, none."""
    actor.require(Can.MANAGE)
    return _save_all(work, actor, sites)


def _save_all(work: Work, actor: Actor, sites: Sequence[SiteDetails]) -> Changes:
    admit(work, actor)
    known = {site.identifier.lower(): site for site in all_sites(work, actor.trial)}
    seen: set[str] = set()

    def problems(details: SiteDetails) -> Iterator[str]:
        yield from _problems(details)
        key = details.identifier.lower()
        if seen_before(seen, key):
            yield f'Site "{details.identifier}" is given twice. Remove one.'
        elif key in known and known[key].identifier != details.identifier:
            yield f'Site "{details.identifier}" is known as "{known[key].identifier}". Use that.'

    check_rows(sites, problems)
    changes = Changes()
    for details in sites:
        site = known.get(details.identifier.lower())
        changes.count(new=site is None, changed=_save(work, actor, site, details))
    return changes


def add_site(work: Work, actor: Actor, details: SiteDetails) -> None:
    """Unlike `save_sites`, this never changes a site that has the identifier already."""
    actor.require(Can.MANAGE)
    admit(work, actor)
    if details.identifier.lower() in {s.identifier.lower() for s in all_sites(work, actor.trial)}:
        raise Conflict(f'There is a site "{details.identifier}" already.', field="identifier")
    save_sites(work, actor, [details])


def register_site(
    work: Work,
    actor: Actor,
    identifier: str,
    name: str,
    timezone: Callable[[], str],
    country: Callable[[], str],
) -> SiteDetails:
    """What a program that randomises may do to a site: add it, rename it, and give it a country
    if it has none. So a closed site stays closed. The last two are read only if they are needed."""
    actor.require(Can.RANDOMISE)
    admit(work, actor)
    try:
        site = replace(details_of(find_site(work, actor, identifier)), name=name)
    except NotFound:
        site = SiteDetails(identifier, name, "", timezone())
    site = replace(site, country=site.country or country())
    _save_all(work, actor, [site])
    return site


def edit_site(
    work: Work, actor: Actor, identifier: str, details: SiteDetails, *, seen: Values | None = None
) -> None:
    """Change a site, and also its identifier as long as nothing refers to it."""
    actor.require(Can.MANAGE)
    admit(work, actor)
    site = find_site(work, actor, identifier)
    require_unchanged(seen, asdict(details_of(site)), _given(details))
    check_rows([details], _problems)
    if details.identifier != site.identifier:
        _require_unused(work, site, "renumbered")
        others = {s.identifier.lower() for s in all_sites(work, actor.trial) if s is not site}
        if details.identifier.lower() in others:
            raise BadRows([(0, f'There is a site "{details.identifier}" already.')])
    _save(work, actor, site, details)


def delete_site(work: Work, actor: Actor, identifier: str, *, seen: Values | None = None) -> None:
    actor.require(Can.MANAGE)
    admit(work, actor)
    site = find_site(work, actor, identifier)
    require_unchanged(seen, asdict(details_of(site)))
    _require_unused(work, site, "deleted")
    audit(work, actor, "delete_site", f"site {site.identifier}", before=asdict(details_of(site)))
    work.session.delete(site)


def in_use(work: Work, site: Site) -> bool:
    tables = (Subject, Allocation, Posting, Kit, Call, Envelope, Shipment, Screening)
    uses = [table.site_id == site.id for table in tables]
    if work.protocol(site.trial_id).factor("site"):
        uses.append(ListPart.trial_id == site.trial_id)
    return any(work.session.scalar(select(exists().where(use))) for use in uses)


def _require_unused(work: Work, site: Site, verb: str) -> None:
    if in_use(work, site):
        raise Conflict(
            f"Site {site.identifier} has people, subjects, calls, kits or a list, so it cannot "
            f"be {verb}. Close it to recruitment instead."
        )


def _problems(details: SiteDetails) -> Iterator[str]:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,39}", details.identifier):
        yield f'"{details.identifier}" is not a site identifier. Use up to 40 letters and digits.'
    yield from name_problems(details.name, details.language, details.voice)
    if details.country and not re.fullmatch("[A-Z]{2}", details.country):
        yield f'"{details.country}" is not a country code. Use two capitals, such as GB.'
    if details.timezone not in _timezones():
        yield f'"{details.timezone}" is not a time zone. Use one such as Europe/London.'
    if len(details.address or "") > MAX_ADDRESS:
        yield f"The address has over {MAX_ADDRESS} characters. Shorten it."


def name_problems(name: str, language: str | None, voice: str | None) -> Iterator[str]:
    """What a site and a person have in common."""
    if not 0 < len(tidy(name)) <= MAX_NAME:
        yield f"The name is needed, and has up to {MAX_NAME} characters."
    try:
        language_tag(language or "en")
    except ValueError as error:
        yield f'"{language}" {error}.'
    if not re.fullmatch(r"[\w.:-]{0,60}", voice or ""):
        yield f'"{voice}" is not the name of a voice. Use one such as Polly.Amy.'


def _given(details: SiteDetails) -> dict[str, object]:
    given = {key: value for key, value in asdict(details).items() if value is not None}
    if details.address:
        given["address"] = tidy(details.address)
    return given | {"name": tidy(details.name)}


def _save(work: Work, actor: Actor, site: Site | None, details: SiteDetails) -> bool:
    before = asdict(details_of(site)) if site else {}
    after = _given(details)
    site = site or Site(trial_id=actor.trial, language="", voice="")
    for key, value in after.items():
        setattr(site, key, value)
    work.session.add(site)
    action = "change_site" if before else "add_site"
    return audit_change(work, actor, action, f"site {site.identifier}", before, after)
