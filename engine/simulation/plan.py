"""What to simulate, cut into batches whose random numbers depend only on the seed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from itertools import accumulate, pairwise
from math import prod

import numpy as np

from engine.checks import is_whole, require
from engine.design import Design
from engine.errors import EngineError, LevelError
from engine.parts import Blocks, Minimisation, PreparedList, Stratified, SufficientBalance, scope_of
from engine.simulation.arrays import Array
from engine.simulation.guesses import possible_ends
from engine.simulation.ledger import Crossing, Layout
from engine.simulation.population import Population, Profiles, Sampler

Lists = Mapping[tuple[str, ...], Sequence[str]]
"""Prepared lists: the arms in order, for each stratum's levels in factor order."""

MOST_SUBJECTS = 1_000_000
SITE_WATCH = 10_000
MADE_UP_VALUES = 21
"""A number with no profile takes this many values, evenly spread."""
_MOST_CELLS = 2_000_000
_BATCH_BYTES = 64_000_000
_MOST_ABREAST = 5


def batch_size(design: Design, bytes_each: int) -> int:
    """Large enough to hide Python's overhead, and small enough for the cache and the memory."""
    if isinstance(design.method, Minimisation) and design.method.custom:
        return 64
    return max(1, min(5000, _room_for(design, bytes_each)))


def _room_for(design: Design, bytes_each: int) -> int:
    working = 16 * len(design.virtual_arms) * (len(design.virtual_arms) + len(design.factors))
    return _BATCH_BYTES // (bytes_each + working)


def generator(seed: int, batch: int, stream: int) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64([batch, stream, seed]))


@dataclass(frozen=True)
class Arrival:
    """The next subject of each replicate in a batch, and their draws."""

    rows: list[Array]
    draws: Array
    size_draws: Array


