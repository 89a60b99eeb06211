"""The re-randomisation test: how unusual is a trial's result among the allocations that its
design could have made, for the same subjects in the same order?"""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import exp, isfinite

import numpy as np

from engine.checks import described, is_whole
from engine.errors import EngineError
from engine.keys import Levels
from engine.parts import PreparedList, scope_of
from engine.simulation import effects
from engine.simulation.arrays import Array
from engine.simulation.binomial import exact_interval
from engine.simulation.cores import in_order
from engine.simulation.holding import has_others, redraw_holding
from engine.simulation.plan import batch_size, generator
from engine.simulation.redrawing import Allocated, Event, redraw
from engine.simulation.redrawing import Corrected as Corrected
from engine.simulation.redrawing import Draws as Draws
from engine.simulation.redrawing import Withdrawn as Withdrawn

# Differences that are equal but for the order of their additions must count as equal.
_ROUNDING = 1e-10
_LARGEST_EXPONENT = 700


@dataclass(frozen=True)
class Rerandomisation:
    sizes: tuple[int, int]
    means: tuple[float, float]
    """For a time to event, the share that had the event."""
    difference: float
    """The first group's mean less the second's."""
    replicates: int
    """Those in which both groups had a subject with an outcome."""
    as_extreme: int
    p_value: float
    """Two-sided. The real trial counts as one replicate, so it is never 0."""
    interval: tuple[float, float]
    """The exact 95% interval for the p-value that endless replicates would give."""
    effect: float | None = None
    """The difference, adjusted if that was asked. For a time to event, the hazard ratio. None if
    other arms were re-randomised too, or the data cannot tell it."""
    effect_interval: tuple[float, float] | None = None
    """The effects that the test would not reject at 5%. None if it cannot bound them."""


def rerandomise(
    history: Sequence[Event],
    outcomes: Mapping[int, float],
    groups: tuple[Collection[str], Collection[str]],
    replicates: int = 10_000,
    seed: int = 0,
    cores: int | None = None,
    progress: Callable[[int], object] | None = None,
    *,
    fix_others: bool = False,
    adjust: bool = False,
    times: Mapping[int, float] | None = None,
) -> Rerandomisation:
    """Test the difference in mean outcome between two groups, each of one or more arms.

    `outcomes` is by allocation number. The hypothesis is that no subject's outcome depends on
    which of the trial's arms they were given. Manual allocations stay as they were. Only the
    `concurrent` subjects are compared.

    With `fix_others`, subjects in other arms keep them, so the hypothesis concerns the two groups
    alone. `adjust` allows for the factors and the scopes. With `times`, an outcome is 1 for an
    event at the subject's time and 0 for censoring, and the statistic is the log-rank test's.
    """
    if not is_whole(replicates, 1) or not is_whole(seed, 0):
        raise EngineError("The replicates must be 1 or more, and the seed 0 or more.")
    _check_kinds(history, outcomes, groups)
    test = _Test(history, outcomes, groups, fix_others, adjust, times)
    run = partial(test.run_batch, int(replicates), int(seed))
    as_extreme, usable, ends = 0, 0, []
    batches = -(-replicates // test.batch_size)
    for extreme, defined, done, reaches in in_order(run, batches, cores):
        as_extreme, usable = as_extreme + extreme, usable + defined
        ends.append(reaches)
        if progress:
            progress(done)
    effect, bounds = test.effect, effects.not_rejected(np.concatenate(ends, axis=1))
    if times is not None and effect is not None:
        effect, bounds = _ratio(effect), bounds and (_ratio(bounds[0]), _ratio(bounds[1]))
    first, second = test.groups
    return Rerandomisation(
        (len(first), len(second)),
        (float(first.mean()), float(second.mean())),
        float(first.mean() - second.mean()),
        usable,
        as_extreme,
        (as_extreme + 1) / (usable + 1),
        exact_interval(as_extreme, usable),
        effect,
        bounds,
    )


def _ratio(log_ratio: float) -> float:
    return exp(min(log_ratio, _LARGEST_EXPONENT))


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
        fix_others: bool,
        adjust: bool,
        times: Mapping[int, float] | None,
    ) -> None:
        made = {e.allocation.number: e for e in history if isinstance(e, Allocated)}
        _check(made, outcomes, groups)
        _check_times(outcomes, times)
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
        others = has_others([made[number].design for number in compared], groups)
        self._redraw = partial(redraw_holding, groups) if others and fix_others else redraw
        if fix_others:
            either = {*groups[0], *groups[1]}
            outcomes = {
                n: value for n, value in outcomes.items() if made[n].allocation.arm in either
            }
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
        sides = np.array([[made[n].allocation.arm in g for n in outcomes] for g in groups])
        scores = _scores(outcomes, times, sides[0])
        # Centred, so that a large common offset cannot swamp the differences.
        scores -= scores.mean(axis=1, keepdims=True)
        slack = _ROUNDING * abs(scores[0]).max()
        if adjust:
            levels = _last_levels(history)
            scores = effects.adjusted(scores, [_covariates(made[n], levels[n]) for n in outcomes])
        self._real = scores[:, sides[0]].mean(axis=1) - scores[:, sides[1]].mean(axis=1)
        self._threshold = abs(self._real[0]) - slack
        # To take an effect away from one arm says nothing of what a third would have done.
        alone = fix_others or sides.any(axis=0).all()
        self.effect = effects.estimate(*self._real.tolist()) if alone else None
        wanted = scores if self.effect is not None else scores[:1]
        self._scores = dict(zip(outcomes, wanted.T[:, :, None, None], strict=True))
        self._rows = len(wanted)
        keys = {(e.scope, k) for e in made.values() for k in e.design.keys.of(e.allocation.levels)}
        remembered = len(history) - len(made) + sum(e.sibling is not None for e in made.values())
        self.batch_size = min(
            batch_size(design, 4 * (len(keys) * len(design.virtual_arms) + remembered))
            for design in designs.values()
        )

    def run_batch(self, replicates: int, seed: int, batch: int) -> tuple[int, int, int, Array]:
        size = min(self.batch_size, replicates - batch * self.batch_size)
        chance = generator(seed, batch, 0)
        sums, counts = np.zeros((self._rows, 2, size)), np.zeros((2, size))
        for number, chosen in self._redraw(
            self._history, size, lambda _: (chance.random(size), chance.random(size))
        ):
            if number in self._scores:
                members = self._members[number].take(chosen, axis=1)
                counts += members
                sums += members * self._scores[number]
        defined = counts.all(axis=0)
        means = sums[..., defined] / counts[:, defined]
        differences = means[:, 0] - means[:, 1]
        extreme = int((abs(differences[0]) >= self._threshold).sum())
        ends = np.empty((2, 0))
        if self.effect is not None:
            ends = effects.reaches(self._real, differences)
        return extreme, int(defined.sum()), size, ends


