"""Minimisation: from the counts at a subject's levels to scores and chances."""

from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise
from math import fsum, lcm
from operator import mul

from engine.custom import number_from, shares_from
from engine.imbalance import Measure
from engine.parts import Factor, Minimisation, exact
from engine.rules import Chances, by_rule
from engine.virtual import VirtualArm

TIE_TOLERANCE = 1e-12
"""For scores that cannot be exact: the share of the largest within which two are tied."""
_MOST_REMEMBERED = 4096

Rows = Sequence[Sequence[int]]


class Minimiser:
    """`rows` holds, for each factor, each virtual arm's count at the subject's level."""

    def __init__(
        self, method: Minimisation, arms: Sequence[VirtualArm], factors: Sequence[Factor]
    ) -> None:
        self.method = method
        self.arms = arms
        self.measure = Measure(method, arms)
        weights = [exact(factor.weight) for factor in factors]
        self._weight_scale = lcm(*(weight.denominator for weight in weights))
        self.weights = [int(weight * self._weight_scale) for weight in weights]
        self._inexact = (
            method.imbalance == "sd" or method.spread is not None or method.total is not None
        )
        self._chances: dict[tuple[int, ...], Chances] = {}

    def weigh(self, rows: Rows) -> tuple[tuple[float, ...], Chances]:
        """Each real arm's score, and the chances that follow."""
        order: Sequence[float | Fraction]
        if self._inexact:
            order = scores = _merge_ties(self._float_scores(rows))
        else:
            order = self._exact_scores(rows)
            denominator = self.measure.denominator * self._weight_scale
            scores = [float(score / denominator) for score in order]
        if self.method.chances is not None:
            chances = Chances.of(shares_from(self.method.chances, tuple(scores)), self.arms)
        else:
            chances = self.chances(tuple(map(sorted(order).index, order)))
        return self._lowest_by_arm(scores), chances

    def chances(self, ranks: tuple[int, ...]) -> Chances:
        chances = self._chances.get(ranks)
        if chances is None:
            chances = by_rule(self.method, self.arms, ranks)
            if len(self._chances) < _MOST_REMEMBERED:
                self._chances[ranks] = chances
        return chances

    def _exact_scores(self, rows: Rows) -> Sequence[int | Fraction]:
        measure = self.measure
        spreads: Sequence[Sequence[int | Fraction]]
        if measure.name == "marginal_balance":
            spreads = [
                list(map(Fraction, measure.numerators(row), measure.totals(row))) for row in rows
            ]
        else:
            spreads = [measure.numerators(row) for row in rows]
        return [sum(map(mul, self.weights, each)) for each in zip(*spreads, strict=True)]

    def _float_scores(self, rows: Rows) -> list[float]:
        weighted = [
            [weight / self._weight_scale * spread for spread in self._float_spreads(row)]
            for weight, row in zip(self.weights, rows, strict=True)
        ]
        total = self.method.total
        return [
            fsum(spreads) if total is None else number_from("total", total, spreads)
            for spreads in zip(*weighted, strict=True)
        ]

    def _float_spreads(self, row: Sequence[int]) -> list[float]:
        spread, scale = self.method.spread, self.measure.scale
        if spread is None:
            return self.measure.spreads(row)
        return [
            number_from("spread", spread, tuple(count / scale for count in counts))
            for counts in self.measure.supposed(row)
        ]

    def _lowest_by_arm(self, scores: Sequence[float]) -> tuple[float, ...]:
        if self.arms[-1].arm == len(scores) - 1:
            return tuple(scores)
        lowest: dict[int, float] = {}
        for arm, score in zip(self.arms, scores, strict=True):
            lowest[arm.arm] = min(score, lowest.get(arm.arm, score))
        return tuple(lowest.values())


def _merge_ties(scores: list[float]) -> list[float]:
    """Make scores that differ only by rounding equal, for the rule and in the record."""
    tolerance = TIE_TOLERANCE * max(map(abs, scores))
    merged = {score: score for score in scores}
    for lower, higher in pairwise(sorted(merged)):
        if higher - lower <= tolerance:
            merged[higher] = merged[lower]
    return [merged[score] for score in scores]
