"""One lot at a time: which lot a site is sent, and when it gives up the one before.

A lot is all the kits of a type that have the same last day, and the blinded can read that on a
pack. They may also know how many of each arm it was packed with, which at an unequal ratio lets
counting name arms. So no lot is ever seen to run out of one arm, at a site or at the depot.
docs/inference.md has the argument.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import date

from ivrs.protocol import resupply
from ivrs.protocol.resupply import Shelf

COURSES_KEPT = 2  # of each arm, at the end of a lot
_ENDLESS = 10**9

Lots = Mapping[date, Mapping[str, int]]
"""Kits of one type: how many of each product have each last day."""


@dataclass(frozen=True)
class DepotLot:
    """Of these figures, only the make-up of `left` depends on any subject's arm."""

    packed: Mapping[str, int]
    left: Mapping[str, int]
    elsewhere: int = 0  # kits of each product that have filled other sites' shelves


def from_one_lot(
    shelf: Shelf,
    held: Lots,
    visits: Mapping[str, int],
    depot: Mapping[date, DepotLot],
    draws: Iterator[float],
    *,
    asked: bool = False,
    watch_arms: bool = True,
) -> tuple[date, Counter[str]] | None:
    """For a shelf that goes `by_lot`: the lot to send from, and how many of each product, if any.

    Only the latest lot that is `held` counts as stock, less what `visits` will need. An order tops
    it up, or is a whole shelf of a later one, from the first lot that `can_spare` it. Failing
    that, the ends of the lots are used, since a refusal would show more. A new lot that is too
    short to replace an earlier one is topped up at once.

    None if no one lot will do. Then all the site's kits count, and any lots make up the order.
    """

    def order(stock: Mapping[str, int]) -> Counter[str]:
        left = {p: stock.get(p, 0) - visits.get(p, 0) for p in shelf.products}
        endless = dict.fromkeys(shelf.products, _ENDLESS)
        lacking = len(left) * shelf.resupply + shelf.spare - sum(left.values())
        now = asked or (changing and lacking > _may_lose(shelf))
        return resupply.kits_to_send(shelf, left, endless, draws, asked=now, watch_arms=watch_arms)

    def least_left(day: date) -> int:
        return min(depot[day].left.get(p, 0) - orders[day][p] for p in shelf.products)

    current = max(held, default=date.min)
    changing = any(sum(kits.values()) for day, kits in held.items() if day < current)
    if not (top_up := order(held.get(current, {}))):
        return current, top_up
    days = sorted(day for day in depot if day >= current)
    orders = {day: top_up if day == current or not held else order({}) for day in days}
    ample = [day for day in days if can_spare(shelf, depot[day], orders[day].total())]
    for day in ample[:-1]:
        sure = _is_sure(shelf, depot[day], orders[day].total())
        # Passing a lot over proves nothing if chance could have done it, whatever the lot has.
        if least_left(day) >= 0 and (sure or _any_heads(least_left(day) + 1, draws)):
            return day, orders[day]
    return next(((day, orders[day]) for day in ample[-1:] + days if least_left(day) >= 0), None)


def can_spare(shelf: Shelf, lot: DepotLot, kits: int) -> bool:
    """By figures that the blinded know: whether the lot has so many more, whichever arms have gone.
    Or else, had they gone in the lot's own proportions, whether it would keep enough of each arm
    for any subject to have been in any other."""
    unknown, whole = _unknown(shelf, lot, kits), sum(lot.packed.values())
    kept = lot.elsewhere + shelf.resupply + COURSES_KEPT * shelf.course
    return _is_sure(shelf, lot, kits) or all(
        lot.packed.get(p, 0) * (whole - unknown) >= kept * whole for p in shelf.products
    )


def _is_sure(shelf: Shelf, lot: DepotLot, kits: int) -> bool:
    most = lot.elsewhere + shelf.resupply + _unknown(shelf, lot, kits)
    return all(lot.packed.get(p, 0) >= most for p in shelf.products)


def _unknown(shelf: Shelf, lot: DepotLot, kits: int) -> int:
    """Once so many more have gone: all that have, but for each shelf's level of each product."""
    gone = sum(lot.packed.values()) - sum(lot.left.values()) + kits
    return max(gone - len(shelf.products) * (lot.elsewhere + shelf.resupply), 0)


def _any_heads(tosses: int, draws: Iterator[float]) -> bool:
    return any(next(draws) < 0.5 for _ in range(tosses))


def replaces_earlier(shelf: Shelf, lot: Mapping[str, int], lost: int = 0) -> bool:
    """Whether a site with this much of a lot on its shelf should give up all its earlier ones.

    The total decides, with how many kits the shipment `lost` on its way: those may have been meant
    for visits. The test of each product is a safeguard, for when an order could not fill the shelf.
    """
    level, borne = [lot.get(product, 0) for product in shelf.products], _may_lose(shelf)
    whole = sum(level) >= len(level) * shelf.resupply and lost <= borne
    return shelf.by_lot and whole and min(level) >= shelf.resupply - borne


def _may_lose(shelf: Shelf) -> int:
    """Its spares, but so few that a dose of each product is left, whichever kits they were."""
    return min(shelf.spare, shelf.resupply - shelf.spare // resupply.SPARE_DOSES)
