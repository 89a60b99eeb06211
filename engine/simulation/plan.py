"""What to simulate, cut into batches whose random numbers depend only on the seed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from engine.checks import is_whole, require
from engine.design import Design
from engine.errors import EngineError, LevelError
from engine.parts import Blocks, Minimisation, PreparedList
from engine.simulation.arrays import Array
from engine.simulation.ledger import Crossing, Layout
from engine.simulation.population import Population, Profiles

Lists = Mapping[tuple[str, ...], Sequence[str]]
"""Prepared lists: the arms in order, for each stratum's levels in factor order."""

MOST_SUBJECTS = 1_000_000
SITE_WATCH = 10_000
MADE_UP_VALUES = 21
"""A number with no profile takes this many values, evenly spread."""
_MOST_CELLS = 2_000_000
_BATCH_BYTES = 64_000_000


def batch_size(design: Design, bytes_each: int) -> int:
    """Large enough to hide Python's overhead, and small enough for the cache and the memory."""
    if isinstance(design.method, Minimisation) and design.method.custom:
        return 64
    working = 16 * len(design.virtual_arms) * (len(design.virtual_arms) + len(design.factors))
    return max(1, min(5000, _BATCH_BYTES // (bytes_each + working)))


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
        _check_levels(design, self.population)
        arms = len(design.virtual_arms)
        tables = _tables(design)
        self._brief = Layout(self.population, [*tables, *_ends(design)], arms, subjects)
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
        self.batch_size = batch_size(
            design, self._full.cells * (self._full.cell_bytes + 4) + levels * 24 * arms
        )
        self.batches = -(-replicates // self.batch_size)

    def watches_sites(self, batch: int) -> bool:
        """Whether this batch keeps each site's own tally, for the guesser who knows only that.

        It nearly doubles the work, and the rate is known to three places long before the end.
        """
        return batch * self.batch_size < SITE_WATCH

    def layout(self, batch: int) -> Layout:
        return self._full if self.watches_sites(batch) else self._brief

    def replicates_in(self, batch: int) -> int:
        return min(self.batch_size, self.replicates - batch * self.batch_size)

    def arrivals(self, batch: int) -> Iterator[Arrival]:
        # Subjects have a stream to themselves, so designs that are compared meet the same ones.
        people, chance = generator(self.seed, batch, 0), generator(self.seed, batch, 1)
        size = self.replicates_in(batch)
        blocks, zeros = isinstance(self.design.method, Blocks), np.zeros(size)
        for _ in range(self.subjects):
            rows = [sampler.rows_at(people.random(size)) for sampler in self.population.samplers]
            yield Arrival(rows, chance.random(size), chance.random(size) if blocks else zeros)


def _equally_likely(design: Design, given: Sequence[Profiles]) -> Iterator[Profiles]:
    named = {name for profiles in given for name in profiles.columns}
    wanted = {"site": None, **{factor.name: factor.levels for factor in design.factors}}
    if isinstance(design.method, Minimisation) and design.method.scope != "study":
        wanted.setdefault(design.method.scope, None)
    for name, levels in wanted.items():
        if name in named:
            continue
        if levels is None and name != "site":
            raise LevelError(f"The design does not list the levels of {name!r}. Give its profiles.")
        yield Profiles.of(name, levels or ("1",))


def _check_levels(design: Design, population: Population) -> None:
    """Put every level before the live engine, which owns the rule."""
    typical = {name: levels[0] for name, levels in population.levels.items()}
    for name, levels in population.levels.items():
        for level in levels:
            design.keys.of({**typical, name: level})


def _tables(design: Design) -> list[Crossing]:
    """The tables of counts that the method reads."""
    names, method = tuple(factor.name for factor in design.factors), design.method
    if isinstance(method, Minimisation):
        return [(name,) if method.scope == "study" else (method.scope, name) for name in names]
    return [names] if isinstance(method, Blocks | PreparedList) else []


def _ends(design: Design) -> list[Crossing]:
    """The further tables that the final balance needs."""
    counted = {name for table in _tables(design) for name in table}
    names = dict.fromkeys(["site", *(factor.name for factor in design.factors)])
    return [(name,) for name in names if name not in counted]
