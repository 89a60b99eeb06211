"""A real trial's history, allocated afresh in many replicates at once."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from engine.allocation import Allocation
from engine.design import Design
from engine.errors import EngineError
from engine.keys import Keys, Levels
from engine.parts import Balancing, Blocks, PreparedList, Restricted, SufficientBalance
from engine.simulation.arrays import Array, choose, integer_type, pick
from engine.simulation.blocks import next_in_block
from engine.simulation.cases import Cases, MinimisationCases
from engine.simulation.restricted import shares_of
from engine.simulation.votes import Panel

REFUSED = -1
"""In place of a virtual arm, where a subject could not have the arm that their sibling drew."""


@dataclass(frozen=True)
class Allocated:
    design: Design
    """The version in force at the time, with just the arms that this subject could have had."""
    allocation: Allocation
    scope: Hashable = None
    """Subjects share a tally only if this is the same, as it is within a period."""
    sibling: int | None = None
    """The number of an earlier allocation, whose arm this subject was given with no draw."""


@dataclass(frozen=True)
class Corrected:
    number: int
    levels: Levels


@dataclass(frozen=True)
class Withdrawn:
    number: int


Event = Allocated | Corrected | Withdrawn
Draws = Callable[[int], tuple[Array, Array]]
"""Given an allocation's number: each replicate's draw, and its draw for a block's size."""


def redraw(
    history: Sequence[Event], replicates: int, draws: Draws, trials: "Trials | None" = None
) -> Iterator[tuple[int, Array]]:
    """Each allocation's number, and in each replicate its own design's virtual arm, from 0."""
    trials = trials or Trials(len(history), replicates)
    trials.foresee(history)
    # Only subjects who are later corrected, withdrawn or followed need to be remembered.
    revisited = {e.sibling if isinstance(e, Allocated) else e.number for e in history}
    drawn: dict[int, tuple[Allocated, Array]] = {}
    counted: dict[int, Levels] = {}
    for event in history:
        if isinstance(event, Allocated):
            number, levels = event.allocation.number, event.allocation.levels
            draw, size_draw = draws(number)
            if event.sibling is None:
                chosen = trials.allocate(event, draw, size_draw)
            else:
                chosen = _following(event.design, *drawn[event.sibling], draw)
            balanced = isinstance(event.design.method, Balancing)
            if balanced:
                trials.count(event, levels, chosen, 1)
            if number in revisited:
                drawn[number] = event, chosen
                counted |= {number: levels} if balanced else {}
            yield number, chosen
        elif event.number in counted:
            made, chosen = drawn[event.number]
            trials.count(made, counted.pop(event.number), chosen, -1)
            if isinstance(event, Corrected):
                trials.count(made, event.levels, chosen, 1)
                counted[event.number] = event.levels


def _following(design: Design, sibling: Allocated, theirs: Array, draws: Array) -> Array:
    """The sibling's arm, as one of its virtual arms at random, which is how `manual` counts it."""
    own, names = design.virtual_names, (*sibling.design.virtual_names, None)
    firsts = np.array([own.index(name) if name in own else REFUSED for name in names])
    copies = np.array([own.count(name) for name in names])
    chosen: Array = firsts.take(theirs) + (draws * copies.take(theirs)).astype(np.intp)
    return chosen


