"""The re-randomisation test replays the real history, and holds its size."""

import random
from dataclasses import replace

import numpy as np
import pytest

from engine import (
    BigStick,
    Blocks,
    EngineError,
    Factor,
    Minimisation,
    PreparedList,
    Randomiser,
    Simple,
    correct,
    decide_from_draws,
    manual,
    record,
    withdraw,
)
from engine.simulation import Allocated, Corrected, Withdrawn, rerandomise
from engine.simulation.rerandomisation import redraw
from tests.engine.designs import EVERY_METHOD, SEED, WOMAN, design, subjects

A_AND_B = (["A"], ["B"])


def history_of(trial, arrivals, seed=SEED):
    return [Allocated(trial, made) for made in map(Randomiser(trial, seed).allocate, arrivals)]


def eventful(first, later):
    """Sixty subjects under two versions, with manual allocations, corrections and errors."""
    arrivals, history = list(subjects(first, 61)), []
    for number, levels in enumerate(arrivals[:60], 1):
        trial = first if number <= 30 else later
        made = manual(trial, levels, trial.arms[-1].name, SEED, number)
        history.append(Allocated(trial, replace(made, manual=number % 9 == 0)))
        if number % 7 == 0:
            history.append(Corrected(number - 3, arrivals[number]))
        if number % 14 == 0:
            history.append(Withdrawn(number - 10))
    return history


def live_replay(history, draws, size_draws):
    tally, levels, made = {}, {}, {}
    for event in history:
        if isinstance(event, Allocated):
            trial, real = event.design, event.allocation
            number = real.number
            levels[number] = real.levels
            made[number] = (
                real
                if real.manual
                else decide_from_draws(
                    trial, tally, real.levels, number, draws[number], size_draws[number]
                )
            )
            record(trial, tally, made[number])
        elif isinstance(event, Corrected):
            correct(
                trial, tally, levels[event.number], event.levels, made[event.number].virtual_arm
            )
            levels[event.number] = event.levels
        else:
            withdraw(trial, tally, levels[event.number], made[event.number].virtual_arm)
    return [each.virtual_arm - 1 for each in made.values()]


SAME = ["run-in", "scope site", "factorial preserve", "custom", "blocks by site", "simple"]
SAME += ["Hu and Hu", "big stick", "Chen", "maximal", "block urn", "mass urn", "urn"]
SAME += ["sufficient", "sufficient 3:2"]


@pytest.mark.parametrize(
    ("first", "later"),
    [
        (design((2, 1)), design((2, 1), imbalance="variance", probability=0.95)),
        (design(method=Blocks((6,))), design(method=Blocks((2, 4)))),
        (design(method=BigStick(4), factors=()), design(method=BigStick(1), factors=())),
        *((EVERY_METHOD[name],) * 2 for name in SAME),
    ],
)
def test_a_replicate_is_what_the_live_engine_would_have_done(first, later):
    history = eventful(first, later)
    draws, size_draws = np.random.default_rng(0).random((2, 61, 8))
    fast = np.array([arms for _, arms in redraw(history, 8, lambda n: (draws[n], size_draws[n]))])
    for replicate in range(8):
        live = live_replay(history, draws[:, replicate], size_draws[:, replicate])
        assert fast[:, replicate].tolist() == live


def test_one_block_gives_fishers_p_value_for_the_lady_tasting_tea():
    history = history_of(design(method=Blocks((8,))), [WOMAN] * 8)
    outcomes = {e.allocation.number: 1e9 + 0.1 * (e.allocation.arm == "A") for e in history}
    result = rerandomise(history, outcomes, A_AND_B, 40_000, cores=1)
    assert (result.sizes, result.difference) == ((4, 4), pytest.approx(0.1, abs=1e-6))
    assert result.interval[0] < 2 / 70 < result.interval[1]
    assert result.p_value == (result.as_extreme + 1) / 40_001
    assert result == rerandomise(history, outcomes, A_AND_B, 40_000, cores=2)


def test_replicates_with_an_empty_group_are_left_out():
    trial = design(method=Simple())
    history = [Allocated(trial, decide_from_draws(trial, {}, WOMAN, n, n / 3)) for n in (1, 2)]
    result = rerandomise(history, {1: 0, 2: 1}, A_AND_B, 2000)
    assert result.p_value == 1
    assert 900 < result.replicates < 1100


def rejections(trial, runs, size, effect=0.0, binary=False):
    """How often p ≤ 0.05, when outcomes follow a factor and drift with time."""
    chance, rejected = random.Random(1), 0
    for run in range(runs):
        history = history_of(trial, subjects(trial, size, run), run)
        outcomes = {}
        for made in (event.allocation for event in history):
            value = 3 * (made.levels["sex"] == "F") + 2 * made.number / size + chance.gauss(0, 1)
            value += effect * (made.arm == "A")
            outcomes[made.number] = float(value > 2.5) if binary else value
        rejected += rerandomise(history, outcomes, A_AND_B, 199, run).p_value <= 0.05
    return rejected / runs


def test_it_holds_its_size_and_finds_a_real_effect():
    # Three standard errors of 300 trials are 0.038.
    assert rejections(design(), 300, 20) == pytest.approx(0.05, abs=0.038)
    assert rejections(design(), 20, 40, effect=2) > 0.8


@pytest.mark.long
@pytest.mark.parametrize(
    ("trial", "binary"),
    [
        (design(), False),
        (design(), True),
        (design((2, 1)), False),
        (design((2, 1), Minimisation(unequal="divide")), False),
        (design((1, 1, 1)), False),
        (design(method=Blocks((4, 6)), factors=[Factor("sex", ("F", "M"))]), False),
    ],
    ids=["1:1", "1:1 proportions", "2:1 preserve", "2:1 divide", "1:1:1", "blocks"],
)
def test_it_holds_its_size_over_four_thousand_trials(trial, binary):
    rate = rejections(trial, 4000, 60, binary=binary)
    print(f"rejected {rate:.2%}")
    # Ties between proportions make the test conservative.
    assert (0.02 if binary else 0.04) < rate < 0.06


@pytest.mark.parametrize(
    ("outcomes", "groups", "message"),
    [
        ({1: 1, 2: 0}, (["A"], ["A"]), "both sides"),
        ({1: 1, 2: 0}, (["A"], ["Z"]), "not an arm"),
        ({1: 1}, A_AND_B, "has an outcome"),
        ({1: 1, 3: 0}, A_AND_B, "allocated subject"),
        ({1: 1, 2: float("nan")}, A_AND_B, "must be a number"),
    ],
)
def test_a_comparison_that_cannot_be_made_is_refused(outcomes, groups, message):
    history = history_of(design(method=Blocks((2,))), [WOMAN] * 2)
    with pytest.raises(EngineError, match=message):
        rerandomise(history, outcomes, groups)


def test_a_prepared_list_cannot_be_drawn_again():
    trial = design(method=PreparedList())
    with pytest.raises(EngineError, match="prepared list"):
        rerandomise([Allocated(trial, manual(trial, WOMAN, "A", SEED, 1))], {1: 0}, A_AND_B)
