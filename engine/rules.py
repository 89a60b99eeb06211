"""Probability rules: from the order of the scores to a chance for each arm.

They are worked in fractions and rounded once, so no platform can round them differently.
"""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate

from engine.parts import Minimisation, exact
from engine.virtual import VirtualArm


@dataclass(frozen=True)
class Chances:
    probabilities: tuple[float, ...]
    """One for each real arm."""
    bounds: tuple[float, ...]
    """Where each virtual arm's share of [0, 1) ends."""

    @classmethod
    def of(cls, shares: Sequence[Fraction | int], arms: Sequence[VirtualArm]) -> "Chances":
        whole = sum(shares)
        real: list[Fraction | int] = [0] * (arms[-1].arm + 1)
        for arm, share in zip(arms, shares, strict=True):
            real[arm.arm] += share
        return cls(
            tuple(float(share / whole) for share in real),
            tuple(float(bound / whole) for bound in accumulate(shares)),
        )

    def pick(self, draw: float) -> int:
        """The index of the virtual arm in whose share the draw falls."""
        return bisect_right(self.bounds, draw)


def by_ratio(arms: Sequence[VirtualArm]) -> Chances:
    return Chances.of([arm.ratio for arm in arms], arms)


def by_rule(method: Minimisation, arms: Sequence[VirtualArm], ranks: Sequence[int]) -> Chances:
    """`ranks` orders the virtual arms by score, lowest first; equal ranks are tied."""
    if method.probabilities is not None:
        return Chances.of(_ranked([exact(each) for each in method.probabilities], ranks), arms)
    ratios = [arm.ratio for arm in arms]
    probability, lowest = exact(method.probability), min(ranks)
    # Each tied arm is the preferred one with equal chance.
    cases = [
        _preferring(index, method.rule, probability, ratios)
        for index, rank in enumerate(ranks)
        if rank == lowest
    ]
    return Chances.of([sum(shares) for shares in zip(*cases, strict=True)], arms)


def _preferring(preferred: int, rule: str, p: Fraction, ratios: Sequence[int]) -> list[Fraction]:
    whole = sum(ratios)
    if rule == "random_share":
        shares = [p * ratio / whole for ratio in ratios]
    elif rule == "biased_coin":
        # Han's (1 - P) r_i / (R - r_j), in which R - r_j cancels.
        shares = [(1 - p) * ratio / (whole - min(ratios)) for ratio in ratios]
    else:
        shares = [(1 - p) / (len(ratios) - 1)] * len(ratios)
    shares[preferred] += 1 - sum(shares)
    return shares


def _ranked(chances: Sequence[Fraction], ranks: Sequence[int]) -> list[Fraction]:
    """Tied arms share equally the chances of the places that they fill."""
    order = sorted(ranks)
    places = [(order.index(rank), order.count(rank)) for rank in ranks]
    return [sum(chances[first : first + tied], Fraction()) / tied for first, tied in places]
