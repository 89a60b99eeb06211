"""Predictability, certainty and the largest imbalance, against enumeration and the live rows."""

from collections import Counter, defaultdict
from itertools import accumulate, permutations, product

import pytest

from engine import (
    BigStick,
    Blocks,
    Factor,
    Maximal,
    PreparedList,
    SufficientBalance,
)
from engine.simulation import Plan, Profiles, critical, ledger, simulate
from tests.engine.designs import EVERY_METHOD, LATER_METHODS, design
from tests.engine.test_simulator import (
    LISTS,
    PLACES,
    assert_agreement,
    guessing,
    imbalance_of,
    trials,
)


@pytest.mark.parametrize(
    ("ratios", "method", "size", "guess", "certain"),
    [
        ((1, 1), BigStick(4), 100, 0.5587, 0.1175),
        ((1, 1), Maximal(3), 100, 0.6230, 0.0715),
        ((1, 1), Blocks((6,)), 100, 0.6800, 0.2410),
        ((3, 1), Blocks((8,)), 120, 0.7902, 0.2857),
        ((2, 1, 1), Blocks((8,)), 120, 0.6021, 0.1714),
    ],
)
def test_the_shares_guessed_and_certain_are_the_exact_ones(ratios, method, size, guess, certain):
    summary = simulate(Plan(design(ratios, method, ()), size, 10_000), cores=1)
    found = summary.predictability
    assert (found.knowing_all, summary.certain) == pytest.approx((guess, certain), abs=0.0015)
    assert found.knowing_site == pytest.approx(found.knowing_all), "there is one site"


def best_possible_guess(blocks, size):
    """From the chance of every sequence that the design can make."""
    sequences = Counter({"": 1.0})
    while short := [each for each in sequences if len(each) < size]:
        shortest = min(short, key=len)
        weight = sequences.pop(shortest)
        for block in blocks:
            orders = set(permutations(block))
            for order in orders:
                sequences[(shortest + "".join(order))[:size]] += weight / len(blocks) / len(orders)
    following = defaultdict(Counter)
    for (sequence, weight), place in product(sequences.items(), range(size)):
        following[sequence[:place]][sequence[place]] += weight
    return sum(max(arms.values()) for arms in following.values()) / size


@pytest.mark.slow
def test_the_guesser_who_does_not_know_a_blocks_size_does_as_well_as_anyone_could():
    exact = best_possible_guess(["AAAB", "AAAAAABB"], 12)
    summary = simulate(Plan(design((3, 1), Blocks((4, 8)), ()), 12, 100_000), cores=1)
    assert summary.predictability.knowing_all == pytest.approx(exact, abs=0.001)


@pytest.mark.parametrize(
    "name", ["greedy", "blocks by site", "big stick", "mass urn", "urn", "Hu and Hu", "sufficient"]
)
def test_the_new_figures_are_what_the_rows_add_up_to(name):
    trial = EVERY_METHOD[name]
    plan = Plan(trial, 25, 7, profiles=[PLACES])
    summary, rows = simulate(plan), trials(plan)

    def largest(made, key):
        groups = defaultdict(list)
        for each in made:
            groups[key(each)].append([each.arm])
        return max(imbalance_of(trial, arms) for own in groups.values() for arms in accumulate(own))

    assert summary.certain == sum(max(m.probabilities) == 1 for t in rows for m in t) / (25 * 7)
    for found, key in (
        (summary.largest_imbalance, lambda _: None),
        (summary.largest_in_stratum, lambda made: trial.keys.of(made.levels)),
    ):
        values = [largest(made, key) for made in rows] if found else None
        assert not found or (found.mean, found.worst) == pytest.approx(
            (sum(values) / 7, max(values))
        )
    assert bool(summary.largest_in_stratum) == (name not in ("greedy", "Hu and Hu", "sufficient"))
    if name != "blocks by site":
        guessed = summary.predictability
        for share, knows in ((guessed.knowing_all, None), (guessed.knowing_site, "site")):
            assert share == pytest.approx(max(guessing(plan, knows), guessed.simple))


def test_a_prepared_lists_chances_are_not_known():
    assert simulate(Plan(design(method=PreparedList()), 20, 5, lists=LISTS)).certain is None


def test_a_numbers_balance_is_told_on_each_side_of_its_median():
    trial = design(method=SufficientBalance(), factors=[Factor("age", None, numeric=True)])
    plan = Plan(trial, 20, 5, profiles=[Profiles.of("age", {"70": 2, "9": 1, "31.5": 1, "80": 1})])
    young = [[m.arm for m in made if float(m.levels["age"]) < 70] for made in trials(plan)]
    levels = simulate(plan).factors["age"].levels
    assert list(levels) == ["<70", "70+"]
    assert levels["<70"].design.mean == sum(imbalance_of(trial, arms) for arms in young) / 5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sufficient", "sufficient 3:2"])
def test_votes_that_are_too_close_to_call_go_to_the_live_engine(name, monkeypatch):
    threshold = LATER_METHODS[name].voters.threshold
    assert critical.welch_line(threshold).margin < 1e-4
    # With lines that are far out, and margins to match, only the live engine can be right.
    monkeypatch.setattr(critical, "MARGIN", 1e9)
    monkeypatch.setattr(critical, "chi_squared_line", lambda *_: 50.0)
    monkeypatch.setattr(critical.welch_line(threshold), "at", lambda each: each * 0 + 50)
    monkeypatch.setattr(critical.welch_line(threshold), "margin", 1e9)
    assert_agreement(Plan(LATER_METHODS[name], 40, 4, profiles=[PLACES]))


def test_the_paths_agree_on_numbers_whose_squares_outgrow_sixty_four_bits():
    values = Profiles.of("weight", ["-90000000.000001", "0.25", "3", "123456789.5"])
    assert_agreement(Plan(LATER_METHODS["sufficient"], 40, 4, profiles=[PLACES, values]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["range 1:1", "totals 1:1", "marginal_balance 1:1", "scope site", "Hu and Hu", "urn"]
)
def test_neither_the_kind_of_ledger_nor_running_abreast_changes_a_figure(name, monkeypatch):
    def summary(swept, abreast):
        monkeypatch.setattr(ledger, "_SWEPT_PER_TABLE", swept)
        monkeypatch.setattr("engine.simulation.plan._MOST_ABREAST", abreast)
        plan = Plan(EVERY_METHOD[name], 12, 31_000, profiles=[PLACES])
        return len(plan.runs()), simulate(plan, cores=1)

    (several, one), (fewer, other) = summary(0, 1), summary(1000, 5)
    assert fewer < several
    assert one == other


@pytest.mark.slow
def test_differences_that_outgrow_a_byte_are_still_counted(monkeypatch):
    monkeypatch.setattr("engine.simulation.plan.SITE_WATCH", 0)
    trial = design(factors=[Factor("all", ("x",))], run_in=12_000, imbalance="variance")
    plan = Plan(trial, 12_300, 4)
    assert_agreement(plan)
    assert simulate(plan).largest_imbalance.worst > 127
