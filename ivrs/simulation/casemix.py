"""Simulated patients, each put through the rules that a real one meets."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from itertools import product
from math import prod

import numpy as np

import engine
from engine.parts import scope_of
from engine.simulation import Population, Profiles
from ivrs.errors import Refusal
from ivrs.protocol import Protocol
from ivrs.protocol.definition import PLACES
from ivrs.protocol.prospects import Prospect, prospect
from ivrs.simulation.asked import Asked
from ivrs.simulation.sources import Source, spare

_AT_A_TIME = 128
_MOST_REMEMBERED = 50_000
MOST_IN_A_ROW = 20_000
_FOR_ARMS = ("too_few_arms", "arm_required")
NOBODY = (
    "Hardly any simulated patient can be randomised. Check the conditions against the subjects' "
    "answers, sites and countries."
)


class TurnedAway(Enum):
    BLANK = "a blank where an answer is needed"
    INELIGIBLE = "not eligible"
    TOO_FEW_ARMS = "too few arms"


@dataclass(frozen=True)
class Case:
    """A patient who can be randomised."""

    design: engine.Design
    available: tuple[str, ...]
    levels: dict[str, str]


_Fates = list[tuple[Case | TurnedAway, float]]
"""With their chances. There are several only where an earlier randomisation's arm is drawn."""


class Casemix:
    """The source's profiles hold answers, sites and countries. `adjust` changes each design."""

    def __init__(
        self,
        asked: Asked,
        source: Source,
        adjust: Callable[[engine.Design], engine.Design] | None = None,
    ) -> None:
        self.asked, self.part, self.source, self._adjust = asked, asked.part, source, adjust
        self.population = Population(source.profiles)
        self._deciding = [*asked.items, *(place for place in PLACES if asked.places[place])]
        self._known: dict[tuple[str | None, ...], _Fates] = {}
        self._designs: list[tuple[engine.Design, engine.Design]] = []

    @property
    def design(self) -> engine.Design:
        """With every open arm."""
        return self._adjusted(self.part.design)

    @property
    def size(self) -> int:
        """The number of kinds of patient."""
        return prod(len(group.weights) for group in self.source.profiles)

    def arriving(self, chance: np.random.Generator) -> Iterator[Case | TurnedAway]:
        """Without end."""
        in_a_row = 0
        while in_a_row < MOST_IN_A_ROW:
            samplers = self.population.samplers
            rows = [each.rows_at(chance.random(_AT_A_TIME)).tolist() for each in samplers]
            for draw, *own in zip(chance.random(_AT_A_TIME).tolist(), *rows, strict=True):
                fate = self.fate(self.population.subject(own), draw)
                in_a_row = 0 if isinstance(fate, Case) else in_a_row + 1
                yield fate
        raise engine.EngineError(NOBODY)

    def fate(self, patient: Mapping[str, str], draw: float) -> Case | TurnedAway:
        """The draw settles any earlier arms."""
        *others, (last, _) = self._fates(patient)
        for fate, chance in others:
            if (draw := draw - chance) < 0:
                return _placed(fate, patient)
        return _placed(last, patient)

    def as_levels(self) -> Source:
        """The exact mix of the subjects' levels, if every subject meets the same design."""
        groups = self.source.profiles
        columns = [name for group in groups for name in group.columns]
        places = [place for place in PLACES if place in columns]
        names = tuple(dict.fromkeys([*places, *(factor.name for factor in self.part.levelled)]))
        weights: dict[tuple[str, ...], float] = defaultdict(float)
        lost: dict[TurnedAway, float] = defaultdict(float)
        for cell in product(*(group.weights.items() for group in groups)):
            patient = dict(zip(columns, (value for row, _ in cell for value in row), strict=True))
            weight = prod(each for _, each in cell)
            for fate, chance in self._fates(patient):
                if isinstance(fate := _placed(fate, patient), Case):
                    weights[tuple(fate.levels[name] for name in names)] += weight * chance
                else:
                    lost[fate] += weight * chance
        if not any(weights.values()):
            raise Refusal(NOBODY)
        whole = sum(weights.values()) + sum(lost.values())
        shares = (f" Patients left out ({k.value}): {n / whole:.1%}." for k, n in lost.items())
        description = self.source.description + "".join(shares)
        return replace(
            self.source,
            description=description,
            profiles=(Profiles(names, weights, spare(self.part)),),
        )

    def _fates(self, patient: Mapping[str, str]) -> _Fates:
        key = tuple(map(patient.get, self._deciding))
        if (found := self._known.get(key)) is None:
            found = list(self._through(self.asked.chain, patient, {}, {}, 1.0))
            if len(self._known) < _MOST_REMEMBERED:
                self._known[key] = found
        return found

    def _through(
        self,
        chain: Sequence[Protocol],
        patient: Mapping[str, str],
        entered: Mapping[str, Prospect],
        arms: Mapping[str, str],
        chance: float,
    ) -> Iterator[tuple[Case | TurnedAway, float]]:
        part, *later = chain
        ahead = self._prospect(part, patient, entered, arms)
        if isinstance(ahead, TurnedAway):
            if later and ahead is not TurnedAway.BLANK:
                yield from self._through(later, patient, entered, arms, chance)
            else:
                yield ahead, chance
            return
        assert ahead.available is not None
        design = part.design_for(ahead.available, ahead.facts)
        if not later:
            levels = part.levels(ahead.facts.known, site="", country="", today=self.asked.now)
            design = self._adjusted(design)
            used = {scope_of(design.method), *(factor.name for factor in design.factors)} - {
                *PLACES
            }
            own = {name: level for name, level in levels.items() if name in used}
            yield Case(design, ahead.available, own), chance
            return
        for arm, share in zip(design.arms, design.by_ratio.probabilities, strict=True):
            further = {**entered, ahead.name: ahead}, {**arms, ahead.name: arm.name}
            yield from self._through(later, patient, *further, chance * share)

    def _prospect(
        self,
        part: Protocol,
        patient: Mapping[str, str],
        entered: Mapping[str, Prospect],
        arms: Mapping[str, str],
    ) -> Prospect | TurnedAway:
        known = {place: patient[place] for place in PLACES if place in patient}
        if part.anchor:
            if part.anchor.randomisation not in entered:
                return TurnedAway.INELIGIBLE
            known = {**entered[part.anchor.randomisation].facts.known, **arms}
        own = {e.question.name: patient[c] for c, e in self.asked.items.items() if e.part is part}
        answers = {name: answer for name, answer in own.items() if answer}
        ahead = prospect(part, answers, self.asked.now, known)
        if ahead.barred and ahead.barred.code not in _FOR_ARMS:
            return TurnedAway.INELIGIBLE
        if not own.keys().isdisjoint(ahead.facts.pending):
            return TurnedAway.BLANK
        return TurnedAway.TOO_FEW_ARMS if ahead.barred else ahead

    def _adjusted(self, design: engine.Design) -> engine.Design:
        for given, adjusted in self._designs:
            if given is design:
                return adjusted
        self._designs.append((design, self._adjust(design) if self._adjust else design))
        return self._designs[-1][1]


def _placed(fate: Case | TurnedAway, patient: Mapping[str, str]) -> Case | TurnedAway:
    if isinstance(fate, TurnedAway):
        return fate
    places = {place: patient[place] for place in PLACES if place in patient}
    return Case(fate.design, fate.available, places | fate.levels)
