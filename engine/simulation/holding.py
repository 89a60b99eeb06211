"""Allocating a history afresh between two groups of arms, with all other treatments held.

Each subject is drawn among the arms that they could swap to, by the method's own chances scaled
up. For simple randomisation, and for blocks of the sizes that were drawn, that is the exact
conditional distribution. For other methods it is close to it.
"""

from collections.abc import Collection, Hashable, Iterator, Sequence

import numpy as np

from engine.design import Design
from engine.parts import Balancing, Blocks, PreparedList, Restricted
from engine.simulation.arrays import Array, pick
from engine.simulation.redrawing import Allocated, Draws, Event, Trials, redraw
from engine.simulation.restricted import shares_of

Groups = Sequence[Collection[str]]


def has_others(designs: Sequence[Design], groups: Groups) -> bool:
    """Whether holding would keep anybody from any arm."""
    distinct = {id(design): design for design in designs}.values()
    return not all(_swaps(design, groups).all() for design in distinct)


def redraw_holding(
    groups: Groups, history: Sequence[Event], replicates: int, draws: Draws
) -> Iterator[tuple[int, Array]]:
    """As `redraw`."""
    return redraw(history, replicates, draws, _Holding(len(history), replicates, groups))


def _swaps(design: Design, groups: Groups) -> Array:
    """By virtual arm, those that a subject in it may be given. Where the groups are levels of one
    treatment of a factorial trial, that leaves the other treatments as they are."""
    sides = [[name in group for name in design.virtual_names] for group in groups]
    compared = np.any(sides, axis=0)
    swaps: Array = np.outer(compared, compared)
    levels = np.array([[margin.level for margin in arm.margins] for arm in design.virtual_arms])
    for axis, own in enumerate(levels.T):
        if all(any(np.array_equal(own == level, side) for level in own) for side in sides):
            others = np.delete(levels, axis, axis=1)
            swaps &= (others[:, None] == others).all(axis=2)
    return swaps | np.eye(len(compared), dtype=bool)


class _Holding(Trials):
    def __init__(self, subjects: int, replicates: int, groups: Groups) -> None:
        super().__init__(subjects, replicates)
        self._groups = groups
        self._swaps: dict[int, Array] = {}
        self._strata: dict[tuple[Hashable, str], Array] = {}

    def allocate(self, event: Allocated, draws: Array, size_draws: Array) -> Array:
        design, real = event.design, event.allocation
        if real.manual or isinstance(design.method, PreparedList):
            return super().allocate(event, draws, size_draws)
        if id(design) not in self._swaps:
            self._swaps[id(design)] = _swaps(design, self._groups)
        drawn = real.first_choice and design.virtual_names.index(real.first_choice) + 1
        allowed = self._swaps[id(design)][(drawn or real.virtual_arm) - 1][:, None]
        if isinstance(design.method, Blocks | Restricted):
            return self._in_stratum(event, allowed, draws)
        if isinstance(design.method, Balancing) and real.number > design.method.run_in:
            cases, which = self.balanced(event)
            return _among(cases.chances(which), allowed, allowed, draws)
        if allowed.all():
            return super().allocate(event, draws, size_draws)
        ratios = np.array([[arm.ratio] for arm in design.virtual_arms], float)
        return _among(ratios, allowed, allowed, draws)

    def _in_stratum(self, event: Allocated, allowed: Array, draws: Array) -> Array:
        design, real = event.design, event.allocation
        [key] = design.keys.of(real.levels)
        if (event.scope, key) not in self._strata or real.block_position == 1:
            self._strata[event.scope, key] = np.zeros((len(allowed), len(draws)), np.int64)
        counts, ratios = self._strata[event.scope, key], [arm.ratio for arm in design.virtual_arms]
        if isinstance(design.method, Restricted):
            shares = shares_of(design, design.method, counts)
        else:
            shares = np.array(ratios)[:, None] * ((real.block_size or 0) // sum(ratios)) - counts
        # The held subjects can leave every allowed arm at its limit. The one behind is then given.
        filled = np.where(allowed, counts / np.array(ratios)[:, None], np.inf)
        chosen = _among(shares.clip(0), allowed, filled == filled.min(axis=0), draws)
        counts += np.arange(len(allowed))[:, None] == chosen
        return chosen


def _among(shares: Array, allowed: Array, otherwise: Array, draws: Array) -> Array:
    """By virtual arm and replicate. `otherwise` is for where no allowed arm has a share."""
    own = shares * allowed
    ends = np.where(own.any(axis=0), own, otherwise).cumsum(axis=0)
    return pick(ends[:-1] / ends[-1], draws)
