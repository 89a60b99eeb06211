"""A statistician's own spread, total and chances."""

import statistics

import pytest

from engine import FunctionError, Randomiser, decide, missing_functions
from tests.engine.designs import SEED, THREE_FACTORS, WOMAN, design, subjects, tally_of


def test_a_custom_spread_allocates_as_the_built_in_one_that_it_copies():
    settings = {"ratios": (5, 2, 1), "factors": THREE_FACTORS, "unequal": "expected"}
    own = Randomiser(design(spread=statistics.variance, **settings), SEED)
    built_in = Randomiser(design(imbalance="variance", **settings), SEED)
    for levels in subjects(own.design, 100):
        made, expected = own.allocate(levels), built_in.allocate(levels)
        assert (made.arm, made.probabilities) == (expected.arm, expected.probabilities)
        assert made.scores == pytest.approx(expected.scores)


def test_the_total_gets_weighted_spreads_and_the_chances_get_the_scores():
    trial = design(total=max, chances=lambda scores: [1 - s / sum(scores) for s in scores])
    made = decide(trial, tally_of(trial, WOMAN, [2, 0], [0, 1]), WOMAN, SEED, 4)
    assert (made.scores, made.probabilities) == ((6, 2), (0.25, 0.75))


@pytest.mark.parametrize(
    "function",
    [
        {"spread": lambda counts: float("nan")},
        {"spread": lambda counts: 1 / 0},
        {"total": lambda spreads: "3"},
        {"chances": lambda scores: None},
        {"chances": lambda scores: [1]},
        {"chances": lambda scores: [0.5, 0.6]},
        {"chances": lambda scores: [1.5, -0.5]},
        {"chances": lambda scores: {0: 0.5, 1: 0.5}},
    ],
)
def test_an_unusable_result_allocates_nobody(function):
    randomiser = Randomiser(design(**function))
    with pytest.raises(FunctionError, match=next(iter(function))):
        randomiser.allocate(WOMAN)
    assert (randomiser.last, randomiser.tally) == (None, {})


def test_a_function_is_found_by_its_entry_point(tmp_path, monkeypatch):
    (tmp_path / "unit_methods.py").write_text("def largest(counts):\n    return max(counts)\n")
    package = tmp_path / "unit_methods-1.dist-info"
    package.mkdir()
    (package / "METADATA").write_text("Name: unit-methods\nVersion: 1\n")
    (package / "entry_points.txt").write_text("[ivrs.functions]\nlargest = unit_methods:largest\n")
    trial = design(spread="largest")
    assert [key for key, _ in missing_functions(trial.method)] == ["method.spread"]
    monkeypatch.syspath_prepend(tmp_path)
    assert missing_functions(trial.method) == []
    assert decide(trial, tally_of(trial, WOMAN, [2, 0], [0, 0]), WOMAN, SEED, 3).scores == (7, 5)


@pytest.mark.parametrize("name", ["statistics:stdev", "statistics.stdev", "max"])
def test_a_name_is_never_an_import_path(name):
    with pytest.raises(FunctionError, match="No function named"):
        decide(design(spread=name), {}, WOMAN, SEED, 1)
