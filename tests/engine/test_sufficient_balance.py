"""Minimal sufficient balance, against a worked example and SciPy's tests."""

import random
from fractions import Fraction

import pytest
from scipy import stats

from engine import (
    DesignError,
    Factor,
    LevelError,
    Minimisation,
    Randomiser,
    SufficientBalance,
    correct,
    decide,
    tails,
    withdraw,
)
from tests.engine.designs import SEED, design

AGE, SEX = Factor("age", None, numeric=True), Factor("sex", ("F", "M"))
AGES = {"A": (62, 70, 75, 68, 80, 73), "B": (55, 64, 60, 71, 58, 66)}
SEXES = {"A": "FFFFFM", "B": "FFMMMM"}


def twelve(**settings):
    trial = Randomiser(design(method=SufficientBalance(**settings), factors=(AGE, SEX)), SEED)
    for arm in "AB":
        for age, sex in zip(AGES[arm], SEXES[arm], strict=True):
            trial.add_manual(arm, {"age": age, "sex": sex})
    return trial


@pytest.mark.parametrize(
    ("sex", "age", "votes", "chance"),
    [
        ("F", 78, (0, 2), 0.3),
        ("M", 78, (1, 1), 0.5),
        ("M", 66, (1, 0), 0.7),
        ("M", 50, (2, 0), 0.7),
    ],
)
def test_the_worked_example(sex, age, votes, chance):
    made = twelve().allocate(sex=sex, age=age)
    assert made.p_values == pytest.approx({"age": 0.026763, "sex": 0.078983}, abs=5e-7)
    assert (made.scores, made.probabilities[0]) == (votes, chance)


def test_only_a_factor_below_the_threshold_votes_and_none_does_in_the_run_in():
    assert twelve(threshold=0.05).allocate(sex="M", age=78).probabilities == (0.3, 0.7)
    made = twelve(run_in=13).allocate(sex="F", age=78)
    assert (made.probabilities, made.p_values) == ((0.5, 0.5), None)


def test_a_site_votes_for_the_arm_that_is_short_there_but_not_at_the_threshold_itself():
    def chance(threshold, site):
        trial = Randomiser(design((1, 1), SufficientBalance(threshold), [Factor("site", None)]))
        for _ in range(3):
            trial.add_manual("A", {"site": "1"})
        made = trial.allocate(site=site)
        return made.p_values["site"], made.probabilities[0]

    assert [chance(0.3, "1"), chance(0.25, "1")] == [(0.25, 0.3), (0.25, 0.5)]
    assert chance(0.3, "2") == (None, 0.5)


@pytest.mark.slow
def test_the_p_values_are_scipys_through_corrections_and_errors():
    factors = (AGE, Factor("country", None), Factor("site", None))
    trial = design((2, 1), SufficientBalance(probability=0.9), factors)
    randomiser, chance, counted = Randomiser(trial, SEED), random.Random(1), []

    def somebody():
        age = f"{chance.gauss(0, 9):.2f}"
        return {"age": age, "country": chance.choice("aaabbcde"), "site": chance.choice("12")}

    for number in range(90):
        made = randomiser.allocate(levels := somebody())
        if number > 12:
            arms = [[own for arm, own in counted if arm == k] for k in (1, 2)]
            ages = ([float(own["age"]) for own in arm] for arm in arms)
            used = {own["country"] for _, own in counted}
            table = [[sum(own["country"] == c for own in arm) for c in used] for arm in arms]
            here = [sum(own["site"] == levels["site"] for own in arm) for arm in arms]
            site = stats.binom(sum(here), 2 / 3)
            expected = {
                "age": stats.ttest_ind(*ages, equal_var=False).pvalue,
                "country": stats.chi2_contingency(table, correction=False).pvalue,
                "site": min(1, 2 * site.cdf(here[0]), 2 * site.sf(here[0] - 1)),
            }
            assert made.p_values == pytest.approx(expected, abs=6e-10)
        counted.append((made.virtual_arm, levels))
        if number % 4 == 3:
            arm, old = counted.pop(chance.randrange(len(counted)))
            if number % 8 == 3:
                counted.append((arm, somebody()))
                correct(trial, randomiser.tally, old, counted[-1][1], arm)
            else:
                withdraw(trial, randomiser.tally, old, arm)


@pytest.mark.parametrize("freedom", [1, 2, 3, 7, 40, 465, 20_000])
def test_the_tails_are_scipys_far_into_each_side(freedom):
    for share in (0, 1e-6, 0.1, 0.9, 1, 1.1, 2, 9, 60, 1e9):
        x, df = share * freedom, freedom + 0.37
        assert float(tails.chi_squared(Fraction(x), freedom)) == pytest.approx(
            stats.chi2.sf(x, freedom), abs=1e-12
        )
        assert float(tails.student(Fraction(share), Fraction(df))) == pytest.approx(
            2 * stats.t.sf(share**0.5, df), abs=1e-12
        )


def test_a_factor_that_cannot_be_tested_yet_has_no_p_value():
    trial = Randomiser(design(method=SufficientBalance(), factors=(AGE, SEX)))
    for arm in "AABB":
        made = decide(trial.design, trial.tally, {"age": "9", "sex": "F"}, SEED, 5)
        assert made.p_values == {"age": None, "sex": None}
        trial.add_manual(arm, {"age": "60", "sex": "F"})
    assert trial.allocate(age="70", sex="M").p_values == {"age": None, "sex": None}


def test_a_saved_trial_is_restored_with_its_p_values():
    trial = twelve()
    trial.allocate(age=61.5, sex="F")
    assert Randomiser.from_json(trial.to_json()).allocations == trial.allocations


@pytest.mark.parametrize("age", ["old", "nan", "1e99", None, True, ""])
def test_a_value_that_is_no_number_is_refused(age):
    with pytest.raises(LevelError, match="Give a number"):
        twelve().allocate(sex="F", age=age)


@pytest.mark.parametrize(
    ("ratios", "method", "key"),
    [
        ((1, 1, 1), SufficientBalance(), "method.kind"),
        ((3, 1), SufficientBalance(), "method.probability"),
        ((1, 1), SufficientBalance(threshold=1), "method.threshold"),
        ((1, 1), Minimisation(), "factors[1]"),
    ],
)
def test_a_wrong_design_is_named(ratios, method, key):
    with pytest.raises(DesignError) as caught:
        design(ratios, method, [AGE])
    assert [each for each, _ in caught.value.problems] == [key]
