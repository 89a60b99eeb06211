"""Methods that depend only on a stratum's counts. Each is one function, listed in `_SHARES`.

A function gives each virtual arm a whole-number share. It uses only arithmetic and comparisons,
with no branch on a count, so the simulator can hand it arrays of counts in place of numbers.
"""

from collections.abc import Callable, Sequence
from decimal import Decimal, localcontext
from functools import cache
from typing import Any, NamedTuple

from engine.parts import BigStick, BlockUrn, MassUrn, Maximal, Restricted, Urn, exact
from engine.rules import Chances
from engine.tails import CONTEXT, PI
from engine.virtual import VirtualArm

Count = Any
"""A whole number, or an array of them with one for each replicate."""


class Stratum(NamedTuple):
    counts: Sequence[Count]
    """Of each virtual arm."""
    least: Count
    total: Count
    ratios: Sequence[int]
    entry: Callable[[Sequence[int], Count], Count]
    """A table's entry at a place from 0, or its last entry if the place is beyond the end."""


def shares(method: Restricted, stratum: Stratum) -> list[Count]:
    return _SHARES[type(method)](method, stratum)


def chances(method: Restricted, arms: Sequence[VirtualArm], counts: Sequence[int]) -> Chances:
    stratum = Stratum(counts, min(counts), sum(counts), [arm.ratio for arm in arms], _entry)
    return Chances.of(shares(method, stratum), arms)


def _entry(table: Sequence[int], place: int) -> int:
    return table[min(place, len(table) - 1)]


def _big_stick(method: BigStick, stratum: Stratum) -> list[Count]:
    behind, whole = exact(method.probability).as_integer_ratio()
    table = [behind, *[whole - behind] * (method.limit - 1), 0]
    return [stratum.entry(table, count - stratum.least) for count in stratum.counts]


def _maximal(method: Maximal, stratum: Stratum) -> list[Count]:
    behind, ahead = _maximal_shares(method.limit)
    lead = stratum.total - 2 * stratum.least
    level, leading = stratum.entry(behind, lead), stratum.entry(ahead, lead)
    return [level + (count > stratum.least) * (leading - level) for count in stratum.counts]


def _block_urn(method: BlockUrn, stratum: Stratum) -> list[Count]:
    return [_positive(method.limit + stratum.least - count) for count in stratum.counts]


def _mass_urn(method: MassUrn, stratum: Stratum) -> list[Count]:
    alpha, unit = exact(method.alpha).as_integer_ratio()
    mass, ball = alpha + unit * stratum.total, unit * sum(stratum.ratios)
    pairs = zip(stratum.ratios, stratum.counts, strict=True)
    return [_positive(ratio * mass - ball * count) for ratio, count in pairs]


def _urn(method: Urn, stratum: Stratum) -> list[Count]:
    alpha, beta = (exact(method.alpha) / exact(method.beta)).as_integer_ratio()
    # An urn that starts with no balls gives its first subject equal chances.
    start = alpha or stratum.total == 0
    return [start + beta * (stratum.total - count) for count in stratum.counts]


_SHARES: dict[type, Callable[[Any, Stratum], list[Count]]] = {
    BigStick: _big_stick,
    Maximal: _maximal,
    BlockUrn: _block_urn,
    MassUrn: _mass_urn,
    Urn: _urn,
}


def _positive(share: Count) -> Count:
    return share * (share > 0)


@cache
def _maximal_shares(limit: int) -> tuple[list[int], list[int]]:
    """By the lead, from 0 to the limit: the share of the arm behind, and of the arm ahead."""
    v = [*(cosine(x, 2 * limit + 2) for x in range(limit + 1)), 0]
    return [v[abs(lead - 1)] for lead in range(limit + 1)], v[1:]


def cosine(numerator: int, denominator: int) -> int:
    """The cosine of that fraction of π, in billionths. A series is the same on every platform."""
    with localcontext(CONTEXT):
        square, term, total = (PI * numerator / denominator) ** 2, Decimal(1), Decimal(1)
        for power in range(2, 40, 2):
            term *= -square / (power * (power - 1))
            total += term
        return round(total * 10**9)
