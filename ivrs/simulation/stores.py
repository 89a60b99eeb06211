"""Where a forecast's kits are: at a depot that never runs out, or with a site."""

from bisect import bisect_left
from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Mapping
from datetime import date, timedelta
from typing import NamedTuple

from engine.decisions import decide_from_draws
from engine.keys import Tally
from engine.tally import record
from ivrs.protocol import lots, resupply
from ivrs.protocol.resupply import Shelf
from ivrs.protocol.sections import SupplySection
from ivrs.simulation.patients import START
from ivrs.simulation.scenarios import Scenario

Item = tuple[str, str]
"""A type of kit, and what it holds."""

ANY_PACK = ""  # packs are taken in their order, whatever they hold
_AMPLE = 10**9


class Kit(NamedTuple):
    last_day: date
    arrives: date
    arm: str


class Store:
    """A site's kits, with those on their way. Each list is in order of expiry and of arrival."""

    def __init__(self, levels: SupplySection) -> None:
        self.levels = levels
        self.kits: defaultdict[Item, list[Kit]] = defaultdict(list)
        self.promised = Counter[Item]()
        """For the visits that are expected before an order could arrive."""
        self.on_treatment = 0
        self.expired = 0
        self.retired = 0
        self.coming = deque[tuple[Kit, Shelf]]()
        """A kit of each order that could bring a change of lot."""

    def has(self, item: Item, count: int, today: date) -> bool:
        kits = self._in_date(item, today)
        return len(kits) >= count and kits[count - 1].arrives <= today

    def take(self, item: Item, count: int, today: date) -> list[Kit]:
        """All of them, or none. They are the first to expire."""
        if not self.has(item, count, today):
            return []
        taken = self.kits[item][:count]
        del self.kits[item][:count]
        return taken

    def stock(self, item: Item, arrival: date) -> int:
        """As the resupply rule counts it."""
        kits = self.kits[item]
        return len(kits) - bisect_left(kits, (arrival,)) - self.promised.get(item, 0)

    def held(self, shelf: Shelf, arrival: date) -> lots.Lots:
        found = defaultdict[date, Counter[str]](Counter)
        for product in shelf.products:
            for kit in self.kits[shelf.type, product]:
                if kit.last_day >= arrival:
                    found[kit.last_day][product] += 1
        return found

    def close(self, today: date) -> int:
        """The kits that are left over, with those that a later lot replaced."""
        return sum(len(self._in_date(item, today)) for item in list(self.kits)) + self.retired

    def _receive(self, first: Kit, shelf: Shelf) -> None:
        every = {product: self.kits[shelf.type, product] for product in shelf.products}
        lot = Counter(
            kit.arm
            for kits in every.values()
            for kit in kits
            if kit.last_day == first.last_day and kit.arrives <= first.arrives
        )
        for kits in every.values() if lots.replaces_earlier(shelf, lot) else ():
            expired, earlier = (bisect_left(kits, (d,)) for d in (first.arrives, first.last_day))
            self.expired += expired
            self.retired += earlier - expired
            del kits[:earlier]

    def _in_date(self, item: Item, today: date) -> list[Kit]:
        while self.coming and self.coming[0][0].arrives <= today:
            self._receive(*self.coming.popleft())
        kits = self.kits[item]
        while kits and kits[0].last_day < today:
            del kits[0]
            self.expired += 1
        return kits


class Depot:
    """Sends what the live rule asks for. A lot is made when the last is too old for some site."""

    def __init__(self, scenario: Scenario, draws: Iterator[float]) -> None:
        self._protocol = scenario.candidate.protocol
        self._life = scenario.shelf_life
        self._between_lots = (self._life or 0) - scenario.longest_wait + 1
        self._draws = draws
        self._ample = dict.fromkeys(self._protocol.contents, _AMPLE)
        self._packing: Tally = {}
        self._packed = 0
        self._boxes: list[list[str]] = []
        self._anybody = {
            name: levels[0] for name, levels in scenario.candidate.plan.population.levels.items()
        }
        self.sent = Counter[Item]()

    def supply(self, store: Store, shelves: list[Shelf], today: date) -> date | None:
        """If anything is sent, the last day on which it can be used."""
        arrival, last_day = resupply.arrival(store.levels, today), None
        packs = self._protocol.pack_first
        for shelf in shelves:
            for kit in (self._packs if packs else self._kits)(store, shelf, today, arrival):
                store.kits[shelf.type, ANY_PACK if packs else kit.arm].append(kit)
                self.sent[shelf.type, kit.arm] += 1
                last_day = kit.last_day
        return last_day

    def _kits(self, store: Store, shelf: Shelf, today: date, arrival: date) -> list[Kit]:
        if not (wanted := self._wanted(store, shelf, today, arrival)):
            return []
        last_day = self._oldest_lot(store, today)
        lot = [Kit(last_day, arrival, product) for product in shelf.products] * max(wanted.values())
        if shelf.by_lot:
            store.coming.append((lot[0], shelf))
        return resupply.pick(lot, wanted, blinded=self._protocol.blinded)

    def _wanted(self, store: Store, shelf: Shelf, today: date, arrival: date) -> Mapping[str, int]:
        if shelf.by_lot:
            held = store.held(shelf, arrival)
            depot = {self._oldest_lot(store, today): lots.DepotLot(self._ample, self._ample)}
            visits = {product: store.promised[shelf.type, product] for product in shelf.products}
            if order := lots.from_one_lot(shelf, held, visits, depot, self._draws):
                return order[1]
        stock = {product: store.stock((shelf.type, product), arrival) for product in shelf.products}
        return resupply.kits_to_send(shelf, stock, self._ample, self._draws)

    def _packs(self, store: Store, shelf: Shelf, today: date, arrival: date) -> list[Kit]:
        while sum(map(len, self._boxes)) < shelf.resupply * len(shelf.products):
            self._boxes.append(self._box())
        held = store.stock((shelf.type, ANY_PACK), arrival)
        count = resupply.boxes_to_send(shelf, held, [len(box) for box in self._boxes])
        boxes, self._boxes = self._boxes[:count], self._boxes[count:]
        last_day = self._oldest_lot(store, today)
        return [Kit(last_day, arrival, arm) for box in boxes for arm in box]

    def _box(self) -> list[str]:
        """One of the method's blocks, or under simple randomisation one pack."""
        design, arms = self._protocol.design, []
        while True:
            self._packed += 1
            draws = next(self._draws), next(self._draws)
            made = decide_from_draws(design, self._packing, self._anybody, self._packed, *draws)
            record(design, self._packing, made)
            arms.append(made.arm)
            if made.block_position == made.block_size:
                return arms

    def _oldest_lot(self, store: Store, today: date) -> date:
        """The last day of the oldest that is worth sending."""
        if self._life is None:
            return date.max
        first = START + timedelta(self._life)
        too_short = (resupply.must_last_until(store.levels, today) - first).days
        lots_since = max(0, -(-too_short // self._between_lots))
        return first + timedelta(lots_since * self._between_lots)
