"""What is kept of a batch of trials: counts that add up, whatever the number of replicates."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from engine.simulation.arrays import Array
from engine.simulation.course import imbalances
from engine.simulation.plan import Plan, generator
from engine.simulation.trials import Batch

Histogram = Counter[int]
"""Replicates by imbalance. The imbalance is multiplied by the ratios' sum, to keep it whole."""
_MOST_BINS = 100_000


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
    certain: int = 0
    largest: Histogram = field(default_factory=Counter)
    largest_in_stratum: Histogram = field(default_factory=Counter)

    def add(self, other: "Totals") -> None:
        self.by_position += other.by_position
        self.guessed += other.guessed
        self.guesses += other.guesses
        self.preferences += other.preferences
        self.certain += other.certain
        self.largest.update(other.largest)
        self.largest_in_stratum.update(other.largest_in_stratum)
        for name, levels in self.imbalances.items():
            for mine, theirs in zip(levels, other.imbalances[name], strict=True):
                mine[0].update(theirs[0])
                mine[1].update(theirs[1])


def run_batch(plan: Plan, number: int, abreast: int = 1) -> Totals:
    """Of that many batches, from this one on."""
    batch, watching = Batch(plan, number, abreast), plan.watches_sites(number)
    guessed, preferences, certain = np.zeros(3), np.zeros(4, np.int64), 0
    for step in batch.steps():
        cases, right = step.cases, list(step.guessed)
        certain += step.certain or 0
        for seen in step.seen[len(right) :]:
            outcomes = cases.outcomes(seen, step.chosen)
            if not right and step.certain is None:
                certain += int(np.vdot(cases.certain, outcomes))
                preferences += cases.preferences.reshape(4, -1) @ outcomes.ravel()
            right.append(float(np.vdot(cases.guessed, outcomes)))
        guessed[0] += right[0]
        if watching:
            guessed[1:] += right[1:]
    course = batch.course
    return Totals(
        np.array(course.by_position, np.int64),
        guessed,
        plan.subjects * len(course.largest) * np.array([1, watching, watching]),
        preferences,
        _imbalances(plan, batch, range(number, number + abreast)),
        certain,
        _histogram(course.largest),
        _histogram(course.largest_in_stratum),
    )


def _imbalances(
    plan: Plan, batch: Batch, numbers: range
) -> dict[str | None, list[tuple[Histogram, Histogram]]]:
    design, course = plan.design, batch.course
    ratios = [arm.ratio for arm in design.arms]
    counts: dict[str | None, Array] = {
        name: batch.by_level(name)
        for name in dict.fromkeys([*(factor.name for factor in design.factors), "site"])
    }
    for factor, halves in plan.halves.items():
        counts[factor] = np.stack(
            [counts[factor][:, own].sum(axis=1) for own in halves.values()], 1
        )
    counts[None] = counts["site"].sum(axis=1, keepdims=True)
    chances = [generator(plan.seed, number, 2) for number in numbers]
    shares = [ratio / sum(ratios) for ratio in ratios]

    def by_level(real: Array) -> list[Histogram]:
        return list(map(_histogram, imbalances(ratios, real.astype(course.wide, order="C"))))

    found = {}
    for name, virtual in counts.items():
        real = course.real(virtual)
        # Given a level's size, simple randomisation splits it multinomially. NumPy draws
        # faster when equal sizes come together.
        sizes, simple = real.sum(axis=0, dtype=np.int32), np.empty_like(real)
        for place, chance in enumerate(chances):
            own = slice(place * plan.batch_size, (place + 1) * plan.batch_size)
            simple[..., own] = chance.multinomial(np.sort(sizes[:, own]), shares).transpose(2, 0, 1)
        found[name] = list(zip(by_level(real), by_level(simple), strict=True))
    return found


def _histogram(values: Array) -> Histogram:
    if values.dtype == object or values.max() > _MOST_BINS:
        return Counter(values.tolist())
    times = np.bincount(values)
    [met] = times.nonzero()
    return Counter(dict(zip(met.tolist(), times[met].tolist(), strict=True)))