class Trials:
    """The live engine's tallies, with a count for each replicate in place of each count."""

    def __init__(self, subjects: int, replicates: int) -> None:
        self._subjects = subjects
        self._replicates = replicates
        self._tallies: dict[tuple[Hashable, str], Array] = {}
        self._opened: dict[tuple[Hashable, str], Array] = defaultdict(
            lambda: np.zeros(replicates, np.int32)
        )
        self._finders: dict[int, MinimisationCases] = {}
        self._keys: dict[int, Keys] = {}
        self._levels: dict[Hashable, dict[str, dict[str, int]]] = {}
        self._panels: dict[Hashable, Panel] = {}

    def foresee(self, history: Sequence[Event]) -> None:
        """Sufficient balance needs to know every level that each of its scopes will meet."""
        voted: dict[int, Allocated] = {}
        for event in history:
            if isinstance(event, Allocated) and isinstance(event.design.method, SufficientBalance):
                made = voted[event.allocation.number] = event
                levels = event.allocation.levels
            elif isinstance(event, Corrected) and event.number in voted:
                made, levels = voted[event.number], event.levels
            else:
                continue
            for factor in made.design.factors:
                met = self._levels.setdefault(made.scope, {}).setdefault(factor.name, {})
                met.setdefault(levels[factor.name], len(met))

    def allocate(self, event: Allocated, draws: Array, size_draws: Array) -> Array:
        """It uses up a stratum's slot. A balancing method is left to `count` the subject."""
        design, allocation, method = event.design, event.allocation, event.design.method
        if allocation.manual or isinstance(method, PreparedList):
            return np.full(self._replicates, allocation.virtual_arm - 1)
        keys = design.keys.of(allocation.levels)
        if isinstance(method, Balancing) and allocation.number > method.run_in:
            cases, which = self.balanced(event)
            return cases.choose(which, draws)
        if isinstance(method, Blocks):
            [key] = keys
            used, opened = self._row(event, key), self._opened[event.scope, key]
            chosen, opened[:] = next_in_block(design, method, used, opened, draws, size_draws)
            self.count(event, allocation.levels, chosen, 1)
            return chosen
        if isinstance(method, Restricted):
            chosen = choose(shares_of(design, method, self._row(event, keys[0])), draws)
            self.count(event, allocation.levels, chosen, 1)
            return chosen
        return pick(np.array(design.by_ratio.bounds[:-1])[:, None], draws)

    def balanced(self, event: Allocated) -> tuple[Cases, Array]:
        """The case that the subject meets in each replicate."""
        design = event.design
        if isinstance(design.method, SufficientBalance):
            panel, codes = self._panel(event, event.allocation.levels)
            cases = Cases(design.virtual_arms, [((), each) for each in design.voters.chances])
            return cases, panel.find(design.voters, codes)
        if id(design) not in self._finders:
            self._finders[id(design)] = MinimisationCases(design.minimiser, self._subjects)
        rows = [self._row(event, key) for key in design.keys.of(event.allocation.levels)]
        return self._finders[id(design)].find(np.stack(rows, axis=1))

    def count(self, event: Allocated, levels: Levels, chosen: Array, change: int) -> None:
        design = event.design
        if isinstance(design.method, SufficientBalance):
            panel, codes = self._panel(event, levels)
            panel.count(codes, chosen, change)
            return
        if id(design) not in self._keys:
            # A correction may give a level that was added after the subject's own version.
            factors = [replace(factor, levels=None) for factor in design.factors]
            self._keys[id(design)] = Keys(factors, design.method)
        changes = (np.arange(len(design.virtual_arms))[:, None] == chosen) * np.int16(change)
        for key in self._keys[id(design)].of(levels):
            row = self._row(event, key)
            row += changes

    def _panel(self, event: Allocated, levels: Levels) -> tuple[Panel, list[Array]]:
        met, factors = self._levels[event.scope], event.design.factors
        if event.scope not in self._panels:
            known = [list(met[factor.name]) for factor in factors]
            self._panels[event.scope] = Panel(factors, known, self._replicates, self._subjects)
        codes = [np.full(self._replicates, met[f.name][levels[f.name]]) for f in factors]
        return self._panels[event.scope], codes

    def _row(self, event: Allocated, key: str) -> Array:
        shape = len(event.design.virtual_arms), self._replicates
        if (row := self._tallies.get((event.scope, key))) is None:
            row = self._tallies[event.scope, key] = np.zeros(shape, integer_type(self._subjects))
        if row.shape != shape:
            raise EngineError("Designs with other arms or ratios need a scope of their own.")
        return row
