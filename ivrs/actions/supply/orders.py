"""Choosing the kits for a shipment, by the rule in `ivrs.protocol.resupply`."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from itertools import count, groupby
from typing import Any

from sqlalchemy import ColumnElement, func, select

from engine.draws import keyed_draw
from ivrs.actions.core.gateway import Work
from ivrs.actions.setup.randomisations import is_full
from ivrs.actions.setup.sites import all_sites
from ivrs.actions.setup.trials import seed_of
from ivrs.actions.supply.stock import REFUSED, as_released, is_released, released_for
from ivrs.actions.supply.visits_due import kits_due, on_treatment
from ivrs.protocol import Protocol, lots, resupply
from ivrs.protocol.resupply import Shelf
from ivrs.protocol.sections import SupplySection
from ivrs.store.audit import AuditEntry
from ivrs.store.kits import DEPOT, Dispensing, Kit
from ivrs.store.shipments import Shipment
from ivrs.store.sites import Site
from ivrs.store.subjects import Subject

Counts = Counter[tuple[str, str]]  # by type and product

_NEW = (Kit.status == "New", Kit.reserved_for.is_(None))
_AT_DEPOT = (*_NEW, Kit.location.in_(DEPOT), Kit.shipment_id.is_(None))
_BOUND_FOR = func.coalesce(Shipment.site_id, Kit.site_id)


def levels_at(protocol: Protocol, site: Site) -> SupplySection:
    """Without a [supply] table nothing is ordered unasked, and the defaults size a shipment."""
    return (protocol.supply or SupplySection()).at(site.identifier)


@dataclass
class Planner:
    """It reads the trial's stock once, so make a new one after each order."""

    work: Work
    protocol: Protocol
    _lot: dict[tuple[int, str], date] = field(default_factory=dict, init=False)
    """By site and type, the one lot that what is `wanted` must come from."""

    def wanted(
        self, site: Site, *, asked: bool = False, doses: int | None = None, by_arm: bool = False
    ) -> Counts:
        """If an order is `asked` for and the site lacks nothing, it is sent a whole shelf more.

        An order for so many `doses` goes by the site's total, unless whoever asks may see stock
        `by_arm`. Otherwise they could count the scarcest arm, by trying one number after another.
        """
        levels = levels_at(self.protocol, site)
        if doses is not None:
            levels = levels.model_copy(update={"resupply": doses, "trigger": doses - 1})
        recruiting = asked or self._is_recruiting(site)
        further = any(part.uses_kits for each in self.protocol.later for part in each.group)
        further = further and self._has_subjects(site)
        treating = (
            self.protocol.visits and not recruiting and on_treatment(self.work, self.protocol, site)
        )
        if not (recruiting or further or treating):
            return Counter()
        shelves = resupply.shelves(self.protocol, levels, recruiting=recruiting)
        stock = self._stock(site, levels)
        watch = (doses is None or by_arm) and self._may_watch_arms(site)
        found = self._by_rule(site, shelves, stock, asked, watch)
        if asked and not found and doses is None:
            found = self._by_rule(site, shelves, Counter(), asked, watch, afresh=True)
        return found

    def _by_rule(
        self,
        site: Site,
        shelves: list[Shelf],
        stock: Counts,
        asked: bool,
        watch: bool,
        afresh: bool = False,
    ) -> Counts:
        depot, found = self.depot(site), Counter[tuple[str, str]]()
        for shelf in shelves:
            here, there = ({p: c[shelf.type, p] for p in shelf.products} for c in (stock, depot))
            if self.protocol.pack_first:
                boxes = self._boxes(site)
                sizes = [len(box) for box in boxes]
                for box in boxes[
                    : resupply.boxes_to_send(shelf, sum(here.values()), sizes, asked=asked)
                ]:
                    found.update((shelf.type, kit.arm) for kit in box)
            elif shelf.by_lot and (order := self._from_one_lot(site, shelf, asked, watch, afresh)):
                self._lot[site.id, shelf.type], sent = order
                found.update({(shelf.type, product): n for product, n in sent.items()})
            else:
                self._lot.pop((site.id, shelf.type), None)
                draws = self._draws(site, shelf)
                sent = resupply.kits_to_send(
                    shelf, here, there, draws, asked=asked, watch_arms=watch
                )
                found.update({(shelf.type, product): n for product, n in sent.items()})
        return found

    def _from_one_lot(
        self, site: Site, shelf: Shelf, asked: bool, watch: bool, afresh: bool
    ) -> tuple[date, Counter[str]] | None:
        """`afresh` is as if the site's lots were used up. Its visits still count, since the
        order may replace the kits that were sent for them."""
        arrival = resupply.arrival(levels_at(self.protocol, site), self._today(site))
        held = _lots(self._shelves[site.id] + self._shelves[None], site, arrival, shelf)
        visits = {}
        if afresh:
            held = {day: Counter() for day in held}
        if self.protocol.visits:
            due = kits_due(self.work, self.protocol, site, arrival)
            visits = {product: due[shelf.type, product] for product in shelf.products}
        depot, draws = self._depot_lots(site, shelf), self._draws(site, shelf)
        return lots.from_one_lot(shelf, held, visits, depot, draws, asked=asked, watch_arms=watch)

    def _depot_lots(self, site: Site, shelf: Shelf) -> dict[date, lots.DepotLot]:
        lasting, elsewhere = self._lasting(site), Counter[date]()
        for day, others in self._sites_sent[shelf.type].items():
            elsewhere[day] = sum(self._levels[each][shelf.type] for each in others - {site.id})
        packed = _lots(self._packed, site, lasting, shelf)
        return {
            day: lots.DepotLot(packed[day], left, elsewhere[day])
            for day, left in _lots(self._depot, site, lasting, shelf).items()
        }

    def kits(self, site: Site, wanted: Counts) -> list[Any]:
        """The depot's kits that make up what is wanted, each with its `id` and `code`."""
        if self.protocol.pack_first:
            return [kit for box in self._boxes(site) for kit in box][: wanted.total()]
        chosen = []
        for kind in sorted({kind for kind, _ in wanted}):
            # Not by `shuffle`, or a site would give its kits in the order of their arrival.
            rank = func.row_number().over(partition_by=(Kit.arm, Kit.last_day), order_by=Kit.seal)
            ranked = select(Kit.id, Kit.code, Kit.arm, Kit.last_day, rank.label("rank"))
            if day := self._lot.get((site.id, kind)):
                ranked = ranked.where(Kit.last_day == day)
            fit = ranked.where(*self._fit_for(site), Kit.type == kind).subquery()
            first = select(fit).where(fit.c.rank <= wanted.total())
            kits = self.work.session.execute(first.order_by("last_day", "rank", "arm")).all()
            each = {product: n for (its, product), n in wanted.items() if its == kind}
            chosen += resupply.pick(kits, each, blinded=self.protocol.has_blind)
        return chosen

    def depot(self, site: Site) -> Counts:
        """What could be sent to the site today."""
        return _usable(self._depot, site, self._lasting(site))

    def depot_is_low(self, site: Site) -> bool:
        """Whether it lacks the kits for one whole shelf there, by their totals alone."""

        def lacks(shelf: Shelf) -> bool:
            whole = shelf.resupply * len(shelf.products)
            every = self._depot_lots(site, shelf).values() if shelf.by_lot else ()
            # If each arm has its own expiry, no order comes from one lot, however full the depot.
            if not all(len(lot.packed) < len(shelf.products) for lot in every):
                return not any(lots.can_spare(shelf, lot, whole + shelf.spare) for lot in every)
            return sum(depot[shelf.type, product] for product in shelf.products) < whole

        depot, shelves = (
            self.depot(site),
            resupply.shelves(self.protocol, levels_at(self.protocol, site)),
        )
        return self._is_recruiting(site) and any(map(lacks, shelves))

    def can_randomise_after(self, site: Site, wanted: Counts) -> bool:
        """Whether the site would then have some of every product. This is not for the blinded."""
        after = self._stock(site, levels_at(self.protocol, site), visits=False) + wanted
        held = {product for _, product in after}
        return self.protocol.pack_first or held.issuperset(self.protocol.kitted[0].open_products)

    def _today(self, site: Site) -> date:
        return site.local(self.work.now).date()

    def _lasting(self, site: Site) -> date:
        return resupply.must_last_until(levels_at(self.protocol, site), self._today(site))

    def _fit_for(self, site: Site) -> tuple[ColumnElement[bool], ...]:
        usable = (Kit.last_day >= self._lasting(site), released_for(as_released(site)))
        return (Kit.trial_id == self.protocol.id, *_AT_DEPOT, *usable)

    def _boxes(self, site: Site) -> list[list[Any]]:
        packs = select(Kit.id, Kit.code, Kit.arm, Kit.block).where(*self._fit_for(site))
        rows = self.work.session.execute(packs.order_by(Kit.last_day, Kit.block).limit(5000))
        return [list(box) for _, box in groupby(rows, key=lambda kit: kit.block)]

    def _is_recruiting(self, site: Site) -> bool:
        randomising = self.work.trial(self.protocol.id).randomising
        return site.recruiting and randomising and not is_full(self.work, self.protocol)

    def _has_subjects(self, site: Site) -> bool:
        own = select(Subject.id).filter_by(site_id=site.id, status="active", in_error=False)
        return self.work.session.scalar(own.limit(1)) is not None

    def _grouped(self, place: Any, *where: ColumnElement[bool]) -> list[Any]:
        columns = (place, Kit.type, Kit.arm, Kit.last_day, Kit.countries)
        query = select(*columns, func.count()).select_from(Kit).group_by(*columns)
        query = query.outerjoin(Shipment, Shipment.id == Kit.shipment_id)
        return list(
            self.work.session.execute(query.where(Kit.trial_id == self.protocol.id, *where))
        )

    @cached_property
    def _depot(self) -> list[Any]:
        return self._grouped(Kit.location, *_AT_DEPOT)

    @cached_property
    def _packed(self) -> list[Any]:
        return self._grouped(Kit.trial_id)

    @cached_property
    def _sites_sent(self) -> dict[str, dict[date, set[int]]]:
        """By type and lot."""
        found = defaultdict[str, dict[date, set[int]]](lambda: defaultdict(set))
        for row in self._grouped(_BOUND_FOR, _BOUND_FOR.is_not(None)):
            found[row.type][row.last_day].add(row[0])
        return found

    @cached_property
    def _levels(self) -> dict[int, Counter[str]]:
        """By site and type, the kits of each product on a full shelf."""
        found = defaultdict[int, Counter[str]](Counter)
        for site in all_sites(self.work, self.protocol.id):
            for shelf in resupply.shelves(self.protocol, levels_at(self.protocol, site)):
                found[site.id][shelf.type] = shelf.resupply
        return found

    @cached_property
    def _shelves(self) -> dict[int | None, list[Any]]:
        """With what is on its way to each."""
        there = (Kit.location == "Site") | Kit.shipment_id.is_not(None)
        found = defaultdict(list)
        for row in self._grouped(_BOUND_FOR, *_NEW, there):
            found[row[0]].append(row)
        return found

    def _stock(self, site: Site, levels: SupplySection, *, visits: bool = True) -> Counts:
        arrival = resupply.arrival(levels, self._today(site))
        stock = _usable(self._shelves[site.id] + self._shelves[None], site, arrival)
        if visits and self.protocol.visits:
            stock.subtract(kits_due(self.work, self.protocol, site, arrival))
        return stock

    def _draws(self, site: Site, shelf: Shelf) -> Iterator[float]:
        trial = self.work.trial(self.protocol.id)
        seed, stream = (
            seed_of(self.work, trial.id),
            f"supply {site.id} {trial.audit_length} {shelf.type}",
        )
        return (keyed_draw(seed, stream, counter) for counter in count(1))

    @cached_property
    def _last_by_hand(self) -> int:
        by_hand = {"trial_id": self.protocol.id, "target": "code list", "channel": "web"}
        latest = select(func.max(AuditEntry.sequence)).filter_by(**by_hand)
        changes = AuditEntry.action.in_(("update_kits", "account_for_kits"))
        return self.work.session.scalar(latest.where(changes)) or 0

    def _may_watch_arms(self, site: Site) -> bool:
        """Not from when kits are moved or taken out of use on the web until the site's next
        patient. Otherwise a person could sort kits by arm, by seeing which bring a shipment."""
        if not self._last_by_hand:
            return True
        since = (AuditEntry.trial_id == self.protocol.id, AuditEntry.sequence > self._last_by_hand)
        refused = select(AuditEntry.sequence).filter_by(
            target=f"site {site.identifier}", action=REFUSED
        )
        moved = self.work.session.get_one(AuditEntry, (self.protocol.id, self._last_by_hand)).at
        given = select(Dispensing.id).join(Kit).where(Kit.site_id == site.id, Dispensing.at > moved)
        return any(self.work.session.scalar(q.limit(1)) for q in (refused.where(*since), given))


def _lots(rows: list[Any], site: Site, until: date, shelf: Shelf) -> lots.Lots:
    found = defaultdict[date, Counter[str]](Counter)
    for row in rows:
        for (its, product), number in _usable([row], site, until).items():
            if its == shelf.type and product in shelf.products:
                found[row.last_day][product] += number
    return found


def _usable(rows: list[Any], site: Site, until: date) -> Counts:
    found = Counter[tuple[str, str]]()
    for _, kind, product, last_day, countries, number in rows:
        if last_day is not None and last_day >= until and is_released(countries, site):
            found[kind, product] += number
    return found
