"""What the observer can conclude from each shipment, and from each time that none is ordered.

They also know that the depot's last lot never runs short of either arm.
"""

from functools import partial

from tests.observer.logic import ARMS, FALSE, TRUE, all_of, any_of, count, exactly, only_if
from tests.observer.manuals import COURSES_KEPT, SMALL_ORDER, SPARE, SUPPLY

SURE, AMPLE, SPENT = "sure", "ample", "spent"


class Orders:
    def __init__(self, file, manual):
        self.supply, self.visits = file.get("supply", {}), file.get("visits", [])
        self.manual, self.by_lot = manual, manual.goes_by_lot(file)
        self.ratio = file["arms"][0]["ratio"]
        self.sent_to = {}  # by code
        self.levels = {}  # by site
        self.visits_to_come = []  # (site, subject, visit, the day that its window opens)

    def facts(self, step, kits):
        """`kits` is the kit list as it stood before the step."""
        self._follow_visits(step)
        for identifier, site, codes in step.get("orders", ()):
            rule = SUPPLY | self.supply | self.supply.get("sites", {}).get(identifier, {})
            arrival = step["day"] + rule["lead_days"]
            new = {
                c: k for c, k in kits.items() if k["status"] == "New" and k["last_day"] >= arrival
            }
            held = [c for c, k in new.items() if (k["site"] or self.sent_to.get(c)) == site]
            depot = {
                code: kit["last_day"]
                for code, kit in new.items()
                if not kit["site"]
                and code not in self.sent_to
                and kit["last_day"] >= arrival + rule["shelf_days"]
            }
            due = [s for at, s, _, opens in self.visits_to_come if at == site and opens <= arrival]
            levels = [count(held, arm) - count(due, arm) for arm in ARMS]
            self.levels[site] = rule["resupply"]
            if doses := step.get("doses"):
                rule |= {"resupply": doses, "trigger": doses - 1}
            rule["leeway"] = int(bool(self.visits) and rule["trigger"] > 1)
            if self.by_lot:
                days = {code: new[code]["last_day"] for code in held}
                rating = partial(self._rating, kits, site, rule)
                yield from _by_lot(rule, days, due, depot, codes, step["act"] == "send", rating)
            else:
                order = _topped_up if self.manual.orders_by_arm else _by_total
                yield from order(rule, levels, codes)
                yield from _from_lots(depot, codes)
            self.sent_to |= dict.fromkeys(codes, site)

    def _rating(self, kits, site, rule, day, left):
        """Of the lot with that last day, if an order would leave the depot so many of it."""
        lot = [code for code, kit in kits.items() if kit["last_day"] == day]
        others = {self.sent_to[code] for code in lot if code in self.sent_to} - {site}
        shelved = rule["resupply"] + sum(self.levels[each] for each in others)
        smaller = len(lot) // (self.ratio + 1) - shelved
        unknown = max(len(lot) - left - 2 * shelved, 0)
        kept = COURSES_KEPT * (1 + len(self.visits))
        if unknown <= smaller:
            return SURE
        ample = (smaller - kept) * (self.ratio + 1) >= unknown or not self.manual.keeps_back
        return AMPLE if ample else SPENT

    def _follow_visits(self, step):
        subject, coming = step.get("subject"), self.visits_to_come
        if step["act"] == "randomise" and not step["refusal"]:
            for visit in self.visits:
                opens = step["day"] + visit["day"] - visit["window"]
                coming.append((step["site"], subject, visit["name"], opens))
        elif step["act"] == "withdraw":
            coming[:] = [each for each in coming if each[1] != subject]
        elif step["act"] == "ask" and not step["refusal"]:
            coming[:] = [each for each in coming if each[1:3] != (subject, step.get("visit"))]


def _usual(rule, levels):
    room = 2 * rule["resupply"] + SPARE - (levels[0] + levels[1]).constant
    return room if room >= rule["resupply"] - rule["trigger"] else 0


def _lopsided(rule, levels):
    most = rule["resupply"] + SPARE + rule["leeway"]
    return any_of(*(all_of(levels[a] <= rule["trigger"], levels[1 - a] > most) for a in ARMS))


