"""One trial of a forecast, day by day, from its first shipments to its last visit."""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date, timedelta
from itertools import accumulate

import numpy as np

import engine
from engine.decisions import decide_from_draws, decide_from_list, slots_of
from engine.keys import Tally
from engine.simulation.plan import generator
from ivrs.errors import Refusal
from ivrs.protocol import Protocol, resupply
from ivrs.protocol.definition import RUN_IN, RUN_IN_TYPE
from ivrs.protocol.sections import SupplySection
from ivrs.simulation.expected_visits import ExpectedVisits
from ivrs.simulation.patients import START, Patient, Patients
from ivrs.simulation.scenarios import Scenario
from ivrs.simulation.stores import ANY_PACK, Depot, Item, Store

_DAY = timedelta(1)
# Apart from those of the simulation of balance. Patients have one to themselves, so settings that
# are compared meet the same ones.
_PATIENT_STREAM, _SUPPLY_STREAM = 2, 3
_MOST_REFUSED_EACH = 100


@dataclass
class Counts:
    randomised: int = 0
    refused: int = 0
    forced: int = 0
    randomised_without_kit: int = 0
    visits: int = 0
    visits_without_kit: int = 0
    recruiting_days: int = 0
    shipments: int = 0
    given: int = 0
    expired: int = 0
    left_over: int = 0
    sent: Counter[Item] = field(default_factory=Counter)


@dataclass
class _Subject:
    site: str
    randomised: date
    needs: list[tuple[Item, int]]
    """At randomisation, and then at each visit."""
    last_given: int = 0
    expected: tuple[int, ...] = ()