def _scores(
    outcomes: Mapping[int, float], times: Mapping[int, float] | None, first: Array
) -> Array:
    values = np.array(list(outcomes.values()), float)
    if times is None:
        return effects.for_numbers(values, first)
    if not values.any():
        raise EngineError("Nobody who is compared has had the event, so there is nothing to test.")
    return effects.for_times(np.array([times[n] for n in outcomes], float), values, first)


def _last_levels(history: Sequence[Event]) -> dict[int, Levels]:
    levels: dict[int, Levels] = {}
    for event in history:
        if isinstance(event, Allocated):
            levels[event.allocation.number] = event.allocation.levels
        elif isinstance(event, Corrected):
            levels[event.number] = event.levels
    return levels


def _covariates(event: Allocated, levels: Levels) -> dict[Hashable, float]:
    """All that the method balanced on."""
    factors = event.design.factors
    numbers = [factor.name for factor in factors if factor.numeric]
    names = [factor.name for factor in factors if not factor.numeric]
    names += filter(None, [scope_of(event.design.method)])
    own: dict[Hashable, float] = {(name, levels[name]): 1 for name in names}
    own |= {name: float(levels[name]) for name in numbers}
    return own | {(None, event.scope): 1}


def _check_kinds(history: Sequence[object], outcomes: object, groups: Sequence[object]) -> None:
    for event in history:
        if not isinstance(event, Event):
            raise EngineError(
                "The history must be a list of events, such as Allocated(design, allocation). "
                f"It has {described(event)}."
            )
    if not hasattr(outcomes, "items"):
        raise EngineError(
            f"Give the outcomes by allocation number, as {{1: 0.5}}, not as {described(outcomes)}."
        )
    if len(groups) != 2 or any(isinstance(group, str) for group in groups):
        raise EngineError('Give two groups, each a list of arms, as (["Drug"], ["Placebo"]).')


def _check_times(outcomes: Mapping[int, float], times: Mapping[int, float] | None) -> None:
    if times is None:
        return
    for number, outcome in outcomes.items():
        if outcome not in (0, 1):
            raise EngineError(f"Outcome {number} has a time, so it must be 1 (the event) or 0.")
        if not 0 <= times.get(number, -1) < np.inf:
            raise EngineError(f"Outcome {number} needs a time of 0 or more.")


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
