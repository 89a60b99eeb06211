"""Wrong designs are refused whole, and unwise ones are warned of."""

import pickle

import pytest

from engine import Arm, Blocks, Design, DesignError, Factor, Minimisation, Simple, Treatment
from tests.engine.designs import FACTORS, design, factorial


def faulty_keys(make, *parts, **settings):
    with pytest.raises(DesignError) as refusal:
        make(*parts, **settings)
    assert pickle.loads(pickle.dumps(refusal.value)).problems == refusal.value.problems
    return [key for key, _ in refusal.value.problems]


def test_every_problem_is_reported_at_once_under_its_key():
    arms = [Arm("Drug"), Arm("drug ", 1.5), Arm("", True)]
    factors = [Factor("sex", "FM", 0), Factor("sex", ("a", "a"), float("nan"))]
    method = Minimisation("rnage", probability=80, run_in=-1, generator="clock")
    assert faulty_keys(Design, arms, factors, method) == [
        "arms[2].name",
        "arms[3].name",
        "arms[2].ratio",
        "arms[3].ratio",
        "factors[2].name",
        "factors[1].levels",
        "factors[1].weight",
        "factors[2].levels[2]",
        "factors[2].weight",
        "method.generator",
        "method.imbalance",
        "method.run_in",
        "method.probability",
    ]


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"ratios": (1,)}, "arms"),
        ({"probability": 0.5}, "method.probability"),
        ({"probability": 0.2}, "method.probability"),
        ({"probability": "0.8"}, "method.probability"),
        ({"ratios": (1, 1, 1), "probability": 1 / 3}, "method.probability"),
        ({"rule": "random_share", "probability": 1}, "method.probability"),
        ({"rule": "ranked"}, "method.probabilities"),
        ({"rule": "ranked", "probabilities": (0.2, 0.8)}, "method.probabilities"),
        ({"rule": "ranked", "probabilities": (0.5, 0.5)}, "method.probabilities"),
        ({"rule": "ranked", "probabilities": (0.8, 0.1)}, "method.probabilities"),
        ({"rule": "ranked", "probabilities": (0.8, 0.2), "ratios": (2, 1)}, "method.probabilities"),
        ({"probabilities": (0.8, 0.2)}, "method.probabilities"),
        ({"ratios": (10**9, 1)}, "method.unequal"),
        ({"factors": ()}, "factors"),
        ({"factors": ["sex"]}, "factors"),
        ({"scope": "site", "factors": [Factor("site", None)]}, "method.scope"),
        ({"spread": max, "imbalance": "sd"}, "method.spread"),
        ({"chances": max, "probability": 0.9}, "method.chances"),
        ({"total": 3}, "method.total"),
        ({"method": Blocks(())}, "method.sizes"),
        ({"method": Blocks((0,))}, "method.sizes"),
        ({"method": Blocks((4, 6)), "ratios": (2, 1)}, "method.sizes"),
        ({"method": "blocks"}, "method"),
    ],
)
def test_a_senseless_setting_is_refused(settings, key):
    assert faulty_keys(design, **settings) == [key]


def test_wrong_treatments_are_reported_as_treatments():
    treatments = [Treatment("a", ("x",)), Treatment("a", ("x", "y"), (1, 2, 3))]
    assert faulty_keys(Design.factorial, treatments, FACTORS, Simple()) == [
        "treatments[2].name",
        "treatments[1].levels",
        "treatments[2].ratios",
    ]


def test_a_cells_ratio_is_the_product_of_its_levels():
    assert [arm.ratio for arm in factorial((3, 2)).arms] == [3, 3, 2, 2]


def test_a_design_does_not_change_with_the_lists_that_it_was_made_from():
    levels, arms = ["F", "M"], [Arm("A"), Arm("B")]
    trial = Design(arms, [Factor("sex", levels)], Simple())
    levels.append("X")
    arms.clear()
    assert (trial.factors[0].levels, len(trial.arms)) == (("F", "M"), 2)


@pytest.mark.parametrize(
    ("settings", "warning"),
    [
        ({"probability": 1}, "ICH E9"),
        ({"rule": "random_share", "probability": 0}, "ICH E9"),
        ({"rule": "ranked", "probabilities": (1, 0)}, "ICH E9"),
        ({"rule": "random_share"}, "most would not be minimised"),
        ({"ratios": (2, 1), "unequal": "divide"}, "departs from its ratio"),
        ({"ratios": (2, 1), "rule": "biased_coin"}, "Han"),
        ({"ratios": (4, 2)}, "2:1 balances"),
        ({"method": Blocks((4,))}, "one block size"),
    ],
)
def test_an_unwise_setting_is_allowed_with_a_warning(settings, warning):
    [given] = design(**settings).warnings
    assert warning in given


@pytest.mark.parametrize(("probability", "warned"), [(0.7, True), (0.75, True), (0.8, False)])
def test_a_rule_that_cannot_hold_the_ratios_is_warned_of(probability, warned):
    # The smallest arm's share is 1/8, and its chance is never below (1 - probability) / 2.
    warnings = design((5, 2, 1), unequal="expected", probability=probability).warnings
    assert any("cannot hold these ratios" in warning for warning in warnings) == warned


def test_a_sound_design_has_no_warnings():
    assert design((2, 1)).warnings == design(method=Blocks((4, 6))).warnings == ()
