"""The re-randomisation test's estimates and intervals, against worked values and by simulation."""

import random
from itertools import combinations
from math import exp

import numpy as np
import pytest

from engine import (
    Allocation,
    Arm,
    BigStick,
    Blocks,
    BlockUrn,
    Design,
    EngineError,
    Factor,
    Minimisation,
    Randomiser,
    Simple,
    Treatment,
)
from engine.simulation import Allocated, Corrected, effects, rerandomise
from engine.simulation.holding import redraw_holding
from tests.engine.designs import design, subjects
from tests.engine.test_rerandomisation import A_AND_B, history_of

SEX = Factor("sex", ("F", "M"))
# Weeks of remission in Freireich and others (1963). A negative time is censored.
MERCAPTOPURINE = [6, 6, 6, -6, 7, -9, 10, -10, -11, 13, 16, -17, -19, -20, 22, 23, -25, -32, -32]
MERCAPTOPURINE += [-34, -35]
PLACEBO = [1, 1, 2, 2, 3, 4, 4, 5, 5, 8, 8, 8, 8, 11, 11, 12, 12, 15, 17, 22, 23]


def given(trial, arms, levels=None):
    levels = levels or [{}] * len(arms)
    return [
        Allocated(trial, Allocation(n, own, arm, trial.virtual_names.index(arm) + 1))
        for n, (arm, own) in enumerate(zip(arms, levels, strict=True), 1)
    ]


def test_the_leukaemia_trial_gives_its_published_log_rank_and_hazard_ratio():
    weeks = np.array(PLACEBO + MERCAPTOPURINE, float)
    first = np.arange(42) < 21
    level, slope = effects.for_times(abs(weeks), (weeks > 0) * 1.0, first) @ first
    assert level == pytest.approx(21 - 10.7495, abs=1e-3)  # observed less expected
    assert level / slope == pytest.approx(1.5092, abs=1e-4)
    history = given(design(method=Simple(), factors=[]), "A" * 21 + "B" * 21)
    events, times = (dict(enumerate(each.tolist(), 1)) for each in (weeks > 0, abs(weeks)))
    result = rerandomise(history, events, A_AND_B, 4000, times=times, cores=1)
    assert result.effect == pytest.approx(exp(1.5092), rel=1e-4)
    assert result.p_value < 0.001 and result.means == (1, pytest.approx(9 / 21))
    low, high = result.effect_interval
    assert (low, high) == pytest.approx((2.03, 10.09), rel=0.35)  # Wald's, which is as near


@pytest.mark.slow
@pytest.mark.parametrize("adjust", [False, True])
def test_a_hazard_ratios_interval_holds_1_just_when_the_test_does_not_reject(adjust):
    chance, verdicts = random.Random(1), set()
    for run in range(80):
        history = history_of(design(), subjects(design(), 24, run), run)
        hazards = {e.allocation.number: 1 + 1.5 * (e.allocation.arm == "A") for e in history}
        times = {number: chance.expovariate(hazard) for number, hazard in hazards.items()}
        events = dict.fromkeys(times, 1)
        result = rerandomise(history, events, A_AND_B, 199, run, 1, times=times, adjust=adjust)
        if result.effect is None:  # every time in one arm came before every time in the other
            continue
        low, high = result.effect_interval
        verdicts.add((low <= 1 <= high, result.p_value > 0.05))
    assert verdicts == {(True, True), (False, False)}


