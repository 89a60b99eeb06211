"""The re-randomisation test: how unusual is a trial's result among the allocations that its
design could have made, for the same subjects in the same order?"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import isfinite

import numpy as np

from engine.allocation import Allocation
from engine.checks import is_whole
from engine.design import Design
from engine.errors import EngineError
from engine.keys import Levels
from engine.parts import Blocks, Minimisation, PreparedList
from engine.simulation.arrays import Array, integer_type, pick
from engine.simulation.binomial import exact_interval
from engine.simulation.blocks import next_in_block
from engine.simulation.cases import MinimisationCases
from engine.simulation.cores import in_order
from engine.simulation.plan import batch_size, generator

# Differences that are equal but for the order of their additions must count as equal.
_ROUNDING = 1e-10


@dataclass(frozen=True)
class Allocated:
    design: Design
    """The version in force at the time."""
    allocation: Allocation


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


@dataclass(frozen=True)
class Rerandomisation:
    sizes: tuple[int, int]
    means: tuple[float, float]
    difference: float
    """The first group's mean less the second's."""
    replicates: int
    """Those in which both groups had a subject with an outcome."""
    as_extreme: int
    p_value: float
    """Two-sided. The real trial counts as one replicate, so it is never 0."""
    interval: tuple[float, float]
    """The exact 95% interval for the p-value that endless replicates would give."""


def rerandomise(
    history: Sequence[Event],
    outcomes: Mapping[int, float],
    groups: tuple[Collection[str], Collection[str]],
    replicates: int = 10_000,
    seed: int = 0,
    cores: int | None = None,
    progress: Callable[[int], object] | None = None,
) -> Rerandomisation:
    """Test the difference in mean outcome between two groups, each of one or more arms.

    `outcomes` is by allocation number. The hypothesis is that no subject's outcome depends on
    which of the trial's arms they were given. Manual allocations stay as they were.
    """
    if not is_whole(replicates, 1) or not is_whole(seed, 0):
        raise EngineError("The replicates must be 1 or more, and the seed 0 or more.")
    test = _Test(history, outcomes, groups)
    run = partial(test.run_batch, replicates, seed)
    as_extreme = usable = 0
    for extreme, defined, done in in_order(run, -(-replicates // test.batch_size), cores):
        as_extreme, usable = as_extreme + extreme, usable + defined
        if progress:
            progress(done)
    first, second = test.groups
    return Rerandomisation(
        (len(first), len(second)),
        (float(first.mean()), float(second.mean())),
        float(first.mean() - second.mean()),
        usable,
        as_extreme,
        (as_extreme + 1) / (usable + 1),
        exact_interval(as_extreme, usable),
    )


class _Test:
    def __init__(
        self,
        history: Sequence[Event],
        outcomes: Mapping[int, float],
        groups: tuple[Collection[str], Collection[str]],
    ) -> None:
        made = [event for event in history if isinstance(event, Allocated)]
        arms = {event.allocation.number: event.allocation.arm for event in made}
        if not made:
            raise EngineError("Nobody has been randomised, so there is nothing to test.")
        design = made[0].design
        if isinstance(design.method, PreparedList):
            raise EngineError(
                "A prepared list cannot be drawn again, since its method is not recorded. "
                "Re-randomise with the program that made the list."
            )
        for number, outcome in outcomes.items():
            if number not in arms or not isfinite(outcome):
                raise EngineError(f"Outcome {number} must be a number, of an allocated subject.")
        indices = [{design.arm_index(arm) for arm in group} for group in groups]
        if indices[0] & indices[1]:
            raise EngineError("An arm cannot be on both sides of a comparison. Name two others.")
        self.groups = [
            np.array([value for number, value in outcomes.items() if arms[number] in group])
            for group in groups
        ]
        for group, values in zip(groups, self.groups, strict=True):
            if not len(values):
                raise EngineError(f"Nobody in {', '.join(group)} has an outcome. Add theirs.")
        self._history = history
        self._members = np.array(
            [[arm.arm in group for arm in design.virtual_arms] for group in indices], float
        )
        # Centred, so that a large common offset cannot swamp the differences.
        centre = sum(outcomes.values()) / len(outcomes)
        self._outcomes = {number: value - centre for number, value in outcomes.items()}
        first, second = (values - centre for values in self.groups)
        slack = _ROUNDING * max(map(abs, self._outcomes.values()))
        self._threshold = abs(first.mean() - second.mean()) - slack
        keys = {key for event in made for key in event.design.keys.of(event.allocation.levels)}
        revisited = len(history) - len(made)
        self.batch_size = batch_size(design, 4 * (len(keys) * len(design.virtual_arms) + revisited))

    def run_batch(self, replicates: int, seed: int, batch: int) -> tuple[int, int, int]:
        size = min(self.batch_size, replicates - batch * self.batch_size)
        chance = generator(seed, batch, 0)
        sums, counts = np.zeros((2, size)), np.zeros((2, size))
        for number, chosen in redraw(
            self._history, size, lambda _: (chance.random(size), chance.random(size))
        ):
            if number in self._outcomes:
                members = self._members.take(chosen, axis=1)
                counts += members
                sums += members * self._outcomes[number]
        defined = counts.all(axis=0)
        first, second = sums[:, defined] / counts[:, defined]
        return int((abs(first - second) >= self._threshold).sum()), int(defined.sum()), size


def redraw(history: Sequence[Event], replicates: int, draws: Draws) -> Iterator[tuple[int, Array]]:
    """Each allocation's number, and its virtual arm (from 0) in each replicate."""
    trials = _Trials(history, replicates)
    # Only subjects who are later corrected or withdrawn need to be remembered.
    revisited = {event.number for event in history if not isinstance(event, Allocated)}
    counted: dict[int, tuple[Design, Levels, Array]] = {}
    for event in history:
        if isinstance(event, Allocated):
            design, allocation = event.design, event.allocation
            chosen = trials.allocate(design, allocation, *draws(allocation.number))
            if isinstance(design.method, Minimisation) and allocation.number in revisited:
                counted[allocation.number] = design, allocation.levels, chosen
            yield allocation.number, chosen
        elif event.number in counted:
            design, levels, chosen = counted.pop(event.number)
            trials.count(design, levels, chosen, -1)
            if isinstance(event, Corrected):
                trials.count(design, event.levels, chosen, 1)
                counted[event.number] = design, event.levels, chosen