def _by_lot(rule, held, due, depot, codes, asked, rating):
    """Only the site's latest lot counts. An order tops it up, or is a whole shelf of a later one,
    from the first lot that can spare it. One that is not sure to have it can be passed over by
    chance, unless it is the last. Failing those, it is from the first that has what is wanted."""
    current = max(held.values(), default=0)
    stock = [code for code in held if held[code] == current]
    levels = [count(stock, arm) - count(due, arm) for arm in ARMS]
    if not codes:
        yield from _by_total(rule, levels, codes)
        return
    source, usual, lopsided = depot[codes[0]], _usual(rule, levels), _lopsided(rule, levels)
    yield TRUE if source >= current and {depot[code] for code in codes} == {source} else FALSE
    if source == current:
        yield from _by_total(rule, levels, codes)
    else:
        yield TRUE if usual or asked else lopsided
        yield from _by_total(rule, [-count(due, arm) for arm in ARMS], codes)
    sizes = {day: 2 * rule["resupply"] + SPARE + len(due) for day in set(depot.values())}
    sizes = {
        day: n for day, n in (sizes | {current: usual, source: len(codes)}).items() if day in sizes
    }
    lots = {day: [code for code in depot if depot[code] == day] for day in sorted(sizes)}
    rated = {day: rating(day, len(lots[day]) - sizes[day]) for day in lots if day >= current}
    last_ample = [day for day in rated if rated[day] != SPENT][-1:]
    for day in rated.keys() - {source}:
        short = ~_has_of_each(lots[day], sizes[day])
        if day == current:  # the order that it was asked for may have been an uneven one
            short = any_of(short, lopsided)
        if rated[source] == SPENT:
            yield short if day < source or day in last_ample else TRUE
        elif day < source and rated[day] == SURE:
            yield short


def _has_of_each(lot, kits):
    return all_of(*(count(lot, arm) >= kits for arm in ARMS))


def _by_total(rule, levels, codes):
    full, usual, lopsided = rule["resupply"], _usual(rule, levels), _lopsided(rule, levels)
    after = [levels[arm] + count(codes, arm) for arm in ARMS]
    if len(codes) == usual:
        yield ~lopsided if usual < 2 * full else TRUE
        for arm in ARMS if codes else ():
            yield any_of(after[arm] >= full, count(codes, arm) >= len(codes))
        return
    # An uneven order has one kit of the plentiful arm, and more only once the other has caught up.
    yield lopsided if len(codes) >= 2 * full else FALSE
    for arm in ARMS:
        yield after[arm] >= full
        yield any_of(count(codes, arm) >= 1, levels[arm] >= 4 * full)
        yield any_of(count(codes, arm) <= 1, after[arm] <= after[1 - arm] + 1)


def _topped_up(rule, levels, codes):
    yield only_if(codes, any_of(*(level <= rule["trigger"] for level in levels)))
    for arm in ARMS if codes else ():
        yield exactly(levels[arm] + count(codes, arm), rule["resupply"])


def _from_lots(depot, codes):
    """A lot gives no more of an arm than its scarcer arm has, and no less while more is wanted.
    A small order comes whole from the first lot that could have filled it with either arm."""
    days = sorted(set(depot.values())) if codes else []
    for day in days[:-1]:
        lot = [code for code in depot if depot[code] == day]
        taken = [code for code in codes if depot[code] == day]
        later = [code for code in codes if depot[code] > day]
        if taken or later:
            yield from (_whole if len(codes) <= SMALL_ORDER else _shared)(lot, taken, later)


def _whole(lot, taken, later):
    yield FALSE if taken and later else TRUE
    yield only_if(taken, all_of(*(count(lot, arm) >= len(taken + later) for arm in ARMS)))


def _shared(lot, taken, later):
    for arm in ARMS:
        yield count(taken, arm) <= count(lot, 1 - arm)
        used_up = (count(taken, arm) >= count(lot, each) for each in ARMS)
        yield any_of(count(later, arm) < 1, *used_up)
