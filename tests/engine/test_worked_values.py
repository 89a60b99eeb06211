"""Published examples, from the manuals and papers of other systems."""

from collections import Counter

import pytest

from engine import Factor, PreparedList, Randomiser, decide, decide_from_draws, manual, record
from tests.engine.designs import SEED, WOMAN, design, factorial, subjects, tally_of

AGE = (Factor("age", ("<30", "30+")),)


def test_viedocs_first_subject_prefers_the_large_arm_and_draws_the_third():
    first = decide_from_draws(design((2, 1, 1), unequal="divide"), {}, WOMAN, 1, 0.934)
    assert (first.scores, first.probabilities) == ((1.5, 3, 3), (0.8, 0.1, 0.1))
    assert first.arm == "C"


def test_viedocs_range_is_squared_before_it_is_weighted():
    trial = design((2, 1, 1), unequal="divide", imbalance="range_squared")
    assert decide(trial, {}, WOMAN, SEED, 1).scores == (0.75, 3, 3)


def test_viedocs_second_subject_shares_only_the_heavier_level():
    trial, tally = design((2, 1, 1), unequal="divide"), {}
    record(trial, tally, decide_from_draws(trial, tally, WOMAN, 1, 0.934))
    assert decide(trial, tally, {"sex": "F", "age": "young"}, SEED, 2).scores == (2.5, 3, 5)


@pytest.mark.parametrize(
    ("draw", "arm"), [(0, "A"), (0.7999, "A"), (0.8, "B"), (0.9, "C"), (1 - 2**-53, "C")]
)
def test_an_arms_share_includes_its_lower_end_only(draw, arm):
    assert decide_from_draws(design((2, 1, 1), unequal="divide"), {}, WOMAN, 1, draw).arm == arm


def test_two_arms_tied_lowest_share_the_preference():
    trial = design((1, 1, 1))
    tally = tally_of(trial, WOMAN, [0, 0, 1], [0, 0, 1])
    assert decide(trial, tally, WOMAN, SEED, 2).probabilities == (0.45, 0.45, 0.1)


def test_a_full_tie_gives_each_arm_the_same_chance():
    assert decide(design((1, 1, 1)), {}, WOMAN, SEED, 1).probabilities == (1 / 3,) * 3


def test_sealed_envelopes_seventh_subject_has_totals_of_five_and_two():
    factors = (Factor("sex", ("F", "M")), *AGE)
    trial = design(factors=factors, imbalance="totals", rule="random_share", probability=0.3)
    randomiser = Randomiser(trial)
    earlier = ["M <30 A", "M 30+ A", "F 30+ B", "M <30 A", "F <30 B", "M 30+ B"]
    for sex, age, arm in map(str.split, earlier):
        randomiser.add_manual(arm, {"sex": sex, "age": age})
    seventh = randomiser.allocate(sex="M", age="<30")
    assert (seventh.scores, seventh.probabilities) == ((5, 2), (0.15, 0.85))


def test_sealed_envelopes_factorial_score_is_the_cell_plus_its_margins():
    trial, young = factorial(factors=AGE, imbalance="totals"), {"age": "<30"}
    scores = decide(trial, tally_of(trial, young, [3, 2, 2, 2]), young, SEED, 10).scores
    assert dict(zip([arm.name for arm in trial.arms], scores, strict=True)) == {
        "No carotene + No aspirin": 13,
        "No carotene + Aspirin": 11,
        "Carotene + No aspirin": 11,
        "Carotene + Aspirin": 10,
    }


def test_sealed_envelopes_lists_give_six_and_eight():
    randomiser = Randomiser(design(method=PreparedList(), factors=[Factor("sex", ("F", "M"))]))
    randomiser.extend_list("ABAB" + "AABBBA" + "BBABAA", {"sex": "M"})
    randomiser.extend_list("BBAABA" + "ABBA", {"sex": "F"})
    assert Counter(randomiser.allocate(sex=sex).arm for sex in "MF" * 5 + "M" * 4) == {
        "A": 6,
        "B": 8,
    }


