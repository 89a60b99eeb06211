"""Minimisation: from the counts at a subject's levels to scores and chances."""

from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise
from math import fsum, lcm
from operator import mul
from typing import NamedTuple

from engine.custom import number_from, shares_from
from engine.imbalance import Measure
from engine.keys import MOST_REMEMBERED
from engine.parts import Factor, Minimisation, exact
from engine.rules import Chances, by_rule
from engine.virtual import VirtualArm

TIE_TOLERANCE = 1e-12
"""For scores that cannot be exact: the share of the largest within which two are tied."""

Rows = Sequence[Sequence[int]]


class Verdict(NamedTuple):
    scores: tuple[float, ...]
    """Each real arm's: the lowest among its virtual arms."""
    ranks: tuple[int, ...]
    """For each virtual arm, how many others have a lower score."""
    chances: Chances


class Minimiser:
    """`rows` holds, for each factor and further term, each virtual arm's count for the subject."""

    def __init__(
        self, method: Minimisation, arms: Sequence[VirtualArm], factors: Sequence[Factor]
    ) -> None:
        self.method = method
        self.arms = arms
        self.measure = Measure(method, arms)
        weights = [exact(factor.weight) for factor in factors]
        weights += map(exact, method.further_terms.values())
        self._weight_scale = lcm(*(weight.denominator for weight in weights))
        self.weights = [int(weight * self._weight_scale) for weight in weights]
        self.weighted = max(self.weights) > 1
        self._inexact = (
            method.imbalance == "sd" or method.spread is not None or method.total is not None
        )
        self._whole = not (method.custom or method.imbalance in ("sd", "marginal_balance"))
        self._chances: dict[tuple[int, ...], Chances] = {}
        self._verdicts: dict[tuple[int, ...], Verdict] = {}

    def weigh(self, rows: Rows) -> Verdict:
        if not self._whole:
            return self._verdict(self._float_scores(rows) if self._inexact else self._exact(rows))
        # The usual case, kept short: whole numbers, and the same few scores again and again.
        spreads = zip(*map(self.measure.numerators, rows), strict=False)
        if self.weighted:
            scores = tuple([sum(map(mul, self.weights, each)) for each in spreads])
        else:
            scores = tuple(map(sum, spreads))
        verdict = self._verdicts.get(scores)
        if verdict is None:
            verdict = self._verdict(scores)
            if len(self._verdicts) < MOST_REMEMBERED:
                self._verdicts[scores] = verdict
        return verdict

    def chances(self, ranks: tuple[int, ...]) -> Chances:
        chances = self._chances.get(ranks)
        if chances is None:
            chances = by_rule(self.method, self.arms, ranks)
            if len(self._chances) < MOST_REMEMBERED:
                self._chances[ranks] = chances
        return chances

    def _verdict(self, order: Sequence[float | Fraction]) -> Verdict:
        scale = 1 if self._inexact else self.measure.denominator * self._weight_scale
        scores = tuple([float(score / scale) for score in order])
        ranks = tuple(map(sorted(order).index, order))
        if self.method.chances is None:
            chances = self.chances(ranks)
        else:
            chances = Chances.of(shares_from(self.method.chances, scores), self.arms)
        lowest: dict[int, float] = {}
        for arm, score in zip(self.arms, scores, strict=True):
            lowest[arm.arm] = min(score, lowest.get(arm.arm, score))
        return Verdict(tuple(lowest.values()), ranks, chances)

    def _exact(self, rows: Rows) -> list[int | Fraction]:
        spreads: list[Sequence[int | Fraction]] = []
        for row in rows:
            numerators = self.measure.numerators(row)
            if self.measure.name == "marginal_balance":
                spreads.append(list(map(Fraction, numerators, self.measure.totals(row))))
            else:
                spreads.append(numerators)
        return [sum(map(mul, self.weights, each)) for each in zip(*spreads, strict=True)]

    def _float_scores(self, rows: Rows) -> list[float]:
        weighted = [
            [weight / self._weight_scale * spread for spread in self._float_spreads(row)]
            for weight, row in zip(self.weights, rows, strict=True)
        ]
        total = self.method.total
        return _merge_ties(
            [
                fsum(spreads) if total is None else number_from("total", total, spreads)
                for spreads in zip(*weighted, strict=True)
            ]
        )

    def _float_spreads(self, row: Sequence[int]) -> list[float]:
        spread, scale = self.method.spread, self.measure.scale
        if spread is None:
            return self.measure.spreads(row)
        return [
            number_from("spread", spread, tuple(count / scale for count in counts))
            for counts in self.measure.supposed(row)
        ]


def _merge_ties(scores: list[float]) -> list[float]:
    """Make scores that differ only by rounding equal, for the rule and in the record."""
    tolerance = TIE_TOLERANCE * max(map(abs, scores))
    merged = {score: score for score in scores}
    for lower, higher in pairwise(sorted(merged)):
        if higher - lower <= tolerance:
            merged[higher] = merged[lower]
    return [merged[score] for score in scores]
