"""Made-up sites, people, kits and lists, so that any trial file can be tried at once."""

import re
import secrets
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from itertools import islice, product, zip_longest

from sqlalchemy import select

from ivrs.actions.allocation.lists import ListRow, add_list, allowed_levels
from ivrs.actions.allocation.loading import load_trial
from ivrs.actions.core.access import Actor, operator
from ivrs.actions.core.gateway import Gateway, Work
from ivrs.actions.identity.accounts import new_password, set_password
from ivrs.actions.setup.sites import find_site
from ivrs.actions.supply.code_list import KitDetails, add_kits
from ivrs.actions.supply.kit_codes import make_up_kits
from ivrs.actions.supply.kit_view import shares
from ivrs.actions.supply.screening import register
from ivrs.errors import Conflict
from ivrs.files.delimited import csv_chunks
from ivrs.files.imports import Options, import_sites, import_users
from ivrs.protocol import Protocol, parse_protocol
from ivrs.protocol.condition_checks import named_places
from ivrs.protocol.definition import RUN_IN
from ivrs.protocol.keyed_subjects import sample_subject
from ivrs.sandbox.sample_trial import PIN, Sample
from ivrs.store.kits import Kit
from ivrs.store.screenings import Screening

DOSES = 10  # of each arm and type, at each site
_LEAST_SITES, _MOST_SITES, _MOST_STRATA, _ROUNDS = 2, 20, 2000, 10
_OTHERS = (
    ("201", "Ada Marsh", "admin"),
    ("301", "Dev Nair", "designated"),
    ("401", "Sam Holt", "statistician"),
    ("501", "Del Moss", "supplier"),
    ("601", "Pia Lund", "pharmacist"),
)


def set_up(gateway: Gateway, text: str, password: str) -> Sample:
    """If patients must wait in screening, all this is done early enough for some to be ready."""
    clock, screening = gateway.clock, parse_protocol(text).screening
    if screening and screening.days:
        gateway.clock = lambda: clock() - timedelta(days=screening.days + 1)
    try:
        return _set_up(gateway, text, password)
    finally:
        gateway.clock = clock


def hints(work: Work, protocol: Protocol) -> Iterator[str]:
    """What the first investigator must know to randomise somebody, and could not guess."""
    if protocol.screening:
        ready = select(Screening.identifier).filter_by(trial_id=protocol.id).order_by(Screening.id)
        if names := work.session.scalars(ready).all():
            yield f"screened and ready to randomise: {', '.join(names)}"
    elif not protocol.subject.numbering and (names := _subjects(protocol)):
        yield f"subject numbers such as {names[0]}"
    if protocol.pack_first:
        site = find_site(work, operator(protocol.id), _sites(protocol)[0]["site"])
        packs = select(Kit.code).filter_by(site_id=site.id).order_by(Kit.block, Kit.code)
        yield f"the next packs in the box: {', '.join(work.session.scalars(packs.limit(4)))}"


def _subjects(protocol: Protocol) -> list[str]:
    first = sample_subject(protocol.subject.pattern) or ""
    alike = dict.fromkeys([first, *(first[:-1] + digit for digit in "1234")])
    return [each for each in alike if first and re.fullmatch(protocol.subject.pattern, each)]


def _set_up(gateway: Gateway, text: str, password: str) -> Sample:
    with gateway.write() as work:
        protocol = load_trial(work, text).protocol
    actor, sites = operator(protocol.id), _sites(protocol)
    people = _people(protocol, [site["site"] for site in sites])
    import_sites(gateway, actor, _table(sites), Options())
    import_users(gateway, actor, _table(people), Options())
    hashed = new_password(gateway.keys, password)
    with gateway.write() as work:
        for part in protocol.parts.values():
            if part.uses_kits and not part.is_closed:
                _stock(work, actor, part, [site["site"] for site in sites])
            if part.method.kind == "list" and not part.is_closed:
                add_list(work, actor, _list(work, part), randomisation=part.randomisation)
        for subject in _subjects(protocol) if protocol.screening else ():
            with suppress(Conflict):  # the file may allow nobody in at present
                register(work, actor, sites[0]["site"], subject)
        for person in people:
            set_password(work, person["email"], hashed)
    return Sample(protocol, people, password)


def _table(rows: list[dict[str, str]]) -> bytes:
    return b"".join(csv_chunks(list(rows[0]), (list(row.values()) for row in rows)))


def _sites(protocol: Protocol) -> list[dict[str, str]]:
    """Every site and country that the file names has one, and there is one that it does not."""
    named = [*named_places(protocol, "site"), *(protocol.supply.sites if protocol.supply else ())]
    names = sorted({name.lower(): name for name in named}.values())
    countries = sorted({each.upper() for each in named_places(protocol, "country")})
    wanted = max(_LEAST_SITES, len(names) + 1, len(countries) + 1)
    spare = (name for n in range(1, 100) if (name := f"{n:02}") not in names)
    names += islice(spare, wanted - len(names))
    return [
        {"site": name, "name": f"Hospital {name}", "country": country or "GB", "timezone": "UTC"}
        for name, country in zip_longest(names, countries)
    ][:_MOST_SITES]


def _people(protocol: Protocol, sites: list[str]) -> list[dict[str, str]]:
    needless = {"designated": not protocol.has_blind, "supplier": not protocol.has_kits}
    cast = [
        (str(101 + at), "Ines Vale" if not at else f"Investigator {at + 1}", "investigator", site)
        for at, site in enumerate(sites)
    ]
    cast += [
        (number, name, role, " ".join(sites) if role == "pharmacist" else "")
        for number, name, role in _OTHERS
        if not needless.get(role)
    ]
    return [
        {"number": number, "name": name, "role": role, "sites": own, "pin": PIN}
        | {"email": f"{number}@example.org", "mobile": f"+120255501{at:02}"}
        for at, (number, name, role, own) in enumerate(cast, 1)
    ]


def _stock(work: Work, actor: Actor, part: Protocol, sites: list[str]) -> None:
    """At each site, and as much again for each at the depot."""
    usual = KitDetails("", "", expiry=work.now.date() + timedelta(days=3650), batch="TRY-1")
    wanted = [
        (replace(usual, type=kind), len(shares(part)) * DOSES * count)
        for kind, count in part.largest_doses.items()
    ]
    if part.section is None and part.screening and part.screening.run_in:
        wanted.append((replace(usual, arm=RUN_IN), DOSES * part.screening.run_in))
    for (like, count), site in product(wanted, [*sites, *[""] * len(sites)]):
        kits = make_up_kits(work, actor, count, None, replace(like, site=site), part.randomisation)
        add_kits(work, actor, kits)


def _list(work: Work, part: Protocol) -> list[ListRow]:
    levels, chance = allowed_levels(work, part), secrets.SystemRandom()
    block = [arm.name for arm in part.design.arms for _ in range(arm.ratio)] * 2
    return [
        ListRow(dict(zip(levels, stratum, strict=True)), arm)
        for stratum in islice(product(*levels.values()), _MOST_STRATA)
        for _ in range(_ROUNDS)
        for arm in chance.sample(block, len(block))
    ]
