"""The resupply rule: when a site is sent kits, how many, and which. The worker and the forecast
both use it.

The blinded see when a shipment is ordered and how large it is. So both follow from the site's
total alone, and only its hidden make-up follows the arms. A full shelf has `resupply` of each arm.
An order is made as soon as enough kits have gone that any one arm could be down to its trigger, and
it replaces as many as have gone. A few spare kits, of arms drawn at random, keep its make-up from
being that of the kits which it replaces.

At an unequal ratio a site also works from one lot at a time: see `ivrs.protocol.lots`.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import groupby
from typing import Protocol as Shape
from typing import TypeVar

from ivrs.protocol.definition import RUN_IN, RUN_IN_TYPE, Protocol
from ivrs.protocol.sections import SupplySection

CONDITIONS = ("missing", "damaged", "temperature")  # that a site can report of a shipped kit
SPARE_DOSES = 2
SMALL_ORDER = 2  # kits for each arm, up to which an order is not split between lots
AMPLE = 4  # times the resupply level, beyond which an arm is not sent just for appearances


@dataclass(frozen=True)
class Shelf:
    """What a site should hold of one type of kit. The levels are in kits of each product."""

    type: str
    products: tuple[str, ...]
    trigger: int
    resupply: int
    spare: int  # 0 where there is no blind to keep
    leeway: int = 0  # how far under its trigger an arm may wait for the usual order
    by_lot: bool = False  # it works from one lot at a time
    course: int = 1  # the most kits that one subject is due, over all their visits


class Dated(Shape):
    @property
    def arm(self) -> str: ...
    @property
    def last_day(self) -> date: ...


_Kit = TypeVar("_Kit", bound=Dated)


def counts_can_name_arms(protocol: Protocol) -> bool:
    """At an equal ratio they cannot, since the same counts would fit if the arms were swapped."""
    unequal = len({arm.ratio for arm in protocol.arms}) > 1 or bool(protocol.ratios)
    return protocol.blinded and unequal and len(protocol.products) > 1


def one_lot_at_a_time(protocol: Protocol) -> bool:
    """Whether each order comes from one lot, and a whole shelf of the next replaces the last.

    With two lots on a shelf, giving the earlier first would show when one arm of it ran out, and so
    link subjects. At an unequal ratio, counting then names their arms.
    """
    automatic = protocol.whole.supply is not None and not protocol.pack_first
    return automatic and counts_can_name_arms(protocol)


def shelves(protocol: Protocol, levels: SupplySection, *, recruiting: bool = True) -> list[Shelf]:
    """In an open trial, a site that has stopped recruiting keeps just one dose. A blinded trial's
    levels stay, since a shelf that is above them is drawn down at a pace that follows the arms.

    A visit that falls through leaves its arm a dose over, so another arm can reach its trigger
    before the total does. An order then would show that the latest subjects share an arm. So a
    blinded trial with visits has a dose of leeway, unless that would let an arm run out.
    """
    found = []
    for part in protocol.kitted:
        drawing = recruiting if part.anchor is None or part.joins else True
        drawing = (drawing and not part.is_closed) or part.blinded
        low, high = (levels.trigger, levels.resupply) if drawing else (0, 1)
        spare = SPARE_DOSES if part.blinded else 0
        leeway = int(part.blinded and bool(part.visits) and low > 1)
        by_lot, doses = one_lot_at_a_time(part), 1 + len(part.visits)
        found += [
            Shelf(kind, part.products, low * n, high * n, spare * n, leeway * n, by_lot, doses * n)
            for kind, n in part.largest_doses.items()
        ]
    if recruiting and protocol.screening and protocol.screening.run_in:
        count = protocol.screening.run_in * len(protocol.products)  # everybody has these
        found.append(
            Shelf(RUN_IN_TYPE, (RUN_IN,), levels.trigger * count, levels.resupply * count, 0)
        )
    return found


def arrival(levels: SupplySection, today: date) -> date:
    """Of an order made today. Stock counts only if it lasts until then, and so do visits."""
    return today + timedelta(days=levels.lead_days)


def must_last_until(levels: SupplySection, today: date) -> date:
    """The earliest last day of a kit that is worth sending."""
    return arrival(levels, today) + timedelta(days=levels.shelf_days)


def kits_to_send(
    shelf: Shelf,
    stock: Mapping[str, int],
    depot: Mapping[str, int],
    draws: Iterator[float],
    *,
    asked: bool = False,
    watch_arms: bool = True,
) -> Counter[str]:
    """How many of each product to send now: none, unless an order is due or was `asked` for.

    `stock` is what the site has or has coming, less what will expire or be needed for visits by
    the time that an order could arrive. `depot` is what could be sent. `draws` are in [0, 1).

    A shelf that was stocked by hand can run short of one arm while its total looks well. With
    `watch_arms` that also causes an order, of a fixed size and of mixed arms.
    """
    level = {product: stock.get(product, 0) for product in shelf.products}
    lacking = sum(max(shelf.resupply - n, 0) for n in level.values())
    short = any(n <= shelf.trigger and depot.get(product, 0) for product, n in level.items())
    size = len(level) * shelf.resupply + shelf.spare - sum(level.values())
    due = size >= shelf.resupply - shelf.trigger
    uneven = bool(shelf.spare) and watch_arms and short and lacking > size + shelf.leeway
    if not shelf.spare:
        size = sum(min(max(shelf.resupply - n, 0), depot.get(p, 0)) for p, n in level.items())
        due = short
    elif uneven:
        size, due = max(len(level) * shelf.resupply, lacking + len(level) - 1), True

    sent = Counter[str]()
    for left in range(size if due or asked else 0, 0, -1):
        if not (offered := [p for p in level if sent[p] < depot.get(p, 0)]):
            break
        lowest = min(level[p] for p in offered)
        absent = [p for p in offered if not sent[p] and level[p] < AMPLE * shelf.resupply]
        if uneven and left <= len(absent):
            offered = absent
        elif uneven or lowest < shelf.resupply:
            offered = [p for p in offered if level[p] == lowest]
        product = offered[int(next(draws) * len(offered))]
        sent[product] += 1
        level[product] += 1
    return sent


def pick(kits: Sequence[_Kit], wanted: Mapping[str, int], *, blinded: bool) -> list[_Kit]:
    """From the depot's `kits` of one type, which are in the order of their last days.

    Those that expire first go first. But a blinded trial takes no more of any arm from a lot than
    its scarcest arm could give, while later lots can make up the rest. Otherwise, once one arm of
    a lot had run out, the dates on the packs would tell the arms apart. For the same reason
    a small order passes over a lot that could not have filled it with any one arm.
    """
    left, chosen, passed = Counter(wanted), [], []
    products = {kit.arm for kit in kits}
    size = left.total()
    least = size if blinded and size <= SMALL_ORDER * len(products) else 0
    for _, group in groupby(kits, key=lambda kit: kit.last_day):
        lot = list(group)
        held, taken = Counter(kit.arm for kit in lot), Counter[str]()
        share = min(held[product] for product in products) if blinded else len(lot)
        for kit in lot:
            if left[kit.arm] and share >= least and taken[kit.arm] < share:
                chosen.append(kit)
                taken[kit.arm] += 1
                left[kit.arm] -= 1
            else:
                passed.append(kit)
    for kit in passed:
        if left[kit.arm]:
            chosen.append(kit)
            left[kit.arm] -= 1
    return chosen


def boxes_to_send(shelf: Shelf, packs: int, boxes: Sequence[int], *, asked: bool = False) -> int:
    """In a pack-first trial: how many of the depot's `boxes`, given by their sizes, to send to a
    site with so many `packs`. Any pack will do for any patient, so only totals matter."""
    arms, count = len(shelf.products), 0
    if packs <= shelf.trigger * arms or asked:
        while count < len(boxes) and packs < shelf.resupply * arms:
            packs += boxes[count]
            count += 1
    return count
