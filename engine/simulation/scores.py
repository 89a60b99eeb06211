"""`Minimiser`'s scores for many replicates at once, up to a positive multiple."""

from collections.abc import Sequence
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
        widest = (subjects + 1) * max(max(step) - min(0, *step) for step in measure.steps)
        largest = {
            "range": 2 * widest,
            "totals": widest,
            "marginal_balance": 2 * arms * widest + (subjects + 1) * max(measure.total_steps),
        }.get(self._name, 4 * arms * widest**2)
        self._count_type = integer_type(largest if self._name == "marginal_balance" else 2 * widest)
        self._spread_type = integer_type(largest)
        self._steps = np.array(measure.steps, self._count_type)
        weights = minimiser.weights
        self._weighted = minimiser.weighted
        if self.tolerance:
            self._weights = np.array([weight / max(weights) for weight in weights])[:, None]
        else:
            self._weights = np.array(weights, integer_type(largest * sum(weights)))[:, None]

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
        return np.array([_combined(column, counts) for column in self._steps.T.tolist()])

    def _spreads(self, counts: Array, adjusted: Array) -> Sequence[Array]:
        """For each arm that the subject might join, the spread at each factor."""
        if self._name == "totals":
            return list(adjusted)
        if self._name in ("variance", "sd"):
            variances = self._squared_differences(adjusted)
            if self._name == "variance":
                return variances
            return [np.sqrt(each.astype(float)) for each in variances]
        supposed = [
            [row + change if change else row for row, change in zip(adjusted, step, strict=True)]
            for step in self._measure.steps
        ]
        if self._name == "marginal_balance":
            steps = self._measure.total_steps
            total = _combined(steps, counts)
            return [
                _absolute_differences(rows) / (total + step)
                for rows, step in zip(supposed, steps, strict=True)
            ]
        ranges = [_range(rows) for rows in supposed]
        if self._name == "range":
            return ranges
        return [np.square(each, dtype=self._spread_type) for each in ranges]

    def _squared_differences(self, adjusted: Array) -> list[Array]:
        """n Σ(x + s)² − (Σ(x + s))², expanded so that the squares of x are taken only once."""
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


def _range(rows: Sequence[Array]) -> Array:
    if len(rows) == 2:
        return _absolute_differences(rows)
    high = low = rows[0]
    for row in rows[1:]:
        high, low = np.maximum(high, row), np.minimum(low, row)
    spread: Array = high - low
    return spread


def _absolute_differences(rows: Sequence[Array]) -> Array:
    first, *others = (np.abs(one - other) for one, other in combinations(rows, 2))
    total: Array = sum(others, first)
    return total
