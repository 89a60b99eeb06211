"""Minimal sufficient balance for many replicates at once.

A p-value is slow to work out, so each statistic is compared with its critical value instead. The
few that come too close to call are put to the live engine.
"""

from collections.abc import Callable, Sequence
from math import gcd

import numpy as np

from engine import sufficient
from engine.keys import in_millionths
from engine.parts import Factor
from engine.simulation import critical
from engine.simulation.arrays import Array, integer_type
from engine.sufficient import Finding, Voters

Slots = Array | slice
"""Which of the tallies each replicate's subject is counted in."""


class Panel:
    """Many tallies of the factors. `codes` gives, for each factor, the subjects' places in its
    `levels`, and `chosen` their arms, from 0. Any other arm is not counted."""

    def __init__(
        self,
        factors: Sequence[Factor],
        levels: Sequence[Sequence[str]],
        tallies: int,
        subjects: int,
    ) -> None:
        kinds: dict[str, type[_Number | _Site]] = {
            "welch": _Number,
            "binomial": _Site,
            "chi_squared": _Category,
        }
        self._factors = [
            kinds[sufficient.kind_of_test(factor)](factor.name, own, tallies, subjects)
            for factor, own in zip(factors, levels, strict=True)
        ]
        self._sizes = np.zeros((2, tallies), np.int64)
        self._numbers = np.arange(tallies)

    def find(self, voters: Voters, codes: Sequence[Array], slots: Slots = slice(None)) -> Array:
        """Each replicate's place in `voters.chances`."""
        sizes, numbers = self._sizes[:, slots], self._numbers[slots]
        lead = np.zeros(len(numbers), np.int16)
        with np.errstate(divide="ignore", invalid="ignore"):
            for factor, own in zip(self._factors, codes, strict=True):
                lead += factor.votes(voters, sizes, own, slots, numbers)
        which: Array = np.sign(lead) + 1
        return which

    def count(
        self, codes: Sequence[Array], chosen: Array, change: int, slots: Slots = slice(None)
    ) -> None:
        changes = (np.arange(2)[:, None] == chosen) * change
        self._sizes[:, slots] += changes
        for factor, own in zip(self._factors, codes, strict=True):
            factor.count(own, changes, slots, self._numbers[slots])


class _Site:
    def __init__(self, name: str, levels: Sequence[str], tallies: int, subjects: int) -> None:
        self._levels = len(levels)
        self._counts = np.zeros((2, tallies * len(levels)), integer_type(subjects))

    def votes(
        self, voters: Voters, sizes: Array, codes: Array, slots: Slots, numbers: Array
    ) -> Array:
        first, second = self._counts.take(numbers * self._levels + codes, axis=1)
        one, other = (
            critical.binomial_line(voters.threshold, ratios).at(first + second)
            for ratios in (voters.ratios, voters.ratios[::-1])
        )
        return _signs(first <= one, second <= other)

    def count(self, codes: Array, changes: Array, slots: Slots, numbers: Array) -> None:
        cells = numbers * self._levels + codes
        for counts, change in zip(self._counts, changes, strict=True):
            counts[cells] = counts.take(cells) + change


class _Category(_Site):
    def __init__(self, name: str, levels: Sequence[str], tallies: int, subjects: int) -> None:
        super().__init__(name, levels, tallies, subjects)
        self._used = np.zeros(tallies, np.intp)
        self._totals = np.zeros(tallies)
        # Rounding builds up in the running total, as the subjects' number to the power 1½.
        self._slack = 1e-13 * subjects**1.5

    def votes(
        self, voters: Voters, sizes: Array, codes: Array, slots: Slots, numbers: Array
    ) -> Array:
        level, used = self._counts.take(numbers * self._levels + codes, axis=1), self._used[slots]
        first, second = sizes.astype(float)
        size, product = first + second, first * second
        lines = [critical.chi_squared_line(voters.threshold, df) for df in range(1, used.max())]
        line = np.array([np.inf, np.inf, *lines]).take(used)
        gap = size * (size * self._totals[slots] - first * first) / product - line
        lean = (level[1] * first - level[0] * second) * (used > 1)

        def exactly(index: int) -> Finding:
            start = numbers[index] * self._levels
            table = self._counts[:, start : start + self._levels].T.tolist()
            return sufficient.chi_squared(table[codes[index]], sufficient.whole_row(table))

        close = abs(gap) <= critical.MARGIN * line + self._slack * size * size / product
        return _settled(voters, _signs(lean > 0, lean < 0), gap > 0, close, exactly)

    def count(self, codes: Array, changes: Array, slots: Slots, numbers: Array) -> None:
        cells = numbers * self._levels + codes
        before = self._counts.take(cells, axis=1)
        after = before + changes
        for counts, own in zip(self._counts, after, strict=True):
            counts[cells] = own
        was, now = before[0] + before[1], after[0] + after[1]
        self._used[slots] += _signs(now > 0, was > 0)
        new, old = (np.square(each[0], dtype=float) for each in (after, before))
        self._totals[slots] += new / np.maximum(now, 1) - old / np.maximum(was, 1)


class _Number:
    def __init__(self, name: str, levels: Sequence[str], tallies: int, subjects: int) -> None:
        # The test is the same on any scale, so the values are made as small as they can be.
        values = [in_millionths(name, {name: level}) for level in levels]
        middle = sorted(values)[len(values) // 2]
        unit = gcd(*(value - middle for value in values)) or 1
        values = [(value - middle) // unit for value in values]
        kind = np.result_type(np.int64, integer_type(2 * (subjects * max(map(abs, values))) ** 2))
        self._values = np.array(values, kind)
        self._sums, self._squares = np.zeros((2, 2, tallies), kind)

    def votes(
        self, voters: Voters, sizes: Array, codes: Array, slots: Slots, numbers: Array
    ) -> Array:
        values = self._values.take(codes)
        sums, squares, n = self._sums[:, slots], self._squares[:, slots], sizes.astype(float)
        errors = (sizes * squares - sums * sums).astype(float) / (n * n * (n - 1))
        error = errors[0] + errors[1]
        tested = (np.minimum(*sizes) > 1) & (error > 0)
        parts = errors * errors / (n - 1)
        curve = critical.welch_line(voters.threshold)
        line = curve.at(np.where(tested, (parts[0] + parts[1]) / (error * error), 0))
        lead = (sums[1] * sizes[0] - sums[0] * sizes[1]).astype(float) / (n[0] * n[1])
        gap = lead * lead / error - line
        scaled = values * sizes
        above, below = scaled > sums, scaled < sums
        outside = _signs(above[0] & above[1], below[0] & below[1])

        def exactly(index: int) -> Finding:
            row = [int(each) for rows in (sizes, sums, squares) for each in rows[:, index]]
            return sufficient.welch(row, int(values[index]))

        sides = outside * _signs(lead > 0, lead < 0) * tested
        return _settled(voters, sides, gap > 0, abs(gap) <= curve.margin * line, exactly)

    def count(self, codes: Array, changes: Array, slots: Slots, numbers: Array) -> None:
        values = self._values.take(codes)
        added = changes * values
        self._sums[:, slots] += added
        self._squares[:, slots] += added * values


def _signs(up: Array, down: Array) -> Array:
    signs: Array = up.view(np.int8) - down.view(np.int8)
    return signs


def _settled(
    voters: Voters, sides: Array, low: Array, close: Array, exactly: Callable[[int], Finding]
) -> Array:
    votes: Array = sides * low
    for index in np.flatnonzero(close & (sides != 0)).tolist():
        p, side = exactly(index)
        votes[index] = side * sufficient.is_low(p, voters.threshold)
    return votes
