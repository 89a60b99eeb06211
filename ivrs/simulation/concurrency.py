"""A schedule's figures: each arm's subjects and concurrent controls, and their balance."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate

import numpy as np

import engine
from engine.simulation import Imbalance
from engine.simulation.arrays import Array
from engine.simulation.cores import in_order
from engine.simulation.guesses import BlockGuesser, behind, possible_ends
from engine.simulation.plan import generator
from engine.simulation.summary import Spread, imbalance_of
from ivrs.simulation.casemix import TurnedAway
from ivrs.simulation.schedule import Entrant, Schedule

_SUBJECTS_IN_BATCH = 10_000
_SIMPLE_STREAM = 4
_SCALE = 6000  # an imbalance is counted in these parts of a subject


@dataclass(frozen=True)
class Size:
    """A number of subjects, over the replicates."""

    mean: float
    p5: int
    p95: int


@dataclass(frozen=True)
class ArmFigures:
    subjects: Size
    concurrent_controls: Size | None
    """None for the control itself."""
    overall: Imbalance | None
    """Against its concurrent controls. None if no subject could have had either."""
    within: dict[str, Imbalance]
    """Likewise, pooled over the levels of each factor, and over the sites."""
    largest: Spread | None = None
    """The most that `overall` reached during the trial."""


@dataclass(frozen=True)
class StageFigures:
    too_few_arms: float
    """As a share of the eligible patients."""
    ineligible: float
    """This and the next are shares of all the patients."""
    blank: float


@dataclass(frozen=True)
class Concurrency:
    by_arm: dict[str, ArmFigures]
    stages: list[StageFigures]
    too_few_arms: float
    guessed: float
    """By someone who knows every earlier allocation, and the next subject's levels and arms."""
    guessed_if_simple: float
    certain: float | None = None
    """The share of allocations made with a probability of 1. None if any came from a list."""


@dataclass
class _Totals:
    counts: defaultdict[tuple[str, ...], Counter[int]] = field(
        default_factory=lambda: defaultdict(Counter)
    )
    """Histograms, by what they count and then by arm."""
    turned_away: Counter[tuple[int, TurnedAway]] = field(default_factory=Counter)
    guessed: float = 0.0
    guessed_if_simple: float = 0.0
    certain: int = 0
    replicates: int = 0

    def add(self, other: "_Totals") -> None:
        for key, histogram in other.counts.items():
            self.counts[key].update(histogram)
        self.turned_away.update(other.turned_away)
        self.guessed += other.guessed
        self.guessed_if_simple += other.guessed_if_simple
        self.certain += other.certain
        self.replicates += other.replicates


