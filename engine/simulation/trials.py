"""Runs a batch of trials, one subject at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from engine.design import Design
from engine.errors import ListExhausted
from engine.parts import Blocks, Minimisation, PreparedList, Restricted, SufficientBalance
from engine.rules import Chances
from engine.simulation import guesses
from engine.simulation.arrays import Array, choose, integer_type, marks_of
from engine.simulation.blocks import next_in_block, slots_left
from engine.simulation.cases import Cases, MinimisationCases, Orders, Ranks
from engine.simulation.course import Course
from engine.simulation.ledger import Ledger, Reading, ledger_for
from engine.simulation.plan import Arrival, Plan
from engine.simulation.restricted import shares_of
from engine.simulation.votes import Panel


@dataclass(frozen=True)
class Step:
    """One subject in each replicate."""

    chosen: Array
    """The virtual arm, from 0."""
    cases: Cases
    seen: Array
    """The case as it looks to someone who knows every earlier allocation. If sites are watched,
    each further row is a way of seeing it from the allocations at the subject's site alone."""
    guessed: Sequence[float] = ()
    """The right guesses for the first rows of `seen`, where the cases cannot tell them."""
    certain: int | None = None
    """Likewise, how many of the allocations were certain."""


class Batch:
    """One batch, or several abreast."""

    def __init__(self, plan: Plan, batch: int, abreast: int = 1) -> None:
        self._plan = plan
        self._batches = batch, abreast
        self._size = size = plan.replicates_in(batch, abreast)
        self._views = 2 if plan.watches_sites(batch) else 1
        design = plan.design
        # Blocks and lists keep more for each stratum, and so need to know its place.
        placed = isinstance(design.method, Blocks | PreparedList)
        first, *others = plan.layouts(batch)
        self._ledgers = [
            Ledger(first, size) if placed else ledger_for(first, size, _reading(design))
        ]
        self._ledgers += [ledger_for(each, size, "nothing") for each in others]
        self._by_ratio = Cases(design.virtual_arms, [((), design.by_ratio)])
        self._only_case = np.zeros((self._views, size), np.int8)
        self.course = Course(design, size, plan.subjects)

    def steps(self) -> Iterator[Step]:
        method = self._plan.design.method
        if isinstance(method, Minimisation):
            steps = self._minimised(method)
        elif isinstance(method, Blocks | PreparedList):
            steps = self._in_slots(method)
        elif isinstance(method, Restricted):
            steps = self._restricted(method)
        elif isinstance(method, SufficientBalance):
            steps = self._voted(method)
        else:
            steps = map(self._at_random, self._arrivals())
        for step in steps:
            marks = marks_of(step.chosen, len(self._plan.design.virtual_arms))
            for ledger in self._ledgers:
                ledger.add(step.chosen, marks)
            self.course.add(marks)
            yield step

    def by_level(self, name: str) -> Array:
        """Counts by virtual arm, level of `name` and replicate."""
        own = (each for each in self._ledgers if any(name in c for c in each.layout.crossings))
        return next(own).by_level(name)

    def _arrivals(self, *, read: bool = False) -> Iterator[Arrival]:
        """If the method will `read` the first ledger, that one meets the subjects then."""
        for arrival in self._plan.arrivals(*self._batches):
            for ledger in self._ledgers[read:]:
                ledger.meet(arrival.rows)
            yield arrival

    def _by_cases(self, cases: Cases, which: Array, arrival: Arrival) -> Step:
        """`which` has each replicate's case, and then each case as it is seen from the site."""
        seen = which.reshape(-1, self._size)
        return Step(cases.choose(seen[0], arrival.draws), cases, seen)

    def _at_random(self, arrival: Arrival) -> Step:
        return self._by_cases(self._by_ratio, self._only_case, arrival)

    def _minimised(self, method: Minimisation) -> Iterator[Step]:
        design = self._plan.design
        is_site = [factor.name == "site" for factor in design.factors]
        is_site += [False] * len(method.further_terms)
        finder = MinimisationCases(design.minimiser, self._plan.subjects)
        for number, arrival in enumerate(self._arrivals(read=True), 1):
            counts = self._ledgers[0].read(arrival.rows)
            if number <= method.run_in:
                yield self._at_random(arrival)
                continue
            # The sites' tallies are appended as if they were more replicates.
            known = counts.reshape(len(design.virtual_arms), len(is_site), -1)
            if self._views > 1 and any(is_site):
                # Among many sites it is shrewder to go by the site's own balance alone.
                alone = known[..., : self._size] * np.array(is_site)[:, None]
                known = np.concatenate([known, alone], axis=2)
            yield self._by_cases(*finder.find(known), arrival)

    def _restricted(self, method: Restricted) -> Iterator[Step]:
        design, course = self._plan.design, self.course
        for arrival in self._arrivals(read=True):
            counts = self._ledgers[0].read(arrival.rows)
            shares = [shares_of(design, method, counts[:, view]) for view in range(self._views)]
            chosen = choose(shares[0], arrival.draws)
            course.add_in_stratum(counts[:, 0], chosen)
            arms, real = course.real_arms(chosen), list(map(course.real, shares))
            right = [guesses.rightly(each, arms) for each in real]
            yield Step(chosen, self._by_ratio, self._only_case, right, guesses.certain(real[0]))

    def _voted(self, method: SufficientBalance) -> Iterator[Step]:
        plan, size, people = self._plan, self._size, self._plan.population
        factors, voters = plan.design.factors, plan.design.voters
        cases = Cases(plan.design.virtual_arms, [((), each) for each in voters.chances])
        names, sites = [factor.name for factor in factors], len(people.levels["site"])
        readers = [people.reader(name) for name in (*names, "site")]
        trial = Panel(factors, [people.levels[name] for name in names], size, plan.subjects)
        levels = [people.levels_at_a_site(name) for name in names]
        watched = size * sites if self._views > 1 else 0
        site, firsts = Panel(factors, levels, watched, plan.subjects), np.arange(size) * sites
        for number, arrival in enumerate(self._arrivals(), 1):
            *codes, at = (read(arrival.rows) for read in readers)
            views: list[tuple[Panel, list[Array], Array | slice]] = [(trial, codes, slice(None))]
            if watched:
                own = [code * (len(each) > 1) for code, each in zip(codes, levels, strict=True)]
                views.append((site, own, firsts + at))
            if number <= method.run_in:
                step = self._at_random(arrival)
            else:
                which = [panel.find(voters, own, slots) for panel, own, slots in views]
                step = self._by_cases(cases, np.concatenate(which), arrival)
            for panel, own, slots in views:
                panel.count(own, step.chosen, 1, slots)
            yield step

    def _in_slots(self, method: Blocks | PreparedList) -> Iterator[Step]:
        plan, ledger = self._plan, self._ledgers[0]
        assert isinstance(ledger, Ledger), "see __init__"
        ratios = [arm.ratio for arm in plan.design.virtual_arms]
        wide = integer_type(2 * sum(ratios) * (plan.subjects + 1))
        slots = (
            _BlockSlots(plan, method, self._size)
            if isinstance(method, Blocks)
            else _ListSlots(plan)
        )
        # A site knows its strata's whole history only if nobody else adds to them.
        factors = [factor.name for factor in plan.design.factors]
        alone = "site" in factors or len(plan.population.levels["site"]) == 1
        # Without the sites' cells, each replicate's strata follow straight on from the last's.
        others = np.arange(self._size) * (ledger.layout.cells - plan.strata)
        arms = plan.design.virtual_arms

        @cache
        def furthest_behind(ranks: Ranks) -> Chances:
            return Chances.of([int(rank == min(ranks)) for rank in ranks], arms)

        orders = Orders(arms, furthest_behind)
        for arrival in self._arrivals(read=True):
            counts = ledger.read(arrival.rows).astype(wide, copy=False)
            chosen, foreseen, sure = slots.take(ledger.cells[0] - others, counts[:, 0], arrival)
            self.course.add_in_stratum(counts[:, 0], chosen)
            cases, which = orders.find(-guesses.behind(ratios, counts.reshape(len(arms), -1)))
            best = [] if foreseen is None else [guesses.rightly(foreseen, chosen)]
            seen = which.reshape(self._views, -1)
            yield Step(chosen, cases, seen, best * (self._views if alone else 1), sure)