class Trials:
    """What all the replicates of a scenario share."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.protocol = protocol = scenario.candidate.protocol
        self.patients = Patients(scenario)
        self.expected = ExpectedVisits(protocol)
        self.visit_on = {visit.day: n for n, visit in enumerate(protocol.visits, 1)}
        self.levels = {site: scenario.supply.at(site) for site in scenario.rates}
        supplied = protocol.model_copy(update={"supply": scenario.supply})  # the file may have none
        self.shelves = {
            (site, recruiting): _own_shelves(supplied, levels, recruiting)
            for site, levels in self.levels.items()
            for recruiting in (True, False)
        }
        periods = [protocol.period_of(visit) for visit in (None, *protocol.visits)]
        self.products = {
            arm: [product for period in periods if (product := protocol.product(arm, period))]
            for arm in protocol.arm_names
        }

    def run(self, replicate: int) -> Counts:
        return Trial(self, replicate).run()


class Trial:
    def __init__(self, shared: Trials, replicate: int) -> None:
        self._shared, self._protocol = shared, shared.protocol
        self._plan = plan = shared.scenario.candidate.plan
        self._patients = shared.patients.arriving(generator(plan.seed, replicate, _PATIENT_STREAM))
        self._draws = _draws(generator(plan.seed, replicate, _SUPPLY_STREAM))
        self._depot = Depot(shared.scenario, self._draws)
        self._stores = {site: Store(levels) for site, levels in shared.levels.items()}
        self._tallies: defaultdict[tuple[engine.Arm, ...], Tally] = defaultdict(dict)
        self._counts = Counts()
        self._recruiting = True
        self._screened: defaultdict[date, list[Patient]] = defaultdict(list)
        self._diary: defaultdict[date, list[_Subject]] = defaultdict(list)
        self._expiring: defaultdict[date, set[str]] = defaultdict(set)

    def run(self) -> Counts:
        for site, store in self._stores.items():
            self._resupply(site, START - timedelta(store.levels.lead_days))
        today, patient = START - _DAY, next(self._patients)
        while self._recruiting or self._diary:
            today += _DAY
            subjects = self._diary.pop(today, [])
            for subject in subjects:
                self._promise(subject, today, morning=True)
            for site in self._changed_overnight(subjects, today):
                self._resupply(site, today)
            for subject in subjects:
                self._follow(subject, today)
            for screened in self._screened.pop(today, ()):
                self._randomise(screened, today)
            while self._recruiting and patient.day == today:
                self._register(patient, today)
                patient = next(self._patients)
        counts = self._counts
        counts.left_over = sum(store.close(today) for store in self._stores.values())
        counts.expired = sum(store.expired for store in self._stores.values())
        counts.sent = self._depot.sent
        return counts

    def _changed_overnight(self, subjects: list[_Subject], today: date) -> list[str]:
        """At any other site the rule would answer as it last did, so it need not be asked."""
        if not subjects and today not in self._expiring:
            return []
        return sorted({subject.site for subject in subjects}.union(self._expiring.pop(today, ())))

    def _resupply(self, site: str, today: date) -> None:
        store = self._stores[site]
        if not self._recruiting and not store.on_treatment:
            return
        shelves = self._shared.shelves[site, self._recruiting]
        if last_day := self._depot.supply(store, shelves, today):
            self._counts.shipments += 1
            if last_day != date.max:
                self._expiring[last_day - timedelta(store.levels.lead_days - 1)].add(site)

    def _register(self, patient: Patient, today: date) -> None:
        screening, site = self._protocol.screening, patient.levels["site"]
        if screening and screening.run_in:
            if not self._give(site, (RUN_IN_TYPE, RUN_IN), screening.run_in, today):
                self._refuse()
                return
            self._resupply(site, today)
        if screening and screening.days:
            self._screened[today + timedelta(screening.days)].append(patient)
        else:
            self._randomise(patient, today)

    def _randomise(self, patient: Patient, today: date) -> None:
        if not self._recruiting:
            return
        site, counts = patient.levels["site"], self._counts
        if self._protocol.pack_first:
            accepted = self._give(site, (patient.doses[0].type, ANY_PACK), 1, today)
        else:
            accepted = self._treat(patient, today)
        if not accepted:
            self._refuse()
            return
        counts.randomised += 1
        if counts.randomised < self._plan.subjects:
            self._resupply(site, today)
            return
        self._recruiting, counts.recruiting_days = False, (today - START).days + 1
        for each in sorted(self._stores):
            self._resupply(each, today)

    def _treat(self, patient: Patient, today: date) -> bool:
        site, dose = patient.levels["site"], patient.doses[0]
        products = {arm.name: self._shared.products[arm.name] for arm in patient.design.arms}
        store, shortage = self._stores[site], self._protocol.kits.shortage
        stocked = [
            arm
            for arm, own in products.items()
            if not own or store.has((dose.type, own[0]), dose.count, today)
        ]
        if len(stocked) < {"refuse": len(products), "force": 1, "no_kit": 0}[shortage]:
            return False
        if own := products[self._allocate(patient, stocked)]:
            needs = [((d.type, p), d.count) for d, p in zip(patient.doses, own, strict=True)]
            if not self._give(site, *needs[0], today):
                self._counts.randomised_without_kit += 1
            if self._protocol.visits:
                store.on_treatment += 1
                self._promise(_Subject(site, today, needs), today)
        return True

    def _allocate(self, patient: Patient, stocked: list[str]) -> str:
        design, number = patient.design, self._counts.randomised + 1
        tally = self._tallies[tuple(design.arms)]
        if isinstance(design.method, engine.PreparedList):
            prepared = slots_of(self._plan.lists)
            made = decide_from_list(design, tally, patient.levels, number, prepared)
        else:
            draws = patient.draw, patient.size_draw
            made = decide_from_draws(design, tally, patient.levels, number, *draws)
        if self._protocol.kits.shortage == "force" and made.arm not in stocked:
            arms = [each for each in design.arms if each.name in stocked]
            ends = list(accumulate(each.ratio for each in arms))
            arm = arms[bisect_right(ends, int(next(self._draws) * ends[-1]))].name
            made = engine.force(design, made, arm, next(self._draws).hex().encode())
            self._counts.forced += 1
        engine.record(design, tally, made)
        return made.arm

    def _follow(self, subject: _Subject, today: date) -> None:
        visit = self._shared.visit_on.get((today - subject.randomised).days)
        if visit:
            self._counts.visits += 1
            if self._give(subject.site, *subject.needs[visit], today):
                subject.last_given = visit
            else:
                self._counts.visits_without_kit += 1
        self._promise(subject, today)
        if visit:
            self._resupply(subject.site, today)

    def _promise(self, subject: _Subject, today: date, *, morning: bool = False) -> None:
        """Hold back kits for the subject's visits. After the morning, also book their next day."""
        store, day = self._stores[subject.site], (today - subject.randomised).days
        expected, later = self._shared.expected.at(day, subject.last_given, store.levels.lead_days)
        if expected != subject.expected:
            for sign, visits in ((-1, subject.expected), (1, expected)):
                for visit in visits:
                    item, count = subject.needs[visit]
                    store.promised[item] += sign * count
            subject.expected = expected
        if morning:
            return
        if later is None:
            store.on_treatment -= 1
        else:
            self._diary[subject.randomised + timedelta(later)].append(subject)

    def _give(self, site: str, item: Item, count: int, today: date) -> bool:
        taken = self._stores[site].take(item, count, today)
        self._counts.given += len(taken)
        return bool(taken)

    def _refuse(self) -> None:
        self._counts.refused += 1
        if self._counts.refused > _MOST_REFUSED_EACH * max(self._plan.subjects, 100):
            supply = self._shared.scenario.supply
            raise Refusal(
                f"With a trigger of {supply.trigger} and a resupply level of {supply.resupply}, "
                "over 99% of patients are refused. Raise them, or check --recruitment."
            )


def _own_shelves(part: Protocol, levels: SupplySection, recruiting: bool) -> list[resupply.Shelf]:
    """Without those of the trial's other randomisations, whose subjects are not simulated."""
    every = resupply.shelves(part, levels, recruiting=recruiting)
    return [shelf for shelf in every if set(shelf.products) <= {*part.products, RUN_IN}]


def _draws(chance: np.random.Generator) -> Iterator[float]:
    while True:
        yield from chance.random(256).tolist()
