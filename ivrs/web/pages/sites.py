"""Sites."""

from dataclasses import asdict
from functools import cache
from zoneinfo import available_timezones

from babel import Locale
from werkzeug import Response

from ivrs.actions.core.access import Can
from ivrs.actions.oversight.reports import recruited_by_site
from ivrs.actions.setup import sites as places
from ivrs.actions.setup.hearing import site_warnings
from ivrs.store.sites import Site
from ivrs.web.context import TrialVisit
from ivrs.web.forms import seen, typed
from ivrs.web.routing import FORM, WRITE, page


@cache
def _countries() -> dict[str, str]:
    import pycountry

    names = Locale("en").territories
    codes = ["XK", *(country.alpha_2 for country in pycountry.countries)]
    return {code: names.get(code, code) for code in sorted(codes, key=lambda c: names.get(c, c))}


@cache
def _zones() -> list[str]:
    """Names such as EST would miss summer time."""
    return [*sorted(z for z in available_timezones() if "/" in z and z[:4] != "Etc/"), "UTC"]


def _details() -> places.SiteDetails:
    text = (typed(name) for name in ("identifier", "name", "country", "timezone"))
    identifier, name, country, timezone = text
    recruiting = typed("recruiting") == "yes"
    optional = (typed(name) for name in ("language", "voice", "address"))
    return places.SiteDetails(identifier, name, country, timezone, recruiting, *optional)


def _form(visit: TrialVisit, site: Site | None) -> Response:
    return visit.show(
        "site.html",
        site=site,
        seen=asdict(places.details_of(site)) if site else {},
        in_use=site is not None and places.in_use(visit.work, site),
        countries=_countries(),
        zones=dict.fromkeys([*_zones(), *([site.timezone] if site else [])]),
    )


def _saved(visit: TrialVisit, notice: str) -> Response:
    with visit.release().read() as work:
        warnings = site_warnings(work, visit.actor.trial, {typed("identifier")})
    return visit.done(" ".join([notice, *warnings]), ".sites")


@page("/sites", Can.OVERSEE)
def sites(visit: TrialVisit) -> Response:
    rows = recruited_by_site(visit.work, visit.actor)
    return visit.show("sites.html", rows=rows, countries=_countries())


@page("/sites/new", Can.MANAGE, methods=FORM)
def add_site(visit: TrialVisit) -> Response:
    if visit.posted:
        with visit.trying():
            visit.do(places.add_site, _details())
            return _saved(visit, "The site is added.")
    return _form(visit, None)


@page("/sites/<identifier>/edit", Can.MANAGE, methods=FORM)
def site(visit: TrialVisit, identifier: str) -> Response:
    found = places.find_site(visit.work, visit.actor, identifier)
    if visit.posted:
        with visit.trying():
            visit.do(places.edit_site, identifier, _details(), seen=seen())
            return _saved(visit, "The site is saved.")
    return _form(visit, found)


@page("/sites/<identifier>/delete", Can.MANAGE, methods=WRITE)
def delete_site(visit: TrialVisit, identifier: str) -> Response:
    visit.do(places.delete_site, identifier, seen=seen())
    return visit.done("The site is deleted.", ".sites")