def test_srs_greedy_five_two_one_ends_on_its_ratio():
    factors = [Factor("sex", ("F", "M")), Factor("race", ("1", "2")), Factor("stage", tuple("123"))]
    trial = design((5, 2, 1), factors=factors, unequal="expected", probability=1)
    randomiser = Randomiser(trial, SEED)
    counts = Counter(randomiser.allocate(levels).arm for levels in subjects(trial, 1000))
    assert [counts[arm] for arm in "ABC"] == pytest.approx([625, 250, 125], abs=2)


@pytest.mark.parametrize(
    ("imbalance", "ratios", "rows", "scores"),
    [
        ("range", (1, 1, 1), [(2, 1, 0), (2, 0, 0), (1, 0, 0)], (22, 14, 9)),
        (
            "sd",
            (2, 1, 1),
            [(10, 5, 7), (8, 6, 9), (4, 2, 3)],
            (9.44862367942584, 12.29730753657039, 16.56731872755681),
        ),
        ("range", (5, 2, 1), [(2, 0, 1), (2, 0, 0), (0, 0, 1)], (11.875, 9.625, 19.875)),
        (
            "sd",
            (5, 2, 1),
            [(0, 2, 0), (0, 1, 1), (1, 2, 0)],
            (8.06779706819092, 15.69870402518565, 12.67706615559967),
        ),
    ],
)
def test_scores_equal_those_of_the_srs_package(imbalance, ratios, rows, scores):
    factors = [Factor(name, ("x",), weight) for name, weight in (("a", 5), ("b", 1), ("c", 2))]
    trial = design(ratios, factors=factors, imbalance=imbalance, unequal="expected")
    levels = dict.fromkeys("abc", "x")
    found = decide(trial, tally_of(trial, levels, *rows), levels, SEED, 1).scores
    assert found == pytest.approx(scores, rel=1e-12)


@pytest.mark.parametrize(
    ("earlier", "chances"), [("", (0.8667, 0.0667, 0.0667)), ("AAC", (0.1333, 0.8, 0.0667))]
)
def test_hans_coin_is_biased_by_the_preferred_arms_ratio(earlier, chances):
    trial, tally = design((2, 1, 1), rule="biased_coin", unequal="divide"), {}
    for number, arm in enumerate(earlier, 1):
        record(trial, tally, manual(trial, WOMAN, arm, SEED, number))
    assert decide(trial, tally, WOMAN, SEED, 9).probabilities == pytest.approx(chances, abs=5e-5)


def test_a_tie_that_floating_point_would_miss_is_a_tie():
    factors = [
        Factor(name, ("x",), weight) for name, weight in (("a", 0.1), ("b", 0.2), ("c", 0.3))
    ]
    trial, levels = design(factors=factors, imbalance="totals"), dict.fromkeys("abc", "x")
    tally = tally_of(trial, levels, [1, 0], [1, 0], [0, 1])
    assert decide(trial, tally, levels, SEED, 3).probabilities == (0.5, 0.5)


@pytest.mark.parametrize(
    ("terms", "chance"), [({"overall_weight": 0.2, "stratum_weight": 0.4}, 0.85), ({}, 0.15)]
)
def test_hu_and_hus_terms_can_outweigh_the_factors(terms, chance):
    factors = [Factor(name, ("1", "2"), 0.2) for name in "xy"]
    trial = Randomiser(design(factors=factors, imbalance="variance", probability=0.85, **terms))
    for (x, y), lead in {"11": -2, "12": 3, "21": 3, "22": -4}.items():
        for _ in range(abs(lead)):
            trial.add_manual("A" if lead > 0 else "B", {"x": x, "y": y})
    assert trial.allocate(x="1", y="1").probabilities[0] == chance


def test_any_name_can_be_the_scope_and_the_overall_term_stays_within_it():
    def chances(stage):
        trial = Randomiser(design(scope="stage", overall_weight=1))
        trial.add_manual("A", {"sex": "M", "age": "young", "stage": "I"})
        return trial.allocate(sex="F", age="old", stage=stage).probabilities

    assert (chances("I"), chances("II")) == ((0.2, 0.8), (0.5, 0.5))