def _reading(design: Design) -> Reading:
    method = design.method
    if not isinstance(method, Minimisation):
        return "counts" if isinstance(method, Restricted) else "nothing"
    sized = method.custom or method.imbalance == "marginal_balance"
    return "differences" if design.minimiser.measure.plain and not sized else "counts"


_Taken = tuple[Array, Array | None, int]
"""The arms; their chances as a guesser saw them, unless the best guess is the arm furthest
behind; and how many were certain."""


class _BlockSlots:
    def __init__(self, plan: Plan, method: Blocks, replicates: int) -> None:
        self._design, self._method = plan.design, method
        wide = integer_type(plan.subjects + max(method.sizes))
        self._opened = np.zeros(replicates * plan.strata, wide)
        self._guesser = None
        if guesses.possible_ends(plan.design):
            self._guesser = guesses.BlockGuesser(plan.design, method, len(self._opened))

    def take(self, cells: Array, counts: Array, arrival: Arrival) -> _Taken:
        opened = self._opened.take(cells)
        chosen, opened = next_in_block(
            self._design, self._method, counts, opened, arrival.draws, arrival.size_draws
        )
        self._opened[cells] = opened
        foreseen = self._guesser.foresee(cells, counts, chosen) if self._guesser else None
        return chosen, foreseen, guesses.certain(slots_left(self._design, counts, opened))


class _ListSlots:
    def __init__(self, plan: Plan) -> None:
        self._strata = list(product(*(plan.population.levels[f.name] for f in plan.design.factors)))
        lists = [plan.lists.get(stratum, ())[: plan.subjects] for stratum in self._strata]
        self._lengths = np.array([len(each) for each in lists])
        self._starts = self._lengths.cumsum() - self._lengths
        self._arms = np.array([plan.design.arm_index(arm) for each in lists for arm in each])

    def take(self, cells: Array, counts: Array, arrival: Arrival) -> _Taken:
        strata, used = cells % len(self._strata), counts.sum(axis=0)
        if (exhausted := used >= self._lengths.take(strata)).any():
            raise ListExhausted(self._strata[strata[exhausted][0]])
        return self._arms.take(self._starts.take(strata) + used), None, 0
