"""Runs a batch of trials, one subject at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from engine.errors import ListExhausted
from engine.parts import Blocks, Minimisation, PreparedList
from engine.rules import Chances
from engine.simulation.arrays import Array, integer_type
from engine.simulation.blocks import next_in_block
from engine.simulation.cases import Cases, MinimisationCases, Orders, Ranks
from engine.simulation.ledger import Ledger
from engine.simulation.plan import Arrival, Plan


@dataclass(frozen=True)
class Step:
    """One subject in each replicate."""

    chosen: Array
    """The virtual arm, from 0."""
    cases: Cases
    seen: Array
    """The case as it looks to someone who knows every earlier allocation. If sites are watched,
    each further row is a way of seeing it from the allocations at the subject's site alone."""


class Batch:
    def __init__(self, plan: Plan, batch: int) -> None:
        self._plan = plan
        self._batch = batch
        self._size = plan.replicates_in(batch)
        self._layout = plan.layout(batch)
        self._views = 2 if plan.watches_sites(batch) else 1
        self.ledger = Ledger(self._layout, self._size)
        design = plan.design
        self._by_ratio = Cases(design.virtual_arms, [((), design.by_ratio)])

    def steps(self) -> Iterator[Step]:
        method = self._plan.design.method
        if isinstance(method, Minimisation):
            steps = self._minimised(method)
        elif isinstance(method, Blocks | PreparedList):
            steps = self._stratified(method)
        else:
            steps = (self._at_random(arrival) for arrival, _ in self._arrivals())
        for step in steps:
            self.ledger.add(step.chosen)
            yield step

    def _arrivals(self) -> Iterator[tuple[Arrival, Array]]:
        for arrival in self._plan.arrivals(self._batch):
            yield arrival, self.ledger.read(arrival.rows)

    def _at_random(self, arrival: Arrival) -> Step:
        only = np.zeros((self._views, self._size), np.int16)
        return Step(self._by_ratio.choose(only[0], arrival.draws), self._by_ratio, only)

    def _side_by_side(self, counts: Array, tables: int) -> Array:
        """The method's tables, with the sites' tallies appended as if they were more replicates."""
        return counts[:, : tables * self._views].reshape(len(counts), tables, -1)

    def _minimised(self, method: Minimisation) -> Iterator[Step]:
        names = [factor.name for factor in self._plan.design.factors]
        is_site = np.array([[name == "site"] for name in names])
        finder = MinimisationCases(self._plan.design.minimiser, self._plan.subjects)
        for number, (arrival, counts) in enumerate(self._arrivals(), 1):
            if number <= method.run_in:
                yield self._at_random(arrival)
                continue
            known = self._side_by_side(counts, len(names))
            if self._views > 1 and "site" in names:
                # Among many sites it is shrewder to go by the site's own balance alone.
                known = np.concatenate([known, known[..., : self._size] * is_site], axis=2)
            cases, which = finder.find(known)
            seen = which.reshape(-1, self._size)
            yield Step(cases.choose(seen[0], arrival.draws), cases, seen)

    def _stratified(self, method: Blocks | PreparedList) -> Iterator[Step]:
        """A guesser does not know the sizes or the list, so names the arm furthest behind."""
        plan, cells = self._plan, self._layout.cells
        arms = plan.design.virtual_arms

        @cache
        def furthest_behind(ranks: Ranks) -> Chances:
            return Chances.of([int(rank == min(ranks)) for rank in ranks], arms)

        orders = Orders(arms, furthest_behind)
        whole = sum(arm.ratio for arm in arms)
        wide = integer_type(2 * whole * (plan.subjects + 1))
        ratios = np.array([arm.ratio for arm in arms], wide)[:, None]
        slots: _BlockSlots | _ListSlots
        if isinstance(method, Blocks):
            slots = _BlockSlots(plan, method, cells * self._size)
        else:
            slots = _ListSlots(plan, cells)
        for arrival, counts in self._arrivals():
            chosen = slots.take(self.ledger.cells[0], counts[:, 0], arrival)
            known = self._side_by_side(counts, 1)[:, 0].astype(wide, copy=False)
            cases, which = orders.find(whole * known - ratios * (known.sum(axis=0, dtype=wide) + 1))
            yield Step(chosen, cases, which.reshape(self._views, -1))


class _BlockSlots:
    def __init__(self, plan: Plan, method: Blocks, cells: int) -> None:
        self._design, self._method = plan.design, method
        wide = integer_type(plan.subjects + max(method.sizes))
        self._opened = np.zeros(cells, wide)

    def take(self, cells: Array, counts: Array, arrival: Arrival) -> Array:
        opened = self._opened.take(cells)
        chosen, self._opened[cells] = next_in_block(
            self._design, self._method, counts, opened, arrival.draws, arrival.size_draws
        )
        return chosen


class _ListSlots:
    def __init__(self, plan: Plan, cells: int) -> None:
        self._cells = cells
        self._strata = list(product(*(plan.population.levels[f.name] for f in plan.design.factors)))
        lists = [plan.lists.get(stratum, ())[: plan.subjects] for stratum in self._strata]
        self._lengths = np.array([len(each) for each in lists])
        self._starts = self._lengths.cumsum() - self._lengths
        self._arms = np.array([plan.design.arm_index(arm) for each in lists for arm in each])

    def take(self, cells: Array, counts: Array, arrival: Arrival) -> Array:
        strata, used = cells % self._cells, counts.sum(axis=0)
        if (exhausted := used >= self._lengths.take(strata)).any():
            raise ListExhausted(self._strata[strata[exhausted][0]])
        chosen: Array = self._arms.take(self._starts.take(strata) + used)
        return chosen
