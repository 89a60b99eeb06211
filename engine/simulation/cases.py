"""The situations that a subject can meet, and which one each replicate is in.

A rule depends only on the order of the scores. So the live engine works out each order's
chances once, and the replicates look them up.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import product

import numpy as np

from engine.minimiser import Minimiser
from engine.rules import Chances
from engine.simulation.arrays import Array, count_true, pick
from engine.simulation.scores import Scorer
from engine.virtual import VirtualArm

_MOST_TABULATED = 256
_MOST_COUNTED_IN_TURN = 12
_MOST_COMPARED_IN_TURN = 3
Ranks = tuple[int, ...]


class Cases:
    """Each case's chances, and its virtual arms' ranks by score (none if it has no scores)."""

    def __init__(self, arms: Sequence[VirtualArm], cases: Sequence[tuple[Ranks, Chances]]) -> None:
        self._arms = arms
        self._cases = cases
        self._bounds = np.array([chances.bounds[:-1] for _, chances in cases]).T.copy()

    def choose(self, which: Array, draws: Array) -> Array:
        if self._bounds.size > _MOST_COMPARED_IN_TURN:
            return pick(self._bounds.take(which, axis=1, mode="clip"), draws)
        # Comparing every draw with each of a few bounds is quicker than fetching its own.
        passed = self._bounds[..., None] <= draws
        passed &= which == self._codes[: len(self._cases)]
        return count_true(passed.reshape(self._bounds.size, -1))

    def chances(self, which: Array) -> Array:
        """By virtual arm and replicate."""
        return np.diff(self._bounds, axis=0, prepend=0, append=1).take(which, axis=1)

    def outcomes(self, which: Array, chosen: Array) -> Array:
        """How many replicates met each case and got each virtual arm."""
        shape = len(self._cases), len(self._arms)
        if shape[0] * shape[1] > _MOST_COUNTED_IN_TURN:
            codes: Array = which.astype(np.intp) * shape[1] + chosen
            return np.bincount(codes, minlength=shape[0] * shape[1]).reshape(shape)
        codes = which.astype(np.int8, copy=False) * shape[1] + chosen
        return np.array(list(map(np.count_nonzero, codes == self._codes))).reshape(shape)

    @cached_property
    def _codes(self) -> Array:
        return np.arange(len(self._cases) * len(self._arms), dtype=np.int8)[:, None]

    @cached_property
    def _of_real_arms(self) -> Array:
        return np.array([each.probabilities for _, each in self._cases])

    @cached_property
    def guessed(self) -> Array:
        """By case and virtual arm: the chance that a guess of the likeliest real arm names it."""
        likeliest = self._of_real_arms == self._of_real_arms.max(axis=1, keepdims=True)
        shares: Array = likeliest / likeliest.sum(axis=1, keepdims=True)
        return shares[:, [arm.arm for arm in self._arms]]

    @cached_property
    def certain(self) -> Array:
        """By case and virtual arm: 1 if its real arm has every chance."""
        marks: Array = (self._of_real_arms[:, [arm.arm for arm in self._arms]] == 1) * 1
        return marks

    @cached_property
    def preferences(self) -> Array:
        """Four marks by case and virtual arm: one arm alone was lowest; this is that arm;
        all the arms were tied; all were tied, and this is of the first real arm."""
        marks = np.zeros((4, len(self._cases), len(self._arms)), np.int64)
        for case, (order, _) in enumerate(self._cases):
            lowest = [each == min(order) for each in order]
            if sum(lowest) == 1:
                marks[:2, case] = [[True] * len(lowest), lowest]
            elif lowest and all(lowest):
                marks[2:, case] = [lowest, [arm.arm == 0 for arm in self._arms]]
        return marks


class Orders:
    """Finds each replicate's case from its scores."""

    def __init__(
        self,
        arms: Sequence[VirtualArm],
        chances: Callable[[Ranks], Chances],
        *,
        ranked: bool = False,
        tolerance: float = 0.0,
    ) -> None:
        self._arms, self._chances, self._ranked, self._tolerance = arms, chances, ranked, tolerance
        # All but the ranked rule ask only which scores are lowest, so two ranks are enough.
        self._base = len(arms) if ranked else 2
        self._table = None
        if self._base ** len(arms) <= _MOST_TABULATED:
            self._table = self._cases(list(product(range(self._base), repeat=len(arms))))

    def find(self, scores: Array) -> tuple[Cases, Array]:
        reach = scores + self._tolerance * scores.max(axis=0) if self._tolerance else scores
        ranks = count_true(scores > reach[:, None]) if self._ranked else scores > reach.min(axis=0)
        if self._table is None:
            rows = np.ascontiguousarray(ranks.T, np.uint16)
            whole_rows = rows.view((np.void, rows[0].nbytes)).ravel()
            _, firsts, which = np.unique(whole_rows, return_index=True, return_inverse=True)
            return self._cases([tuple(row) for row in rows[firsts].tolist()]), which
        which = ranks[0].astype(np.int16)
        for rank in ranks[1:]:
            which *= self._base
            which += rank
        return self._table, which

    def of_two(self, leads: Array) -> tuple[Cases, Array]:
        """For two arms, from the amount by which the first's score is the higher."""
        return self._two, np.sign(leads).astype(np.int8, copy=False) + 1

    @cached_property
    def _two(self) -> Cases:
        return self._cases([(0, 1), (0, 0), (1, 0)])

    def _cases(self, orders: Sequence[Ranks]) -> Cases:
        return Cases(self._arms, [(ranks, self._chances(ranks)) for ranks in orders])


class MinimisationCases:
    def __init__(self, minimiser: Minimiser, subjects: int) -> None:
        self._minimiser = minimiser
        self._scorer = Scorer(minimiser, subjects)
        self._orders = Orders(
            minimiser.arms,
            minimiser.chances,
            ranked=minimiser.method.rule == "ranked",
            tolerance=self._scorer.tolerance,
        )

    def find(self, counts: Array) -> tuple[Cases, Array]:
        """`counts` is by virtual arm, factor and replicate."""
        minimiser = self._minimiser
        if self._scorer.has_leads and not minimiser.method.custom:
            return self._orders.of_two(self._scorer.leads(counts))
        if not minimiser.method.custom:
            return self._orders.find(self._scorer.scores(counts))
        # A statistician's function takes one subject at a time.
        cases = [(ranks, chances) for _, ranks, chances in map(minimiser.weigh, counts.T.tolist())]
        return Cases(minimiser.arms, cases), np.arange(len(cases))
