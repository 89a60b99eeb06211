"""Trials whose arms change with time or differ between patients, run through the live engine."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import engine
from engine.decisions import decide_from_draws, decide_from_list, slots_of
from engine.simulation.plan import Lists, generator
from ivrs.simulation.casemix import Case, Casemix, TurnedAway


@dataclass(frozen=True)
class Stage:
    """The subjects who come under one trial file."""

    label: str
    first: int
    last: int
    period: int
    """The one before goes on, unless the file's changes need a new one."""
    casemix: Casemix
    lists: Lists | None = None


@dataclass(frozen=True)
class Entrant:
    stage: Stage
    case: Case
    made: engine.Allocation


@dataclass(frozen=True)
class Replicate:
    entrants: list[Entrant]
    turned_away: list[Counter[TurnedAway]]
    """By stage."""


@dataclass(frozen=True)
class Schedule:
    stages: Sequence[Stage]
    control: str
    replicates: int
    seed: int

    @property
    def subjects(self) -> int:
        return self.stages[-1].last

    @cached_property
    def arms(self) -> tuple[str, ...]:
        """Every arm that any file has, in the order in which a real trial would number them."""
        return tuple(dict.fromkeys(a for s in self.stages for a in s.casemix.part.arm_names))

    @cached_property
    def factors(self) -> tuple[str, ...]:
        """Those that have levels."""
        parts = (stage.casemix.part for stage in self.stages)
        return tuple(dict.fromkeys(f.name for p in parts for f in p.factors if not p.is_numeric(f)))

    def run(self, replicate: int) -> Replicate:
        # Patients have a stream to themselves, so designs that are compared meet the same ones.
        people, chance = generator(self.seed, replicate, 0), generator(self.seed, replicate, 1)
        draws = chance.random((self.subjects, 2)).tolist()
        tallies: dict[tuple[int, tuple[str, ...]], engine.Tally] = defaultdict(dict)
        found = Replicate([], [Counter() for _ in self.stages])
        for stage, turned_away in zip(self.stages, found.turned_away, strict=True):
            cases = _accepted(stage.casemix.arriving(people), turned_away)
            for number, case in zip(range(stage.first, stage.last + 1), cases, strict=False):
                design, tally = case.design, tallies[stage.period, case.available]
                if stage.lists is None:
                    draw, size_draw = draws[number - 1]
                    made = decide_from_draws(design, tally, case.levels, number, draw, size_draw)
                else:
                    slots = slots_of(stage.lists)
                    made = decide_from_list(design, tally, case.levels, number, slots)
                engine.record(design, tally, made)
                found.entrants.append(Entrant(stage, case, made))
        return found


def _accepted(
    patients: Iterator[Case | TurnedAway], turned_away: Counter[TurnedAway]
) -> Iterator[Case]:
    for patient in patients:
        if isinstance(patient, Case):
            yield patient
        else:
            turned_away[patient] += 1