class Plan:
    """Factors that `profiles` leaves out have equally likely levels, and there is one site."""

    def __init__(
        self,
        design: Design,
        subjects: int,
        replicates: int,
        seed: int = 0,
        profiles: Sequence[Profiles] = (),
        lists: Lists | None = None,
    ) -> None:
        require(Design, design, "The design", "Design(arms, factors, method)")
        for each in require(Sequence, profiles, "The profiles", "a list"):  # type: ignore[type-abstract]
            require(Profiles, each, "Each of the profiles", "Profiles.of(name, levels)")
        if not is_whole(subjects, 1) or subjects > MOST_SUBJECTS:
            raise EngineError(
                f"The number of subjects must be from 1 to {MOST_SUBJECTS:,}, and whole: "
                f"not {subjects!r}."
            )
        if not is_whole(replicates, 1) or not is_whole(seed, 0):
            raise EngineError(
                "The replicates must be 1 or more, and the seed 0 or more, as whole numbers: "
                f"not {replicates!r} and {seed!r}."
            )
        if isinstance(design.method, PreparedList) != (lists is not None):
            raise EngineError("Give the lists if, and only if, the method is a prepared list.")
        subjects, replicates, seed = int(subjects), int(replicates), int(seed)
        self.design, self.subjects, self.replicates, self.seed = design, subjects, replicates, seed
        self.lists = lists or {}
        self.population = Population([*profiles, *_equally_likely(design, profiles)])
        used = {scope_of(design.method), *(factor.name for factor in design.factors)}
        self.unused = {name for group in profiles for name in group.spare} - used
        _check_levels(design, self.population, self.unused)
        arms = len(design.virtual_arms)
        tables = _tables(design)
        self._brief = Layout(self.population, [*tables, *_ends(design)], arms, subjects)
        halves = filter(None, (tables, _ends(design)))
        self._apart = [Layout(self.population, each, arms, subjects) for each in halves]
        # Where a site lies in one country, crossing the two would make mostly empty cells.
        implied = "country" if self.population.determines("site", "country") else None
        paired = [
            each
            for table in tables
            for each in (table, ("site", *(name for name in table if name != implied)))
        ]
        self._full = Layout(self.population, paired or _ends(design), arms, subjects)
        if self._full.cells > _MOST_CELLS:
            raise EngineError(
                f"The factors and sites make {self._full.cells:,} strata, which is too many to "
                "simulate. Use fewer factors or sites."
            )
        levels = sum(map(len, self.population.levels.values()))
        self.strata = prod(len(self.population.levels[each.name]) for each in design.factors)
        self.halves = {f.name: self._halves(f.name) for f in design.factors if f.numeric}
        """A number's balance is told below its median and from it up: each half's levels."""
        tallies = self._full.cells * (self._full.cell_bytes + 4) + self._more_bytes()
        self.batch_size = batch_size(design, tallies + levels * 24 * arms)
        self.batches = -(-replicates // self.batch_size)
        brief = self._brief.cells * (self._brief.cell_bytes + 4) + self._more_bytes()
        room = _room_for(design, brief + levels * 24 * arms) // self.batch_size
        self._abreast = max(1, min(room, _MOST_ABREAST)) if self.batch_size == 5000 else 1

    def runs(self) -> list[range]:
        """Batches that are run abreast, since a step costs Python as much however wide it is.
        The runs are of nearly one size, and even in number, so that the cores finish together."""
        watched = min(self.batches, -(-SITE_WATCH // self.batch_size))
        rest = self.batches - watched
        runs = min(rest, 2 * -(-rest // (2 * self._abreast)))
        ends = [*range(watched + 1), *(watched + rest * (n + 1) // runs for n in range(runs))]
        return [range(*pair) for pair in pairwise(ends)]

    def _more_bytes(self) -> int:
        """What a replicate needs beside its tables."""
        design, people = self.design, self.population
        if not isinstance(design.method, SufficientBalance):
            return 8 * self.strata * possible_ends(design)
        cells = sum(len(people.levels_at_a_site(f.name)) for f in design.factors if not f.numeric)
        return (len(people.levels["site"]) + 1) * (8 * cells + 48 * len(design.factors))

    def _halves(self, name: str) -> dict[str, list[int]]:
        shares = self.population.shares(name)
        values = [Decimal(level) for level in shares]
        ordered = sorted(zip(values, shares.values(), strict=True))
        so_far = zip(ordered, accumulate(share for _, share in ordered), strict=True)
        median = next(value for (value, _), share in so_far if share > 0.5 + 1e-9)
        below = [index for index, value in enumerate(values) if value < median]
        above = [index for index, value in enumerate(values) if value >= median]
        halves = {f"<{median}": below, f"{median}+": above}
        return {label: levels for label, levels in halves.items() if levels}

    def watches_sites(self, batch: int) -> bool:
        """Whether this batch keeps each site's own tally, for the guesser who knows only that.

        It nearly doubles the work, and the rate is known to three places long before the end.
        """
        return batch * self.batch_size < SITE_WATCH

    def layout(self, batch: int) -> Layout:
        return self._full if self.watches_sites(batch) else self._brief

    def layouts(self, batch: int) -> list[Layout]:
        """The same tables, with any that the method reads first, apart from those it does not."""
        return [self._full] if self.watches_sites(batch) else self._apart

    def replicates_in(self, batch: int, abreast: int = 1) -> int:
        return min(abreast * self.batch_size, self.replicates - batch * self.batch_size)

    def arrivals(self, batch: int, abreast: int = 1) -> Iterator[Arrival]:
        """Of that many batches, from this one on. Each arrival's draws overwrite the last's."""
        samplers, blocks = self.population.samplers, isinstance(self.design.method, Blocks)
        *people, draws, size_draws = np.zeros(
            (len(samplers) + 2, self.replicates_in(batch, abreast))
        )
        fills = []
        for place in range(abreast):
            own = slice(place * self.batch_size, (place + 1) * self.batch_size)
            # Subjects have a stream to themselves, so designs that are compared meet the same ones.
            for stream, arrays in enumerate((people, (draws, size_draws)[: 1 + blocks])):
                random = generator(self.seed, batch + place, stream).random
                fills += [partial(random, out=each[own]) for each in arrays]
        for _ in range(self.subjects):
            for fill in fills:
                fill()
            yield Arrival(list(map(Sampler.rows_at, samplers, people)), draws, size_draws)


def _equally_likely(design: Design, given: Sequence[Profiles]) -> Iterator[Profiles]:
    named = {name for profiles in given for name in profiles.columns}
    wanted = {"site": None, **{factor.name: factor.levels for factor in design.factors}}
    wanted |= {f.name: tuple(map(str, range(MADE_UP_VALUES))) for f in design.factors if f.numeric}
    if scope := scope_of(design.method):
        wanted.setdefault(scope, None)
    for name, levels in wanted.items():
        if name in named:
            continue
        if levels is None and name != "site":
            raise LevelError(f"The design does not list the levels of {name!r}. Give its profiles.")
        yield Profiles.of(name, levels or ("1",))


def _check_levels(design: Design, population: Population, unused: set[str]) -> None:
    """Put every level before the live engine, which owns the rule."""
    used = {name: levels for name, levels in population.levels.items() if name not in unused}
    typical = {name: levels[0] for name, levels in used.items()}
    for name, levels in used.items():
        for level in levels:
            design.keys.of({**typical, name: level})


def _tables(design: Design) -> list[Crossing]:
    """The tables of counts that the method reads."""
    names, method = tuple(factor.name for factor in design.factors), design.method
    if isinstance(method, Minimisation):
        within = tuple(filter(None, [scope_of(method)]))
        terms = [names if term == "stratum" else () for term in method.further_terms]
        return [(*within, *table) for table in (*zip(names), *terms)]
    return [names] if isinstance(method, Stratified) else []


def _ends(design: Design) -> list[Crossing]:
    """The further tables that the final balance needs."""
    counted = {name for table in _tables(design) for name in table}
    names = dict.fromkeys(["site", *(factor.name for factor in design.factors)])
    return [(name,) for name in names if name not in counted]
