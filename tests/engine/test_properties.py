"""What must hold of every method, whatever the history."""

import statistics
from collections import Counter, defaultdict
from dataclasses import replace
from fractions import Fraction
from itertools import combinations, permutations, product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from engine import Blocks, Design, Factor, Minimisation, Randomiser, decide_from_draws, record
from engine.parts import IMBALANCES, UNEQUAL
from tests.engine.designs import (
    EVERY_METHOD,
    SEED,
    WOMAN,
    design,
    factorial,
    subjects,
    tally_of,
)

quick = settings(max_examples=120, derandomize=True, deadline=None, database=None)


def by_the_book(method, ratios, weights, rows):
    """The definitions, followed literally and slowly."""

    def spread(row, joined):
        if method.imbalance == "totals":
            return Fraction(row[joined], ratios[joined])
        counts = [count + (arm == joined) for arm, count in enumerate(row)]
        total = sum(counts)
        if method.unequal == "expected":
            shares = [Fraction(total * ratio, sum(ratios)) for ratio in ratios]
            counts = [count - share for count, share in zip(counts, shares, strict=True)]
        else:
            counts = list(map(Fraction, counts, ratios))
            total = sum(counts)
        return {
            "range": lambda: max(counts) - min(counts),
            "range_squared": lambda: (max(counts) - min(counts)) ** 2,
            "variance": lambda: statistics.variance(counts),
            "sd": lambda: statistics.stdev(counts),
            "marginal_balance": lambda: (
                sum(abs(a - b) for a, b in combinations(counts, 2)) / ((len(counts) - 1) * total)
            ),
        }[method.imbalance]()

    return [
        sum(Fraction(str(w)) * spread(row, joined) for w, row in zip(weights, rows, strict=True))
        for joined in range(len(ratios))
    ]


@quick
@given(
    st.sampled_from(IMBALANCES),
    st.sampled_from(["divide", "expected"]),
    st.sampled_from([(1, 1, 1), (2, 1, 1), (1, 3, 2), (5, 2, 1)]),
    st.tuples(*[st.sampled_from([1, 2, 0.1, 0.3, 2.5])] * 2),
    st.tuples(*[st.tuples(*[st.integers(0, 5)] * 3)] * 2),
)
def test_scores_and_ties_follow_the_definitions(imbalance, unequal, ratios, weights, rows):
    factors = [Factor("sex", ("F",), weights[0]), Factor("age", ("old",), weights[1])]
    trial = design(ratios, factors=factors, imbalance=imbalance, unequal=unequal, probability=1)
    made = decide_from_draws(trial, tally_of(trial, WOMAN, *rows), WOMAN, 1, 0.5)
    scores = by_the_book(trial.method, ratios, weights, rows)
    lowest = [score - min(scores) <= (1e-9 if imbalance == "sd" else 0) for score in scores]
    assert made.scores == pytest.approx([float(score) for score in scores])
    assert made.probabilities == tuple(each / sum(lowest) for each in lowest)


def test_tied_ranks_share_the_chances_of_the_places_that_they_fill():
    trial = design((1,) * 4, imbalance="totals", rule="ranked", probabilities=(0.5, 0.3, 0.1, 0.1))
    tally = tally_of(trial, WOMAN, [1, 0, 1, 2], [0, 0, 0, 0])
    assert decide_from_draws(trial, tally, WOMAN, 5, 0).probabilities == (0.2, 0.5, 0.2, 0.1)


def test_the_random_share_is_divided_by_ratio():
    trial = design((3, 1), rule="random_share", probability=0.2, unequal="divide")
    assert decide_from_draws(trial, {}, WOMAN, 1, 0).probabilities == (0.95, 0.05)


def test_under_preserve_an_arm_has_its_virtual_arms_lowest_score_and_summed_chance():
    trial = design((2, 1), imbalance="totals")
    made = decide_from_draws(trial, tally_of(trial, WOMAN, [2, 0, 1], [0, 0, 0]), WOMAN, 4, 0.5)
    assert (made.scores, made.probabilities) == ((0, 2), (0.9, 0.1))
    assert (made.arm, made.virtual_arm) == ("A", 2)


def test_factorial_margins_are_divided_by_their_own_ratios():
    trial = factorial((2, 1), imbalance="totals", unequal="divide")
    tally = tally_of(trial, WOMAN, [0] * 4, [4, 2, 1, 0])
    # The first cell: 4/2 of its own, (4 + 2)/2 without carotene, and (4 + 1)/1 without aspirin.
    assert decide_from_draws(trial, tally, WOMAN, 8, 0).scores == (10, 6, 7, 3)


def test_every_methods_probabilities_sum_to_one_and_explain_its_choice():
    for trial in EVERY_METHOD.values():
        randomiser = Randomiser(trial, SEED)
        for made in map(randomiser.allocate, subjects(trial, 25)):
            place = trial.arm_index(made.arm)
            assert sum(made.probabilities) == pytest.approx(1)
            assert min(made.probabilities) >= 0
            assert sum(made.probabilities[:place]) <= made.draw
            assert made.draw < sum(made.probabilities[: place + 1])


def test_renaming_arms_or_reordering_factors_changes_nothing():
    for trial in EVERY_METHOD.values():
        arms = [replace(arm, name=str(99 - place)) for place, arm in enumerate(trial.arms)]
        other = Design(
            trial.arms if trial.treatments else arms,
            trial.factors[::-1],
            trial.method,
            trial.treatments,
        )
        one, two = Randomiser(trial, SEED), Randomiser(other, SEED)
        for levels in subjects(trial, 25):
            assert replace(one.allocate(levels), arm="") == replace(two.allocate(levels), arm="")
        assert one.tally == two.tally


