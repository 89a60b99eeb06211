"""Whether a prepared list looks like what the design asks for. One click in a spreadsheet sorts it.

The evidence is pooled over the strata. A sound list fails a check about once in 10,000 times.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby, pairwise
from math import exp, factorial, gcd, lgamma, log, sqrt

from ivrs.files.table import Column, Row

_UNLIKELY = 1e-4
_DOUBTFUL = 0.02
_TOO_FEW_RUNS = -5  # standard deviations
_UNLIKELY_IN_A_STRATUM = 2e-5
_ROUNDS_IN_A_BLOCK = 4  # of the ratio, at the most
_MOST_REPEATS, _LONGEST_BLOCK = 18, 48
_IN_ORDER = "Import the list in the order in which it was generated"

_ORDERS = ("sequence", "seq", "order", "position", "slot", "unit", "sequence number", "seq no")
_BLOCKS = ("block", "block number", "block no", "block id")
# The space keeps these names apart from any factor's.
SEQUENCE = Column("list sequence", synonyms=_ORDERS, optional=True, aside=True)
BLOCK = Column("list block", synonyms=_BLOCKS, optional=True, aside=True)

Arms = Sequence[str]
Ratios = Mapping[str, int]


def faults(
    rows: Sequence[Row], factors: Sequence[str], ratios: Ratios
) -> Iterator[tuple[int, str]]:
    """Each with a row. `ratios` is empty if they are not the same for everybody. No message says
    which arm any row has, since whoever runs the import may be blinded."""
    strata = _grouped(rows, factors)
    arms = [[row["arm"] for row in stratum] for stratum in strata]
    if found := list(_out_of_sequence(strata)):
        yield from found
    elif long := [
        s[0] for s, own in zip(strata, arms, strict=True) if _is_sorted_beyond_chance(own)
    ]:
        why = "the stratum that starts here is sorted by arm, and a list is used from the top"
        yield from ((row.number, f"{why}. {_IN_ORDER}") for row in long)
    elif _chance_if_sorted(arms) < _UNLIKELY or _runs(arms) < _TOO_FEW_RUNS:
        yield rows[0].number, f"the list is sorted by arm, and is used from the top. {_IN_ORDER}"
    elif _is_sorted_in_blocks(rows, factors, arms, ratios):
        yield rows[0].number, f"the list is sorted by arm within each block. {_IN_ORDER}"
    elif (chance := chance_of_ratio(rows, ratios)) < _UNLIKELY or (
        chance < _DOUBTFUL and _is_blocked_at_its_own_ratio(arms)
    ):
        yield rows[0].number, f"{not_in_ratio(ratios)} Check that it was made for this design"
    else:
        for stratum, own in zip(strata, arms, strict=True):
            if chance_of_ratio(stratum, ratios) * len(strata) < _UNLIKELY_IN_A_STRATUM:
                why = f"in the stratum that starts here, {not_in_ratio(ratios)}"
                yield stratum[0].number, f"{why} Check that no column was sorted by itself"
            elif _repeats_itself(own):
                yield (
                    stratum[0].number,
                    "the stratum that starts here repeats one block throughout. Generate it afresh",
                )


def warnings(rows: Sequence[Row], ratios: Ratios) -> Iterator[str]:
    if chance_of_ratio(rows, ratios) < _DOUBTFUL:
        yield not_in_ratio(ratios).capitalize()


def not_in_ratio(ratios: Ratios) -> str:
    wanted = ":".join(map(str, ratios.values()))
    return f"the list's arms are far from the trial's ratio of {wanted}."


def _grouped(rows: Iterable[Row], columns: Sequence[str]) -> list[list[Row]]:
    groups: dict[tuple[str, ...], list[Row]] = defaultdict(list)
    for row in rows:
        groups[tuple(row[name] for name in columns)].append(row)
    return list(groups.values())


def _out_of_sequence(strata: Sequence[Sequence[Row]]) -> Iterator[tuple[int, str]]:
    """The numbers may run through a stratum, or start again in each block."""
    for stratum in strata:
        whole = len({row[SEQUENCE.name] for row in stratum}) == len(stratum)
        for rows in [stratum] if whole else _grouped(stratum, [BLOCK.name]):
            written = [re.findall(r"[0-9]{1,18}", row[SEQUENCE.name]) for row in rows]
            places = [tuple(map(int, each)) for each in written]
            if all(places) and len(set(places)) == len(rows) and places != sorted(places):
                at = next(i for i, (a, b) in enumerate(pairwise(places), 1) if b < a)
                why = "this row comes earlier in the file's own sequence than one above it"
                yield (
                    rows[at].number,
                    f"{why}, and a list is used from the top. Sort it by sequence",
                )
                break


def _order(arms: Arms) -> list[str]:
    return [arm for arm, _ in groupby(arms)]


def _is_sorted_beyond_chance(arms: Arms) -> bool:
    return _chance_if_sorted([arms]) < _UNLIKELY_IN_A_STRATUM


def _repeats_itself(arms: Arms) -> bool:
    """As when a first block is filled down. Even a block of two is repeated only half the time."""
    sizes = range(2, min(len(arms) // _MOST_REPEATS, _LONGEST_BLOCK) + 1)
    return len(set(arms)) > 1 and any(arms[size:] == arms[:-size] for size in sizes)


def _in_one_order(groups: Sequence[Arms]) -> bool:
    pairs = {pair for arms in groups for pair in pairwise(_order(arms))}
    each_once = all(len(_order(arms)) == len(set(arms)) for arms in groups)
    return each_once and not any((second, first) in pairs for first, second in pairs)


def _chance_if_sorted(groups: Sequence[Arms]) -> float:
    """That shuffling would sort every group in the same way. It is 1 if they are not sorted."""
    if not _in_one_order(groups):
        return 1
    ways = sum(
        lgamma(len(arms) + 1) - sum(lgamma(count + 1) for count in Counter(arms).values())
        for arms in groups
    )
    return factorial(len({arm for arms in groups for arm in arms})) * exp(-ways)


def _runs(groups: Sequence[Arms]) -> float:
    """Wald and Wolfowitz's statistic for any number of arms, pooled. Blocks only raise it."""
    excess = variance = 0.0
    for arms in groups:
        if (n := len(arms)) > 1:
            squares, cubes = (sum(c**power for c in Counter(arms).values()) for power in (2, 3))
            excess += len(_order(arms)) - (n + 1 - squares / n)
            variance += (squares * (squares + n * (n + 1)) - 2 * n * cubes - n**3) / (
                n * n * (n - 1)
            )
    return excess / sqrt(variance) if variance > 4 else 0