def concurrency(
    schedule: Schedule, cores: int | None = None, progress: Callable[[int], object] | None = None
) -> Concurrency:
    """The result does not depend on `cores`."""
    size, totals = max(1, _SUBJECTS_IN_BATCH // schedule.subjects), _Totals()
    for batch in in_order(partial(_batch, schedule, size), -(-schedule.replicates // size), cores):
        totals.add(batch)
        if progress:
            progress(batch.replicates)
    stages, refused = [], 0
    for index, stage in enumerate(schedule.stages):
        lost = {why: totals.turned_away[index, why] for why in TurnedAway}
        entered = (stage.last - stage.first + 1) * schedule.replicates
        few, everybody = lost[TurnedAway.TOO_FEW_ARMS], entered + sum(lost.values())
        others = (lost[why] / everybody for why in (TurnedAway.INELIGIBLE, TurnedAway.BLANK))
        stages.append(StageFigures(few / (few + entered), *others))
        refused += few
    made = schedule.subjects * schedule.replicates
    listed = any(isinstance(s.casemix.design.method, engine.PreparedList) for s in schedule.stages)
    return Concurrency(
        {arm: _arm_figures(schedule, totals, arm) for arm in schedule.arms},
        stages,
        refused / (refused + made),
        max(totals.guessed, totals.guessed_if_simple) / made,
        totals.guessed_if_simple / made,
        None if listed else totals.certain / made,
    )


def _arm_figures(schedule: Schedule, totals: _Totals, arm: str) -> ArmFigures:
    counts = totals.counts
    within = {
        name: imbalance_of([(counts["design", arm, name], counts["simple", arm, name])], _SCALE)
        for name in ("", *schedule.factors, "site")
        if counts["design", arm, name]
    }
    controls = None if arm == schedule.control else _size(counts["controls", arm])
    overall = within.pop("", None)
    peaks = counts["largest", "design", arm], counts["largest", "simple", arm]
    largest = imbalance_of([peaks], _SCALE).design if overall else None
    return ArmFigures(_size(counts["subjects", arm]), controls, overall, within, largest)


def _size(histogram: Counter[int]) -> Size:
    values, size = sorted(histogram), histogram.total()
    so_far = list(zip(values, accumulate(histogram[value] for value in values), strict=True))
    low, high = (next(value for value, n in so_far if 20 * n >= k * size) for k in (1, 19))
    return Size(sum(value * times for value, times in histogram.items()) / size, low, high)


def _batch(schedule: Schedule, size: int, batch: int) -> _Totals:
    totals = _Totals()
    for replicate in range(batch * size, min((batch + 1) * size, schedule.replicates)):
        found = schedule.run(replicate)
        for index, lost in enumerate(found.turned_away):
            totals.turned_away.update({(index, why): n for why, n in lost.items()})
        _count(
            schedule, found.entrants, generator(schedule.seed, replicate, _SIMPLE_STREAM), totals
        )
        totals.guessed += sum(_guesses(found.entrants))
        totals.certain += sum(1 in each.made.probabilities for each in found.entrants)
        totals.replicates += 1
    return totals


def _count(
    schedule: Schedule, entrants: Sequence[Entrant], chance: np.random.Generator, totals: _Totals
) -> None:
    arms, control = schedule.arms, schedule.arms.index(schedule.control)
    ratios = _ratios(arms, entrants)
    ends = ratios.cumsum(axis=1)
    totals.guessed_if_simple += float((ratios.max(axis=1) / ends[:, -1]).sum())
    given = {
        "design": np.array([arms.index(each.made.arm) for each in entrants]),
        "simple": (ends <= chance.integers(ends[:, -1])[:, None]).sum(axis=1),
    }
    levels = {name: _codes(entrants, name) for name in (*schedule.factors, "site")}
    levels[""] = np.ones(len(entrants), np.intp)
    for index, arm in enumerate(arms):
        totals.counts["subjects", arm][int((given["design"] == index).sum())] += 1
        if index == control:
            continue
        both = (ratios[:, index] > 0) & (ratios[:, control] > 0)
        totals.counts["controls", arm][int((given["design"][both] == control).sum())] += 1
        share = ratios[both, index] / (ratios[both, index] + ratios[both, control])
        for how, chosen in given.items():
            excess = (chosen[both] == index) * (1 - share) - (chosen[both] == control) * share
            if both.any():
                totals.counts["largest", how, arm][
                    round(2 * _SCALE * abs(excess.cumsum()).max())
                ] += 1
            for name, codes in levels.items():
                # The control is short by as much as the arm is over, so the range is twice that.
                gaps = 2 * abs(np.bincount(codes[both], excess)[1:])
                met = np.bincount(codes[both])[1:] > 0
                totals.counts[how, arm, name].update(
                    np.rint(gaps[met] * _SCALE).astype(int).tolist()
                )


def _ratios(arms: Sequence[str], entrants: Sequence[Entrant]) -> Array:
    """By subject and arm. An arm that was not available has 0."""
    designs = {id(each.case.design): each.case.design for each in entrants}
    own = ({arm.name: arm.ratio for arm in design.arms} for design in designs.values())
    table = np.array([[ratios.get(arm, 0) for arm in arms] for ratios in own])
    row = {key: index for index, key in enumerate(designs)}
    return table[[row[id(each.case.design)] for each in entrants]]


def _codes(entrants: Sequence[Entrant], name: str) -> Array:
    """Each subject's level, from 1, or 0 if it was no factor in their period."""
    seen: dict[str | None, int] = {None: 0}
    return np.array([seen.setdefault(each.case.levels.get(name), len(seen)) for each in entrants])


def _guesses(entrants: Sequence[Entrant]) -> Iterator[float]:
    """The chance of guessing each arm, for the guesser of `engine.simulation`."""
    strata: dict[object, Counter[str]] = defaultdict(Counter)
    methods: dict[object, engine.Method] = {}
    guessers: dict[object, BlockGuesser] = {}
    for each in entrants:
        design, arm, method = each.case.design, each.made.arm, each.case.design.method
        if not isinstance(method, engine.Blocks | engine.PreparedList):
            yield max(each.made.probabilities)
            continue
        stratum = each.stage.period, each.case.available, design.keys.of(each.case.levels)
        counts, index = strata[stratum], design.arm_index(arm)
        # After an amendment of the sizes, the guesser starts afresh with the next block.
        begins = each.made.block_position == 1 and methods.get(stratum) != method
        if begins and isinstance(method, engine.Blocks) and possible_ends(design):
            methods[stratum], guessers[stratum] = method, BlockGuesser(design, method, 1)
            counts.clear()
        known = np.array([[counts[a.name]] for a in design.arms])
        if guesser := guessers.get(stratum):
            weights = guesser.foresee(np.array([0]), known, np.array([index]))
        else:
            weights = behind([a.ratio for a in design.arms], known)
        likeliest = weights[:, 0].tolist()
        yield (likeliest[index] == max(likeliest)) / likeliest.count(max(likeliest))
        counts[arm] += 1
