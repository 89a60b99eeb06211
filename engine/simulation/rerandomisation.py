"""The re-randomisation test: how unusual is a trial's result among the allocations that its
design could have made, for the same subjects in the same order?"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import isfinite

import numpy as np

from engine.checks import is_whole
from engine.errors import EngineError
from engine.parts import PreparedList
from engine.simulation.binomial import exact_interval
from engine.simulation.cores import in_order
from engine.simulation.plan import batch_size, generator
from engine.simulation.redrawing import Allocated, Event, redraw
from engine.simulation.redrawing import Corrected as Corrected
from engine.simulation.redrawing import Draws as Draws
from engine.simulation.redrawing import Withdrawn as Withdrawn

# Differences that are equal but for the order of their additions must count as equal.
_ROUNDING = 1e-10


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
    which of the trial's arms they were given. Manual allocations stay as they were. Only the
    `concurrent` subjects are compared.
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


def concurrent(history: Sequence[Event], groups: Sequence[Collection[str]]) -> set[int]:
    """The numbers of the subjects who could have had an arm of each group. One who follows a
    sibling could have only those arms that were available to them both."""
    possible: dict[int, set[str]] = {}
    for event in history:
        if isinstance(event, Allocated):
            arms = {arm.name for arm in event.design.arms}
            if event.sibling is not None:
                if event.sibling not in possible:
                    raise EngineError(f"Sibling {event.sibling} must be an earlier allocation.")
                arms &= possible[event.sibling]
            possible[event.allocation.number] = arms
    return {n for n, arms in possible.items() if not any(map(arms.isdisjoint, groups))}


class _Test:
    def __init__(
        self,
        history: Sequence[Event],
        outcomes: Mapping[int, float],
        groups: tuple[Collection[str], Collection[str]],
    ) -> None:
        made = {e.allocation.number: e for e in history if isinstance(e, Allocated)}
        _check(made, outcomes, groups)
        compared = concurrent(history, groups)
        if not compared:
            first, second = (", ".join(group) for group in groups)
            raise EngineError(
                f"Nobody could have had either {first} or {second}. Compare arms that were "
                "available together."
            )
        if any(isinstance(made[number].design.method, PreparedList) for number in compared):
            raise EngineError(
                "A prepared list cannot be drawn again, since its method is not recorded. "
                "Re-randomise with the program that made the list."
            )
        outcomes = {number: value for number, value in outcomes.items() if number in compared}
        self.groups = [
            np.array([value for n, value in outcomes.items() if made[n].allocation.arm in group])
            for group in groups
        ]
        for group, values in zip(groups, self.groups, strict=True):
            if not len(values):
                whom = "" if len(compared) == len(made) else " who could have had either arm"
                raise EngineError(f"Nobody in {', '.join(group)}{whom} has an outcome. Add theirs.")
        self._history = history
        designs = {id(event.design): event.design for event in made.values()}
        # The last column is the one that REFUSED picks.
        members = {
            key: np.array(
                [[arm in g for arm in (*each.virtual_names, None)] for g in groups], float
            )
            for key, each in designs.items()
        }
        self._members = {number: members[id(made[number].design)] for number in outcomes}
        # Centred, so that a large common offset cannot swamp the differences.
        centre = sum(outcomes.values()) / len(outcomes)
        self._outcomes = {number: value - centre for number, value in outcomes.items()}
        one, other = (values - centre for values in self.groups)
        slack = _ROUNDING * max(map(abs, self._outcomes.values()))
        self._threshold = abs(one.mean() - other.mean()) - slack
        keys = {(e.scope, k) for e in made.values() for k in e.design.keys.of(e.allocation.levels)}
        remembered = len(history) - len(made) + sum(e.sibling is not None for e in made.values())
        self.batch_size = min(
            batch_size(design, 4 * (len(keys) * len(design.virtual_arms) + remembered))
            for design in designs.values()
        )

    def run_batch(self, replicates: int, seed: int, batch: int) -> tuple[int, int, int]:
        size = min(self.batch_size, replicates - batch * self.batch_size)
        chance = generator(seed, batch, 0)
        sums, counts = np.zeros((2, size)), np.zeros((2, size))
        for number, chosen in redraw(
            self._history, size, lambda _: (chance.random(size), chance.random(size))
        ):
            if number in self._outcomes:
                members = self._members[number].take(chosen, axis=1)
                counts += members
                sums += members * self._outcomes[number]
        defined = counts.all(axis=0)
        first, second = sums[:, defined] / counts[:, defined]
        return int((abs(first - second) >= self._threshold).sum()), int(defined.sum()), size


def _check(
    made: Mapping[int, Allocated], outcomes: Mapping[int, float], groups: Sequence[Collection[str]]
) -> None:
    if not made:
        raise EngineError("Nobody has been randomised, so there is nothing to test.")
    for number, outcome in outcomes.items():
        if number not in made or not isfinite(outcome):
            raise EngineError(f"Outcome {number} must be a number, of an allocated subject.")
    known = dict.fromkeys(arm.name for event in made.values() for arm in event.design.arms)
    if strange := [arm for group in groups for arm in group if arm not in known]:
        raise EngineError(
            f"{strange[0]!r} is not an arm that anybody was offered. Use one of: "
            f"{', '.join(known)}."
        )
    if set(groups[0]) & set(groups[1]):
        raise EngineError("An arm cannot be on both sides of a comparison. Name two others.")
