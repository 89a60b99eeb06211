"""Simulates a plan, and sums up its balance and predictability."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate

import numpy as np

from engine.checks import require
from engine.parts import PreparedList, Stratified
from engine.simulation.binomial import exact_interval
from engine.simulation.cores import in_order
from engine.simulation.plan import Plan
from engine.simulation.totals import Histogram, Totals, run_batch


@dataclass(frozen=True)
class Spread:
    """An imbalance over the replicates, in subjects."""

    mean: float
    p95: float
    worst: float


@dataclass(frozen=True)
class Imbalance:
    """At the trial's end: the range of the arms' excesses over their shares. For equal ratios
    that is the largest arm's count less the smallest's."""

    design: Spread
    simple: Spread


@dataclass(frozen=True)
class Balance:
    """A factor's, or the sites'."""

    pooled: Imbalance
    """Over all its levels together."""
    levels: dict[str, Imbalance]


@dataclass(frozen=True)
class Proportion:
    """With its exact 95% interval."""

    count: int
    of: int
    share: float
    low: float
    high: float

    @classmethod
    def exact(cls, count: int, of: int) -> "Proportion":
        return cls(count, of, count / of, *exact_interval(count, of))


@dataclass(frozen=True)
class Predictability:
    """The share of allocations guessed rightly."""

    knowing_all: float
    knowing_site: float
    simple: float


@dataclass(frozen=True)
class Summary:
    subjects: int
    replicates: int
    seed: int
    overall: Imbalance
    factors: dict[str, Balance]
    sites: Balance
    predictability: Predictability
    preferred_chosen: Proportion | None
    """Where one virtual arm alone had the lowest score, how often it was chosen."""
    first_arm_in_ties: Proportion | None
    """Where all the scores were tied, how often the first arm was chosen."""
    chance_by_position: dict[str, list[float]]
    certain: float | None = None
    """The share of allocations made with probability 1. A prepared list's are not known."""
    largest_imbalance: Spread | None = None
    """The largest that the whole trial's imbalance became, after any subject."""
    largest_in_stratum: Spread | None = None
    """Likewise of any stratum's, if the method runs within strata."""


def simulate(
    plan: Plan, cores: int | None = None, progress: Callable[[int], object] | None = None
) -> Summary:
    """The result does not depend on `cores`, which is all of them by default.

    `progress` is told how many more replicates are done.
    """
    require(Plan, plan, "What to simulate", "Plan(design, subjects, replicates)")
    totals, runs = None, plan.runs()
    for batch in in_order(partial(_run, plan, runs), len(runs), cores):
        if totals is None:
            totals = batch
        else:
            totals.add(batch)
        if progress:
            progress(batch.largest.total())
    assert totals is not None, "a plan has at least one batch"
    return _summarise(plan, totals)


def _run(plan: Plan, runs: Sequence[range], number: int) -> Totals:
    return run_batch(plan, runs[number][0], len(runs[number]))


def _summarise(plan: Plan, totals: Totals) -> Summary:
    design = plan.design
    ratios = [arm.ratio for arm in design.arms]

    def balance(name: str) -> Balance:
        names = plan.halves.get(name) or plan.population.levels[name]
        histograms = dict(zip(names, totals.imbalances[name], strict=True))
        listed = next((factor.levels for factor in design.factors if factor.name == name), None)
        levels = [level for level in listed or histograms if level in histograms]
        return Balance(
            imbalance_of(totals.imbalances[name], sum(ratios)),
            {level: imbalance_of([histograms[level]], sum(ratios)) for level in levels},
        )

    # A guesser whose reasoning did worse than naming the largest arm would do that instead.
    simple = max(ratios) / sum(ratios)
    rates = totals.guessed / np.maximum(totals.guesses, 1)
    knowing_all, *knowing_site = np.maximum(rates, simple).tolist()
    untied, preferred, tied, first = totals.preferences.tolist()
    certain = totals.certain / (plan.subjects * plan.replicates)
    stratified = isinstance(design.method, Stratified) and design.factors
    owners = np.array([arm.arm for arm in design.virtual_arms])
    return Summary(
        plan.subjects,
        plan.replicates,
        plan.seed,
        overall=imbalance_of(totals.imbalances[None], sum(ratios)),
        factors={factor.name: balance(factor.name) for factor in design.factors},
        sites=balance("site"),
        predictability=Predictability(knowing_all, max(knowing_site), simple),
        preferred_chosen=Proportion.exact(preferred, untied) if untied else None,
        first_arm_in_ties=Proportion.exact(first, tied) if tied else None,
        chance_by_position={
            arm.name: (totals.by_position[:, owners == index].sum(1) / plan.replicates).tolist()
            for index, arm in enumerate(design.arms)
        },
        certain=None if isinstance(design.method, PreparedList) else certain,
        largest_imbalance=_spread([totals.largest], sum(ratios)),
        largest_in_stratum=_spread([totals.largest_in_stratum], sum(ratios))
        if stratified
        else None,
    )


def imbalance_of(pairs: Sequence[tuple[Histogram, Histogram]], scale: int) -> Imbalance:
    """Pools histograms of the design's and of simple's, whose values are multiplied by `scale`."""
    return Imbalance(*(_spread(histograms, scale) for histograms in zip(*pairs, strict=True)))


def _spread(histograms: Sequence[Histogram], scale: int) -> Spread:
    pooled: Histogram = Counter()
    for histogram in histograms:
        pooled.update(histogram)
    values, size = sorted(pooled), pooled.total()
    so_far = accumulate(pooled[value] for value in values)
    p95 = next(value for value, n in zip(values, so_far, strict=True) if 20 * n >= 19 * size)
    mean = sum(value * times for value, times in pooled.items()) / size
    return Spread(mean / scale, p95 / scale, values[-1] / scale)