def _pieces(arms: Arms, ratios: Ratios) -> Iterator[Arms]:
    """Cut wherever the arms so far are in just that ratio. Any rest is left out."""
    counts, start, whole = Counter[str](), 0, sum(ratios.values())
    for end, arm in enumerate(arms, 1):
        counts[arm] += 1
        if all(counts[name] * whole == ratio * end for name, ratio in ratios.items()):
            yield arms[start:end]
            start = end


def _is_sorted_in_blocks(
    rows: Sequence[Row], factors: Sequence[str], strata: Sequence[Arms], ratios: Ratios
) -> bool:
    named = [[row["arm"] for row in block] for block in _grouped(rows, [*factors, BLOCK.name])]
    pieces = [piece for arms in strata for piece in _pieces(arms, ratios)] if ratios else []
    # A piece is as likely backwards as forwards, so it is in a given order half the time at most.
    unnamed = _in_one_order(pieces) and factorial(len(ratios)) * 0.5 ** len(pieces) < _UNLIKELY
    return unnamed or _chance_if_sorted(named) < _UNLIKELY


def chance_of_ratio(rows: Sequence[Row], ratios: Ratios) -> float:
    """That simple randomisation would leave any arm as far from its share. Blocks do better."""
    counts, n, least = Counter(row["arm"] for row in rows), len(rows), 1.0
    for arm, ratio in ratios.items():
        p, count = ratio / sum(ratios.values()), counts[arm]
        tail = range(count + 1) if count <= n * p else range(count, n + 1)
        terms = (
            lgamma(n + 1) - lgamma(k + 1) - lgamma(n - k + 1) + k * log(p) + (n - k) * log(1 - p)
            for k in tail
        )
        least = min(least, sum(map(exp, terms)))
    return least * (2 if len(ratios) <= 2 else 2 * len(ratios))


def _is_blocked_at_its_own_ratio(strata: Sequence[Arms]) -> bool:
    totals = Counter(arm for arms in strata for arm in arms)
    own = {arm: count // gcd(*totals.values()) for arm, count in totals.items()}
    lengths = [len(piece) for arms in strata for piece in _pieces(arms, own)]
    short = all(each <= _ROUNDS_IN_A_BLOCK * sum(own.values()) for each in lengths)
    return len(lengths) >= 8 and short and sum(lengths) == totals.total()
