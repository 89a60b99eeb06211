"""Which kits can be given, and warnings about them that depend on no one arm's stock."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import cache
from typing import Any, NamedTuple

from sqlalchemy import (
    ColumnElement,
    CompoundSelect,
    Select,
    bindparam,
    func,
    literal_column,
    select,
    union_all,
)

from ivrs.actions.core.access import Actor
from ivrs.actions.core.audit import audit
from ivrs.actions.core.gateway import Work
from ivrs.actions.core.notify import Audience
from ivrs.actions.setup.partial_history import require_whole
from ivrs.actions.setup.sites import all_sites
from ivrs.protocol import Protocol
from ivrs.protocol.definition import Dose
from ivrs.protocol.wording import Words
from ivrs.store.kits import Kit
from ivrs.store.sites import Site
from notifications.outbox import Draft
from notifications.statements import run

LOW = 2  # kits for each arm, though only their total is looked at
REFUSED = "short_of_kits"  # in the audit trail

ON_SHELF = (
    Kit.trial_id == bindparam("trial"),
    Kit.status == "New",
    Kit.location == "Site",
    Kit.reserved_for.is_(None),
)
_IN_DATE = Kit.last_day >= bindparam("today")


class Candidate(NamedTuple):
    block: int
    shuffle: str
    id: int
    code: str
    arm: str


@dataclass(frozen=True)
class SiteStock:
    """Blinded: no figure here is for one arm."""

    site: Site
    available: int
    expired: int  # or inside the buffer, without an expiry date, or not for that country
    expiring: int
    low: bool


def released_for(country: Any) -> ColumnElement[bool]:
    """Give it `as_released(site)`."""
    return Kit.countries.is_(None) | Kit.countries.contains(country)


def as_released(site: Site) -> str:
    """A site with no country gets only the kits that are released for all."""
    return site.country or "??"


def is_released(countries: str | None, site: Site) -> bool:
    return countries is None or as_released(site) in countries


@cache
def _next_kits(arms: int, most: int, by_block: bool) -> CompoundSelect[*tuple[Any, ...]]:
    """A short run of the index for each arm and shelf, so the cost does not grow with the list."""
    order = (Kit.last_day, *[Kit.block] * by_block, Kit.shuffle)
    runs: list[Select[*tuple[Any, ...]]] = [
        select(Kit.last_day, Kit.block, Kit.shuffle, Kit.id, Kit.code, Kit.arm)
        .where(*ON_SHELF, shelf, Kit.arm == bindparam(f"arm{index}"))
        .where(Kit.type == bindparam("type"), _IN_DATE)
        .where(released_for(bindparam("country")))
        .order_by(*order)
        .limit(literal_column(str(most)))  # as a parameter, it makes PostgreSQL plan every time
        for index in range(arms)
        for shelf in (Kit.site_id == bindparam("site"), Kit.site_id.is_(None))
    ]
    return union_all(*(select(run.subquery()) for run in runs))


def candidates(
    work: Work, protocol: Protocol, site: Site, dose: Dose, products: Sequence[str] = ()
) -> dict[str, list[Candidate]]:
    """Each product's next kits at the site: the dose, and enough more to tell if stock is low.

    Those that expire first go first, and then the lowest block, at random. But where the blinded
    see the blocks, each arm's progress through them would give it away, so blocks play no part.
    """
    work.lock(protocol.id)
    require_whole(work, protocol.id)
    products, by_block = products or protocol.products, not protocol.kits.show_blocks
    parameters = {f"arm{index}": product for index, product in enumerate(products)} | {
        "trial": protocol.id,
        "site": site.id,
        "country": as_released(site),
        "type": dose.type,
        "today": site.local(work.now).date(),
    }
    query = _next_kits(len(products), dose.count + low_mark(protocol), by_block)
    rows = run(work.session, query, parameters)
    found: dict[str, list[Candidate]] = {product: [] for product in products}
    for row in sorted(rows, key=lambda row: (row.last_day, row.block * by_block, row.shuffle)):
        found[row.arm].append(Candidate(*row[1:]))
    return found


def low_mark(protocol: Protocol) -> int:
    """A site is low when it has fewer kits of some type than this, in all."""
    return LOW * len(protocol.open_products)


def stock_alerts(audience: Audience, key: str, **values: object) -> list[Draft]:
    """A warning about the audience's site, for the administrators."""
    assert audience.site is not None
    words = Words(audience.protocol, audience.protocol.language)
    return audience.alerts("stock", items=words(key, site=audience.site.name, **values))


def running_low(audience: Audience, available: Sequence[Candidate], dose: Dose) -> list[Draft]:
    """An alert, if taking the dose brings the site under the mark. Give it every arm's kits."""
    crosses = len(available) - dose.count < low_mark(audience.protocol) <= len(available)
    return stock_alerts(audience, "stock_low") if crosses else []


def note_refusal(work: Work, actor: Actor, site: Site, **after: object) -> None:
    """A refusal is the one thing that tells the blinded about an arm's stock, so it is audited."""
    audit(work, actor, REFUSED, f"site {site.identifier}", after=after)


def stock_levels(work: Work, trial_id: str) -> list[SiteStock]:
    """Every site's stock. Kits for any site count at each."""
    protocol = work.protocol(trial_id)
    columns = (Kit.site_id, Kit.type, Kit.last_day, Kit.countries)
    query = select(*columns, func.count()).where(*ON_SHELF).group_by(*columns)
    shelves: dict[int | None, list[Any]] = defaultdict(list)
    for site_id, *rest in work.session.execute(query, {"trial": trial_id}):
        shelves[site_id].append(rest)
    levels = []
    for site in all_sites(work, trial_id):
        today = site.local(work.now).date()
        soon = today + timedelta(days=protocol.kits.expiry_warning_days)
        usable = Counter[str]()
        expired = expiring = 0
        for kind, last, countries, count in shelves[site.id] + shelves[None]:
            if last is None or last < today or not is_released(countries, site):
                expired += count
            else:
                usable[kind] += count
                expiring += count if last < soon else 0
        low = any(
            usable[kind] < low_mark(part)
            for part in protocol.kitted
            if not part.is_closed
            for kind in part.largest_doses
        )
        levels.append(SiteStock(site, usable.total(), expired, expiring, low))
    return levels


def warn_of_stock(work: Work, trial_id: str) -> None:
    """One message for all the sites that are low, or whose kits will soon expire."""
    protocol = work.protocol(trial_id)
    if not protocol.has_kits:
        return
    words = Words(protocol, protocol.language)
    days = protocol.kits.expiry_warning_days
    items = []
    for stock in stock_levels(work, trial_id):
        if stock.low and stock.site.recruiting:
            items.append(words("stock_low", site=stock.site.name))
        if stock.expiring:
            values = {"site": stock.site.name, "count": stock.expiring, "days": days}
            items.append(words("stock_expiring", **values))
    if items:
        work.send(Audience(work, protocol).alerts("stock", items="\n".join(items)))
