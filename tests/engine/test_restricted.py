"""Methods that depend only on a stratum's counts, against published and enumerated values."""

import math
from collections import defaultdict
from decimal import Decimal

import pytest

from engine import (
    BigStick,
    BlockUrn,
    DesignError,
    MassUrn,
    Maximal,
    Randomiser,
    Simple,
    Urn,
    correct,
    decide,
    decide_from_draws,
    force,
    record,
    withdraw,
)
from engine.restricted import chances, cosine
from engine.restricted_checks import LARGEST_LIMIT
from tests.engine.designs import SEED, WOMAN, design, subjects, tally_of


def chances_at(method, counts, ratios=None):
    trial = design(ratios or (1,) * len(counts), method)
    return decide_from_draws(trial, tally_of(trial, WOMAN, counts), WOMAN, 1, 0.5).probabilities


def every_history(trial, size):
    """At each position: each possible set of chances, with the chance of meeting it."""
    states = {trial.empty_row: 1.0}
    for _ in range(size):
        following, met = defaultdict(float), []
        for counts, weight in states.items():
            own = chances(trial.method, trial.virtual_arms, counts)
            met.append((weight, own.probabilities))
            for arm, (low, high) in enumerate(zip((0, *own.bounds), own.bounds, strict=False)):
                if high > low:
                    after = tuple(count + (k == arm) for k, count in enumerate(counts))
                    following[after] += weight * (high - low)
        states = following
        yield met


@pytest.mark.parametrize(
    ("method", "size", "guess", "certain"),
    [
        (BigStick(4), 100, 0.5587, 0.1175),
        (BigStick(3, 2 / 3), 50, 0.6398, None),
        (Maximal(3), 100, 0.6230, 0.0715),
    ],
)
def test_the_shares_guessed_and_certain_are_the_published_ones(method, size, guess, certain):
    met = [each for position in every_history(design(method=method), size) for each in position]
    assert sum(weight * max(own) for weight, own in met) / size == pytest.approx(guess, abs=5e-5)
    sure = sum(weight for weight, own in met if max(own) == 1) / size
    assert certain is None or sure == pytest.approx(certain, abs=5e-5)


def test_with_more_arms_the_big_stick_shares_among_those_within_the_limit():
    assert chances_at(BigStick(2), (2, 1, 0)) == (0, 0.5, 0.5)


def test_the_maximal_procedures_leading_arm_has_the_published_chances():
    leading = [chances_at(Maximal(3), (lead + 2, 2))[0] for lead in range(4)]
    assert leading == pytest.approx([0.5, 0.414214, 0.292893, 0], abs=5e-7)
    assert [chances_at(Maximal(3), (2, lead + 2))[1] for lead in range(4)] == leading


def test_any_sound_cosine_rounds_to_the_maximal_procedures_constants():
    for limit in range(1, LARGEST_LIMIT + 1):
        for x in range(limit + 1):
            theirs = 1e9 * math.cos(math.pi * x / (2 * limit + 2))
            assert abs(cosine(x, 2 * limit + 2) - theirs) < 0.49999


def test_the_block_urn_gives_zhao_and_wengs_sequence():
    trial, tally, made = design(method=BlockUrn(3)), {}, []
    for n, draw in enumerate([0.4026, 0.5654, 0.0927, 0.3080, 0.7758, 0.9219, 0.6115, 0.8604], 1):
        made.append(decide_from_draws(trial, tally, WOMAN, n, draw))
        record(trial, tally, made[-1])
    assert [each.probabilities[0] for each in made] == [0.5, 0.4, 0.5, 0.4, 0.25, 0.4, 0.5, 0.6]
    assert "".join(each.arm for each in made) == "ABAABBBB"


def test_the_mass_urn_and_simple_randomisation_take_any_ratios():
    ratios = (1, 1, math.sqrt(2))
    assert chances_at(MassUrn(4), (2, 0, 1), ratios) == pytest.approx(
        (0.012563, 0.512563, 0.474874), abs=5e-7
    )
    assert chances_at(MassUrn(0.5), (3, 0), (Decimal("0.25"), 0.75)) == (0, 1)
    assert Randomiser(design((0.5, 1.5), Simple())).allocate(WOMAN).probabilities == (0.25, 0.75)


def test_weis_urn_follows_its_formula_and_may_start_empty():
    assert chances_at(Urn(1, 2), (3, 1, 0)) == (3 / 19, 7 / 19, 9 / 19)
    assert chances_at(Urn(0.5, 0.2), (2, 0)) == (5 / 14, 9 / 14)
    assert chances_at(Urn(0, 1), (0, 0)) == (0.5, 0.5)
    assert chances_at(Urn(0, 1), (1, 0)) == (0, 1)


@pytest.mark.parametrize("method", [BigStick(2), BlockUrn(2), Urn(1, 1)])
def test_unequal_arms_keep_their_ratio_at_every_position(method):
    for met in every_history(design((2, 1), method), 12):
        assert sum(weight * own[0] for weight, own in met) == pytest.approx(2 / 3)


@pytest.mark.parametrize("method", [BigStick(2), BigStick(2, 0.7), Maximal(2), BlockUrn(2)])
def test_each_stratum_reaches_the_limit_and_never_passes_it(method):
    trial, leads = design(method=method), defaultdict(lambda: [0])
    for made in map(Randomiser(trial, SEED).allocate, subjects(trial, 400)):
        own = leads[made.levels["sex"], made.levels["age"]]
        own.append(own[-1] + (1 if made.arm == "A" else -1))
    assert [max(map(abs, own)) for own in leads.values()] == [2] * 4
    assert chances_at(method, (9, 1)) == (0, 1), "as after the limit has been lowered"


def test_only_a_drawn_allocation_moves_the_counts_and_a_forced_one_counts_as_given():
    trial = design(method=BigStick(1))
    randomiser = Randomiser(trial, SEED)
    randomiser.add_manual("A", WOMAN)
    assert randomiser.tally == {}
    tally = tally_of(trial, WOMAN, [1, 0])
    record(trial, tally, force(trial, decide(trial, tally, WOMAN, SEED, 2), "A", SEED))
    correct(trial, tally, WOMAN, {**WOMAN, "sex": "M"}, 1)
    withdraw(trial, tally, WOMAN, 1)
    assert tally == tally_of(trial, WOMAN, [2, 0])


@pytest.mark.parametrize(
    ("ratios", "method", "key"),
    [
        ((1, 1), BigStick(0), "method.limit"),
        ((1, 1), BlockUrn(2.5), "method.limit"),
        ((1, 1), Maximal(101), "method.limit"),
        ((1, 1), BigStick(3, 0.4), "method.probability"),
        ((2, 1), BigStick(3, 0.6), "method.probability"),
        ((2, 1), Maximal(3), "method.kind"),
        ((1, 1), MassUrn(0), "method.alpha"),
        ((1, 1), Urn(-1, 1), "method.alpha"),
        ((1, 1), Urn(1, "1"), "method.beta"),
        ((1, 1.5), BlockUrn(2), "arms[2].ratio"),
        ((1, -0.5), MassUrn(2), "arms[2].ratio"),
        ((1, math.nan), Simple(), "arms[2].ratio"),
        ((100, 1), Urn(1, 1), "arms"),
    ],
)
def test_a_wrong_setting_is_named(ratios, method, key):
    with pytest.raises(DesignError) as caught:
        design(ratios, method)
    assert [each for each, _ in caught.value.problems] == [key]
