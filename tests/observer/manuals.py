"""The published rules that the observer reasons from. It imports nothing from the gateway."""

from dataclasses import dataclass, replace

LOW = 2  # kits for each arm
SPARE = 2
SMALL_ORDER = 4
COURSES_KEPT = 2
SUPPLY = {"trigger": 2, "resupply": 4, "lead_days": 5, "shelf_days": 30}


@dataclass(frozen=True)
class Manual:
    low_by_arm: bool  # or by the site's total
    first_by: str | None  # the column of the kit list whose lowest value is given first
    orders_by_arm: bool = False  # an arm at its trigger has each arm topped up to its level
    by_lot: bool = False  # with [supply] at an unequal ratio, each order comes from one lot
    keeps_back: bool = True  # such a lot is left while it has some courses of each arm to spare

    def goes_by_lot(self, file):
        return self.by_lot and "supply" in file and file["arms"][0]["ratio"] > 1


RELEASE = Manual(low_by_arm=True, first_by="block")
TODAY = Manual(low_by_arm=False, first_by="last_day", by_lot=True)
TOP_UP = replace(TODAY, orders_by_arm=True, by_lot=False)
TO_THE_END = replace(TODAY, keeps_back=False)
