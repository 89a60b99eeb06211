"""Minimal sufficient balance: each factor is tested, and votes only if it is out of balance.

The tally's rows are whole numbers, from which each statistic follows exactly:

- a number has one row: each arm's count, then each arm's sum, then each arm's sum of squares;
- the site has one: each arm's count there;
- a category has that row for the subject's level, and one for the whole factor: each arm's count,
  the levels in use, and the fraction Σ first² ÷ (first + second) over those levels.
"""

from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from engine import tails
from engine.errors import TallyError
from engine.keys import Levels, Tally, in_millionths
from engine.parts import Factor, SufficientBalance, exact
from engine.rules import Chances, by_ratio
from engine.virtual import VirtualArm

PLACES_KEPT = 9
"""A p-value is rounded to this many decimal places, and then stored and compared."""
_EMPTY: dict[str, list[tuple[int, ...]]] = {
    "welch": [(0,) * 6],
    "binomial": [(0, 0)],
    "chi_squared": [(0, 0), (0, 0, 0, 0, 1)],
}

Row = Sequence[int]
Finding = tuple[Decimal | None, int]
"""A p-value, if there can be one; and 1 if the subject is best in the first arm, -1, or 0."""


class Ballot(NamedTuple):
    p_values: dict[str, float | None]
    votes: tuple[float, float]
    chances: Chances


def kind_of_test(factor: Factor) -> str:
    return "welch" if factor.numeric else "binomial" if factor.name == "site" else "chi_squared"


class Voters:
    """`keys` are those of the subject's rows, factor by factor."""

    def __init__(
        self, method: SufficientBalance, arms: Sequence[VirtualArm], factors: Sequence[Factor]
    ) -> None:
        self.factors = factors
        self.ratios = arms[0].ratio, arms[1].ratio
        self.threshold = exact(method.threshold)
        p = exact(method.probability)
        self.chances = Chances.of([1 - p, p], arms), by_ratio(arms), Chances.of([p, 1 - p], arms)
        """When the second arm has more votes, when neither has, and when the first has."""

    def poll(self, tally: Mapping[str, Row], keys: Sequence[str], levels: Levels) -> Ballot:
        p_values: dict[str, float | None] = {}
        votes = []
        for factor, own in self._rows(tally, keys):
            rows = list(own.values())
            if factor.numeric:
                p, side = welch(rows[0], in_millionths(factor.name, levels))
            elif len(rows) == 1:
                p, side = binomial(rows[0], self.ratios)
            else:
                p, side = chi_squared(*rows)
            p_values[factor.name] = None if p is None else float(_rounded(p))
            votes.append(side * is_low(p, self.threshold))
        first, second = votes.count(1), votes.count(-1)
        chances = self.chances[1 + _sign(first - second)]
        return Ballot(p_values, (float(first), float(second)), chances)

    def counted(
        self, tally: Mapping[str, Row], keys: Sequence[str], levels: Levels, arm: int, change: int
    ) -> Tally:
        """The subject's rows, with them added to the arm, or taken from it."""
        changed: Tally = {}
        for factor, own in self._rows(tally, keys):
            rows = [list(row) for row in own.values()]
            before = tuple(rows[0])
            for row in rows:
                row[arm] += change
                if row[arm] < 0:
                    raise TallyError("No such subject is counted. Give the levels last recorded.")
            if factor.numeric:
                value = in_millionths(factor.name, levels)
                rows[0][2 + arm] += change * value
                rows[0][4 + arm] += change * value * value
            elif len(rows) == 2:
                level, whole = rows
                whole[2] += any(level) - any(before)
                total = Fraction(*whole[3:]) + _term(level) - _term(before)
                whole[3:] = total.as_integer_ratio()
            changed.update(zip(own, rows, strict=True))
        return changed

    def _rows(
        self, tally: Mapping[str, Row], keys: Sequence[str]
    ) -> Iterator[tuple[Factor, dict[str, Row]]]:
        remaining = iter(keys)
        for factor in self.factors:
            pairs = zip(_EMPTY[kind_of_test(factor)], remaining, strict=False)
            yield factor, {key: tally.get(key, empty) for empty, key in pairs}


def is_low(p: Decimal | None, threshold: Fraction) -> bool:
    return p is not None and _rounded(p) < threshold


def welch(row: Row, value: int) -> Finding:
    sizes, sums, squares = row[:2], row[2:4], row[4:]
    if min(sizes) < 2:
        return None, 0
    arms = list(zip(sizes, sums, squares, strict=True))
    errors = [Fraction(n * q - s * s, n * n * (n - 1)) for n, s, q in arms]
    if not (error := errors[0] + errors[1]):
        return None, 0
    first, second = map(Fraction, sums, sizes)
    freedom = error**2 / (errors[0] ** 2 / (sizes[0] - 1) + errors[1] ** 2 / (sizes[1] - 1))
    outside = (value > max(first, second)) - (value < min(first, second))
    return tails.student((first - second) ** 2 / error, freedom), outside * _sign(second - first)


def chi_squared(level: Row, whole: Row) -> Finding:
    first, second, used, *total = whole
    if not (first and second) or used < 2:
        return None, 0
    size = first + second
    statistic = size * (size * Fraction(*total) - first * first) / (first * second)
    return tails.chi_squared(statistic, used - 1), _sign(level[1] * first - level[0] * second)


def binomial(site: Row, ratios: tuple[int, int]) -> Finding:
    if not any(site):
        return None, 0
    side = _sign(site[1] * ratios[0] - site[0] * ratios[1])
    return tails.binomial(site[0], site[1], ratios), side


def whole_row(levels: Sequence[Row]) -> list[int]:
    """A category's row for the whole factor, from each level's counts."""
    total = sum(map(_term, levels), Fraction())
    sizes = map(sum, zip(*levels, strict=True))
    return [*sizes, sum(map(any, levels)), *total.as_integer_ratio()]


def _term(level: Row) -> Fraction:
    return Fraction(level[0] ** 2, sum(level) or 1)


def _rounded(p: Decimal) -> Fraction:
    return round(Fraction(p), PLACES_KEPT)


def _sign(number: int | Fraction) -> int:
    return (number > 0) - (number < 0)
