"""`Minimiser`'s scores for many replicates at once, up to a positive multiple."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import combinations

import numpy as np

from engine.minimiser import TIE_TOLERANCE, Minimiser
from engine.simulation.arrays import Array, integer_type

# A few roundings' worth. Marginal balance is a sum of fractions, which arrays hold as floats.
_ROUNDING = 2**-48


class Scorer:
    def __init__(self, minimiser: Minimiser, subjects: int) -> None:
        self._measure = measure = minimiser.measure
        self._name = measure.name
        arms = len(measure.steps)
        self.tolerance = {"sd": TIE_TOLERANCE, "marginal_balance": _ROUNDING}.get(self._name, 0.0)
        # The types are chosen for the worst case, every subject in one arm, so cannot overflow.
        most = subjects + 1
        widest = most * max(max(step) - min(0, *step) for step in measure.steps)
        of_one = max(measure.numerators([0] * arms))
        if self._name == "marginal_balance":
            widest = largest = max(widest, most * of_one, most * max(measure.total_steps))
        elif self._name in ("range", "totals"):
            largest = widest
        else:
            largest = most**2 * of_one
        self._count_type = integer_type(widest)
        self._spread_type = integer_type(max(widest, largest))
        self._columns = list(zip(*measure.steps, strict=True))
        weights = minimiser.weights
        # Marginal balance takes its weights with its division.
        self._weighted = minimiser.weighted and self._name != "marginal_balance"
        if self.tolerance:
            self._weights = np.array([weight / max(weights) for weight in weights])[:, None]
        else:
            self._weights = np.array(weights, integer_type(largest * sum(weights)))[:, None]

        narrowest = np.int8 if sum(weights) < 128 else self._weights.dtype
        self._sign_weights = self._weights.astype(narrowest)
        self.has_leads = arms == 2 and measure.plain and not self.tolerance

    def leads(self, counts: Array) -> Array:
        """For two equal arms: the first's score less the second's, up to a positive multiple.

        With a difference d, |d + 1| − |d − 1| is twice d's sign, and (d + 1)² − (d − 1)² is 4d.
        """
        gaps = counts[0] - counts[1]
        weights = self._weights
        if self._name == "range":
            gaps, weights = np.sign(gaps), self._sign_weights
        leads: Array = (gaps * weights if self._weighted else gaps).sum(0, weights.dtype)
        return leads

    def scores(self, counts: Array) -> Array:
        """From counts by arm, factor and replicate to scores by arm and replicate."""
        counts = counts.astype(self._count_type, copy=False)
        adjusted = counts if self._measure.plain else self._adjusted(counts)
        scores = np.empty((len(counts), counts.shape[2]), self._weights.dtype)
        for arm, spreads in enumerate(self._spreads(counts, adjusted)):
            if self._weighted:
                spreads = spreads * self._weights
            spreads.sum(axis=0, dtype=scores.dtype, out=scores[arm])
        return scores

    def _adjusted(self, counts: Array) -> Array:
        return np.array([_combined(column, counts) for column in self._columns])

    def _spreads(self, counts: Array, adjusted: Array) -> Iterable[Array]:
        """For each arm that the subject might join, the spread at each factor."""
        if self._name == "totals":
            return adjusted
        if self._name in ("variance", "sd"):
            variances = self._squared_differences(adjusted)
            if self._name == "variance":
                return variances
            return (np.sqrt(each.astype(float)) for each in variances)
        if self._name == "marginal_balance":
            steps = self._measure.total_steps
            total = _combined(steps, counts)
            shares = {step: self._weights / (total + step) for step in set(steps)}
            return (
                differences * shares[step]
                for differences, step in zip(
                    self._absolute_differences(adjusted), steps, strict=True
                )
            )
        ranges = (
            self._absolute_differences(adjusted) if len(counts) == 2 else self._ranges(adjusted)
        )
        if self._name == "range":
            return ranges
        return (np.square(each, dtype=self._spread_type) for each in ranges)

    def _ranges(self, adjusted: Array) -> Iterator[Array]:
        for step in self._measure.steps:
            high, *others = (
                row + change if change else row for row, change in zip(adjusted, step, strict=True)
            )
            low = high
            for row in others:
                high, low = np.maximum(high, row), np.minimum(low, row)
            yield high - low

    def _absolute_differences(self, adjusted: Array) -> Iterator[Array]:
        pairs = list(combinations(range(len(adjusted)), 2))
        gaps = {(i, j): adjusted[i] - adjusted[j] for i, j in pairs}

        # Joining an arm moves only its own pairs, so the others are worked out once.
        @cache
        def moved(i: int, j: int, change: int) -> Array:
            distance: Array = np.abs(gaps[i, j] + change if change else gaps[i, j])
            return distance

        for step in self._measure.steps:
            first, *others = (moved(i, j, step[i] - step[j]) for i, j in pairs)
            yield sum(others, first)

    def _squared_differences(self, adjusted: Array) -> list[Array]:
        """n Σ(x + s)² − (Σ(x + s))², expanded so that the squares of x are taken only once.

        A term on the way may wrap around. The result fits, so it still comes out right.
        """
        arms = len(adjusted)
        rows = adjusted.astype(self._spread_type)
        total = rows.sum(axis=0, dtype=rows.dtype)
        centred = arms * rows - total
        before = (centred * rows).sum(axis=0, dtype=rows.dtype)
        return [
            before
            + _combined([2 * change for change in step], centred)
            + (arms * sum(change**2 for change in step) - sum(step) ** 2)
            for step in self._measure.steps
        ]


def _combined(multiples: Sequence[int], rows: Array) -> Array:
    terms: list[Array] = [
        row if multiple == 1 else multiple * row
        for multiple, row in zip(multiples, rows, strict=True)
        if multiple
    ]
    return sum(terms[1:], terms[0])
