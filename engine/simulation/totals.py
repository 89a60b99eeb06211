"""What is kept of a batch of trials: counts that add up, whatever the number of replicates."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from engine.parts import Minimisation
from engine.simulation.arrays import Array
from engine.simulation.plan import Plan, generator
from engine.simulation.trials import Batch

Histogram = Counter[int]
"""Replicates by imbalance. The imbalance is multiplied by the ratios' sum, to keep it whole."""


@dataclass
class Totals:
    by_position: Array
    """Replicates by position and virtual arm."""
    guessed: Array
    """Right guesses: knowing every allocation, then by each of two ways from the site's."""
    guesses: Array
    """How many each of those made."""
    preferences: Array
    """Allocations with each of the marks in `Cases.preferences`."""
    imbalances: dict[str | None, list[tuple[Histogram, Histogram]]]
    """For each level of each column (None is the whole trial): the design's, and simple's."""

    def add(self, other: "Totals") -> None:
        self.by_position += other.by_position
        self.guessed += other.guessed
        self.guesses += other.guesses
        self.preferences += other.preferences
        for name, levels in self.imbalances.items():
            for mine, theirs in zip(levels, other.imbalances[name], strict=True):
                mine[0].update(theirs[0])
                mine[1].update(theirs[1])


def run_batch(plan: Plan, number: int) -> Totals:
    design, batch = plan.design, Batch(plan, number)
    by_position = np.zeros((plan.subjects, len(design.virtual_arms)), np.int64)
    guessed, preferences = np.zeros(3), np.zeros(4, np.int64)
    watching = plan.watches_sites(number)
    for position, step in enumerate(batch.steps()):
        outcomes = step.cases.outcomes(step.seen[0], step.chosen)
        by_position[position] = outcomes.sum(axis=0)
        guessed[0] += np.vdot(step.cases.guessed, outcomes)
        for way in (1, 2) if watching else ():
            at_site = step.seen[min(way, len(step.seen) - 1)]
            guessed[way] += np.vdot(step.cases.guessed, step.cases.outcomes(at_site, step.chosen))
        if isinstance(design.method, Minimisation):
            preferences += step.cases.preferences.reshape(4, -1) @ outcomes.ravel()
    guesses = by_position.sum() * np.array([1, watching, watching])
    return Totals(by_position, guessed, guesses, preferences, _imbalances(plan, batch, number))


def _imbalances(
    plan: Plan, batch: Batch, number: int
) -> dict[str | None, list[tuple[Histogram, Histogram]]]:
    design = plan.design
    ratios = np.array([arm.ratio for arm in design.arms])
    owners = np.array([arm.arm for arm in design.virtual_arms])
    counts: dict[str | None, Array] = {
        name: batch.ledger.by_level(name)
        for name in dict.fromkeys([*(factor.name for factor in design.factors), "site"])
    }
    counts[None] = counts["site"].sum(axis=1, keepdims=True)
    chance = generator(plan.seed, number, 2)
    imbalances = {}
    for name, virtual in counts.items():
        real = np.array([virtual[owners == arm].sum(axis=0) for arm in range(len(ratios))])
        # Given a level's size, simple randomisation splits it multinomially. NumPy draws
        # faster when equal sizes come together.
        sizes = np.sort(real.sum(axis=0, dtype=np.int32))
        simple = chance.multinomial(sizes, ratios / ratios.sum()).transpose(2, 0, 1)
        imbalances[name] = list(
            zip(_histograms(real, ratios), _histograms(simple, ratios), strict=True)
        )
    return imbalances


def _histograms(counts: Array, ratios: Array) -> list[Histogram]:
    """One for each level, from counts by arm, level and replicate."""
    counts = np.ascontiguousarray(counts)
    excess = counts * ratios.sum() - ratios[:, None, None] * counts.sum(axis=0)
    histograms = []
    for level in np.ptp(excess, axis=0):
        times = np.bincount(level)
        [values] = times.nonzero()
        histograms.append(Counter(dict(zip(values.tolist(), times[values].tolist(), strict=True))))
    return histograms