class _Trials:
    """The live engine's tally, with a count for each replicate in place of each count."""

    def __init__(self, history: Sequence[Event], replicates: int) -> None:
        first = next(event for event in history if isinstance(event, Allocated))
        self._arms = np.arange(len(first.design.virtual_arms))[:, None]
        self._subjects = len(history)
        self._replicates = replicates
        shape, kind = (len(self._arms), replicates), integer_type(self._subjects)
        self._tally: dict[str, Array] = defaultdict(lambda: np.zeros(shape, kind))
        self._opened: dict[str, Array] = defaultdict(lambda: np.zeros(replicates, np.int32))
        self._finders: dict[int, MinimisationCases] = {}

    def allocate(
        self, design: Design, allocation: Allocation, draws: Array, size_draws: Array
    ) -> Array:
        method, keys = design.method, design.keys.of(allocation.levels)
        if allocation.manual:
            chosen = np.full(self._replicates, allocation.virtual_arm - 1)
        elif isinstance(method, Minimisation) and allocation.number > method.run_in:
            if id(design) not in self._finders:
                self._finders[id(design)] = MinimisationCases(design.minimiser, self._subjects)
            counts = np.stack([self._tally[key] for key in keys], axis=1)
            cases, which = self._finders[id(design)].find(counts)
            chosen = cases.choose(which, draws)
        elif isinstance(method, Blocks):
            [key] = keys
            chosen, self._opened[key] = next_in_block(
                design, method, self._tally[key], self._opened[key], draws, size_draws
            )
        else:
            chosen = pick(np.array(design.by_ratio.bounds[:-1])[:, None], draws)
        if isinstance(method, Minimisation) or not allocation.manual:
            self.count(design, allocation.levels, chosen, 1)
        return chosen

    def count(self, design: Design, levels: Levels, chosen: Array, change: int) -> None:
        changes = (self._arms == chosen) * np.int16(change)
        for key in design.keys.of(levels):
            self._tally[key] += changes