@pytest.mark.parametrize("imbalance", IMBALANCES)
def test_the_treatment_of_unequal_ratios_has_no_effect_on_equal_ones(imbalance):
    runs = []
    for unequal, ratio in product(UNEQUAL, (1, 2)):
        trial = design((ratio,) * 3, imbalance=imbalance, unequal=unequal)
        runs.append(list(map(Randomiser(trial, SEED).allocate, subjects(trial, 20))))
    assert all(run == runs[0] for run in runs)


def chances_by_position(trial, arrivals):
    """Each arm's exact chance at each position, by following every possible history."""
    states = {(): 1.0}
    for number, levels in enumerate(arrivals, 1):
        following, chances = defaultdict(float), Counter()
        for state, weight in states.items():
            rows = [dict(state).get(key, trial.empty_row) for key in trial.keys.of(levels)]
            bounds = trial.minimiser.weigh(rows).chances.bounds
            for low, high in zip((0, *bounds), bounds, strict=False):
                if high > low:
                    tally = {key: list(row) for key, row in state}
                    made = decide_from_draws(trial, tally, levels, number, low)
                    record(trial, tally, made)
                    after = tuple(sorted((key, tuple(row)) for key, row in tally.items()))
                    following[after] += weight * (high - low)
                    chances[made.arm] += weight * (high - low)
        states = following
        yield [chances[arm.name] for arm in trial.arms]


PRESERVING = {name: trial for name, trial in EVERY_METHOD.items() if name.endswith("preserve")}
PRESERVING["2:1:1"] = design((2, 1, 1))


@pytest.mark.parametrize("trial", PRESERVING.values(), ids=PRESERVING)
def test_under_preserve_each_arms_chance_is_its_ratio_at_every_position(trial):
    whole = sum(arm.ratio for arm in trial.arms)
    for chances in chances_by_position(trial, subjects(trial, 4 if trial.treatments else 5)):
        assert chances == pytest.approx([arm.ratio / whole for arm in trial.arms], abs=1e-12)


def test_under_divide_the_large_arms_chance_swings_with_the_position():
    trial = design((2, 1, 1), unequal="divide")
    first, second, *later = (each[0] for each in chances_by_position(trial, [WOMAN] * 4))
    # After A (0.8) all three tie. After B or C (0.2), A ties with the other small arm.
    assert (first, second) == pytest.approx((0.8, 0.8 / 3 + 0.2 * 0.45))
    assert min(later) < 0.45


def test_every_order_of_a_block_is_equally_likely():
    trial = design((2, 1, 1), Blocks((4,)))
    orders = Counter()
    # Shares are quarters, then thirds, then halves: this grid has a point in each.
    for cell in product(range(4), range(3), range(2), range(1)):
        tally, order = {}, ""
        for number, place in enumerate(cell, 1):
            made = decide_from_draws(trial, tally, WOMAN, number, (place + 0.5) / (5 - number))
            record(trial, tally, made)
            order += made.arm
        orders[order] += 1
    assert orders == {"".join(order): 2 for order in permutations("AABC")}


def test_each_block_of_each_stratum_holds_the_arms_in_their_ratio():
    trial = design((2, 1), Blocks((3, 6, 9)))
    blocks = defaultdict(list)
    for made in map(Randomiser(trial, SEED).allocate, subjects(trial, 1500)):
        blocks[made.levels["sex"], made.levels["age"], made.block_number].append(made)
    complete = [block for block in blocks.values() if len(block) == block[0].block_size]
    assert len(blocks) - len(complete) <= 4
    for block in complete:
        assert [made.block_position for made in block] == list(range(1, len(block) + 1))
        assert [made.arm for made in block].count("B") * 3 == len(block)
    sizes = Counter(map(len, complete))
    assert [sizes[size] / len(complete) for size in (3, 6, 9)] == pytest.approx(
        [1 / 3] * 3, abs=0.1
    )


def test_the_run_in_is_by_ratio_and_is_counted():
    randomiser = Randomiser(design((3, 1), Minimisation(run_in=4, unequal="divide")), SEED)
    made = [randomiser.allocate(WOMAN) for _ in range(5)]
    assert {(each.scores, each.probabilities) for each in made[:4]} == {((), (0.75, 0.25))}
    assert made[4].scores
    assert [sum(row) for row in randomiser.tally.values()] == [5, 5]


@pytest.mark.parametrize(
    ("scope", "same_country", "elsewhere"),
    [
        ("study", (0.2, 0.8), (0.2, 0.8)),
        ("country", (0.2, 0.8), (0.5, 0.5)),
        ("site", (0.5, 0.5), (0.5, 0.5)),
    ],
)
def test_a_scope_keeps_a_tally_of_its_own(scope, same_country, elsewhere):
    def chances(**place):
        randomiser = Randomiser(design(scope=scope))
        randomiser.add_manual("A", {**WOMAN, "site": "1", "country": "FR"})
        return randomiser.allocate(WOMAN, **place).probabilities

    assert chances(site="1", country="FR") == (0.2, 0.8)
    assert chances(site="2", country="FR") == same_country
    assert chances(site="3", country="GB") == elsewhere
