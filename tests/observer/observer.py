"""A blinded person who forgets nothing, and turns each step of a trial into facts about arms.

They know the manual and the trial file, and that each lot and block is packed to the ratio.
They do not know the seed.
"""

import tomllib
from collections import defaultdict

from tests.observer.logic import (
    ARMS,
    FALSE,
    TRUE,
    all_of,
    any_of,
    count,
    exactly,
    in_own_arm,
    only_if,
    same,
)
from tests.observer.manuals import LOW, TODAY
from tests.observer.orders import Orders
from tests.observer.solver import certainties


class Observer:
    def __init__(self, seen, manual=TODAY):
        self.manual, self.file = manual, tomllib.loads(seen["file"])
        self.kits, self.subjects, self.facts = {}, [], []
        orders = Orders(self.file, manual)
        for step in seen["steps"]:
            if step["act"] == "pack":
                self.facts += self._packed(step["kits"])
            elif step["act"] in ("randomise", "ask"):
                self.facts += self._at_the_bedside(step)
            self.facts += orders.facts(step, self.kits)
            self.kits = self.kits | step["kits"]
            for site, low in step["low"].items():
                self.facts.append(only_if(low, self._is_low(self.shelf(site, step["day"]))))

    def allows(self, arms):
        return all(fact.holds(arms) for fact in self.facts)

    def of_subjects(self):
        return certainties(self.facts, self.subjects)

    def of_kits(self):
        return certainties(self.facts, [c for c, kit in self.kits.items() if not kit["subject"]])

    def shelf(self, site, day):
        return [
            code
            for code, kit in self.kits.items()
            if (kit["site"], kit["location"], kit["status"]) == (site, "Site", "New")
            and kit["last_day"] >= day
        ]

    def _is_low(self, shelf):
        if self.manual.low_by_arm:
            return any_of(*(count(shelf, arm) < LOW for arm in ARMS))
        return TRUE if len(shelf) < LOW * len(ARMS) else FALSE

    def _packed(self, lot):
        blocks = defaultdict(list)
        for code, kit in lot.items():
            blocks[kit.get("block")].append(code)
        for codes in blocks.values():
            yield exactly(count(codes, 1), len(codes) // (self.file["arms"][0]["ratio"] + 1))

    def _at_the_bedside(self, step):
        subject, refusal, shelf = step["subject"], step["refusal"], self.shelf(*_place(step))
        given = [code for code, kit in step["kits"].items() if kit["subject"] == subject]
        left = [code for code in shelf if code not in given]
        if step["act"] == "randomise":
            if self.file.get("kits", {}).get("shortage", "refuse") == "refuse":
                yield only_if(refusal, any_of(*(count(shelf, arm) < 1 for arm in ARMS)))
            if refusal:
                return
            self.subjects.append(subject)
        if not given:
            if refusal in ("", "no_kit"):  # any other refusal is not for want of that arm's kits
                yield in_own_arm(subject, lambda arm: count(shelf, arm) < step["count"])
            return
        yield from (same(subject, code) for code in given)
        yield from (~same(subject, code) for code in self._passed_over(given, left))
        alerted = f"{step['site']} is low on kits." in step["alerts"]
        if self.manual.low_by_arm:
            yield in_own_arm(
                subject,
                lambda arm: only_if(
                    alerted, all_of(count(shelf, arm) >= LOW, count(left, arm) < LOW)
                ),
            )
        else:
            yield only_if(alerted, all_of(~self._is_low(shelf), self._is_low(left)))

    def _passed_over(self, given, left):
        """The kits that would have been given first, had they been of the subject's arm."""
        place = {code: self.kits[code].get(self.manual.first_by, 0) for code in (*given, *left)}
        return [code for code in left if place[code] < max(place[each] for each in given)]


def _place(step):
    return step["site"], step["day"]


def observe(record, manual=TODAY):
    """An observer who has ruled out the truth has the rules wrong, and proves nothing."""
    observer = Observer(record["seen"], manual)
    assert observer.allows(record["truth"]), "The gateway did not do what the manual says."
    return observer
