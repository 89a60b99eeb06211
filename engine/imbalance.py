"""Measures of imbalance, in whole numbers so that ties are exact."""

from collections.abc import Callable, Sequence
from math import lcm, sqrt
from operator import add, mul

from engine.keys import MOST_REMEMBERED
from engine.parts import Minimisation
from engine.virtual import VirtualArm


def _range(counts: Sequence[int]) -> int:
    return max(counts) - min(counts)


def _range_squared(counts: Sequence[int]) -> int:
    return _range(counts) ** 2


def _squared_differences(counts: Sequence[int]) -> int:
    """Summed over all pairs. That is the variance times n(n - 1)."""
    return len(counts) * sum([count * count for count in counts]) - sum(counts) ** 2


def _absolute_differences(counts: Sequence[int]) -> int:
    """Summed over all pairs."""
    last = len(counts) - 1
    return sum([(2 * rank - last) * count for rank, count in enumerate(sorted(counts))])


_NUMERATORS: dict[str, Callable[[Sequence[int]], int]] = {
    "range": _range,
    "range_squared": _range_squared,
    "variance": _squared_differences,
    "sd": _squared_differences,
    "marginal_balance": _absolute_differences,
}


class Measure:
    """One factor's imbalance, for each virtual arm that the subject might join.

    Each treatment of unequal ratios is linear in the counts. So a subject in virtual arm k adds
    `steps[k]` to the adjusted counts, which are held multiplied by `scale` to keep them whole.
    """

    def __init__(self, method: Minimisation, arms: Sequence[VirtualArm]) -> None:
        self.name = method.imbalance
        ratios = [arm.ratio for arm in arms]
        size = len(arms)
        self.plain = max(ratios) == 1 and not (self.name == "totals" and arms[0].margins)
        if method.unequal == "expected" and self.name != "totals" and not self.plain:
            self.scale = sum(ratios)
            self.steps = [
                [self.scale * (i == k) - ratios[i] for i in range(size)] for k in range(size)
            ]
            self.total_steps = [self.scale] * size
        else:
            self.scale = lcm(*ratios)
            self.total_steps = [self.scale // ratio for ratio in ratios]
            self.steps = [
                [step * (i == k) for i in range(size)] for k, step in enumerate(self.total_steps)
            ]
        if self.name == "totals":
            for joined, step in zip(arms, self.steps, strict=True):
                for i, arm in enumerate(arms):
                    shared = set(joined.margins) & set(arm.margins)
                    step[i] += sum(self.scale // margin.ratio for margin in shared)
        self._known: dict[int | tuple[int, ...], tuple[int, ...]] = {}
        self._columns = list(zip(*self.steps, strict=True))
        self.denominator = {
            "range_squared": self.scale**2,
            "variance": size * (size - 1) * self.scale**2,
            "sd": size * (size - 1) * self.scale**2,
            "marginal_balance": size - 1,
        }.get(self.name, self.scale)

    def adjusted(self, counts: Sequence[int]) -> Sequence[int]:
        if self.plain:
            return counts
        return [sum(map(mul, counts, column)) for column in self._columns]

    def supposed(self, counts: Sequence[int]) -> list[list[int]]:
        """The adjusted counts as they would be after joining each virtual arm."""
        adjusted = self.adjusted(counts)
        return [list(map(add, adjusted, step)) for step in self.steps]

    def numerators(self, counts: Sequence[int]) -> Sequence[int]:
        adjusted = counts if self.plain else self.adjusted(counts)
        if self.name == "totals":
            return adjusted
        # Only the differences between arms matter, and minimisation keeps those few and small.
        first = adjusted[0]
        differences = (
            adjusted[1] - first
            if len(adjusted) == 2
            else tuple([each - first for each in adjusted])
        )
        numerators = self._known.get(differences)
        if numerators is None:
            numerators = tuple(map(_NUMERATORS[self.name], self.supposed(counts)))
            if len(self._known) < MOST_REMEMBERED:
                self._known[differences] = numerators
        return numerators

    def totals(self, counts: Sequence[int]) -> list[int]:
        """The level's total after joining each virtual arm, which marginal balance divides by."""
        total = sum(map(mul, counts, self.total_steps))
        return [total + step for step in self.total_steps]

    def spreads(self, counts: Sequence[int]) -> list[float]:
        """The imbalances on their published scale."""
        spreads = [numerator / self.denominator for numerator in self.numerators(counts)]
        if self.name == "sd":
            return [sqrt(variance) for variance in spreads]
        if self.name == "marginal_balance":
            return [each / total for each, total in zip(spreads, self.totals(counts), strict=True)]
        return spreads