def test_arms_with_the_same_times_have_a_hazard_ratio_of_1():
    history = given(design(method=Simple(), factors=[]), "AB" * 10)
    times = {number: (number + 1) // 2 for number in range(1, 21)}
    result = rerandomise(history, dict.fromkeys(times, 1), A_AND_B, 999, times=times)
    low, high = result.effect_interval
    assert result.effect == pytest.approx(1) and 0.2 < low < 0.6 and 1.7 < high < 5


def test_no_hazard_ratio_is_given_when_one_arm_has_no_event():
    history = given(design(method=Simple(), factors=[]), "ABABAB")
    events, times = {n: n % 2 for n in range(1, 7)}, {n: n for n in range(1, 7)}
    result = rerandomise(history, events, A_AND_B, 200, times=times)
    assert (result.effect, result.effect_interval) == (None, None) and 0 < result.p_value < 1


@pytest.mark.parametrize(
    ("events", "times", "message"),
    [
        ({1: 2, 2: 0}, {1: 1, 2: 1}, "must be 1"),
        ({1: 1, 2: 0}, {1: 1}, "needs a time"),
        ({1: 1, 2: 0}, {1: 1, 2: float("nan")}, "needs a time"),
        ({1: 0, 2: 0}, {1: 1, 2: 1}, "has had the event"),
    ],
)
def test_times_that_cannot_be_tested_are_refused(events, times, message):
    with pytest.raises(EngineError, match=message):
        rerandomise(given(design(method=Simple(), factors=[]), "AB"), events, A_AND_B, times=times)


def test_the_adjusted_effect_is_least_squares_with_the_levels_as_corrected():
    # Within women A is 2 ahead, on 3 and 1 subjects; within men 5, on 1 and 1. The weights of the
    # strata are 3/4 and 1/2, so the effect is (1.5 + 2.5) / 1.25.
    sexes = [{"sex": each} for each in "FFFMMM"]
    history = [*given(design(method=Simple(), factors=[SEX]), "AAABAB", sexes)]
    history.append(Corrected(4, {"sex": "F"}))
    outcomes = {1: 2, 2: 3, 3: 4, 4: 1, 5: 15, 6: 10}
    result = rerandomise(history, outcomes, A_AND_B, 100, adjust=True)
    assert (result.effect, result.difference) == (pytest.approx(3.2), 0.5)


def test_the_interval_holds_just_the_effects_that_the_test_does_not_reject():
    history = history_of(design(), subjects(design(), 40))
    chance, in_a = random.Random(3), {e.allocation.number: e.allocation.arm == "A" for e in history}
    outcomes = {number: chance.gauss(a, 1) for number, a in in_a.items()}
    for adjust in (False, True):

        def test(effect, adjust=adjust):
            without = {number: y - effect * in_a[number] for number, y in outcomes.items()}
            return rerandomise(history, without, A_AND_B, 999, adjust=adjust)

        low, high = test(0).effect_interval
        assert low < test(0).effect < high
        assert test(low - 1e-6).p_value <= 0.05 < test(low + 1e-6).p_value
        assert test(high + 1e-6).p_value <= 0.05 < test(high - 1e-6).p_value
    assert rerandomise(history, outcomes, A_AND_B, 10).effect_interval is None


def redrawn(history, groups, replicates=3000):
    chance = np.random.default_rng(1)
    rows = redraw_holding(groups, history, replicates, lambda _: chance.random((2, replicates)))
    return np.array([np.array(history[0].design.virtual_names)[row] for _, row in rows]).T


def test_holding_a_third_arm_in_a_block_leaves_every_order_of_the_others_as_likely():
    history = history_of(design((1, 1, 1), Blocks((6, 3)), factors=[]), [{}] * 30)
    start = next(i for i, e in enumerate(history) if e.allocation.block_size == 6)
    block, real = redrawn(history, A_AND_B)[:, start : start + 6], history[start : start + 6]
    free = [place for place, e in enumerate(real) if e.allocation.arm != "C"]
    orders, counts = np.unique(["".join(row) for row in block], return_counts=True)
    assert set(orders) == {
        "".join("A" if i in pair else "B" if i in free else "C" for i in range(6))
        for pair in combinations(free, 2)
    }
    assert abs(counts - 500).max() < 75


def test_in_a_factorial_trial_the_other_treatment_is_held():
    treatments = [Treatment("one", ["A", "B"]), Treatment("two", ["X", "Y"])]
    trial = Design.factorial(treatments, [SEX], Minimisation())
    history = history_of(trial, subjects(trial, 12))
    groups = (["A + X", "A + Y"], ["B + X", "B + Y"])
    for event, arms in zip(history, redrawn(history, groups).T, strict=True):
        assert set(arms) == {f"{one} + {event.allocation.arm[-1]}" for one in "AB"}


def test_a_third_arm_that_is_drawn_again_leaves_no_effect_to_estimate():
    trial = Design([Arm(name) for name in "ABC"], [], Simple())
    randomiser = Randomiser(trial, 1)
    history = [Allocated(trial, randomiser.allocate()) for _ in range(30)]
    outcomes = {number: number % 7 for number in range(1, 31)}
    assert rerandomise(history, outcomes, A_AND_B, 99).effect is None
    held = rerandomise(history, outcomes, A_AND_B, 99, fix_others=True)
    assert held.effect == pytest.approx(held.difference)


def rates(trial, runs, size, effect=0.0, third=0.0, timed=False, **options):
    """How often p is at most 0.05, and how often the interval holds the true effect. Outcomes
    follow a factor and drift with time. Times follow neither, if there is an effect."""
    chance, rejected, covered = random.Random(1), 0, 0
    for run in range(runs):
        history, outcomes, times = history_of(trial, subjects(trial, size, run), run), {}, {}
        for made in (event.allocation for event in history):
            own = effect * (made.arm == "A") + third * (made.arm == "C")
            risk = (made.levels["sex"] == "F") + made.number / size
            outcomes[made.number] = own + risk + chance.gauss(0, 1)
            if timed:
                event = chance.expovariate(exp(own + risk * (not effect)))
                times[made.number] = min(event, last := chance.uniform(0, 3))
                outcomes[made.number] = float(event < last)
        result = rerandomise(history, outcomes, A_AND_B, 199, run, times=times or None, **options)
        low, high = result.effect_interval or (-np.inf, np.inf)
        rejected += result.p_value <= 0.05
        covered += low <= (exp(effect) if timed else effect) <= high
    return rejected / runs, covered / runs


@pytest.mark.slow
def test_holding_a_third_arm_with_a_large_effect_keeps_the_power():
    trial = design((1, 1, 1))
    assert rates(trial, 40, 90, effect=0.9, third=4)[0] < 0.5
    assert rates(trial, 40, 90, effect=0.9, third=4, fix_others=True)[0] > 0.75


THREE, HELD = (1, 1, 1), {"third": 4, "fix_others": True}
STUDIES = {
    "adjusted": (design(), {"adjust": True}),
    "times": (design(), {"timed": True}),
    "times adjusted": (design(), {"timed": True, "adjust": True}),
    "held minimisation": (design(THREE), HELD),
    "held 2:1:1 adjusted": (design((2, 1, 1)), HELD | {"adjust": True}),
    "held blocks": (design(THREE, Blocks((3, 6)), factors=[SEX]), HELD),
    "held big stick": (design(THREE, BigStick(2), factors=[SEX]), HELD),
    "held block urn": (design(THREE, BlockUrn(2), factors=[SEX]), HELD),
}


@pytest.mark.long
@pytest.mark.parametrize("name", STUDIES)
def test_each_option_holds_its_size_and_coverage_over_two_thousand_trials(name):
    trial, options = STUDIES[name]
    size = 30 * len(trial.arms)
    (rejected, _), (_, covered) = (rates(trial, 2000, size, e, **options) for e in (0, 0.7))
    print(f"{name}: rejected {rejected:.2%}, covered {covered:.2%}")
    assert 0.035 < rejected < 0.065 and 0.925 < covered < 0.97
